"""PNG: a grey or colour image of 8 or 16 bits."""

import struct
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.colour import MIXED_TO_GREY, chosen_channel, one_channel
from tomorecon.formats.contents import Contents
from tomorecon.formats.storage import Index, Stored, reading
from tomorecon.machine.memory import require_memory

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HAS_COLOURS = 2  # the bit of the header's colour type


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header. The pixels are decoded when they are asked for."""
    return Contents(_Image(path))


class _Image(Stored):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            width, height, bits, colour_type = struct.unpack(">16xIIBB", file.read(26))
            file.seek(max(0, path.stat().st_size - 4096))
            if b"IEND" not in file.read():
                raise InputError(f"{path} is truncated: its end marker is missing. Copy it again.")
        require_memory(8 * width * height, f"Decoding {path}", "Check that the file is not damaged.")
        super().__init__((height, width), np.uint16 if bits == 16 else np.uint8, [path], (height, width))
        self.channel = chosen_channel()
        if self.channel and colour_type & _HAS_COLOURS:
            self.note(MIXED_TO_GREY)

    def read(self, index: Index) -> Array:
        from imagecodecs import png_decode  # Pillow would cut 16-bit RGB down to 8 bits

        (path,) = self.files
        with reading(path):
            return np.array(one_channel(png_decode(path.read_bytes()), self.channel, path).reshape(self.shape)[index])

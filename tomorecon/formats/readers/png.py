"""PNG: a greyscale image of 8 or 16 bits."""

import struct
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents
from tomorecon.formats.storage import Index, Stored, grey, reading
from tomorecon.machine.memory import require_memory

SIGNATURE = b"\x89PNG\r\n\x1a\n"


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header. The pixels are decoded when they are asked for."""
    return Contents(_Image(path))


class _Image(Stored):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            width, height, bits = struct.unpack(">16xIIB", file.read(25))
            file.seek(max(0, path.stat().st_size - 4096))
            if b"IEND" not in file.read():
                raise InputError(f"{path} is truncated: its end marker is missing. Copy it again.")
        require_memory(8 * width * height, f"Decoding {path}", "Check that the file is not damaged.")
        super().__init__((height, width), np.uint16 if bits == 16 else np.uint8, [path], (height, width))

    def read(self, index: Index) -> Array:
        from imagecodecs import png_decode  # Pillow would cut 16-bit RGB down to 8 bits

        (path,) = self.files
        with reading(path):
            return np.array(grey(png_decode(path.read_bytes()), path).reshape(self.shape)[index])

"""BMP: the 8-bit views of some SkyScan scanners."""

import struct
from pathlib import Path

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.storage import Index, RawBytes, Stored, grey
from tomorecon.signals.arrays import Array

SIGNATURE = b"BM"


class Bitmap(Stored):
    """Uncompressed rows of grey levels. They are read directly, because Pillow decodes only whole images."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            offset, header, width, height, bits, compression = struct.unpack("<10xIIii2xHI", file.read(34))
            file.seek(14 + header)
            palette = np.frombuffer(file.read(min(max(offset - 14 - header, 0), 1024)), np.uint8)
        if header < 40 or bits not in (8, 24) or compression or width < 1:
            raise InputError(f"{path} is not an uncompressed BMP of 8 or 24 bits. Convert the views to TIFF.")
        super().__init__((abs(height), width), np.uint8, [path], (1, width))
        self.channels, self.upside_down = bits // 8, height > 0
        self.rows = RawBytes(path, offset, (abs(height), -(-width * self.channels // 4) * 4), np.uint8)
        self.palette = b""  # kept only where a value is not its own grey level
        if bits == 8 and not np.array_equal(palette.reshape(-1, 4)[:, :3].T, [np.arange(256)] * 3):
            self.palette = palette.tobytes()

    def read(self, index: Index) -> Array:
        height, width = self.shape
        rows = range(height)[::-1][index[0]][::-1] if self.upside_down else range(height)[index[0]]
        part = slice(rows[0], rows[-1] + 1, rows.step) if rows else slice(0)
        values = self.rows.read((part, slice(width * self.channels))).reshape(len(rows), width, self.channels)
        if self.palette:
            values = np.frombuffer(self.palette.ljust(1024, b"\0"), np.uint8).reshape(-1, 4)[values[..., 0], :3]
        return np.array(grey(values, self.files[0])[:: -1 if self.upside_down else 1, index[1]])

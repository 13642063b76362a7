"""BMP and JPEG, in which some scanners save their 8-bit views. Pillow decodes both."""

from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.contents import Contents
from tomorecon.formats.storage import Index, Stored, grey, reading
from tomorecon.reporting.guesses import Guess

SUFFIXES = (".bmp", ".jpg", ".jpeg")


def is_bmp(head: bytes) -> bool:
    """Look for the signature, and for the zeros in the sizes behind it, which a text that starts with BM lacks."""
    return head.startswith(b"BM") and 0 in head[2:16]


def is_jpeg(head: bytes) -> bool:
    """Look for the marker that starts the image."""
    return head.startswith(b"\xff\xd8\xff")


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header. The pixels are decoded when they are asked for."""
    return Contents(_Bitmap(path))


class _Bitmap(Stored):
    def __init__(self, path: Path) -> None:
        from PIL import Image

        with Image.open(path) as image:
            super().__init__(image.size[::-1], np.uint8, [path], image.size[::-1])
            if image.format != "BMP":
                self.note(Guess("grey levels", "those of JPEG files, whose compression alters them", "TIFF files"))

    def read(self, index: Index) -> Array:
        from PIL import Image

        (path,) = self.files
        with reading(path), Image.open(path) as image:
            return np.array(grey(np.asarray(image if image.mode == "L" else image.convert("RGB")), path)[index])

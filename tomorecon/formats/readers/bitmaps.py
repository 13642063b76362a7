"""BMP and JPEG, in which cameras and some scanners save their 8-bit views. Pillow decodes both."""

from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.colour import MIXED_TO_GREY, chosen_channel, one_channel
from tomorecon.formats.contents import Contents
from tomorecon.formats.storage import Index, Stored, reading
from tomorecon.reporting.guesses import Guess

SUFFIXES = (".bmp", ".jpg", ".jpeg")
_ORIENTATION_TAG = 274
_QUARTER_TURNS = (5, 6, 7, 8)  # the orientations that exchange width and height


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

        self.channel = chosen_channel()
        with Image.open(path) as image:
            orientation = image.getexif().get(_ORIENTATION_TAG, 1)
            shape = image.size if orientation in _QUARTER_TURNS else image.size[::-1]
            super().__init__(shape, np.uint8, [path], shape)
            if image.format != "BMP":
                self.note(Guess("grey levels", "those of JPEG files, whose compression alters them", "TIFF files"))
            if self.channel and image.mode != "L":
                self.note(MIXED_TO_GREY)
            if orientation != 1:
                self.note(Guess("orientation", "each picture is set upright, as its EXIF tag says", "TIFF files"))

    def read(self, index: Index) -> Array:
        from PIL import Image, ImageOps

        (path,) = self.files
        with reading(path), Image.open(path) as image:
            ImageOps.exif_transpose(image, in_place=True)
            pixels = np.asarray(image if image.mode == "L" else image.convert("RGB"))
            return np.array(one_channel(pixels, self.channel, path)[index])

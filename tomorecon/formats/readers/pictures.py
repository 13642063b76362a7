"""Reading one ordinary image, such as a phantom."""

import math
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.formats.readers.delimited import is_text
from tomorecon.formats.readers.registry import read_file, read_head
from tomorecon.formats.storage import reading
from tomorecon.machine.memory import require_memory


def is_text_file(path: Path) -> bool:
    """Say whether `path` holds text."""
    return is_text(read_head(path))


def read_picture(path: Path) -> Array:
    """Return the array in any file that could hold a scan, or the brightness of a photograph."""
    try:
        name, contents = read_file(path)
    except InputError as error:
        return _brightness(path, error)
    if name in ("BMP", "JPEG"):  # a lone colour picture is refused as a scan
        return _brightness(path, InputError(f"{path} is damaged. Copy it again."))
    data = contents.data
    require_memory(8.0 * math.prod(data.shape), f"The image {path}", "Use a smaller one.")
    with reading(path):
        return data.read((slice(None),) * len(data.shape))


def _brightness(path: Path, otherwise: InputError) -> Array:
    with reading(path):
        try:
            with Image.open(path) as picture:
                return real_array(str(path), picture.convert("F"))  # type: ignore[arg-type]
        except UnidentifiedImageError:
            raise otherwise from None

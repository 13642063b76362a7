"""The PNG that shows a result at a glance."""

from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tomorecon.arrays import Array

SHIFTS_TAG = "-shifts"
OWNER = "tomorecon preview of"


def grey_window(images: Array) -> tuple[float, float]:
    """Return the values to show as black and white. A few outliers do not set them."""
    low, high = np.percentile(images, [0.2, 99.8])
    if high <= low:
        low, high = images.min(), images.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))


def write_preview(path: Path, image: Array, output: Path) -> None:
    """Write `image` as 8-bit grey, marked as belonging to the file `output`."""
    low, high = grey_window(image)
    info = PngInfo()
    info.add_itxt(OWNER, ascii(output.name))
    info.add_text("Comment", f"black is {low:.6g}, white is {high:.6g}")
    grey = np.rint(255 * np.clip((image - low) / (high - low), 0, 1)).astype(np.uint8)
    Image.fromarray(grey).save(path, "PNG", pnginfo=info)


def preview_path(output: Path, tag: str = "") -> Path:
    """Return ``NAME<tag>.png``, or another name if that is taken by a picture that is not this output's preview."""
    names = [output.stem, output.name, *(f"{output.name}.{number}" for number in range(2, 1000))]
    return next(path for name in names if _is_free(path := output.with_name(f"{name}{tag}.png"), output))


def _is_free(path: Path, output: Path) -> bool:
    try:
        with Image.open(path) as picture:
            return picture.info.get(OWNER) == ascii(output.name)
    except OSError as error:
        return isinstance(error, FileNotFoundError)

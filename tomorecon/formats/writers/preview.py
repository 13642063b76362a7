"""The PNG that shows a result at a glance."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tomorecon.arrays import Array
from tomorecon.plotting.drawing import grey_window, three_planes

SHIFTS_TAG = "-shifts"
OWNER = "tomorecon preview of"
_FEWEST_SLICES = 16


def side_by_side(planes: list[Array], blank: float) -> Array:
    """Return `planes` as one picture, with `blank` around them."""
    height, gap = max(map(len, planes)), max(planes[0].shape[1] // 50, 1)
    pads = [((spare // 2, spare - spare // 2), (gap, 0)) for spare in (height - len(plane) for plane in planes)]
    padded = [np.pad(plane, pad, constant_values=blank) for plane, pad in zip(planes, pads, strict=True)]
    return np.concatenate(padded, axis=1)[:, gap:]


def write_preview(path: Path, slice_at: Callable[[int], Array], count: int, output: Path) -> None:
    """Write three planes, or the middle of a few slices, as 8-bit grey, marked as belonging to the file `output`."""
    planes = three_planes(slice_at, count) if count >= _FEWEST_SLICES else [slice_at(count // 2)]
    low, high = grey_window(np.concatenate([plane.ravel() for plane in planes]))
    image = side_by_side(planes, (low + high) / 2)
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
        return isinstance(error, FileNotFoundError | NotADirectoryError)

"""Volume files. In each, the pixels are one plain block at a known offset.

Slabs are written straight into that block, so no library has the file open when a run is killed.
"""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.record import RECORD_KEY

PIXEL = np.dtype("<f4")
DATASET = "reconstruction"


class VolumeFormat(NamedTuple):
    create: Callable[[Path, tuple[int, ...], float, str | None], int]  # (path, shape, pixel size, unit) to offset
    embed: Callable[[Path, str], None]  # may change the bytes before the block, and add bytes at the end


def _create_npy(path: Path, shape: tuple[int, ...], pixel_size: float, unit: str | None) -> int:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": PIXEL.str, "fortran_order": False, "shape": shape})
        offset = file.tell()
        file.truncate(offset + math.prod(shape) * PIXEL.itemsize)
    return offset


def _create_hdf5(path: Path, shape: tuple[int, ...], pixel_size: float, unit: str | None) -> int:
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w") as file:
        space = h5py.h5s.create_simple(shape)
        h5py.h5d.create(file.id, DATASET.encode(), h5py.h5t.IEEE_F32LE, space, layout).close()
        file[DATASET].attrs.update({"pixel_size": pixel_size, "unit": unit or ""})
        return int(file[DATASET].id.get_offset())


def _embed_hdf5(path: Path, record: str) -> None:
    with h5py.File(path, "r+") as file:
        file.attrs[RECORD_KEY] = record


def _create_tiff(path: Path, shape: tuple[int, ...], pixel_size: float, unit: str | None) -> int:
    import tifffile

    if unit == "m":  # TIFF stores pixels per unit as a fraction of 32-bit integers
        pixel_size, unit = pixel_size * 1e6, "um"
    metadata = {"axes": "ZYX"[-len(shape) :], "spacing": pixel_size, "unit": _ascii(unit or "pixel")}
    with warnings.catch_warnings():
        # Past 4 GiB, ImageJ's own convention applies: one directory entry, and the slices back to back.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        resolution = (min(max(1 / pixel_size, 1e-9), 4e9),) * 2
        offset, _ = tifffile.imwrite(
            path,
            shape=shape,
            dtype=PIXEL,
            byteorder="<",
            imagej=True,
            resolution=resolution,
            metadata=metadata,
            returnoffset=True,
        )
    return int(offset)


def _embed_tiff(path: Path, record: str) -> None:
    import tifffile

    line = f"{RECORD_KEY}=" + record.replace("=", "\\u003d") + "\n"  # ImageJ's description is lines of key=value
    if path.stat().st_size + 2 * len(line) + 2**12 < 2**32:  # else it would lie beyond the reach of an offset
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).rstrip() + "\n" + line)


def _ascii(unit: str) -> str:
    return "".join(letter for letter in unit.replace("µ", "u") if letter.isascii() and letter.isalnum()) or "unit"


_HDF5, _TIFF = VolumeFormat(_create_hdf5, _embed_hdf5), VolumeFormat(_create_tiff, _embed_tiff)
_FORMATS = {
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".h5": _HDF5,
    ".hdf5": _HDF5,
    ".npy": VolumeFormat(_create_npy, lambda path, record: None),
}


def volume_format(path: Path) -> VolumeFormat:
    """Return the format that the suffix of `path` names."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot tell the format of the output {path}. End its name in {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()]

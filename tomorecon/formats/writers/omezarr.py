"""OME-Zarr with its pyramid: NGFF 0.4 on Zarr 2, which older installations of Fiji and napari open too."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.record import RECORD_KEY
from tomorecon.formats.writers.folders import FolderFormat, files_in
from tomorecon.formats.writers.layout import Rows, VolumeLayout

_CHUNK = (1, 32, 128, 128)  # the library gets one at a time, since its threads keep the memory that they have used
_SMALLEST_SIDE = 128
_UNITS = {1e-2: "centimeter", 1e-3: "millimeter", 1e-6: "micrometer", 1e-9: "nanometer", 1e-10: "angstrom"}


def _shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the shape of each level. All keep every time frame."""
    shapes = [shape]
    while len(shapes) < 2 or max(shapes[-1][-3:]) > _SMALLEST_SIDE:
        shapes.append((*shape[:-3], *(-(-side // 2) for side in shapes[-1][-3:])))
    return shapes


def _blocks(shape: tuple[int, ...], block: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    return itertools.product(
        *(
            [slice(start, min(start + step, side)) for start in range(0, side, step)]
            for side, step in zip(shape, block[-len(shape) :], strict=True)
        )
    )


def _halved(block: Array) -> Array:
    """Return the means of pairs along every axis. The last of an odd number stays as it is."""
    means = block
    for axis in range(block.ndim):
        along = np.moveaxis(means, axis, 0)
        pairs = along[::2].astype(np.float32)
        pairs[: len(along) // 2] += along[1::2]
        pairs[: len(along) // 2] /= 2
        means = np.moveaxis(pairs, 0, axis)
    return (np.rint(means) if block.dtype.kind == "u" else means).astype(block.dtype)


def _coarser(fine: Any, block: tuple[slice, ...]) -> Array:
    """Return one `block` of the level above the array `fine`."""
    means = np.empty([side.stop - side.start for side in block], fine.dtype)
    for part in _blocks(means.shape, tuple(max(side // 2, 1) for side in _CHUNK)):
        below = [slice(2 * (a.start + b.start), 2 * (a.start + b.stop)) for a, b in zip(block, part, strict=True)]
        below[:-3] = block[:-3]  # the one time frame of a chunk
        means[part] = _halved(fine[tuple(below)])
    return means


def _multiscale(layout: VolumeLayout) -> dict[str, Any]:
    voxel, unit = np.array(layout.voxel[-len(layout.shape) :], float), {}
    if layout.metres is not None:
        name = _UNITS.get(layout.metres)
        voxel, unit = voxel * (1 if name else layout.metres), {"unit": name or "meter"}
    frames = [1.0] if layout.is_series else []
    datasets, factors, corner = [], np.ones(len(voxel)), (layout.corner / layout.voxel)[-len(voxel) :]
    for level, shape in enumerate(_shapes(layout.shape)):
        # A coordinate is a voxel's centre, so a mean lies midway between the first and the last that it covers.
        middle = voxel * (corner + (factors - 1) / 2)
        transforms = [
            {"type": "scale", "scale": frames + (voxel * factors).tolist()},
            {"type": "translation", "translation": [0.0] * len(frames) + middle.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
        factors *= np.minimum(shape[-3:], 2)
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"[-len(voxel) :]]
    if layout.is_series:
        axes.insert(0, {"name": "t", "type": "time"})
    return {"version": "0.4", "name": "reconstruction", "type": "mean", "axes": axes, "datasets": datasets}


class OmeZarr(FolderFormat):
    def size(self, layout: VolumeLayout) -> int:
        shapes = _shapes(layout.shape)
        files = sum(1 for shape in shapes for _ in _blocks(shape, _CHUNK))
        return sum(map(math.prod, shapes)) * layout.pixel.itemsize + 2**14 * files  # as if nothing compressed

    def write(self, path: Path, layout: VolumeLayout, rows: Rows) -> None:
        import zarr
        from numcodecs import Blosc

        attributes = {"multiscales": [_multiscale(layout)], **layout.calibration()}
        group = zarr.open_group(path, mode="w-", zarr_format=2, attributes=attributes)
        levels: list[Any] = [
            group.create_array(
                str(level),
                shape=shape,
                dtype=layout.pixel,
                chunks=tuple(map(min, shape, _CHUNK[-len(shape) :])),
                compressors=Blosc("lz4", shuffle=Blosc.SHUFFLE),
                chunk_key_encoding={"name": "v2", "separator": "/"},
                fill_value=0,
                config={"write_empty_chunks": True},  # so that a missing file always means damage
            )
            for level, shape in enumerate(_shapes(layout.shape))
        ]
        height, width = layout.shape[-2:]
        for frame, depth, lines in _blocks((layout.slices // layout.depth, layout.depth, height), _CHUNK[:3]):
            band = np.empty((1, depth.stop - depth.start, lines.stop - lines.start, width), layout.pixel)
            for place in range(band.shape[1]):
                band[0, place] = rows(frame.start * layout.depth + depth.start + place, lines)
            band = band.reshape(band.shape[-len(layout.shape) :])
            for (columns,) in _blocks((width,), _CHUNK):
                levels[0][(frame, depth, lines, columns)[-band.ndim :]] = band[..., columns]
        for fine, coarse in itertools.pairwise(levels):
            for block in _blocks(coarse.shape, _CHUNK):
                coarse[block] = _coarser(fine, block)

    def embed(self, path: Path, record: str) -> None:
        import zarr

        zarr.open_group(path, mode="r+", zarr_format=2).attrs[RECORD_KEY] = json.loads(record)

    def open(self, path: Path, layout: VolumeLayout, offset: int | None) -> Any:
        import zarr

        return zarr.open_array(path.absolute() / "0", mode="r", zarr_format=2)

    def holds_pixels(self, name: str) -> bool:
        return bool(re.fullmatch(r"\d+(/\d+){2,4}|\d+/\.zarray", name))

    def strangers(self, path: Path) -> list[str]:
        try:
            shape = tuple(json.loads((path / ".zattrs").read_bytes())[RECORD_KEY]["shape"])
            levels = {str(level) for level in range(len(_shapes(shape)))}
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            return files_in(path)
        own = {".zgroup", ".zattrs", *(f"{level}/.zattrs" for level in levels)}
        return [
            name
            for name in files_in(path)
            if name not in own and not (name.partition("/")[0] in levels and self.holds_pixels(name))
        ]

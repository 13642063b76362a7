"""Scans and reconstructed volumes as layers that read only what is looked at."""

import json
import re
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.readers.registry import read_file
from tomorecon.formats.record import RECORD_KEY, parse_record
from tomorecon.formats.scan import Scan, angles_are_assumed, exposures, stated_pose
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.napari.layers import SCAN_KEY, VOLUME_KEY, grey_range, placed, placement
from tomorecon.running.output import Output

Layer = tuple[Any, dict[str, Any], str]  # the data, napari's keywords for them, and the kind of layer

_FEWEST_ROWS = 16  # with fewer, a view is only a strip, and the sinograms say more


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]]:
    """Return napari's reader. It declines nothing: napari asks only the reader that the user has chosen."""
    return _read


def _read(path: str | list[str]) -> list[Any]:
    """Open a scan or one of our volumes. Anything else goes to napari's own reader, or else gets our message."""
    if isinstance(path, list):
        return _by_napari(path)
    try:
        if layer := volume_layer(Path(path)):
            return [layer]
        scan = load(path)
    except InputError:
        with suppress(Exception):  # its readers raise every type there is
            return _by_napari(path)
        raise
    if angles_are_assumed(scan) and exposures(scan).flats is None and not _named_as_views(scan):
        with suppress(Exception):  # nothing tells it from any other picture
            return _by_napari(path)
    return [scan_layer(scan, Path(path))]


def _by_napari(path: str | list[str]) -> list[Any]:
    from napari_builtins.io import napari_get_reader

    reader = napari_get_reader(path)
    if reader is None:
        raise InputError(f"Neither tomorecon nor napari itself can open {path}. Choose another reader.")
    return list(reader(path))


def volume_layer(path: Path) -> Layer | None:
    """Return the layer of a volume that tomorecon wrote, or None if `path` is something else."""
    record = _record(path)
    if record.get("kind") != "result" or "checksum" not in record:
        return None
    format = Output(path).format
    place = path, VolumeLayout(tuple(record["shape"]), dtype=record.get("dtype", "float32")), record["data_offset"]
    if format.checksum(*place) != record["checksum"]:  # another program has rewritten it, so the record is void
        return None
    written = _signature(path)

    def read(*index: int) -> Array:
        # The file is opened for each image, since Windows cannot replace one that is mapped.
        if _signature(path) != written:
            raise InputError(f"{path} has been written again since this layer was opened. Open it again.")
        return np.array(format.open(*place)[index or slice(None)])

    shape = place[1].shape
    data = _lazy(read, shape, format.open(*place).dtype) if len(shape) > 2 else read()
    metadata = {RECORD_KEY: record, VOLUME_KEY: str(path.resolve())}
    return data, _look(data, path.name) | placement(record) | {"metadata": metadata}, "image"


def _signature(path: Path) -> int | None:
    """Return a number that changes whenever a run replaces the volume. Finder's litter changes a folder's own time."""
    for file in (sidecar(path), path):
        with suppress(OSError):
            return file.stat().st_mtime_ns
    return None


def scan_layer(scan: Scan, path: Path) -> Layer:
    """Return the layer of a scan's stored values."""
    (n_rows, n_views, n_rays), width = scan.shape, scan.ray_spacing or 1.0
    height = stated_pose(scan).row_spacing or width
    if n_rows < _FEWEST_ROWS:
        data = _lazy(lambda row: scan.read(slice(row, row + 1))[0], scan.shape, scan.dtype)
        voxel = height, width, width
    else:
        data = _lazy(lambda view: scan.read(views=slice(view, view + 1))[:, 0], (n_views, n_rows, n_rays), scan.dtype)
        voxel = width, height, width
    place = placed(data.shape, voxel, (0, 0, 0), scan.unit)
    return data, _look(data, path.name) | place | {"metadata": {SCAN_KEY: str(path.absolute())}}, "image"


def _look(data: Any, name: str) -> dict[str, Any]:
    middle = data[tuple(length // 2 for length in data.shape[:-2])]
    return {"name": name, "contrast_limits": grey_range(np.asarray(middle))}


def _lazy(read: Callable[..., Array], shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return a stack whose images come from ``read(*index)`` when they are needed."""
    chunks = (*((1,) * length for length in shape[:-2]), shape[-2:-1], shape[-1:])
    return dask.array.map_blocks(
        lambda block_id: np.asarray(read(*block_id[:-2]))[(None,) * (len(shape) - 2)],
        name=f"tomorecon-{uuid.uuid4().hex}",  # napari caches by name, and a file may be written again
        chunks=chunks,
        meta=np.empty((0,) * len(shape), dtype),
    )


def _named_as_views(scan: Scan) -> bool:
    names = scan.files[len(scan.files) // 2].parts[-2:]
    return len(scan.files) > 1 and any(re.match("proj|tomo", name, re.IGNORECASE) for name in names)


def _record(path: Path) -> Mapping[str, Any]:
    """Return the record beside a volume, or else the one inside it, or else nothing."""
    if (beside := sidecar(path)).is_file() and b'"data_offset"' in (text := beside.read_bytes()):
        return parse_record(text, beside)
    if (attributes := path / ".zattrs").is_file() and f'"{RECORD_KEY}"'.encode() in (text := attributes.read_bytes()):
        return json.loads(text).get(RECORD_KEY, {})
    return (path.is_file() and read_file(path)[1].record) or {}

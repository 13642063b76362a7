"""Scans and reconstructed volumes as layers that read only what is looked at."""

import json
import re
import uuid
from collections.abc import Callable, Mapping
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
from tomorecon.napari.layers import SCAN_KEY, grey_range, placed, placement
from tomorecon.running.output import Output

Layer = tuple[Any, dict[str, Any], str]  # the data, napari's keywords for them, and the kind of layer

_FEWEST_ROWS = 16  # with fewer, a view is only a strip, and the sinograms say more


def get_reader(path: str | list[str]) -> Callable[[Any], list[Layer]] | None:
    """Return napari's reader for a scan or one of our volumes, or None, which leaves the file to other readers."""
    if isinstance(path, list):
        return None
    try:
        layer = volume_layer(Path(path)) or scan_layer(Path(path))
    except (InputError, OSError):
        return None
    return (lambda _: [layer]) if layer else None


def volume_layer(path: Path) -> Layer | None:
    """Return the layer of a volume that tomorecon wrote, or None if `path` is something else."""
    record = _record(path)
    if record.get("kind") != "result" or "checksum" not in record:
        return None
    format = Output(path).format
    place = path, VolumeLayout(tuple(record["shape"]), dtype=record.get("dtype", "float32")), record["data_offset"]
    if format.checksum(*place) != record["checksum"]:  # another program has rewritten it, so the record is void
        return None
    stored = format.open(*place)
    data = _lazy(stored.__getitem__, stored.shape, stored.dtype) if stored.ndim == 3 else np.array(stored[:])
    return data, _look(data, path.name) | placement(record) | {"metadata": {RECORD_KEY: record}}, "image"


def scan_layer(path: Path) -> Layer | None:
    """Return the layer of a scan's stored values, or None if nothing tells `path` from any other picture."""
    scan = load(path)
    if angles_are_assumed(scan) and exposures(scan).flats is None and not _named_as_views(scan):
        return None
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
    return {"name": name, "contrast_limits": grey_range(np.asarray(data[len(data) // 2] if data.ndim == 3 else data))}


def _lazy(read: Callable[[int], Array], shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return a stack whose images come from ``read(index)`` when they are needed."""
    chunks = ((1,) * shape[0], shape[1:2], shape[2:])
    return dask.array.map_blocks(
        lambda block_id: np.asarray(read(block_id[0]))[None],
        name=f"tomorecon-{uuid.uuid4().hex}",  # napari caches by name, and a file may be written again
        chunks=chunks,
        meta=np.empty((0, 0, 0), dtype),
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

"""Data Exchange: ``/exchange/data`` with ``data_white``, ``data_dark`` and ``theta``."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_PROJECTION, Axes
from tomorecon.formats.inference.names import roles
from tomorecon.formats.readers.hdf5.datasets import (
    Dataset,
    broken_link,
    find,
    open_file,
    read_physics,
    read_width,
    require,
    texts,
    unit_of,
)
from tomorecon.formats.readers.hdf5.generic import axes_from_names, axis_names
from tomorecon.formats.record import RECORD_KEY, parse_record

# The pixel's width at the sample. The detector's own pitch would leave out the optics.
_WIDTHS = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")
_ENERGY = "measurement/instrument/monochromator/energy"
_DISTANCES = ("measurement/instrument/sample/detector_distance", "measurement/instrument/detector/distance")
_FLAT_MODE = "process/acquisition/flat_fields/flat_field_mode"


def read(path: Path, dataset: str | None) -> Contents | None:
    """Read the file, or return None if it is not Data Exchange or `dataset` names something else."""
    group = (dataset or "exchange").strip("/").removesuffix("/data")
    with open_file(path) as file:
        if not group.startswith("exchange") or not _has(file, f"{group}/data"):
            return None
        data = Dataset(path, f"{group}/data")
        record = texts(file.attrs.get(RECORD_KEY))
        widths = (read_width(file, f"measurement/instrument/{name}", "um") for name in _WIDTHS)
        contents = Contents(
            data,
            axes=_axes(file[data.name]) or (BY_PROJECTION if len(data.shape) == 3 else None),
            angles=partial(_angles, path, f"{group}/theta"),
            default_endpoint=True,
            flats=partial(_reference, path, f"{group}/data_white"),
            darks=partial(_reference, path, f"{group}/data_dark"),
            pixel_widths=dict.fromkeys((-1, -2, -3), next(filter(None, widths), None)),
            physics=read_physics(file, [_ENERGY], _DISTANCES),
            record=parse_record(record[0], path) if record else None,
        )
        if _has(file, f"{group}/image_key"):
            contents.image_key = Dataset(path, f"{group}/image_key").read_all().ravel()
        return contents


def _has(file: h5py.File, name: str) -> bool:
    """Tell whether `name` is there. A dangling link counts, so that it gets reported."""
    return find(file, name) is not None or broken_link(file, name) is not None


def _axes(dataset: h5py.Dataset) -> Axes | None:
    names = axis_names(dataset.attrs.get("axes"))
    angles = [position for position, name in enumerate(names) if "angle" in roles(name)]
    if len(angles) != 1 or len(names) != dataset.ndim or dataset.ndim not in (2, 3):
        return None
    return axes_from_names(names, angles[0], dataset.shape)


def _angles(path: Path, name: str) -> Angles | None:
    with open_file(path) as file:
        if not _is_filled(file, name):
            return None
        return Angles(Dataset(path, name), unit_of(file[name]), name)


def _reference(path: Path, name: str) -> Reference | None:
    with open_file(path) as file:
        if not _is_filled(file, name):
            return None
        stored, mode = Dataset(path, name), find(file, _FLAT_MODE)
        count = stored.shape[0]
        both = name.endswith("white") and count % 2 == 0 and isinstance(mode, h5py.Dataset) and texts(mode) == ["Both"]
        return Reference(stored, _axes(file[name]), after=np.arange(count) >= count / 2 if both else None)


def _is_filled(file: h5py.File, name: str) -> bool:
    """Tell whether an optional part holds anything. Beamlines reserve some that they never write."""
    if not _has(file, name):
        return False
    dataset = require(file, name)
    return bool(dataset.size and (dataset.is_virtual or dataset.id.get_storage_size()))

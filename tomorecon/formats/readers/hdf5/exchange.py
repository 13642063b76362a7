"""Data Exchange: ``/exchange/data`` with ``data_white``, ``data_dark`` and ``theta``."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tomorecon.formats.contents import Angles, Contents, Length, Reference, is_radians, pixel_width
from tomorecon.formats.frames import BY_PROJECTION, Axes, Oriented
from tomorecon.formats.inference.names import roles
from tomorecon.formats.readers.hdf5.datasets import (
    Dataset,
    broken_link,
    find,
    open_file,
    read_numbers,
    read_physics,
    require,
    texts,
    unit_of,
)
from tomorecon.formats.readers.hdf5.generic import axes_from_names, axis_names
from tomorecon.formats.readers.metadata.exposure import exchange_doses
from tomorecon.formats.readers.metadata.shifts import read_shifts
from tomorecon.formats.readers.metadata.trajectory import not_circular
from tomorecon.formats.record import RECORD_KEY, parse_record
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import InMemory
from tomorecon.reporting.guesses import Guess, Suspect

# The pixel's width at the sample. The detector's own pitch would leave out the optics.
_WIDTHS = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")
_ENERGY = "measurement/instrument/monochromator/energy"
_DISTANCES = ("measurement/instrument/sample/detector_distance", "measurement/instrument/detector/distance")
_FLAT_MODE = "process/acquisition/flat_fields/flat_field_mode"
_DARK_LEVELS = ("process/acquisition/dark_fields/dark_field_value", "measurement/instrument/detector/dark_field_value")
_ROTATION = "process/acquisition/rotation/"
_SCAN_TYPE = "process/acquisition/scan_type"
_LARGEST_METRES = 1e-3  # a pixel is under a millimetre and over a nanometre, so its size tells metres from micrometres


def read(path: Path, dataset: str | None) -> Contents | None:
    """Read the file, or return None if it is not Data Exchange or `dataset` names something else."""
    group = (dataset or "exchange").strip("/").removesuffix("/data")
    with open_file(path) as file:
        if not group.startswith("exchange") or not _has(file, f"{group}/data"):
            return None
        if isinstance(kind := find(file, _SCAN_TYPE), h5py.Dataset) and "helical" in map(str.lower, texts(kind)):
            raise not_circular(path, "a helical scan", f"{_SCAN_TYPE} says so")
        data = Dataset(path, f"{group}/data")
        record = texts(file.attrs.get(RECORD_KEY))
        key = Dataset(path, f"{group}/image_key").read_all().ravel() if _has(file, f"{group}/image_key") else None
        width, guesses = _width(file)
        contents = Contents(
            data,
            axes=_axes(file[data.name]) or (BY_PROJECTION if len(data.shape) == 3 else None),
            default_endpoint=True,
            flats=partial(_reference, path, f"{group}/data_white"),
            darks=partial(_darks, path, f"{group}/data_dark"),
            image_key=key,
            pixel_widths=dict.fromkeys((-1, -2, -3), width),
            physics=read_physics(file, [_ENERGY], _DISTANCES),
            doses=exchange_doses(file, key),
            record=parse_record(record[0], path) if record else None,
            guesses=guesses,
        )
        n_views = 0
        if len(data.shape) in (2, 3):
            axes = contents.axes or ("angle", "ray")
            keyed = key is not None and len(key) == data.shape[axes.index("angle")]
            views = Oriented(data, axes, np.flatnonzero(key == 0) if keyed else None)
            shifts, notes = read_shifts(file[group], views, width)
            contents.pose, n_views = ScannerPose(shifts=shifts), views.shape[1]
            contents.guesses += notes
        elif len(names := axis_names(file[data.name].attrs.get("axes"))) == len(data.shape):
            contents.axis_names = tuple(names)
            n_views = next((n for name, n in zip(names, data.shape, strict=True) if "angle" in roles(name)), 0)
        contents.angles = partial(_angles, path, f"{group}/theta", n_views, contents.guesses)
        return contents


def _width(file: h5py.File) -> tuple[Length | None, list[Guess]]:
    """Return the pixel's width. With no unit it is in metres by the specification, but beamlines write micrometres."""
    for found in (read_numbers(file, f"measurement/instrument/{name}") for name in _WIDTHS):
        if found is None or len(found.values) != 1:
            continue
        value = found.values[0]
        if width := pixel_width(value, found.unit or ("m" if value < _LARGEST_METRES else "um")):
            text = f"{width.unit}, the likely one for a pixel of {width.value:g}, since the file states none"
            return width, [] if found.unit else [Guess("length unit", text, "--ray-spacing")]
    return None, []


def _has(file: h5py.File, name: str) -> bool:
    """Tell whether `name` is there. A dangling link counts, so that it gets reported."""
    return find(file, name) is not None or broken_link(file, name) is not None


def _axes(dataset: h5py.Dataset) -> Axes | None:
    names = axis_names(dataset.attrs.get("axes"))
    angles = [position for position, name in enumerate(names) if "angle" in roles(name)]
    if len(angles) != 1 or len(names) != dataset.ndim or dataset.ndim not in (2, 3):
        return None
    return axes_from_names(names, angles[0], dataset.shape)


def _angles(path: Path, name: str, n_views: int, guesses: list[Guess]) -> Angles | None:
    """Return theta, or else the angles that the scan was set to take. A warning about those goes to `guesses`."""
    with open_file(path) as file:
        theta = Angles(Dataset(path, name), unit_of(file[name]), name) if _is_filled(file, name) else None
        start, step, planned = (
            read_numbers(file, _ROTATION + key) or read_numbers(file, _ROTATION + key.removeprefix("rotation_"))
            for key in ("rotation_start", "rotation_step", "num_angles")
        )
    if step is None or not n_views or not 0 < abs(step.values[0]) < np.inf:
        return theta
    if theta is not None and np.ptp(theta.stored.read_all()) != 0:
        return theta
    if planned and planned.values[0] > 0 and planned.values[0] != n_views:
        text = f"consecutive steps, although {planned.values[0]:g} views were planned and there are {n_views}"
        guesses.append(Suspect("angles", text, "--angles"))
    first, unit = (start.values[0], start.unit) if start else (0.0, None)
    values = _degrees(first, unit or step.unit) + _degrees(step.values[0], step.unit or unit) * np.arange(n_views)
    return Angles(InMemory(values, path), "degrees", "rotation_start and rotation_step", guessed=True)


def _degrees(value: float, unit: str | None) -> float:
    return np.rad2deg(value) if is_radians(unit) else value


def _darks(path: Path, name: str) -> Reference | None:
    """Return the dark frames, or the one level that the file states if it has none, or only blank ones."""
    frames = _reference(path, name)
    with open_file(path) as file:
        levels = [level for each in _DARK_LEVELS if (level := read_numbers(file, each)) and len(level.values) == 1]
    level = next((level.values[0] for level in levels if 0 < level.values[0] < np.inf), None)
    if level is None:
        return frames
    if frames and frames.stored.read(tuple(slice(None, None, n // 8 or 1) for n in frames.stored.shape)).any():
        return frames
    return Reference(
        InMemory(np.array(level), path), guessed_from=f"{level:g} counts everywhere, from dark_field_value"
    )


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

"""Any HDF5 or NeXus file: the data by ``signal`` and ``axes``, or as the one candidate."""

import posixpath
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.frames import BY_PROJECTION, Axes, with_angle_at
from tomorecon.formats.inference.angles import unit_in_name
from tomorecon.formats.inference.names import roles, words
from tomorecon.formats.inference.variables import Variable, candidates, find_scan
from tomorecon.formats.readers.hdf5.datasets import Dataset, broken_link, open_file, texts, unit_of, variables, walk
from tomorecon.formats.record import RECORD_KEY, parse_record
from tomorecon.formats.storage import InMemory


def read(path: Path, dataset: str | None) -> Contents:
    """Read the file."""
    with open_file(path) as file:
        items = dict(walk(file))
        dataset = _signal(file, items) if dataset is None else dataset.strip("/")
        found = variables(path, items, keep=dataset)
        dangling = [name for name, item in items.items() if item is None]
        for name in [dataset] if dataset else [] if candidates(found) else dangling:
            if error := broken_link(file, name):
                raise error
        for name, item in [("", file), *((name, items[name]) for name in candidates(found))]:
            found |= _attribute_lists(path, name, item)
        name, contents = find_scan(path, found, dataset, BY_PROJECTION)
        _apply_axes(path, contents, name, items, items.get(posixpath.dirname(name), file))
        if record := texts(file.attrs.get(RECORD_KEY)):
            stored = parse_record(record[0], path)
            contents.record = None if stored.get("kind") == "scan" else stored  # a result gets refused
    return contents


def axis_names(attribute: Any) -> list[str]:
    """Return the names in an ``axes`` attribute, which is a list or one text such as ``theta:y:x``."""
    return [name for text in texts(attribute) for name in re.findall(r"[^\s:,;\[\]'\"]+", text)]


def axes_from_names(names: list[str], angle: int, shape: tuple[int, ...]) -> Axes:
    """Return the axes, given which is the angle. A name such as x or y tells the other two apart."""
    axes = with_angle_at(angle, shape)
    if len(shape) == len(names) == 3:
        ray, row = words(names[axes.index("ray")]), words(names[axes.index("slice")])
        if row & {"x", "ray", "rays", "col", "column"} or ray & {"y", "slice", "slices", "row"}:
            return tuple({"ray": "slice", "slice": "ray"}.get(axis, axis) for axis in axes)
    return axes


def _signal(file: h5py.File, items: dict[str, Any]) -> str | None:
    """Return the data that NeXus attributes point at, if they point at just one array."""
    signals = {}
    for name, item in {"": file, **items}.items():
        marks = [] if item is None else texts(item.attrs.get("signal"))
        if marks and (isinstance(item, h5py.Group) or marks == ["1"]):
            target = posixpath.join(name, marks[0]) if isinstance(item, h5py.Group) else name
            if target in items and (items[target] is None or getattr(items[target], "ndim", 0) in (2, 3)):
                signals[items[target] or target] = target
    names = list(signals.values())
    default, group = "", file
    while len(names) > 1 and group is not None and (step := texts(group.attrs.get("default"))):
        default = posixpath.join(default, step[0])
        group = items.get(default) if items.get(default) != group else None
        names = [name for name in names if name.startswith(default + "/")]
    return names[0] if len(names) == 1 else None


def _attribute_lists(path: Path, name: str, item: Any) -> dict[str, Variable]:
    """Return angle lists that are kept as attributes."""
    lists = {key: np.asarray(item.attrs[key]) for key in item.attrs if "angle" in roles(key)}
    return {
        f"{name}@{key}": Variable(values.shape, lambda values=values: InMemory(values, path))  # type: ignore[misc]
        for key, values in lists.items()
        if values.dtype.kind in "iuf"
    }


def _apply_axes(path: Path, contents: Contents, name: str, items: dict[str, Any], group: h5py.Group) -> None:
    """Take the order of the axes, and the angles, from an ``axes`` attribute or from dimension labels."""
    data, shape = items[name], contents.data.shape
    is_signal = texts(group.attrs.get("signal")) in ([], [posixpath.basename(name)])
    names = axis_names(data.attrs.get("axes")) or axis_names(group.attrs.get("axes") if is_signal else None)
    names = names or [dimension.label for dimension in data.dims]
    if len(names) == len(shape) > 3 and all(names):
        contents.axis_names = tuple(names)
    for position, axis in enumerate(names):
        axis_path = posixpath.join(posixpath.dirname(name), axis)
        values = items.get(axis_path)
        unit = unit_of(values) if isinstance(values, h5py.Dataset) else None
        if "angle" not in roles(axis) and not unit_in_name(unit or ""):
            continue
        position = int(next(iter(texts(group.attrs.get(f"{axis}_indices"))), position))
        if len(shape) in (2, 3) and position < len(shape):
            contents.axes = axes_from_names(names, position, shape)
            if isinstance(values, h5py.Dataset):
                contents.angles = lambda: Angles(Dataset(path, axis_path), unit, axis_path)  # noqa: B023
            return

"""NXtomo: views, flats and darks in one stack of frames, told apart by ``image_key``."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.inference.names import listing
from tomorecon.formats.readers.hdf5.datasets import (
    Dataset,
    broken_link,
    find,
    open_file,
    read_physics,
    read_width,
    texts,
    unit_of,
)
from tomorecon.formats.readers.metadata.exposure import nxtomo_doses
from tomorecon.formats.readers.metadata.flips import unmirrored
from tomorecon.formats.readers.metadata.trajectory import check_translations

_FRAMES = ("instrument/detector/data", "data/data")
_KEYS = ("instrument/detector/image_key_control", "instrument/detector/image_key", "data/image_key")
_ENERGIES = ("instrument/beam/incident_energy", "beam/incident_energy", "instrument/monochromator/energy")
_DISTANCES = ("sample/propagation_distance", "instrument/detector/distance")
_ANGLES = ("sample/rotation_angle", "data/rotation_angle")


def read(path: Path, dataset: str | None) -> Contents | None:
    """Read the file, or return None if it has no NXtomo entry or `dataset` names something else."""
    with open_file(path) as file:
        entries = list(_entries(file, "", 0))
        if dataset is not None:
            wanted = dataset.strip("/")
            entries = [entry for entry in entries if wanted in (entry[:-1], *(entry + name for name in _FRAMES))]
        if not entries:
            return None
        if len(entries) > 1:
            choices = listing(entry[:-1] for entry in entries)
            raise InputError(f"{path} holds several NXtomo entries. Choose with --dataset: {choices}.")
        entry = entries[0]
        data = Dataset(path, _first(file, entry, _FRAMES) or entry + _FRAMES[0])
        key_name, group = _first(file, entry, _KEYS), file[entry or "/"]
        key = Dataset(path, key_name).read_all().ravel() if key_name else None
        # The sample's pixel size allows for magnification, where a file has both.
        widths = {
            axis: read_width(file, f"{entry}sample/{name}_pixel_size")
            or read_width(file, f"{entry}instrument/detector/{name}_pixel_size")
            for axis, name in ((-1, "x"), (-2, "y"))
        }
        roles = np.broadcast_to(0, data.shape[:1]) if key is None else key
        contents = Contents(
            unmirrored(data, group),
            axes=BY_PROJECTION if len(data.shape) == 3 else ("angle", "ray"),
            angles=partial(_angles, path, entry),
            image_key=key,
            doses=nxtomo_doses(group, roles),
            pixel_widths=widths,
            physics=read_physics(file, *([entry + name for name in names] for names in (_ENERGIES, _DISTANCES))),
        )
        check_translations(path, group, roles, widths[-1], contents)
        return contents


def _entries(group: h5py.Group, prefix: str, depth: int) -> Iterator[str]:
    """Yield the names, each with a final slash, of the groups whose definition is NXtomo."""
    definition = find(group, "definition")
    labels = texts(definition if isinstance(definition, h5py.Dataset) else group.attrs.get("definition"))
    inner: list[str] = []
    if depth < 4 and not (labels == ["NXtomo"] and "instrument/detector" in group):
        for name in group:
            if isinstance(child := find(group, name), h5py.Group):
                inner += _entries(child, f"{prefix}{name}/", depth + 1)
    yield from inner or [prefix] * (labels == ["NXtomo"])


def _first(file: h5py.File, entry: str, names: tuple[str, ...]) -> str | None:
    """Return the first name that is there, or else the first that is a dangling link."""
    paths = [entry + name for name in names]
    present = [name for name in paths if find(file, name) is not None]
    return next(iter(present or [name for name in paths if broken_link(file, name)]), None)


def _angles(path: Path, entry: str) -> Angles | None:
    with open_file(path) as file:
        name = _first(file, entry, _ANGLES)
        return Angles(Dataset(path, name), unit_of(file[name]), name) if name else None

"""Finding the scan among the named arrays of an HDF5, MATLAB or .npz file."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import Axes
from tomorecon.formats.inference.angles import is_monotonic, unit_in_name
from tomorecon.formats.inference.names import listing, roles, words
from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Guess, Suspect


class Variable(NamedTuple):
    """An array of real numbers in a file. Names of variables are paths such as ``entry/data``."""

    shape: tuple[int, ...]
    open: Callable[[], Stored]
    unit: str | None = None

    @property
    def rank(self) -> int:
        """The number of axes longer than 1. MATLAB has no other way to tell a vector from a matrix."""
        return sum(length > 1 for length in self.shape)


Variables = Mapping[str, Variable]


def find_scan(path: Path, variables: Variables, dataset: str | None, default_axes: Axes) -> tuple[str, Contents]:
    """Return the name of the data, which is `dataset` or the one candidate, and all that goes with it."""
    name, guesses = _choose(path, variables, dataset)
    others = {other: variable for other, variable in variables.items() if other != name}
    data = variables[name].open()
    contents = Contents(
        data,
        default_axes=default_axes,
        angles=partial(_find_angles, path, others, name, data.shape, default_axes),
        flats=partial(_find_reference, path, others, name, "flat"),
        darks=partial(_find_reference, path, others, name, "dark"),
        guesses=guesses,
    )
    keys = [key for key in others if _leaf(key).startswith("image_key") and others[key].rank == 1]
    keys = [key for key in keys if max(others[key].shape) == data.shape[0]]
    if keys := _nearest(keys, name):
        contents.image_key = others[max(keys)].open().read_all().ravel()  # image_key_control sorts last
        contents.default_axes = ("angle", "slice", "ray")
    return name, contents


def candidates(variables: Variables) -> list[str]:
    """Return the names of the arrays that could be a scan."""
    arrays = [name for name, item in variables.items() if len(item.shape) > 1 and item.rank]
    arrays = [name for name in arrays if variables[name].rank > 1] or arrays
    plain = [name for name in arrays if not _reference_role(name)] or arrays
    if any(len(variables[name].shape) > 3 for name in plain):  # then each of several scans may have its own angles
        plain = [name for name in plain if len(variables[name].shape) > 2 or "angle" not in roles(_leaf(name))]
    return [name for name in plain if "image" not in roles(_leaf(name)) or len(variables[name].shape) > 2] or plain


def _choose(path: Path, variables: Variables, dataset: str | None) -> tuple[str, list[Guess]]:
    found = candidates(variables)
    choices = listing(f"{name} {variables[name].shape}" for name in found)
    if dataset is not None:
        for name in (dataset.strip("/"), dataset.strip("/").replace(".", "/")):
            if name in variables:
                return name, []
            if len(inside := [other for other in found if other.startswith(name + "/")]) == 1:
                return inside[0], []
        raise InputError(f"{path} has no array of numbers named {dataset!r}. --dataset can be: {choices or 'none'}.")
    if not found:
        raise InputError(f"{path} holds no 2-D or 3-D array of real numbers. Check that it is the right file.")
    if len(stacks := [name for name in found if len(variables[name].shape) <= 3]) == 1 < len(found):
        larger = [name for name in found if math.prod(variables[name].shape) > math.prod(variables[stacks[0]].shape)]
        if variables[stacks[0]].rank == 3 or not larger:  # beside a 4-D array, a small table is no scan
            text = f"{stacks[0]}, the only array with two or three axes among {choices}"
            return stacks[0], [(Suspect if larger else Guess)("data", text, "--dataset")]
    if len(found) > 1:
        lengths = {math.prod(variables[name].shape) for name in _named_angles(variables)}
        fitting = [name for name in found if lengths & set(variables[name].shape)]
        if len(fitting) == 1:
            text = f"{fitting[0]}, the only array with an axis as long as the list of angles"
            return fitting[0], [Guess("data", text, "--dataset")]
        raise InputError(f"{path} holds several arrays that could be the scan. Choose with --dataset: {choices}.")
    return found[0], [Guess("data", f"{found[0]}, the only array that could be a scan", "--dataset")]


def _find_angles(
    path: Path, variables: Variables, data: str, shape: tuple[int, ...], default_axes: Axes
) -> Angles | None:
    vectors = {name: math.prod(item.shape) for name, item in variables.items() if item.rank == 1}
    named = _named_angles(variables)
    names = _nearest([name for name in named if vectors[name] in shape] or named, data)
    if not named and len(shape) > 3:
        tables = [name for name, item in variables.items() if item.rank > 1 and item.shape == shape[: len(item.shape)]]
        names = [
            name for name in tables if len(variables[name].shape) < len(shape) - 1 and "angle" in roles(_leaf(name))
        ]
    elif not named:
        axes = default_axes if len(shape) == 3 else ("angle", "ray")
        fitting = [name for name in vectors if vectors[name] == shape[axes.index("angle")]]
        names = [name for name in fitting if _could_be_angles(name, variables[name])]
    lists = {name: variables[name].open() for name in names}
    # Motors that stood still are logged too.
    values = {name: stored.read_all().ravel().astype(float) for name, stored in lists.items()}
    names = [name for name in names if np.any(values[name] != values[name][0])]
    if not names:
        return None
    first = values[names[0]]
    for other in (values[name] for name in names[1:]):
        scales = (1, math.pi / 180, 180 / math.pi)
        if len(other) != len(first) or not any(np.allclose(other * scale, first) for scale in scales):
            raise InputError(f"{path} holds several lists of angles: {listing(names)}. Give one with --angles.")
    name = names[0]
    return Angles(lists[name], variables[name].unit or unit_in_name(_leaf(name)), name, guessed=True)


def _named_angles(variables: Variables) -> list[str]:
    """Return the lists whose name or unit marks them as angles."""
    lists = (name for name, item in variables.items() if item.rank == 1 and not _reference_role(name))
    return [name for name in lists if "angle" in roles(_leaf(name)) or unit_in_name(variables[name].unit or "")]


def _could_be_angles(name: str, variable: Variable) -> bool:
    """Judge a list that has nothing but its length to recommend it."""
    if variable.unit or words(_leaf(name)) & {"x", "y", "z", "t", "time", "times", "energy", "index"}:
        return False
    values = variable.open().read_all().ravel().astype(float)
    return is_monotonic(values) and 1 < np.ptp(values) <= 361 and not np.all(np.diff(values) == 1)


def _find_reference(path: Path, variables: Variables, data: str, role: str) -> Reference | None:
    names = [name for name, item in variables.items() if _reference_role(name) == role and item.rank]
    names = _nearest([name for name in names if "angle" not in roles(_leaf(name))], data)
    if len(names) > 1:
        raise InputError(f"{path} holds several {role}s: {listing(names)}. Give those to use with --{role}.")
    return Reference(variables[names[0]].open(), guessed_from=names[0]) if names else None


def _reference_role(name: str) -> str | None:
    """Return "flat" or "dark" for names such as ``data_white`` and ``flats/data``."""
    parts = name.split("/")
    found = roles(parts[-2] if len(parts) > 1 and parts[-1] == "data" else parts[-1])
    return found[0] if found and found[0] in ("flat", "dark") else None


def _nearest(names: list[str], data: str) -> list[str]:
    """Return the names that share the longest path with `data`."""
    depth = {name: len(set(PurePosixPath(name).parents) & set(PurePosixPath(data).parents)) for name in names}
    return [name for name in names if depth[name] == max(depth.values())]


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]

"""Settling the order of a file's axes, and seeing any stored array as [slice, frame, ray]."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.storage import InMemory, Stored
from tomorecon.machine.memory import require_memory

Axes = tuple[str, ...]
BY_SLICE: Axes = ("slice", "angle", "ray")
BY_PROJECTION: Axes = ("angle", "slice", "ray")
_ALL = slice(None)
_BLOCK_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class Oriented:
    """The `Frames` of a stored array whose axes are `axes`. `picked` keeps only those frames, ascending."""

    stored: Stored
    axes: Axes
    picked: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        lengths = dict(zip(self.axes, self.stored.shape, strict=True))
        n_frames = lengths.get("angle", 1) if self.picked is None else len(self.picked)
        return lengths.get("slice", 1), n_frames, lengths["ray"]

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    @property
    def decoded_slices(self) -> int:
        return self.stored.decoded[self.axes.index("slice")] if "slice" in self.axes else 1

    @property
    def decoded_frames(self) -> int:
        return self.stored.decoded[self.axes.index("angle")] if "angle" in self.axes else 1

    def read(self, slices: slice, frames: slice = _ALL) -> Array:
        for part in (slices, frames):
            if not isinstance(part, slice) or (part.step is not None and part.step < 1):
                raise InputError(f"Select with a slice of positive step, such as slice(0, 4), not {part!r}.")
        n_slices, n_frames, n_rays = self.shape
        wanted = np.arange(n_frames)[frames] if self.picked is None else self.picked[frames]
        shape = len(range(n_slices)[slices]), len(wanted), n_rays
        require_memory(math.prod(shape) * self.dtype.itemsize, f"Reading {shape} values", "Read fewer slices at once.")
        out = np.empty(shape, self.dtype)
        order = self.axes + tuple(axis for axis in BY_SLICE if axis not in self.axes)
        longest = len(wanted)
        if out.size and self.axes[0] == "angle" and self.stored.decoded[0] == 1:
            longest = max(1, _BLOCK_BYTES // out[:, 0].nbytes)  # so that transposing needs no second slab
        for place, run in _runs(wanted, longest) if out.size else ():
            index = {"slice": slices, "angle": run, "ray": _ALL}
            values = self.stored.read(tuple(index[axis] for axis in self.axes))
            values = values.reshape(values.shape + (1,) * (3 - values.ndim))
            values = values.transpose([order.index(axis) for axis in BY_SLICE])
            if values.shape == shape and values.dtype == out.dtype and values.flags.c_contiguous:
                return values  # `out` is untouched, so it has cost no memory
            out[:, place] = values
        return out


def _runs(indices: Array, longest: int) -> Iterator[tuple[slice, slice]]:
    """Split ascending indices into evenly spaced runs: where each lies in the list, and what it selects."""
    start = 0
    while start < len(indices):
        steps = np.diff(indices[start : start + longest])
        step = int(steps[0]) if len(steps) else 1
        stop = start + 1 + int(np.argmax(np.append(steps != step, True)))
        yield slice(start, stop), slice(int(indices[start]), int(indices[stop - 1]) + 1, step)
        start = stop


def parse_axes(axes: str | Sequence[str], shape: tuple[int, ...]) -> Axes:
    """Return the names in a text such as ``"ray,angle"``, checked against the data's `shape`."""
    text = axes if isinstance(axes, str) else ",".join(map(str, axes))
    names = tuple(name.removesuffix("s") for name in re.findall(r"\w+", text.lower()))
    expected = BY_SLICE[-len(shape) :]
    if sorted(names) != sorted(expected):
        raise InputError(
            f"--axes {text} does not fit data of shape {shape}. Give {', '.join(expected)}, each once, "
            "in the file's order."
        )
    return names


def with_angle_at(position: int, shape: tuple[int, ...]) -> Axes:
    """Return the axes with the angle at `position`. The last other is the ray, unless it is single."""
    others = ["slice", "ray"][3 - len(shape) :]
    if [length for axis, length in enumerate(shape) if axis != position][-1] == 1:
        others.reverse()
    return (*others[:position], "angle", *others[position:])


def fit_frames(stored: Stored, views: Oriented, what: str, axes: Axes | None = None) -> Oriented:
    """Orient flats or darks: as their file says, like the views, or else in any way that fits."""
    n_slices, _, n_rays = views.shape
    if not stored.shape:  # one level for every pixel
        stored, axes = InMemory(np.broadcast_to(stored.read_all(), (n_slices, n_rays)), *stored.files), ("slice", "ray")
    image = tuple(axis for axis in views.axes if axis != "angle")
    likely = [views.axes, ("angle", *image), image, BY_PROJECTION, BY_SLICE, ("angle", "ray"), ("ray",)]
    for order in [axes] if axes else [*likely, ("ray", "angle"), *itertools.permutations(BY_SLICE)]:
        if len(order) == len(stored.shape):
            frames = Oriented(stored, order)
            if frames.shape[::2] == (n_slices, n_rays):
                return Oriented(views.stored.matched(stored, order), order)
    place = f" in {stored.files[0]}" if stored.files else ""
    raise InputError(
        f"The {what}s{place} have shape {stored.shape}, but a view has {n_slices} slices of {n_rays} rays. "
        f"Give --{what} frames of that size, or check --axes."
    )

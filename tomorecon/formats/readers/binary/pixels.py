"""Runs of pixels in a file: with any number of axes, and with the scale that a header gives them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.formats.storage import Index, RawBytes, Stored


def raw_array(path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, member: str | None = None) -> Stored:
    """Return the array that lies in C order at `offset`, as `RawBytes` does for up to three axes."""
    if len(shape) <= 3:
        return RawBytes(path, offset, shape, dtype, member)
    return _Folded(RawBytes(path, offset, (math.prod(shape[:-2]), *shape[-2:]), dtype, member), shape)


class _Folded(Stored):
    """A stack of planes whose first axis stands for several."""

    def __init__(self, planes: Stored, shape: Sequence[int]) -> None:
        outer = shape[:-2] if planes.decoded[0] > 1 else [1] * (len(shape) - 2)
        super().__init__(shape, planes.dtype, planes.files, (*outer, *planes.decoded[1:]))
        self.planes = planes

    def read(self, index: Index) -> Array:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        out = np.empty([len(each) for each in ranges], self.dtype)
        if not out.size:
            return out
        # Along any one axis the planes are evenly spaced, so the longest makes for the fewest reads.
        along = int(np.argmax(out.shape[:-2]))
        step = ranges[along].step * math.prod(self.shape[along + 1 : -2])
        numbers = np.ravel_multi_index(np.ix_(*ranges[:-2]), self.shape[:-2])
        numbers, target = np.moveaxis(numbers, along, -1), np.moveaxis(out, along, -3)
        for place in np.ndindex(numbers.shape[:-1]):
            run = slice(int(numbers[place][0]), int(numbers[place][-1]) + 1, step)
            target[place] = self.planes.read((run, *index[-2:]))
        return out


def scaled(stored: Stored, scale: float = 1, zero: float = 0, blank: int | None = None) -> Stored:
    """Return ``zero + scale * stored``, with NaN where `blank` is stored."""
    return stored if (scale, zero, blank) == (1, 0, None) else _Scaled(stored, scale, zero, blank)


class _Scaled(Stored):
    def __init__(self, stored: Stored, scale: float, zero: float, blank: int | None) -> None:
        kind, size = stored.dtype.kind, stored.dtype.itemsize
        dtype = np.promote_types(stored.dtype, np.float32)
        if scale == 1 and blank is None and (kind, zero) in (("i", 256**size // 2), ("u", -(256**size) // 2)):
            dtype = np.dtype(f"{'u' if kind == 'i' else 'i'}{size}")  # the offset only changes the signedness
        super().__init__(stored.shape, dtype, stored.files, stored.decoded)
        self.stored, self.scale, self.zero, self.blank = stored, scale, zero, blank

    def read(self, index: Index) -> Array:
        values = self.stored.read(index)
        if self.dtype.kind != "f":
            return values.astype(self.dtype) + np.array(int(self.zero), self.dtype)  # exact, as both wrap around
        with np.errstate(over="ignore", invalid="ignore"):
            out = (values * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            out[values == self.blank] = np.nan
        return out

"""Runs of pixels in a file: with any number of axes, and with the scale that a header gives them."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.formats.lazy_views import Converted, Folded
from tomorecon.formats.storage import RawBytes, Stored


def raw_array(path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, member: str | None = None) -> Stored:
    """Return the array that lies in C order at `offset`, as `RawBytes` does for up to three axes."""
    if len(shape) <= 3:
        return RawBytes(path, offset, shape, dtype, member)
    return Folded(RawBytes(path, offset, (math.prod(shape[:-2]), *shape[-2:]), dtype, member), shape[:-2])


def scaled(stored: Stored, scale: float = 1, zero: float = 0, blank: int | None = None) -> Stored:
    """Return ``zero + scale * stored``, with NaN where `blank` is stored."""
    if (scale, zero, blank) == (1, 0, None):
        return stored
    kind, size = stored.dtype.kind, stored.dtype.itemsize
    if scale == 1 and blank is None and (kind, zero) in (("i", 256**size // 2), ("u", -(256**size) // 2)):
        dtype = np.dtype(f"{'u' if kind == 'i' else 'i'}{size}")  # the offset only changes the signedness
        return Converted(stored, partial(_wrapped, np.array(int(zero), dtype)), dtype)
    return Converted(stored, partial(_on_a_line, scale, zero, blank), np.promote_types(stored.dtype, np.float32))


def _wrapped(zero: Array, values: Array) -> Array:
    return values.astype(zero.dtype) + zero  # exact, as both wrap around


def _on_a_line(scale: float, zero: float, blank: int | None, values: Array) -> Array:
    line = values * np.float64(scale) + zero
    return line if blank is None else np.where(values == blank, np.nan, line)

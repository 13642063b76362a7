"""Turning what callers pass into real, finite arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from tomorecon.errors import InputError

Array: TypeAlias = NDArray[Any]


def real_array(name: str, values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return `values` as a C-ordered array of `dtype`. It is a copy only where it has to be."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    with np.errstate(over="ignore"):  # what overflows becomes inf, which `finite_array` reports
        return np.asarray(array, dtype=dtype, order="C")


def finite_array(name: str, values: ArrayLike, dtype: DTypeLike = np.float64, remedy: str = "") -> Array:
    """Like `real_array`, and refuse NaN and infinity."""
    array = real_array(name, values, dtype)
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise InputError(f"{name} must be finite, but {bad} of its values are NaN or infinite. {remedy}".strip())
    return array


def unmasked(values: Any, fill: float = 0) -> tuple[Any, Array | None]:
    """Return `values` with `fill` under their mask, and that mask. It is None unless something is masked."""
    if isinstance(values, list | tuple) and any(np.ma.is_masked(each) for each in values):
        values = np.ma.stack(values)
    if not np.ma.is_masked(values):
        return values, None
    mask = np.ma.getmaskarray(values)
    return np.where(mask, np.float32(fill), np.ma.getdata(values)), mask

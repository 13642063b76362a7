"""Numbers that stand for "no reading"."""

import numpy as np

from tomorecon.arrays import Array

_MOST = 3  # distinct markers on each side
_LARGEST_SHARE = 0.3


def find_sentinels(values: Array) -> list[float]:
    """Return the few exact values that lie far outside all the others, such as a detector's mark for its gaps."""
    dtype, values = values.dtype, values.ravel()
    if dtype.kind == "b" or dtype.itemsize < 2:
        return []
    if dtype.kind == "f":
        values = values[np.isfinite(values)]
    rest, extremes = values[:: len(values) // 2**16 | 1], []
    for pick in (np.max, np.min):
        others = values
        for _ in range(_MOST):
            if others.size:
                extremes.append(pick(others))
                others = others[others != extremes[-1]] if _far(extremes[-1], rest) else others[:0]
    ordinary = rest[~np.isin(rest, extremes)].astype(float)
    if len(np.unique(ordinary)) < 16:
        return []
    low, high = np.percentile(ordinary, [0.1, 99.9])
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    found = []
    for value in map(float, dict.fromkeys(extremes)):
        # Only the type's own limit is telling if it lies merely well outside.
        reach = 0.3 * high if value >= float(limits.max) - 1 else 20 * (high - low)
        count = np.count_nonzero(values == value)
        repeated = count >= 3 or abs(value) >= float(limits.max) - 1
        rare = count < _LARGEST_SHARE * values.size or value >= 2**31 - 2
        if repeated and rare and not low - reach <= value <= high + reach:
            found.append(value)
    return found


def _far(value: float, some: Array) -> bool:
    """Say whether `value` is well outside the middle of `some` values, which is when more may hide behind it."""
    low, high = np.percentile(some.astype(float), [30, 70])
    return bool(abs(value) > 3 * max(abs(low), abs(high)))

"""Telling a scan's angles from other numbers, such as counters and times, by how they are spaced."""

import numpy as np

from tomorecon.arrays import Array

_GOLDEN = (np.sqrt(5) - 1) / 2


def counts_rows(values: Array) -> bool:
    """Tell whether `values` count from 0 or 1."""
    return bool(values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values))))


def is_golden(degrees: Array) -> bool:
    """Tell whether most steps are the golden section of a half or a whole turn."""
    steps = np.diff(degrees) % 180
    sections = [turn * share % 180 for turn in (180, 360) for share in (_GOLDEN, 1 - _GOLDEN)]
    return len(steps) > 3 and any(np.mean(abs(steps - section) < 1) > 0.8 for section in sections)


def even_step(values: Array) -> float | None:
    """Return the step of values that are evenly spaced in some order, but for rounding and a few gaps."""
    steps = np.diff(np.unique(values))
    if len(steps) < 3:
        return None
    step = float(np.median(steps))
    return step if np.mean(abs(steps - step) <= 0.2 * step) > 0.8 else None


def fills_a_turn(degrees: Array) -> bool:
    """Tell whether these are spread as the views of a half or a whole turn are."""
    if not np.all(abs(degrees) < 1e9):
        return False
    step, span = even_step(degrees), np.ptp(degrees)
    whole = step is not None and any(turn - 1.5 * step - 2 <= span <= turn + step / 2 + 1 for turn in (180, 360))
    return whole or is_golden(degrees)

"""Averaging neighbours in groups. Leftovers at the end are dropped, so place c becomes (c + 0.5) / factor - 0.5."""

import numpy as np

from tomorecon.arrays import Array


def binned(values: Array, factor: int, axis: int = -1) -> Array:
    """Return the means of `factor` neighbours along `axis`, or of all values if there are fewer. They are floats."""
    factor, dtype = min(factor, values.shape[axis]), np.float64 if values.dtype == np.float64 else np.float32
    count, axis = values.shape[axis] // factor, axis % values.ndim
    whole = values[(slice(None),) * axis + (slice(count * factor),)].astype(dtype, copy=False)
    groups = whole.reshape(*values.shape[:axis], count, factor, *values.shape[axis + 1 :])
    with np.errstate(over="ignore", invalid="ignore"):  # what is no measurement stays none
        if axis == values.ndim - 1:  # NumPy's own mean is slow over a short last axis
            return groups @ np.full(factor, 1 / factor, dtype)
        return groups.mean(axis=axis + 1)


def bin_detector(values: Array, bad: Array, rays: int, rows: int = 1) -> tuple[Array, Array]:
    """Average the good pixels of each view in groups of `rays`, and then in groups of `rows`.

    Parameters
    ----------
    values : ndarray, shape (n_rows, n_angles, n_rays)
        Finite line integrals.
    bad : ndarray of bool, of the same shape
    rays, rows : int

    Returns
    -------
    values, bad : ndarray, shape (n_rows // rows, n_angles, n_rays // rays)
        A group is bad if all its pixels are, and then holds the mean of their interpolated values.
    """
    for axis, factor in ((2, rays), (0, rows)):
        if factor > 1:
            means = binned(values, factor, axis)
            share = binned(~bad, factor, axis) if bad.any() else np.ones_like(means)
            if (partly := (share > 0) & (share < 1 - 0.5 / factor)).any():
                means[partly] = binned(np.where(bad, 0, values), factor, axis)[partly] / share[partly]
            values, bad = means, share == 0
    return values, bad

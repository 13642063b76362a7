"""Removing stripes from sinograms, which are rings in images."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.preprocessing.bad_pixels import fill_bad
from tomorecon.preprocessing.profiles import blur, robust_std, running_median, windows

_BLOCKS = 24
_FEWEST_VIEWS = 4
_FEWEST_RAYS = 16


def remove_stripes(sinograms: Array, angles_deg: Array) -> Array:
    """Remove what stays in one detector column while the object turns.

    Views are averaged in blocks of neighbouring angles, and each column is compared with the trend of the
    columns around it. An offset common to all blocks is subtracted. A column that still stands out for a
    fifth of the scan or more is interpolated there. Nothing else changes, so nothing is blurred. Where the
    trend itself bends sharply, as at the wall of a centred tube, only far stronger stripes are touched.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals.
    angles_deg : ndarray, shape (n_angles,)
        In any order.

    Returns
    -------
    ndarray of float32, shaped like `sinograms`
        A new array. It is unchanged with fewer than 4 views or 16 rays.
    """
    cleaned = np.array(sinograms, dtype=np.float32, order="C")
    n_angles, n_rays = cleaned.shape[1:]
    if n_angles < _FEWEST_VIEWS or n_rays < _FEWEST_RAYS:
        return cleaned
    blocks = np.array_split(np.argsort(angles_deg, kind="stable"), min(_BLOCKS, n_angles))
    for sinogram in cleaned:
        profiles = np.stack([sinogram[views].mean(axis=0, dtype=np.float64) for views in blocks])
        offsets = _offsets(profiles)
        sinogram -= offsets.astype(np.float32)
        faulty = np.zeros(sinogram.shape, bool)
        for views, columns in zip(blocks, _faults(profiles - offsets), strict=True):
            faulty[views] = columns
        fill_bad(sinogram[None], faulty[None])
    return cleaned


def _offsets(profiles: Array) -> Array:
    """Return each column's steady offset, shape (n_rays,)."""
    offsets = np.zeros(profiles.shape[1])
    widest = int(np.clip(profiles.shape[1] // 80, 3, 20))
    # Wide stripes go first. Narrow ones can then be followed closer to the object's own edges.
    for half in (widest, 2):
        excess, bend = _compare(profiles - offsets, half)
        steady, bend = _midmean(excess), np.median(bend, axis=0)
        typical = robust_std(steady)
        offsets += np.where((bend < 4 * typical) | (np.abs(steady) > 5 * bend), steady, 0)
    return offsets


def _faults(profiles: Array) -> Array:
    """Return where columns are dead, or stray for part of the scan, shape (n_blocks, n_rays)."""
    excess, bend = _compare(profiles, 3)
    least = 4 * robust_std(excess) + 1e-3 * np.ptp(np.percentile(profiles, [1, 99]))
    stray = np.abs(excess) > least + 3 * bend
    stray &= stray.sum(axis=0) >= max(3, len(profiles) / 5)
    # A fault may begin or end inside the next block, and one that is so common is there throughout.
    return windows(stray.T, 1).any(axis=-1).T | (stray.mean(axis=0) > 0.6)


def _compare(profiles: Array, half: int) -> tuple[Array, Array]:
    """Return each value's excess over the trend within `half` columns, and how sharply the trend bends."""
    # On a slope a running median returns the stripe itself, so the slope is taken out first.
    slope = blur(running_median(profiles, half), half)
    trend = slope + running_median(profiles - slope, half)
    around = windows(trend, half)
    bend = np.abs(around[..., 0] - 2 * trend + around[..., -1])
    return profiles - trend, windows(bend, half).max(axis=-1)


def _midmean(values: Array) -> Array:
    """Return the mean of the middle half of each column."""
    quarter = len(values) // 4
    return np.sort(values, axis=0)[quarter : len(values) - quarter].mean(axis=0)

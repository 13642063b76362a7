"""Telling the steady offsets of detector columns from the object, whose own circles are just as steady.

`profiles` are means of neighbouring views, shape (n_blocks, n_rays), and `center` is the column of the axis.
"""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import differences, robust_std

FEWEST_COLUMNS = 48  # fewer cannot tell faint stripes from the object's own detail
_FEWEST_FOR_WIDE = 384  # columns, for the same of stripes that are several columns wide
_ROUNDING = 1e-6  # of the values, which are float32
# Fitted on simulated objects, in units of the grain.
_SMOOTHNESS = {(-1, 1): 25, (1, -2, 1): 75}  # the weights of the object's slope, which finds air, and of its bend
_CALMEST = 0.06  # the least roughness that a view is credited with
_STEADY, _MIRRORED = 4, 40  # the distrust of detail that all views share, and more if it has a mirror image
_TAIL = 0.3  # how far a large offset loosens its own prior


def column_offsets(profiles: Array, strong: Array, center: float) -> Array:
    """Return each column's steady offset, shape (n_rays,), starting from the `strong` ones that are plain to see."""
    size = grain(profiles)
    if len(strong) < FEWEST_COLUMNS or size <= _ROUNDING * np.ptp(profiles) or symmetric(profiles, center):
        return strong
    return size * _wiener(profiles / size, strong / size, center)


def wideness(profiles: Array, center: float) -> float:
    """Return from 0 to 1 how sure it is that there are stripes, and that neighbouring columns share them."""
    size, noise = grain(profiles), scatter(profiles) / np.sqrt(len(profiles))
    if min(size, noise) == 0 or profiles.shape[1] < _FEWEST_FOR_WIDE:
        return 0.0
    coarse = binned(profiles, 4)
    if symmetric(coarse, (center - 1.5) / 4):
        return 0.0
    # A mean of four columns halves the grain of independent offsets.
    return float(np.clip(min(4 * grain(coarse) / size - 2.6, size / noise - 1.6), 0, 1))


def grain(profiles: Array) -> float:
    """Return the standard deviation of the column offsets, if they are independent. It is nil in exact data."""
    steady = np.median(differences(profiles, 4), axis=0)
    # Low quantiles pass over the object's edges. Where circles leave few columns between them, the lowest is safer.
    low, usual = np.percentile(np.abs(steady), [10, 40]) / [0.126, 0.524]  # those of a unit normal
    return float(min(usual, 2 * low))


def scatter(profiles: Array, axis: int | None = None) -> Array:
    """Return the standard deviation of what changes from block to block, on the scale of `grain`."""
    return robust_std(differences(differences(profiles, 4), 1, axis=0), axis)


def symmetric(profiles: Array, center: float) -> bool:
    """Say whether most steady detail has a mirror image about the axis, as that of concentric shells has."""
    bend = np.sign(np.median(np.diff(profiles, 2), axis=0))
    agreement = bend * mirrored(bend, center - 1)
    return bool(agreement.sum() > 0.5 * np.abs(agreement).sum())


def mirrored(values: Array, center: float) -> Array:
    """Return each column's value on the other side of the axis, or 0 where that is off the detector."""
    columns = np.arange(len(values))
    return np.interp(2 * center - columns, columns, values, left=0, right=0)


def _wiener(profiles: Array, offsets: Array, center: float) -> Array:
    """Return the offsets, of prior variance 1, that leave the object smoothest, by reweighted least squares."""
    from scipy.linalg import solveh_banded

    n_rays, noise, variance = len(offsets), scatter(profiles), 1 + offsets**2
    for distrust in (0.1, 1, 1, 1, 1, 1):  # at first, most steady detail is stripes
        bands, right = np.zeros((3, n_rays)), np.zeros(n_rays)
        bands[0] = 1 / variance
        for stencil, smoothness in _SMOOTHNESS.items():
            order = len(stencil) - 1
            rest = np.diff(profiles - offsets, order)
            # Each column is judged by the views in which the object is smoothest there.
            weights = 1 / (_energy(rest) + np.dot(stencil, stencil) * noise**2 + _CALMEST)
            steady = np.average(rest, axis=0, weights=weights)
            # A circle about the axis shows on both sides of it, and a stripe on one.
            detail = _energy(steady)
            own = _STEADY * detail + _MIRRORED * np.minimum(detail, mirrored(detail, center - order / 2))
            weight = smoothness / (1 / weights.mean(axis=0) + distrust * own)
            target = steady + np.diff(offsets, order)
            for place, factor in enumerate(stencil):
                columns = slice(place, place + n_rays - order)
                right[columns] += factor * weight * target
                bands[: order + 1 - place, columns] += factor * np.outer(stencil[place:], weight)
        offsets = solveh_banded(bands, right, lower=True)
        variance = 1 + _TAIL * offsets**2
    return offsets


def _energy(values: Array) -> Array:
    """Return the sum of squares over each column and its two neighbours."""
    squares = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1) ** 2
    return squares[..., :-2] + squares[..., 1:-1] + squares[..., 2:]

"""Measuring noise. Every check does it in this one way, and judges by `SIGNIFICANT`.

A difference of neighbouring values cancels whatever changes smoothly, and keeps the noise. A higher order cancels
more of the object. `corrections/camera.py` builds on this, and says how a camera's noise grows with its signal.
"""

import math

import numpy as np

from tomorecon.arrays import Array

SIGNIFICANT = 5  # standard deviations. Chance exceeds them less than once in a million tries

_MEDIAN_TO_DEVIATION = 1.4826  # for the sizes of Gaussian values


def differences(values: Array, order: int, axis: int = -1) -> Array:
    """Return the differences of an `order` along an `axis`, scaled so that white noise keeps its variance."""
    return np.diff(values, order, axis=axis) / math.sqrt(math.comb(2 * order, order))


def robust_std(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the standard deviation of zero-mean Gaussian `values`, ignoring outliers."""
    return _MEDIAN_TO_DEVIATION * np.median(np.abs(values), axis=axis)


def clipped_std(values: Array) -> float:
    """Like `robust_std`, for values that may be whole numbers, of which most are then equal. NaN is ignored."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        return 0.0
    rough = np.percentile(sizes, 68)  # which is the standard deviation of Gaussian noise
    return float(np.sqrt(np.mean(sizes[sizes <= SIGNIFICANT * rough] ** 2)))


def noise_level(views: Array) -> float:
    """Return the standard deviation of white noise along the detector. The object's edges do not count."""
    return float(robust_std(differences(views, 2))) if views.shape[-1] > 2 else 0.0


def rough_variance(values: Array, axis: int = -1) -> float:
    """Return the variance of noise and of detail that is finer than a sample, which acts like noise."""
    return float(np.mean(differences(values, 4, axis) ** 2))

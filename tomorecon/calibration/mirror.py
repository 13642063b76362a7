"""Finding the column about which two sets of views are mirror images."""

from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.profiles import blur


class Match(NamedTuple):
    """A mirror column, its standard error in bins, and the mismatch: 0 is perfect, 1 is unrelated."""

    center: float
    error: float
    mismatch: float


def match_mirror(views: Array, opposites: Array, sigma: float, least_overlap: float) -> Match:
    """Find the ``c`` for which ``views[..., j]`` best equals ``opposites[..., 2c - j]``.

    Only columns that both sides measured are compared, so truncation and an offset axis do no harm.

    Parameters
    ----------
    views, opposites : ndarray, shape (n_slices, n_pairs, n_rays)
    sigma : float
        Both are first blurred by a Gaussian of this many bins.
    least_overlap : float
        The share of the detector that must overlap its mirror image.
    """
    n_rays = views.shape[-1]
    trim = min(round(1.5 * sigma), n_rays // 12)  # the blur is one-sided at the edges
    a, b = (blur(side, sigma)[..., trim : n_rays - trim] for side in (views, opposites))
    n = a.shape[-1]
    mismatch = _mismatch(a, b)
    margin = min(max(4, round(least_overlap * n)), n) - 1
    best = margin + int(np.argmin(mismatch[margin : len(mismatch) - margin]))

    shared = np.s_[..., max(0, best - n + 1) : min(best, n - 1) + 1]
    shift, error = _refine(a[shared], b[shared][..., ::-1])
    if best in (margin, len(mismatch) - margin - 1):  # the true minimum may lie outside the search
        error = np.inf
    return Match(trim + (best + shift) / 2, error / 2, float(mismatch[best]))


def _mismatch(a: Array, b: Array) -> Array:
    """Return the variance of the difference over the summed variances, for each whole ``2c``."""
    n = a.shape[-1]
    twice = np.arange(2 * n - 1)
    first, stop = np.maximum(0, twice - n + 1), np.minimum(twice, n - 1) + 1

    def shared_mean(values: Array) -> Array:
        total = np.pad(np.cumsum(values.mean(axis=1), axis=-1), ((0, 0), (1, 0)))
        return (total[:, stop] - total[:, first]) / (stop - first)

    product = np.fft.irfft((np.fft.rfft(a, 2 * n) * np.fft.rfft(b, 2 * n)).mean(axis=1), 2 * n)[:, :-1]
    mean_a, mean_b = shared_mean(a), shared_mean(b)
    covariance = (product / (stop - first) - mean_a * mean_b).sum(axis=0)
    variance = (shared_mean(a * a + b * b) - mean_a**2 - mean_b**2).sum(axis=0)
    # The floor keeps air from matching air. It fades inside the object, whose middle may be nearly flat.
    whole = variance[n - 1] + 1e-12
    floor = 1e-2 * whole**2 / (whole + 1e3 * np.abs(mean_a * mean_b).sum(axis=0))
    return 1 - 2 * covariance / (variance + floor)


def _refine(a: Array, b: Array) -> tuple[float, float]:
    """Return the least-squares shift of `a` against `b`, in bins, and its standard error."""
    slope_a, slope_b = np.gradient(a, axis=-1), np.gradient(b, axis=-1)
    for slope in (slope_a, slope_b):
        slope -= slope.mean(axis=(1, 2), keepdims=True)  # the beam's strength may drift between the two
    stiffness = np.sum(slope_a * slope_b)  # unlike a square, this gains nothing from noise
    if stiffness <= 0:
        return 0.0, np.inf
    slope = (slope_a + slope_b) / 2
    shift = float(np.clip(np.sum((b - a) * slope) / stiffness, -1, 1))
    residual = b - a - shift * slope
    residual -= residual.mean(axis=(1, 2), keepdims=True)
    # Summing over frequencies allows for residuals that are correlated along the detector.
    spread = np.sqrt(np.sum(np.abs(np.fft.fft(residual) * np.fft.fft(slope)) ** 2)) / a.shape[-1]
    return shift, float(spread / stiffness)

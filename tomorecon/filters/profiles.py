"""Small measurements and filters on detector profiles that the preparation steps share."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomorecon.arrays import Array
from tomorecon.filters.noise import noise_level, rough_variance


def some_views(sinograms: Array, most: int = 128) -> Array:
    """Return a float64 copy of at most `most` evenly spread views. Angles are the last axis but one."""
    return sinograms[..., :: -(-sinograms.shape[-2] // most), :].astype(np.float64)


def windows(values: Array, half: int) -> Array:
    """Return, on a new last axis, the neighbours within `half` places. The end values are repeated."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], mode="edge")
    return sliding_window_view(padded, 2 * half + 1, axis=-1)


def running_median(values: Array, half: int) -> Array:
    """Return the median of ``2 * half + 1`` neighbours along the last axis."""
    return np.partition(windows(values, half), half, axis=-1)[..., half]


def blur(values: Array, sigma: float) -> Array:
    """Return `values` convolved along the last axis with a Gaussian of `sigma` places."""
    half = int(4 * sigma + 1)
    kernel = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return np.einsum("...k,k->...", windows(values, half), kernel / kernel.sum())


def contrast(views: Array) -> float:
    """Return how much the views vary along the detector, or zero if noise alone explains it."""
    spread = float(blur(views, 1.5).std(axis=1).mean())
    # This blur leaves 0.43 of white noise. On a narrow detector the object itself would pass for noise.
    return spread if views.shape[1] < 16 or spread > 0.52 * noise_level(views) else 0.0


def contrasts(sinograms: Array) -> Array:
    """Return the `contrast` of each of a stack of sinograms."""
    return np.array([contrast(some_views(sinogram, 32)) for sinogram in sinograms])


def object_slices(sinograms: Array) -> Array:
    """Return the indices of the sinograms that plainly show the object, the plainest first. Blank data give none."""
    found = contrasts(sinograms)
    order = np.argsort(-found, kind="stable")
    rounding = 1e-6 * float(np.abs(sinograms[order[0]]).max())
    return order[found[order] > max(0.25 * found.max(), rounding)]


def smooth_energies(residual: Array, data: Array) -> tuple[float, float]:
    """Return the mean square of the smooth part of `residual`, and the most that the roughness of `data` explains.

    Noise, and edges that pixels cannot model, change from ray to ray. What a wrong geometry leaves does not.
    """
    smooth = float(np.mean(blur(residual.astype(float), 1.5) ** 2))
    return smooth, 0.3 * rough_variance(data.astype(float))  # white noise gives 0.19


def is_grainy(views: Array) -> bool:
    """Say whether noise, or detail finer than the bins, is as strong as all else. Sound views then flicker and jump."""
    views = some_views(views, 32)
    return bool(np.sqrt(rough_variance(views)) > 0.5 * views.std(axis=-1).mean())


def linearised(values: Array, coefficients: Sequence[float]) -> Array:
    """Return ``a p + b p² + ...`` for the line integrals p, which undoes beam hardening."""
    return values * np.polyval(np.array(coefficients[::-1], np.float32), values)

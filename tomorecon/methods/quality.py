"""The noise and the resolution of a method's image, from two half scans. Neither sees rings or a wrong geometry."""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from tomorecon.arrays import Array
from tomorecon.methods.half_scans import FEWEST_VIEWS, halves
from tomorecon.methods.sample import Sample
from tomorecon.methods.solve import solve
from tomorecon.methods.solver import Solver

_CORRELATION = 1 / 7  # the usual threshold for two half scans
_RINGS = 48
_FEWEST_PIXELS = 16


def image_quality(solver: Solver, sample: Sample) -> dict[str, Any] | None:
    """Return a record's `quality`, from the sample's clearest slice, or None if the scan is too small to be halved."""
    geometry = sample.geometry
    is_weighted_by_hand = isinstance(solver.ray_weights, np.ndarray)
    if geometry.n_angles < 2 * FEWEST_VIEWS or min(geometry.shape) < _FEWEST_PIXELS or is_weighted_by_hand:
        return None
    even, odd = (
        solve(
            solver, sample.transform.of(geometry.select_views(views)), sample.values[0, views], sample.bad[0, views]
        ).x
        for views in halves(geometry)
    )
    inside = _inside((even + odd) / 2, min(geometry.n_rays, *geometry.shape) / 2)
    if not inside.any() or not np.isfinite(even + odd).all():
        return None
    noise = float(np.std((even - odd)[inside], dtype=float)) / 2
    period = _finest_period(even, odd, inside) * geometry.pixel_size
    return {"noise": float(f"{noise:.3g}"), "resolution": float(f"{period:.3g}")}


def _inside(image: Array, radius: float) -> Array:
    """Return the pixels of the object that lie within the field of view."""
    row, column = np.indices(image.shape) - (np.reshape(image.shape, (2, 1, 1)) - 1) / 2
    in_view = np.hypot(row, column) < radius
    smooth = np.maximum(ndimage.gaussian_filter(image.astype(float), 2), 0) * in_view
    return smooth > np.median(smooth[smooth >= smooth[in_view].mean()]) / 2


def _finest_period(one: Array, other: Array, inside: Array) -> float:
    """Return the period, in pixels, at which the ring correlation falls below its threshold. The best is 2."""
    window = ndimage.gaussian_filter(inside.astype(float), max(len(one) / 64, 2))
    spectra = [fft.rfft2((image - np.average(image, weights=window)) * window) for image in (one, other)]
    frequencies = np.hypot(fft.fftfreq(one.shape[0])[:, None], fft.rfftfreq(one.shape[1]))
    count = min(_RINGS, min(one.shape) // 4)
    rings = (2 * count * frequencies).astype(int).ravel()
    shared, first, second = (
        np.bincount(rings, (a * b.conj()).real.ravel())[:count]
        for a, b in (spectra, (spectra[0], spectra[0]), (spectra[1], spectra[1]))
    )
    correlation = shared / np.maximum(np.sqrt(first * second), np.finfo(float).tiny)
    # A blur of three rings passes over a single one in which the object's own spectrum has a zero.
    lost = np.flatnonzero(ndimage.uniform_filter1d(correlation, 3) < _CORRELATION)
    return 2 * count / max(lost[0], 1) if lost.size else 2.0

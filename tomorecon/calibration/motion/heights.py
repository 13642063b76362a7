"""Shifts along the rotation axis, from the sums of the detector's rows."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.motion.drift import slow_terms

_SETTLED = 0.01  # pixels RMS
_FEWEST_SAMPLES = 3  # independent ones, in the rows that two views share
_MOST_MISFIT, _MANY_SAMPLES = 0.4, 60  # noise leaves 0.5 of the sums' energy, and with few samples often far less
_LAGS = 1, 2, 5, 16, 48  # in views, between the row sums that are compared


def match_heights(sums: Array, start: Array, slack: float) -> tuple[Array, float]:
    """Return the vertical shifts that make `sums` [view, row] agree, and their RMS error. Views are in order of angle.

    Turning leaves the sums of a whole object alone, and changes others slowly. So each pair of views counts as far
    as it agrees, and where none does, the shifts stay at `start`, which is good to about `slack` pixels.
    """
    n_views, heights, scale = len(sums), start.copy(), np.abs(sums).max() or 1
    lags, moved = [lag for lag in _LAGS if lag < n_views], np.empty_like(sums)
    for _ in range(8):
        for view, height in enumerate(heights):
            moved[view] = ndimage.shift(sums[view] / scale, -height, mode="nearest")
        normal, pull = np.zeros((lags[-1] + 1, n_views)), (start - heights) / slack**2
        normal[0] = slack**-2
        for lag, first, rise, weight in _height_links(moved, heights, lags):
            one, other = slice(first, first + len(rise)), slice(first + lag, first + lag + len(rise))
            normal[0, one] += weight
            normal[0, other] += weight
            normal[lag, one] -= weight
            pull[one] -= weight * rise
            pull[other] += weight * rise
        heights += (step := linalg.solveh_banded(normal, pull, lower=True))
        if step.std() < _SETTLED:
            break
    # The error is that of the slow curves, and of each view against its neighbours.
    curves = np.linalg.qr(slow_terms(np.arange(n_views)))[0][:, 1:]
    slow = np.sum(curves * linalg.solveh_banded(normal, curves, lower=True)) / n_views
    return heights - heights.mean(), math.sqrt(slow + np.mean(1 / normal[0]))


def _height_links(sums: Array, heights: Array, lags: list[int]) -> Iterator[tuple[int, int, Array, Array]]:
    """Yield a lag, a first view, how much lower the `sums` lie that much later than in each view, and a weight."""
    n_views, n_rows = sums.shape
    for sigma, first in itertools.product((1.5, 4, 12), range(0, n_views, 256)):
        rows, part = np.arange(0, n_rows, int(sigma)), slice(first, first + 256 + lags[-1])
        # Slopes are compared, since the level changes with the flux and with a slab's tilt.
        edges = ndimage.gaussian_filter1d(sums[part], sigma, order=1)
        edges, slopes = edges[:, rows], np.gradient(edges, axis=1)[:, rows]
        middle, trusted = (n_rows - 1) / 2, n_rows / 2 - 2.5 * sigma  # the blur is one-sided beyond that
        inside = (np.abs(rows + heights[part, None] - middle) < trusted) & (np.abs(rows - middle) < trusted)
        for lag in (lag for lag in lags if lag < len(edges)):
            one, other = slice(min(256, len(edges) - lag)), slice(lag, lag + 256)
            both = inside[one] & inside[other]
            change, level = (edges[one] - edges[other]) * both, (edges[one] + edges[other]) * both
            slope = (slopes[one] + slopes[other]) * both / 2
            pull, steep, misfit, size = (
                np.sum(each, axis=1, dtype=float) for each in (change * slope, slope**2, change**2, level**2)
            )
            rise, count = pull / (steep + 1e-30), both.sum(axis=1) * int(sigma) / (3 * sigma)
            variance = (misfit - pull * rise) / np.maximum(count - 1, 1) / (steep + 1e-30) + (0.01 * sigma) ** 2
            alike = misfit < size * np.minimum(count / _MANY_SAMPLES, _MOST_MISFIT)
            alike &= (count > _FEWEST_SAMPLES) & (np.abs(rise) < sigma)
            yield lag, first, rise, alike / (variance * len(lags))

"""How far each view is displaced, from the views alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.motion.drift import orbit, slow_terms
from tomorecon.calibration.motion.heights import match_heights
from tomorecon.calibration.motion.matching import Matcher
from tomorecon.calibration.motion.views import Views, gather
from tomorecon.corrections.steps import Block
from tomorecon.geometry.base import Geometry
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.geometry_faults import (
    ALIGNMENT_IMPOSSIBLE,
    CENTER_OPEN_AFTER_ALIGNMENT,
    DRIFT_REMAINS,
    SHIFTS_UNSETTLED,
    UNSURE_HEIGHTS,
)

FEWEST_VIEWS, FEWEST_RAYS = 8, 16
_NEARLY_HALF, _MOSTLY_TWICE = 160, 270  # degrees, from which the centre shows, and from which most lines are seen twice
_CHEAP_SCALE = 80  # rays, below which more rounds cost little
_OBLONG = 1.5  # bins that are this much higher than wide have lost detail along the axis
_PEAK, _TOO_FAR = 7, 3  # standard deviations of a true correlation, and the bins beyond which matching loses its grip
_KEPT_VALUES = 10**7
_COARSEST, _FINEST = 24, 256  # rays that are matched
_LARGEST_SINOGRAM = 2**18
_WORK = 10**7  # views times pixels, over the rounds at one scale
_NARROW, _WIDE = 1.15, 1.8  # the grid, in widths of the field
_SETTLED, _UNSETTLED = 0.01, 0.15  # RMS steps, in matched rays
_MUCH_WIDER = 0.25  # the RMS of an outer column, relative to that of all
_NEEDED = 1 / 3  # pixels RMS


class Alignment(NamedTuple):
    """What `find_shifts` found."""

    center: float
    shifts: Array  # [view, 2]: how far each picture lies to the right and down of where it should, in pixels
    finding: Finding | None


def find_shifts(
    read: Callable[[range], Block], n_rows: int, detector: Geometry, threads: int | None = None
) -> Alignment:
    """Find the shifts of the views with which one object explains them all, from coarse to fine.

    Parameters
    ----------
    read : callable
        Gives the finite line integrals of a range of rows. Each row is asked for at most twice.
    n_rows : int
    detector : Geometry
        With a rough centre.
    threads : int, optional
        The result does not depend on it.

    Returns
    -------
    Alignment
        The shifts lack what would only move the object. Those that the data cannot show are near zero.
    """
    n_views, shifts = detector.n_angles, np.zeros((detector.n_angles, 2))
    if n_views < FEWEST_VIEWS or detector.n_rays < FEWEST_RAYS:
        return Alignment(detector.center, shifts, ALIGNMENT_IMPOSSIBLE)
    n_rays = min(detector.n_rays, _FINEST, max(_LARGEST_SINOGRAM // n_views, 2 * _COARSEST))
    shape = [min(n_rows, max(_KEPT_VALUES // (n_views * n_rays), 16)), n_rays]
    views = gather(read, detector, np.zeros(n_views, int), n_rows, shape)
    sums, high = views.sums, views.bins[1]
    cut = any(is_truncated(views.values[:, :: math.ceil(shape[0] / 8)].swapaxes(0, 1)))
    sides = np.sqrt(np.mean(views.values[..., [0, -1]] ** 2, axis=(0, 1)) / (np.mean(views.values[:, ::4] ** 2) or 1))
    widths, coarsest = (_WIDE, _COARSEST * 3 // 4) if cut else (_NARROW, _COARSEST)
    # With a missing wedge as well, another centre looks just like another depth of the object.
    centring = not cut or np.ptp(detector.angles_deg) > _NEARLY_HALF

    def settle(step: float, rounds: int, *ways: Callable[[Array, Array], Array]) -> float:
        """Improve the shifts in each of the `ways` by turns, and return the last RMS change in units of `step`."""
        for _ in range(rounds):
            before = shifts.copy()
            for way in ways:
                moved = shifts + np.clip(way(shifts, _split(shifts, detector)[1]), -1.5 * step, 1.5 * step)
                shifts[:] = moved - [0, moved[:, 1].mean()] if centring else _split(moved, detector)[1]
            if (change := math.sqrt(np.mean(_split(shifts - before, detector)[1] ** 2)) / step) < _SETTLED:
                break
        return change

    if cut:  # then a coarse picture has no outline to go by
        shifts += _follow(views, detector)
    rough = Matcher(views, detector, min(coarsest, n_rays), widths, shifts, threads)
    settle(rough.step, 8, rough.improve, rough.undrift)
    shown = rough.shown.copy()
    finest = min(n_rays, max(2 * n_views, 2 * _COARSEST))  # finer detail is in one view alone
    for scale in np.geomspace(coarsest, finest, max(round(math.log2(finest / coarsest)), 1) + 1)[1:].round():
        if scale == finest and views.bins[1] > _OBLONG * views.bins[0]:  # only a part of the height can be kept finely
            views = gather(read, detector, *_busiest_band(views, shifts, n_rows), shape)
        matcher = Matcher(views, detector, int(scale), widths, shifts, threads)
        moved = settle(
            matcher.step,
            int(np.clip(_WORK / (n_views * scale**2), 1, 6 if scale < _CHEAP_SCALE else 3)),
            matcher.improve,
        )
        shown |= matcher.shown
        if scale == finest:
            settle(rough.step, 2, *[matcher.level] * cut, rough.undrift)
        del matcher
    error = 0.0
    # Bands alias by a share of their height, which is whole pixels in a large scan. Row sums keep every row.
    if shown[1]:
        order = np.argsort(detector.angles_deg, kind="stable")
        shifts[order, 1], error = match_heights(sums[order], shifts[order, 1], 0.1 * max(high, rough.step))
    offset, shifts = _split(shifts, detector)
    finding, much_wider = None, cut & (sides > _MUCH_WIDER)
    if not shown.any():
        finding = ALIGNMENT_IMPOSSIBLE
    elif moved > _UNSETTLED:
        finding = SHIFTS_UNSETTLED
    elif much_wider.any() and np.ptp(detector.angles_deg) < _MOSTLY_TWICE:
        finding = CENTER_OPEN_AFTER_ALIGNMENT
    elif much_wider.all() and _slow_size(shifts[:, 0], detector) > 2 * _NEEDED:
        finding = DRIFT_REMAINS
    elif high > 1 and error > _NEEDED:
        finding = UNSURE_HEIGHTS.given(error=error)
    return Alignment(detector.center + offset, shifts, finding)


def _split(shifts: Array, detector: Geometry) -> tuple[float, Array]:
    """Return the part of `shifts` that moves the axis, and what is left when the object's own move is gone too."""
    terms = orbit(detector.angles_deg)
    fit = np.linalg.lstsq(terms, shifts[:, 0], rcond=1e-6)[0]
    return float(fit[0]), np.stack([shifts[:, 0] - terms @ fit, shifts[:, 1] - shifts[:, 1].mean()], axis=1)


def _slow_size(shifts: Array, detector: Geometry) -> float:
    """Return the RMS of the part of `shifts` that changes slowly with the angle."""
    terms = slow_terms(detector.angles_deg)
    return float(np.std(terms @ np.linalg.lstsq(terms, shifts)[0]))


def _follow(views: Views, detector: Geometry) -> Array:
    """Return rough shifts from the correlation of each view with the next, if they are too large to be slid into."""
    order, (_, *shape) = np.argsort(detector.angles_deg, kind="stable"), views.values.shape
    size = [2 * count for count in shape]
    down, right = fft.fftfreq(size[0])[:, None], fft.rfftfreq(size[1])
    detail = (down**2 + right**2) * np.exp(-90 * (down**2 + right**2))
    lags = [fft.fftfreq(count, 1 / count) for count in size]
    near = np.outer(*(np.exp(-8 * (lag / len(lag) * 2) ** 4) for lag in lags))
    links, last = np.zeros((len(order), 2)), None
    for link, view in enumerate(order):
        # The mean row and column hold the bulk, whose cut edges would always match best where they are.
        picture = views.values[view] - views.values[view].mean(axis=1, keepdims=True)
        spectrum = fft.rfft2(picture - picture.mean(axis=0), size)
        if last is not None:
            match = fft.irfft2(spectrum * last.conj() * detail, size) * near
            peak = np.array(np.unravel_index(match.argmax(), size))
            for axis, step in enumerate(np.eye(2, dtype=int)):
                before, top, after = (match[tuple((peak + way * step) % size)] for way in (-1, 0, 1))
                links[link, 1 - axis] = lags[axis][peak[axis]] + (after - before) / (
                    4 * top - 2 * (before + after) + 1e-30
                )
            links[link] *= match.max() > _PEAK * match.std()
        last = spectrum
    large = np.abs(links).max() > _TOO_FAR
    return _split(np.cumsum(links, axis=0)[np.argsort(order)] * views.bins, detector)[1] * large


def _busiest_band(views: Views, shifts: Array, n_rows: int) -> tuple[Array, int]:
    """Return where the band of rows with the most detail in both directions begins in each view, and its height."""
    some, (wide, high) = views.values[:: math.ceil(len(shifts) / 32)], views.bins
    count = max(round(some.shape[1] * max(wide / high, 0.25)), 2)
    across, along = (
        sliding_window_view(np.mean(np.gradient(some, axis=axis) ** 2, axis=(0, 2)), count).mean(axis=1)
        for axis in (2, 1)
    )
    height, top = round(count * high), np.argmax(across * along) * high
    return np.clip(top + shifts[:, 1], 0, n_rows - height).round().astype(int), height

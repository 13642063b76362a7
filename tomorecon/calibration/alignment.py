"""How far each view is displaced, from the views alone: measuring it, and noticing cheaply that it is."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.matching import Matcher, Views, air_level, gather
from tomorecon.corrections.base import Block
from tomorecon.corrections.overview import tile_means
from tomorecon.corrections.repairs.views import angle_order
from tomorecon.corrections.survey import Survey
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.signals.profiles import robust_std

_FEWEST_VIEWS, _FEWEST_RAYS = 8, 16
_KEPT_VALUES = 10**7
_COARSEST, _FINEST = 24, 256  # rays that are matched
_LARGEST_SINOGRAM = 2**18
_WORK = 10**7  # views times pixels, over the rounds at one scale
_NARROW, _WIDE = 1.15, 1.8  # the grid, in widths of the field
_SETTLED, _UNSETTLED = 0.01, 0.15  # RMS steps, in matched rays
_VISIBLE = 0.6  # pixels RMS


class Alignment(NamedTuple):
    """What `find_shifts` found."""

    center: float
    shifts: Array  # [view, 2]: how far each picture lies to the right and down of where it should, in pixels
    doubt: str | None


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
    if n_views < _FEWEST_VIEWS or detector.n_rays < _FEWEST_RAYS:
        return Alignment(detector.center, shifts, "There are too few views or rays to align them.")
    n_rays = min(detector.n_rays, _FINEST, max(_LARGEST_SINOGRAM // n_views, 2 * _COARSEST))
    shape = [min(n_rows, max(_KEPT_VALUES // (n_views * n_rays), 16)), n_rays]
    views = gather(read, detector, np.zeros(n_views, int), n_rows, shape)
    cut = any(is_truncated(views.values[:, :: math.ceil(shape[0] / 8)].swapaxes(0, 1)))
    reach, coarsest = (_WIDE, _COARSEST * 3 // 4) if cut else (_NARROW, _COARSEST)
    # With a missing wedge as well, another centre looks just like another depth of the object.
    centring = not cut or np.ptp(detector.angles_deg) > 160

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
    rough = Matcher(views, detector, min(coarsest, n_rays), reach, shifts, threads)
    settle(rough.step, 8, rough.improve, rough.undrift)
    finest, shown = min(n_rays, max(2 * n_views, 2 * _COARSEST)), rough.shown.any()  # finer detail is in one view alone
    for scale in np.geomspace(coarsest, finest, max(round(math.log2(finest / coarsest)), 1) + 1)[1:].round():
        if scale == finest and views.bins[1] > 1.5 * views.bins[0]:  # only a part of the height can be kept finely
            views = gather(read, detector, *_busiest_band(views, shifts, n_rows), shape)
        matcher = Matcher(views, detector, int(scale), reach, shifts, threads)
        moved = settle(
            matcher.step, int(np.clip(_WORK / (n_views * scale**2), 1, 6 if scale < 80 else 3)), matcher.improve
        )
        shown |= matcher.shown.any()
        if scale == finest:
            settle(rough.step, 2, *[matcher.level] * cut, rough.undrift)
        del matcher
    offset, shifts = _split(shifts, detector)
    doubt = None
    if not shown:
        doubt = "The views show too little detail to align them."
    elif moved > _UNSETTLED:
        doubt = "The alignment did not settle. Check the angles, and whether the sample changed during the scan."
    return Alignment(detector.center + offset, shifts, doubt)


def _orbit(angles_deg: Array) -> Array:
    """Return the terms [view, 3] of the path that any point of the object takes across the detector."""
    turn = np.deg2rad(angles_deg)
    return np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1)


def _split(shifts: Array, detector: Geometry) -> tuple[float, Array]:
    """Return the part of `shifts` that moves the axis, and what is left when the object's own move is gone too."""
    terms = _orbit(detector.angles_deg)
    fit = np.linalg.lstsq(terms, shifts[:, 0], rcond=1e-6)[0]
    return float(fit[0]), np.stack([shifts[:, 0] - terms @ fit, shifts[:, 1] - shifts[:, 1].mean()], axis=1)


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
            links[link] *= match.max() > 7 * match.std()
        last = spectrum
    large = np.abs(links).max() > 3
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


def seems_unsteady(survey: Survey) -> float:
    """Return the RMS shift in pixels if the views are plainly misaligned, and otherwise 0.0."""
    detector = survey.detector
    if detector.n_angles < 2 * _FEWEST_VIEWS or detector.n_rays < _FEWEST_RAYS:
        return 0.0
    order, width = angle_order(detector.angles_deg), math.ceil(detector.n_rays / _FINEST)
    angles, beam = detector.angles_deg[order], beam_of(detector)
    rows = tile_means(survey.sample.values, width)[:, order]
    rows -= air_level(rows.swapaxes(0, 1))
    whole, stencils, fan = not any(is_truncated(rows)), _stencils(angles), float(np.ptp(beam.fan_angles()))
    drift = float(np.percentile([_centroid_drift(row, angles, fan) for row in rows], 75)) if whole else 0.0
    found = [_judge(rows.mean(axis=0), width, stencils, drift)]
    if len(survey.raw.rows) >= 10 and len(tiles := survey.tiles().values) == len(survey.raw.rows):
        levers = (np.arange(tiles.shape[2]) - tiles.shape[2] / 2) * survey.raw.width / survey.raw.rows.step
        sums, moments = ((tiles @ each.astype(np.float32)).T[order] for each in (np.ones_like(levers), levers))
        found += [_judge(sums, survey.raw.rows.step, stencils, _profile_drift(sums, moments) if whole else 0.0)]
    return math.hypot(*found)


def _judge(profiles: Array, pitch: int, stencils: Array, drift: float) -> float:
    """Return the RMS shift of `profiles` [view, place], whose places are `pitch` pixels apart, if it is visible."""
    profiles, count = profiles / (np.abs(profiles).max() or 1), profiles.shape[1]
    found = [drift]
    for sigma in (sigma for sigma in (1, 2.5, 6, 15) if sigma <= count / 10):
        values, slopes = (sliding_window_view(each, 5, axis=0) for each in _smoothed(profiles, sigma))
        shifts, share = _slide(np.einsum("vpk,vk->vp", values, stencils), slopes.mean(axis=-1))
        usual = float(robust_std(shifts))
        if np.median(share) > 0.4 + sigma / count * 2:
            found.append(usual)
        # A lone jump shows as 0.36 of its height, and with opposite signs on its two sides.
        clean = (share > 0.85) & (np.abs(shifts) > max(10 * usual, 0.7 / pitch))
        for at in np.flatnonzero(clean[1:] & clean[:-1] & (shifts[1:] * shifts[:-1] < 0)):
            before = (at + 3) / len(profiles)
            found.append(abs(shifts[at]) / 0.36 * math.sqrt(before * (1 - before)))
    return pitch * float(max(found)) * (pitch * float(max(found)) > _VISIBLE)


def _stencils(angles: Array) -> Array:
    """Return unit weights for each five neighbouring views that cancel whatever changes smoothly with the angle."""
    near = sliding_window_view(angles + 1e-6 * np.arange(len(angles)), 5)  # repeated angles are moved apart
    gaps = near[:, :, None] - near[:, None, :]
    weights = 1 / np.where(gaps == 0, 1, gaps).prod(axis=2)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def _smoothed(profiles: Array, sigma: float) -> tuple[Array, Array]:
    """Return blurred `profiles` and their slopes, away from the ends."""
    count = profiles.shape[1]
    distance = (np.arange(count)[:, None] - np.arange(1.5 * sigma, count - 1 - 1.5 * sigma, sigma)) / sigma
    weights = np.exp(-0.5 * np.minimum(distance**2, 60))
    weights /= weights.sum(axis=0)
    slopes = weights * (distance - (weights * distance).sum(axis=0)) / sigma
    return profiles @ weights.astype(np.float32), profiles @ slopes.astype(np.float32)


def _slide(changes: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the shift that best explains each of `changes` apart from a change of flux, and the share explained."""
    changes, slopes = (each - each.mean(axis=1, keepdims=True, dtype=float) for each in (changes, slopes))
    common, steep = np.sum(changes * slopes, axis=1), np.sum(slopes**2, axis=1) + 1e-8
    return -common / steep, common**2 / (steep * np.sum(changes**2, axis=1) + 1e-30)


def _centroid_drift(profiles: Array, angles: Array, fan: float) -> float:
    """Return how far the centre of mass of a whole object wanders, if nothing else can explain that."""
    places, mass = np.arange(profiles.shape[1]), profiles.sum(axis=1, dtype=float)
    if mass.min() <= 0:
        return 0.0
    centroids = profiles @ places / mass
    size = math.sqrt(np.mean(np.abs(profiles) * (places - centroids[:, None]) ** 2 / mass[:, None]) * len(places))
    # Beam hardening and uneven flux move the centroid too, but also change the mass. A fan bends the orbit.
    allowed = size * mass.std() / mass.mean() + fan * (size**2 + centroids.var()) / len(places)
    allowed += 0.002 * len(places)  # faint unevenness of the air acts on a long lever
    left = centroids - _orbit(angles) @ np.linalg.lstsq(_orbit(angles), centroids, rcond=1e-6)[0]
    steady = float(np.mean(left[1:] * left[:-1]))  # noise, and views out of order, do not resemble the next
    return math.sqrt(steady) if steady > max((0.3 + 2 / math.sqrt(len(left))) * left.var(), allowed**2) else 0.0


def _profile_drift(sums: Array, moments: Array) -> float:
    """Return how far the `sums` [view, row], which turning leaves alone, wander up and down."""
    scale, sigma, lag = np.abs(sums).max() or 1, max(sums.shape[1] / 24, 1), max(len(sums) // 16, 1)
    (values, slopes), flows = _smoothed(sums / scale, sigma), _smoothed(moments / scale, sigma)[1]
    # Each view is compared with one a little later, which is near enough for a slope to tell the shift.
    changes, flows, slopes = values[lag:] - values[:-lag], flows[lag:] - flows[:-lag], slopes[lag:] + slopes[:-lag]
    # A tilted axis carries matter from row to row, by the slope of their `moments`.
    tilt = np.clip(np.sum(changes * flows) / (np.sum(flows**2) + 1e-30), -0.1, 0.1)
    shifts, share = _slide(changes - tilt * flows, slopes / 2)
    plain = np.sum(shifts**2 * share) > 0.8 * np.sum(shifts**2)
    return float(np.cumsum(shifts).std()) / lag if plain else 0.0

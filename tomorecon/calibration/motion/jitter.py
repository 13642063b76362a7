"""Noticing jitter and drift cheaply: how much of the change from view to view is a mere shift."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.motion.alignment import FEWEST_RAYS, FEWEST_VIEWS
from tomorecon.calibration.motion.drift import without_orbit
from tomorecon.calibration.motion.views import air_level
from tomorecon.corrections.overview import tile_means
from tomorecon.corrections.steps import angle_order
from tomorecon.corrections.survey import Survey
from tomorecon.filters.profiles import is_grainy, robust_std
from tomorecon.formats.scan import stated_pose
from tomorecon.geometry.grids import plane_rows
from tomorecon.geometry.rays import fan_angles

_PLACES = 256  # across a profile, at most
_FEWEST_VIEWS, _FEWEST_ROWS = 2 * FEWEST_VIEWS, 10
_MUCH, _NEARLY_ALL = 0.4, 0.82  # of a change, which a shift must explain if it recurs, and if it is a slow drift
_VISIBLE = 0.6  # pixels RMS
_SLIGHT_TILT = 0.1  # radians. Up to it, a tilt moves matter between rows in proportion to its size


def find_jitter(survey: Survey) -> float:
    """Return the RMS shift in pixels if the selected views are plainly misaligned, and otherwise 0.0."""
    chosen = survey.selected(survey.sample.views)
    detector = survey.detector.select_views(chosen)
    if detector.n_angles < _FEWEST_VIEWS or detector.n_rays < FEWEST_RAYS:
        return 0.0
    order, width = angle_order(detector.angles_deg), math.ceil(detector.n_rays / _PLACES)
    angles, order = detector.angles_deg[order], np.flatnonzero(chosen)[order]
    rows = tile_means(survey.sample.values, width)[:, order]
    if is_grainy(rows.mean(axis=0)):
        return 0.0
    rows -= air_level(rows.swapaxes(0, 1))
    whole, stencils, fan = not any(is_truncated(rows)), _stencils(angles), float(np.ptp(fan_angles(detector)))
    drift = float(np.percentile([_centroid_drift(row, angles, fan) for row in rows], 75)) if whole else 0.0
    found = [_judge(rows.mean(axis=0), width, stencils, drift)]
    # In a cone a row's sum changes with the angle, and the tiles still show the shifts that a file states.
    telling = plane_rows(survey.geometry) is None and stated_pose(survey.scan).shifts is None
    # The tiles are not turned upright, so about an axis that lies askew their rows' sums change too.
    telling &= all(abs(math.sin(math.radians(getattr(step, "tilt_deg", 0)))) <= _SLIGHT_TILT for step in survey.steps)
    if telling and len(survey.raw.rows) >= _FEWEST_ROWS and len(tiles := survey.tiles().values) == len(survey.raw.rows):
        levers = (np.arange(tiles.shape[2]) - tiles.shape[2] / 2) * survey.raw.width / survey.raw.rows.step
        sums, moments = ((tiles @ each.astype(np.float32)).T[order] for each in (np.ones_like(levers), levers))
        found += [_judge(sums, survey.raw.rows.step, stencils, _profile_drift(sums, moments) if whole else 0.0)]
    return math.hypot(*found)


def _judge(profiles: Array, pitch: int, stencils: Array, drift: float) -> float:
    """Return the RMS shift of `profiles` [view, place], whose places are `pitch` pixels apart, if it is visible."""
    profiles, count = profiles / (np.abs(profiles).max() or 1), profiles.shape[1]
    found = [drift]
    for sigma in (sigma for sigma in (1, 2.5, 6, 15) if sigma <= count / _FEWEST_ROWS):
        values, slopes = (sliding_window_view(each, 5, axis=0) for each in _smoothed(profiles, sigma))
        shifts, share = _slide(np.einsum("vpk,vk->vp", values, stencils), slopes.mean(axis=-1))
        by_chance = 2 * sigma / count  # what one shift explains of any change, in so few independent places
        if np.median(share) > _MUCH + by_chance:
            found.append(float(robust_std(shifts)))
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
    left = without_orbit(centroids, angles)
    steady = float(np.mean(left[1:] * left[:-1]))  # noise, and views out of order, do not resemble the next
    by_chance = (0.3 + 2 / math.sqrt(len(left))) * left.var()
    return math.sqrt(steady) if steady > max(by_chance, allowed**2) else 0.0


def _profile_drift(sums: Array, moments: Array) -> float:
    """Return how far the `sums` [view, row], which turning leaves alone, wander up and down."""
    scale, sigma, lag = np.abs(sums).max() or 1, max(sums.shape[1] / 24, 1), max(len(sums) // 16, 1)
    (values, slopes), flows = _smoothed(sums / scale, sigma), _smoothed(moments / scale, sigma)[1]
    # Each view is compared with one a little later, which is near enough for a slope to tell the shift.
    changes, flows, slopes = values[lag:] - values[:-lag], flows[lag:] - flows[:-lag], slopes[lag:] + slopes[:-lag]
    # A tilted axis carries matter from row to row, by the slope of their `moments`.
    tilt = np.clip(np.sum(changes * flows) / (np.sum(flows**2) + 1e-30), -_SLIGHT_TILT, _SLIGHT_TILT)
    shifts, share = _slide(changes - tilt * flows, slopes / 2)
    plain = np.sum(shifts**2 * share) > _NEARLY_ALL * np.sum(shifts**2)
    return float(np.cumsum(shifts).std()) / lag if plain else 0.0

"""Noticing jitter cheaply: how much of the change from view to view is a mere shift."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomorecon.arrays import Array
from tomorecon.calibration.motion.alignment import FEWEST_RAYS, FEWEST_VIEWS
from tomorecon.calibration.motion.views import air_level
from tomorecon.corrections.overview import tile_means
from tomorecon.corrections.steps import angle_order
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import robust_std
from tomorecon.filters.profiles import is_grainy
from tomorecon.formats.scan import stated_pose
from tomorecon.geometry.grids import plane_rows

_PLACES = 256  # across a profile, at most
_FEWEST_VIEWS, _FEWEST_ROWS = 2 * FEWEST_VIEWS, 10
_EXPLAINED_SHARE = 0.4  # of the change from view to view, which a shift must explain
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
    stencils = _stencils(angles)
    across = _jitter_of(rows.mean(axis=0), width, stencils)
    if not rows_keep_their_sums(survey):
        return across
    tiles = survey.tiles().values
    if len(tiles) < max(len(survey.raw.rows), _FEWEST_ROWS):
        return across
    return math.hypot(across, _jitter_of(tiles.sum(axis=2).T[order], survey.raw.rows.step, stencils))


def rows_keep_their_sums(survey: Survey) -> bool:
    """Say whether only a shift could change the sums of the tiles' rows."""
    # The tiles are not turned upright, and they still show the shifts that a file states.
    tilts = [abs(math.sin(math.radians(getattr(step, "tilt_deg", 0)))) for step in survey.steps]
    is_upright = max(tilts, default=0) <= _SLIGHT_TILT
    return is_upright and plane_rows(survey.geometry) is None and stated_pose(survey.scan).shifts is None


def _jitter_of(profiles: Array, pitch: int, stencils: Array) -> float:
    """Return the RMS shift of `profiles` [view, place], whose places are `pitch` pixels apart, if it is visible."""
    count = profiles.shape[1]
    profiles = profiles / (np.abs(profiles).max() or 1)
    jitter = 0.0
    for sigma in (sigma for sigma in (1, 2.5, 6, 15) if sigma <= count / _FEWEST_ROWS):
        values, slopes = (sliding_window_view(each, 5, axis=0) for each in _smoothed(profiles, sigma))
        shifts, share = _slide(np.einsum("vpk,vk->vp", values, stencils), slopes.mean(axis=-1))
        by_chance = 2 * sigma / count  # what one shift explains of any change, in so few independent places
        if np.median(share) > _EXPLAINED_SHARE + by_chance:
            jitter = max(jitter, pitch * float(robust_std(shifts)))
    return jitter if jitter > _VISIBLE else 0.0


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

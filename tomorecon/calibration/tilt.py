"""The tilt of the rotation axis on the detector."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.center import find_center
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.registration import Pairing, Tilt, find_tilt
from tomorecon.corrections.survey import Survey
from tomorecon.filters.warp import upright_maps, warp
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import binned_geometry, detector_tilt
from tomorecon.geometry.rays import fan_angles, is_parallel
from tomorecon.projection.coverage import is_full_turn

_MOST_VALUES = 2**25  # read for the estimate
_FEWEST_ROWS, _FEWEST_RAYS, _FEWEST_VIEWS = 6, 16, 8
_HALF_TURN, _WIDEST_STEP = 180, 10  # degrees. Views that are further apart cannot be extrapolated
_OVERLAP, _SEAM = 2, 3.01  # the views past half a turn that give true pairs, and those short of it that can be bridged
_SQUARE = 0.05  # how far a pixel's height may differ from its width
_AGREE, _CENTERS_AGREE = 3, 0.5  # standard errors of the tilt, and pixels
_FAR_WORSE = 5  # times the mismatch
_BANDS, _FEWEST_BANDS = 6, 4
_STEEPEST, _SETTLED = 10, 0.1  # degrees that bands can follow, and pixels at the outer rows


def estimate_tilt(survey: Survey, reduced: Reduced) -> Tilt | None:
    """Return the tilt that the views show, or None if they cannot show one."""
    geometry, (n_rows, _, n_rays) = survey.geometry, survey.scan.shape
    if n_rows < _FEWEST_ROWS or n_rays < _FEWEST_RAYS or geometry.n_angles < _FEWEST_VIEWS:
        return None
    if getattr(geometry, "yaw_deg", 0) or getattr(geometry, "pitch", 0):  # then no view is another's mirror image
        return None
    pairing = _choose_pairs(geometry, n_rows) if abs(detector_tilt(geometry).aspect - 1) < _SQUARE else None
    found = pairing and _by_opposite_views(survey, pairing)
    # A short scan of a fan or a cone has no opposite views, but opposite rays still give each band of rows a centre.
    fan, tall = is_circular(geometry) and fan_angles(geometry).any(), n_rows >= _FEWEST_ROWS + _BANDS
    return (
        _by_bands(survey, reduced) if not found and fan and tall and np.ptp(geometry.angles_deg) > _HALF_TURN else found
    )


def _by_opposite_views(survey: Survey, pairing: Pairing) -> Tilt | None:
    frames = survey.frames(survey.sample.views[pairing.views])
    found = find_tilt(frames, pairing, survey.geometry.center)
    if not np.array_equal(pairing.one, pairing.other):
        return found
    # The spread about a turn's mean view is its own mirror image too, and uneven light cannot pull it.
    frames.values[...] = np.abs(frames.values - frames.values.mean(axis=1, keepdims=True))
    moving = find_tilt(frames, pairing, survey.geometry.center)
    if found is None or moving is None:
        return found or moving
    apart = (
        abs(moving.degrees - found.degrees) > _AGREE * moving.error
        or abs(moving.center - found.center) > _CENTERS_AGREE
    )
    return moving if apart and moving.mismatch < _FAR_WORSE * found.mismatch else found


def _by_bands(survey: Survey, reduced: Reduced) -> Tilt | None:
    """Fit a line to the centres of overlapping bands of rows, and again in views that it has turned upright."""
    values, wide, detector = reduced.values, reduced.rays_in_bin, survey.detector.select_views(reduced.views)
    small, n_rows = binned_geometry(detector, wide), len(values)
    aspect = detector_tilt(survey.geometry).aspect * reduced.rows_in_bin / wide
    middle = (survey.scan.shape[0] / 2) / reduced.rows_in_bin - 0.5
    places = (np.arange(n_rows) + 0.5) / n_rows * (_BANDS + 1) - np.arange(1, _BANDS + 1)[:, None]
    windows = np.cos(np.pi / 2 * np.clip(places, -1, 1)) ** 2
    windows = (windows / windows.sum(axis=1, keepdims=True)).astype(np.float32)
    heights, center, degrees = (middle - windows @ np.arange(n_rows)) * aspect, small.center, 0.0
    for _ in range(3):
        maps = upright_maps((middle, center), degrees, aspect, np.zeros((values.shape[1], 2)))
        bands = np.tensordot(windows, warp(values, None, 0, maps, range(n_rows))[0] if degrees else values, 1)
        centers, errors = np.array([find_center(band[None], small)[::2] for band in bands]).T
        if np.count_nonzero(sure := np.isfinite(errors)) < _FEWEST_BANDS:
            return None
        weights = 1 / np.hypot(errors[sure], np.median(errors[sure]) + 1e-3)
        (slope, center), covariance = np.polyfit(heights[sure], centers[sure], 1, w=weights, cov=True)
        if abs(degrees := degrees + math.degrees(math.atan(slope))) > _STEEPEST:
            return None
        if abs(slope) * survey.scan.shape[0] < _SETTLED:
            break
    # Neighbouring bands share half of their rows, so their scatter understates the error.
    error = math.degrees(1.5 * math.sqrt(covariance[0, 0]))
    return Tilt((center + 0.5) * wide - 0.5, degrees, error, method="the centres of bands of rows")


def _choose_pairs(detector: Geometry, n_rows: int) -> Pairing | None:
    """Return the pairs to compare, or None if no two views are nearly opposite."""
    order = np.argsort(detector.angles_deg, kind="stable")
    angles, count = detector.angles_deg[order] - detector.angles_deg.min(), detector.n_angles
    step, most = angles[-1] / max(count - 1, 1), int(np.clip(_MOST_VALUES // (n_rows * detector.n_rays), 8, 96))
    if step <= 0:
        return None

    beyond = (angles[-1] - _HALF_TURN) / step  # views past half a turn

    def between(angle: float) -> Array:
        """The straight line through the two nearest views."""
        weights, near = np.zeros(count), int(np.clip(np.searchsorted(angles, angle) - 1, 0, count - 2))
        share = (angle - angles[near]) / max(angles[near + 1] - angles[near], 1e-9)
        weights[order[near : near + 2]] = np.round([1 - share, share], 3)
        return weights

    if not is_parallel(detector):  # opposite rays lie in many views, but a turn's mean is its own mirror image
        if not is_full_turn(detector):
            return None
        taken = np.unique(np.abs(angles[:, None] - np.arange(most) * 360 / most).argmin(axis=0))
        one = other = np.bincount(order[taken], minlength=count)[None] / len(taken)
        turning = 0 * one
    elif beyond >= _OVERLAP:
        starts = angles[angles <= min(angles[-1] - _HALF_TURN, _HALF_TURN)]
        starts = starts[:: -(-len(starts) // min(most // 3, 8))]
        one, other = (np.array([between(angle + turn) for angle in starts]) for turn in (0, 180))
        turning = 0 * one
    elif beyond >= -_SEAM and step < _WIDEST_STEP:
        seam = (angles[-1] - 180) / 2
        one, other = between(seam)[None], between(seam + 180)[None]
        turning = between(step)[None] - between(0)
    else:
        return None
    views = np.flatnonzero((abs(one) + abs(other) + abs(turning)).any(axis=0))
    return Pairing(views, one[:, views], other[:, views], turning[:, views])

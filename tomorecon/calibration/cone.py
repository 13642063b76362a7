"""How the detector of a cone beam hangs, and which way the stage turned.

Only in the source's plane are opposite rays the same line. Elsewhere they cross, but wide bands of rows still agree
well, and a coarse volume can be fitted to all rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomorecon.calibration.center import CenterEstimate, find_center
from tomorecon.calibration.direction import direction_of_turn, may_reverse
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.tilt import Tilt, choose_pairs, find_tilt, matters
from tomorecon.corrections.steps import Warp
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.formats.scan import stated_mounting
from tomorecon.geometry.cone import ConeBeam, cone_of
from tomorecon.projection.coverage import is_full_turn
from tomorecon.signals.arrays import Array

_BETTER = 0.92  # of the misfit's energy, which another geometry must come under
_BANDS = 6
_PROOF = 3.5  # standard errors. A tilt in the geometry blurs no view, so less will do than for a parallel beam


class Calibration(NamedTuple):
    """The detector as it was found, and the estimate behind its centre unless that was given."""

    geometry: ConeBeam
    reversed: bool
    center: CenterEstimate | None


def calibrate(survey: Survey, given_center: float | None) -> Calibration:
    """Settle the centre row, the direction, the tilt and the centre, each in the light of those before it."""
    assert isinstance(survey.geometry, ConeBeam)
    scan, options, mounting = Reduced(survey), survey.settings, stated_mounting(survey.scan)
    center_rows = _center_rows(survey)

    def centred(geometry: ConeBeam) -> ConeBeam:
        return geometry.replace(center=_center(survey.sample.values, geometry).center if unknown else given_center)

    unknown, tilt = given_center is None, options.axis.tilt
    if tilt == "auto" and survey.scan.center is not None and mounting.tilts_deg:  # a simulated scan knows it
        tilt = mounting.tilts_deg[0]
    geometry = centred(survey.geometry.replace(center_row=center_rows[0], tilt_deg=0 if tilt == "auto" else tilt))
    backwards = False
    if may_reverse(survey) and scan.usable:  # or else `check_fit` only warns
        geometry, backwards = _turned(survey, scan, geometry, centred)
    if tilt == "auto":
        geometry = _tilted(survey, scan, geometry, mounting.tilts_deg, keep_center=not unknown)
    if len(center_rows) > 1 and scan.usable:
        geometry = _best_center_row(survey, scan, geometry, center_rows, keep_center=not unknown)
    elif options.geometry.center_row is None and geometry.center_row != (geometry.n_rows - 1) / 2:
        survey.assume("centre row", f"{geometry.center_row:g}, from the file", "--center-row")
    if not unknown:
        return Calibration(geometry, backwards, None)
    upright = survey.after(Warp.undoing_tilt(geometry, survey.scan))
    found = _center(upright.read(cone_of(geometry).plane_rows() or survey.sample.rows).values, geometry)
    if found.error > 0.1:  # the plane may miss the object
        wider = _center(upright.sample.values, geometry)
        found = wider if wider.error < 0.5 * found.error or (found.doubt and not wider.doubt) else found
    if found.error == np.inf and mounting.centers:
        doubt = "These views do not fix the rotation axis, so the header's is assumed. Check it, and give --center."
        found = CenterEstimate(mounting.centers[0], "the header", doubt)
    return Calibration(geometry.replace(center=found.center), backwards, found)


def _center_rows(survey: Survey) -> tuple[float, ...]:
    given, n_rows = survey.settings.geometry.center_row, survey.scan.shape[0]
    if given is None:
        return stated_mounting(survey.scan).center_rows or ((n_rows - 1) / 2,)
    if abs(given - (n_rows - 1) / 2) >= n_rows:
        raise InputError(f"--center-row {given:g} is so far from the {n_rows} rows that they would miss the volume.")
    return (given,)


def _center(sinograms: Array, geometry: ConeBeam) -> CenterEstimate:
    """Find the centre. Uneven light pulls it, so where a full turn allows, what moves has the last word."""
    plane = cone_of(geometry).plane()
    found = find_center(sinograms, plane)
    if not is_full_turn(geometry):
        return found
    moving = find_center(sinograms - sinograms.mean(axis=1, keepdims=True), plane)
    return moving if not moving.doubt and abs(moving.center - found.center) > 4 * moving.error + 0.05 else found


def _turned(
    survey: Survey, scan: Reduced, geometry: ConeBeam, centred: Callable[[ConeBeam], ConeBeam]
) -> tuple[ConeBeam, bool]:
    """Return `geometry` in the direction of turn that the data show, and whether that is the other one."""
    full = is_full_turn(geometry)
    # One wide band suffers least from the cone, and several keep small features.
    sets = [scan.bands(geometry, count) for count in (1, min(_BANDS, geometry.n_rows // 2))]
    if full:  # uneven light would hide the difference
        sets = [bands - bands.mean(axis=1, keepdims=True) for bands in sets]

    def evidence(trial: ConeBeam) -> int:
        return sum(direction_of_turn(bands, cone_of(scan.shrunk(trial)).plane()) for bands in sets)

    own = evidence(geometry)
    if own > 0 and full:
        return geometry, False
    # In a short scan the centre bends to suit either direction, so each gets its own.
    other = centred(geometry.replace(angles_deg=0.0 - geometry.angles_deg))
    ratio = 0.0 if own < 0 and full else (scan.misfit(other) + 1e-30) / (scan.misfit(geometry) + 1e-30)
    if 0.5 < ratio < 2:  # short of a plain verdict, each set of opposite rays has a vote too
        ratio *= _BETTER ** (1.1 * (evidence(other) - own))
    if ratio < _BETTER:
        survey.repaired("direction", "the angles are negated, since the data show that the stage turned that way")
        return other, True
    if ratio <= 1 / _BETTER:
        survey.assume("direction", "as the angles give it, since the data fit the other about as well", "--reverse")
    return geometry, False


def _tilted(
    survey: Survey, scan: Reduced, geometry: ConeBeam, stated: tuple[float, ...], keep_center: bool
) -> ConeBeam:
    """Return `geometry` with the tilt that the data prove, or else with the reading of the header that suits them."""
    found, how = _tilt_of_a_turn(survey, geometry), "opposite views"
    if found is None and scan.usable and geometry.n_rows >= 2 * _BANDS:
        found, how = _tilt_of_bands(scan, geometry), "the centres of bands of rows"
    if found and matters(found, geometry.n_rows, geometry.n_rays, _PROOF):
        tilt, text = round(found.degrees, 4), f"{found.degrees:.3f}° ± {found.error:.3f}°, by {how}"
    elif found and stated:
        tilt = min((*stated, 0.0), key=lambda reading: abs(reading - found.degrees))
        text = f"{tilt:g}°, the reading of the header that is nearest to the data's {found.degrees:.2f}°"
    else:
        tilt = stated[0] if len(stated) == 1 else 0.0
        text = f"{tilt:g}°, from the header"
        if len(stated) > 1:
            text = f"none. The header's {abs(stated[0]):g}° is of unsure sign, and these views cannot settle it"
    if tilt or (stated and not found):
        survey.assume("tilt", text, "--tilt")
    if keep_center or not (found and tilt):
        return geometry.replace(tilt_deg=tilt)
    middle = geometry.replace(tilt_deg=tilt, center=found.center, center_row=(geometry.n_rows - 1) / 2)
    return _moved_along_axis(middle, geometry.center_row)


def _tilt_of_a_turn(survey: Survey, geometry: ConeBeam) -> Tilt | None:
    """The mean of a turn is its own mirror image. So is its spread, which uneven light cannot pull."""
    if geometry.n_rows < 6 or geometry.n_rays < 16 or not (pairing := choose_pairs(geometry, geometry.n_rows)):
        return None
    if abs(geometry.row_spacing / geometry.ray_spacing - 1) > 0.05:
        return None
    frames = survey.frames(survey.sample.views[pairing.views])
    found = find_tilt(frames, pairing, geometry.center)
    frames.values[...] = np.abs(frames.values - frames.values.mean(axis=1, keepdims=True))
    moving = find_tilt(frames, pairing, geometry.center)
    if found is None or moving is None:
        return found or moving
    apart = abs(moving.degrees - found.degrees) > 3 * moving.error or abs(moving.center - found.center) > 0.5
    return moving if apart and moving.mismatch < 5 * found.mismatch else found


def _tilt_of_bands(scan: Reduced, geometry: ConeBeam) -> Tilt | None:
    """Fit a line to the centres of the bands, and again in views that it has turned upright."""
    geometry = _moved_along_axis(geometry, (geometry.n_rows - 1) / 2)
    for _ in range(3):
        small = scan.shrunk(geometry)
        found = [_center(band[None], small) for band in scan.bands(geometry, _BANDS)]
        heights = (small.center_row + 0.5 - np.arange(1, _BANDS + 1) * small.n_rows / (_BANDS + 1)) * small.row_spacing
        offsets, errors = np.array([(each.center - small.center, each.error) for each in found]).T * small.ray_spacing
        if np.count_nonzero(sure := np.isfinite(errors)) < 4:
            return None
        weights = 1 / np.hypot(errors[sure], np.median(errors[sure]) + 1e-3 * small.ray_spacing)
        (slope, offset), covariance = np.polyfit(heights[sure], offsets[sure], 1, w=weights, cov=True)
        tilt = geometry.tilt_deg + math.degrees(math.atan(slope))
        if abs(tilt) > 10:
            return None
        geometry = geometry.replace(tilt_deg=tilt, center=geometry.center + offset / geometry.ray_spacing)
        if abs(slope) * geometry.n_rows < 0.1:
            break
    # Neighbouring bands share half of their rows, so their scatter understates the error.
    return Tilt(geometry.center, tilt, math.degrees(1.5 * math.sqrt(covariance[0, 0])))


def _moved_along_axis(geometry: ConeBeam, row: float) -> ConeBeam:
    """Return `geometry` with another centre row, and the centre where the axis's shadow crosses it."""
    slope = math.tan(math.radians(geometry.tilt_deg)) * geometry.row_spacing / geometry.ray_spacing
    return geometry.replace(center_row=row, center=geometry.center + (geometry.center_row - row) * slope)


def _best_center_row(
    survey: Survey, scan: Reduced, geometry: ConeBeam, rows: tuple[float, ...], keep_center: bool
) -> ConeBeam:
    trials = [geometry.replace(center_row=row) if keep_center else _moved_along_axis(geometry, row) for row in rows]
    misfits = np.array([scan.misfit(trial) for trial in trials])
    proved = np.sort(misfits)[0] < 0.95 * np.sort(misfits)[1]
    best = trials[int(misfits.argmin()) * proved]
    others = " or ".join(f"{row:g}" for row in rows if row != best.center_row)
    why = "which the data fit worse" if proved else "and the data cannot tell"
    survey.assume("centre row", f"{best.center_row:g}. The header could also mean {others}, {why}", "--center-row")
    return best

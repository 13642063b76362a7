"""Where the rotation axis lies on the detector, and how the stage moved: one calibration for every geometry."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tomorecon.calibration.center import CenterEstimate, locate_center
from tomorecon.calibration.diagnosis import Diagnosis
from tomorecon.calibration.estimates import combined
from tomorecon.calibration.motion.alignment import find_shifts
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.tilt import estimate_tilt
from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, Warp
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.filters.warp import upright_maps
from tomorecon.formats.scan import Scan, cropped_corner, default_center_row, given_geometry, stated_pose
from tomorecon.formats.stated import stated_center, stated_center_rows, stated_tilts
from tomorecon.geometry.base import Geometry, has_source
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import is_coupled
from tomorecon.geometry.vector import has_given_poses
from tomorecon.reporting.data_faults import EMPTY, OBSTRUCTED, VIEW_ORDER
from tomorecon.reporting.decisions import Source
from tomorecon.reporting.estimates import Estimate
from tomorecon.reporting.geometry_faults import (
    CENTER_FROM_HEADER,
    CENTER_IN_THE_MIDDLE,
    DIRECTION,
    OPEN_CENTER,
    SIGN,
    TILT_IGNORED,
    UNSURE_CENTER,
    UNSURE_SLANT,
)

_MOST_ADOPTIONS = 3  # the span of the angles, their direction, and the centre row
_HALF_A_PIXEL = 0.5
_SLIGHT, _STEEP = 5, 45  # degrees of tilt. Beyond the first, the centre cannot be found before the views are turned


@dataclass(frozen=True)
class Axis(Correction):
    """Puts the centre of rotation and the true angles into the geometry, and undoes a tilt and the views' shifts.

    One resampling does both. A geometry that has a centre row takes the tilt itself, so that no view is blurred.
    """

    name = "axis"
    late = by_pixel = True
    center: float = 0.0  # before binning, in the middle row or else the centre row
    tilt_deg: float = 0.0  # positive if the axis is at higher columns at the top
    shifts: list[list[float]] = field(default_factory=list)  # of each view's picture, to the right and down
    axis_reach: int = 0  # the halo: the most rows by which those move a pixel
    center_row: float | None = None  # where the central ray meets the detector, if the rows are coupled
    turn_reversed: bool = False
    angle_scale: float = 1.0  # it turns the half turn that is assumed without angles into a full one
    pose: dict[str, float] = field(default_factory=dict)  # the reading of a header's slant or pitch that the data chose

    @classmethod
    def estimate(cls, survey: Survey) -> "Axis":
        if has_given_poses(survey.geometry):
            if finding := Diagnosis(survey, Reduced(survey)).unexplained(with_hypotheses=False):
                survey.warn(finding)
            return cls(survey.geometry.center)
        axis = _as_stated(survey)
        reduced = Reduced(survey.after(axis))
        draft, axis, diagnosis = _with_guesses_tested(survey, axis, reduced)
        _note_adoptions(survey, axis, diagnosis)
        _note_pose(survey, diagnosis)
        if survey.settings.axis.align:
            draft.overturn("center")
            draft.findings = [finding for finding in draft.findings if finding.kind == TILT_IGNORED.kind]
            draft.estimates = [estimate for estimate in draft.estimates if estimate.name != "center"]
            axis = _aligned(draft, axis)
        if survey.settings.axis.align or not survey.selected(survey.sample.views).all():
            steady = survey.after(axis)
            diagnosis = Diagnosis(steady, Reduced(steady) if axis.shifts else reduced, selected=True)
        survey.decisions += draft.decisions
        if not survey.has_found(EMPTY):  # then it is no news that the views do not fix the centre
            survey.findings += draft.findings
        survey.estimates += combined(diagnosis.estimates(), draft.estimates)
        has_center = not draft.has_found(UNSURE_CENTER, OPEN_CENTER)
        # After these findings any geometry is wrong, and another may fit better by chance.
        if not survey.has_found(VIEW_ORDER, TILT_IGNORED, OBSTRUCTED, EMPTY):
            survey.findings += diagnosis.findings(lambda: survey.after(_aligned(draft, axis)), has_center)
        return axis

    @property
    def active(self) -> bool:
        return bool(self._turned_by or self.shifts)

    @property
    def halo(self) -> int:
        return self.axis_reach

    def apply(self, block: Block, rows: range) -> Block:
        return self._warp(block.scan).apply(block, rows)

    def adjust(self, detector: Geometry) -> Geometry:
        if has_given_poses(detector):
            return detector
        changes: dict[str, Any] = {"center": self.center, **self.pose}
        if self.turn_reversed or self.angle_scale != 1:
            changes["angles_deg"] = detector.angles_deg * self.angle_scale * (-1 if self.turn_reversed else 1) + 0.0
        if self.center_row is not None:
            changes |= {"center_row": self.center_row, "tilt_deg": self.tilt_deg}
        return detector.replace(**changes)

    def changed(self, scan: Scan, **changes: Any) -> Self:
        """Return a copy with other fields, and with the halo that goes with them."""
        axis = replace(self, **changes)
        return replace(axis, axis_reach=axis._warp(scan).halo * axis.active)

    @property
    def _turned_by(self) -> float:
        return self.tilt_deg if self.center_row is None else 0.0

    def _warp(self, scan: Scan) -> Warp:
        shifts = np.array(self.shifts) if self.shifts else np.zeros((scan.shape[1], 2))
        # An axis that lies more along the rows than across them has no column. Then views turn about their middle.
        pivot = (scan.shape[0] - 1) / 2, (scan.shape[2] - 1) / 2 if _lies_down(self._turned_by) else self.center
        return Warp(upright_maps(pivot, self._turned_by, 1.0, shifts), scan.shape[::2])


def _with_guesses_tested(survey: Survey, axis: Axis, reduced: Reduced) -> tuple[Survey, Axis, Diagnosis]:
    """Locate the axis, and adopt what overturns a guess. Return what was noted in the last geometry, and its test."""
    rows = stated_center_rows(survey.scan)
    is_row_open = len(rows) > 1 and axis.center_row is not None and survey.settings.geometry.center_row is None
    for _ in range(_MOST_ADOPTIONS + 1):
        draft = survey.draft()  # what is said in a geometry that is then overturned must be forgotten
        located = _located(draft, axis, reduced)
        diagnosis = Diagnosis(survey.after(located), reduced)
        if is_row_open:
            is_row_open = False
            row = _choose_reading(survey, diagnosis, rows)
            if row != axis.center_row:
                axis = replace(axis, center_row=row)
                continue
        best = diagnosis.best
        if not (best and best.adoption):
            break
        axis = replace(axis, **best.adoption)
    return draft, located, diagnosis


def _lies_down(tilt_deg: float) -> bool:
    return _STEEP < abs(tilt_deg) < 180 - _STEEP


def _as_stated(survey: Survey) -> Axis:
    """Return the axis with what the options and the file say, and with no tilt yet."""
    scan = survey.scan
    n_rows, _, n_rays = scan.shape
    if survey.settings.axis.tilt not in ("auto", 0) and n_rows == 1:
        raise InputError("--tilt needs several detector rows, but this scan has one.")
    center = _given_center(survey)
    if center is not None and survey.settings.geometry.center is None and given_geometry(scan) is None:
        survey.decide("center", center + cropped_corner(scan)[1], Source.FILE, "stated")
    axis = Axis((n_rays - 1) / 2 if center is None else center)
    if is_coupled(survey.geometry):
        axis = replace(axis, center_row=_first_center_row(survey))
    if (shifts := stated_pose(scan).shifts) is not None:
        axis = axis.changed(scan, shifts=shifts.round(3).tolist())
        survey.decide("stated_shifts", np.abs(shifts).max(), Source.FILE)
    return axis


def _first_center_row(survey: Survey) -> float:
    """Return the centre row that an option or the file gives, or else the middle one."""
    scan = survey.scan
    tilt = survey.settings.axis.tilt
    if isinstance(tilt, float) and abs(tilt) > _STEEP and has_source(survey.geometry):
        raise InputError(f"--tilt must lie within ±45 in a cone beam, not {tilt:g}. Use --axes or --vectors.")
    middle = default_center_row(scan)
    top = cropped_corner(scan)[0]
    if (asked := survey.settings.geometry.center_row) is not None:
        if abs(asked - top - middle) >= 2 * (middle + top) + 1:
            raise InputError(
                f"--center-row {asked:g} is so far from the {scan.shape[0]} rows that they would miss the volume."
            )
        return asked - top
    readings = stated_center_rows(scan)
    if len(readings) == 1 and readings[0] != middle and given_geometry(scan) is None:
        survey.decide("center_row", readings[0] + top, Source.FILE, "stated")
    return readings[0] if readings else middle


def _given_center(survey: Survey) -> float | None:
    """Return the centre that an option or else the file gives, counted in the columns that --crop has left."""
    n_rays, center, left = survey.scan.shape[2], survey.settings.geometry.center, cropped_corner(survey.scan)[1]
    if not isinstance(center, float):
        return stated_center(survey.scan) if center is None else None
    if abs(center - left - (n_rays - 1) / 2) > n_rays / 2:
        raise InputError(
            f"--center {center:g} lies outside the detector. Give a column from {left} to {left + n_rays - 1}."
        )
    return center - left


def _located(survey: Survey, axis: Axis, reduced: Reduced) -> Axis:
    """Return `axis` with its centre and its tilt, each in the light of the other."""
    scan, tilt, stated = survey.scan, survey.settings.axis.tilt, stated_tilts(survey.scan)
    if stated and axis.center_row is None and tilt == "auto":
        tilt = stated[0]
        survey.decide("tilt", tilt, Source.FILE, "stated")
    known = tilt if isinstance(tilt, float) else stated[0] if stated and stated_center(scan) is not None else None
    axis = axis.changed(scan, tilt_deg=known) if known and abs(known) > _SLIGHT else axis
    found = locate_center(survey.after(axis)) if _given_center(survey) is None else None
    if found and found.is_fixed:  # it was measured across the axis, from the point about which the views were turned
        secant = 1 if _lies_down(axis.tilt_deg) else 1 / math.cos(math.radians(axis.tilt_deg))
        axis = axis.changed(scan, center=found.center + (found.center - axis.center) * (secant - 1))
    elif found:
        axis = axis.changed(scan, center=found.center)
    # A geometry that came with the data is exact.
    axis = _tilted(survey, axis, reduced) if known is None else axis.changed(scan, tilt_deg=known)
    if found is None:
        return axis
    found = locate_center(survey.after(axis)) if axis.tilt_deg or getattr(survey.geometry, "yaw_deg", 0) else found
    return axis.changed(scan, center=_noted_center(survey, found))


def _noted_center(survey: Survey, found: CenterEstimate) -> float:
    left, stated = cropped_corner(survey.scan)[1], stated_pose(survey.scan).centers
    if not found.is_fixed:
        found = found._replace(center=stated[0], method="the header") if stated else found
        survey.warn(CENTER_FROM_HEADER if stated else CENTER_IN_THE_MIDDLE)
    elif found.is_unsure:
        survey.warn(UNSURE_CENTER.given(center=found.center + left, error=2 * found.error))
    if found.is_fixed:
        source = Source.DATA
    else:
        source = Source.FILE if stated else Source.DEFAULT
    survey.decide("center", found.center + left, source, "estimated", method=found.method)
    survey.estimates.append(Estimate("center", found.center + left, found.error, not found.is_unsure))
    return found.center


def _tilted(survey: Survey, axis: Axis, reduced: Reduced) -> Axis:
    """Return `axis` with the tilt that the data prove, or else with the reading of the header that suits them."""
    n_rows, _, n_rays = survey.scan.shape
    resampled = axis.center_row is None
    readings = () if resampled else stated_tilts(survey.scan)
    found = estimate_tilt(survey.after(axis), reduced)
    tilt = 0.0
    if found:
        is_settled = not found._replace(degrees=2 * found.error).shows(n_rows, n_rays)
        survey.estimates.append(Estimate("tilt", found.degrees, found.error, is_settled))
    if found and found.matters(n_rows, n_rays, resampled):
        sideways, upwards = found.displacements(n_rows, n_rays)
        given = _given_center(survey)
        off = 0.0 if given is None or survey.settings.axis.align else abs(given - found.center)
        if resampled and _HALF_A_PIXEL < off < sideways + _HALF_A_PIXEL:
            left = cropped_corner(survey.scan)[1]
            figures = {"degrees": found.degrees, "given": axis.center + left, "center": found.center + left}
            survey.warn(TILT_IGNORED.given({"center": "auto"}, **figures))
            return axis
        tilt = round(found.degrees, 4)
        reason = "resampled" if resampled else "estimated"
        survey.decide(
            "tilt", tilt, Source.DATA, reason, error=found.error, method=found.method, slices=math.ceil(upwards)
        )
    elif found and readings:
        tilt = min((*readings, 0.0), key=lambda reading: abs(reading - found.degrees))
        if tilt:
            survey.decide("tilt", tilt, Source.FILE, "best reading", estimate=found.degrees)
    elif len(readings) > 1:
        survey.decide("tilt", tilt, Source.DEFAULT, "unsure sign", stated=abs(readings[0]))
    elif readings:
        tilt = readings[0]
        survey.decide("tilt", tilt, Source.FILE, "header")
    return axis.changed(survey.scan, tilt_deg=tilt)


def _choose_reading(survey: Survey, diagnosis: Diagnosis, rows: tuple[float, ...]) -> float:
    """Return the one of a header's possible centre `rows` that the data favour, or else the likeliest."""
    proved = diagnosis.best_row(rows)
    best = rows[0] if proved is None else proved
    top = cropped_corner(survey.scan)[0]
    others = [row + top for row in rows if row != best]
    reason = "likeliest reading" if proved is None else "best reading"
    survey.decide("center_row", best + top, Source.FILE, reason, others=others)
    return best


def _note_adoptions(survey: Survey, axis: Axis, diagnosis: Diagnosis) -> None:
    """Note which guesses the data have overturned, and whether they leave the direction of turn open."""
    if axis.angle_scale != 1:
        survey.overturn("angles")
        survey.decide("angles", (0.0, abs(survey.scan.angles_deg[-1]) * axis.angle_scale), Source.DATA)
    turns = [each for each in diagnosis.hypotheses if each.finding.kind == DIRECTION.kind and each.adoption]
    if axis.turn_reversed:
        survey.decide("direction", -1, Source.DATA)
    elif turns and not any(each.is_refuted for each in turns):
        survey.decide("reverse", False, Source.DEFAULT)
    stated = survey.settings.geometry.center_row is not None or stated_center_rows(survey.scan)
    if axis.center_row is not None and not stated and has_source(survey.geometry):
        row = axis.center_row + cropped_corner(survey.scan)[0]
        if axis.center_row == default_center_row(survey.scan):
            survey.decide("center_row", row, Source.DEFAULT, "middle")
        else:
            survey.decide("center_row", row, Source.DATA, "estimated")


def _note_pose(survey: Survey, diagnosis: Diagnosis) -> None:
    """Note which sign the data give to a header's slant or pitch. A helix that they do not bear out is refused."""
    pose = stated_pose(survey.scan)
    given = survey.settings.geometry.changed().keys() & {"slant", "pitch"}
    if len(pose.poses) <= 1 or given or not is_coupled(survey.geometry):
        return
    (name,) = pose.poses[0]
    value = getattr(diagnosis.survey.geometry, name)
    proved = any(each.finding.kind == SIGN.kind and each.is_refuted for each in diagnosis.hypotheses)
    if name == "pitch" and (not proved or diagnosis.is_gross):
        raise InputError(
            f"{survey.scan.path.name} seems to be a helical scan, since {pose.pose_source}. But the views do "
            f"not show which way it climbs, or that it does. Give --pitch {abs(value):g}, its negative, or 0."
        )
    if proved:
        survey.decide(name.removesuffix("_deg"), value, Source.FILE, evidence=pose.pose_source)
    else:
        survey.warn(UNSURE_SLANT.given(slant=value, evidence=pose.pose_source))


def _aligned(survey: Survey, axis: Axis) -> Axis:
    """Return `axis` with the shifts of the views, and with the centre that goes with them unless one is given."""
    steady, given = survey.after(axis), _given_center(survey)
    if not is_circular(survey.geometry):
        raise InputError("--align needs a level circular scan, without a slant, a yaw or a pitch.")
    found = find_shifts(lambda rows: steady.read(rows, True), survey.scan.shape[0], steady.detector, survey.threads)
    center = round(found.center, 3) if given is None else given
    # They were found in upright views, and are stored as the detector saw them.
    turn = upright_maps((0, 0), axis.tilt_deg, 1.0, np.zeros((1, 2)))[0, :, 1:]
    shifts = np.array(axis.shifts) if axis.shifts else np.zeros((survey.scan.shape[1], 2))
    shifts[survey.sample.views] += (found.shifts + np.array([found.center - center, 0])) @ turn
    right, down = np.sqrt(np.mean(found.shifts**2, axis=0))
    survey.decide("shifts", (right, down), Source.DATA)
    if given is None:
        survey.decide("center", center + cropped_corner(survey.scan)[1], Source.DATA, "aligned")
    if found.finding:
        survey.warn(found.finding)
    return axis.changed(survey.scan, center=center, shifts=shifts.round(3).tolist())

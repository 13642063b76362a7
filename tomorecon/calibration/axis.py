"""Where the rotation axis lies on the detector, and how the stage moved: one calibration for every geometry."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tomorecon.calibration.center import CenterEstimate, locate_center
from tomorecon.calibration.circular_orbit import judge_of
from tomorecon.calibration.judgement import Judge
from tomorecon.calibration.motion.alignment import find_shifts
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.rivals import DIRECTION, EITHER_OR, SIGN, winner
from tomorecon.calibration.tilt import estimate_tilt
from tomorecon.corrections.base import Correction
from tomorecon.corrections.repairs.views import ORDER
from tomorecon.corrections.steps import Block, Warp
from tomorecon.corrections.survey import SUSPECT_INPUT, Survey
from tomorecon.errors import InputError
from tomorecon.filters.warp import upright_maps
from tomorecon.formats.scan import Scan, cropped_corner, default_center_row, stated_mounting, stated_sides
from tomorecon.geometry.base import Geometry, has_source
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import is_coupled
from tomorecon.geometry.vector import has_given_poses
from tomorecon.settings.findings import Finding

UNSURE_CENTER = Finding(
    "center-unsure",
    "The centre of rotation {center:.1f} may be off by {error:.1f} bins or so. Check it, and set it with --center if "
    "it is wrong. `tomorecon info --center-sheet` draws trial centres.",
)
OPEN_CENTER = Finding(
    "center-unknown",
    "These views do not fix the centre of rotation, so {source} is assumed. Check it, and set it with --center if it "
    "is wrong. `tomorecon info --center-sheet` draws trial centres.",
)
TILT_IGNORED = Finding(
    "tilt",
    "The rotation axis is tilted by {degrees:.2f}°, so the centre {given:g} fits only some rows. In the middle row it "
    "is {center:.2f}. Give that centre, or {remedy}, to have the tilt undone.",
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
            survey.findings += Judge(survey, Reduced(survey)).residual()
            return cls(survey.geometry.center)
        axis, readings = _as_stated(survey), stated_mounting(survey.scan).center_rows
        reduced = Reduced(survey.after(axis))
        for _ in range(_MOST_ADOPTIONS + 1):
            draft = copy.copy(survey)  # what is said in a geometry that is then overturned must be forgotten
            draft.guesses, draft.findings = [], []
            located = _located(draft, axis, reduced)
            judge = judge_of(survey.after(located), reduced)
            if len(readings) > 1 and axis.center_row is not None and survey.settings.geometry.center_row is None:
                row, readings = _choose_reading(survey, judge, readings), ()
                if row != axis.center_row:
                    axis = replace(axis, center_row=row)
                    continue
            if not ((best := winner(judge.rivals)) and best.correction):
                break
            axis = replace(axis, **best.correction)
        _note_adoptions(survey, located, judge)
        _note_pose(survey, judge)
        if survey.settings.axis.align:
            draft.guesses = [guess for guess in draft.guesses if guess.option != "--center"]
            draft.findings = [finding for finding in draft.findings if finding.kind == TILT_IGNORED.kind]
            located = _aligned(draft, located)
        if survey.settings.axis.align or not survey.selected(survey.sample.views).all():
            steady = survey.after(located)
            judge = judge_of(steady, Reduced(steady) if located.shifts else reduced, selected=True)
        survey.guesses += draft.guesses
        survey.findings += draft.findings
        centred = not any(finding.kind in (UNSURE_CENTER.kind, OPEN_CENTER.kind) for finding in draft.findings)
        if not survey.has_found(ORDER, TILT_IGNORED):  # or any geometry is wrong, and its rivals win by chance
            survey.findings += judge.findings(lambda: survey.after(_aligned(draft, located)), centred)
        return located

    @property
    def active(self) -> bool:
        return bool(self._turned_by or self.shifts)

    @property
    def halo(self) -> int:
        return self.axis_reach

    def apply(self, block: Block, rows: range) -> Block:
        return self._warp(block.scan).apply(block, rows)

    def adjust(self, detector: Geometry) -> Geometry:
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


def _lies_down(tilt_deg: float) -> bool:
    return _STEEP < abs(tilt_deg) < 180 - _STEEP


def _as_stated(survey: Survey) -> Axis:
    """Return the axis with what the options and the file say, and with no tilt yet."""
    scan, mounting, row = survey.scan, stated_mounting(survey.scan), survey.settings.geometry.center_row
    (n_rows, _, n_rays), given, tilt = scan.shape, _given_center(survey), survey.settings.axis.tilt
    if tilt not in ("auto", 0) and n_rows == 1:
        raise InputError("--tilt needs several detector rows, but this scan has one.")
    if given is not None and survey.settings.geometry.center is None and not stated_sides(scan):
        survey.assume("centre", f"{given + cropped_corner(scan)[1]:g}, from the file", "--center")
    axis = Axis((n_rays - 1) / 2 if given is None else given)
    if is_coupled(survey.geometry):
        if isinstance(tilt, float) and abs(tilt) > _STEEP and has_source(survey.geometry):
            raise InputError(f"--tilt must lie within ±45 in a cone beam, not {tilt:g}. Use --axes or --vectors.")
        middle, top = default_center_row(scan), cropped_corner(scan)[0]
        if row is not None and abs(row - top - middle) >= 2 * (middle + top) + 1:
            raise InputError(f"--center-row {row:g} is so far from the {n_rows} rows that they would miss the volume.")
        axis = replace(axis, center_row=(*mounting.center_rows, middle)[0] if row is None else row - top)
        if row is None and len(mounting.center_rows) == 1 and axis.center_row != middle:
            survey.assume("centre row", f"{mounting.center_rows[0] + top:g}, from the file", "--center-row")
    if mounting.shifts is not None:
        axis = axis.changed(scan, shifts=mounting.shifts.round(3).tolist())
        text = f"the file's, of up to {np.abs(mounting.shifts).max():.1f} pixels, are undone"
        survey.assume("shifts", text, "--align")
    return axis


def _given_center(survey: Survey) -> float | None:
    """Return the centre that an option or else the file gives, counted in the columns that --crop has left."""
    n_rays, center, left = survey.scan.shape[2], survey.settings.geometry.center, cropped_corner(survey.scan)[1]
    if not isinstance(center, float):
        return survey.scan.center if center is None else None
    if abs(center - left - (n_rays - 1) / 2) > n_rays / 2:
        raise InputError(
            f"--center {center:g} lies outside the detector. Give a column from {left} to {left + n_rays - 1}."
        )
    return center - left


def _located(survey: Survey, axis: Axis, reduced: Reduced) -> Axis:
    """Return `axis` with its centre and its tilt, each in the light of the other."""
    scan, tilt, stated = survey.scan, survey.settings.axis.tilt, stated_mounting(survey.scan).tilts_deg
    if stated and axis.center_row is None and tilt == "auto":
        survey.assume("tilt", f"{(tilt := stated[0]):g}°, from the file", "--tilt")
    known = tilt if isinstance(tilt, float) else stated[0] if stated and scan.center is not None else None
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
    left, stated = cropped_corner(survey.scan)[1], stated_mounting(survey.scan).centers
    if not found.is_fixed:
        found = found._replace(center=stated[0], method="the header") if stated else found
        survey.warn(OPEN_CENTER.given(source="the header's" if stated else "the detector's middle"))
    elif found.is_unsure:
        survey.warn(UNSURE_CENTER.given(center=found.center + left, error=2 * found.error))
    survey.assume("centre", f"{found.center + left:g}, by {found.method}", "--center")
    return found.center


def _tilted(survey: Survey, axis: Axis, reduced: Reduced) -> Axis:
    """Return `axis` with the tilt that the data prove, or else with the reading of the header that suits them."""
    (n_rows, _, n_rays), given, resampled = survey.scan.shape, _given_center(survey), axis.center_row is None
    found, stated = estimate_tilt(survey.after(axis), reduced), stated_mounting(survey.scan).tilts_deg * (not resampled)
    if found and found.matters(n_rows, n_rays, resampled):
        tilt, text = round(found.degrees, 4), f"{found.degrees:.3f}° ± {found.error:.3f}°, by {found.method}"
        sideways, upwards = found.displacements(n_rows, n_rays)
        off = 0.0 if given is None or survey.settings.axis.align else abs(given - found.center)
        if resampled and _HALF_A_PIXEL < off < sideways + _HALF_A_PIXEL:
            left = cropped_corner(survey.scan)[1]
            figures = {"degrees": found.degrees, "given": axis.center + left, "center": found.center + left}
            survey.warn(TILT_IGNORED.given({"center": "auto"}, **figures))
            return axis
        text += (
            f". The views are turned upright, and about {math.ceil(upwards)} slices at each end are partly extrapolated"
            * resampled
        )
    elif found and stated:
        tilt = min((*stated, 0.0), key=lambda reading: abs(reading - found.degrees))
        text = f"{tilt:g}°, the reading of the header that is nearest to the data's {found.degrees:.2f}°"
    elif len(stated) > 1:
        tilt, text = 0.0, f"none. The header's {abs(stated[0]):g}° is of unsure sign, and these views cannot settle it"
    else:
        tilt, text = (*stated, 0.0)[0], f"{(*stated, 0.0)[0]:g}°, from the header"
    if tilt or (stated and not found):
        survey.assume("tilt", text, "--tilt")
    return axis.changed(survey.scan, tilt_deg=tilt)


def _choose_reading(survey: Survey, judge: Judge, rows: tuple[float, ...]) -> float:
    """Return the one of a header's possible centre `rows` that the data favour, or else the likeliest."""
    proved, top = judge.best_row(rows), cropped_corner(survey.scan)[0]
    best = rows[0] if proved is None else proved
    others = " or ".join(f"{row + top:g}" for row in rows if row != best)
    why = "and the data cannot tell" if proved is None else "which the data fit worse"
    survey.assume("centre row", f"{best + top:g}. The header could also mean {others}, {why}", "--center-row")
    return best


def _note_adoptions(survey: Survey, axis: Axis, judge: Judge) -> None:
    """Say which guesses the data have overturned, and whether they leave the direction of turn open."""
    if axis.angle_scale != 1:
        last = abs(survey.scan.angles_deg[-1]) * axis.angle_scale
        survey.guesses[:] = [guess for guess in survey.guesses if guess.what != "angles"]
        survey.assume(
            "angles", f"0° to {last:.5g}°, evenly spaced: the file holds none, and the data show it", "--angles"
        )
    turns = [rival for rival in judge.rivals if rival.finding.kind == DIRECTION.kind and rival.correction]
    if axis.turn_reversed:
        survey.repaired("direction", "the angles are negated, since the data show that the stage turned that way")
    elif any(EITHER_OR * rival.gain > 1 for rival in turns):
        survey.assume("direction", "as the angles give it, since the data fit the other about as well", "--reverse")
    stated = survey.settings.geometry.center_row is not None or stated_mounting(survey.scan).center_rows
    if axis.center_row is not None and not stated and has_source(survey.geometry):
        row, why = axis.center_row + cropped_corner(survey.scan)[0], "the middle, since the data prove no other"
        if axis.center_row != default_center_row(survey.scan):
            why = "which explains the data far better than the middle row"
        survey.assume("centre row", f"{row:g}, {why}", "--center-row")


def _note_pose(survey: Survey, judge: Judge) -> None:
    """Say which sign the data give to a header's slant or pitch. A helix that they do not bear out is refused."""
    mounting, given = stated_mounting(survey.scan), survey.settings.geometry.changed().keys() & {"slant", "pitch"}
    if len(mounting.poses) <= 1 or given or not is_coupled(survey.geometry):
        return
    (name,) = mounting.poses[0]
    value, option = getattr(judge.geometry, name), "--" + name.removesuffix("_deg")
    proved = any(rival.finding.kind == SIGN.kind and EITHER_OR * rival.gain < 1 for rival in judge.rivals)
    if name == "pitch" and (not proved or judge.is_plain()):
        raise InputError(
            f"{survey.scan.path.name} seems to be a helical scan, since {mounting.pose_source}. But the views do "
            f"not show which way it climbs, or that it does. Give --pitch {abs(value):g}, its negative, or 0."
        )
    text = f"{value:g}, since {mounting.pose_source}"
    if proved:
        survey.assume(option[2:], f"{text}, and the data give it this sign", option)
    else:
        survey.warn(
            SUSPECT_INPUT.given(what="views", value=f"having a slant of {text}, but its sign is unsure", option=option)
        )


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
    survey.assume("shifts", f"{right:.2f} pixels RMS across the axis and {down:.2f} along it are undone", "no --align")
    if given is None:
        survey.assume("centre", f"{center + cropped_corner(survey.scan)[1]:g}, by the alignment", "--center")
    if found.finding:
        survey.warn(found.finding)
    return axis.changed(survey.scan, center=center, shifts=shifts.round(3).tolist())

"""Where the rotation axis lies on the detector."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tomorecon.calibration.alignment import find_shifts
from tomorecon.calibration.center import FULL_TURN, CenterEstimate, find_center, looks_like_full_turn
from tomorecon.calibration.cone import calibrate
from tomorecon.calibration.tilt import choose_pairs, find_tilt, matters
from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, Warp
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, angles_are_assumed, stated_mounting, stated_sides
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.settings.findings import Finding
from tomorecon.signals.warp import upright_maps

_FEWEST_ROWS = 6


@dataclass(frozen=True)
class Axis(Correction):
    """Puts the axis's column into the geometry. A tilt and the views' shifts are undone by one resampling.

    The tilt of a cone beam goes into the geometry instead.
    """

    name = "axis"
    late = by_pixel = True
    center: float = 0.0  # in the file's columns, before binning, and in the middle row or a cone beam's centre row
    tilt_deg: float = 0.0  # positive if the axis leans to higher columns at the top
    shifts: list[list[float]] = field(default_factory=list)  # of each view's picture, to the right and down
    axis_reach: int = 0  # the most rows by which those move a pixel
    center_row: float | None = None  # of a cone beam
    turn_reversed: bool = False

    @classmethod
    def estimate(cls, survey: Survey) -> "Axis":
        if angles_are_assumed(survey.scan) and looks_like_full_turn(survey.sample.values):
            survey.warn(FULL_TURN)
        options, given = survey.settings.axis, _given_center(survey)
        if options.tilt not in ("auto", 0) and survey.scan.shape[0] < 2:
            raise InputError("--tilt needs several detector rows, but this scan has one.")
        axis = cls()
        if (stated := stated_mounting(survey.scan).shifts) is not None:
            axis = axis._moved(survey, shifts=stated.round(3).tolist())
            survey.assume("shifts", f"the file's, of up to {np.abs(stated).max():.1f} pixels, are undone", "--align")
        steady = survey.after(axis)
        if beam_of(survey.geometry).coupled:
            return _of_a_cone(survey, steady, axis, given)
        found = _find_center(steady) if given is None else None
        axis = replace(axis, center=found.center if found else given or 0.0)
        tilt = options.tilt if isinstance(options.tilt, float) else _proved_tilt(steady, axis.center, given)
        axis = axis._moved(survey, tilt_deg=tilt)
        if options.align:
            axis = _aligned(survey, axis, given)
        elif found:
            if axis.active:
                found = find_center(survey.after(axis).sample.values, survey.detector)
            _note_center(survey, found)
            axis = axis._moved(survey, center=found.center)
        return axis

    @property
    def turned_by(self) -> float:
        """The degrees by which the views are turned."""
        return self.tilt_deg if self.center_row is None else 0.0

    @property
    def active(self) -> bool:
        return bool(self.turned_by or self.shifts)

    @property
    def halo(self) -> int:
        return self.axis_reach

    def apply(self, block: Block, rows: range) -> Block:
        return self._warp(block.scan).apply(block, rows)

    def adjust(self, detector: Geometry) -> Geometry:
        changes: dict[str, Any] = {"angles_deg": 0.0 - detector.angles_deg} if self.turn_reversed else {}
        if self.center_row is not None:
            changes |= {"center_row": self.center_row, "tilt_deg": self.tilt_deg}
        return detector.replace(center=self.center, **changes)

    def _warp(self, scan: Scan) -> Warp:
        shifts = np.array(self.shifts) if self.shifts else np.zeros((scan.shape[1], 2))
        return Warp(upright_maps(((scan.shape[0] - 1) / 2, self.center), self.turned_by, 1.0, shifts), scan.shape[::2])

    def _moved(self, survey: Survey, **changes: Any) -> Self:
        axis = replace(self, **changes)
        return replace(axis, axis_reach=axis._warp(survey.scan).halo * axis.active)


def _of_a_cone(survey: Survey, steady: Survey, axis: Axis, given: float | None) -> Axis:
    """Complete `axis`, which holds the shifts that are known. `steady` shows the views without them."""
    found = calibrate(steady, given)
    facts = {name: getattr(found.geometry, name) for name in ("center", "center_row", "tilt_deg")}
    axis = axis._moved(survey, turn_reversed=found.reversed, **facts)
    if survey.settings.axis.align:
        axis = _aligned(survey, axis, given)
    elif found.center:
        _note_center(survey, found.center)
    return axis


def _note_center(survey: Survey, found: CenterEstimate) -> None:
    survey.assume("centre", f"{found.center:g}, by {found.method}", "--center")
    if found.doubt:
        survey.warn(Finding("center", f"{found.doubt} `tomorecon info --center-sheet` draws trial centres."))


def _proved_tilt(survey: Survey, center: float, given: float | None) -> float:
    """Return the tilt if the data prove it and it matters, and else 0."""
    n_rows, _, n_rays = survey.scan.shape
    if n_rows < _FEWEST_ROWS or n_rays < 16 or not (pairing := choose_pairs(survey.detector, n_rows)):
        return 0.0
    found = find_tilt(survey.frames(survey.sample.views[pairing.views]), pairing, center)
    if found is None or not matters(found, n_rows, n_rays):
        return 0.0
    sideways, upwards = (abs(math.tan(math.radians(found.degrees))) * (count - 1) / 2 for count in (n_rows, n_rays))
    if given is not None and 0.5 < abs(given - found.center) < sideways + 0.5 and not survey.settings.axis.align:
        survey.warn(
            Finding(
                "tilt",
                f"The axis leans by {found.degrees:.2f}°, so the centre {given:g} fits only some rows. "
                f"In the middle row it is {found.center:.2f}. Give --center auto to have the tilt undone.",
            )
        )
        return 0.0
    text = f"{found.degrees:.3f}° ± {found.error:.3f}°, by opposite views. They are turned upright, "
    survey.assume("tilt", text + f"and about {math.ceil(upwards)} slices at each end are partly extrapolated", "--tilt")
    return round(found.degrees, 4)


def _aligned(survey: Survey, axis: Axis, given: float | None) -> Axis:
    """Return `axis` with the shifts of the views, and with the centre that goes with them unless one is `given`."""
    steady = survey.after(axis)
    found = find_shifts(lambda rows: steady.read(rows, True), survey.scan.shape[0], steady.detector, survey.threads)
    center = round(found.center, 3) if given is None else given
    # They were found in upright views, and are stored as the detector saw them.
    turn = upright_maps((0, 0), axis.tilt_deg, 1.0, np.zeros((1, 2)))[0, :, 1:]
    shifts = np.array(axis.shifts) if axis.shifts else np.zeros((survey.scan.shape[1], 2))
    shifts[survey.sample.views] += (found.shifts + np.array([found.center - center, 0])) @ turn
    right, down = np.sqrt(np.mean(found.shifts**2, axis=0))
    survey.assume("shifts", f"{right:.2f} pixels RMS across the axis and {down:.2f} along it are undone", "no --align")
    if given is None:
        survey.assume("centre", f"{center:g}, by the alignment", "--center")
    survey.findings += [Finding("alignment", found.doubt)] if found.doubt else []
    return axis._moved(survey, center=center, shifts=shifts.round(3).tolist())


def _given_center(survey: Survey) -> float | None:
    """Return the centre that an option or else the file gives."""
    n_rays, center, stated = survey.detector.n_rays, survey.settings.geometry.center, survey.scan.center
    if isinstance(center, float):
        if not -0.5 <= center <= n_rays - 0.5:
            raise InputError(f"--center {center:g} lies outside the detector. Give a column from 0 to {n_rays - 1}.")
        return center
    if center is None and stated is not None:
        if not stated_sides(survey.scan):  # or the caller gave it, in a geometry
            survey.assume("centre", f"{stated:g}, from the file", "--center")
        return stated
    return None


def _find_center(survey: Survey) -> CenterEstimate:
    found = find_center(survey.sample.values, survey.detector)
    if found.doubt and len(survey.sample.rows) < survey.scan.shape[0]:  # the object may lie between the sampled slices
        other = find_center(survey.busiest_row().values, survey.detector)
        return found if other.doubt else other
    return found

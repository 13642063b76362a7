"""Where the rotation axis lies on the detector."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.alignment import find_shifts
from tomorecon.calibration.center import CenterEstimate, find_center, looks_like_full_turn
from tomorecon.calibration.tilt import choose_pairs, find_tilt
from tomorecon.corrections.base import Block, Correction
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan
from tomorecon.geometry.base import Geometry
from tomorecon.signals.warp import upright_maps, warp

_FEWEST_ROWS = 6
_PROOF = 5  # standard errors
_NOTICEABLE = 0.2, 1.0  # pixels by which a tilt moves the outer rows sideways, and the outer columns up or down


@dataclass(frozen=True)
class Axis(Correction):
    """Puts the axis's column into the geometry. A tilt and the views' shifts are undone by one resampling."""

    late = by_pixel = True
    center: float = 0.0  # in the middle row and the file's columns, before binning
    tilt_deg: float = 0.0  # positive if the axis leans to higher columns at the top
    shifts: list[list[float]] = field(default_factory=list)  # of each view's picture, to the right and down
    axis_reach: int = 0  # the most rows by which those move a pixel

    @classmethod
    def estimate(cls, survey: Survey) -> "Axis":
        assumed = any(guess.option == "--angles" and "even" in guess.value for guess in survey.guesses)
        if assumed and looks_like_full_turn(survey.sample.values):
            survey.doubts.append(
                "The views seem to cover 360°, but 180° was assumed. If so, give --angles 0:360, "
                "with --endpoint if the last view repeats the first."
            )
        options, given = survey.settings.axis, _given_center(survey)
        if options.tilt not in ("auto", 0) and survey.scan.shape[0] < 2:
            raise InputError("--tilt needs several detector rows, but this scan has one.")
        found = _find_center(survey) if given is None else None
        axis = cls(found.center if found else given or 0.0)
        tilt = options.tilt if isinstance(options.tilt, float) else _proved_tilt(survey, axis.center, given)
        axis = axis._moved(survey, tilt_deg=tilt)
        if options.align:
            axis = _aligned(survey, axis, given)
        elif found:
            if axis.active:
                found = find_center(survey.read(survey.sample.rows, axis).values, survey.detector)
            survey.assume("centre", f"{found.center:g}, by {found.method}", "--center")
            if found.doubt:
                survey.doubts.append(f"{found.doubt} `tomorecon info --center-sheet` draws trial centres.")
            axis = axis._moved(survey, center=found.center)
        return axis

    @property
    def active(self) -> bool:
        return bool(self.tilt_deg or self.shifts)

    @property
    def reach(self) -> int:
        return self.axis_reach

    def apply(self, block: Block, rows: range) -> Block:
        maps = self._maps(block.scan)[block.views]
        values, bad = warp(block.values, block.bad, block.rows[0], maps, rows, block.threads)
        return replace(block, rows=rows, values=values, bad=bad)

    def adjust(self, detector: Geometry) -> Geometry:
        return detector.replace(center=self.center)

    def _maps(self, scan: Scan) -> Array:
        shifts = np.array(self.shifts) if self.shifts else np.zeros((scan.shape[1], 2))
        return upright_maps(((scan.shape[0] - 1) / 2, self.center), self.tilt_deg, shifts)

    def _moved(self, survey: Survey, **changes: Any) -> Self:
        axis, (n_rows, _, n_rays) = replace(self, **changes), survey.scan.shape
        corners = np.array([[1, row, ray] for row in (0, n_rows - 1) for ray in (0, n_rays - 1)]).T
        reach = np.abs(axis._maps(survey.scan)[:, 0] @ corners - corners[1]).max()
        return replace(axis, axis_reach=(math.ceil(reach) + 3) * axis.active)


def _proved_tilt(survey: Survey, center: float, given: float | None) -> float:
    """Return the tilt if the data prove it and it matters, and else 0."""
    n_rows, _, n_rays = survey.scan.shape
    if n_rows < _FEWEST_ROWS or n_rays < 16 or not (pairing := choose_pairs(survey.detector, n_rows)):
        return 0.0
    found = find_tilt(survey.frames(survey.sample.views[pairing.views]), pairing, center)
    if found is None or abs(found.degrees) < _PROOF * found.error:
        return 0.0
    sideways, upwards = (abs(math.tan(math.radians(found.degrees))) * (count - 1) / 2 for count in (n_rows, n_rays))
    if sideways < _NOTICEABLE[0] and upwards < _NOTICEABLE[1]:
        return 0.0
    if given is not None and 0.5 < abs(given - found.center) < sideways + 0.5 and not survey.settings.axis.align:
        survey.doubts.append(
            f"The axis leans by {found.degrees:.2f}°, so the centre {given:g} fits only some rows. "
            f"In the middle row it is {found.center:.2f}. Give --center auto, or that centre, to have the tilt undone."
        )
        return 0.0
    text = f"{found.degrees:.3f}° ± {found.error:.3f}°, by opposite views. They are turned upright, "
    survey.assume("tilt", text + f"and about {math.ceil(upwards)} slices at each end are partly extrapolated", "--tilt")
    return round(found.degrees, 4)


def _aligned(survey: Survey, axis: Axis, given: float | None) -> Axis:
    """Return `axis` with the shifts of the views, and with the centre that goes with them unless one is `given`."""
    detector = axis.adjust(survey.detector)
    found = find_shifts(lambda rows: survey.read(rows, axis), survey.scan.shape[0], detector, survey.threads)
    center = round(found.center, 3) if given is None else given
    # They were found in upright views, and are stored as the detector saw them.
    turn = upright_maps((0, 0), axis.tilt_deg, np.zeros((1, 2)))[0, :, 1:]
    shifts = np.zeros((survey.scan.shape[1], 2))
    shifts[survey.sample.views] = (found.shifts + np.array([found.center - center, 0])) @ turn
    right, down = np.sqrt(np.mean(found.shifts**2, axis=0))
    survey.assume("shifts", f"{right:.2f} pixels RMS across the axis and {down:.2f} along it are undone", "no --align")
    if given is None:
        survey.assume("centre", f"{center:g}, by the alignment", "--center")
    survey.doubts += [found.doubt] if found.doubt else []
    return axis._moved(survey, center=center, shifts=shifts.round(3).tolist())


def _given_center(survey: Survey) -> float | None:
    """Return the centre that an option or else the file gives."""
    n_rays, center, stated = survey.detector.n_rays, survey.settings.geometry.center, survey.scan.center
    if isinstance(center, float):
        if not -0.5 <= center <= n_rays - 0.5:
            raise InputError(f"--center {center:g} lies outside the detector. Give a column from 0 to {n_rays - 1}.")
        return center
    if center is None and stated is not None:
        survey.assume("centre", f"{stated:g}, from the file", "--center")
        return stated
    return None


def _find_center(survey: Survey) -> CenterEstimate:
    found = find_center(survey.sample.values, survey.detector)
    if found.doubt and len(survey.sample.rows) < survey.scan.shape[0]:  # the object may lie between the sampled slices
        other = find_center(survey.busiest_row().values, survey.detector)
        return found if other.doubt else other
    return found

"""Where the rotation axis lies on the detector."""

from dataclasses import dataclass
from typing import Self

from tomorecon.calibration.center import find_center, looks_like_full_turn
from tomorecon.corrections.base import Correction
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry


@dataclass(frozen=True)
class Axis(Correction):
    """Puts the axis's column into the geometry."""

    center: float = 0.0  # in the file's columns, before binning

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        assumed = any(guess.option == "--angles" and "even" in guess.value for guess in survey.guesses)
        if assumed and looks_like_full_turn(survey.sample.values):
            survey.doubts.append(
                "The views seem to cover 360°, but 180° was assumed. If so, give --angles 0:360, "
                "with --endpoint if the last view repeats the first."
            )
        return cls(_center(survey))

    @property
    def active(self) -> bool:
        return False

    def adjust(self, detector: Geometry) -> Geometry:
        return detector.replace(center=self.center)


def _center(survey: Survey) -> float:
    scan, detector, center = survey.scan, survey.detector, survey.settings.geometry.center
    if isinstance(center, float):
        if not -0.5 <= center <= detector.n_rays - 0.5:
            raise InputError(
                f"--center {center:g} lies outside the detector. Give a column from 0 to {detector.n_rays - 1}."
            )
        return center
    if center is None and scan.center is not None:
        survey.assume("centre", f"{scan.center:g}, from the file", "--center")
        return scan.center
    found = find_center(survey.sample.values, detector)
    if found.doubt and len(survey.sample.rows) < scan.shape[0]:  # the object may lie between the sampled slices
        other = find_center(survey.busiest_row().values, detector)
        found = found if other.doubt else other
    survey.assume("centre", f"{found.center:g}, by {found.method}", "--center")
    if found.doubt:
        survey.doubts.append(f"{found.doubt} `tomorecon info --center-sheet` draws trial centres.")
    return found.center

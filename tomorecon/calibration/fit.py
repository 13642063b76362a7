"""Checking that some image explains the data in the geometry that was assumed, and naming the likely fault if not."""

import copy
import math
from typing import NamedTuple

import numpy as np

from tomorecon.calibration import extent
from tomorecon.calibration.center import FULL_TURN, find_center
from tomorecon.calibration.direction import direction_of_turn, may_reverse
from tomorecon.calibration.unsteadiness import seems_unsteady
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.projection.coverage import detector_sides, is_full_turn
from tomorecon.projection.projector import Projector
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.binning import bin_detector
from tomorecon.signals.profiles import contrast, smooth_energies, some_views
from tomorecon.solvers.cgls import cgls

_RAYS, _VIEWS, _ITERATIONS = 64, 120, 25
_FEWEST_RAYS, _FEWEST_VIEWS = 24, 8
_NARROW, _WIDE = 1.1, 2.2  # the grid, in widths of the field
_REVERSED = "in the other direction of turn. Add --reverse, or leave it out."
_NOTICEABLE, _PLAIN = 0.004, 0.05  # misfits


class Fit:
    """One slice, coarse enough to be solved in milliseconds. A free image on a wide grid leaves only the faults."""

    def __init__(self, sample: Block, detector: Geometry) -> None:
        self._factor = math.ceil(detector.n_rays / (1.5 * _RAYS))
        order = np.argsort(detector.angles_deg, kind="stable")
        self._views = order[:: math.ceil(len(order) / _VIEWS)]
        values, bad = bin_detector(sample.values[:1, self._views], sample.bad[:1, self._views], self._factor)
        self._sinogram, self._weights = values[0], None if not bad.any() else ~bad[0]
        self._size = float(np.sqrt(np.mean((values - 0.75 * max(np.percentile(values, 5), 0)) ** 2))) or 1.0

    def moving(self) -> "Fit":
        """Return the fit without the mean view. In a full turn, what is left is the scan of an object too."""
        other = copy.copy(self)
        other._sinogram = self._sinogram - self._sinogram.mean(axis=0)
        return other

    def energies(self, geometry: Geometry, reach: float) -> tuple[float, float]:
        """Return `smooth_energies` of the residual, relative to the data, on a grid `reach` times the field."""
        coarse = beam_of(geometry).binned(self._factor).select_views(self._views)
        beam = beam_of(coarse)
        pixel = coarse.ray_spacing / beam.magnification
        across = min(2 * detector_sides(coarse).max() * reach, 1.35 * beam.source_distance / pixel)
        projector = Projector(coarse.replace(shape=max(int(across), 1), pixel_size=pixel), threads=1)
        x = cgls(projector, self._sinogram, ray_weights=self._weights, iterations=_ITERATIONS).x
        residual = (self._sinogram - projector.project(x)) / self._size
        return smooth_energies(
            residual if self._weights is None else residual * self._weights, self._sinogram / self._size
        )


def check_fit(survey: Survey, sample: Block) -> None:
    """Warn if no image explains the data, or if one does so far better in another geometry."""
    detector, sinogram = survey.detector, sample.values[:1]
    if detector.n_rays < _FEWEST_RAYS or detector.n_angles < _FEWEST_VIEWS or not contrast(some_views(sinogram[0], 32)):
        return
    if np.count_nonzero(np.ptp(sinogram[0], axis=0) + np.abs(sinogram[0, 0]) > 0.05 * np.ptp(sinogram)) < _FEWEST_RAYS:
        return  # pixels cannot model so small an object
    if FULL_TURN in survey.findings:
        return  # the cause is named, and any other would mislead
    shift = 0.0 if survey.settings.axis.align else seems_unsteady(survey)
    open_turn = not may_reverse(survey)  # or it has been put right already
    if not shift and open_turn and direction_of_turn(sinogram, detector) < 0:
        _say(survey, f"The image misses the data, and is blurred. Opposite rays would agree {_REVERSED}")
        return
    fit, reach = Fit(sample, detector), _WIDE if any(extent.is_truncated(sinogram)) else _NARROW
    energy, noise = fit.energies(detector, reach)
    if (
        energy - noise > _NOTICEABLE**2
        and reach == _NARROW
        and (wide := fit.energies(detector, _WIDE))[0] < 0.3 * energy
    ):
        edges = np.abs(sinogram[0][:, [0, -1]].mean(axis=0))
        if edges.max() > 0.01 * np.ptp(sinogram):  # something faint lies outside the view, or the air is off
            reach, (energy, noise) = _WIDE, wide
    misfit = math.sqrt(max(energy - noise, 0))
    if shift:
        # Views in the wrong order jump about too, and leave more of a misfit than a few pixels do.
        cure, angles = f"the views shift by about {shift:.1f} pixels. Try --align.", "do they belong to these views?"
        if misfit > 2 * _PLAIN:
            _say(survey, f"The image misses the data by {misfit:.0%}. Check the angles first: {angles} If so, {cure}")
        else:
            _say(survey, f"The image misses the data, and is blurred: {cure} Or check the angles: {angles}")
        return
    # A wrong centre leaves little misfit in half a turn, so one that was given is tested in any case.
    given = isinstance(survey.settings.geometry.center, float) or survey.scan.center is not None
    rivals = _other_center(sample.values, detector) if given or misfit > _NOTICEABLE else []
    still = misfit > _PLAIN / 2 and is_full_turn(detector) and fit.moving().energies(detector, reach)[0] < 0.1 * energy
    rivals += [] if still else _other_angles(sinogram, detector, misfit)
    if open_turn and not beam_of(detector).parallel:  # a short scan measures few lines twice
        rivals.append(_Rival(detector.replace(angles_deg=-detector.angles_deg), 0.5, _REVERSED))
    trials = [(fit.energies(rival.geometry, reach)[0], rival) for rival in rivals]
    better = [(left, rival.cure) for left, rival in trials if left < min(rival.share * energy, energy - 0.1 * noise)]
    left, cure = min(better, default=(energy, ""))
    if still and not cure and misfit > _PLAIN:
        _say(
            survey,
            f"The image misses the data by {misfit:.0%}, in a pattern that does not turn with the object. "
            "The light is uneven, which leaves rings and a false rim. Give a --flat that was taken with this scan.",
        )
    elif not still and left - noise > (_PLAIN / 2) ** 2 and misfit > _PLAIN:
        _say(
            survey,
            f"The image misses the data by {misfit:.0%}, which is far more than their noise. Check the angles first: "
            "do they belong to these views, in this order? Then --axes, --center and --input-kind."
            + f" It would still miss by {math.sqrt(left):.0%} {cure}"
            * bool(cure),
        )
    elif cure:
        _say(survey, f"The image misses the data by {math.sqrt(energy):.1%}, and would by {math.sqrt(left):.1%} {cure}")


class _Rival(NamedTuple):
    geometry: Geometry
    share: float  # of the smooth residual's energy, which it must come under
    cure: str


def _other_center(sinogram: Array, detector: Geometry) -> list[_Rival]:
    found = find_center(sinogram, detector)
    if abs(found.center - detector.center) < max(1.5, detector.n_rays / 400):
        return []
    cure = f"with another centre. Try --center {found.center:.1f}."
    return [_Rival(detector.replace(center=found.center), 0.3 if found.doubt else 0.9, cure)]


def _other_angles(sinogram: Array, detector: Geometry, misfit: float) -> list[_Rival]:
    """Return the usual mistakes. A misfit that is small for its kind proves none, since angles can bend to any."""
    angles, first = detector.angles_deg, detector.angles_deg[0]
    span, changes = np.ptp(angles) * len(angles) / (len(angles) - 1), {}
    for turn in (180, 360) if span > 20 and misfit > _PLAIN / 2 else ():
        if abs(span / turn - 1) > 0.04:
            cure = f"if the angles covered {turn}°. Check the angles, and give them with --angles."
            changes[cure] = first + (angles - first) * turn / span
    trials = {cure: detector.replace(angles_deg=trial) for cure, trial in changes.items()}
    return [
        _Rival(trial.replace(center=find_center(sinogram, trial).center), 0.2, cure) for cure, trial in trials.items()
    ]


def _say(survey: Survey, text: str) -> None:
    survey.warn(Finding("residual", "{text}").given(text=text, residual=None))

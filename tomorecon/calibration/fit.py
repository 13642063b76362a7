"""Checking that some image explains the data in the geometry that was assumed, and naming the likely fault if not."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration import extent
from tomorecon.calibration.center import find_center
from tomorecon.corrections.base import Block
from tomorecon.corrections.binning import bin_rays, binned_geometry
from tomorecon.corrections.survey import Survey
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.projection.coverage import detector_sides
from tomorecon.projection.projector import Projector
from tomorecon.signals.profiles import blur, contrast, some_views
from tomorecon.solvers.cgls import cgls

_RAYS, _VIEWS, _ITERATIONS = 64, 120, 25
_FEWEST_RAYS, _FEWEST_VIEWS = 24, 8


class Fit:
    """One slice, coarse enough to be solved in milliseconds. A free image on a wide grid leaves only the faults."""

    def __init__(self, sample: Block, detector: Geometry) -> None:
        self._factor = math.ceil(detector.n_rays / (1.5 * _RAYS))
        order = np.argsort(detector.angles_deg, kind="stable")
        self._views = order[:: math.ceil(len(order) / _VIEWS)]
        values, bad = bin_rays(sample.values[:1, self._views], sample.bad[:1, self._views], self._factor)
        self._sinogram, self._weights = values[0], None if not bad.any() else ~bad[0]
        self._wide = any(extent.is_truncated(values))
        self._size = float(np.sqrt(np.mean((values - self._wide * 0.75 * values.min()) ** 2)))

    def misfit(self, geometry: Geometry) -> float:
        """Return the smooth part of the residual, less what noise leaves there, relative to the data."""
        coarse = binned_geometry(geometry, self._factor, 1).select_views(self._views)
        beam = beam_of(coarse)
        pixel = coarse.ray_spacing / beam.magnification
        across = min(
            2 * detector_sides(coarse).max() * (1.8 if self._wide else 1.05), 1.35 * beam.source_distance / pixel
        )
        coarse = coarse.replace(shape=max(int(across), 1), pixel_size=pixel)
        projector = Projector(coarse, threads=1)
        x = cgls(projector, self._sinogram, ray_weights=self._weights, iterations=_ITERATIONS).x
        residual = (self._sinogram - projector.project(x)).astype(float)
        residual *= 1 if self._weights is None else self._weights
        # Noise, and edges that pixels cannot model, change from ray to ray. A wrong geometry does not.
        smooth = blur(residual, 1.0)
        return float(np.sqrt(max(np.mean(smooth**2) - 0.6 * np.mean((residual - smooth) ** 2), 0))) / (self._size or 1)


def check_fit(survey: Survey, sample: Block) -> None:
    """Warn if no image explains the data, or if one does so far better in another geometry."""
    detector = survey.detector
    if (
        detector.n_rays < _FEWEST_RAYS
        or detector.n_angles < _FEWEST_VIEWS
        or not contrast(some_views(sample.values[0], 32))
    ):
        return
    fit = Fit(sample, detector)
    misfit = fit.misfit(detector)
    if misfit < 0.003:
        return
    rivals = {cure: fit.misfit(geometry) for cure, geometry in _rivals(survey, sample.values)}
    cure = min(rivals, key=lambda cure: rivals[cure], default="")
    if cure and rivals[cure] < 0.5 * misfit:
        survey.doubts.append(f"The image misses the data by {misfit:.1%}, and would by only {rivals[cure]:.1%} {cure}")
    elif misfit > 0.05:
        survey.doubts.append(
            f"The image misses the data by {misfit:.0%}, which is far more than their noise. Check the angles first: "
            "do they belong to these views, in this order? Then --axes, --center and --input-kind."
        )


def _rivals(survey: Survey, sample: Array) -> list[tuple[str, Geometry]]:
    """Return the usual mistakes, each with its cure and the geometry that would then be right."""
    detector = survey.detector
    angles, first = detector.angles_deg, detector.angles_deg[0]
    span = np.ptp(angles) * len(angles) / (len(angles) - 1)
    changes = {"": angles}
    if not beam_of(detector).parallel:
        changes["in the other direction of turn. Add --reverse, or leave it out."] = -angles
    for turn in (180, 360):
        if span > 20 and abs(span / turn - 1) > 0.04:
            changes[f"if the angles covered {turn}°. Check them, and give --angles."] = (
                first + (angles - first) * turn / span
            )
    rivals = []
    for cure, trial in changes.items():
        geometry = detector.replace(angles_deg=trial)
        found = find_center(sample[:1], geometry).center
        if cure:
            rivals.append((cure, geometry.replace(center=found)))
        elif abs(found - detector.center) > 0.5:
            rivals.append((f"with another centre. Try --center {found:.1f}.", geometry.replace(center=found)))
    return rivals

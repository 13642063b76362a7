"""Rows that were taken for separate fans, although one source may have lit them all."""

import numpy as np

from tomorecon.calibration.acting import CHOICE_GAIN, FITTED_GAIN
from tomorecon.calibration.faults import reversed_turn
from tomorecon.calibration.fit import Fit
from tomorecon.calibration.reduced import Reduced
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import given_geometry, is_simulated
from tomorecon.geometry.base import source_distance_of
from tomorecon.geometry.cone import ConeBeam
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.rays import detector_distance_of, fan_angles
from tomorecon.geometry.solid import is_coupled
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.geometry_faults import MISSING_CONE, TAKEN_FOR_FANS

_LONGEST_CLIMB = 1  # slices that a ray may rise or fall, if its row is to pass for a fan


def check_fans(survey: Survey, reduced: Reduced) -> list[Finding]:
    """Warn if rows that were taken for separate fans, only by default, may be those of a cone beam."""
    geometry = survey.geometry
    n_rows = survey.scan.shape[0]
    is_stated = survey.settings.geometry.beam or is_simulated(survey.scan) or given_geometry(survey.scan)
    if is_coupled(geometry) or is_stated:
        return []
    climb = (n_rows - 1) / 2 * np.abs(np.tan(fan_angles(geometry))).max()
    if climb <= _LONGEST_CLIMB:
        return []
    is_cone = explains_as_cone(survey, reduced, source_distance_of(geometry), detector_distance_of(geometry))
    if is_cone is None:
        return [TAKEN_FOR_FANS.given(rows=n_rows, slices=2 * climb)]
    return [MISSING_CONE.given({"beam": "cone"})] if is_cone else []


def explains_as_cone(survey: Survey, reduced: Reduced, source_distance: float, detector_distance: float) -> bool | None:
    """Say whether a cone with these distances explains the rows better than fans do, or None if it is unclear."""
    geometry = survey.geometry
    cone = ConeBeam(
        angles_deg=geometry.angles_deg,
        n_rays=geometry.n_rays,
        n_rows=survey.scan.shape[0],
        center=geometry.center,
        ray_spacing=geometry.ray_spacing,
        source_distance=source_distance,
        detector_distance=detector_distance,
        shape=1,
        detector=getattr(geometry, "detector", "flat"),
    )
    fit = Fit.of_volume(reduced, cone, survey.threads)
    if fit is None:
        return None
    cones = (cone, reversed_turn(cone))
    as_cone = min(fit.residual(each).score for each in cones)
    as_fans = min(fit.residual(plane_of(each)).score for each in cones)
    if CHOICE_GAIN * as_cone < as_fans:
        return True
    return False if FITTED_GAIN * as_fans < as_cone else None

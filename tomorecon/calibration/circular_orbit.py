"""Judging a scan on a level circle. It has more rivals than other poses have, and its views can be aligned."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomorecon.calibration.extent import shadow_columns
from tomorecon.calibration.fit import FEWEST_RAYS, Fit
from tomorecon.calibration.judgement import FEWEST_JUDGED, PLAIN, SURELY_NO_NOISE, Judge
from tomorecon.calibration.motion.jitter import find_jitter
from tomorecon.calibration.motion.jumps import Jumps, find_jumps
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.rivals import EITHER_OR, GUESSED, STATED, Contest, Rival, winner
from tomorecon.corrections.survey import Survey
from tomorecon.filters.profiles import object_slices, rough_variance
from tomorecon.formats.scan import given_geometry, is_simulated
from tomorecon.geometry.base import source_distance_of
from tomorecon.geometry.cone import ConeBeam, is_circular
from tomorecon.geometry.grids import plane_of, plane_rows
from tomorecon.geometry.rays import detector_distance_of, fan_angles
from tomorecon.projection.coverage import is_full_turn
from tomorecon.reporting.data_faults import WANDERS
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.geometry_faults import (
    CENTER,
    DIRECTION,
    DRIFT,
    JITTER,
    JUMP,
    MISSING_CONE,
    MISSING_FAN,
    SPAN,
    TAKEN_FOR_FANS,
    UNEVEN_LIGHT,
    UNEXPLAINED,
)
from tomorecon.settings.values import runs

_SLIPS = 0.5  # pixels RMS. A jump by less may as well be a round object that has missed some views
_LONGEST_CLIMB = 1  # slices that a ray may rise or fall, if its row is to pass for a fan


def judge_of(survey: Survey, reduced: Reduced, selected: bool = False) -> Judge:
    """Return the judge that suits the geometry of a `survey`."""
    return (CircleJudge if is_circular(survey.geometry) else Judge)(survey, reduced, selected)


class CircleJudge(Judge):
    """Judges first by one sinogram, which in a cone is that of the source's plane."""

    _UNEXPLAINED = UNEXPLAINED

    @cached_property
    def _fit(self) -> Fit | None:
        """The fit of the telling sinogram that lies nearest to the middle, which a cone disturbs least."""
        survey, rows = self._survey, self._survey.sinograms()
        angles = survey.geometry.angles_deg[self._views]
        if rows is None or len(np.unique(angles)) < FEWEST_JUDGED or not len(telling := object_slices(rows.values)):
            return None
        if len(shadow_columns(rows.values[telling[0]])) < FEWEST_RAYS:  # pixels cannot model so small an object
            return None
        nearest = telling[np.abs(np.array(rows.rows)[telling] - survey.scan.shape[0] / 2).argmin()]
        return Fit.of_sinogram(rows.values[nearest], survey.detector, self._views)

    @cached_property
    def _plane(self) -> Contest | None:
        return Contest(self._survey, self._fit, self._survey.detector) if self._fit else None

    @property
    def _main(self) -> Contest | None:
        return self._plane

    @cached_property
    def rivals(self) -> list[Rival]:
        """Every explanation that was tried. All rows speak where the source's plane alone leaves the matter open."""
        rivals = self._plane.rivals() if self._plane else []
        volume = None if (best := winner(rivals)) and best.correction else self._volume
        if volume is None:
            return rivals
        settled = any(each.finding.kind == DIRECTION.kind and GUESSED * each.gain < 1 for each in rivals)
        more = [
            *volume.center_row(),
            *(() if best else volume.drift()),
            *(() if best or settled else volume.direction()),
        ]
        return [*(each for each in rivals if all(each.finding.kind != other.finding.kind for other in more)), *more]

    def findings(self, aligned: Callable[[], Survey], centred: bool) -> list[Finding]:
        best, jumps = winner(self.rivals), find_jumps(self._survey)
        if best and best.finding.kind == SPAN.kind and self._is_gross(best.finding.figures["left"] ** 2):
            best = None  # no range of angles is right for these views, which may be out of order
        # A jump misleads the estimates of the centre and of the span.
        if jumps.views and (not best or best.finding.kind in (CENTER.kind, SPAN.kind, DRIFT.kind)):
            return [self._jump(jumps, aligned), *self._check_fans()]
        if best and best.finding.kind == MISSING_FAN.kind and (centred or best.gain > STATED**2):
            cone = self._as_cone(best.finding.remedy["detector_distance"], best.finding.remedy["detector_distance"])
            return [replace(best.finding, remedy={**best.finding.remedy, **({"beam": "cone"} if cone else {})})]
        # Any other fault is judged better once this one is gone.
        if best and best.finding.kind != DRIFT.kind and self._is_sure(best, centred):
            return [best.finding, *self._check_fans()]
        found = self._motion(best, aligned) or self._unexplained() or self._uneven_light()
        return [found, *self._check_fans()] if found else self._check_fans()

    def _jump(self, jumps: Jumps, aligned: Callable[[], Survey]) -> Finding:
        """Return the finding of `jumps`, which names --align if that removes them."""
        if jumps.shift > _SLIPS and not self._survey.settings.axis.align and not find_jumps(aligned()).views:
            return JITTER.given({"align": True}, shift=max(jumps.shift, find_jitter(self._survey)))
        return JUMP.given(views=runs(jumps.views))

    def _motion(self, best: Rival | None, aligned: Callable[[], Survey]) -> Finding | None:
        """Return the drift or the jitter of the views, if --align would remove it."""
        found = best.finding if best and best.finding.kind == DRIFT.kind else None
        if not found and not self._survey.settings.axis.align and (shift := find_jitter(self._survey)):
            found = JITTER.given({"align": True}, shift=shift)
        # Views that are in the wrong order, or have wrong angles, seem to move too. So the alignment is tried, unless
        # the sinogram leaves too little to judge it by.
        if found and self._plane and (self._plane.is_visible or self.is_plain()):
            after = CircleJudge(aligned(), self._reduced, True)
            return found if GUESSED * after._total() < self._total() and not after.is_plain() else None
        # Light that wanders moves the centre of mass too.
        return None if self._survey.has_found(WANDERS) else found

    def is_plain(self) -> bool:
        lasting = self._plane.residual.moving - self._plane.residual.floor if self._plane else 0.0
        return super().is_plain() or self._is_gross(lasting)

    def _is_gross(self, energy: float) -> bool:
        """Say whether a residual that lasts from view to view is more than even the sharpest edges leave."""
        return bool(self._main and energy - self._main.rough > (2 * PLAIN) ** 2)

    def _uneven_light(self) -> Finding | None:
        """Return a plain residual that stays in its columns, unless stripes or the flats' noise account for it."""
        if not (self._fit and self._plane and is_full_turn(self._survey.detector)):
            return None
        steady, stripes = self._plane.residual.steady, rough_variance(self._survey.sample.values.mean(axis=1))
        plain = steady - SURELY_NO_NOISE * self._fit.expected_noise(stripes) > PLAIN**2
        return UNEVEN_LIGHT.given(residual=math.sqrt(steady)) if plain else None

    def _check_fans(self) -> list[Finding]:
        """Say so if rows that were taken for separate fans, only by default, may be those of a cone beam."""
        survey, geometry = self._survey, self._survey.geometry
        climb = (survey.scan.shape[0] - 1) / 2 * np.abs(np.tan(fan_angles(geometry))).max()
        stated = survey.settings.geometry.beam or is_simulated(survey.scan) or given_geometry(survey.scan)
        if climb <= _LONGEST_CLIMB or plane_rows(geometry) is not None or stated:
            return []
        cone = self._as_cone(source_distance_of(geometry), detector_distance_of(geometry))
        unsure = TAKEN_FOR_FANS.given(rows=survey.scan.shape[0], slices=2 * climb)
        return [unsure] if cone is None else [MISSING_CONE.given({"beam": "cone"})] * cone

    def _as_cone(self, source: float, detector: float) -> bool | None:
        """Say whether a cone with these distances explains the rows better than fans do, or None if it is unclear."""
        geometry, n_rows = self._survey.geometry, self._survey.scan.shape[0]
        facts = {name: getattr(geometry, name) for name in ("n_rays", "center", "ray_spacing")}
        facts |= {"n_rows": n_rows, "shape": 1, "source_distance": source, "detector_distance": detector}
        cones = [ConeBeam(angles_deg=sign * geometry.angles_deg, **facts) for sign in (1, -1)]
        if not (fit := self._volume_fit(cones[0])):
            return None
        planes = [plane_of(each) for each in cones]
        cone, fans = (min(fit.residual(each).score for each in trials) for trials in (cones, planes))
        return True if EITHER_OR * cone < fans else False if GUESSED * fans < cone else None

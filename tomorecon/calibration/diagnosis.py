"""What the test of consistency says of a scan: the hypothesis to act on, the estimates, and what is left to warn of."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomorecon.calibration.acting import CHOICE_GAIN, CHOICE_SIGMAS, FITTED_GAIN, Hypothesis, best_of
from tomorecon.calibration.estimates import estimates_of
from tomorecon.calibration.fans import check_fans, explains_as_cone
from tomorecon.calibration.faults import at_row
from tomorecon.calibration.fit import Fit
from tomorecon.calibration.hypotheses import Examination
from tomorecon.calibration.motion.jitter import find_jitter
from tomorecon.calibration.motion.jumps import Jumps, find_jumps
from tomorecon.calibration.motion.sinking import find_sinking
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.remedies import center_is_stated, span_in_use
from tomorecon.corrections.plausibility import lies_along_the_rows
from tomorecon.corrections.steps import by_angle
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import rough_variance
from tomorecon.filters.profiles import object_slices
from tomorecon.formats.scan import angles_are_assumed
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import is_coupled
from tomorecon.projection.coverage import is_full_turn
from tomorecon.reporting import geometry_faults as kinds
from tomorecon.reporting.data_faults import WANDERS
from tomorecon.reporting.estimates import Estimate
from tomorecon.reporting.findings import Finding
from tomorecon.settings.values import runs

_IN_A_PLANE = ("center", "hardening", "span", "fan", "drift", "growth")
_GROSS_RESIDUAL = 0.05  # relative. Artefacts of this size show in any image
_BEYOND_SOUND_SCANS = 0.03  # relative. Scatter, hardening and blur leave up to 2% in a measured scan
_LEFT_BY_A_TRUE_SPAN = 0.1  # of the energy by which the views change
_FAR_BEYOND_NOISE = 20  # times the variance of white noise. A detector's blur hides a few times that variance
_LEAST_SLIP = 0.5  # pixels RMS. A jump by less may as well be a round object that has missed some views
_UNLIKE_A_JUMP = (
    kinds.DIRECTION.kind,
    kinds.MISSING_FAN.kind,
    kinds.DISTANCE.kind,
    kinds.CENTER_ROW.kind,
    kinds.SIGN.kind,
)


class Diagnosis:
    """Tests the geometry of a `survey`, on all its views or only on the `selected` ones.

    A scan on a level circle is tested first in one sinogram, which in a cone is that of the source's plane. A coarse
    copy of all rows shows what acts along the axis, and serves any other poses.
    """

    def __init__(self, survey: Survey, reduced: Reduced, selected: bool = False) -> None:
        self.survey = survey
        self._reduced = reduced
        views = survey.sample.views
        self._views = np.flatnonzero(survey.selected(views)) if selected else np.arange(len(views))
        self._is_circular = is_circular(survey.geometry)

    @cached_property
    def plane(self) -> Examination | None:
        """The test of the sinogram with the object that lies nearest to the middle, which a cone disturbs least."""
        survey = self.survey
        rows = survey.sinograms() if self._is_circular else None
        if rows is None or not len(holding := object_slices(rows.values)):
            return None
        nearest = holding[np.abs(np.array(rows.rows)[holding] - survey.scan.shape[0] / 2).argmin()]
        detector = survey.detector
        fit = Fit.of_sinogram(rows.values[nearest], detector, self._views)
        return Examination(survey, fit, detector, _IN_A_PLANE) if fit else None

    @cached_property
    def volume(self) -> Examination | None:
        """The test of all rows, where rays cross from slice to slice."""
        survey = self.survey
        geometry = survey.geometry
        if not is_coupled(geometry):
            return None
        faults = ("center_row", "sinking") if self._is_circular else ()
        fit = Fit.of_volume(self._reduced, geometry, survey.threads)
        return Examination(survey, fit, geometry, faults) if fit else None

    @cached_property
    def hypotheses(self) -> list[Hypothesis]:
        """All that were tried."""
        if not self._is_circular:
            return [*self.volume.direction(), *self.volume.signs()] if self.volume else []
        return [*self._in_the_plane, *self._in_the_volume]

    @cached_property
    def best(self) -> Hypothesis | None:
        """The hypothesis to act on. The two fits have different residuals, so their gains are not compared."""
        if not self._is_circular:
            return best_of(self.hypotheses)
        in_the_plane = best_of(self._in_the_plane)
        in_the_volume = None if in_the_plane and in_the_plane.adoption else best_of(self._in_the_volume)
        # With a wrong centre row, the plane is not the source's.
        return in_the_volume if in_the_volume and in_the_volume.adoption else in_the_plane or in_the_volume

    @cached_property
    def _in_the_plane(self) -> list[Hypothesis]:
        plane = self.plane
        if plane is None:
            return []
        tried = [*plane.direction(), *plane.spans()]
        if center_is_stated(self.survey):
            tried += [*plane.center(), *plane.fitted("center")]
        for name in (
            ("span", "fan", "growth") if self.survey.settings.axis.align else ("span", "fan", "growth", "drift")
        ):
            tried += plane.fitted(name)
        if not best_of(tried):
            tried += plane.wide_fans()
        return tried

    @cached_property
    def _in_the_volume(self) -> list[Hypothesis]:
        volume = self.volume
        if volume is None:
            return []
        tried = list(volume.fitted("center_row"))
        if best_of(self._in_the_plane):
            return tried
        if not self.survey.settings.axis.align:
            tried += volume.fitted("sinking")
        is_settled = any(each.finding.kind == kinds.DIRECTION.kind and each.is_refuted for each in self._in_the_plane)
        if not is_settled:
            tried += volume.direction()
        return tried

    def estimates(self) -> list[Estimate]:
        """Return every fault's size and error. They are measured again once an accepted fault is undone."""
        estimates = []
        if self.plane:
            estimates += estimates_of(self.plane, self._in_the_plane)
        if self.volume and self._is_circular:
            estimates += estimates_of(self.volume, self._in_the_volume)
        return estimates

    def best_row(self, rows: tuple[float, ...]) -> float | None:
        """Return the one of two or more centre `rows` that fits clearly best, if one does."""
        if not self.volume:
            return None
        scores = sorted((self.volume.score(at_row(self.survey.geometry, row)), row) for row in rows)
        return scores[0][1] if math.sqrt(CHOICE_GAIN) * scores[0][0] < scores[1][0] else None

    def findings(self, aligned: Callable[[], Survey], has_center: bool) -> list[Finding]:
        """Return what is wrong with the geometry.

        `aligned` gives the survey as --align would leave it, and `has_center` says whether the centre is known.
        """
        # A row of a scan that lies on its side may by chance be consistent. Then the sums need more proof.
        fits = self.plane is not None and not self.plane.is_visible
        if self._is_circular and lies_along_the_rows(self.survey, factor=10 if fits else 3):
            return [kinds.AXIS_ALONG_ROWS]
        found = self._main_finding(aligned, has_center)
        if found and found.kind == kinds.MISSING_FAN.kind:
            distance = found.remedy["detector_distance"]
            if explains_as_cone(self.survey, self._reduced, distance, distance):
                found = replace(found, remedy={**found.remedy, "beam": "cone"})
            return [found]
        others = check_fans(self.survey, self._reduced)
        names_the_angles = found and (found.kind == kinds.SPAN.kind or found.kind == kinds.UNEXPLAINED.kind)
        if not names_the_angles and self._lacks_confirmed_angles():
            others.insert(0, kinds.UNCONFIRMED_ANGLES.given(span=span_in_use(self.survey)))
        return [found, *others] if found else others

    def _lacks_confirmed_angles(self) -> bool:
        """Say whether the angles are assumed, and the data fit them badly or fit another span as well."""
        if not (self.plane and angles_are_assumed(self.survey.scan)):
            return False
        if self.plane.residual.moving - self.plane.rough > _BEYOND_SOUND_SCANS**2:
            return True
        for other in self._in_the_plane:
            if other.finding.kind != kinds.SPAN.kind or not other.is_visible:
                continue
            # A half turn can mimic a full one, and may even fit better. But a full turn cannot mimic a half.
            explains_the_turning = other.after.moving < _LEFT_BY_A_TRUE_SPAN * self.plane.turning
            if other.sigmas > CHOICE_SIGMAS or (other.sizes["span"] > math.log(1.5) and explains_the_turning):
                return True
        return False

    def _main_finding(self, aligned: Callable[[], Survey], has_center: bool) -> Finding | None:
        best = self.best
        # Without a centre any residual may be owed to it, so a hypothesis needs its proof twice over.
        if best and not has_center and best.gain < FITTED_GAIN**3 and best.sizes.get("span", 0) <= 0:
            best = None
        if best and best.finding.kind == kinds.SPAN.kind and self._is_gross(best.after.score):
            best = None  # no range of angles is right for these views, which may be out of order
        jumps = find_jumps(self.survey)
        # A jump misleads every estimate of what changes slowly.
        if jumps.views and not (best and best.finding.kind in _UNLIKE_A_JUMP):
            return self._jump(jumps, aligned)
        if best and best.finding.kind != kinds.DRIFT.kind:
            return best.finding
        drift = best.finding if best else None
        motion = self._motion(drift, aligned) if self._is_circular else None
        return motion or self.unexplained() or self._uneven_light()

    def _jump(self, jumps: Jumps, aligned: Callable[[], Survey]) -> Finding:
        """Return the finding of `jumps`, which names --align if that removes them."""
        may_align = self._is_circular and not self.survey.settings.axis.align
        if may_align and jumps.shift > _LEAST_SLIP and not find_jumps(aligned()).views:
            return kinds.JITTER.given({"align": True}, shift=max(jumps.shift, find_jitter(self.survey)))
        return kinds.JUMP.given(views=runs(jumps.views))

    def _shift(self) -> float:
        return math.hypot(find_jitter(self.survey), find_sinking(self.survey))

    def _motion(self, drift: Finding | None, aligned: Callable[[], Survey]) -> Finding | None:
        """Return the drift or the jitter of the views, if --align would remove it."""
        found = drift
        if not found and not self.survey.settings.axis.align and (shift := self._shift()):
            found = kinds.JITTER.given({"align": True}, shift=shift)
        if found is None:
            return None
        # Views that are in the wrong order, or have wrong angles, seem to move too. So the alignment is tried.
        if self.plane and (self.plane.is_visible or self.is_gross):
            after = Diagnosis(aligned(), self._reduced, selected=True)
            is_better = FITTED_GAIN * after.total < self.total
            if drift and after.plane:  # it leaves the noise as it is
                is_better |= CHOICE_GAIN * after.plane.residual.score < self.plane.residual.score
            return found if is_better and not after.is_gross else None
        if self.survey.has_found(WANDERS):  # light that wanders moves the picture too
            return None
        # The coarse sinogram shows too little to judge it by, but the views that it leaves out may be wrong.
        before = _unlikeness(self.survey)
        if before > _GROSS_RESIDUAL**2 and _unlikeness(aligned()) > _GROSS_RESIDUAL**2:
            return kinds.UNLIKE_NEIGHBOURS.given(residual=math.sqrt(before))
        return found

    @property
    def _main(self) -> Examination | None:
        """The examination whose residual is judged."""
        return self.plane if self._is_circular else self.volume

    @property
    def total(self) -> float:
        """The energy of the residual, with its noise."""
        return self._main.residual.score + self._main.residual.noise if self._main else 0.0

    @property
    def is_gross(self) -> bool:
        """Whether the residual shows in any image, and is far beyond the noise and what pixels cannot model."""
        if not self._main:
            return False
        residual = self._main.residual
        beyond_noise = self.total - _FAR_BEYOND_NOISE * self._main.rough
        return beyond_noise > _GROSS_RESIDUAL**2 or self._is_gross(residual.moving - residual.floor)

    def _is_gross(self, energy: float) -> bool:
        """Say whether a residual that lasts from view to view is more than even the sharpest edges leave."""
        return bool(self.plane and energy - self.plane.rough > (2 * _GROSS_RESIDUAL) ** 2)

    def unexplained(self, with_hypotheses: bool = True) -> Finding | None:
        """Return a residual that is gross, or of which a hypothesis explains half without being accepted."""
        main = self._main
        if main is None:
            return None
        is_suspect = (
            with_hypotheses
            and main.is_visible
            and any(each.is_visible and each.gain > FITTED_GAIN for each in self.hypotheses)
        )
        if not (is_suspect or self.is_gross):
            return None
        if not self._is_circular:
            kind = kinds.WRONG_POSES
        elif angles_are_assumed(self.survey.scan):
            kind = kinds.UNEXPLAINED_WITHOUT_ANGLES
        elif main.residual.noise > FITTED_GAIN**2 * main.rough and main.residual.noise > main.residual.moving / 4:
            kind = kinds.UNLIKE_NEIGHBOURS
        else:
            kind = kinds.UNEXPLAINED
        return kind.given(residual=math.sqrt(self.total))

    def _uneven_light(self) -> Finding | None:
        """Return a gross residual that stays in its columns, unless stripes or the flats' noise account for it."""
        if not (self.plane and is_full_turn(self.survey.detector)):
            return None
        steady = self.plane.residual.steady
        stripes = self.plane.fit.noise_energy(rough_variance(self.survey.sample.values.mean(axis=1)))
        is_gross = steady - _FAR_BEYOND_NOISE * stripes > _GROSS_RESIDUAL**2
        return kinds.UNEVEN_LIGHT.given(residual=math.sqrt(steady)) if is_gross else None


def _unlikeness(survey: Survey) -> float:
    """Return by how much views differ from their neighbours beyond the noise, relative to their own variance."""
    values = by_angle(survey.sample).values
    between_views = rough_variance(values, axis=1)
    return (between_views - _FAR_BEYOND_NOISE * rough_variance(values)) / (float(values.var(axis=2).mean()) or 1)

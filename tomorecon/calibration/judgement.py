"""Judging the geometry of a scan: which rival wins, and what is left to say if none does."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomorecon.calibration.extent import shadow_columns
from tomorecon.calibration.fit import FEWEST_RAYS, VOLUME_RAYS, Fit
from tomorecon.calibration.motion.jitter import find_jitter
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.rivals import DIRECTION, EITHER_OR, GUESSED, MISSING_FAN, Contest, Rival, at_row, winner
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import is_simulated, stated_sides
from tomorecon.geometry import ConeBeam
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.projection.coverage import is_full_turn
from tomorecon.settings.findings import Finding
from tomorecon.signals.profiles import some_views, telling_slices

JITTER = Finding("jitter", "The views shift by about {shift:.1f} pixels RMS, which blurs the image. Try {remedy}.")
UNEXPLAINED = Finding(
    "residual",
    "The data leave a residual of {residual:.0%} that no image explains, which is far more than their noise. None of "
    "the usual faults of a geometry accounts for it. Check the angles first: do they belong to these views, in this "
    "order? The sample may also have changed, or the values may not be what they are taken for.",
)
UNEVEN_LIGHT = Finding(
    "uneven-light",
    "The data leave a residual of {residual:.0%}, in a pattern that does not turn with the object. The light is "
    "uneven, which leaves ring artefacts and a false rim. Give a --flat that was taken with this scan.",
)
FANS = Finding(
    "cone-taken-for-fans",
    "The {rows} rows are taken for separate fans. If one source lit them all, the outer rays cross {slices:.0f} "
    "slices, and the image is wrong away from the middle row. Give --beam cone, or --beam fan.",
)
CONE = Finding("missing-cone", "The rows are taken for separate fans, but the data show a cone beam. Try {remedy}.")

_FEWEST_VIEWS, _FEWEST_ROWS = 12, 6  # the rows are coarse ones
_PLAIN = 0.05  # the relative residual at which artefacts are plain in any image
_SURELY_NO_NOISE = 20  # times the variance of white noise. A detector's blur hides a few times that variance
_LONGEST_CLIMB = 1  # slices that a ray may rise or fall, if its row is to pass for a fan


class Judge:
    """Weighs the geometry of a `survey` against its rivals, on all its views or only the `selected` ones."""

    def __init__(self, survey: Survey, reduced: Reduced, selected: bool = False) -> None:
        self._survey, self._reduced = survey, reduced
        views = survey.sample.views
        self._views = np.flatnonzero(survey.selected(views)) if selected else np.arange(len(views))

    @cached_property
    def _fit(self) -> Fit | None:
        """The fit of the telling sinogram that lies nearest to the middle, which a cone disturbs least."""
        survey, rows = self._survey, self._survey.sinograms()
        angles = survey.geometry.angles_deg[self._views]
        if rows is None or len(np.unique(angles)) < _FEWEST_VIEWS or not len(telling := telling_slices(rows.values)):
            return None
        if len(shadow_columns(rows.values[telling[0]])) < FEWEST_RAYS:  # pixels cannot model so small an object
            return None
        nearest = telling[np.abs(np.array(rows.rows)[telling] - survey.scan.shape[0] / 2).argmin()]
        return Fit.of_sinogram(rows.values[nearest], survey.detector, self._views)

    @cached_property
    def _plane(self) -> Contest | None:
        return Contest(self._survey, self._fit, self._survey.detector) if self._fit else None

    @cached_property
    def _volume(self) -> Contest | None:
        geometry = self._survey.geometry
        fit = self._volume_fit(geometry) if beam_of(geometry).plane_rows() is not None else None
        return Contest(self._survey, fit, geometry) if fit else None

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

    def best_row(self, rows: tuple[float, ...]) -> float | None:
        """Return the one of two or more centre `rows` that fits clearly best, if one does."""
        if not self._volume:
            return None
        scores = sorted((self._volume.score(at_row(self._survey.geometry, row)), row) for row in rows)
        return scores[0][1] if math.sqrt(EITHER_OR) * scores[0][0] < scores[1][0] else None

    def findings(self, aligned: Callable[[], Survey]) -> list[Finding]:
        """Return what is wrong with the geometry. `aligned` gives the survey as --align would leave it."""
        survey, best = self._survey, winner(self.rivals)
        if best and best.finding.kind == MISSING_FAN.kind:
            cone = self._as_cone(best.finding.remedy["detector_distance"], best.finding.remedy["detector_distance"])
            return [replace(best.finding, remedy={**best.finding.remedy, **({"beam": "cone"} if cone else {})})]
        if best:  # any other fault is judged better once this one is gone
            return [best.finding, *self._check_fans()]
        findings, left = [], self._unexplained()
        shift = 0.0 if survey.settings.axis.align else find_jitter(survey)
        # Views in the wrong order jump about too. Where that is possible, the alignment must prove itself.
        if shift and (not left or GUESSED * Judge(aligned(), self._reduced, True)._total() < self._total()):
            findings.append(JITTER.given({"align": True}, shift=shift))
        elif left:
            findings.append(UNEXPLAINED.given(residual=left))
        elif self._plane and self._plane.residual.steady > _PLAIN**2 and is_full_turn(survey.detector):
            findings.append(UNEVEN_LIGHT.given(residual=math.sqrt(self._plane.residual.steady)))
        return findings + self._check_fans()

    def _total(self) -> float:
        return self._plane.residual.score + self._plane.residual.noise if self._plane else 0.0

    def _unexplained(self) -> float:
        """Return the relative residual if it is plain, and far beyond the noise and what pixels cannot model."""
        if not (self._fit and self._plane):
            return 0.0
        views = some_views(self._survey.sample.values)
        # Edges that are sharper than a bin alias, and then act like noise. They show in fourth differences too.
        variance = float(np.mean(np.diff(views, 4) ** 2)) / 70
        excess = self._total() - _SURELY_NO_NOISE * self._fit.expected_noise(variance)
        return math.sqrt(self._total()) if excess > _PLAIN**2 else 0.0

    def _volume_fit(self, geometry: Geometry) -> Fit | None:
        n_rows, _, n_rays = self._survey.scan.shape
        tall = n_rows * beam_of(geometry).tilt()[2] >= _FEWEST_ROWS * math.ceil(n_rays / VOLUME_RAYS)
        if not tall or n_rays < FEWEST_RAYS or len(self._reduced.views) < _FEWEST_VIEWS:
            return None
        fit = Fit.of_volume(self._reduced, geometry, self._survey.threads)
        return fit if len(telling_slices(fit.values)) else None

    def _check_fans(self) -> list[Finding]:
        """Say so if rows that were taken for separate fans, only by default, may be those of a cone beam."""
        survey, beam = self._survey, beam_of(self._survey.geometry)
        climb = (survey.scan.shape[0] - 1) / 2 * np.abs(np.tan(beam.fan_angles())).max()
        stated = survey.settings.geometry.beam or is_simulated(survey.scan) or stated_sides(survey.scan)
        if climb <= _LONGEST_CLIMB or beam.plane_rows() is not None or stated:
            return []
        cone = self._as_cone(beam.source_distance, beam.source_distance * beam.magnification)
        unsure = FANS.given(rows=survey.scan.shape[0], slices=2 * climb)
        return [unsure] if cone is None else [CONE.given({"beam": "cone"})] * cone

    def _as_cone(self, source: float, detector: float) -> bool | None:
        """Say whether a cone with these distances explains the rows better than fans do, or None if it is unclear."""
        geometry, n_rows = self._survey.geometry, self._survey.scan.shape[0]
        facts = {name: getattr(geometry, name) for name in ("n_rays", "center", "ray_spacing")}
        facts |= {"n_rows": n_rows, "shape": 1, "source_distance": source, "detector_distance": detector}
        cones = [ConeBeam(angles_deg=sign * geometry.angles_deg, **facts) for sign in (1, -1)]
        if not (fit := self._volume_fit(cones[0])):
            return None
        planes = [beam_of(each).plane() for each in cones]
        cone, fans = (min(fit.residual(each).score for each in trials) for trials in (cones, planes))
        return True if EITHER_OR * cone < fans else False if GUESSED * fans < cone else None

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
from tomorecon.calibration.rivals import (
    DIRECTION,
    DRIFT,
    EITHER_OR,
    GUESSED,
    MISSING_FAN,
    STATED,
    Contest,
    Rival,
    at_row,
    winner,
)
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import is_simulated, stated_sides
from tomorecon.geometry import ConeBeam
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.projection.coverage import is_full_turn
from tomorecon.settings.findings import Finding
from tomorecon.signals.profiles import rough_variance, telling_slices

JITTER = Finding("jitter", "The views shift by about {shift:.1f} pixels RMS, which blurs the image. Try {remedy}.")
UNEXPLAINED = Finding(
    "residual",
    "The data leave a residual of {residual:.0%} that no image explains, which is far more than their noise. None of "
    "the usual faults of a geometry accounts for it. Check the angles first: do they belong to these views, in this "
    "order? The sample may also have changed, or the values may not be what they are taken for.",
)
WRONG_POSES = Finding(
    "residual",
    "The data leave a residual of {residual:.0%} that no volume explains, which is far more than their noise. Check "
    "the poses: their signs, their units and their order. In Python, prepare(...).geometry.plot() draws them.",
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
        self._survey, self._reduced, self.geometry = survey, reduced, survey.geometry
        self._beam = beam_of(self.geometry)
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
        if not self._beam.plain:
            return [*self._volume.direction(), *self._volume.signs()] if self._volume and not self._beam.given else []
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

    def findings(self, aligned: Callable[[], Survey], centred: bool) -> list[Finding]:
        """Return what is wrong with the geometry.

        `aligned` gives the survey as --align would leave it, and `centred` says whether the centre is known.
        """
        best = winner(self.rivals)
        if best and best.finding.kind == MISSING_FAN.kind and (centred or best.gain > STATED**2):
            cone = self._as_cone(best.finding.remedy["detector_distance"], best.finding.remedy["detector_distance"])
            return [replace(best.finding, remedy={**best.finding.remedy, **({"beam": "cone"} if cone else {})})]
        # Any other fault is judged better once this one is gone. Without a sure centre, it needs far more proof.
        if best and best.finding.kind != DRIFT.kind and (centred or best.is_stricter or best.gain > STATED**2):
            return [best.finding, *self._check_fans()]
        found = self._motion(best, aligned) or self._unexplained() or self._uneven_light()
        return [found, *self._check_fans()] if found else self._check_fans()

    def _motion(self, best: Rival | None, aligned: Callable[[], Survey]) -> Finding | None:
        """Return the drift or the jitter of the views, if --align would remove it."""
        if not self._beam.plain:
            return None
        found = best.finding if best and best.finding.kind == DRIFT.kind else None
        if not found and not self._survey.settings.axis.align and (shift := find_jitter(self._survey)):
            found = JITTER.given({"align": True}, shift=shift)
        # Views that are in the wrong order, or have wrong angles, seem to move too. So the alignment is tried, unless
        # the sinogram leaves too little to judge it by.
        if found and self._plane and (self._plane.is_visible or self.is_plain()):
            after = Judge(aligned(), self._reduced, True)
            return found if GUESSED * after._total() < self._total() and not after.is_plain() else None
        return found

    @property
    def _main(self) -> Contest | None:
        """The contest whose residual is judged: that of the source's plane, unless the geometry has no such plane."""
        return self._plane if self._beam.plain else self._volume

    def _total(self) -> float:
        return self._main.residual.score + self._main.residual.noise if self._main else 0.0

    def is_plain(self) -> bool:
        """Say whether the residual shows in any image, and is far beyond the noise and what pixels cannot model."""
        return bool(self._main and self._total() - _SURELY_NO_NOISE * self._main.rough > _PLAIN**2)

    def _unexplained(self) -> Finding | None:
        """Return a residual that is plain, or of which another geometry would explain half without being proved."""
        suspect = self._main and self._main.is_visible and any(rival.gain > GUESSED for rival in self.rivals)
        kind = UNEXPLAINED if self._beam.plain else WRONG_POSES
        return kind.given(residual=math.sqrt(self._total())) if suspect or self.is_plain() else None

    def _uneven_light(self) -> Finding | None:
        """Return a plain residual that stays in its columns, unless stripes or the flats' noise account for it."""
        if not (self._fit and self._plane and is_full_turn(self._survey.detector)):
            return None
        steady, stripes = self._plane.residual.steady, rough_variance(self._survey.sample.values.mean(axis=1))
        plain = steady - _SURELY_NO_NOISE * self._fit.expected_noise(stripes) > _PLAIN**2
        return UNEVEN_LIGHT.given(residual=math.sqrt(steady)) if plain else None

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

"""Judging the geometry of a scan: which rival wins, and what is left to say if none does."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tomorecon.calibration.fit import FEWEST_RAYS, VOLUME_RAYS, Fit
from tomorecon.calibration.motion.jumps import find_jumps
from tomorecon.calibration.reduced import Reduced
from tomorecon.calibration.rivals import (
    EITHER_OR,
    GUESSED,
    STATED,
    Contest,
    Rival,
    at_row,
    winner,
)
from tomorecon.corrections.survey import Survey
from tomorecon.filters.profiles import object_slices
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.detector import detector_tilt
from tomorecon.geometry.grids import plane_rows
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.geometry_faults import JUMP, WRONG_POSES
from tomorecon.settings.values import runs

FEWEST_JUDGED, _FEWEST_ROWS = 12, 6  # the rows are coarse ones
PLAIN = 0.05  # the relative residual at which artefacts are plain in any image
SURELY_NO_NOISE = 20  # times the variance of white noise. A detector's blur hides a few times that variance


class Judge:
    """Weighs the geometry of a `survey` against its rivals, on all its views or only the `selected` ones.

    It serves any poses, by a fit of all rows. A level circle has more rivals, and a `CircleJudge` of its own.
    """

    _UNEXPLAINED = WRONG_POSES

    def __init__(self, survey: Survey, reduced: Reduced, selected: bool = False) -> None:
        self._survey, self._reduced, self.geometry = survey, reduced, survey.geometry
        views = survey.sample.views
        self._views = np.flatnonzero(survey.selected(views)) if selected else np.arange(len(views))

    @cached_property
    def _volume(self) -> Contest | None:
        geometry = self._survey.geometry
        fit = self._volume_fit(geometry) if plane_rows(geometry) is not None else None
        return Contest(self._survey, fit, geometry) if fit else None

    @property
    def _main(self) -> Contest | None:
        """The contest whose residual is judged."""
        return self._volume

    @cached_property
    def rivals(self) -> list[Rival]:
        """Every explanation that was tried."""
        return [*self._volume.direction(), *self._volume.signs()] if self._volume else []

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
        if not best and (jumps := find_jumps(self._survey)).views:
            return [JUMP.given(views=runs(jumps.views))]
        found = best.finding if best and self._is_sure(best, centred) else self._unexplained()
        return [found] if found else []

    def residual(self) -> list[Finding]:
        """Return the residual if it is plain, without trying any rival."""
        return [self._UNEXPLAINED.given(residual=math.sqrt(self._total()))] * self.is_plain()

    @staticmethod
    def _is_sure(best: Rival, centred: bool) -> bool:
        """Say whether the winner is to be named. Without a sure centre, it needs far more proof."""
        return centred or best.is_stricter or best.gain > STATED**2

    def _total(self) -> float:
        return self._main.residual.score + self._main.residual.noise if self._main else 0.0

    def is_plain(self) -> bool:
        """Say whether the residual shows in any image, and is far beyond the noise and what pixels cannot model."""
        return bool(self._main and self._total() - SURELY_NO_NOISE * self._main.rough > PLAIN**2)

    def _unexplained(self) -> Finding | None:
        """Return a residual that is plain, or of which another geometry would explain half without being proved."""
        suspect = self._main and self._main.is_visible and any(rival.gain > GUESSED for rival in self.rivals)
        return self._UNEXPLAINED.given(residual=math.sqrt(self._total())) if suspect or self.is_plain() else None

    def _volume_fit(self, geometry: Geometry) -> Fit | None:
        n_rows, _, n_rays = self._survey.scan.shape
        tall = n_rows * detector_tilt(geometry).aspect >= _FEWEST_ROWS * math.ceil(n_rays / VOLUME_RAYS)
        if not tall or n_rays < FEWEST_RAYS or len(self._reduced.views) < FEWEST_JUDGED:
            return None
        fit = Fit.of_volume(self._reduced, geometry, self._survey.threads)
        return fit if len(object_slices(fit.values)) else None

"""The hypotheses that are tried on a fit: each fault of the table at its estimated size, and the discrete choices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomorecon.calibration.acting import (
    CHOICE_GAIN,
    CHOICE_SIGMAS,
    FITTED_GAIN,
    FITTED_SIGMAS,
    VISIBLE_RESIDUAL,
    VISIBLE_SHIFT,
    Hypothesis,
)
from tomorecon.calibration.center import find_center
from tomorecon.calibration.faults import FAULTS, Sizes, fan_tangent, geometry_with, reversed_turn
from tomorecon.calibration.fit import Fit, Residual
from tomorecon.calibration.linear_test import LinearTest, Measurement
from tomorecon.calibration.remedies import (
    REMEDIES,
    Remedy,
    center_is_stated,
    direction_remedy,
    turns_as_read,
    usual_stretches,
)
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import rough_variance
from tomorecon.filters.profiles import some_views
from tomorecon.formats.scan import angles_are_assumed, stated_pose
from tomorecon.geometry.base import POSE, Geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.grids import plane_of
from tomorecon.reporting.geometry_faults import SIGN

_NEAR_CENTER = 0.1  # of the detector
_WIDE_FANS = (-0.45, -0.2, 0.2, 0.45)  # tangents of half the opening, from which the linear test reaches all others
_VIEWS_FOR_AN_ERROR = 24  # with fewer, a few wrong rays can pass for a fault, and only a trial is evidence
_VISIBLE_TIP = 0.04  # of the rows
_NEAR_SPAN = 0.03  # the logarithm of a stretch of the angles that the linear test finds by itself


class Examination:
    """The linear test of some `faults` in one `fit`, and the hypotheses that follow from it."""

    def __init__(self, survey: Survey, fit: Fit, geometry: Geometry, faults: Sequence[str]) -> None:
        self.survey = survey
        self.fit = fit
        self.geometry = geometry
        self.faults = tuple(faults)
        numbers = survey.sample.views
        used = numbers[fit.views]
        # The fit may leave out a few views at the ends, but no more than it leaves out between two of its own.
        reach = np.ptp(used) / len(used)
        first = max(numbers[0], used.min() - reach)
        last = min(numbers[-1], used.max() + reach)
        times = (numbers - first) / (last - first) - 0.5
        self.test = LinearTest(fit, geometry, times, free=[name for name in faults if name in ("center", "hardening")])
        # An estimated centre bends to suit its geometry, so every other geometry gets its own.
        self._adjustable = ["center"] if "center" in faults and not center_is_stated(survey) else []
        # Edges that are sharper than a bin alias, and then act like noise. They show in fourth differences too.
        views = some_views(survey.sample.values)
        self.rough = fit.noise_energy(rough_variance(views - views.mean(axis=1, keepdims=True)))

    @cached_property
    def first(self) -> Measurement:
        """The test in the geometry as it is. Beam hardening is undone, since it would dilute every comparison."""
        first = self.test.measure(self.faults, {})
        if "hardening" not in self.faults or not _shows(first.residual):
            return first
        steps = first.steps
        is_hardened = steps["hardening"].size > 0 and steps["hardening"].significance > CHOICE_SIGMAS
        if not is_hardened and all(steps[name].significance < CHOICE_SIGMAS for name in self._adjustable):
            return first
        sizes, _ = self.test.undo("hardening", first, self._adjustable)
        return self.test.measure(self.faults, sizes) if sizes else first

    @cached_property
    def residual(self) -> Residual:
        return self.first.residual if self.faults else self.fit.residual(self.geometry)

    @property
    def is_visible(self) -> bool:
        """Whether the residual is so far above the noise that a fault could be proved, and would show."""
        return _shows(self.residual)

    @cached_property
    def turning(self) -> float:
        """The energy by which the views change as the object turns. If it is zero, any angles give the same image."""
        change = self.fit.measure(self.fit.weighted(self.fit.values))
        return change.moving if change.moving > max(change.floor, VISIBLE_RESIDUAL**2) + self.rough else 0.0

    def score(self, trial: Geometry) -> float:
        return self._residual_in(trial).score

    def fitted(self, name: str) -> Iterator[Hypothesis]:
        """Yield one fault of the table at its best size, if the linear test or a large residual gives cause."""
        significance = self.first.significance(name)
        # A wrong centre row leaves only a faint residual, even where it distorts the image.
        has_room = self.is_visible or (name == "center_row" and self.residual.moving > self.residual.floor)
        if significance < (1 if has_room else FITTED_SIGMAS):
            return
        sizes, residual = self.test.undo(name, self.first, self._adjustable)
        hypothesis = self._of_sizes(name, sizes, residual, is_fitted=True)
        if sizes.get(name) in FAULTS[name].limits:  # it has run away, and only mimics something else
            return
        if name == "span":
            hypothesis = self._rounded_span(hypothesis)
        has_enough_views = len(self.fit.views) >= _VIEWS_FOR_AN_ERROR
        yield replace(hypothesis, other_sigmas=significance if has_enough_views else 0.0)

    def _rounded_span(self, fitted: Hypothesis) -> Hypothesis:
        """Return a usual span in place of a `fitted` one, if it is as good. Such a mistake is always worth a word."""
        stretch = min(usual_stretches(self.survey), key=lambda usual: abs(usual - fitted.sizes["span"]))
        if abs(stretch - fitted.sizes["span"]) > min(_NEAR_SPAN, abs(stretch) / 2) or fitted.gain <= 1:
            return fitted
        sizes = {**fitted.sizes, "span": stretch}
        residual = self.test.residual(sizes)
        if residual.score > CHOICE_GAIN * fitted.after.score:
            return fitted
        return replace(self._of_sizes("span", sizes, residual, is_fitted=True), is_visible=True)

    def center(self) -> Iterator[Hypothesis]:
        """Yield the centre that opposite views give. It has not been fitted to the residual, so it is a choice."""
        shift = self._recentred(self.geometry).center - self.geometry.center
        if abs(shift) <= max(2 * VISIBLE_SHIFT, self.fit.bins[0] / 8):
            return
        sizes = {**self.first.sizes, "center": shift}
        # In a round object a wrong centre leaves only a steady residual, so here that counts too.
        before, after = (_with_steady(each) for each in (self.residual, self.test.residual(sizes)))
        choice = replace(self._of_sizes("center", sizes, after, is_fitted=False), before=before, is_visible=True)
        # Opposite views are a second witness, unless they point far off. Then they may have matched by chance.
        is_confirmed = abs(shift) < _NEAR_CENTER * self.geometry.n_rays
        yield replace(choice, is_fitted=not is_confirmed, other_sigmas=CHOICE_SIGMAS if is_confirmed else 0.0)

    def spans(self) -> Iterator[Hypothesis]:
        """Yield the best of the usual spans, which are too far off for the linear test, and then that span refined."""
        stretches = [stretch for stretch in usual_stretches(self.survey) if abs(stretch) > _NEAR_SPAN]
        if (
            not self.is_visible
        ):  # a full turn that is taken for less gives an image that is wrong, but nearly consistent
            has_cause = angles_are_assumed(self.survey.scan) or self.residual.moving > self.residual.floor / 2
            stretches = [stretch for stretch in stretches if stretch > 0 and has_cause]
        # The same span with and without a view at its end differs by little, so one trial serves both.
        for stretch in {round(stretch / _NEAR_SPAN / 4): stretch for stretch in reversed(stretches)}.values():
            sizes: Sizes = {**self.first.sizes, "span": stretch}
            sizes = {**sizes, "center": self._center_for(geometry_with(self.geometry, sizes)) - self.geometry.center}
            # Fewer degrees leave the image more freedom, as a fitted size does.
            usual = self._of_sizes("span", sizes, self.test.residual(sizes), is_fitted=stretch < 0)
            usual = replace(usual, is_visible=self.turning > 0)
            if usual.gain > 1 and _shows(usual.after):
                sizes, residual = self.test.undo("span", self.test.measure(["span"], sizes), self._adjustable)
                refined = self._rounded_span(self._of_sizes("span", sizes, residual, is_fitted=True))
                if refined.sizes["span"] in stretches:
                    usual = replace(refined, is_fitted=usual.is_fitted)
                else:
                    yield refined
            yield usual

    def wide_fans(self) -> Iterator[Hypothesis]:
        """Yield the best fan that is too far from the one in use for the linear test, if the residual is large."""
        if self.residual.moving - self.residual.floor < (3 * VISIBLE_RESIDUAL) ** 2:
            return
        starts = [{**self.first.sizes, "fan": tangent - fan_tangent(self.geometry)} for tangent in _WIDE_FANS]
        score, best = min((self.test.residual(sizes).score, place) for place, sizes in enumerate(starts))
        if score < self.residual.score:
            refined = self.test.undo("fan", self.test.measure(["fan"], starts[best]), self._adjustable)
            yield self._of_sizes("fan", *refined, is_fitted=True)

    def direction(self) -> Iterator[Hypothesis]:
        """Yield the other direction of turn, unless it would only mirror the image."""
        if fan_tangent(self.geometry):
            trial = reversed_turn(self.geometry)
            after = self._residual_in(trial.replace(center=self._center_for(trial)))
            yield self._choice(direction_remedy(self.survey), after)

    def signs(self) -> Iterator[Hypothesis]:
        """Yield the other signs of a slant, a yaw and a pitch. Each is also tried in the other direction of turn."""
        survey = self.survey
        asked = survey.settings.geometry.changed()
        directions = (False, True) if fan_tangent(self.geometry) else (False,)
        for name in POSE[:3]:
            value = -getattr(self.geometry, name, 0.0)
            option = name.removesuffix("_deg")
            is_open = len(stated_pose(survey.scan).poses) > 1 and option not in asked
            if not value or not (is_open or self.is_visible):
                continue
            flipped = self.geometry.replace(**{name: value})
            for reverse in directions:
                remedy = {option: value}
                if reverse:
                    remedy["reverse"] = not survey.settings.turning.reverse
                adoption = {"pose": {name: value}, "turn_reversed": reverse == turns_as_read(survey)}
                after = self._residual_in(reversed_turn(flipped) if reverse else flipped)
                yield self._choice(Remedy(SIGN.given(remedy), adoption if is_open else None), after)

    def _residual_in(self, trial: Geometry) -> Residual:
        return self.fit.residual(trial, self.test.values(self.first.sizes) if self.faults else None)

    def _choice(self, remedy: Remedy, after: Residual) -> Hypothesis:
        """Return a choice that mirrors the image or a part of it, which always shows."""
        finding = remedy.finding.with_figures(residual=math.sqrt(self.residual.score), left=math.sqrt(after.score))
        return Hypothesis(
            finding=finding,
            adoption=remedy.adoption,
            before=self.residual,
            after=after,
            is_fitted=False,
            is_visible=True,
        )

    def _of_sizes(self, name: str, sizes: Sizes, after: Residual, is_fitted: bool) -> Hypothesis:
        sizes = {name: 0.0, **sizes}
        hypothesis = self._choice(REMEDIES[name](self.survey, sizes), after)
        shift = math.hypot(
            *(
                size * self.first.shifts.get(each, 0)
                for each, size in sizes.items()
                if each in (name, *FAULTS[name].partners)
            )
        )
        is_visible = shift > VISIBLE_SHIFT or self.residual.score - after.score > VISIBLE_RESIDUAL**2
        if name == "center_row":
            is_visible = abs(sizes[name]) > _VISIBLE_TIP * self.survey.scan.shape[0]
        handicap = self._handicap(name, sizes, after) if after.score < self.residual.score else 1.0
        return replace(hypothesis, sizes=sizes, is_fitted=is_fitted, is_visible=is_visible, handicap=handicap)

    def _handicap(self, name: str, sizes: Sizes, after: Residual) -> float:
        """Return how much of a hypothesis's gain is owed to its asking less of the data."""
        if name == "span" and sizes["span"] < 0:  # the angles in use get arcs of that length too
            length = max(round(len(self.fit.views) * math.exp(sizes["span"])), 8)
            values = self.test.values(self.first.sizes)
            parts = [self.fit.part(part).residual(self.geometry, values[:, part]) for part in _ends(length)]
            handicap = max(self.residual.score / float(np.mean([part.score for part in parts])), 1.0)
            # Far fewer degrees also bring the views closer together, so that sharp edges alias less.
            return handicap * math.exp(-sizes["span"])
        if name in ("center", "center_row", "fan"):
            return 1 / min(self.fit.strictness(geometry_with(self.geometry, sizes)) or 1, 1)
        return 1.0

    def _center_for(self, trial: Geometry) -> float:
        """Return the centre that goes with a `trial`, unless one was stated. An estimate bends to suit its geometry."""
        return trial.center if center_is_stated(self.survey) else self._recentred(trial).center

    def _recentred(self, trial: Geometry) -> Geometry:
        if not is_circular(trial):
            return trial
        found = find_center(self.fit.values, plane_of(self.fit.coarse(trial)), clean=False)
        return trial if found.is_unsure else trial.replace(center=(found.center + 0.5) * self.fit.bins[0] - 0.5)


def _shows(residual: Residual) -> bool:
    return residual.score > max(FITTED_GAIN * residual.floor, VISIBLE_RESIDUAL**2)


def _with_steady(residual: Residual) -> Residual:
    steady = residual.steady
    return residual._replace(moving=max(residual.moving, 0) + steady, by_view=residual.by_view + steady)


def _ends(length: int) -> tuple[slice, slice]:
    return slice(length), slice(-length, None)

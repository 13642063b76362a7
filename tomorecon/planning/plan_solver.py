"""A solver for a whole volume: what a method would choose for each slice is chosen once, and shared."""

import math
import statistics
from dataclasses import replace
from typing import Any

from tomorecon.corrections.stripes import RINGS
from tomorecon.corrections.survey import SUSPECT_INPUT
from tomorecon.corrections.zingers import ZINGERS
from tomorecon.formats.scan import Guess, is_simulated
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.grids import plane_of
from tomorecon.planning.choices.base import Choice, Sample, settled
from tomorecon.planning.choices.objects import FROM_THE_DATA, check_metal
from tomorecon.planning.completion import Completion
from tomorecon.planning.methods import AUTO
from tomorecon.planning.plan import Plan
from tomorecon.planning.solver import Solver, is_auto
from tomorecon.projection.fourier import FOURIER, suits_fourier
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag
from tomorecon.solvers.result import Result, overall_reason

_FOURIER_FROM = 600, 512  # views and pixels across, from which that model is at least twice as fast


class PlanSolver(Solver):
    """A `Solver` for the sinograms that a plan prepares. It solves on the grid with the margin.

    Where the slices are coupled, that is the fan in the source's plane, unless the `geometry` of a slab is given.
    """

    def __init__(
        self, plan: Plan, options: SolverSettings, threads: int | None = None, geometry: Geometry | None = None
    ) -> None:
        geometry, self._plan = geometry or plane_of(plan.geometry).select_views(plan.typical_views), plan
        completion = Completion(geometry, bool(plan.grid.margin), len(plan.kept_views) < plan.scan.shape[1])
        super().__init__(options, geometry, threads, completion, plan.shared, plan.geometry)
        self.support.place(plan.sides, tuple((pad, pad) for pad in plan.grid.pads), plan.slices)
        if self.warm and plan.sample is None and "cutoff" not in self.shared:  # format version 1 began from zero
            self.warm, self.settings["start"] = False, "zero"

    def settle(self) -> Plan:
        """Return the plan with the shared choices made, each in the light of those before it."""
        plan, slices = self._plan, self._plan.slicing.n_slices
        work = slices * math.prod(self.geometry.shape) * self.geometry.n_angles
        sample = Sample(*plan.prepare_sample()[:2], work, len(plan.slices) / slices)
        own = [PlanSolver._choose_start, PlanSolver._choose_strength, PlanSolver._choose_stop]
        # Most other faults cast streaks too, or raise a bright rim, and replacing rays does not help against those.
        consistent = all(each.kind in (RINGS.kind, ZINGERS.kind, SUSPECT_INPUT.kind) for each in plan.findings)
        checks = [check_metal] * (consistent and not is_simulated(plan.scan) and self.has_fbp)
        shared, guesses, findings = settled(
            lambda shared: PlanSolver(replace(plan, shared=shared), self.options, self.threads),
            sample,
            [PlanSolver._choose_model, *FROM_THE_DATA, PlanSolver._choose_model, *checks, *own],
        )
        return replace(plan, shared=shared, guesses=(*plan.guesses, *guesses), findings=(*plan.findings, *findings))

    def _choose_model(self, sample: Sample) -> Choice | None:
        geometry = self.geometry
        large = geometry.n_angles >= _FOURIER_FROM[0] and min(geometry.shape[0], geometry.n_rays) >= _FOURIER_FROM[1]
        # Direct back-projection is quicker for a small region, since it pays only for that.
        small = not self.method.needs_overlap and 6 * math.prod(self._plan.shape[-2:]) < math.prod(geometry.shape)
        given = self.options.tuning.model or self.settings["model"] == FOURIER
        if (
            given
            or small
            or self.support.rule
            or not (large and self.method.fourier and suits_fourier(self._plan.geometry))
        ):
            return None
        text = "fourier, which is far faster than linear at this size"
        return Choice({"model": FOURIER}, [Guess("model", text, "--model")])

    def _choose_start(self, sample: Sample) -> Choice | None:
        if self.method.head_start and self.has_fbp and not self.options.changed().keys() & {"iterations", "stop"}:
            text = "from FBP, since the method runs until it converges"
            return Choice({"head_start": True}, [Guess("start", text, "--iterations")])
        if not self.warm:
            return None
        cutoff = statistics.median_high(map(self.choose_cutoff, sample.values))
        text = f"from FBP, with half of the amplitude left at {cutoff:g} cycles a bin"
        return Choice({"cutoff": cutoff}, [Guess("start", text, "--start")])

    def _choose_strength(self, sample: Sample) -> Choice | None:
        name = self.method.strength
        if self._is_whole or not name or not is_auto(self._arguments.get(name, "auto")):
            return None
        if self._plan.slicing.coupled and name == "sparsity":  # a count does not carry over to slices with less in them
            return None
        values = [trial.parameters[name] for trial in self._trials(sample, iterations=1)]
        value = statistics.median_high(values)
        text = f"{value:.4g} for all slices, from a sample of {len(values)}"
        return Choice({name: value}, [Guess(name, text, flag(self.method.option_for(name)))])

    def _choose_stop(self, sample: Sample) -> Choice | None:
        # A prior ends by its own test, and progress needs to know about when.
        if self._plan.slicing.coupled and self.method.strength and not self.known.levels:
            return Choice({"expected_iterations": self.solve(sample.values[0], sample.bad[0]).iterations})
        # The default's slices all get the same count, so that no step in noise or sharpness lies between them.
        by_default = self.options.changed().get("method", AUTO) == AUTO and self.method.strength
        by_default = by_default and not self.known.levels and "metal" not in self.settings
        # A sample that is no true scan of a slice says nothing of when to stop.
        if (
            self._is_whole
            or not is_circular(self._plan.geometry)
            or not (self.method.cap or by_default)
            or not is_auto(self.settings.get("stop", "auto"))
        ):
            return None
        trials = self._trials(sample)
        if overall_reason(tuple(trial.stop_reason for trial in trials)) == "diverged":
            return None  # the first slab will say so
        counts = [max(trial.iterations, 1) for trial in trials]
        count = max(counts) if by_default else round(statistics.geometric_mean(counts))  # a prior cannot overshoot
        text = f"after {count} iterations in all slices, from a sample of {len(trials)}"
        counted = {"iterations": count} if by_default or count < self.settings["iterations"] else {}
        return Choice({"stop": "none" if by_default else None} | counted, [Guess("stop", text, "--stop")])

    @property
    def _is_whole(self) -> bool:
        """Whether one trial would be the whole job. Then the method may as well choose for itself."""
        return self._plan.scan.shape[0] == 1 and self._plan.geometry.shape == self.geometry.shape

    def _trials(self, sample: Sample, **changes: Any) -> list[Result]:
        return [self.solve(*one, **changes) for one in zip(sample.values, sample.bad, strict=True)]

"""A solver for a whole volume: what a method would choose for each slice is chosen once, and shared."""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.planning.completion import Completion
from tomorecon.planning.plan import Plan, Rays
from tomorecon.planning.solver import Solver, is_auto, stopped_automatically
from tomorecon.planning.start import favours_a_prior, nearest_filter
from tomorecon.projection.fourier import FOURIER, suits_fourier
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag
from tomorecon.signals.arrays import Array
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import Result, overall_reason

_FOURIER_FROM = 600, 512  # views and pixels across, from which that model is at least twice as fast
_FDK_FROM = 2**28  # voxels that are solved together

_Sample: TypeAlias = Callable[[], Rays]


class _Choice(NamedTuple):
    """Arguments for all slices, and their lines in the summary."""

    shared: dict[str, Any]
    guesses: list[Guess]


class PlanSolver(Solver):
    """A `Solver` for the sinograms that a plan prepares. It solves on the grid with the margin.

    For a cone beam, that is the fan in the source's plane, unless the `geometry` of some slices is given.
    """

    def __init__(
        self, plan: Plan, options: SolverSettings, threads: int | None = None, geometry: Geometry | None = None
    ) -> None:
        self._options, self._shared = options, dict(plan.shared)
        self.expected = self._shared.pop("expected_iterations", None) or self._shared.get("iterations")
        chosen = {name: self._shared.pop(name) for name in ("method", "filter", "model") if name in self._shared}
        if chosen:
            options = SolverSettings.pick(options.changed() | chosen)
        geometry = geometry or beam_of(plan.geometry).plane()
        super().__init__(
            options,
            geometry,
            threads,
            Completion(geometry, bool(plan.grid.margin), len(plan.kept_views) < plan.scan.shape[1]),
        )
        self.check_beam(plan.detector)
        if self.warm and plan.sample is None and "cutoff" not in self._shared:  # format version 1 began from zero
            self.warm, self.settings["start"] = False, "zero"

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        if self.warm and "stop" not in self._shared and is_auto(self.settings["stop"]):
            callback = None  # it only shows progress, which is not worth a second run
        result = super().solve(sinograms, bad, callback, **self._shared | changes)
        return stopped_automatically(result) if "iterations" in self._shared else result

    def settle(self, plan: Plan) -> Plan:
        """Return `plan` with the shared choices made, each in the light of those before it."""
        solver, sample = self, cache(plan.prepare_sample)
        for choose in (
            PlanSolver._choose_model,
            PlanSolver._choose_start,
            PlanSolver._choose_strength,
            PlanSolver._choose_stop,
        ):
            if choice := choose(solver, plan, sample):
                plan = replace(plan, shared=plan.shared | choice.shared, guesses=(*plan.guesses, *choice.guesses))
                solver = PlanSolver(plan, self._options, self.threads)
        return plan

    def _choose_model(self, plan: Plan, sample: _Sample) -> _Choice | None:
        geometry = self.geometry
        large = geometry.n_angles >= _FOURIER_FROM[0] and min(geometry.shape[0], geometry.n_rays) >= _FOURIER_FROM[1]
        if self._options.tuning.model or not (large and self.method.fourier and suits_fourier(geometry)):
            return None
        text = "fourier, which is far faster than linear at this size"
        return _Choice({"model": FOURIER}, [Guess("model", text, "--model")])

    def _choose_start(self, plan: Plan, sample: _Sample) -> _Choice | None:
        if not self.warm:
            return None
        cutoff = statistics.median_high(map(self.choose_cutoff, sample()[0]))
        if plan.slicing.coupled and math.prod(plan.geometry.shape) >= _FDK_FROM and not self._options.changed():
            name = nearest_filter(cutoff)
            text = f"FDK with the filter {name}, since iterating on so large a cone-beam volume takes hours"
            return _Choice({"method": "fbp", "filter": name}, [Guess("method", text, "--method")])
        guesses = [Guess("start", f"from FBP, with half of the amplitude left at {cutoff:g} cycles a bin", "--method")]
        if favours_a_prior(self.geometry, cutoff):
            text = "the default. On views this few, noisy or limited, total variation is likely to do clearly better"
            guesses.append(Guess("method", text, "--method tv"))
        return _Choice({"cutoff": cutoff}, guesses)

    def _choose_strength(self, plan: Plan, sample: _Sample) -> _Choice | None:
        name = self.method.strength
        if self._is_whole(plan) or not name or not is_auto(self._arguments.get(name, "auto")):
            return None
        if plan.slicing.coupled and name == "sparsity":  # a count does not carry over to slices with less in them
            return None
        values = [trial.parameters[name] for trial in self._trials(sample, iterations=1)]
        value = statistics.median_high(values)
        text = f"{value:.4g} for all slices, from a sample of {len(values)}"
        return _Choice({name: value}, [Guess(name, text, flag(self.method.option_for(name)))])

    def _choose_stop(self, plan: Plan, sample: _Sample) -> _Choice | None:
        if (
            plan.slicing.coupled and self.method.strength
        ):  # a prior ends by its own test, and progress needs to know about when
            return _Choice({"expected_iterations": self.solve(*(part[0] for part in sample()[:2])).iterations}, [])
        if self._is_whole(plan) or not self.method.cap or not is_auto(self.settings["stop"]):
            return None
        trials = self._trials(sample)
        if overall_reason(tuple(trial.stop_reason for trial in trials)) == "diverged":
            return None  # the first slab will say so
        count = round(statistics.geometric_mean(max(trial.iterations, 1) for trial in trials))
        text = f"after {count} iterations in all slices, from a sample of {len(trials)}"
        counted = {"iterations": count} if count < self.settings["iterations"] else {}
        return _Choice({"stop": None} | counted, [Guess("stop", text, "--stop")])

    def _is_whole(self, plan: Plan) -> bool:
        """Say whether one trial would be the whole job. Then the method may as well choose for itself."""
        return plan.scan.shape[0] == 1 and plan.geometry.shape == self.geometry.shape

    def _trials(self, sample: _Sample, **changes: Any) -> list[Result]:
        return [self.solve(*one, **changes) for one in zip(*sample()[:2], strict=True)]

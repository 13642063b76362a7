"""A solver for a whole volume: what a method would choose for each slice is chosen once, and shared."""

import statistics
from dataclasses import replace
from typing import Any

from tomorecon.arrays import Array
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import beam_of
from tomorecon.planning.completion import Completion
from tomorecon.planning.plan import Plan
from tomorecon.planning.solver import Solver, is_auto, stopped_automatically
from tomorecon.planning.start import favours_a_prior
from tomorecon.projection.fourier import FOURIER
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import Result, overall_reason

_FOURIER_FROM = 600, 512  # views and pixels across, from which that model is at least twice as fast


class PlanSolver(Solver):
    """A `Solver` for the sinograms that a plan prepares. It solves on the grid with the margin."""

    def __init__(self, plan: Plan, options: SolverSettings, threads: int | None = None) -> None:
        self._options, self._shared = options, dict(plan.shared)
        if "model" in self._shared:
            options = replace(options, tuning=replace(options.tuning, model=self._shared.pop("model")))
        geometry = plan.geometry
        super().__init__(
            options, geometry, threads, Completion(geometry, bool(plan.margin), len(plan.views) < plan.scan.shape[1])
        )
        self._can_warm, self.warm = self.warm, "cutoff" in self._shared

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        if self.warm and "stop" not in self._shared and is_auto(self.settings["stop"]):
            callback = None  # it only shows progress, which is not worth a second run
        result = super().solve(sinograms, bad, callback, **self._shared | changes)
        return stopped_automatically(result) if "iterations" in self._shared else result

    def settle(self, plan: Plan) -> Plan:
        """Return `plan` with the shared choices made, each in the light of those before it."""
        solver = self
        for choose in (
            PlanSolver._choose_model,
            PlanSolver._choose_start,
            PlanSolver._choose_strength,
            PlanSolver._choose_stop,
        ):
            if choice := choose(solver, plan):
                plan = replace(plan, shared=plan.shared | choice[0], guesses=(*plan.guesses, *choice[1:]))
                solver = PlanSolver(plan, self._options, self.threads)
        return plan

    def _choose_model(self, plan: Plan) -> tuple[Any, ...] | None:
        geometry = self.geometry
        large = geometry.n_angles >= _FOURIER_FROM[0] and min(geometry.shape[0], geometry.n_rays) >= _FOURIER_FROM[1]
        if self._options.tuning.model or not (large and self.method.fourier and beam_of(geometry).parallel):
            return None
        return {"model": FOURIER}, Guess("model", "fourier, which is far faster than linear at this size", "--model")

    def _choose_start(self, plan: Plan) -> tuple[Any, ...] | None:
        if not self._can_warm:
            return None
        cutoff = statistics.median_high(map(self.choose_cutoff, plan.prepare_sample()[0]))
        guesses = [Guess("start", f"from FBP, with half of the amplitude left at {cutoff:g} cycles a bin", "--method")]
        if favours_a_prior(self.geometry, cutoff):
            text = "the default. On views this few, noisy or limited, total variation is likely to do clearly better"
            guesses.append(Guess("method", text, "--method tv"))
        return {"cutoff": cutoff}, *guesses

    def _choose_strength(self, plan: Plan) -> tuple[Any, ...] | None:
        name = self.method.strength
        if plan.scan.shape[0] == 1 or not name or not is_auto(self._arguments.get(name, "auto")):
            return None
        values = [trial.parameters[name] for trial in self._trials(plan, iterations=1)]
        value = statistics.median_high(values)
        text = f"{value:.4g} for all slices, from a sample of {len(values)}"
        return {name: value}, Guess(name, text, flag(self.method.option_for(name)))

    def _choose_stop(self, plan: Plan) -> tuple[Any, ...] | None:
        if plan.scan.shape[0] == 1 or not self.method.cap or not is_auto(self.settings["stop"]):
            return None
        trials = self._trials(plan)
        if overall_reason(tuple(trial.stop_reason for trial in trials)) == "diverged":
            return None  # the first slab will say so
        count = round(statistics.geometric_mean(max(trial.iterations, 1) for trial in trials))
        text = f"after {count} iterations in all slices, from a sample of {len(trials)}"
        return {"stop": None} | ({"iterations": count} if count < self.settings["iterations"] else {}), Guess(
            "stop", text, "--stop"
        )

    def _trials(self, plan: Plan, **changes: Any) -> list[Result]:
        return [self.solve(*one, **changes) for one in zip(*plan.prepare_sample()[:2], strict=True)]

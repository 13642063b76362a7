"""A method made ready to run: its options checked, and its defaults filled in."""

import statistics
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, TomoreconWarning, choose
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.planning.completion import Completion
from tomorecon.planning.methods import METHODS
from tomorecon.planning.plan import Plan
from tomorecon.projection.kernels.rays import MODELS
from tomorecon.projection.projector import Projector
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag, plain
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import History, Result, overall_reason
from tomorecon.solvers.rules.constraints import Box, NonNegative
from tomorecon.solvers.rules.grazing import USUAL_SHARE, long_rays
from tomorecon.solvers.rules.relaxation import make_rule
from tomorecon.solvers.rules.stopping import parse_stop
from tomorecon.threads import thread_count


class Solver:
    """A method with its options checked and its defaults filled in, ready for slabs of one geometry."""

    def __init__(self, options: SolverSettings, geometry: Geometry, threads: int | None = None) -> None:
        chosen, given = options.chosen, options.changed()
        self.name = chosen.method or "sart"
        self.method = choose("method", self.name, METHODS)
        self.geometry, self.threads = geometry, thread_count(threads)
        self.guesses: list[Guess] = []
        for name, value in given.items():
            if not self.method.takes(name) and (name, value) not in (("momentum", False), ("stop", "none")):
                able = [other for other, method in METHODS.items() if method.takes(name)]
                raise InputError(f"The method {self.name} cannot honour {flag(name)}. These can: {', '.join(able)}.")
        self.settings = self._defaults(chosen.method is not None, "iterations" in given) | {
            name: value for name, value in given.items() if self.method.takes(name)
        }
        self._arguments = self._make_arguments()
        # Find a misspelt name now, before any long work.
        parse_stop(self.settings.get("stop"))
        long_rays(np.ones(1), self.settings.get("grazing", 0))
        choose("model", self.settings.get("model", "linear"), MODELS)
        if self.method.takes("momentum"):
            make_rule(self.settings["relaxation"], momentum=False)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.settings.get("model", "linear"), threads=self.threads)

    def describe(self) -> dict[str, Any]:
        """Return every setting in force, for a record."""
        return {name: plain(value) for name, value in self.settings.items()}

    def notes(self) -> list[Guess]:
        """Return what the method assumes or does to the data."""
        share = self.settings.get("grazing", 0)
        if not share or not (short := np.count_nonzero(~long_rays(beam_of(self.geometry).chords(), share))):
            return self.guesses
        text = f"no weight for those that graze or miss the grid, {short} in all"
        return [*self.guesses, Guess("short rays", text, "--grazing")]

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        """Reconstruct a sinogram or a stack. Rays marked `bad` must hold a finite stand-in.

        Divergence shows in the stop reason alone: each workflow reports it in its own way.
        """
        if not self.method.iterative:
            x = self.method.function(self.geometry, sinograms, threads=self.threads, **self._arguments)
            return direct_result(x)
        weights = ~bad if bad is not None and bad.any() else None
        if self.method.clips:
            sinograms = np.maximum(sinograms, 0)
        arguments = self._arguments | changes
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The iteration diverged", TomoreconWarning)
            return self.method.function(self.projector, sinograms, ray_weights=weights, callback=callback, **arguments)

    def _defaults(self, named: bool, counted: bool) -> dict[str, Any]:
        method, parameters = self.method, self.method.parameters
        defaults = {
            name: parameters[name].default
            for name in SolverSettings.declared()
            if name in parameters and method.takes(name)
        }
        defaults = {"method": self.name} | {name: value for name, value in defaults.items() if value is not None}
        if method.iterative:
            defaults["model"] = "linear"
        if method.cap:
            defaults |= {"iterations": method.cap, "stop": "none" if named and counted else "auto"}
        if method.grazing:
            defaults["grazing"] = USUAL_SHARE
        if not named:
            defaults["momentum"] = True
        if method.defaults:
            defaults |= method.defaults(self.geometry)
        if method.clips:
            text = f"clipped to zero, as {self.name.upper()} needs"
            self.guesses.append(Guess("negative data", text, "another --method"))
        return defaults

    def _make_arguments(self) -> dict[str, Any]:
        settings, method = self.settings, self.method
        arguments = {method.renamed.get(name, name): value for name, value in settings.items()}
        if not method.cap:  # a prior's own defaults are automatic, and its automatic stop is its convergence test
            arguments = {name: value for name, value in arguments.items() if not _is_auto(value)}
        constraints: list[Box] = [NonNegative()] * settings.get("nonneg", False)
        if "box" in settings:
            constraints.append(Box(*settings["box"]))
        arguments |= {"constraint": constraints or None, **method.fixed}
        return {name: value for name, value in arguments.items() if name in method.parameters}


class PlanSolver(Solver):
    """A `Solver` for the sinograms that a plan prepares. It solves on the grid with the margin."""

    def __init__(self, plan: Plan, options: SolverSettings, threads: int | None = None) -> None:
        super().__init__(options, plan.geometry, threads)
        self._shared, self._completion = plan.shared, None
        if not self.method.iterative:
            self._completion = Completion(self.geometry, bool(plan.margin), len(plan.views) < plan.scan.shape[1])
            self.geometry = self._completion.geometry

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        if self._completion:
            sinograms = self._completion.apply(sinograms)
        result = super().solve(sinograms, bad, callback, **self._shared | changes)
        if "iterations" not in self._shared:
            return result
        reasons = tuple("auto" if reason == "iterations" else reason for reason in result.slice_stop_reasons)
        return replace(result, stop_reason=overall_reason(reasons), slice_stop_reasons=reasons)

    def settle(self, plan: Plan) -> Plan:
        """Return `plan` with what the method would choose for each slice chosen once, from the plan's sample."""
        stops = bool(self.method.cap) and _is_auto(self.settings["stop"])
        name = self.method.strength
        if plan.scan.shape[0] == 1 or not (stops or (name and _is_auto(self._arguments.get(name, "auto")))):
            return plan
        sinograms, bad, _ = plan.prepare_sample()
        shared: dict[str, Any] = {}
        if name:
            values = [self.solve(*one, iterations=1).parameters[name] for one in zip(sinograms, bad, strict=True)]
            shared[name] = sorted(values)[len(values) // 2]
            guess = Guess(name, f"{shared[name]:.4g} for all slices", flag(self.method.option_for(name)))
        else:
            trials = [self.solve(*one) for one in zip(sinograms, bad, strict=True)]
            if overall_reason(tuple(trial.stop_reason for trial in trials)) == "diverged":
                return plan  # the first slab will say so
            count = round(statistics.geometric_mean(max(trial.iterations, 1) for trial in trials))
            shared |= {"stop": None} | ({"iterations": count} if count < self.settings["iterations"] else {})
            guess = Guess("stop", f"after {count} iterations in all slices", "--stop")
        guess = replace(guess, value=f"{guess.value}, from a sample of {len(sinograms)}")
        return replace(plan, shared=shared, guesses=(*plan.guesses, guess))


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def direct_result(x: Array) -> Result:
    """Wrap the image or volume of a method that does not iterate."""
    count = len(x) if x.ndim == 3 else 1
    return Result(
        x=x,
        iterations=0,
        stop_reason="direct",
        history=History(np.empty((0, count) if x.ndim == 3 else 0)),
        slice_iterations=(0,) * count,
        slice_stop_reasons=("direct",) * count,
    )

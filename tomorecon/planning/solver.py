"""A method made ready to run: its options checked, and its defaults filled in."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.errors.warning import muted
from tomorecon.filters.profiles import linearised
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.rays import ray_chords
from tomorecon.geometry.solid import is_coupled
from tomorecon.machine.threads import thread_count
from tomorecon.planning.completion import Completion
from tomorecon.planning.known import Known, SupportOption, check_materials
from tomorecon.planning.methods import AUTO, CANDIDATES, METHODS, SIRT_OPTIONS
from tomorecon.planning.start import choose_cutoff, count_iterations, start_image
from tomorecon.projection.cone.models import check_cone_model
from tomorecon.projection.cone.upright import NO_ORBIT
from tomorecon.projection.fbp import FBP_MODELS, Window, fbp, has_fbp, streamed_fbp, window_fbp
from tomorecon.projection.projector import PROJECTOR_MODELS, Projector
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag, json_safe
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.result import History, Result, overall_reason
from tomorecon.solvers.rules.constraints import Box, NonNegative
from tomorecon.solvers.rules.grazing import USUAL_SHARE, long_rays
from tomorecon.solvers.rules.relaxation import make_rule
from tomorecon.solvers.rules.stopping import parse_stop
from tomorecon.solvers.variation.wells import usual_iterations, wells
from tomorecon.specimen.metal import Metal, remove_metal

# The options that may have been chosen for the user.
_SHARED_OPTIONS = ("method", "filter", "model", "momentum", "huber", "weight")


class Solver:
    """A method with its options checked and its defaults filled in, ready for slabs of one geometry.

    What was chosen from a sample of the data is `shared` by all slabs. Until the method has been chosen, the first of
    the `candidates` stands in. The `geometry` may be a part or a plane of the `whole` one.
    """

    def __init__(
        self,
        options: SolverSettings,
        geometry: Geometry,
        threads: int | None = None,
        completion: Completion | None = None,
        shared: Mapping[str, Any] | None = None,
        whole: Geometry | None = None,
    ) -> None:
        self.options, self.shared = options, dict(shared or {})
        given = options.changed() | {name: self.shared.pop(name) for name in _SHARED_OPTIONS if name in self.shared}
        self.has_fbp = has_fbp(whole or geometry)
        self.candidates = _candidates(given, self.has_fbp)
        self.name = self.candidates[0] if self.candidates else given.get("method", "sart")
        if self.name.lower() == "fdk":
            raise InputError("FDK is the method fbp, for a cone beam. Give --method fbp.")
        self.method = choose("method", self.name, {AUTO: METHODS["fbp"], **METHODS})
        if "metal" in given:
            self.method = replace(self.method, copies=max(self.method.copies, 9) + 3, scratch=12, projects=True)
        self.geometry, self.threads = geometry, thread_count(threads)
        self.completion = completion or Completion(geometry, wide=False, dropped=False)
        self.guesses: list[Guess] = []
        self.known = Known(**self.shared.pop("known", {}))
        self._head_start = self.shared.pop("head_start", False)
        self.residual = self.shared.pop("residual", None)  # of FBP on the sample
        self.expected = self.shared.pop("expected_iterations", None) or self.shared.get("iterations")
        for name, value in given.items():
            if not self.method.takes(name) and (name, value) not in (("momentum", False), ("stop", "none")):
                able = [other for other, method in METHODS.items() if method.takes(name)]
                raise InputError(f"The method {self.name} cannot honour {flag(name)}. These can: {', '.join(able)}.")
        self.settings = self._defaults("method" in given or bool(self.candidates), "iterations" in given)
        self.settings |= {name: value for name, value in given.items() if self.method.takes(name)}
        self.settings["method"] = self.name
        self.support = SupportOption(given.get("support"))
        check_materials(given.get("materials"))
        self._arguments = self._make_arguments()
        # Find a misspelt name now, before any long work.
        parse_stop(self.settings.get("stop"))
        long_rays(np.ones(1), self.settings.get("grazing", 0))
        choose("model", self.settings["model"], PROJECTOR_MODELS if self.method.iterative else FBP_MODELS)
        self.check_beam(whole or geometry)
        if self.method.takes("momentum"):
            make_rule(self.settings["relaxation"], momentum=False)
        if self.settings.get("start") is None and self.method.takes("start"):
            # SART without a name starts from FBP. Under a constraint, a start from zero predicts unseen views better.
            usual = not given.keys() & {"method", "relaxation", "nonneg", "box"} and self.settings["momentum"]
            usual = usual and self.settings["stop"] in ("auto", "none") and min(geometry.sinogram_shape[-2:]) >= 8
            self.settings["start"] = "fbp" if usual and self.has_fbp else "zero"
        self.warm = choose("start", self.settings.get("start", "zero"), {"zero": False, "fbp": True})

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.settings["model"], threads=self.threads)

    def check_beam(self, geometry: Geometry) -> None:
        """Refuse a method or a model that cannot serve `geometry`."""
        if not self.has_fbp and (not self.method.iterative or "metal" in self.settings):
            raise InputError(NO_ORBIT + " Leave out --metal, which needs FBP." * ("metal" in self.settings))
        if is_coupled(geometry):
            check_cone_model(self.settings["model"])
            if self.method.no_cone:
                raise InputError(self.method.no_cone)

    def describe(self) -> dict[str, Any]:
        """Return every setting in force, for a record."""
        # A prior that is named runs until each slice converges, so the count that the default chose must be stated.
        counted = {name: self.shared[name] for name in ("stop", "iterations") if name in self.shared}
        return {
            name: json_safe(value) for name, value in (self.settings | ({} if self.method.cap else counted)).items()
        }

    def notes(self) -> list[Guess]:
        """Return what the method assumes or does to the data."""
        share = self.settings.get("grazing", 0)
        chords = partial(ray_chords, plane_of(self.geometry))
        if not share or not (short := np.count_nonzero(~long_rays(chords(), share))):
            return self.guesses
        text = f"no weight for those that graze or miss the grid, {short} in each row"
        return [*self.guesses, Guess("short rays", text, "--grazing")]

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        """Reconstruct a sinogram or a stack. Rays marked `bad` must hold a finite stand-in.

        Divergence shows in the stop reason alone: each workflow reports it in its own way.
        """
        if self.warm and "stop" not in self.shared and is_auto(self.settings["stop"]) and isinstance(callback, Ticker):
            callback = None  # showing progress is not worth a second run
        arguments = self._arguments | self.shared | changes
        if self.known.hardening:
            sinograms = linearised(sinograms, self.known.hardening)
        if support := self.support.constraint(lambda: self.projector, sinograms, bad, arguments.pop("slices", None)):
            arguments["constraint"] = [*(arguments["constraint"] or ()), support]
        if metal := self.find_metal(sinograms):
            sinograms, bad = metal.sinograms, np.zeros_like(metal.trace) if bad is None else bad
            bad = bad | metal.trace if self._inpaints else bad & ~metal.trace
        result = self._solved(sinograms, bad, callback, arguments)
        if metal:
            result.x[metal.mask] = np.clip(metal.values, *self.settings.get("box", (-np.inf, np.inf)))
        return stopped_automatically(result) if "iterations" in self.shared else result

    def fbp(self, sinograms: Array, filter: str = "hann") -> Array:
        """Return the filtered back-projection, with stand-ins for what was not measured."""
        (model, threads), completion = self._fbp, self.completion
        return fbp(completion.geometry, completion.apply(sinograms), filter=filter, model=model, threads=threads)

    def direct(self, geometry: Geometry) -> "Solver":
        """Return a plain FBP of the same object in another `geometry`."""
        model = self._fbp[0] if geometry.n_rays == self.geometry.n_rays else "linear"
        options = SolverSettings.pick({"method": "fbp", "model": model})
        return Solver(options, geometry, self.threads, self.completion.like(geometry))

    def find_metal(self, sinograms: Array, with_prior: bool = True) -> Metal | None:
        """Return the metal in `sinograms` and their values without it, if that was asked for and there is any."""
        if "metal" not in self.settings:
            return None
        rule = self.settings["metal"], self.known.matter
        with muted("overhang"):
            return remove_metal(
                self.projector, self.fbp(sinograms), sinograms, *rule, with_prior and not self._inpaints
            )

    def _solved(
        self, sinograms: Array, bad: Array | None, callback: Callback | None, arguments: dict[str, Any]
    ) -> Result:
        if not self.method.iterative:
            return direct_result(self.fbp(sinograms, self.settings["filter"]), self.residual)
        function = self.method.function
        if self.known.levels:
            function = partial(wells, levels=self.known.levels, arc=self.known.arc)
        if "sparsity" in arguments:  # it is given for each slice
            arguments["sparsity"] *= math.prod(self.geometry.shape[:-2])
        if self.method.clips:
            sinograms = np.maximum(sinograms, 0)
        weights = ~bad if bad is not None and bad.any() else None
        run = partial(function, self.projector, sinograms, ray_weights=weights)
        with muted("divergence", "overhang"):  # the workflows' grids hold the object
            if self._head_start:
                arguments["x0"] = self.fbp(sinograms)
            if not self.warm:
                return run(callback=callback, **arguments)
            cutoff = arguments.pop("cutoff", None) or self.choose_cutoff(sinograms)
            arguments["x0"] = start_image(
                self.completion.geometry, self.completion.apply(sinograms), cutoff, *self._fbp
            )
            if not is_auto(arguments["stop"]) or arguments["iterations"] == 1:
                return run(callback=callback, **arguments)
            trial = run(**arguments)
            count = min(count_iterations(self.geometry, cutoff, trial.iterations), arguments["iterations"])
            if count == trial.iterations and callback is None:
                return trial
            result = run(callback=callback, **arguments | {"stop": None, "iterations": count})
            return result if count == arguments["iterations"] else stopped_automatically(result)

    def stream(self, chunks: Iterable[Array], window: Window) -> Array:
        """Return a `window` of the FBP of data [row, view, ray] that come a few views at a time."""
        completion = self.completion
        return streamed_fbp(
            completion.geometry, completion.stream(chunks), self.settings["filter"], self.threads, window
        )

    def region(self, sinograms: Array, window: Window) -> Array:
        """Return a `window` of the FBP of a stack of slices."""
        if self.settings["model"] == "linear":
            views = self.completion.apply(sinograms)
            return window_fbp(self.completion.geometry, views, self.settings["filter"], self.threads, window)
        rows, columns = map(as_slice, window)
        return self.fbp(sinograms, self.settings["filter"])[..., rows, columns]

    def choose_cutoff(self, sinogram: Array) -> float:
        """Return how far to smooth the default method's start, for one sinogram or a cone beam's middle row."""
        middle = sinogram[len(sinogram) // 2] if sinogram.ndim == 3 else sinogram
        return choose_cutoff(plane_of(self.completion.geometry), self.completion.apply(middle), *self._fbp)

    @property
    def _inpaints(self) -> bool:
        """Whether the method fills in well what rays without weight leave open. Others need good stand-ins."""
        return self.method.takes("huber")

    @property
    def _fbp(self) -> tuple[str, int]:
        return self.settings["model"] if self.settings["model"] in FBP_MODELS else "linear", self.threads

    def _defaults(self, named: bool, counted: bool) -> dict[str, Any]:
        method, parameters = self.method, self.method.parameters
        defaults = {
            name: parameters[name].default
            for name in SolverSettings.declared()
            if name in parameters and method.takes(name)
        }
        defaults = {"method": self.name} | {name: value for name, value in defaults.items() if value is not None}
        defaults["model"] = "linear"
        if method.cap:
            defaults |= {"iterations": method.cap, "stop": "none" if named and counted else "auto"}
        if method.grazing:
            defaults["grazing"] = USUAL_SHARE
        if not named:
            defaults["momentum"] = True
        if self.known.levels:
            defaults["iterations"] = usual_iterations(self.known.arc[1])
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
            arguments = {name: value for name, value in arguments.items() if not is_auto(value)}
        constraints: list[Box] = [NonNegative()] * settings.get("nonneg", False)
        if "box" in settings:
            constraints.append(Box(*settings["box"]))
        arguments |= {"constraint": constraints or None, **method.fixed}
        return {name: value for name, value in arguments.items() if name in method.parameters}


def _candidates(given: Mapping[str, Any], with_fbp: bool) -> tuple[str, ...]:
    """Return the methods among which the data must choose: those that can honour all options. It may be none."""
    if given.get("method", AUTO if not given.keys() & SIRT_OPTIONS else None) != AUTO:
        return ()
    able = [name for name in CANDIDATES if all(map(METHODS[name].takes, given))]
    able = [
        name for name in able if METHODS[name].iterative or (with_fbp and given.get("model", "linear") in FBP_MODELS)
    ]
    return tuple(able) or CANDIDATES[-1:]  # whose refusal names the option


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def stopped_automatically(result: Result) -> Result:
    """Return the `result` of a run whose number of iterations was the automatic stop's choice."""
    reasons = tuple("auto" if reason == "iterations" else reason for reason in result.slice_stop_reasons)
    return replace(result, stop_reason=overall_reason(reasons), slice_stop_reasons=reasons)


def direct_result(x: Array, residual: float | None = None) -> Result:
    """Wrap the image or volume of a method that does not iterate.

    With a `residual` it counts as one pass. The default method's result has one whichever method is chosen.
    """
    count, passes = len(x) if x.ndim > 2 else 1, int(residual is not None)
    return Result(
        x=x,
        iterations=passes,
        stop_reason="direct",
        history=History(np.full((passes, count) if x.ndim > 2 else passes, residual, float)),
        slice_iterations=(passes,) * count,
        slice_stop_reasons=("direct",) * count,
    )

"""A method made ready to run: its options checked, and its defaults filled in."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.errors.warning import muted
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.machine.threads import thread_count
from tomorecon.planning.completion import Completion
from tomorecon.planning.methods import METHODS
from tomorecon.planning.start import choose_cutoff, count_iterations, start_image
from tomorecon.projection.cone.models import check_cone_model
from tomorecon.projection.fbp import FBP_MODELS, streamed_fbp
from tomorecon.projection.projector import PROJECTOR_MODELS, Projector
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag, plain
from tomorecon.signals.arrays import Array
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import History, Result, overall_reason
from tomorecon.solvers.rules.constraints import Box, NonNegative
from tomorecon.solvers.rules.grazing import USUAL_SHARE, long_rays
from tomorecon.solvers.rules.relaxation import make_rule
from tomorecon.solvers.rules.stopping import parse_stop


class Solver:
    """A method with its options checked and its defaults filled in, ready for slabs of one geometry."""

    def __init__(
        self,
        options: SolverSettings,
        geometry: Geometry,
        threads: int | None = None,
        completion: Completion | None = None,
    ) -> None:
        chosen, given = options.chosen, options.changed()
        self.name = chosen.method or "sart"
        if self.name.lower() == "fdk":
            raise InputError("FDK is the method fbp, for a cone beam. Give --method fbp.")
        self.method = choose("method", self.name, METHODS)
        self.geometry, self.threads = geometry, thread_count(threads)
        self.completion = completion or Completion(geometry, wide=False, dropped=False)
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
        choose("model", self.settings["model"], PROJECTOR_MODELS if self.method.iterative else FBP_MODELS)
        self.check_beam(geometry)
        if self.method.takes("momentum"):
            make_rule(self.settings["relaxation"], momentum=False)
        if self.settings.get("start") is None and self.method.takes("start"):
            # The default method starts from FBP. Under a constraint, a start from zero predicts unseen views better.
            usual = not given.keys() & {"method", "relaxation", "nonneg", "box"} and self.settings["momentum"]
            usual = usual and self.settings["stop"] in ("auto", "none") and min(geometry.sinogram_shape[-2:]) >= 8
            self.settings["start"] = "fbp" if usual else "zero"
        self.warm = choose("start", self.settings.get("start", "zero"), {"zero": False, "fbp": True})

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.settings["model"], threads=self.threads)

    def check_beam(self, geometry: Geometry) -> None:
        """Refuse a method or a model that cannot serve `geometry`."""
        if beam_of(geometry).coupled:
            check_cone_model(self.settings["model"])
            if self.method.no_cone:
                raise InputError(self.method.no_cone)

    def describe(self) -> dict[str, Any]:
        """Return every setting in force, for a record."""
        return {name: plain(value) for name, value in self.settings.items()}

    def notes(self) -> list[Guess]:
        """Return what the method assumes or does to the data."""
        share = self.settings.get("grazing", 0)
        chords = beam_of(beam_of(self.geometry).plane()).chords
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
        arguments = self._arguments | changes
        if not self.method.iterative:
            views = self.completion.apply(sinograms)
            x = self.method.function(self.completion.geometry, views, threads=self.threads, **self._arguments)
            return direct_result(x)
        if "sparsity" in arguments:  # it is given for each slice
            arguments["sparsity"] *= math.prod(self.geometry.shape[:-2])
        if self.method.clips:
            sinograms = np.maximum(sinograms, 0)
        weights = ~bad if bad is not None and bad.any() else None
        run = partial(self.method.function, self.projector, sinograms, ray_weights=weights)
        with muted("divergence", "overhang"):  # the workflows' grids hold the object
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

    def stream(self, chunks: Iterable[Array], sides: tuple[int, ...]) -> Array:
        """Return the middle `sides` pixels of the FBP of data [row, view, ray] that come a few views at a time."""
        completion = self.completion
        geometry = completion.geometry.replace(shape=(self.geometry.shape[0], *sides))
        return streamed_fbp(geometry, completion.stream(chunks), self.settings["filter"], self.threads)

    def choose_cutoff(self, sinogram: Array) -> float:
        """Return how far to smooth the default method's start, for one sinogram or a cone beam's middle row."""
        middle = sinogram[len(sinogram) // 2] if sinogram.ndim == 3 else sinogram
        return choose_cutoff(beam_of(self.completion.geometry).plane(), self.completion.apply(middle), *self._fbp)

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


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def stopped_automatically(result: Result) -> Result:
    """Return the `result` of a run whose number of iterations was the automatic stop's choice."""
    reasons = tuple("auto" if reason == "iterations" else reason for reason in result.slice_stop_reasons)
    return replace(result, stop_reason=overall_reason(reasons), slice_stop_reasons=reasons)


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

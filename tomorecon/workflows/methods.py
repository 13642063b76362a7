"""The one table of methods, and what it takes to run one by name."""

import importlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, TomoreconWarning, choose
from tomorecon.formats.scan import Guess
from tomorecon.geometry import Geometry
from tomorecon.projection.projector import Projector
from tomorecon.projection.rays import MODELS
from tomorecon.solvers.constraints import Box, NonNegative
from tomorecon.solvers.driver import Callback
from tomorecon.solvers.relaxation import make_rule
from tomorecon.solvers.result import History, Result
from tomorecon.solvers.stopping import parse_stop
from tomorecon.solvers.weighting import WEIGHTINGS
from tomorecon.threads import thread_count
from tomorecon.workflows.options import MethodOptions, TuningOptions
from tomorecon.workflows.values import flag, plain


@dataclass(frozen=True)
class Method:
    """A function, and how the workflows call it. The options that it takes are read from its signature."""

    module: str  # holds the function of the same name
    copies: int  # of a slice's image and sinogram, at the peak of a solve
    cap: int | None = None  # set for methods that only an early stop keeps from fitting the noise
    grazing: bool = False  # whether it divides by a ray's length, and so magnifies the noise of short rays
    fixed: Mapping[str, Any] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    scratch: int = 0  # more copies of one slice, for each thread

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(importlib.import_module(f"tomorecon.{self.module}"), self.module.rpartition(".")[2])

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    @property
    def iterative(self) -> bool:
        return "iterations" in self.parameters

    def takes(self, option: str) -> bool:
        if option in ("method", "model", "grazing"):
            return {"method": True, "model": self.iterative, "grazing": self.grazing}[option]
        return {"nonneg": "constraint", "box": "constraint", **self.renamed}.get(option, option) in self.parameters


def _sirt(weighting: str) -> Method:
    return Method("solvers.sirt", 6, 300, weighting != "landweber", {"weighting": weighting})


METHODS: dict[str, Method] = {
    **{name: _sirt(name) for name in WEIGHTINGS},
    "sirt": _sirt("sart"),
    "siht": Method("solvers.siht", 4, scratch=12),
    "iwgp": Method("solvers.iwgp", 5, scratch=12, renamed={"weight": "tau"}),
    "tv": Method("solvers.tv", 7, scratch=12),
    "fbp": Method("projection.fbp", 3),
    "cgls": Method("solvers.cgls", 7, 100),
    "art": Method("solvers.art", 5, 30, grazing=True),
    "os-sart": Method("solvers.os_sart", 6, 60, grazing=True),
    "mlem": Method("solvers.mlem", 7, 200),
}


class Solver:
    """A method with its options checked and its defaults filled in, ready for slabs of one geometry."""

    def __init__(self, options: Mapping[str, Any], geometry: Geometry, threads: int | None = None) -> None:
        chosen = MethodOptions.pick(options)
        given = chosen.changed() | TuningOptions.pick(options).changed()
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
        choose("model", self.settings.get("model", "linear"), MODELS)
        if self.method.takes("momentum"):
            make_rule(self.settings["relaxation"], momentum=False)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry, self.settings.get("model", "linear"), threads=self.threads)

    @cached_property
    def long_rays(self) -> Array | None:
        """Which rays are long enough to use, or None if all are."""
        share = self.settings.get("grazing", 0)
        if share == 0:
            return None
        if share >= 1:
            raise InputError(f"--grazing must be below 1, not {share:g}.")
        lengths = self.geometry._chords()
        long = lengths >= share * lengths.max()
        return None if long.all() else long

    def describe(self) -> dict[str, Any]:
        """Return every setting in force, for a record."""
        return {name: plain(value) for name, value in self.settings.items()}

    def notes(self) -> list[Guess]:
        """Return what the method assumes or does to the data."""
        if self.long_rays is None:
            return self.guesses
        text = f"no weight for those that graze or miss the grid, {np.count_nonzero(~self.long_rays)} in all"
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
        weights = self.long_rays
        if bad is not None and bad.any():
            weights = ~bad if weights is None else weights & ~bad
        if self.name == "mlem":
            sinograms = np.maximum(sinograms, 0)
        arguments = self._arguments | changes
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The iteration diverged", TomoreconWarning)
            return self.method.function(self.projector, sinograms, ray_weights=weights, callback=callback, **arguments)

    def _defaults(self, named: bool, counted: bool) -> dict[str, Any]:
        method, parameters = self.method, self.method.parameters
        names = [*MethodOptions.names(), *TuningOptions.names()]
        defaults = {name: parameters[name].default for name in names if name in parameters}
        defaults = {"method": self.name} | {name: value for name, value in defaults.items() if value is not None}
        if method.iterative:
            defaults["model"] = "linear"
        if method.cap:
            defaults |= {"iterations": method.cap, "stop": "none" if named and counted else "auto"}
        if method.grazing:
            defaults["grazing"] = 0.05
        if not named:
            defaults["momentum"] = True
        if self.name == "art":  # with λ = 1, each view undoes the last and the noise never averages out
            defaults["relaxation"] = min(0.5, round(15 / self.geometry.n_angles, 4))
        if self.name == "mlem":
            self.guesses.append(Guess("negative data", "clipped to zero, as MLEM needs", "another --method"))
        return defaults

    def _make_arguments(self) -> dict[str, Any]:
        settings, method = self.settings, self.method
        arguments = {method.renamed.get(name, name): value for name, value in settings.items()}
        if arguments.get("tau") == "auto":
            del arguments["tau"]
        if not method.cap and arguments.get("stop") == "auto":  # a prior's automatic stop is its convergence test
            del arguments["stop"]
        constraints: list[Box] = [NonNegative()] * settings.get("nonneg", False)
        if "box" in settings:
            constraints.append(Box(*settings["box"]))
        arguments |= {"constraint": constraints or None, **method.fixed}
        return {name: value for name, value in arguments.items() if name in method.parameters}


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

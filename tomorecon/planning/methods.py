"""The one table of methods."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tomorecon.geometry.base import Geometry
from tomorecon.solvers.art import NO_CONE
from tomorecon.solvers.rules.weighting import WEIGHTINGS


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
    strength: str = ""  # a prior's parameter, which the function chooses from each slice unless it is given
    fourier: bool = False  # whether the Fourier model serves it as well as the linear one, and so may be chosen for it
    subsets: int = 0  # if none are asked for. Each costs an image for each slice
    halo: int = 0  # slices that it needs on each side of a slab
    clips: bool = False  # whether it needs data that are not negative
    head_start: bool = False  # whether a run to convergence ends sooner from FBP, and no worse
    no_cone: str = ""  # why it cannot serve a cone beam
    projects: bool = False  # whether it projects its image although it does not iterate
    defaults: Callable[[Geometry], dict[str, Any]] | None = None  # where the workflows' differ from the function's

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(importlib.import_module(f"tomorecon.{self.module}"), self.module.rpartition(".")[2])

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    @property
    def iterative(self) -> bool:
        return "iterations" in self.parameters

    @property
    def needs_overlap(self) -> bool:
        """Whether it must solve for all that its rays cross, and so holds all views of a slab at once."""
        return self.iterative or self.projects

    def option_for(self, parameter: str) -> str:
        return next((option for option, name in self.renamed.items() if name == parameter), parameter)

    def takes(self, option: str) -> bool:
        own = {"method": True, "model": True, "grazing": self.grazing, "start": "momentum" in self.parameters}
        own |= {"metal": True, "materials": "huber" in self.parameters, "support": "constraint" in self.parameters}
        if option in own:
            return own[option]
        return {"nonneg": "constraint", "box": "constraint", **self.renamed}.get(option, option) in self.parameters


def _art_defaults(geometry: Geometry) -> dict[str, Any]:
    # With λ = 1, each view undoes the last and the noise never averages out.
    return {"relaxation": min(0.5, round(15 / geometry.n_angles, 4))}


def _sirt(weighting: str) -> Method:
    return Method(
        "solvers.sirt",
        6,
        300,
        weighting != "landweber",
        {"weighting": weighting},
        fourier=weighting in ("sart", "landweber"),
    )


METHODS: dict[str, Method] = {
    **{name: _sirt(name) for name in WEIGHTINGS},
    "sirt": _sirt("sart"),
    "siht": Method("solvers.siht", 4, scratch=12, strength="sparsity", fourier=True, head_start=True),
    "iwgp": Method(
        "solvers.iwgp", 5, scratch=12, renamed={"weight": "tau"}, strength="tau", fourier=True, head_start=True
    ),
    "tv": Method("solvers.tv", 9, scratch=6, strength="weight", fourier=True),
    "tv3d": Method("solvers.tv", 10, fixed={"dimensions": 3}, scratch=6, strength="weight", fourier=True, halo=6),
    "fbp": Method("projection.fbp", 3, fourier=True),
    "cgls": Method("solvers.cgls", 7, 100, fourier=True),
    "art": Method("solvers.art", 5, 30, grazing=True, no_cone=NO_CONE, defaults=_art_defaults),
    "os-sart": Method("solvers.os_sart", 6, 60, grazing=True, subsets=8),
    "mlem": Method("solvers.mlem", 7, 200, clips=True),
}


AUTO = "auto"
CANDIDATES = ("fbp", "tv")  # among which it chooses
SIRT_OPTIONS = frozenset({"momentum", "start", "iterations", "relaxation", "stop", "grazing"})  # they rule it out

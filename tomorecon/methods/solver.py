"""A method with every option settled. `solve.py` runs it, and `choices/` makes the choices that it holds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.filters.denoising import HALO as DENOISING_HALO
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.rays import ray_chords
from tomorecon.geometry.solid import is_coupled
from tomorecon.methods.half_scans import FEWEST_VIEWS
from tomorecon.methods.metal import MetalRule
from tomorecon.methods.method import Ending, Method
from tomorecon.methods.ray_weights import NoiseWeights, checked_weights
from tomorecon.methods.request import Request
from tomorecon.methods.support import SupportRule
from tomorecon.projection.cone.models import check_cone_model
from tomorecon.projection.cone.upright import NO_ORBIT
from tomorecon.projection.fbp import FBP_MODELS, has_fbp
from tomorecon.projection.projector import PROJECTOR_MODELS
from tomorecon.reporting.decisions import Decision, Source, decided
from tomorecon.reporting.findings import Finding
from tomorecon.solvers.rules.grazing import long_rays
from tomorecon.specimen.materials import Materials

_FEWEST_FOR_A_START = 8  # views and rays. FBP of fewer is no use as a first image


@dataclass(frozen=True, eq=False, kw_only=True)
class Solver:
    """A method, its options, and what wraps it. The algorithms themselves are in `solvers/`.

    It is the same for every slab, and holds no geometry.
    """

    request: Request
    method: Method
    options: Mapping[str, Any]  # those that its function takes

    # What wraps the method.
    model: str
    start: str  # "zero" or "fbp"
    support: SupportRule | None
    metal: MetalRule | None
    ray_weights: NoiseWeights | Array | None = None
    denoises: bool = False
    has_room_to_denoise: bool = True  # whether the memory and the rows at hand let the default choose that

    # What a sample of the data has shown.
    chosen: tuple[str, ...] = ()  # the names of the settings that were chosen from it
    materials: Materials | None = None
    start_cutoff: float | None = None  # in cycles a bin, if the start is a smoothed FBP
    iteration_count: int | None = None  # which all slices get, in place of a stopping rule
    expected_iterations: int | None = None  # for showing progress
    fbp_residual: float | None = None
    decisions: tuple[Decision, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def projects(self) -> bool:
        """Whether it projects its image. Then it must solve for all that its rays cross, with all views at hand."""
        return not self.method.is_direct or self.metal is not None or self.support is not None or self.halo > 0

    @property
    def halo(self) -> int:
        """The slices that it needs on each side of a slab."""
        return self.method.halo + (DENOISING_HALO if self.denoises else 0)

    def with_options(self, **options: Any) -> "Solver":
        """Return this solver with other values for some of its function's options."""
        return replace(self, options={**self.options, **options})

    def choosing(self, **settings: Any) -> "Solver":
        """Return this solver with settings that the data have chosen: the model, the start, or options."""
        options = dict(settings)
        model = options.pop("model", self.model)
        start = options.pop("start", self.start)
        chosen = tuple(dict.fromkeys([*self.chosen, *settings]))
        return replace(self.with_options(**options), model=model, start=start, chosen=chosen)

    def noting(self, *notes: Decision | Finding) -> "Solver":
        """Return this solver with more decisions or findings."""
        decisions = [note for note in notes if isinstance(note, Decision)]
        findings = [note for note in notes if isinstance(note, Finding)]
        return replace(self, decisions=(*self.decisions, *decisions), findings=(*self.findings, *findings))


def make_solver(request: Request, geometry: Geometry, method: Method | None = None) -> Solver:
    """Return the solver for a whole `geometry`, before anything is chosen from the data.

    By default its `method` is the first candidate that can serve the geometry.
    """
    given = request.given
    method = method or able_candidates(request, geometry)[0]
    options = default_options(request, method)
    if method.defaults_for:
        options |= method.defaults_for(geometry)
    options |= {name: value for name, value in given.items() if name in method.options}
    options |= request.own_options
    weights = given.get("ray_weights", "none")
    solver = Solver(
        request=request,
        method=method,
        options=options,
        model=given.get("model", "linear"),
        start=given.get("start") or _default_start(request, method, options, geometry),
        support=request.support,
        metal=MetalRule(given["metal"]) if "metal" in given else None,
        ray_weights=None if isinstance(weights, str) else checked_weights(weights),
        denoises="denoise" in given,
    )
    _check_geometry(solver, geometry)
    return solver


def able_candidates(request: Request, geometry: Geometry) -> list[Method]:
    """Return the candidates that can serve a geometry and the model. If none can, the last will say why."""
    allows_fbp = has_fbp(geometry) and request.given.get("model", "linear") in FBP_MODELS
    able = [method for method in request.candidates if allows_fbp or not method.is_direct]
    return able or [request.candidates[-1]]


def is_auto(value: Any) -> bool:
    """Say whether an option, which may be of any type, is ``"auto"``."""
    return isinstance(value, str) and value == "auto"


def remarks_on(solver: Solver, geometry: Geometry) -> list[Decision]:
    """Return what the method does to the data of a `geometry` by default."""
    remarks = []
    if solver.method.clips_data:
        remarks.append(decided("negative_data", 0, Source.DEFAULT, method=solver.method.name.upper()))
    if "grazing" in solver.method.options and (share := solver.options["grazing"]):
        count = np.count_nonzero(~long_rays(ray_chords(plane_of(geometry)), share))
        source = Source.USER if "grazing" in solver.request.given else Source.DEFAULT
        if count:
            remarks.append(decided("grazing", share, source, count=count))
    return remarks


def default_options(request: Request, method: Method) -> dict[str, Any]:
    """Return the defaults of a method that do not depend on the geometry."""
    options = {name: value for name, value in method.options.items() if value is not None}
    is_named = "method" in request.given
    if method.ending is Ending.EARLY_STOP and is_named and "iterations" in request.given:
        options["stop"] = "none"
    if method.is_sirt and not is_named:
        options["momentum"] = True
    return options


def _default_start(request: Request, method: Method, options: Mapping[str, Any], geometry: Geometry) -> str:
    """Return "fbp" for SART that was not named. Under a constraint, a start from zero predicts unseen views better."""
    if not method.is_sirt or request.given.keys() & {"method", "relaxation", "nonneg", "box", "constraint"}:
        return "zero"
    is_usual = options["momentum"] and options["stop"] in ("auto", "none")
    is_possible = has_fbp(geometry) and min(geometry.sinogram_shape[-2:]) >= _FEWEST_FOR_A_START
    return "fbp" if is_usual and is_possible else "zero"


def _check_geometry(solver: Solver, geometry: Geometry) -> None:
    """Refuse a method, a model or a wrapper that cannot serve `geometry`."""
    method = solver.method
    choose("model", solver.model, FBP_MODELS if method.is_direct else PROJECTOR_MODELS)
    if solver.denoises and geometry.n_angles < FEWEST_VIEWS:
        raise InputError(f"--denoise compares two halves of the views, and needs at least {FEWEST_VIEWS} of them.")
    if not has_fbp(geometry):
        if solver.metal:
            raise InputError(f"{NO_ORBIT} Leave out --metal, which needs FBP.")
        if method.is_direct:
            raise InputError(NO_ORBIT)
        if solver.start == "fbp":
            raise InputError(f"{NO_ORBIT} Leave out --start fbp.")
    if is_coupled(geometry):
        check_cone_model(solver.model)
        if method.cone_refusal:
            raise InputError(method.cone_refusal)

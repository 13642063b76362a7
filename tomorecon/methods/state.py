"""A solver in a record: the settings that repeat it, and the choices from which a resumed run restores it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tomorecon.geometry.base import Geometry
from tomorecon.methods.method import Ending
from tomorecon.methods.ray_weights import NoiseWeights
from tomorecon.methods.request import Request
from tomorecon.methods.solver import Solver, make_solver
from tomorecon.methods.support import packed
from tomorecon.methods.table import METHODS
from tomorecon.settings.values import json_safe
from tomorecon.specimen.materials import Materials
from tomorecon.specimen.outline import Circle


def settings_of(solver: Solver) -> dict[str, Any]:
    """Return every setting in force, as JSON can hold it. Given to `reconstruct`, they repeat the run."""
    request = solver.request
    method = solver.method
    settings = request.settings.values() | {"method": method.name, "model": solver.model}
    if method.is_sirt or solver.start != "zero":
        settings["start"] = solver.start
    settings |= {name: value for name, value in solver.options.items() if name in settings}
    if method.is_discrete:  # a given weight would also serve the image from which the attenuations are measured
        settings["weight"] = request.given.get("weight", "auto")
    if method.ending is Ending.CONVERGENCE and solver.iteration_count:  # by name, it would let each slice converge
        settings |= {"stop": "none", "iterations": solver.iteration_count}
    settings = {name: json_safe(value) for name, value in (settings | dict(request.own_options)).items()}
    if isinstance(solver.ray_weights, NoiseWeights):
        settings["ray_weights"] = "noise"
    settings["denoise"] = solver.denoises
    is_file = isinstance(request.given.get("support"), str | os.PathLike)
    if request.support and request.support.mask is not None and not is_file:
        settings["support"] = packed(request.support.mask)
    return settings


def shared_choices(solver: Solver) -> dict[str, Any]:
    """Return what was chosen for all slices. This is the record's `shared`, and its keys are a promise."""
    method = solver.method
    values = {"model": solver.model, "start": solver.start, **solver.options}
    shared: dict[str, Any] = {}
    if solver.request.is_automatic:
        shared["method"] = method.name
    for name in solver.chosen:
        shared[method.strength_parameter if name == method.strength else name] = values[name]
    measured = {
        "residual": solver.fbp_residual,
        "cutoff": solver.start_cutoff,
        "expected_iterations": solver.expected_iterations,
    }
    shared |= {name: value for name, value in measured.items() if value is not None}
    if solver.support and solver.support.cylinder:
        shared["cylinder"] = list(solver.support.cylinder)
    if isinstance(solver.ray_weights, NoiseWeights):
        shared["noise"] = solver.ray_weights._asdict()
    if solver.denoises:
        shared["denoise"] = True
    if solver.materials or solver.metal:
        shared["known"] = _known(solver)
    if solver.iteration_count is not None:
        shared["stop"] = "none" if method.ending is Ending.CONVERGENCE else None
        shared["iterations"] = solver.iteration_count
    return shared


def _known(solver: Solver) -> dict[str, Any]:
    materials = solver.materials or Materials()
    return {
        "levels": list(materials.levels),
        "arc": [materials.middle_angle, materials.missing_share],
        "hardening": list(materials.hardening),
        "matter": solver.metal.matter if solver.metal else 0.0,
    }


def restore_solver(request: Request, geometry: Geometry, shared: Mapping[str, Any]) -> Solver:
    """Return the solver for which `shared_choices` gave `shared`. Nothing is chosen again."""
    rest = dict(shared)
    name = rest.pop("method", None)
    solver = make_solver(request, geometry, METHODS[name] if name else None)
    solver = replace(
        solver,
        denoises=rest.pop("denoise", False),
        fbp_residual=rest.pop("residual", None),
        start_cutoff=rest.pop("cutoff", None),
        expected_iterations=rest.pop("expected_iterations", None),
    )
    if "stop" in rest:
        del rest["stop"]
        solver = replace(solver, iteration_count=rest.pop("iterations", solver.options["iterations"]))
    if (cylinder := rest.pop("cylinder", None)) and solver.support:
        solver = replace(solver, support=replace(solver.support, cylinder=Circle(*cylinder)))
    if noise := rest.pop("noise", None):
        solver = replace(solver, ray_weights=NoiseWeights(**noise))
    known = rest.pop("known", None)
    if known and solver.metal:
        solver = replace(solver, metal=solver.metal._replace(matter=known["matter"]))
    if known and known["levels"]:
        solver = replace(solver, materials=Materials(known["levels"], known["hardening"], *known["arc"]))
    if solver.method.strength_parameter in rest:
        rest[solver.method.strength] = rest.pop(solver.method.strength_parameter)
    return solver.choosing(**rest)

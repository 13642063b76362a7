"""The one table of our methods.

Where a solver's own arguments differ from the workflows' options, a small function here translates them. The sparse
solvers are imported when they first run, since their wavelets cost time and memory.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry
from tomorecon.methods.method import SOLVER_KEYWORDS, Ending, Method
from tomorecon.projection.fbp import fbp
from tomorecon.projection.projector import Projector
from tomorecon.solvers import cart
from tomorecon.solvers.art import NO_CONE, art
from tomorecon.solvers.cgls import cgls
from tomorecon.solvers.fista import fista
from tomorecon.solvers.mlem import mlem
from tomorecon.solvers.os_sart import os_sart
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.grazing import USUAL_SHARE
from tomorecon.solvers.rules.weighting import WEIGHTINGS
from tomorecon.solvers.sirt import sirt
from tomorecon.solvers.tv import tv
from tomorecon.solvers.variation.wells import usual_iterations, wells
from tomorecon.specimen.materials import Materials

AUTO = "auto"
CANDIDATES = ("fbp", "tv")  # among which the default chooses

_LEAST_START = 0.01  # of the mean. MLEM only multiplies, so a pixel that starts at zero would stay there


def _fbp(projector: Projector, sinograms: Array, filter: str) -> Array:
    return fbp(projector, sinograms, filter=filter, model=projector.model)


def _discrete_tv(projector: Projector, sinograms: Array, materials: Materials, **options: Any) -> Result:
    options.setdefault("iterations", usual_iterations(materials.missing_share))
    arc = (materials.middle_angle, materials.missing_share)
    return wells(projector, sinograms, levels=materials.levels, arc=arc, **options)


def _siht(projector: Projector, sinograms: Array, sparsity: int | None = None, **options: Any) -> Result:
    """Run SIHT with a `sparsity` that counts for each slice, even where the slices are coupled."""
    from tomorecon.solvers.siht import siht

    depth = math.prod(projector.geometry.shape[:-2]) if isinstance(projector, Projector) else 1
    result = siht(projector, sinograms, sparsity=sparsity and sparsity * depth, **options)
    if "sparsity" in result.parameters:
        result.parameters["sparsity"] //= depth
    return result


def _iwgp(projector: Projector, sinograms: Array, weight: float | None = None, **options: Any) -> Result:
    from tomorecon.solvers.iwgp import iwgp

    return iwgp(projector, sinograms, tau=weight, **options)


def _mlem(projector: Projector, sinograms: Array, x0: Array | None = None, **options: Any) -> Result:
    if x0 is not None:
        image_axes = tuple(range(-len(projector.geometry.shape), 0))
        x0 = np.maximum(x0, _LEAST_START * np.abs(x0).mean(axis=image_axes, keepdims=True))
    return mlem(projector, np.maximum(sinograms, 0), x0=x0, **options)


def _art_defaults(geometry: Geometry) -> dict[str, Any]:
    # With λ = 1, each view undoes the last and the noise never averages out.
    return {"relaxation": min(0.5, round(15 / geometry.n_angles, 4))}


def _sirt_method(name: str, weighting: str) -> Method:
    options: dict[str, Any] = {"relaxation": "constant", "momentum": False, "iterations": 300, "stop": "auto"}
    if name == "sirt":
        options["weighting"] = None
    if weighting != "landweber":  # the others divide by a ray's length, and so magnify the noise of short rays
        options["grazing"] = USUAL_SHARE
    return Method(
        name=name,
        function=partial(sirt, weighting=weighting),
        ending=Ending.EARLY_STOP,
        options=options,
        copies=6,
        is_sirt=True,
        suits_fourier=weighting in ("sart", "landweber"),
    )


_TV = Method(
    name="tv",
    function=tv,
    takes_shape=True,
    ending=Ending.CONVERGENCE,
    options={"weight": "auto", "huber": 0.0, "iterations": 500, "stop": None, "tolerance": None},
    copies=9,
    scratch=6,
    suits_fourier=True,
    strength="weight",
    strength_parameter="weight",
    fills_gaps=True,
    discrete_form="tv-discrete",
)
_TV_3D = replace(_TV, name="tv3d", function=partial(tv, dimensions=3), copies=10, halo=6, discrete_form="tv3d-discrete")
_DISCRETE_OPTIONS = {"weight": "auto", "huber": 0.0, "iterations": None, "stop": None}

_ALL = [
    *(_sirt_method(weighting, weighting) for weighting in WEIGHTINGS),
    _sirt_method("sirt", "sart"),
    Method(
        name="siht",
        function=_siht,
        takes_shape=True,
        ending=Ending.CONVERGENCE,
        options={"sparsity": None, "basis": None, "iterations": 500, "stop": None, "tolerance": None},
        copies=4,
        scratch=12,
        suits_fourier=True,
        gains_from_start=True,
        strength="sparsity",
        strength_parameter="sparsity",
    ),
    Method(
        name="iwgp",
        function=_iwgp,
        takes_shape=True,
        ending=Ending.CONVERGENCE,
        options={"weight": None, "basis": None, "iterations": 1000, "stop": None, "tolerance": None},
        copies=5,
        scratch=12,
        suits_fourier=True,
        gains_from_start=True,
        strength="weight",
        strength_parameter="tau",
    ),
    _TV,
    _TV_3D,
    replace(_TV, name="tv-discrete", function=_discrete_tv, options=_DISCRETE_OPTIONS),
    replace(_TV_3D, name="tv3d-discrete", function=partial(_discrete_tv, dimensions=3), options=_DISCRETE_OPTIONS),
    Method(
        name="fbp",
        function=_fbp,
        ending=Ending.DIRECT,
        options={"filter": "ramp"},
        keywords=frozenset(),
        copies=3,
        suits_fourier=True,
    ),
    Method(
        name="cgls",
        function=cgls,
        ending=Ending.EARLY_STOP,
        options={"damping": 0.0, "iterations": 100, "stop": "auto"},
        keywords=SOLVER_KEYWORDS - {"constraint"},
        copies=7,
        suits_fourier=True,
    ),
    Method(
        name="art",
        function=art,
        ending=Ending.EARLY_STOP,
        options={"order": "cyclic", "relaxation": None, "grazing": USUAL_SHARE, "iterations": 30, "stop": "auto"},
        defaults_for=_art_defaults,
        copies=5,
        cone_refusal=NO_CONE,
    ),
    Method(
        name="os-sart",
        function=os_sart,
        ending=Ending.EARLY_STOP,
        options={
            "subsets": None,
            "weighting": None,
            "relaxation": 1.0,
            "grazing": USUAL_SHARE,
            "iterations": 60,
            "stop": "auto",
        },
        copies=6,
        subsets=8,
    ),
    Method(
        name="mlem",
        function=_mlem,
        ending=Ending.EARLY_STOP,
        options={"subsets": 1, "iterations": 200, "stop": "auto"},
        copies=7,
        clips_data=True,
    ),
    Method(
        name="cart",
        function=cart.cart,
        ending=Ending.EARLY_STOP,
        options={"relaxation": 0.1, "iterations": 100, "stop": "auto"},
        copies=6,
        cone_refusal=cart.NO_CONE,
    ),
    Method(
        name="fista",
        function=fista,
        takes_shape=True,
        ending=Ending.CONVERGENCE,
        options={"prox": None, "momentum": True, "iterations": 200, "stop": None, "tolerance": None},
        copies=10,
        scratch=8,
    ),
]
METHODS: dict[str, Method] = {method.name: method for method in _ALL}

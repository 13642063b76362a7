"""What the user has asked of the method. It is checked, and its files are read, before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.errors.checks import choose, unknown
from tomorecon.filters.denoising import HALO as DENOISING_HALO
from tomorecon.methods.bounds import spelt_as_options
from tomorecon.methods.method import Ending, Method
from tomorecon.methods.own import own_method
from tomorecon.methods.support import SupportRule, read_support
from tomorecon.methods.table import AUTO, CANDIDATES, METHODS
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.values import flag
from tomorecon.solvers.rules.grazing import long_rays
from tomorecon.solvers.rules.relaxation import make_rule, make_sweep_rule
from tomorecon.solvers.rules.stopping import parse_stop
from tomorecon.solvers.rules.weighting import WEIGHTINGS

_MOST_MATERIALS = 6
_OWN_CODE = "For a function of your own, give --import FILE.py, or in Python the function."

# Without a method, each of these selects SART with momentum, provided that SART can honour the other options too.
_SIRT_OPTIONS = frozenset({"momentum", "start", "iterations", "relaxation", "stop", "grazing"})


@dataclass(frozen=True, eq=False)
class Request:
    """The options of the method, and the methods that can honour them.

    Attributes
    ----------
    settings : SolverSettings
    own_options : mapping
        Those that go to a user's function as they are.
    candidates : tuple of Method
        The data choose among them, if there are several.
    is_automatic : bool
        Whether this is the default method, for which the data also choose the filter or the prior's strengths.
    support : SupportRule or None
        With its mask, if it has one.
    """

    settings: SolverSettings
    own_options: Mapping[str, Any]
    candidates: tuple[Method, ...]
    is_automatic: bool
    support: SupportRule | None

    def halo(self, method: Method) -> int:
        """Return the slices that a `method` needs on each side of a slab, with what was asked to wrap it."""
        return method.halo + (DENOISING_HALO if "denoise" in self.given else 0)

    @cached_property
    def given(self) -> dict[str, Any]:
        """The options of tomorecon that the user gave."""
        return self.settings.changed()


def make_request(settings: SolverSettings, own_options: Mapping[str, Any] | None = None) -> Request:
    """Return the request for these options, or refuse them with the reason."""
    own_options = own_options or {}
    settings = _with_implied_options(settings)
    given = settings.changed()
    asked = given.get("method")
    if given.get("materials", 0) > _MOST_MATERIALS:
        raise InputError(
            f"--materials is {given['materials']}, but at most {_MOST_MATERIALS} can be told apart. "
            "Air does not count. For an object of more, leave the option out."
        )
    is_automatic = False
    if callable(asked):
        candidates = [own_method(asked, own_options)]
    elif asked not in (None, AUTO):
        candidates = [named_method(asked)]
    elif asked is None and given.keys() & _SIRT_OPTIONS and _suits_all(METHODS["sart"], given):
        candidates = [METHODS["sart"]]
    else:
        candidates = _default_candidates(given)
        is_automatic = True
    for method in candidates:
        _check_options(method, given)
    if "weighting" in given:  # the Fourier model has no rows, from which to work out other weights
        candidates = [replace(method, suits_fourier=False) for method in candidates]
    if "materials" in given:
        candidates = [METHODS[method.discrete_form] for method in candidates]
    return Request(settings, own_options, tuple(candidates), is_automatic, read_support(given.get("support")))


def _with_implied_options(settings: SolverSettings) -> SolverSettings:
    """Return the settings with the method that a weighting or a prox implies, and with `constraint` spelt out."""
    given = settings.changed()
    if not given.keys() & {"constraint", "weighting", "prox"}:
        return settings
    if "constraint" in given:
        given = spelt_as_options(given)
    if "prox" in given:
        given.setdefault("method", "fista")
    if "weighting" in given:
        given.setdefault("method", "os-sart" if "subsets" in given else "sirt")
    return SolverSettings.pick(given)


def named_method(name: str) -> Method:
    """Return our method of this name."""
    if name.lower() == "fdk":
        raise InputError("FDK is the method fbp, for a cone beam. Give --method fbp.")
    if name not in METHODS:
        error = unknown("method", name, [AUTO, *METHODS])
        raise InputError(f"{error} {_OWN_CODE}")
    return METHODS[name]


def _default_candidates(given: Mapping[str, Any]) -> list[Method]:
    """Return those of the default's methods that can honour all options."""
    methods = [METHODS[name] for name in CANDIDATES]
    if "support" in given and "filter" not in given:  # FBP could only cut its image to the support
        methods = [method for method in methods if not method.is_direct]
    able = [method for method in methods if all(map(method.takes, given))]
    able = able or [method for method in methods if _suits_all(method, given)]
    if able:
        return able
    names = [name for name, method in METHODS.items() if _suits_all(method, given) and not method.is_discrete]
    unusual = [name for name in given if not all(method.takes(name) for method in METHODS.values())]
    advice = f"Give a --method that can: {', '.join(names)}." if names else "No other method can, so leave one out."
    raise InputError(f"The default method cannot honour {' with '.join(map(flag, unusual))}. {advice}")


def _suits_all(method: Method, given: Mapping[str, Any]) -> bool:
    return all(method.suits(name, value) for name, value in given.items())


def _check_options(method: Method, given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if method.suits(name, value):
            continue
        refusal = f"The method {method.name} cannot honour {flag(name)}."
        if method.ending is Ending.OWN:
            parameter = "constraint" if name in ("nonneg", "box") else name
            raise InputError(f"{refusal} Its signature would have to name {parameter}.")
        able = [other.name for other in METHODS.values() if other.takes(name)]
        raise InputError(f"{refusal} These can: {', '.join(able)}.")
    if method.is_discrete and "materials" not in given:
        raise InputError(f"The method {method.name} needs the number of the object's materials. Give --materials.")
    is_bounded = bool(given.keys() & {"nonneg", "box", "constraint"})
    if given.get("start") == "fbp" and "x0" not in method.keywords and is_bounded:
        raise InputError(f"The method {method.name} can honour --start fbp within bounds only if it takes x0.")
    # Find a misspelt name now, and not after the survey.
    parse_stop(given.get("stop"))
    long_rays(np.ones(1), given.get("grazing", 0))
    if isinstance(given.get("ray_weights"), str):
        choose("ray weights", given["ray_weights"], dict.fromkeys(("noise", "none")))
    choose("start", given.get("start", "zero"), dict.fromkeys(("zero", "fbp")))
    if method.is_sirt and "relaxation" in given:
        make_rule(given["relaxation"], momentum=False)
    elif "relaxation" in given:
        make_sweep_rule(given["relaxation"])
    if isinstance(given.get("weighting"), str):
        choose("weighting", given["weighting"], WEIGHTINGS)
    if "prox" in given and not callable(given["prox"]):
        raise InputError(f"--prox must be a function, not {given['prox']!r}. {_OWN_CODE}")

"""A comparison's options as the tables of a study. Each method gets the options that it can honour."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.methods.method import Ending, Method
from tomorecon.methods.own import own_method, split_own_options
from tomorecon.methods.request import named_method
from tomorecon.methods.table import AUTO, METHODS
from tomorecon.projection.fbp import FBP_MODELS
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.values import flag, name_or_function, number_or_other
from tomorecon.solvers.rules.relaxation import FALLING, RULES
from tomorecon.solvers.rules.weighting import WEIGHTINGS
from tomorecon.studies.sweeps import Catalogue, values_of
from tomorecon.studies.variants import UNCONSTRAINED, Variant, Variants
from tomorecon.usercode.calling import name_of

_DEFAULT = "default"
_USUAL_RULES = ["psi2", "optimal"]
_USUAL_CONSTRAINTS = ["none", "nonneg"]
_IMPLIED_METHODS = {"weighting": "sirt", "prox": "fista"}


def listed_methods(given: Mapping[str, Any], is_scan: bool) -> list[Any]:
    """Return the names and functions of the methods to compare."""
    if "method" in given:
        methods = [name_or_function("method", each) for each in _values("method", given["method"])]
    else:
        implied = [method for option, method in _IMPLIED_METHODS.items() if option in given]
        methods = [*([_DEFAULT] if is_scan else []), *WEIGHTINGS, *implied]
    for method in methods:
        if isinstance(method, str):
            _abilities(method)
    return methods


def tables_of(methods: Sequence[Any], given: Mapping[str, Any], iterations: int) -> list[dict[str, Any]]:
    """Return a [[reconstruct]] table for each method, from the options that were `given` for any of them."""
    asked = {name: _values(name, value) for name, value in given.items()}
    tables = [
        _own_table(method, asked) if callable(method) else _our_table(method, asked, iterations) for method in methods
    ]
    for name, values in asked.items():
        is_neutral = all(_is_none(value) or METHODS["fbp"].suits(name, value) for value in values)
        if not is_neutral and not any(name in table for table in tables):
            names = ", ".join(name_of(method) if callable(method) else method for method in methods)
            raise InputError(f"None of the methods {names} can honour {flag(name)}.")
    return tables


def _values(name: str, given: Any) -> list[Any]:
    """Return an option's values, each once. In text, commas part them, unless they join stopping rules."""
    if isinstance(given, str) and name != "stop" and name in SolverSettings.declared():
        given = [part.strip() for part in given.split(",")]
    values = values_of(name, given)
    if name == "relaxation":
        values = [number_or_other(name, value) for value in values]
    return list({value if isinstance(value, str | float) else id(value): value for value in values}.values())


def _is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "none")


def _abilities(name: str) -> Method:
    stand_ins = {_DEFAULT: "sart", AUTO: "tv"}
    return named_method(stand_ins.get(name, name))


def _our_table(name: str, asked: Mapping[str, list[Any]], iterations: int) -> dict[str, Any]:
    method = _abilities(name)
    usual: dict[str, Any] = {"relaxation": _USUAL_RULES, "constraint": _USUAL_CONSTRAINTS}
    if method.ending is Ending.EARLY_STOP and name != _DEFAULT:
        usual |= {"stop": "none", "iterations": iterations}
    table = {option: values for option, values in (usual | dict(asked)).items() if method.takes(option)}
    if method.is_direct and "model" in table:
        table["model"] = [model for model in table["model"] if model in FBP_MODELS]
    if "relaxation" in table:
        refused = [FALLING] if method.is_sirt else RULES  # each kind of method has its own rules by name
        usable = [rule for rule in table["relaxation"] if not (isinstance(rule, str) and rule in refused)]
        table["relaxation"] = [] if name == _DEFAULT else usable
    table = {option: values for option, values in table.items() if not isinstance(values, list) or values}
    return table if name == _DEFAULT else {"method": name, **table}


def _own_table(function: Any, asked: Mapping[str, list[Any]]) -> dict[str, Any]:
    own = split_own_options({**asked, "method": function}, SolverSettings.declared())[1]
    table = {"method": function, **own}
    if own_method(function, own).takes("constraint"):
        table["constraint"] = asked.get("constraint", _USUAL_CONSTRAINTS)
    if "model" in asked:
        table["model"] = asked["model"]
    return table


def variants_of(tables: Sequence[Mapping[str, Any]], model: str | None) -> list[Variant]:
    """Return each run, named by its method, its rule, its constraint and whatever else is swept."""
    swept = {
        name: None for table in tables for name, values in table.items() if isinstance(values, list) and values[1:]
    }
    others = [name for name in swept if name not in ("method", "relaxation", "constraint")]
    variants = []
    for variant in Variants(tables, Catalogue(), Path(), {}).of_problem({}, model):
        rule = variant.cells.get("relaxation")
        cells = {
            "method": variant.cells.get("method", _DEFAULT),
            "relaxation": f"{rule:g}" if isinstance(rule, float) else str(rule or ""),
            "constraint": variant.cells.get("constraint") or "none",
        }
        words = {name: word for name, word in cells.items() if word}
        if cells["constraint"] == "none":
            words["constraint"] = UNCONSTRAINED
        for name in (name for name in others if name in variant.cells):
            cells[name] = variant.cells[name]
            words[name] = variant.words[name]
        method, *settings = words.values()
        label = f"{method} ({', '.join(settings)})"
        variants.append(replace(variant, cells=cells, words=words, label=label, identity={"label": label}))
    labels = [variant.label for variant in variants]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"Two runs would both be called {twice}. Give values that differ, or use a study.")
    return variants

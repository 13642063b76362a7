"""A study's [[reconstruct]] tables, as the list of its methods with their settings."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.methods.imported import Functions, resolved
from tomorecon.methods.own import own_parameters, split_own_options
from tomorecon.methods.request import Request, make_request, named_method
from tomorecon.methods.table import AUTO
from tomorecon.projection.fbp import FBP_MODELS
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.values import json_safe, text
from tomorecon.studies.sweeps import Catalogue, combinations, swept_options, values_of
from tomorecon.usercode.calling import name_of

UNCONSTRAINED = "unconstrained"

_KNOWN_BY_VALUE = ("relaxation", "constraint", "weighting", "filter", "order", "basis", "prox")  # if that is a name
_PLACEHOLDER = re.compile(r"\{(\w+)\}")  # for an option of the problem, as in "discrepancy:{noise}"


@dataclass(frozen=True, eq=False)
class Variant:
    """One method with one value for each of its options."""

    request: Request
    cells: dict[str, Any]  # of the options that the study names, for its tables
    words: dict[str, str]  # of its label, by the option that each stands for. The method or the user's label is first
    label: str
    identity: dict[str, Any]  # the content of all that goes into it


class Variants:
    """Makes the variants of some tables for each problem. Most problems share theirs."""

    def __init__(
        self, tables: Sequence[Mapping[str, Any]], catalogue: Catalogue, folder: Path, functions: Functions
    ) -> None:
        self._catalogue = catalogue
        self._folder = folder
        self._choices: list[tuple[Mapping[str, Any], dict[str, Any]]] = []  # each combination, with its table
        for table in tables:
            options = {name: value for name, value in table.items() if name != "label"}
            _check_keys(options, functions)
            for given in combinations(options):
                choice = {name: resolved(name, value, functions) for name, value in given.items()}
                self._choices.append((table, choice))
                for name, value in choice.items():
                    catalogue.reserve(name, [value])
        texts = [value for _, choice in self._choices for value in choice.values() if isinstance(value, str)]
        self._wanted = sorted({name for each in texts for name in _PLACEHOLDER.findall(each)})
        self._made: dict[tuple[Any, ...], list[Variant]] = {}

    def of_problem(self, cells: Mapping[str, Any], model: str | None) -> list[Variant]:
        """Return the variants for a problem with these options, and with this usual `model` if it has one."""
        known = {name: cells[name] for name in self._wanted if name in cells}
        key = (model, *known.items())
        if key not in self._made:
            self._made[key] = [self._variant(table, choice, known, model) for table, choice in self._choices]
        return self._made[key]

    def _variant(
        self, table: Mapping[str, Any], choice: dict[str, Any], known: Mapping[str, Any], model: str | None
    ) -> Variant:
        filled = {name: _filled(name, value, known) for name, value in choice.items()}
        ours, own = split_own_options(filled, SolverSettings.declared())
        if isinstance(mask := ours.get("support"), str | os.PathLike) and (self._folder / mask).is_file():
            ours["support"] = mask if mask in ("auto", "circle") else self._folder / mask
        settings = SolverSettings.pick(ours)
        parsed = settings.values()
        values = {name: parsed[name] for name in ours}
        request = make_request(settings, own)
        is_only_direct = all(method.is_direct for method in request.candidates)
        if model and parsed["model"] is None and (model in FBP_MODELS or not is_only_direct):
            values["model"] = model
            request = replace(request, settings=SolverSettings.pick(request.given | {"model": model}))
        identity = {name: self._catalogue.content(name, value) for name, value in values.items()}
        if request.support and request.support.mask is not None:
            identity["support"] = self._catalogue.content("support", request.support.mask)
        if own:  # apart, since one may have the name of an option of the problem
            identity["own"] = {name: self._catalogue.content(name, value) for name, value in own.items()}
        shown = {name: own.get(name, values.get(name)) for name in choice if name in own or name in ours}
        shown |= {name: choice[name] for name in shown if name == "support" or filled[name] is not choice[name]}
        cells = {name: self._catalogue.cell(name, value) for name, value in shown.items()}
        words = _words(table, shown, cells, cells.get("method") or request.given.get("method", "default"))
        return Variant(request, cells, words, ", ".join(words.values()), identity)


def _check_keys(options: Mapping[str, Any], functions: Functions) -> None:
    """Refuse a key that is no option of one of the table's methods."""
    known = list(SolverSettings.declared())
    methods = [resolved("method", given, functions) for given in values_of("method", options.get("method"))]
    own = [name for function in filter(callable, methods) for name in own_parameters(function)]
    for method in methods:
        if isinstance(method, str) and method != AUTO:  # a function that was not imported has keys of its own
            named_method(method)
        ours, _ = split_own_options({**options, "method": method}, known)
        for name in (name for name in ours if name not in known):
            if name in own:
                which = name_of(method) if callable(method) else method
                raise InputError(f"The method {which} has no option {name}. Give it a [[reconstruct]] of its own.")
            raise unknown("key under [[reconstruct]]:", name, ["label", *known, *own])


def _filled(option: str, value: Any, known: Mapping[str, Any]) -> Any:
    """Return a value with the problem's options in the place of their names."""
    if not isinstance(value, str) or not (names := _PLACEHOLDER.findall(value)):
        return value
    if missing := [name for name in names if name not in known]:
        if option not in SolverSettings.declared():  # braces may mean something else to a user's method
            return value
        raise InputError(f"{value!r} refers to the problem's option {missing[0]}, which the study does not give.")
    if _PLACEHOLDER.fullmatch(value):
        return known[names[0]]
    return _PLACEHOLDER.sub(lambda match: str(known[match[1]]), value)


def _words(
    table: Mapping[str, Any], values: Mapping[str, Any], cells: Mapping[str, Any], method: str
) -> dict[str, str]:
    if "label" in table:
        words = {"label": text("label", table["label"])}
        names = [name for name in swept_options(table) if name in cells]
    else:
        words = {"method": method}
        names = [name for name in cells if name != "method"]
    for name in names:
        value = values[name]
        is_numbers = isinstance(value, list | tuple) and all(isinstance(item, int | float | str) for item in value)
        shown = json_safe(value) if is_numbers and len(value) <= 8 else cells[name]
        if name == "method" or re.fullmatch(rf"{name} \d+", str(shown)):
            words[name] = str(shown)
        elif shown is True:
            words[name] = name
        else:
            words[name] = f"{name}={shown}"
    return words


def telling_words(variants: Sequence[Variant]) -> dict[str, dict[str, str]]:
    """Return, for each label, its words for a figure: in brief, and without the settings that all variants share."""
    options = {name for variant in variants for name in variant.words}
    telling = {name for name in options if len({variant.words.get(name) for variant in variants}) > 1}
    return {
        variant.label: {
            name: _in_brief(name, word) if at else word
            for at, (name, word) in enumerate(variant.words.items())
            if at == 0 or name in telling
        }
        for variant in variants
    }


def _in_brief(option: str, word: str) -> str:
    if word in ("nonneg=False", "constraint=none"):
        return UNCONSTRAINED
    value = word.removeprefix(f"{option}=")
    return value if option in _KNOWN_BY_VALUE and value[:1].isalpha() and value != "None" else word

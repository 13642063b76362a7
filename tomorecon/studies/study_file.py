"""Reading a study: from a TOML file or a mapping to the list of its runs."""

import hashlib
import itertools
import json
import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError, unknown
from tomorecon.formats.record import FORMAT_VERSION, check_format_version
from tomorecon.settings import options as groups
from tomorecon.settings.values import Options, check_names, plain, text
from tomorecon.simulation.phantoms import PHANTOMS
from tomorecon.text import read_text

_TOP_KEYS = ("format_version", "name", "simulate", "reconstruct")
_MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Run:
    """One method on one simulated problem."""

    problem: groups.ProblemSettings
    solver: groups.SolverSettings
    simulate: dict[str, Any]  # those of the above that the study names, for its tables
    reconstruct: dict[str, Any]
    label: str
    key: str  # the same for the same computation, so that a resumed study can tell what is done


@dataclass(frozen=True)
class Study:
    name: str
    runs: list[Run]
    swept: list[str]  # the problem's options that take several values, seeds aside


def read_study(source: str | os.PathLike[str] | Mapping[str, Any]) -> Study:
    """Return the study in a file, or in a mapping with the same keys. Paths in a file start from its folder."""
    if isinstance(source, Mapping):
        return _expand(source, Path(), "the study")
    path = Path(source)
    try:
        return _expand(tomllib.loads(read_text(path)), path.parent, str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None


def _expand(content: Mapping[str, Any], folder: Path, where: str) -> Study:
    check_format_version({"format_version": FORMAT_VERSION, **content}, where)
    for key in content:
        for section, members in (("[simulate]", groups.ProblemSettings), ("[[reconstruct]]", groups.SolverSettings)):
            if key in members.declared():
                raise InputError(f"In {where}, the key {key} belongs under {section}.")
        if key not in _TOP_KEYS:
            raise unknown("key", key, _TOP_KEYS)
    problem, tables = content.get("simulate", {}), content.get("reconstruct", [{}])
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not content or not isinstance(tables, list) or not all(isinstance(t, Mapping) for t in [problem, *tables]):
        raise InputError(f"{where} needs one [simulate] table and one or more [[reconstruct]] tables.")
    check_names(problem, groups.ProblemSettings, what="key under [simulate]:")
    count = _count(problem) * sum(_count({key: table[key] for key in table if key != "label"}) for table in tables)
    if count > _MOST_RUNS:
        raise InputError(f"The study has {count:,} combinations, and the limit is {_MOST_RUNS:,}. Split it.")
    problems = _combinations(problem, groups.ProblemSettings)
    methods = [method for table in tables for method in _methods(table)]
    labels = [label for label, _ in methods]
    if not methods or len(set(labels)) < len(labels):
        raise InputError(f"Each [[reconstruct]] in {where} needs its own label, but they are: {', '.join(labels)}.")
    runs, solvers = [], [groups.SolverSettings.pick(method) for _, method in methods]
    for settings in problems:
        located, contents = _locate(settings, folder)
        simulated = groups.ProblemSettings.pick(located)
        for (label, method), solver in zip(methods, solvers, strict=True):
            same = {name: plain(value) for name, value in (settings | method | contents).items()}
            runs.append(
                Run(
                    simulated,
                    solver,
                    located,
                    method,
                    label,
                    hashlib.sha256(json.dumps(same, sort_keys=True).encode()).hexdigest(),
                )
            )
    swept = [name for name in problem if name != "seed" and len(_values(name, problem[name])) > 1]
    return Study(text("name", content.get("name", "Study")), runs, swept)


def _methods(table: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    settings = {name: value for name, value in table.items() if name != "label"}
    known = groups.SolverSettings.declared()
    for name in settings.keys() - set(known):
        raise unknown("key under [[reconstruct]]:", name, ["label", *known])
    swept = [name for name in settings if len(_values(name, settings[name])) > 1]
    labelled = []
    for method in _combinations(settings, groups.SolverSettings):
        shown = swept if "label" in table else ["method", *(name for name in settings if name != "method")]
        words = [text("label", table["label"])] if "label" in table else []
        for name in shown:
            value = plain(method.get(name, "default"))
            words.append(value if name == "method" else name if value is True else f"{name}={value}")
        labelled.append((", ".join(words), method))
    return labelled


def _values(name: str, given: Any) -> Sequence[Any]:
    """Return the values to sweep over. A box is itself a pair, so only a list of pairs sweeps it."""
    if not isinstance(given, list | tuple | range):
        return [given]
    if not given:
        raise InputError(f"The list of values for {name} is empty.")
    return [given] if name == "box" and not isinstance(given[0], list | tuple) else given


def _count(table: Mapping[str, Any]) -> int:
    return math.prod(len(_values(name, given)) for name, given in table.items())


def _combinations(table: Mapping[str, Any], members: type[Options]) -> list[dict[str, Any]]:
    lists = {name: _values(name, given) for name, given in table.items()}
    combinations = []
    for values in itertools.product(*lists.values()):
        given = dict(zip(lists, values, strict=True))
        parsed = members.pick(given).values()
        combinations.append({name: parsed[name] for name in given})
    return combinations


def _locate(settings: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """Return `settings` with absolute paths, and a digest of each file or array that they name."""
    located, contents = dict(settings), {}
    for name in settings.keys() & {"phantom", "angles"}:
        value = settings[name]
        if hasattr(value, "tobytes"):
            contents[name] = hashlib.sha256(value.tobytes()).hexdigest()
        elif not isinstance(value, str | Path):
            raise InputError(f"{name} must be a name or a file, not {value!r}.")
        elif value not in PHANTOMS and (folder / value).is_file():
            located[name] = (folder / value).resolve()
            contents[name] = hashlib.sha256(located[name].read_bytes()).hexdigest()
    return located, contents

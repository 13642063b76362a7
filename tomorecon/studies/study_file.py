"""Reading a study: from a TOML file or a mapping to the list of its runs."""

import hashlib
import itertools
import json
import math
import numbers
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.formats.record import FORMAT_VERSION, check_format_version
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.study_options import ProblemSettings
from tomorecon.settings.values import Options, json_safe, text
from tomorecon.simulation.phantoms import PHANTOMS
from tomorecon.studies.scan_table import Preparation, preparations
from tomorecon.textfiles.decoding import read_text

_TOP_KEYS = ("format_version", "name", "simulate", "scan", "reconstruct")
_MOST_RUNS = 1_000_000
_LISTS = ("skip_views", "beam_hardening", "axes", "raw_shape", "angles")  # one value of these may be a list


@dataclass(frozen=True)
class StudyRun:
    """One method on one simulated problem, or on one preparation of a scan."""

    problem: ProblemSettings | Preparation
    solver: SolverSettings
    case: dict[str, Any]  # those of the above that the study names, for its tables
    reconstruct: dict[str, Any]
    words: dict[str, str]  # of its label, by the option that each stands for
    files: tuple[Path, ...]  # that a worker must see
    key: str  # the same for the same computation, so that a resumed study can tell what is done

    @property
    def label(self) -> str:
        return ", ".join(self.words.values())


@dataclass(frozen=True)
class Study:
    name: str
    runs: list[StudyRun]
    swept: list[str]  # the problem's options that take several values, seeds aside
    measured: bool

    @property
    def measure(self) -> str:
        return "held-out error" if self.measured else "error"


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
    measured = "scan" in content
    section = "scan" if measured or "input" in content else "simulate"
    known = ["input", *ScanSettings.declared()] if section == "scan" else [*ProblemSettings.declared()]
    for key in content:
        for place, members in ((f"[{section}]", known), ("[[reconstruct]]", SolverSettings.declared())):
            if key in members:
                raise InputError(f"In {where}, the key {key} belongs under {place}.")
        if key not in _TOP_KEYS:
            raise unknown("key", key, _TOP_KEYS)
    if measured and "simulate" in content:
        raise InputError(f"There is both [simulate] and [scan] in {where}. Keep one of them.")
    problem, tables = content.get(section, {}), content.get("reconstruct", [{}])
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not content or not isinstance(tables, list) or not all(isinstance(t, Mapping) for t in [problem, *tables]):
        raise InputError(f"{where} needs one [simulate] or [scan] table, and one or more [[reconstruct]] tables.")
    for name in (name for name in problem if name not in known):
        raise unknown(f"key under [{section}]:", name, known)
    count = _count(problem) * sum(_count({key: table[key] for key in table if key != "label"}) for table in tables)
    if count > _MOST_RUNS:
        raise InputError(f"The study has {count:,} combinations, and the limit is {_MOST_RUNS:,}. Split it.")
    methods = [method for table in tables for method in _methods(table)]
    labels = [", ".join(words.values()) for words, _ in methods]
    if not methods or len(set(labels)) < len(labels):
        raise InputError(f"Each [[reconstruct]] in {where} needs its own label, but they are: {', '.join(labels)}.")
    runs, solvers = [], [SolverSettings.pick(method) for _, method in methods]
    for subject, case, files, identity in (_scans if measured else _simulations)(problem, folder):
        for (words, method), solver in zip(methods, solvers, strict=True):
            same = {name: json_safe(value) for name, value in (identity | method).items()}
            key = hashlib.sha256(json.dumps(same, sort_keys=True).encode()).hexdigest()
            runs.append(StudyRun(subject, solver, case, method, words, files, key))
    swept = [name for name in problem if name != "seed" and len(_values(name, problem[name])) > 1]
    return Study(text("name", content.get("name", "Study")), runs, swept, measured)


def cell(value: Any, between: str = ":") -> Any:
    """Return an option's value as a table holds it."""
    value = json_safe(value)
    return between.join(map(str, value)) if isinstance(value, list) else value


# A problem, its cells in a table, its files, and what tells it from every other.
_Case = tuple[ProblemSettings | Preparation, dict[str, Any], tuple[Path, ...], dict[str, Any]]


def _simulations(table: Mapping[str, Any], folder: Path) -> Iterator[_Case]:
    for settings in _combinations(table, ProblemSettings):
        located, contents = _locate(settings, folder)
        files = {name: value for name, value in located.items() if isinstance(value, Path)}
        case = {name: files[name].name if name in files else cell(value) for name, value in located.items()}
        yield ProblemSettings.pick(located), case, tuple(files.values()), settings | contents


def _scans(table: Mapping[str, Any], folder: Path) -> Iterator[_Case]:
    lists = {name: list(_values(name, given)) for name, given in table.items()}
    cells = [[_scan_cell(name, value, at) for at, value in enumerate(values)] for name, values in lists.items()]
    cases = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    for found, case in zip(preparations(cases, folder), itertools.product(*cells), strict=True):
        yield found, dict(zip(lists, case, strict=True)), found.scan.files, {"scan": found.digest}


def _scan_cell(name: str, value: Any, place: int) -> Any:
    """Return a value as it was given, or its place in the sweep if it is too long to show."""
    value = value.item() if hasattr(value, "item") and value.ndim == 0 else value
    value = list(value) if isinstance(value, range) else value
    short = isinstance(value, list | tuple) and len(value) <= 8
    if short or isinstance(value, str | os.PathLike | int | float | slice | None):
        return cell(value, ",")
    return f"{name} {place + 1}"


def _methods(table: Mapping[str, Any]) -> list[tuple[dict[str, str], dict[str, Any]]]:
    settings = {name: value for name, value in table.items() if name != "label"}
    known = SolverSettings.declared()
    for name in settings.keys() - set(known):
        raise unknown("key under [[reconstruct]]:", name, ["label", *known])
    swept = [name for name in settings if len(_values(name, settings[name])) > 1]
    labelled = []
    for method in _combinations(settings, SolverSettings):
        shown = swept if "label" in table else ["method", *(name for name in settings if name != "method")]
        words = {"label": text("label", table["label"])} if "label" in table else {}
        for name in shown:
            value = json_safe(method.get(name, "default"))
            words[name] = value if name == "method" else name if value is True else f"{name}={value}"
        labelled.append((words, method))
    return labelled


def _values(name: str, given: Any) -> Sequence[Any]:
    """Return the values to sweep over. A box is itself a pair, so only a list of pairs sweeps it."""
    if not isinstance(given, list | tuple | range):
        return [given]
    if not given and name != "skip_views":
        raise InputError(f"The list of values for {name} is empty.")
    if name in _LISTS and (isinstance(given, range) or all(_is_part(name, item) for item in given)):
        return [given]
    return [given] if name == "box" and not isinstance(given[0], list | tuple) else given


def _is_part(name: str, item: Any) -> bool:
    """Say whether `item` is a part of one value of an option that takes a list, and so begins no sweep."""
    if isinstance(item, str):
        return name in ("skip_views", "axes") and "," not in item
    return isinstance(item, numbers.Real | slice)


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

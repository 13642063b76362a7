"""Reading a study: from a TOML file or a mapping to the list of its runs."""

import hashlib
import json
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose, unknown
from tomorecon.formats.record import FORMAT_VERSION, check_format_version
from tomorecon.methods.imported import Functions, resolved
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.study_options import ProblemSettings, ReportOptions
from tomorecon.settings.values import text
from tomorecon.studies.cases import Case, given_cases, scan_cases, simulated_cases
from tomorecon.studies.metrics import own_metrics
from tomorecon.studies.sweeps import SEEDS, Catalogue, count_of, swept_options
from tomorecon.studies.variants import Variant, Variants
from tomorecon.textfiles.decoding import read_text

_SOURCES = ("simulate", "scan", "problem")
_TOP_KEYS = ("format_version", "name", *_SOURCES, "reconstruct", "measure", "success", *ReportOptions.declared())
_MOST_RUNS = 1_000_000


@dataclass(frozen=True, eq=False)
class StudyRun:
    """One variant on one case."""

    case: Case
    variant: Variant
    key: str  # the same for the same computation, so that a resumed study can tell what is done


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """All runs of a study or a comparison, and how they are judged and shown."""

    name: str
    runs: list[StudyRun]
    measured: bool  # whether the data are a scan's, and so have no truth
    report: ReportOptions
    metrics: dict[str, Callable[..., Any]]
    swept: list[str] = field(default_factory=list)  # the problem's options that take several values, seeds aside
    measure: str = "error"  # the column by which methods are ranked and plotted
    success: float | None = None  # the largest value of it that counts as a success
    unknown: tuple[str, ...] = ()  # the options whose content cannot be known, so that their runs are never resumed
    definition: Mapping[str, Any] = field(default_factory=dict)
    text: str | None = None  # of its file

    @property
    def error_name(self) -> str:
        return "held-out error" if self.measured else "relative error"

    @property
    def variants(self) -> list[Variant]:
        """One for each label."""
        return list({run.variant.label: run.variant for run in self.runs}.values())


def read_study(
    source: str | os.PathLike[str] | Mapping[str, Any],
    functions: Functions | None = None,
    report: ReportOptions | None = None,
) -> Study:
    """Return the study in a file, or in a mapping with the same keys. Paths in a file start from its folder.

    Its names may stand for the imported `functions`. The options of a `report` outrank the study's own.
    """
    overrides = report.changed() if report else {}
    if isinstance(source, Mapping):
        return _expand({**source, **overrides}, Path(), "the study", functions or {})
    path = Path(source)
    content = read_text(path)
    try:
        tables = tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    return replace(_expand(tables | overrides, path.parent, str(path), functions or {}), text=content)


def make_runs(
    cases: Iterable[Case], variants_of: Callable[[Case], list[Variant]], metrics: Mapping[str, Any]
) -> list[StudyRun]:
    """Return each variant on each case. `metrics` holds the content of the user's metrics."""
    judging = {"metrics": metrics} if metrics else {}
    runs = []
    for case in cases:
        for variant in variants_of(case):
            identity = json.dumps(case.identity | variant.identity | judging, sort_keys=True)
            runs.append(StudyRun(case, variant, hashlib.sha256(identity.encode()).hexdigest()))
    return runs


def _expand(content: Mapping[str, Any], folder: Path, where: str, functions: Functions) -> Study:
    check_format_version({"format_version": FORMAT_VERSION, **content}, where)
    section, problem, tables = _sections(content, where)
    count = count_of(problem) * sum(count_of({key: table[key] for key in table if key != "label"}) for table in tables)
    if count > _MOST_RUNS:
        raise InputError(f"The study has {count:,} combinations, and the limit is {_MOST_RUNS:,}. Split it.")
    catalogue = Catalogue()
    variants = Variants(tables, catalogue, folder, functions)
    swept = [name for name in swept_options(problem) if name not in SEEDS]
    if section == "problem":
        cases = list(given_cases(content["problem"], catalogue))
        swept = ["problem"] if len(cases) > 1 else []
    else:
        cases = list((scan_cases if section == "scan" else simulated_cases)(problem, folder, catalogue))
    labels = [variant.label for variant in variants.of_problem(cases[0].cells, cases[0].model)]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"Each [[reconstruct]] in {where} needs its own label, but they are: {', '.join(labels)}.")
    report = ReportOptions.pick(content)
    columns = {*cases[0].cells, *(name for table in tables for name in table)}
    metrics = own_metrics(resolved("metrics", report.metrics, functions), columns)
    contents = {name: catalogue.content("metrics", function) for name, function in metrics.items()}
    runs = make_runs(cases, lambda case: variants.of_problem(case.cells, case.model), contents)
    success = content.get("success")
    return Study(
        name=text("name", content.get("name", "Study")),
        runs=runs,
        measured=section == "scan",
        report=report,
        metrics=metrics,
        swept=swept,
        measure=choose("measure", content.get("measure", "error"), {name: name for name in ("error", "best_error")}),
        success=None if success is None else check_number("success", success, above=0),
        unknown=tuple(catalogue.unknown),
        definition=content,
    )


def _sections(content: Mapping[str, Any], where: str) -> tuple[str, Mapping[str, Any], list[Mapping[str, Any]]]:
    """Return where the problems come from, their table if they have one, and the methods' tables."""
    sources = [name for name in _SOURCES if name in content]
    section = "scan" if "input" in content else next(iter(sources), "simulate")
    known = ["input", *ScanSettings.declared()] if section == "scan" else [*ProblemSettings.declared()]
    for key in content:
        for place, members in ((f"[{section}]", known), ("[[reconstruct]]", SolverSettings.declared())):
            if key in members:
                raise InputError(f"In {where}, the key {key} belongs under {place}.")
        if key not in _TOP_KEYS:
            raise unknown("key", key, _TOP_KEYS)
    if len(sources) > 1:
        raise InputError(f"There is both [{sources[0]}] and [{sources[1]}] in {where}. Keep one of them.")
    problem = {} if section == "problem" else content.get(section, {})
    tables = content.get("reconstruct", [{}])
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not content or not isinstance(tables, list) or not all(isinstance(t, Mapping) for t in [problem, *tables]):
        raise InputError(f"{where} needs one [simulate] or [scan] table, and one or more [[reconstruct]] tables.")
    for table in (problem, *tables):
        for name in table.keys() & {"metrics", "measure", "success", "figures", "against"}:
            if not callable(table.get("method")):
                raise InputError(f"In {where}, the key {name} belongs at the top, above the first table.")
    for name in (name for name in problem if name not in known):
        raise unknown(f"key under [{section}]:", name, known)
    return section, problem, tables

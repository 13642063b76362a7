"""What a study found, as rows, their means, and notes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.studies.metrics import OUR_COLUMNS
from tomorecon.studies.seeds import half_width, independent_draws, paired_verdicts, varies
from tomorecon.studies.study_file import Study, StudyRun
from tomorecon.studies.sweeps import SEEDS
from tomorecon.studies.trials import CURVES

Row = dict[str, Any]

_MEASURES = ("error", "psnr", "ssim", "best_error", "iterations", "seconds")


def make_rows(plan: Study, entries: Mapping[str, Row]) -> list[Row]:
    """Return a row for each run that is done, from the journal's entry for its key."""
    problem_options = plan.runs[0].case.cells
    columns = {name: _column_of(name, problem_options) for variant in plan.variants for name in variant.cells}
    rows = []
    yardsticks: dict[str, int] = {}
    for run in plan.runs:
        if (entry := entries.get(run.key)) is None:
            continue
        settings = {column: run.variant.cells.get(name) for name, column in columns.items()}
        row = run.case.cells | {"label": run.variant.label} | settings | entry["measured"]
        row.setdefault("best_within", None)  # a stored run may lack it, and its curves
        if plan.success is not None:
            row["success"] = row[plan.measure] is not None and row[plan.measure] <= plan.success
        if plan.measured:
            row["judged_on"] = yardsticks.setdefault(entry["yardstick"], len(yardsticks) + 1)
        rows.append(row | {f"{name}_curve": entry.get("curves", {}).get(name, []) for name in CURVES})
    return rows


def _column_of(option: str, problem_options: Mapping[str, Any]) -> str:
    """Return the column of a method's option. That of a user's method may have a name that is in use."""
    if option == "iterations":  # the column of that name is what the run took
        return "max_iterations"
    is_taken = option in OUR_COLUMNS - {"method", "relaxation", "constraint"} or option in (*problem_options, *SEEDS)
    return f"method_{option}" if is_taken else option


def without_curves(rows: Sequence[Row]) -> list[Row]:
    """Return the rows as a table holds them."""
    curves = {f"{name}_curve" for name in CURVES}
    return [{name: value for name, value in row.items() if name not in curves} for row in rows]


def grouped(rows: Iterable[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows for each combination of the values in some columns."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def title_of(plan: Study, values: Sequence[Any], names: Sequence[str] | None = None) -> str:
    """Return words for the `values` of some of the problem's options: by default, of all that are swept."""
    words = []
    for name, value in zip(plan.swept if names is None else names, values, strict=True):
        text = f"{value:.12g}" if isinstance(value, float) else str(value)
        words.append(text if name == "problem" or text.startswith(f"{name} ") else f"{name.replace('_', ' ')} {text}")
    return ", ".join(words)


def summarize(plan: Study, rows: list[Row]) -> list[Row]:
    """Return a line for each method on each problem, with the means over its seeds and the verdict on them."""
    names = [*plan.swept, "label", *(["judged_on"] if plan.measured else [])]
    summary = []
    for problem_rows in grouped(rows, plan.swept).values():
        groups = grouped(problem_rows, names)
        lines = [dict(zip(names, key, strict=True)) | _means(plan, group) for key, group in groups.items()]
        errors = [_errors_by_draw(plan, group) for group in groups.values()]
        if len(lines) > 1 and any(varies(each) for each in errors if each):
            lines = [line | verdict for line, verdict in zip(lines, paired_verdicts(errors), strict=True)]
        summary += lines
    return summary


def _means(plan: Study, group: list[Row]) -> Row:
    """Return the mean and the sample standard deviation of each measure, over the seeds that did not diverge."""
    sound = [row for row in group if row["stop_reason"] != "diverged"]
    line: Row = {"runs": len(group), "diverged": len(group) - len(sound)}
    for measure in (name for name in (*_MEASURES, *plan.metrics) if name in group[0]):
        values = [row[measure] for row in sound if row[measure] is not None and math.isfinite(row[measure])]
        line[f"{measure}_mean"] = float(np.mean(values)) if values else None
        line[f"{measure}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
    draws = independent_draws(sound, [row[plan.measure] for row in sound])
    line[f"{plan.measure}_ci"] = float(half_width(np.array(list(draws.values())))) if varies(draws) else None
    if plan.success is not None:
        line["success_rate"] = sum(row["success"] for row in group) / len(group)
    return line


def _errors_by_draw(plan: Study, group: list[Row]) -> dict[Any, float] | None:
    if any(row["stop_reason"] == "diverged" for row in group):
        return None
    return independent_draws(group, [row[plan.measure] for row in group])


def caveat_of(plan: Study, rows: list[Row]) -> str:
    """Say which of the swept options changed the data that judge the runs, if any did."""
    if len({row.get("judged_on") for row in rows}) == 1:
        return ""

    def matters(name: str) -> bool:
        cases = {(tuple(row[other] for other in plan.swept if other != name), row["judged_on"]) for row in rows}
        return len(cases) > len({case for case, _ in cases})

    return (
        f"The held-out data change with {' and '.join(filter(matters, plan.swept))}, and smoother data are easier to "
        "predict. Compare errors only between runs judged on the same data (judged_on), and the others by eye."
    )


def gather(plan: Study, entries: Mapping[str, Row], kind: str) -> list[str]:
    """Return each of the entries' "notes" or "doubts" once. One that holds for only some runs says for which."""
    holders: dict[str, list[StudyRun]] = {}
    for run in plan.runs:
        for text in entries[run.key].get(kind, ()):
            holders.setdefault(text, []).append(run)

    def values(runs: list[StudyRun]) -> dict[str, list[str]]:
        found = {f"{name}=": [str(run.case.cells[name]) for run in runs] for name in plan.swept}
        return {
            name: list(dict.fromkeys(each))
            for name, each in (found | {"": [run.variant.label for run in runs]}).items()
        }

    lines, everywhere = [], values(plan.runs)
    for text, runs in holders.items():
        where = [
            name + " or ".join(some[:3]) + f" or {len(some) - 3} more" * (len(some) > 3)
            for name, some in values(runs).items()
            if len(some) < len(everywhere[name])
        ]
        lines.append(f"With {'; '.join(where)}: {text}" if where else text)
    return lines

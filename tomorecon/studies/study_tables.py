"""What a study found, as rows, their means, and notes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tomorecon.studies.study_file import Study, StudyRun, cell

Row = dict[str, Any]

_MEASURES = ("error", "psnr", "ssim", "best_error", "iterations", "seconds")


def make_rows(plan: Study, entries: Mapping[str, Row]) -> list[Row]:
    """Return a row for each run, from the journal's entry for its key."""
    # A setting called "iterations" is the cap; the column of that name is what the run took.
    names = dict.fromkeys(name for run in plan.runs for name in run.reconstruct)
    rows, yardsticks = [], dict[str, int]()
    for run in plan.runs:
        entry = entries[run.key]
        settings = {name.replace("iterations", "max_iterations"): cell(run.reconstruct.get(name)) for name in names}
        rows.append(run.case | {"label": run.label} | settings | entry["measured"])
        if plan.measured:
            rows[-1]["judged_on"] = yardsticks.setdefault(entry["yardstick"], len(yardsticks) + 1)
    return rows


def summarize(plan: Study, rows: list[Row]) -> list[Row]:
    """Return the mean and the sample standard deviation of each measure over the seeds that did not diverge."""
    names, members = [*plan.swept, "label", *["judged_on"] * plan.measured], dict[tuple[Any, ...], list[Row]]()
    for row in rows:
        members.setdefault(tuple(row[name] for name in names), []).append(row)
    summary = []
    for key, group in members.items():
        sound = [row for row in group if row["stop_reason"] != "diverged"]
        line = dict(zip(names, key, strict=True)) | {"runs": len(group), "diverged": len(group) - len(sound)}
        for measure in (name for name in _MEASURES if name in rows[0]):
            values = [row[measure] for row in sound if row[measure] is not None and np.isfinite(row[measure])]
            line[f"{measure}_mean"] = float(np.mean(values)) if values else None
            line[f"{measure}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        summary.append(line)
    return summary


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
        found = {f"{name}=": [str(run.case[name]) for run in runs] for name in plan.swept}
        return {name: list(dict.fromkeys(each)) for name, each in (found | {"": [run.label for run in runs]}).items()}

    lines, everywhere = [], values(plan.runs)
    for text, runs in holders.items():
        where = [
            name + " or ".join(some[:3]) + f" or {len(some) - 3} more" * (len(some) > 3)
            for name, some in values(runs).items()
            if len(some) < len(everywhere[name])
        ]
        lines.append(f"With {'; '.join(where)}: {text}" if where else text)
    return lines

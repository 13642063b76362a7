"""The values after each iteration, of a comparison or a study: as a table, and drawn."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tomorecon.arrays import Array
from tomorecon.formats.writers import figures, paper
from tomorecon.formats.writers.tables import write_series
from tomorecon.studies.looks import Look, Name, looks_of, name_of_curve, too_many
from tomorecon.studies.seeds import CONFIDENCE, half_width, independent_draws
from tomorecon.studies.study_file import Study
from tomorecon.studies.study_tables import Row, grouped, title_of
from tomorecon.studies.sweeps import SEEDS
from tomorecon.studies.trials import CURVES
from tomorecon.studies.variants import UNCONSTRAINED, telling_words

_CONSTRAINTS = ("constraint", "nonneg", "box")
_MOST_PANELS = 6
_MOST_CURVES = 10  # that are drawn, if not all can be
_MARKERS_ON_A_CURVE = 5
_DIVERGED = 3  # a relative error or residual above this would squeeze every other curve flat
_STOP_MARK: Look = {"marker": "|", "markersize": 9, "markeredgewidth": 1.3, "linestyle": "none"}


def write_curves(path: Path, plan: Study, rows: Sequence[Row]) -> None:
    """Write a line for each iteration of each run."""
    names = [name for name in (*plan.swept, *SEEDS, "label", "method") if name in rows[0]]
    runs = (([row[name] for name in names], [row[f"{curve}_curve"] for curve in CURVES]) for row in rows)
    write_series(path, [*names, "iteration", *CURVES], runs)


class _Curve(NamedTuple):
    """The mean over the seeds of one method on one problem. Without `x`, it is a level."""

    x: Array | None
    mean: Array
    half: Array | None  # of the confidence interval
    stop: int | None = None  # the iteration at which it would stop by itself


def draw_curves(plan: Study, rows: Sequence[Row], quantity: str) -> Figure:
    """Draw one of `CURVES`, with a panel for each problem and each constraint that is swept."""
    by_cost = plan.report.against == "projections"
    panels, notes = _panels(plan, rows, quantity, by_cost)
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    if too_many(names):
        best = _best_names(_panels(plan, rows, "error", by_cost)[0], names)
        notes.append(f"The best {len(best)} of {len(names)} methods are shown, and curves.csv holds all.")
        names = best
    looks, legend = looks_of(names)
    figure, axes = paper.panel_grid(list(panels) or [""])
    drawn = [
        (axis, name, curves[name])
        for axis, curves in zip(axes, panels.values(), strict=False)
        for name in names
        if name in curves
    ]
    ends = [curve.x[-1] for _, _, curve in drawn if curve.x is not None]
    is_wide = bool(ends) and max(ends) > 4 * min(ends)
    for axis, name, curve in drawn:
        _draw_curve(axis, curve, looks[name], names.index(name) / len(names), is_wide)
    if is_wide:
        axes[0].set_xscale("log")
        figures.plain_log_ticks(axes[0].xaxis)
    else:
        axes[0].set_xlim(left=0)
        axes[0].locator_params(axis="x", integer=True, nbins=6)
    if any((curve.mean > 0).any() for _, _, curve in drawn):
        axes[0].set_yscale("log")
        axes[0].autoscale_view()
        figures.plain_log_ticks(axes[0].yaxis)
    else:
        notes.append("No run has this curve.")
    up = {"error": plan.error_name, "residual": "relative residual", "relaxation_times_rho": "step λρ"}[quantity]
    paper.label_axes(axes, "projections" if by_cost else "iteration", up)
    if any(curve.stop for _, _, curve in drawn):
        legend.append((Line2D([], [], color="black", **_STOP_MARK), "own stop"))
    if any(curve.half is not None for _, _, curve in drawn):
        notes.insert(0, f"Means over the seeds, in {CONFIDENCE:.0%} confidence bands.")
    paper.legend(figure, legend, " ".join(notes))
    return figure


def _panels(
    plan: Study, rows: Sequence[Row], quantity: str, by_cost: bool
) -> tuple[dict[str, dict[Name, _Curve]], list[str]]:
    """Return the curves of each panel by its title, and notes on what is left out."""
    words = telling_words(plan.variants)
    constraints = _swept_constraints(words)
    panels: dict[str, dict[Name, _Curve]] = {}
    uncounted: dict[str, None] = {}
    for key, problem_rows in grouped(rows, plan.swept).items():
        curves = {
            label: _mean_curve(group, quantity, by_cost) for (label,), group in grouped(problem_rows, ["label"]).items()
        }
        for constraint in dict.fromkeys(constraints.values()) or [""]:
            panel = {}
            for label, curve in curves.items():
                if curve and constraints.get(label, constraint) == constraint:
                    panel[name_of_curve(words[label], _CONSTRAINTS if label in constraints else ())] = curve
            if panel:
                panels[", ".join(filter(None, [title_of(plan, key), constraint]))] = panel
        for row in problem_rows:
            if by_cost and row["error_curve"] and not row["projections_curve"]:
                uncounted[name_of_curve(words[row["label"]])[0]] = None
    notes = [f"The cost of {' and '.join(uncounted)} could not be counted."] if uncounted else []
    if len(panels) > _MOST_PANELS:
        notes.append(f"The first {_MOST_PANELS} of {len(panels)} panels are shown.")
    return dict(itertools.islice(panels.items(), _MOST_PANELS)), notes


def _swept_constraints(words: dict[str, dict[str, str]]) -> dict[str, str]:
    """Return the constraint of each label whose method also runs under another. Any other joins every panel."""
    kin: dict[Name, dict[str, str]] = {}
    for label, each in words.items():
        bounds = [each[name] for name in _CONSTRAINTS if each.get(name, UNCONSTRAINED) != UNCONSTRAINED]
        constraint = ", ".join(bounds) or UNCONSTRAINED
        kin.setdefault(name_of_curve(each, _CONSTRAINTS), {})[label] = constraint
    return {
        label: text
        for group in kin.values()
        if len(set(group.values())) == len(group) > 1
        for label, text in group.items()
    }


def _mean_curve(group: list[Row], quantity: str, by_cost: bool) -> _Curve | None:
    """Return the mean of some runs' curves, as far as all of them go."""
    group = [row for row in group if row["stop_reason"] != "diverged"] or group
    length = min(len(row[f"{quantity}_curve"]) for row in group)
    if length == 0:
        levels = np.array([row.get("error", row.get("held_out_error")) for row in group], float)
        if quantity != "error" or not np.isfinite(levels).all():
            return None
        return _Curve(None, np.mean(levels, keepdims=True), None)
    x = np.arange(1, length + 1)
    if by_cost:
        if any(len(row["projections_curve"]) < length for row in group):
            return None
        x = np.mean([row["projections_curve"][:length] for row in group], axis=0)
    values = np.array([row[f"{quantity}_curve"][:length] for row in group], float)
    draws = np.array(list(independent_draws(group, list(values)).values()))
    mean = draws.mean(axis=0)
    mean[(mean <= 0) | (mean > (math.inf if quantity.startswith("relaxation") else _DIVERGED))] = np.nan
    if np.count_nonzero(np.isfinite(mean)) < min(length, 2):
        return None
    stop = group[0].get("auto_iteration") if quantity == "error" else None
    if not stop or stop >= length:
        stop = None
    interval = half_width(draws) if len(draws) > 1 else None
    return _Curve(x, mean, interval, stop)


def _best_names(errors: dict[str, dict[Name, _Curve]], names: list[Name]) -> list[Name]:
    def least(name: Name) -> float:
        return min((np.nanmin(curves[name].mean) for curves in errors.values() if name in curves), default=math.inf)

    best = sorted(names, key=least)[:_MOST_CURVES]
    return [name for name in names if name in best]


def _draw_curve(axis: Any, curve: _Curve, look: Look, shift: float, is_logarithmic: bool) -> None:
    """Draw a curve with a few markers. Their `shift`, from 0 to 1, keeps them off those of other curves."""
    places = (np.arange(_MARKERS_ON_A_CURVE) + 0.1 + 0.8 * shift) / _MARKERS_ON_A_CURVE
    if curve.x is None:
        across = np.r_[0, places, 1]
        along = axis.get_yaxis_transform()
        axis.plot(across, np.full(len(across), curve.mean[0]), transform=along, markevery=slice(1, -1), **look)
        return
    count = len(curve.x)
    marked = np.unique((count**places - 1 if is_logarithmic else count * places).astype(int))
    axis.plot(curve.x, curve.mean, markevery=marked.tolist(), **look)
    if curve.half is not None:
        low = np.maximum(curve.mean - curve.half, curve.mean / 3)  # a logarithmic axis has no zero
        axis.fill_between(curve.x, low, curve.mean + curve.half, color=look["color"], alpha=0.2, linewidth=0)
    if curve.stop:
        axis.plot(curve.x[curve.stop - 1], curve.mean[curve.stop - 1], color=look["color"], **_STOP_MARK)

"""A study's plot of the error."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomorecon.formats.writers import figures
from tomorecon.studies.study_file import Study
from tomorecon.studies.study_tables import Row

_LARGEST_PLOT = 12  # panels


def plot(plan: Study, summary: list[Row], caveat: str) -> Figure:
    """Draw the error against the option with the most values, with a panel for each value of the problem's others."""
    across, values = _choose_axis(plan, summary)
    tuned = across is not None and across not in plan.swept
    methods = {run.label: run for run in plan.runs}
    curves: dict[str, list[tuple[Any, Row]]] = {}
    for line in summary:
        run = methods[line["label"]]
        if tuned and _is_number(value := run.reconstruct.get(across or "")):
            name = ", ".join(word for option, word in run.words.items() if option != across)
            curves.setdefault(name, []).append((value, line))
        else:  # a method that lacks the option is a level line
            curves.setdefault(run.label, []).append((None if tuned else line[across or "label"], line))
    others = [name for name in plan.swept if name != across]
    every_case = list(dict.fromkeys(tuple(line[name] for name in others) for line in summary))
    cases = every_case[:_LARGEST_PLOT]
    columns = min(len(cases), 3)
    rows = -(-len(cases) // columns)
    figure = Figure((max(4.3 * columns, 7), 3.6 * rows + 0.8 + 0.2 * len(curves)), figures.DPI, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharey=True).flat)
    for panel in panels[len(cases) :]:
        panel.set_visible(False)
    numeric = across is not None and all(map(_is_number, values))
    places = dict(zip(values, values if numeric else range(len(values)), strict=True))
    for panel, case in zip(panels, cases, strict=False):
        handles = []
        for index, points in enumerate(curves.values()):
            here = [(value, line) for value, line in points if tuple(line[name] for name in others) == case]
            handles.append(_draw_curve(panel, here, places, index, numeric, tuned))
        _mark_axis(panel, across, places, numeric)
        title = ", ".join(f"{name} {value}" for name, value in zip(others, case, strict=True))
        panel.set_title(title, fontsize=10, **figures.LITERAL)
        figures.tidy(panel)
    if not plan.measured:  # the noise in held-out views sets a floor, and what counts is above it
        panels[0].set_ylim(bottom=0)
    figure.supylabel("held-out error" if plan.measured else "relative error (mean ± deviation over seeds)", fontsize=10)
    figure.suptitle(plan.name, **figures.LITERAL)
    unsound = {name for name, points in curves.items() if any(line["diverged"] for _, line in points)}
    labels = [name + " (diverged runs left out)" * (name in unsound) for name in curves]
    left_out = f"The first {len(cases)} of {len(every_case)} panels are shown. " * (len(cases) < len(every_case))
    figures.legend(figure, handles, labels, left_out + caveat)
    return figure


def _choose_axis(plan: Study, summary: list[Row]) -> tuple[str | None, list[Any]]:
    """Return the option with the most values, and those. In a tie, numbers go first, and then the problem's."""
    options = {name: list(dict.fromkeys(line[name] for line in summary)) for name in plan.swept}
    methods = [run.reconstruct for run in {run.label: run for run in plan.runs}.values()]
    for name in dict.fromkeys(itertools.chain(*methods)):
        if len(values := {method[name] for method in methods if _is_number(method.get(name))}) > 1:
            options[name] = sorted(values)
    if not options:
        return None, list(dict.fromkeys(line["label"] for line in summary))
    return max(options.items(), key=lambda item: (len(item[1]), all(map(_is_number, item[1]))))


def _draw_curve(
    panel: Any, points: Sequence[tuple[Any, Row]], places: Mapping[Any, Any], index: int, with_line: bool, tuned: bool
) -> Any:
    colour = f"C{index % 10}"
    if tuned and points[0][0] is None:
        level = points[0][1]["error_mean"]
        return panel.plot([], "--", color=colour)[0] if level is None else panel.axhline(level, ls="--", color=colour)
    drawn = [(places[value], line["error_mean"], line["error_std"] or 0) for value, line in points if value in places]
    x, mean, spread = np.array(sorted(drawn, key=lambda point: point[0]), float).T
    look = {"marker": "osD^v<>"[index % 7], "linestyle": "-" if with_line else "none", "capsize": 3}
    return panel.errorbar(x, mean, spread, color=colour, **look)


def _mark_axis(panel: Any, across: str | None, places: Mapping[Any, Any], numeric: bool) -> None:
    if numeric and (positive := [value for value in places if value > 0]) and max(positive) >= 8 * min(positive):
        if min(places) > 0:
            panel.set_xscale("log")
        elif min(places) == 0:
            panel.set_xscale("symlog", linthresh=min(positive))
        panel.minorticks_off()
    if across is None or len(places) <= 10:
        texts = [f"{value:g}" if numeric else str(value) * bool(across) for value in places]
        panel.set_xticks(list(places.values()), texts, **figures.LITERAL)
    panel.set_xlabel((across or "").replace("_", " "))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)

"""A study's plot of the error against an option, and its phase diagram."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomorecon.formats.writers import figures, paper
from tomorecon.studies.looks import Look, Name, looks_of, name_of_curve
from tomorecon.studies.seeds import CONFIDENCE
from tomorecon.studies.study_file import Study
from tomorecon.studies.study_tables import Row, grouped, title_of
from tomorecon.studies.variants import telling_words

_MOST_PANELS = 12
_MOST_TICKS = 8
_ROW_HEIGHT = 0.17  # inches, for each method where no option is swept


def plot(plan: Study, summary: list[Row], caveat: str) -> Figure:
    """Draw the error against the option with the most values, with a panel for each value of the problem's others."""
    across, values = _choose_axis(plan, summary)
    notes = [caveat] if caveat else []
    if any(line[f"{plan.measure}_ci"] is not None for line in summary):
        notes.insert(0, f"Means over the seeds, with {CONFIDENCE:.0%} confidence intervals.")
    if any(line["diverged"] for line in summary):
        notes.append("Runs that diverged are left out.")
    measure = f"least {plan.error_name}" if plan.measure == "best_error" else plan.error_name
    if across is None:
        return _ranking(plan, summary, measure, notes)
    others = [name for name in plan.swept if name != across]
    cases = grouped(summary, others)
    if len(cases) > _MOST_PANELS:
        notes.append(f"The first {_MOST_PANELS} of {len(cases)} panels are shown.")
    shown = dict(itertools.islice(cases.items(), _MOST_PANELS))
    figure, panels = paper.panel_grid([title_of(plan, key, others) for key in shown])
    is_numeric = all(map(_is_number, values))
    places = dict(zip(values, values if is_numeric else range(len(values)), strict=True))
    curves = [_curves(plan, lines, across) for lines in shown.values()]
    looks, legend = looks_of(list(dict.fromkeys(name for each in curves for name in each)))
    for panel, each in zip(panels, curves, strict=True):
        for name, points in each.items():
            _draw_curve(panel, plan.measure, points, places, looks[name], is_numeric)
    _mark_axis(panels, places, is_numeric)
    if not plan.measured:  # the noise in held-out views sets a floor, and what counts is above it
        panels[0].set_ylim(bottom=0)
    paper.label_axes(panels, across.replace("_", " "), measure)
    paper.legend(figure, legend, " ".join(notes))
    return figure


def _curves(plan: Study, lines: Sequence[Row], across: str) -> dict[Name, list[tuple[Any, Row]]]:
    """Return the points of each curve. A method that lacks the option has one point, at None."""
    words = telling_words(plan.variants)
    cells = {variant.label: variant.cells for variant in plan.variants}
    curves: dict[Name, list[tuple[Any, Row]]] = {}
    for line in lines:
        label = line["label"]
        if across in plan.swept:
            curves.setdefault(name_of_curve(words[label]), []).append((line[across], line))
        elif _is_number(value := cells[label].get(across)):
            curves.setdefault(name_of_curve(words[label], [across]), []).append((value, line))
        else:
            curves[name_of_curve(words[label])] = [(None, line)]
    return curves


def _choose_axis(plan: Study, summary: list[Row]) -> tuple[str | None, list[Any]]:
    """Return the option with the most values, and those. In a tie, numbers go first, and then the problem's."""
    options = {name: list(dict.fromkeys(line[name] for line in summary)) for name in plan.swept}
    methods = [variant.cells for variant in plan.variants]
    for name in dict.fromkeys(itertools.chain(*methods)):
        values = {method[name] for method in methods if _is_number(method.get(name))}
        if len(values) > 1 and name not in options and _is_swept(plan, name):
            options[name] = sorted(values)
    if not options:
        return None, []
    return max(options.items(), key=lambda item: (len(item[1]), all(map(_is_number, item[1]))))


def _is_swept(plan: Study, option: str) -> bool:
    """Say whether some method runs with several values of an option, so that there is a curve to draw."""
    names = [name_of_curve(variant.words, [option]) for variant in plan.variants if option in variant.words]
    return len(set(names)) < len(names)


def _draw_curve(
    panel: Any, measure: str, points: Sequence[tuple[Any, Row]], places: Mapping[Any, Any], look: Look, joined: bool
) -> None:
    if points[0][0] is None and None not in places:  # a level line
        points = [(value, points[0][1]) for value in places]
    drawn = [(places[value], line[f"{measure}_mean"], line[f"{measure}_ci"]) for value, line in points]
    x, mean, half = np.array(sorted(drawn, key=lambda point: point[0]), float).T
    if joined:
        panel.plot(x, mean, **look)
        panel.fill_between(x, mean - half, mean + half, color=look["color"], alpha=0.2, linewidth=0)
    else:  # the line is there only for its dash, which the legend explains
        panel.errorbar(x, mean, np.nan_to_num(half), capsize=2, linewidth=0.6, **look)


def _mark_axis(panels: Sequence[Any], places: Mapping[Any, Any], is_numeric: bool) -> None:
    panel = panels[0]  # the others share its axes
    if is_numeric and (positive := [value for value in places if value > 0]) and max(positive) >= 8 * min(positive):
        if min(places) > 0:
            panel.set_xscale("log")
        elif min(places) == 0:
            panel.set_xscale("symlog", linthresh=min(positive))
        panel.minorticks_off()
    if not is_numeric or len(places) <= _MOST_TICKS:
        texts = [f"{value:g}" if is_numeric else paper.wrapped(str(value), 2.6 / len(places), 3) for value in places]
        for each in panels:
            each.set_xticks(list(places.values()), texts, **figures.LITERAL)


def _ranking(plan: Study, summary: list[Row], measure: str, notes: list[str]) -> Figure:
    """Draw a point for each method, where no option gives an axis."""
    words = telling_words(plan.variants)
    labels = [paper.wrapped(", ".join(words[line["label"]].values()), 1.7, 2) for line in summary]
    lines = len(labels) * (max(label.count("\n") for label in labels) + 1)
    figure, (panel,) = paper.panel_grid([""], height=_ROW_HEIGHT * lines + 0.2)
    mean, half = np.array([[line[f"{plan.measure}_{part}"] for part in ("mean", "ci")] for line in summary], float).T
    panel.errorbar(mean, range(len(mean)), xerr=np.nan_to_num(half), fmt="o", color="black", capsize=2, markersize=3)
    panel.set_yticks(range(len(mean)), labels, **figures.LITERAL)
    panel.set_ylim(len(mean) - 0.5, -0.5)
    panel.locator_params(axis="x", nbins=4)
    panel.set_xlabel(measure)
    paper.legend(figure, [], " ".join(notes))
    return figure


def phase_diagram(plan: Study, summary: list[Row]) -> Figure:
    """Draw each method's rate of success over the two options of the problem that have the most values."""
    values = {name: list(dict.fromkeys(line[name] for line in summary)) for name in plan.swept}
    longest = sorted(values, key=lambda name: -len(values[name]))[:2]
    across, up = (name for name in plan.swept if name in longest)
    others = [name for name in plan.swept if name not in longest]
    words = telling_words(plan.variants)
    cases = grouped(summary, ["label", *others])
    shown = dict(itertools.islice(cases.items(), _MOST_PANELS))
    titles = [[name_of_curve(words[label]), [title_of(plan, key, others)]] for label, *key in shown]
    figure, panels = paper.panel_grid([", ".join(filter(None, itertools.chain(*parts))) for parts in titles], 1.5)
    for panel, lines in zip(panels, shown.values(), strict=True):
        rates = np.full((len(values[up]), len(values[across])), np.nan)
        for line in lines:
            rates[values[up].index(line[up]), values[across].index(line[across])] = line["success_rate"]
        drawn = panel.imshow(rates, cmap="gray", vmin=0, vmax=1, origin="lower", aspect="auto", interpolation="none")
        panel.grid(False)
        panel.spines[:].set_visible(True)
        for set_ticks, name in ((panel.set_xticks, across), (panel.set_yticks, up)):
            ticks = range(0, len(values[name]), -(-len(values[name]) // _MOST_TICKS))
            set_ticks(ticks, [str(values[name][at]) for at in ticks], **figures.LITERAL)
    paper.label_axes(panels, across.replace("_", " "), up.replace("_", " "))
    figure.colorbar(drawn, ax=panels, label=f"share of runs with an error of at most {plan.success:g}", aspect=40)
    if len(shown) < len(cases):
        paper.legend(figure, [], f"The first {len(shown)} of {len(cases)} panels are shown.")
    return figure


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)

"""What a comparison writes: a table, figures, and one page that holds them all."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tomorecon.arrays import Array
from tomorecon.formats.writers import figures
from tomorecon.formats.writers.tables import write_csv
from tomorecon.plotting.drawing import grey_window
from tomorecon.running.files import write_json
from tomorecon.studies.page import page
from tomorecon.studies.trials import Trial
from tomorecon.studies.verdict import setting_of

FILES = ("report.html", "results.csv", "images.png", "differences.png", "curves.png", "record.json")

_BEST: dict[str, Any] = {"marker": "o", "markersize": 6, "linestyle": "none"}
_AUTO: dict[str, Any] = {"marker": "D", "markersize": 8, "linestyle": "none", "markerfacecolor": "none"}


class Entry(NamedTuple):
    """One run: its row in the table, and what the figures need."""

    row: dict[str, Any]
    trial: Trial
    planes: list[Array]  # its best image, or three planes of a volume

    @property
    def setting(self) -> str:
        return setting_of(self.row)


def write(
    folder: Path,
    title: str,
    entries: Sequence[Entry],
    ranked: Sequence[Entry],
    truth: list[Array] | None,
    record: dict[str, Any],
) -> None:
    """Write `FILES` into `folder`."""
    write_csv(folder / "results.csv", [{"name": title, **entry.row} for entry in ranked])
    write_json(folder / "record.json", record)
    measure = "relative error" if truth is not None else "held-out error"
    baseline = (truth or ranked[0].planes)[0]
    order = {setting: index for index, setting in enumerate(dict.fromkeys(entry.setting for entry in entries))}
    entries = sorted(entries, key=lambda entry: (not entry.row["relaxation"], order[entry.setting]))
    columns = min(max(len({entry.row["method"] for entry in entries}), 4), 6)

    images = [(f"{e.row['method']}: {e.trial.best_error:.3f}\n{e.setting}", e.planes[0]) for e in entries]
    shown = images if truth is None else [*images, ("true image", baseline)]
    figures.image_grid(shown, columns=columns, window=grey_window(baseline)).savefig(folder / "images.png")
    differences = [(caption, image - baseline) for caption, image in images]
    limit = float(np.median([np.percentile(abs(image), 99.5) for _, image in differences])) or 1.0
    figures.image_grid(
        differences, columns=columns, window=(-limit, limit), colours="RdBu_r", label="difference"
    ).savefig(folder / "differences.png")
    _curves(entries, measure).savefig(folder / "curves.png")
    runs, curves = [(entry.row, entry.planes) for entry in ranked], (folder / "curves.png").read_bytes()
    (folder / "report.html").write_text(page(title, runs, truth, limit, curves, record), encoding="utf-8")


def _curves(entries: Sequence[Entry], measure: str) -> Figure:
    """Draw a row of panels for each rule and constraint. A method with no rule joins the rows of its constraint."""
    methods = list(dict.fromkeys(entry.row["method"] for entry in entries))
    ruled = {entry.row["constraint"] for entry in entries if entry.row["relaxation"]}
    hosts = [e for e in entries if e.row["relaxation"] or (e.row["constraint"] not in ruled and len(e.trial.errors))]
    settings = {entry.setting: entry.row["constraint"] for entry in hosts or entries}
    figure = Figure((12, 2.6 * len(settings) + 0.7), figures.DPI, layout="constrained")
    panels = figure.subplots(len(settings), 3, squeeze=False, sharey="col")
    dashes = ["-", "--", "-.", ":"]
    looks: dict[str, Any] = {
        name: {"color": f"C{i % 10}", "linestyle": dashes[i % 4]} for i, name in enumerate(methods)
    }
    for entry, (row, (setting, constraint)) in itertools.product(entries, zip(panels, settings.items(), strict=True)):
        if not len(entry.trial.errors):
            row[0].axhline(entry.trial.best_error, linewidth=1.4, **looks[entry.row["method"]])
        elif entry.setting == setting or (not entry.row["relaxation"] and entry.row["constraint"] == constraint):
            _draw_run(row, entry, looks[entry.row["method"]])
    for setting, row in zip(settings, panels, strict=True):
        for panel, name in zip(row, (measure, "relative residual", "λ"), strict=True):
            panel.set_title(f"{name}: {setting}", fontsize=10, loc="left", **figures.LITERAL)
            figures.tidy(panel)
            if not any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
                panel.set_visible(False)
    for column in panels.T:
        if visible := [panel for panel in column if panel.get_visible()]:
            visible[-1].set(yscale="log", xlabel="iteration")
            visible[-1].autoscale_view()
            figures.plain_log_ticks(visible[-1].yaxis)
    handles = [Line2D([], [], **look) for look in looks.values()]
    handles += [Line2D([], [], color="black", **mark) for mark in (_BEST, _AUTO)]
    figures.legend(figure, handles, [*methods, "best iterate", "automatic stop"])
    return figure


def _draw_run(panels: Sequence[Any], entry: Entry, look: Mapping[str, Any]) -> None:
    history, marks = entry.trial.result.history, ((_BEST, "best_iteration"), (_AUTO, "auto_iteration"))
    for panel, values in zip(panels, (entry.trial.errors, history.residual, history.relaxation), strict=True):
        if values is None:
            continue
        values = values[:, values.shape[1] // 2] if values.ndim == 2 else values  # solved with its neighbours
        # A diverging run would squeeze every other curve flat.
        values = np.where((values > 0) & ((values < 3) | (panel is panels[2])), values, np.nan)
        panel.plot(np.arange(1, len(values) + 1), values, linewidth=1.4, **look)
        for mark, column in marks:
            if 0 < (entry.row[column] or 0) <= len(values):
                panel.plot(entry.row[column], values[entry.row[column] - 1], color=look["color"], **mark)

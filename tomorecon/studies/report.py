"""What a comparison writes: a table, figures, and one page that holds them all."""

import base64
import itertools
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tomorecon.arrays import Array
from tomorecon.drawing import grey_window
from tomorecon.formats.writers import figures
from tomorecon.formats.writers.tables import write_csv
from tomorecon.running.files import write_json
from tomorecon.studies.columns import tabulate
from tomorecon.studies.trials import Trial

FILES = ("report.html", "results.csv", "images.png", "differences.png", "curves.png", "record.json")

_BEST: dict[str, Any] = {"marker": "o", "markersize": 6, "linestyle": "none"}
_AUTO: dict[str, Any] = {"marker": "D", "markersize": 8, "linestyle": "none", "markerfacecolor": "none"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem }
h1, li { overflow-wrap: anywhere } h2 { margin-top: 2.2rem } p { max-width: 52rem } img { max-width: 100% }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .75rem; text-align: left; white-space: nowrap } th { border-bottom: 2px solid #1c2126 }
.number { text-align: right } tbody tr:nth-child(even) { background: #f2f4f6 } tbody tr:first-child { font-weight: 600 }
footer { margin-top: 2rem; color: #66707a; font-size: .85rem }
"""


class Entry(NamedTuple):
    """One run: its row in the table, and what the figures need."""

    row: dict[str, Any]
    trial: Trial

    @property
    def setting(self) -> str:
        constraint = self.row["constraint"].replace("none", "unconstrained")
        return ", ".join(filter(None, (self.row["relaxation"], constraint)))


def write(
    folder: Path,
    title: str,
    entries: Sequence[Entry],
    ranked: Sequence[Mapping[str, Any]],
    truth: Array | None,
    record: dict[str, Any],
) -> None:
    """Write `FILES` into `folder`."""
    write_csv(folder / "results.csv", [{"name": title, **row} for row in ranked])
    write_json(folder / "record.json", record)
    measure = "relative error" if truth is not None else "held-out error"
    best = next(entry for entry in entries if entry.row is ranked[0])
    baseline = best.trial.best_image if truth is None else truth
    order = {setting: index for index, setting in enumerate(dict.fromkeys(entry.setting for entry in entries))}
    entries = sorted(entries, key=lambda entry: (not entry.row["relaxation"], order[entry.setting]))
    columns = min(max(len({entry.row["method"] for entry in entries}), 4), 6)

    images = [(f"{e.row['method']}: {e.trial.best_error:.3f}\n{e.setting}", e.trial.best_image) for e in entries]
    shown = images if truth is None else [*images, ("true image", truth)]
    figures.image_grid(shown, columns=columns, window=grey_window(baseline)).savefig(folder / "images.png")
    differences = [(caption, image - baseline) for caption, image in images]
    limit = float(np.median([np.percentile(abs(image), 99.5) for _, image in differences])) or 1.0
    figures.image_grid(
        differences, columns=columns, window=(-limit, limit), colours="RdBu_r", label="difference"
    ).savefig(folder / "differences.png")
    _curves(entries, measure).savefig(folder / "curves.png")
    (folder / "report.html").write_text(_page(folder, title, ranked, best, measure, record), encoding="utf-8")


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
        # A diverging run would squeeze every other curve flat.
        values = np.where((values > 0) & ((values < 3) | (panel is panels[2])), values, np.nan)
        panel.plot(np.arange(1, len(values) + 1), values, linewidth=1.4, **look)
        for mark, column in marks:
            if 0 < (entry.row[column] or 0) <= len(values):
                panel.plot(entry.row[column], values[entry.row[column] - 1], color=look["color"], **mark)


def _page(
    folder: Path, title: str, rows: Sequence[Mapping[str, Any]], best: Entry, measure: str, record: Mapping[str, Any]
) -> str:
    def picture(name: str, description: str) -> str:
        data = base64.b64encode((folder / name).read_bytes()).decode()
        return f'<p>{description}</p><img alt="{description}" src="data:image/png;base64,{data}">'

    def line(tag: str, texts: Sequence[str]) -> str:
        classes = (' class="number"' if right else "" for right in numeric)
        return "<tr>" + "".join(f"<{tag}{c}>{escape(t)}</{tag}>" for c, t in zip(classes, texts, strict=True)) + "</tr>"

    headings, cells, numeric = tabulate(rows)
    geometry = record["geometry"]
    layout = "{type}: {0} pixels, {n_angles} views of {n_rays} rays".format(
        " × ".join(map(str, geometry["shape"])), **geometry
    )
    facts = "".join(f"<li>{escape(fact)}</li>" for fact in (layout, *record["facts"]))
    verdict = f"Best: {best.row['method']} ({best.setting}), with a {measure} of {best.trial.best_error:.4f}."
    against = "the true image" if "ssim" in rows[0] else "the best run's image"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<p><strong>{escape("Every run diverged." if best.trial.diverged else verdict)}</strong></p>
<ul>{facts}</ul>
<h2>Ranking</h2>
<p>Runs are ranked by the {measure} of their best iterate, and “at” is its iteration. Picking that iterate takes
knowledge that a real reconstruction lacks, so “auto stop” gives the error where the run would end by itself,
which may be later than the curves go.</p>
<div class="scroll"><table><thead>{line("th", headings)}</thead>
<tbody>{"".join(line("td", row) for row in cells)}</tbody></table></div>
<h2>Images</h2>{picture("images.png", f"The best iterate of each run and its {measure}, on one grey scale.")}
<h2>Differences</h2>{picture("differences.png", f"Each image minus {against}. Red is too dense.")}
<h2>Convergence</h2>{picture("curves.png", "The error, the residual and the step length λ at each iteration.")}
<footer>Made by tomorecon {escape(record["version"])}.</footer>
</body></html>
"""

"""Figures at the size at which a journal prints them, whose curves can be told apart in grey."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from tomorecon.formats.writers.figures import LITERAL, tidy
from tomorecon.settings.study_options import FIGURE_FORMATS

COLUMN, PAGE = 3.4, 7.0  # inches
SMALL = 7  # points, for legends and captions

# Okabe and Ito's colours, which the colour-blind can tell apart, without the yellow that vanishes in grey.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "x", "P", "*", "<", ">", "h")
DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))

_PNG_DPI = 220
_PANEL_HEIGHT = 1.75  # inches
_LINE_HEIGHT = 0.145  # inches, of a line of small text
_LETTERS_PER_INCH = 17  # of small text
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.labelsize": 8,
    "figure.titlesize": 9,
    "xtick.labelsize": SMALL,
    "ytick.labelsize": SMALL,
    "legend.fontsize": SMALL,
    "legend.title_fontsize": SMALL,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.usetex": False,  # users' text must not reach TeX
}


def suffixes(formats: Sequence[str] | None) -> list[str]:
    """Return the formats in which a figure is written. A PNG is always among them."""
    return [suffix for suffix in FIGURE_FORMATS if suffix == "png" or suffix in (formats or ())]


@contextmanager
def printed() -> Iterator[None]:
    """Draw and save with the fonts and lines of a printed page."""
    with matplotlib.rc_context(_STYLE):
        yield


def save_vectors(stem: Path, figure: Figure, formats: Sequence[str] | None) -> None:
    """Write a figure in each of the `formats` but PNG."""
    for suffix in suffixes(formats)[1:]:
        figure.savefig(stem.with_suffix(f".{suffix}"), dpi=300)


def save_png(stem: Path, figure: Figure) -> None:
    """Write a finished figure. It is laid out here, or Matplotlib would draw all its images twice."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(stem.with_suffix(".png"), dpi=figure.dpi, pil_kwargs={"compress_level": 3})


def save(stem: Path, draw: Callable[[], Figure], formats: Sequence[str] | None, title: str = "") -> None:
    """Draw a figure and write it. Only the PNG gets the `title`, since a paper gives it a caption."""
    with printed():
        figure = draw()
        save_vectors(stem, figure, formats)
        if title:
            lines = wrapped(title, 0.75 * figure.get_figwidth(), 2)
            figure.set_figheight(figure.get_figheight() + 0.2 * (lines.count("\n") + 1))
            figure.suptitle(lines, **LITERAL)
        figure.set_dpi(_PNG_DPI)
        save_png(stem, figure)


def wrapped(text: str, inches: float, most_lines: int | None = None) -> str:
    """Break small text into lines of this width."""
    return textwrap.fill(text, max(int(inches * _LETTERS_PER_INCH), 8), max_lines=most_lines, placeholder=" …")


def panel_grid(titles: Sequence[str], height: float = _PANEL_HEIGHT) -> tuple[Figure, list[Any]]:
    """Return a figure with a panel for each title, all on the same axes. Up to three fill one column of a page."""
    count = len(titles)
    columns = 1 if count <= 3 else min(math.ceil(count / 2), 3)
    rows = math.ceil(count / columns)
    width = COLUMN if columns == 1 else PAGE
    figure = Figure((width, rows * height + 0.5), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).flat)
    for panel, title in zip(panels, titles, strict=False):
        panel.set_title(wrapped(title, 0.75 * width / columns, 2), loc="left", pad=3, **LITERAL)
        tidy(panel)
    for index in range(count, len(panels)):
        panels[index].set_visible(False)
        panels[index - columns].tick_params(labelbottom=True)
    return figure, panels[:count]


def label_axes(panels: Sequence[Any], across: str, up: str) -> None:
    """Name the axes along the bottom and the left of a grid of panels."""
    columns = panels[0].get_subplotspec().get_gridspec().ncols
    for panel in panels[-columns:]:
        panel.set_xlabel(across, **LITERAL)
    for panel in panels[::columns]:
        panel.set_ylabel(up, **LITERAL)


def legend(figure: Figure, entries: Sequence[tuple[Any, str]], note: str = "") -> None:
    """Make the figure taller, and put one legend of handles and labels below all its panels, under a `note`."""
    width = figure.get_figwidth()
    labels = [wrapped(label, width - 0.7, 3) for _, label in entries]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=1)
    columns = max(1, min(len(labels), int(width / (0.45 + longest / _LETTERS_PER_INCH))))
    note = wrapped(note, width - 0.1)
    if not (labels or note):
        return
    lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns) + len(note.splitlines())
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * lines + 0.1)
    look = {"frameon": False, "handlelength": 2.6, "handletextpad": 0.5, "columnspacing": 1.0, "labelspacing": 0.35}
    handles = [handle for handle, _ in entries]
    drawn = figure.legend(handles, ["x"] * len(labels), loc="outside lower center", ncols=columns, title=note, **look)
    for text, label in zip(drawn.get_texts(), labels, strict=True):  # set late, or "_name" would be dropped
        text.set(text=label, **LITERAL)
    drawn.get_title().set(**LITERAL)

"""Figures. They use no pyplot, so they need no display and leave the caller's own figures alone."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from tomorecon.arrays import Array
from tomorecon.formats.writers.preview import OWNER
from tomorecon.plotting.drawing import grey_window

DPI = 110
LITERAL: dict[str, Any] = {"parse_math": False}  # users' text stays text, dollar signs included


def image_grid(
    images: Sequence[tuple[str, Array]],
    *,
    columns: int,
    inches: float = 2.3,
    title: str = "",
    window: tuple[float, float] | None = None,
    colours: str = "gray",
    label: str = "attenuation",
    text_size: float = 9,
) -> Figure:
    """Draw captioned images on one scale, with one colour bar."""
    rows, columns = math.ceil(len(images) / columns), min(columns, len(images))
    above = max(0.45, 0.1 + text_size / 56 * max(caption.count("\n") + 1 for caption, _ in images))
    figure = Figure((columns * inches + 1.1, rows * (inches + above) + 0.3 * bool(title)), DPI, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    low, high = window or grey_window(np.array([image for _, image in images]))
    for panel in panels.flat:
        panel.set_axis_off()
    for panel, (caption, image) in zip(panels.flat, images, strict=False):
        drawn = panel.imshow(image, cmap=colours, vmin=low, vmax=high)
        panel.set_title(caption, fontsize=text_size, **LITERAL)
    figure.colorbar(drawn, ax=panels, label=label, shrink=min(0.9, 1.6 / rows), aspect=22, extend="both")
    if title:
        figure.suptitle(title, **LITERAL)
    return figure


def footnote(figure: Figure, text: str) -> None:
    """Make room for `text` below a figure without a legend, and put it there."""
    if lines := textwrap.wrap(text, int(12 * figure.get_figwidth())):
        room = 0.19 * len(lines) + 0.15
        figure.set_figheight(height := figure.get_figheight() + room)
        figure.set_layout_engine("constrained", rect=(0, room / height, 1, 1 - room / height))
        figure.text(0.5, 0.08 / height, "\n".join(lines), ha="center", va="bottom", fontsize=10, **LITERAL)


def shrunk(image: Array, largest: int) -> Array:
    """Average an image in squares, so that no side is longer than `largest`."""
    step = min(-(-max(image.shape) // largest), *image.shape)
    rows, columns = (side // step for side in image.shape)
    return image[: rows * step, : columns * step].reshape(rows, step, columns, step).mean(axis=(1, 3))


def png(image: Array, window: tuple[float, float], colours: str) -> bytes:
    """Return an image as a PNG, pixel for pixel."""
    imsave(file := io.BytesIO(), image, *window, cmap=colours, format="png", origin="upper")
    return file.getvalue()


def tidy(panel: Any) -> None:
    """Give a plot a light grid and no box."""
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with ordinary numbers, at 1, 2 and 5 where there is room."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif high / low < 12:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str], note: str = "") -> None:
    """Put one legend below all the panels, under a `note`."""
    columns = max(1, int(figure.get_figwidth() / (0.8 + 0.08 * max(map(len, labels)))))
    drawn = figure.legend(handles, ["x"] * len(labels), loc="outside lower center", ncols=columns, frameon=False)
    for text, label in zip(drawn.get_texts(), labels, strict=True):  # set late, or "_name" would be dropped
        text.set(text=label, **LITERAL)
    drawn.set_title(textwrap.fill(note, int(12 * figure.get_figwidth())))
    drawn.get_title().set(**LITERAL)


def write_shifts(path: Path, shifts: list[list[float]], output: Path) -> None:
    """Plot how far each view was moved, marked as belonging to the file `output`."""
    figure = Figure((8, 3.6), DPI, layout="constrained")
    panel = figure.subplots()
    lines = panel.plot(shifts, marker=".", markersize=3, linewidth=0.8)
    panel.set(xlabel="view", ylabel="shift of the picture (pixels)")
    tidy(panel)
    legend(figure, lines, ["to the right, across the axis", "down, along the axis"])
    figure.savefig(path, format="png", metadata={OWNER: ascii(output.name)})

"""The pictures of a report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.evidence.planes import Plane
from tomorecon.evidence.repaired_rays import MarkedRays

_DPI = 100
_INCHES = 5.6  # along the longer side of a panel
_THINNEST = 1 / 12  # of its width. A lower plane would be a hairline in true proportions, and is stretched
_MARK = (1.0, 0.15, 0.1, 1.0)
_LITERAL: dict[str, Any] = {"parse_math": False}  # a file's unit is text, dollar signs included


def object_window(pictures: Sequence[Array]) -> tuple[float, float]:
    """Return the values to show as black and white, so that a few dense grains do not leave the rest black."""
    values = np.concatenate([picture[np.isfinite(picture)] for picture in pictures])
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        return level, level + max(abs(level), 1)
    smooth = np.concatenate([ndimage.median_filter(picture, 3).ravel() for picture in pictures])
    low, high = np.percentile(smooth, [0.5, 99.5])
    if high <= low:
        return float(values.min()), float(values.max())
    return float(low), float(high + 0.05 * (high - low))


def plane_figure(plane: Plane, window: tuple[float, float], unit: str) -> Figure:
    """Draw a plane in its true proportions, between rulers in the `unit` of length."""
    left, right, bottom, top = plane.extent
    height = (top - bottom) / (right - left)
    is_stretched = height < _THINNEST
    shown = max(height, _THINNEST)
    width = _INCHES * min(max(1 / shown, 0.4), 1)
    figure = Figure((width + 1.7, _INCHES * min(shown, 1) + 1.0), _DPI, layout="constrained")
    panel = figure.subplots()
    drawn = panel.imshow(plane.values, cmap="gray", vmin=window[0], vmax=window[1], extent=plane.extent)
    panel.set_aspect(shown / height)
    across, up = plane.axes
    stretch = f", {up} stretched {shown / height:.2g} times" if is_stretched else ""
    panel.set_title(f"{across}-{up} plane: {plane.title}{stretch}")
    panel.set_xlabel(f"{across} ({unit})", **_LITERAL)
    panel.set_ylabel(f"{up} ({unit})", **_LITERAL)
    if shown > 0.25:
        bar = figure.colorbar(drawn, ax=panel, extend="both", shrink=0.8)
        bar.set_label(f"attenuation per {unit}", **_LITERAL)
    return figure


def marked_figure(rays: MarkedRays, title: str, down: str, corner: tuple[int, int]) -> Figure:
    """Draw stored values in grey, and the repaired rays in red. The first pixel is at the row and column `corner`."""
    figure = Figure((_INCHES + 1.7, _INCHES), _DPI, layout="constrained")
    panel = figure.subplots()
    count, n_rays = rays.values.shape
    top, left = corner
    look: dict[str, Any] = {"extent": (left - 0.5, left + n_rays - 0.5, top + count - 0.5, top - 0.5), "aspect": "auto"}
    values = np.where(np.isfinite(rays.values), rays.values, 0).astype(np.float32)
    sound = values if rays.repaired.all() else values[~rays.repaired]
    low, high = np.percentile(sound, [0.2, 99.8])
    drawn = panel.imshow(values, cmap="gray", vmin=low, vmax=high, **look)
    # The marks are widened to a pixel of the picture, so that none is lost where it shrinks the data.
    room = 0.8 * _INCHES * _DPI
    marks = ndimage.maximum_filter(rays.repaired, [math.ceil(side / room) for side in values.shape])
    panel.imshow(marks[..., None] * np.array(_MARK, np.float32), interpolation="nearest", **look)
    panel.set(title=f"{title}: {np.count_nonzero(rays.repaired):,} repaired rays", xlabel="column", ylabel=down)
    panel.locator_params(integer=True)
    figure.colorbar(drawn, ax=panel, label="stored value", extend="both", shrink=0.8)
    return figure


def residual_figure(residual: Array, angles_deg: Array, n_rays: int) -> Figure:
    """Draw a residual [view, ray], which is in shares of the thickest ray."""
    figure = Figure((_INCHES + 1.7, _INCHES), _DPI, layout="constrained")
    panel = figure.subplots()
    limit = max(100 * float(np.percentile(np.abs(residual), 99.5)), 1.0)
    extent = (-0.5, n_rays - 0.5, len(residual) - 0.5, -0.5)
    drawn = panel.imshow(100 * residual, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, aspect="auto")
    ticks = np.unique(np.linspace(0, len(residual) - 1, 7).astype(int))
    panel.set_yticks(ticks, [f"{angle:.4g}" for angle in angles_deg[ticks]])
    panel.set(title="what no image explains", xlabel="ray", ylabel="angle (°)")
    figure.colorbar(drawn, ax=panel, label="% of the thickest ray", extend="both", shrink=0.8)
    return figure


def before_and_after(before: Array, after: Array, remedy: str) -> Figure:
    """Draw one slice without a remedy and with it. Each has its own window, since a remedy may change the scale."""
    figure = Figure((2 * _INCHES + 1.6, _INCHES + 0.2), _DPI, layout="constrained")
    for panel, image, title in zip(figure.subplots(1, 2), (before, after), ("as it is", f"with {remedy}"), strict=True):
        low, high = object_window([image])
        figure.colorbar(panel.imshow(image, cmap="gray", vmin=low, vmax=high), ax=panel, extend="both", shrink=0.7)
        panel.set_title(title, wrap=True, **_LITERAL)
        panel.set_axis_off()
    return figure

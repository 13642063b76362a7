"""What the `plot` methods draw. Matplotlib is imported only when one is called."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SLICES = 512
_INCHES = 3.4  # of a panel


def sizes(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def grey_window(images: Array) -> tuple[float, float]:
    """Return the values to show as black and white. A few outliers do not set them."""
    finite = images[np.isfinite(images)]
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0, 1)
    if high <= low:
        low, high = finite.min(), finite.max()
    return float(low), float(high if high > low else low + max(abs(float(low)), 1))


def three_planes(slice_at: Callable[[int], Array], count: int) -> list[Array]:
    """Return the planes through the middle of a volume of `count` slices: across the axis, then x-z and y-z.

    Of a tall volume only some slices are read, and they stand in for those between them.
    """
    step, middle = -(-count // _MOST_SLICES), slice_at(count // 2)
    row, column = (side // 2 for side in middle.shape)
    lines = [(image[row].copy(), image[::-1, column].copy()) for image in map(slice_at, range(0, count, step))]
    return [middle, *(np.repeat(side, step, axis=0)[:count] for side in zip(*lines, strict=True))]


def image_figure(
    x: Any, pixel_size: float | None, unit: str | None, title: str, beside: Callable[[Any], None] | None = None,
    label: str | None = None, slice_spacing: float | None = None,
) -> "Figure":  # fmt: skip
    """Draw an image, three planes of a volume, or a vector. `beside` may fill one more panel."""
    if x.ndim == 1 and math.isqrt(x.size) ** 2 == x.size > 1:
        x = x.reshape(math.isqrt(x.size), -1)
    planes = [np.asarray(x)] if x.ndim < 3 else three_planes(lambda index: np.asarray(x[index]), x.shape[0])
    planes = planes[: 3 if x.ndim == 3 and x.shape[0] > 1 else 1]
    figure, panels = _panels(len(planes) + bool(beside))
    figure.suptitle(title, parse_math=False)
    if beside:
        beside(panels[-1])
    if x.ndim == 1:
        panels[0].plot(x, linewidth=0.8)
        panels[0].set(xlabel="index", ylabel="x")
        return figure
    low, high = grey_window(np.concatenate([plane.ravel() for plane in planes]))
    length = unit or ("pixels" if pixel_size in (None, 1) else "length unit")
    for panel, plane, (across, up) in zip(panels, planes, (("x", "y"), ("x", "z"), ("y", "z")), strict=False):
        down, right = (side * (pixel_size or 1) / 2 for side in plane.shape)
        if up == "z" and slice_spacing:
            down = len(plane) * slice_spacing / 2
        thin = up == "z" and 8 * down < right  # a few slices would be a hairline
        look = {"extent": (-right, right, -down, down), "aspect": "auto" if thin else "equal"}
        drawn = panel.imshow(plane, cmap="gray", vmin=low, vmax=high, **look)
        panel.locator_params(nbins=5)
        panel.set_xlabel(f"{across} ({length})", parse_math=False)
        panel.set_ylabel(f"{up} ({length})", parse_math=False)
    bar = figure.colorbar(drawn, ax=panels[len(planes) - 1], extend="both")
    bar.set_label(
        label or f"attenuation per {length.removesuffix('s') if length == 'pixels' else length}", parse_math=False
    )
    return figure


def scan_figure(
    sinogram: Array, view: Array | None, angles_deg: Array, label: str, center: float | None = None
) -> "Figure":
    """Draw a sinogram, and the first `view` [row, ray] if there is one."""
    figure, panels = _panels(1 + (view is not None))
    window = draw_sinogram(panels[-1], sinogram, angles_deg, label)
    if view is not None:
        panels[0].imshow(view, cmap="gray", vmin=window[0], vmax=window[1], aspect="auto")
        panels[0].set(title=f"view at {angles_deg[0]:.4g}°", xlabel="ray", ylabel="row")
        panels[0].locator_params(axis="y", integer=True)
    for panel in panels if center is not None else ():
        panel.axvline(center, color="tab:orange", linewidth=1, linestyle="--")
    return figure


def draw_sinogram(panel: Any, sinogram: Array, angles_deg: Array, label: str) -> tuple[float, float]:
    """Draw the views in the order of their angles, with a colour bar, and return the grey window."""
    order, window = np.argsort(angles_deg, kind="stable"), grey_window(sinogram)
    drawn = panel.imshow(sinogram[order], cmap="gray", vmin=window[0], vmax=window[1], aspect="auto")
    ticks = np.unique(np.linspace(0, len(order), 6, endpoint=False).astype(int))
    panel.set_yticks(ticks, [f"{angle:.4g}" for angle in angles_deg[order][ticks]])
    panel.set(title="sinogram", xlabel="ray", ylabel="angle (°)")
    panel.figure.colorbar(drawn, ax=panel, label=label, extend="both")
    return window


def _panels(count: int) -> tuple["Figure", Any]:
    from tomorecon.plotting.figure import Shown

    figure = Shown((count * (_INCHES + 0.8) + 1, _INCHES + 0.4), 100, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]

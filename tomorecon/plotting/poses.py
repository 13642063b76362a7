"""Drawing where the source, the detector and the volume are."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOURCE, _DETECTOR, _VOLUME = "tab:red", "tab:blue", "0.25"


def pose_figure(table: Array, from_a_source: bool, counts: Array, sides: Array, origin: Sequence[float]) -> "Figure":
    """Draw a table of poses, for a detector of `counts` (rows, rays) and a volume of `sides` along (z, y, x)."""
    from tomorecon.plotting.figure import Shown

    first, middle, to_ray, to_row = table.reshape(-1, 4, 3).swapaxes(0, 1).copy()
    if not from_a_source:  # any place along parallel rays would do, so both ends are drawn clear of the volume
        way = first / np.linalg.norm(first, axis=1, keepdims=True)
        middle -= way * np.sum((middle - origin) * way, axis=1, keepdims=True)
        first, middle = (middle + sign * 1.3 * sides.max() * way for sign in (-1, 1))
    steps = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]]) * counts / 2
    outlines = middle[:, None] + steps[:, :1] * to_row[:, None] + steps[:, 1:] * to_ray[:, None]
    box = origin + (np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * sides[::-1])
    figure = Shown((12, 4.4), 100, layout="constrained")
    panels = [figure.add_subplot(1, 3, 1, projection="3d"), figure.add_subplot(1, 3, 2), figure.add_subplot(1, 3, 3)]
    for panel, axes in zip(panels, ([0, 1, 2], [0, 1], [1, 2]), strict=True):

        def draw(points: Array, *style: str, panel: Any = panel, axes: list[int] = axes, **look: Any) -> None:
            panel.plot(*np.reshape(points, (-1, 3))[:, axes].T, *style, **look)

        for one, other in itertools.combinations(range(8), 2):
            if (one ^ other).bit_count() == 1:
                draw(box[[one, other]], color=_VOLUME, linewidth=1, label="volume" if other == 1 else None)
        draw(first, ".", color=_SOURCE, markersize=2, label="source" if from_a_source else "where the rays come from")
        for view in np.linspace(0, len(table), 8, endpoint=False).astype(int)[1:]:
            draw(outlines[view], color=_DETECTOR, linewidth=0.6, alpha=0.35)
        for corner in outlines[0, :4]:
            start = first[0] if from_a_source else corner + first[0] - middle[0]
            draw(np.array([start, corner]), color=_SOURCE, linewidth=0.5, alpha=0.6)
        draw(outlines[0], color=_DETECTOR, label="detector in view 0")
        draw(outlines[0, 0], "s", color=_DETECTOR, markersize=5, label="its row 0, ray 0")
        draw(first[0], "o", color=_SOURCE, label="view 0")
        draw(first[len(table) // 12], "D", color="tab:orange", markersize=4, label=f"view {len(table) // 12}")
        panel.set(**{f"{name}label": "xyz"[axis] for name, axis in zip("xyz", axes, strict=False)})
        panel.set_aspect("equal", adjustable="datalim")
        panel.locator_params(nbins=4)
    panels[1].set_title("from above")
    panels[2].set_title("from the side")
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure

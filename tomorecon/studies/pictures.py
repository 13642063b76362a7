"""A study's images, side by side. They wait on disk, so that a resumed study has them too."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tomorecon.arrays import Array
from tomorecon.formats.writers import figures
from tomorecon.plotting.drawing import grey_window
from tomorecon.running.files import remove
from tomorecon.studies.study_file import Study, StudyRun

Measures = Mapping[str, Mapping[str, Any]]  # of each run, by its key

_MOST_IMAGES = 24
_LARGEST_SIDE = 768  # pixels
_SMALLEST_PANEL = 400


class Pictures:
    """A folder with the picture of each run that may be drawn."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, key: str, picture: Array) -> None:
        self.folder.mkdir(exist_ok=True)
        np.save(draft := self.folder / "draft.npy", picture)
        draft.replace(self.folder / f"{key}.npy")

    def load(self, key: str) -> Array | None:
        try:
            return np.load(self.folder / f"{key}.npy")
        except (OSError, ValueError, EOFError):  # it can be computed again
            return None

    def clear(self) -> None:
        remove(self.folder)


def picture_of(x: Array) -> Array:
    """Return an image, or a volume's middle slice. Shrinking hides rings and blur, so a large one gets a detail."""
    image = np.array(x[len(x) // 2] if x.ndim == 3 else x, np.float32)
    whole = figures.shrunk(image, _LARGEST_SIDE)
    if whole.shape == image.shape:
        return image[None]
    top, left = ((full - part) // 2 for full, part in zip(image.shape, whole.shape, strict=True))
    return np.stack([whole, image[top : top + whole.shape[0], left : left + whole.shape[1]]])


def choose_shown(plan: Study, measures: Measures | None = None) -> list[StudyRun]:
    """Return the runs to draw: all methods on as many problems as fit, or else some methods, with the best."""
    seed = plan.runs[0].case.get("seed")
    runs = [run for run in plan.runs if run.case.get("seed") == seed]
    count = len({run.label for run in runs})
    if count <= _MOST_IMAGES:
        return [run for at in _spread(len(runs) // count, _MOST_IMAGES // count) for run in runs[at * count :][:count]]
    places = set(_spread(count, _MOST_IMAGES - 1))
    if measures:
        places.add(min(range(count), key=lambda at: _error(measures[runs[at].key])))
    return [runs[at] for at in sorted(places)]


def draw(plan: Study, shown: Sequence[tuple[StudyRun, Array]], rows: Measures, caveat: str) -> Figure:
    """Draw the pictures in one grey window, each under what sets it apart and its error."""
    detailed = any(len(picture) > 1 for _, picture in shown)
    side = max(_SMALLEST_PANEL, *(max(picture.shape) for _, picture in shown))
    methods = len({run.label for run, _ in shown})
    columns = methods if 1 < methods <= 4 and len(shown) > 3 else min(len(shown), 3 if len(shown) in (5, 6, 9) else 4)
    images, cleanest = [], dict[int, Array]()
    for run, picture in shown:
        row = rows[run.key]
        score = "diverged" if row["error"] is None else f"{plan.measure} {row['error']:.4g}"
        score += f" on data {row['judged_on']}" if caveat else ""
        words = [f"{name}={run.case[name]}" for name in plan.swept]
        lines = [line for text in (", ".join(words), run.label) for line in textwrap.wrap(text, side // 9, max_lines=2)]
        images.append(("\n".join([*lines, score]), picture[0]))
        if detailed:
            images.append(("its centre, pixel for pixel", picture[-1]))
    for run, picture in sorted(shown, key=lambda pair: _error(rows[pair[0].key])):
        if np.isfinite(picture).any():  # the noise of a poor run must not flatten the rest
            cleanest.setdefault(id(run.problem), picture)
    windows = np.array([grey_window(picture) for picture in cleanest.values()] or [(0, 1)])
    notes = [caveat, "A volume is shown by its middle slice." * any("beam" in run.case for run, _ in shown)]
    if len(shown) < len(plan.runs):
        seeds = len({run.case.get("seed") for run in plan.runs})
        which = ["those of the first seed"] * (seeds > 1)
        which += ["spread evenly over the sweep"] * (len(shown) * seeds < len(plan.runs))
        notes.append(f"{len(shown)} of {len(plan.runs):,} runs are shown: {', '.join(which)}. runs.csv lists all.")
    figure = figures.image_grid(
        images,
        columns=4 if detailed else columns,
        inches=side / figures.DPI + 0.15,
        title=plan.name,
        window=(windows[:, 0].min(), windows[:, 1].max()),
        text_size=11,
    )
    figures.footnote(figure, " ".join(filter(None, notes)))
    return figure


def _error(measured: Mapping[str, Any]) -> float:
    return math.inf if measured["error"] is None else measured["error"]


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()

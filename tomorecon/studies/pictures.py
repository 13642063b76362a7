"""A study's images, side by side. They wait on disk, so that a resumed study has them too."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.writers import figures, paper
from tomorecon.plotting.drawing import grey_window, three_planes
from tomorecon.running.files import remove
from tomorecon.studies.study_file import Study, StudyRun
from tomorecon.studies.study_tables import title_of
from tomorecon.studies.sweeps import SEEDS
from tomorecon.studies.variants import telling_words

Measures = Mapping[str, Mapping[str, Any]]  # of each run, by its key

_MOST_IMAGES = 24
_LARGEST_SIDE = 768  # pixels
_SMALLEST_PANEL = 400
_USUAL_INCHES = 2.3  # of an image on a screen
_SCREEN_TEXT = 10  # points
_COLOUR_BAR = 0.8  # inches
_MOST_IN_A_COLUMN = 8  # images, in one column of a printed page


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


def planes_of(x: Array) -> list[Array]:
    """Return an image, or the three planes that stand for a volume. A vector is folded into rows."""
    if x.ndim == 3:
        return [plane.copy() for plane in three_planes(x.__getitem__, len(x))]
    if x.ndim == 2:
        return [x.copy()]
    side = math.isqrt(x.size - 1) + 1
    return [np.pad(x.ravel(), (0, -x.size % side)).reshape(-1, side)]


def picture_of(x: Array) -> Array:
    """Return an image, or a volume's middle slice. Shrinking hides rings and blur, so a large one gets a detail."""
    image = np.array(x[len(x) // 2] if x.ndim == 3 else planes_of(x)[0], np.float32)
    whole = figures.shrunk(image, _LARGEST_SIDE)
    if whole.shape == image.shape:
        return image[None]
    top, left = ((full - part) // 2 for full, part in zip(image.shape, whole.shape, strict=True))
    return np.stack([whole, image[top : top + whole.shape[0], left : left + whole.shape[1]]])


def choose_shown(plan: Study, measures: Measures | None = None) -> list[StudyRun]:
    """Return the runs to draw: all methods on as many problems as fit, or else some methods, with the best."""
    runs = [run for run in plan.runs if _seeds_of(run) == _seeds_of(plan.runs[0])]
    count = len(plan.variants)
    if count <= _MOST_IMAGES:
        return [run for at in _spread(len(runs) // count, _MOST_IMAGES // count) for run in runs[at * count :][:count]]
    places = set(_spread(count, _MOST_IMAGES - 1))
    if measures:
        places.add(min(range(count), key=lambda at: _error(measures[runs[at].key])))
    return [runs[at] for at in sorted(places)]


def draw(stem: Path, plan: Study, shown: Sequence[tuple[StudyRun, Array]], rows: Measures, caveat: str) -> None:
    """Draw the pictures in one grey window, each under what sets it apart and its error."""
    is_detailed = any(len(picture) > 1 for _, picture in shown)
    words = telling_words(plan.variants)
    images = []
    for run, picture in shown:
        row = rows[run.key]
        score = "diverged" if row["error"] is None else f"error {row['error']:.4g}"
        if caveat:
            score += f" on data {row['judged_on']}"
        problem = title_of(plan, [run.case.cells[name] for name in plan.swept])
        images.append(([problem, ", ".join(words[run.variant.label].values()), score], picture[0]))
        if is_detailed:
            images.append((["its centre, pixel for pixel"], picture[-1]))
    methods = len({run.variant.label for run, _ in shown})
    columns = min(len(shown), 3 if len(shown) in (5, 6, 9) else 4)
    if is_detailed:
        columns = 4
    elif 1 < methods <= 6 and len(shown) > max(methods, 3):
        columns = methods
    side = max(_SMALLEST_PANEL, *(max(picture.shape) for _, picture in shown))
    save_grid(
        stem,
        images,
        plan.report.figures,
        columns=columns,
        window=plan.report.window or _window(shown, rows),
        inches=side / figures.DPI + 0.15 if side > _SMALLEST_PANEL or len(shown) <= 12 else _USUAL_INCHES,
        title=plan.name,
        note=" ".join(filter(None, [caveat, *_notes(plan, [run for run, _ in shown])])),
    )


def save_grid(
    stem: Path,
    images: Sequence[tuple[Sequence[str], Array]],
    formats: Sequence[str] | None,
    *,
    columns: int,
    window: tuple[float, float],
    is_signed: bool = False,
    inches: float = _USUAL_INCHES,
    title: str = "",
    note: str = "",
) -> None:
    """Write images under the parts of their captions: large for a screen, and for print in grey at a page's width."""
    look: dict[str, Any] = {"window": window, "label": "difference" if is_signed else "attenuation"}
    on_screen = _captioned(images, inches * paper.SMALL / _SCREEN_TEXT)
    colours = "RdBu_r" if is_signed else "gray"
    figure = figures.image_grid(
        on_screen, columns=columns, inches=inches, title=title, colours=colours, text_size=_SCREEN_TEXT, **look
    )
    figures.footnote(figure, note)
    paper.save_png(stem, figure)
    if paper.suffixes(formats) == ["png"]:
        return
    columns = min(len(images), 2) if len(images) <= _MOST_IN_A_COLUMN else columns
    width = paper.COLUMN if columns <= 2 else paper.PAGE
    inches = (width - _COLOUR_BAR) / columns
    with paper.printed():
        figure = figures.image_grid(
            _captioned(images, inches), columns=columns, inches=inches, text_size=paper.SMALL, **look
        )
        figure.set_figwidth(width)
        paper.legend(figure, [], note)
        paper.save_vectors(stem, figure, formats)


def _captioned(images: Sequence[tuple[Sequence[str], Array]], inches: float) -> list[tuple[str, Array]]:
    return [("\n".join(paper.wrapped(part, inches, 3) for part in parts if part), image) for parts, image in images]


def _window(shown: Sequence[tuple[StudyRun, Array]], rows: Measures) -> tuple[float, float]:
    """Return the window that holds the best run of each problem. The noise of a poor run must not flatten the rest."""
    cleanest: dict[int, Array] = {}
    for run, picture in sorted(shown, key=lambda pair: _error(rows[pair[0].key])):
        if np.isfinite(picture).any():
            cleanest.setdefault(id(run.case), picture)
    windows = np.array([grey_window(picture) for picture in cleanest.values()] or [(0, 1)])
    return windows[:, 0].min(), windows[:, 1].max()


def _notes(plan: Study, shown: Sequence[StudyRun]) -> list[str]:
    notes = []
    if any("beam" in run.case.cells for run in shown):
        notes.append("A volume is shown by its middle slice.")
    if len(shown) < len(plan.runs):
        seeds = len({_seeds_of(run) for run in plan.runs})
        which = ["those of the first seed"] if seeds > 1 else []
        if len(shown) * seeds < len(plan.runs):
            which.append("spread evenly over the sweep")
        notes.append(f"{len(shown)} of {len(plan.runs):,} runs are shown: {', '.join(which)}. runs.csv lists all.")
    return notes


def _seeds_of(run: StudyRun) -> tuple[Any, ...]:
    return tuple(run.case.cells.get(name) for name in SEEDS)


def _error(measured: Mapping[str, Any]) -> float:
    return math.inf if measured["error"] is None else measured["error"]


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()

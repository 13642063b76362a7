"""Phantoms: sums of shapes, or images."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Protocol

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, unknown
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.projection.projector import Projector
from tomorecon.simulation.shapes import KINDS, Shape
from tomorecon.text import Row, parse_number, read_rows

# Each table's field of view, in its own unit of length.
_TABLE_WIDTHS = {"head": 63 * 0.29, "shepp-logan": 2.0, "modified-shepp-logan": 2.0}
PHANTOMS = (*_TABLE_WIDTHS, "discs")
_COLUMNS = [column.name for column in fields(Shape)]
_SAMPLES = 11  # per pixel, each way
_REFINEMENT = 3  # an image is projected on a grid this many times finer


class Phantom(Protocol):
    """An object whose image and line integrals are known."""

    @property
    def width(self) -> float:
        """The side of a square grid that holds it, in its own unit of length."""

    @property
    def note(self) -> str:
        """How its line integrals are made."""

    def image(self, geometry: Geometry) -> Array:
        """Return the mean density in each pixel, shape (rows, columns)."""

    def sinogram(self, geometry: Geometry) -> Array:
        """Return its line integrals, shape (n_angles, n_rays)."""


@dataclass(frozen=True)
class ShapePhantom:
    """Shapes whose densities add. If it `fills`, it is scaled to each grid, and otherwise it keeps its size."""

    shapes: tuple[Shape, ...]
    width: float
    fills: bool
    note = "exact line integrals of the shapes"

    def image(self, geometry: Geometry) -> Array:
        rows, columns = geometry.shape
        size = geometry.pixel_size
        x, y = (np.arange(columns) - (columns - 1) / 2) * size, ((rows - 1) / 2 - np.arange(rows)) * size
        within = (np.arange(_SAMPLES) - _SAMPLES // 2) * size / _SAMPLES
        image = np.zeros(geometry.shape)
        for shape in self._placed(geometry):
            (near_rows,) = np.nonzero(abs(y - shape.cy) <= shape.radius + size)
            (near_columns,) = np.nonzero(abs(x - shape.cx) <= shape.radius + size)
            for row in near_rows:
                inside = shape.contains(x[near_columns, None, None] + within, y[row] + within[:, None])
                image[row, near_columns] += shape.density * inside.mean(axis=(1, 2))
        return image

    def sinogram(self, geometry: Geometry) -> Array:
        lines = beam_of(geometry).lines()
        return np.asarray(sum(shape.density * shape.chords(lines) for shape in self._placed(geometry)))

    def _placed(self, geometry: Geometry) -> list[Shape]:
        factor = min(geometry.shape) * geometry.pixel_size / self.width if self.fills else 1.0
        return [shape.scaled(factor) for shape in self.shapes]


@dataclass(frozen=True)
class ImagePhantom:
    """An image, centred in the grid and scaled to fill it."""

    pixels: Array
    note = f"projected on a grid {_REFINEMENT} times finer, since an image has no exact line integrals"

    @property
    def width(self) -> float:
        return float(max(self.pixels.shape))

    def image(self, geometry: Geometry) -> Array:
        return _blocks(self._refined(geometry)).mean(axis=(1, 3))

    def sinogram(self, geometry: Geometry) -> Array:
        refined = self._refined(geometry)
        fine = geometry.replace(shape=refined.shape, pixel_size=geometry.pixel_size / _REFINEMENT)
        return Projector(fine, "line", dtype=np.float64).project(refined)

    def _refined(self, geometry: Geometry) -> Array:
        from skimage.transform import resize

        grid, own = _REFINEMENT * np.array(geometry.shape), np.array(self.pixels.shape)
        size = np.maximum(np.rint(own * (grid / own).min()).astype(int), 1)
        # Smooth interpolation: blocks of repeated pixels would give back the coarse grid's own model.
        refined = resize(self.pixels, size, order=3, mode="edge", preserve_range=True)
        if (size == _REFINEMENT * own).all():  # at its own size, the true image is the one that was given
            blocks = _blocks(refined)
            refined = (blocks + (self.pixels - blocks.mean(axis=(1, 3)))[:, None, :, None]).reshape(size)
        return np.pad(refined, [(spare // 2, spare - spare // 2) for spare in grid - size])


def _blocks(refined: Array) -> Array:
    return refined.reshape(len(refined) // _REFINEMENT, _REFINEMENT, -1, _REFINEMENT)


def named_phantom(name: str, seed: int = 0) -> ShapePhantom:
    """Return one of `PHANTOMS`. Only ``discs`` uses the `seed`."""
    if name == "discs":
        return ShapePhantom(_random_discs(seed), 2.0, fills=True)
    if name not in _TABLE_WIDTHS:
        raise unknown("phantom", name, PHANTOMS)
    here = Path(__file__).parent
    # A wheel holds the tables inside the package, and a checkout at its top.
    folder = here / "phantoms" if (here / "phantoms").is_dir() else here.parents[1] / "phantoms"
    return ShapePhantom(_read_shapes(folder / f"{name}.csv"), _TABLE_WIDTHS[name], fills=True)


def table_phantom(path: Path) -> ShapePhantom:
    """Return the phantom in a user's table."""
    shapes = _read_shapes(path)
    reach = max(math.hypot(shape.cx, shape.cy) + shape.radius for shape in shapes)
    return ShapePhantom(shapes, 2.1 * reach, fills=False)


def is_shape_table(path: Path) -> bool:
    """Say whether a text file is meant as a table of shapes, and not as a grid of pixel values."""
    words = {*_COLUMNS, *(kind.lower() for kind in KINDS)}
    return any(cell.strip().lower() in words for row in read_rows(path)[:20] for cell in row.cells)


def _random_discs(seed: int) -> tuple[Shape, ...]:
    """Return a disc of density 0.5 with separate inclusions, whose densities lie between 0 and 1."""
    rng = np.random.default_rng(seed)
    discs: list[Shape] = []
    while len(discs) < 12:
        radius, (x, y) = rng.uniform(0.04, 0.22), rng.uniform(-0.85, 0.85, 2)
        apart = all(math.hypot(x - disc.cx, y - disc.cy) > radius + disc.u + 0.02 for disc in discs)
        if apart and math.hypot(x, y) + radius < 0.85:
            contrast = rng.choice([-1, 1]) * rng.uniform(0.15, 0.5)
            discs.append(Shape("ELIP", x, y, radius, radius, 0, contrast))
    return (Shape("ELIP", 0, 0, 0.9, 0.9, 0, 0.5), *discs)


def _read_shapes(path: Path) -> tuple[Shape, ...]:
    rows = read_rows(path)
    for index, row in enumerate(rows):
        names = [cell.strip().lower().replace(" ", "_").replace("-", "_") for cell in row.cells]
        if len(set(names) & set(_COLUMNS)) < 3:  # a title above the header
            continue
        if wrong := [name for name in _COLUMNS if names.count(name) != 1]:
            raise InputError(f"{path}, line {row.line}: the header must name once: {', '.join(wrong)}.")
        if shapes := tuple(_parse_shape(path, below, names) for below in rows[index + 1 :]):
            return shapes
    raise InputError(f"{path} is no phantom table. It needs the header {','.join(_COLUMNS)} and a row per shape.")


def _parse_shape(path: Path, row: Row, names: list[str]) -> Shape:
    where = f"{path}, line {row.line}"
    if len(row.cells) > len(names):
        raise InputError(f"{where} has {len(row.cells)} values, but the header has {len(names)}.")
    cells = dict(zip(names, row.cells, strict=False))
    kind = cells.get("type", "").strip().upper()
    if kind not in KINDS:
        raise InputError(f"{where}: unknown shape {cells.get('type', '')!r}. Choose from: {', '.join(KINDS)}.")
    numbers = {}
    for name in _COLUMNS[1:]:
        number = parse_number(cells.get(name, ""))
        if number is None or not math.isfinite(number) or (name in ("u", "v") and number <= 0):
            need = "a number above 0" if name in ("u", "v") else "a number"
            raise InputError(f"{where}: {name} must be {need}, not {cells.get(name, '')!r}.")
        numbers[name] = number
    return Shape(kind, **numbers)

"""Phantoms: sums of shapes, or images."""

import math
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.geometry.base import Geometry, origin_of
from tomorecon.geometry.poses import source_slice, view_rays
from tomorecon.geometry.rays import ray_lines
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.machine.threads import spread, thread_count
from tomorecon.projection.projector import Projector
from tomorecon.simulation.shapes import KINDS, Shape
from tomorecon.textfiles.cells import Row, read_rows
from tomorecon.textfiles.numerals import parse_number

# Each table's field of view, in its own unit of length.
_TABLE_WIDTHS = {"head": 63 * 0.29, "shepp-logan": 2.0, "modified-shepp-logan": 2.0}
PHANTOMS = (*_TABLE_WIDTHS, "discs")
_COLUMNS = [column.name for column in fields(Shape) if column.default is MISSING]
_SOLID_COLUMNS = ["cz", "w"]  # they may be left out or empty
_SAMPLES = 11  # per pixel, each way
_VOXEL_SAMPLES = 5  # the same in a volume, where the share along z is exact
REFINEMENT = 3  # an image is projected on a grid this many times finer


class Phantom(Protocol):
    """An object whose image and line integrals are known."""

    @property
    def width(self) -> float:
        """The side of a square grid that holds it, in its own unit of length."""

    @property
    def note(self) -> str:
        """How its line integrals are made."""

    def image(self, geometry: Geometry) -> Array:
        """Return the mean density in each pixel, in the geometry's `shape`."""

    def sinogram(self, geometry: Geometry) -> Array:
        """Return its line integrals, in the geometry's `sinogram_shape`."""


@dataclass(frozen=True)
class ShapePhantom:
    """Shapes whose densities add. If it `fills`, it is fitted to each grid, and otherwise it stays as it is."""

    shapes: tuple[Shape, ...]
    width: float
    fills: bool
    note = "exact line integrals of the shapes"

    def image(self, geometry: Geometry) -> Array:
        (rows, columns), size, solid = geometry.shape[-2:], geometry.pixel_size, is_coupled(geometry)
        x, y = (np.arange(columns) - (columns - 1) / 2) * size, ((rows - 1) / 2 - np.arange(rows)) * size
        x, y = x + origin_of(geometry)[0], y + origin_of(geometry)[1]
        samples = _VOXEL_SAMPLES if solid else _SAMPLES
        within = (np.arange(samples) - samples // 2) * size / samples
        image = np.zeros(geometry.shape)
        for shape in self._placed(geometry):
            (near_rows,) = np.nonzero(abs(y - shape.cy) <= shape.radius + size)
            (near_columns,) = np.nonzero(abs(x - shape.cx) <= shape.radius + size)
            for row in near_rows:
                points = x[near_columns, None, None] + within, y[row] + within[:, None]
                if solid:
                    slices, inside = _shares_along_z(shape, points, geometry)
                    image[slices, row, near_columns] += shape.density * inside
                else:
                    image[row, near_columns] += shape.density * shape.contains(*points).mean(axis=(1, 2))
        return image

    def sinogram(self, geometry: Geometry) -> Array:
        if is_coupled(geometry):
            data, shapes = np.empty(geometry.sinogram_shape), self._placed(geometry)

            def task(start: int, stop: int) -> None:
                for view in range(start, stop):
                    rays = view_rays(as_solid(geometry), view)
                    data[:, view] = sum(shape.density * shape.solid_chords(rays) for shape in shapes)

            spread(task, geometry.n_angles, thread_count(), 100 * data.size * len(shapes))
            return data
        lines = ray_lines(geometry)
        return np.asarray(sum(shape.density * shape.chords(lines) for shape in self._placed(geometry)))

    def _placed(self, geometry: Geometry) -> list[Shape]:
        sides = min(geometry.shape[-2:]), geometry.shape[0]
        factors = [side * geometry.pixel_size / self.width if self.fills else 1.0 for side in sides]
        x, y, z = origin_of(geometry) if self.fills else (0.0, 0.0, 0.0)
        scaled = (shape.scaled(*factors) for shape in self.shapes)
        return [replace(shape, cx=shape.cx + x, cy=shape.cy + y, cz=shape.cz + z) for shape in scaled]


def _shares_along_z(shape: Shape, points: tuple[Array, Array], geometry: Geometry) -> tuple[slice, Array]:
    """Return the slices that a solid reaches, and its share [slice, column] of the voxels sampled at `points`."""
    half = shape.half_heights(*points).reshape(len(points[0]), -1) / geometry.pixel_size
    middle, most = source_slice(as_solid(geometry)) - shape.cz / geometry.pixel_size + 0.5, half.max(initial=0)
    first, end = np.clip([middle - most, middle + most + 1], 0, geometry.shape[0]).astype(int)
    below = np.clip(np.arange(first, end + 1)[:, None, None] - middle, -half, half).mean(axis=2)
    return slice(first, end), np.diff(below, axis=0)


@dataclass(frozen=True)
class ImagePhantom:
    """An image, centred in the grid and scaled to fill it."""

    pixels: Array
    note = f"projected on a grid {REFINEMENT} times finer, since an image has no exact line integrals"

    @property
    def width(self) -> float:
        return float(max(self.pixels.shape))

    def image(self, geometry: Geometry) -> Array:
        return coarsened(self._refined(geometry))

    def sinogram(self, geometry: Geometry) -> Array:
        return finely_projected(self._refined(geometry), geometry)

    def _refined(self, geometry: Geometry) -> Array:
        from skimage.transform import resize

        if is_coupled(geometry):
            raise InputError("A cone beam needs a solid phantom, not an image. Name one, or give a table of shapes.")
        grid, own = REFINEMENT * np.array(geometry.shape), np.array(self.pixels.shape)
        size = np.maximum(np.rint(own * (grid / own).min()).astype(int), 1)
        # Smooth interpolation: blocks of repeated pixels would give back the coarse grid's own model.
        refined = resize(self.pixels, size, order=3, mode="edge", preserve_range=True)
        if (size == REFINEMENT * own).all():  # at its own size, the true image is the one that was given
            blocks = _blocks(refined)
            refined = (blocks + (self.pixels - blocks.mean(axis=(1, 3)))[:, None, :, None]).reshape(size)
        return np.pad(refined, [(spare // 2, spare - spare // 2) for spare in grid - size])


def coarsened(refined: Array) -> Array:
    """Return the pixels' means of an image on the finer grid."""
    return _blocks(refined).mean(axis=(1, 3))


def finely_projected(refined: Array, geometry: Geometry) -> Array:
    """Return the line integrals of an image on the finer grid."""
    fine = geometry.replace(shape=refined.shape, pixel_size=geometry.pixel_size / REFINEMENT)
    return Projector(fine, "line", dtype=np.float64).project(refined)


def _blocks(refined: Array) -> Array:
    return refined.reshape(len(refined) // REFINEMENT, REFINEMENT, -1, REFINEMENT)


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
    """Return a disc of density 0.5 with separate inclusions, whose densities lie between 0 and 1. All are balls."""
    rng = np.random.default_rng(seed)
    discs: list[Shape] = []
    while len(discs) < 12:
        radius, (x, y) = rng.uniform(0.04, 0.22), rng.uniform(-0.85, 0.85, 2)
        apart = all(math.hypot(x - disc.cx, y - disc.cy) > radius + disc.u + 0.02 for disc in discs)
        if apart and math.hypot(x, y) + radius < 0.85:
            contrast = rng.choice([-1, 1]) * rng.uniform(0.15, 0.5)
            discs.append(Shape("ELIP", x, y, radius, radius, 0, contrast))
    room = [math.sqrt((0.85 - disc.u) ** 2 - disc.cx**2 - disc.cy**2) for disc in discs]
    balls = (replace(disc, cz=rng.uniform(-1, 1) * most, w=disc.u) for disc, most in zip(discs, room, strict=True))
    return (Shape("ELIP", 0, 0, 0.9, 0.9, 0, 0.5, w=0.9), *balls)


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
    numbers, solid = {}, set(_SOLID_COLUMNS) <= set(names)
    for name in _COLUMNS[1:] + [name for name in _SOLID_COLUMNS if solid and cells.get(name, "").strip()]:
        number, size = parse_number(cells.get(name, "")), name in ("u", "v", "w")
        if number is None or not math.isfinite(number) or (size and number <= 0):
            need = "a number above 0" if size else "a number"
            raise InputError(f"{where}: {name} must be {need}, not {cells.get(name, '')!r}.")
        numbers[name] = number
    return Shape(kind, **numbers)

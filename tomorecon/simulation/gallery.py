"""Seeded phantoms of the kinds in AIR Tools II: grains, two or three phases, smooth bumps, foam and spikes.

All densities lie between 0 and 1, within a disc that a detector as wide as the grid sees whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.solid import is_coupled
from tomorecon.projection.projector import Projector
from tomorecon.simulation.phantoms import REFINEMENT, Phantom, ShapePhantom, coarsened, finely_projected
from tomorecon.simulation.shapes import Shape

_RADIUS = 0.9  # of the object, where the grid reaches from -1 to 1
_WAVES = 64  # whose sum is a random field
_PLACES_TRIED = 2000  # for each pore of a foam

Density = Callable[[Array, Array], Array]  # at the points (x, y)


@dataclass(frozen=True)
class _FieldPhantom:
    """A density that is a function of the place, and so is the same object on every grid."""

    density: Density
    width = 2.0
    note = f"projected on a grid {REFINEMENT} times finer, since this phantom has no exact line integrals"

    def image(self, geometry: Geometry) -> Array:
        return coarsened(self._refined(geometry))

    def sinogram(self, geometry: Geometry) -> Array:
        return finely_projected(self._refined(geometry), geometry)

    def _refined(self, geometry: Geometry) -> Array:
        x, y = _pixel_centres(geometry, REFINEMENT)
        return np.where(np.hypot(x, y) <= _RADIUS, self.density(x, y), 0.0)


@dataclass(frozen=True)
class _Spikes:
    """Single pixels, so that the true image is exactly sparse."""

    count: int
    seed: int
    width = 2.0
    note = "exact line integrals of square pixels, which is also what the line model computes"

    def image(self, geometry: Geometry) -> Array:
        within = np.flatnonzero(np.hypot(*_pixel_centres(geometry, 1)) <= _RADIUS)
        if self.count > len(within):
            raise InputError(f"The grid has room for {len(within)} spikes, not {self.count}. Lower --features.")
        rng = np.random.default_rng(self.seed)
        places = rng.permutation(within)[: self.count]
        image = np.zeros(geometry.shape)
        image.flat[places] = rng.uniform(0.5, 1, self.count)
        return image

    def sinogram(self, geometry: Geometry) -> Array:
        return Projector(geometry, "line", dtype=np.float64).project(self.image(geometry))


def _pixel_centres(geometry: Geometry, refinement: int) -> tuple[Array, Array]:
    if is_coupled(geometry):
        raise InputError("This phantom is flat, but a cone beam needs a solid one, such as foam or discs.")
    rows, columns = (refinement * side for side in geometry.shape)
    step = 2 / min(rows, columns)
    x = (np.arange(columns) - (columns - 1) / 2) * step
    y = ((rows - 1) / 2 - np.arange(rows)) * step
    across, up = np.meshgrid(x, y)
    return across, up


def _points_in_disc(rng: np.random.Generator, count: int, radius: float) -> Array:
    distances = radius * np.sqrt(rng.random(count))
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([distances * np.cos(angles), distances * np.sin(angles)])


def _grains(count: int, seed: int) -> Phantom:
    """Return the Voronoi cells of random points, each with a density of its own."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(seed)
    centres = KDTree(_points_in_disc(rng, count, _RADIUS))
    densities = rng.permutation(np.linspace(1, 0.1, count))
    return _FieldPhantom(lambda x, y: densities[centres.query(np.stack([x, y], axis=-1))[1]])


def _phases(levels: tuple[float, ...], count: int, seed: int) -> Phantom:
    """Return a Gaussian random field, cut into `levels` of equal expected area. About `count` domains lie across it."""
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    waves = rng.normal(0, np.pi * count / (2 * _RADIUS), (_WAVES, 2))
    shifts = rng.uniform(0, 2 * np.pi, _WAVES)
    cuts = ndtri(np.arange(1, len(levels)) / len(levels))

    def density(x: Array, y: Array) -> Array:
        field = sum(np.cos(u * x + v * y + shift) for (u, v), shift in zip(waves, shifts, strict=True))
        return np.array(levels)[np.searchsorted(cuts, field * np.sqrt(2 / _WAVES))]

    return _FieldPhantom(density)


def _smooth(count: int, seed: int) -> Phantom:
    """Return a sum of Gaussian bumps, faded to zero at the rim."""
    rng = np.random.default_rng(seed)
    centres = _points_in_disc(rng, count, 0.6)
    widths = rng.uniform(0.25, 0.5, count) / np.sqrt(count)
    heights = rng.uniform(0.4, 1, count)

    def density(x: Array, y: Array) -> Array:
        total = np.zeros_like(x)
        for (cx, cy), width, height in zip(centres, widths, heights, strict=True):
            total += height * np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * width**2))
        return np.tanh(total) * (1 - (np.hypot(x, y) / _RADIUS) ** 8) ** 2

    return _FieldPhantom(density)


def _foam(count: int, seed: int) -> Phantom:
    """Return a ball of density 1 with separate pores in its middle plane. Each pore takes the widest gap found."""
    rng = np.random.default_rng(seed)
    wall = 0.12 / np.sqrt(count)
    largest = 1.3 / np.sqrt(count)
    places = _points_in_disc(rng, _PLACES_TRIED + 10 * count, _RADIUS)
    room = _RADIUS - np.hypot(*places.T) - wall
    shapes = [Shape("ELIP", 0, 0, _RADIUS, _RADIUS, 0, 1.0, w=_RADIUS)]
    for _ in range(count):
        wanted = min(largest * rng.uniform(0.3, 1), room.max())
        x, y = places[rng.choice(np.flatnonzero(room >= wanted))]
        shapes.append(Shape("ELIP", x, y, wanted, wanted, 0, -1.0, w=wanted))
        room = np.minimum(room, np.hypot(*(places - (x, y)).T) - wanted - wall)
    return ShapePhantom(tuple(shapes), 2.0, fills=True)


# name: (what makes it from a number of features and a seed; the usual number)
GALLERY: dict[str, tuple[Callable[[int, int], Phantom], int]] = {
    "grains": (_grains, 30),
    "binary": (partial(_phases, (0.0, 1.0)), 5),
    "three-phases": (partial(_phases, (0.0, 0.5, 1.0)), 5),
    "smooth": (_smooth, 6),
    "foam": (_foam, 40),
    "spikes": (_Spikes, 40),
}


def gallery_phantom(name: str, features: int | None, seed: int) -> Phantom:
    """Return one of `GALLERY`."""
    make, usual = GALLERY[name]
    return make(features or usual, seed)

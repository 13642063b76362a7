"""Beams whose rays cross from slice to slice. Everything about them follows from the pose of each view."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer
from tomorecon.geometry.base import Beam, Geometry, Lines, beam_of
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam

RIM = 3  # rows that interpolation may need on each side
FADE_DEG = 30  # over which the views at the ends of a helix gain their weight
_FAR = 1e9  # voxels to the source that stands in for a parallel beam. Rays then diverge by less than rounding shows
_ROUND, _LEVEL, _STEEPEST = 0.25, 30, 80  # an orbit's radius varies by this share, its elevation by so many degrees
_CLIMBS = 0.25  # of the height that a view covers. A steady rise by more makes a helix


class Solid(Geometry):
    """What the geometries of a volume share. Their data are ``sinograms[row, angle, ray]``."""

    n_rows: int
    row_spacing: float
    center_row: float
    origin: tuple[float, float, float]

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """``(n_rows, n_angles, n_rays)``."""
        return self.n_rows, self.n_angles, self.n_rays

    def _grid_shape(self, shape: Any) -> tuple[int, ...]:
        if np.shape(shape) in ((), (2,)):
            return self.n_rows, *super()._grid_shape(shape)
        if np.shape(shape) != (3,):
            raise InputError(f"shape must be (slices, rows, columns), not {shape!r}.")
        return check_integer("The number of slices", shape[0]), *super()._grid_shape(shape[1:])


def check_origin(origin: Any) -> tuple[float, float, float]:
    """Return a point as three floats."""
    if (point := finite_array("origin", origin)).shape != (3,):
        raise InputError(f"origin must be the (x, y, z) of the volume's middle, not {origin!r}.")
    return float(point[0]), float(point[1]), float(point[2])


class Bundle(NamedTuple):
    """The rays of one view: a `point` on each, and unit `directions`. Both broadcast to [row, ray, 3]."""

    point: Array
    directions: Array


class Poses(NamedTuple):
    """Each is [view, 3], in voxels, as (slice, row, column). A parallel beam has a source too, very far away."""

    source: Array
    corner: Array  # from the source to the pixel (0, 0)
    to_row: Array
    to_ray: Array

    def frames(self) -> Array:
        """Return the matrices [view, 3, 3] that turn a pixel's (1, row, ray) into the direction of its ray."""
        return np.stack(self[1:], axis=2)


class Coupled(Beam):
    """Answers for a `Solid` in any pose. Its `plane` is only the nearest thing to a circular scan of one slice."""

    coupled, plain = True, False
    geometry: Solid

    def __init__(self, geometry: Solid, source_distance: float = math.inf, magnification: float = 1.0) -> None:
        super().__init__(geometry)
        self.source_distance, self.magnification, self.origin = source_distance, magnification, geometry.origin
        self.source_slice = (geometry.shape[0] - 1) / 2 + self.origin[2] / geometry.pixel_size  # the index at z = 0
        self.off_axis = math.hypot(*self.origin[:2])

    def view(self) -> Lines:
        return beam_of(self.plane()).view()

    def plane(self) -> Geometry:
        geometry, distance = self.geometry, self.source_distance
        plane: Any = object.__new__(FanBeam if distance < math.inf else ParallelBeam)  # all was checked already
        if distance < math.inf:
            vars(plane).update(source_distance=distance, detector_distance=self._detector_distance)
        names = ("angles_deg", "n_rays", "shape", "ray_spacing", "pixel_size", "center")
        vars(plane).update({name: getattr(geometry, name) for name in names}, shape=geometry.shape[1:])
        return plane

    def plane_rows(self) -> range:
        return range(0)

    def tilt(self) -> tuple[tuple[float, float], float, float]:
        geometry = self.geometry
        aspect = geometry.row_spacing / geometry.ray_spacing
        return (geometry.center_row, geometry.center), getattr(geometry, "tilt_deg", 0.0), aspect

    def upright_map(self) -> Array:
        if not getattr(self.geometry, "yaw_deg", 0):
            return super().upright_map()
        one = self.geometry.select_views([0])
        real, upright = (cone_of(each).poses.frames()[0] for each in (one, one.replace(tilt_deg=0, yaw_deg=0)))
        return np.linalg.solve(real, upright)[[1, 2, 0]]

    def slant(self) -> float:
        if not self.given:
            return abs(getattr(self.geometry, "slant_deg", 0.0))
        return float(np.median(np.abs(self._elevations))) * self.orbits

    @cached_property
    def _elevations(self) -> Array:
        return np.rad2deg(np.arctan2(self.poses.source[:, 0] - self.covered[0], self.outward[1]))

    def rows_in_bin(self, factor: int) -> int:
        return factor

    def binned(self, rays: int, rows: int = 1) -> Geometry:
        geometry = self.geometry
        center_row, spacing = (geometry.center_row + 0.5) / rows - 0.5, geometry.row_spacing * rows
        return super().binned(rays).replace(n_rows=geometry.n_rows // rows, row_spacing=spacing, center_row=center_row)

    def on_grid(
        self, sides: tuple[int, ...], pixel_size: float, depth: int | None = None, origin: Any = None
    ) -> Geometry:
        shape, origin = (depth or max(sides), *sides), tuple(origin or self.origin)
        geometry, rows = (
            self.geometry.replace(shape=shape, pixel_size=pixel_size, origin=origin),
            range(self.geometry.n_rows),
        )
        if depth:
            return geometry
        return cone_of(geometry).part(cone_of(geometry).slices_under(rows, max(sides) * pixel_size / 2), rows)

    def part(self, slices: range, rows: range) -> Geometry:
        """Return the geometry of neighbouring `slices` and `rows`. Both may lie beyond those of the whole."""
        geometry, part = self.geometry, copy.copy(self.geometry)
        height = (self.source_slice - (slices[0] + slices[-1]) / 2) * geometry.pixel_size
        vars(part).update(shape=(len(slices), *geometry.shape[1:]), origin=(*self.origin[:2], height))
        vars(part).update(self._of_rows(rows))
        return part

    def _of_rows(self, rows: range) -> dict[str, Any]:
        return {"n_rows": len(rows), "center_row": self.geometry.center_row - rows[0]}

    @property
    def _detector_distance(self) -> float:
        return self.source_distance * self.magnification

    def bundle(self, view: int) -> Bundle:
        """Return the exact rays of one view."""
        geometry, (first, middle, to_ray, to_row) = self.geometry, self._table[view]
        rows, rays = (np.arange(count)[:, None] - (count - 1) / 2 for count in geometry.sinogram_shape[::2])
        pixels = middle + rows[:, None] * to_row + rays * to_ray
        point, directions = (first, pixels - first) if self.source_distance < math.inf else (pixels, first + 0 * pixels)
        return Bundle(point, directions / np.linalg.norm(directions, axis=-1, keepdims=True))

    @cached_property
    def _table(self) -> Array:
        return self.vectors().reshape(-1, 4, 3)

    @cached_property
    def axis_place(self) -> Array:
        """The place (slice, row, column) of the point x = y = z = 0."""
        offset = np.array(self.origin)[::-1] * (-1, -1, 1) / self.geometry.pixel_size
        return (np.array(self.geometry.shape) - 1) / 2 - offset

    @cached_property
    def poses(self) -> Poses:
        geometry = self.geometry
        first, middle, to_ray, to_row = (self._table[..., ::-1] * (-1, -1, 1) / geometry.pixel_size).swapaxes(0, 1)
        if self.source_distance == math.inf:
            first = middle - _FAR * first / np.linalg.norm(first, axis=1, keepdims=True)
        corner = middle - first - (geometry.n_rows - 1) / 2 * to_row - (geometry.n_rays - 1) / 2 * to_ray
        return Poses(first + self.axis_place, corner, to_row, to_ray)

    @cached_property
    def outward(self) -> tuple[Array, Array]:
        """The level unit vector [view, 3] from the axis to the source, and the source's distance from the axis."""
        away = (self.poses.source - self.axis_place) * (0, 1, 1)
        radii = np.linalg.norm(away, axis=1)
        return np.where(radii[:, None] > 0, away, (0, 1, 0)) / np.where(radii > 0, radii, 1)[:, None], radii

    def slices_at(self, rows: Array, rays: Array, beyond: float = 0.0) -> Array:
        """Return [view, pixel]: the slice in which each pixel's ray is `beyond` the axis by so many voxels."""
        (outward, radii), directions = self.outward, self.poses.frames() @ np.array([np.ones(len(rows)), rows, rays])
        ahead = np.maximum(-np.einsum("vk,vkp->vp", outward, directions), 1e-3 * np.linalg.norm(directions, axis=1))
        return self.poses.source[:, :1] + directions[:, 0] / ahead * (radii[:, None] + beyond)

    @cached_property
    def covered(self) -> tuple[Array, float]:
        """The slice in which each view's middle meets the axis, and how many slices a view covers there."""
        rows, rays = (np.array([-0.5, (count - 1) / 2, count - 0.5]) for count in self.geometry.sinogram_shape[::2])
        top, middle, bottom, left, right = self.slices_at(rows[[0, 1, 2, 1, 1]], rays[[1, 1, 1, 0, 2]]).T
        return middle, float(np.median(np.maximum(abs(bottom - top), abs(right - left))))

    @cached_property
    def climb(self) -> float:
        """The slices by which a helix moves on in one turn. It is zero for any other path."""
        angles, (middles, height) = self.geometry.angles_deg, self.covered
        if np.ptp(angles) == 0:
            return 0.0
        slope, start = np.polyfit(angles - angles.mean(), middles, 1)
        travel, strays = abs(slope) * np.ptp(angles), np.std(middles - start - slope * (angles - angles.mean()))
        return float(360 * slope) if travel > max(_CLIMBS * height, 10 * strays) else 0.0

    def pitch_factor(self) -> float:
        return abs(self.climb) / self.covered[1]

    def seen_slices(self, size: int, factor: int) -> int:
        """Return how many slices the views see of a volume that is `size` wide, once it is binned by `factor`."""
        middles, height = self.covered
        # A slice at the end of a helix must be seen for half a turn.
        travel = np.ptp(middles) - min(abs(self.climb), height) if self.climb else 0
        return round((min(height, 2 * size * factor) + travel) / factor)

    @cached_property
    def orbits(self) -> bool:  # type: ignore[override]
        if not self.given:
            return self.slant() < _STEEPEST
        radii, elevations = self.outward[1], self._elevations
        steady = np.ptp(radii) < _ROUND * radii.max() and np.ptp(elevations) < _LEVEL
        return bool(steady and np.abs(elevations).max() < _STEEPEST)

    def typical_views(self) -> Array:
        angles, views = self.geometry.angles_deg, super().typical_views()
        if not (self.orbits and self.climb):
            return views
        half = 180 * max(self.covered[1] / abs(self.climb), 1)
        return views[np.abs(angles - np.sort(angles)[len(angles) // 2]) <= half]

    def _row_spans(self, slices: range, radius: float) -> tuple[Array, Array]:
        """Return each view's first and last row whose rays cross `slices` within `radius` of the volume's middle."""
        (outward, _), radius = self.outward, (radius + self.off_axis) / self.geometry.pixel_size
        sideways, signs = (
            outward[:, [0, 2, 1]] * (0, 1, -1),
            np.array([[1, 1, -1, -1], [1, -1, 1, -1]] * np.array([radius])),
        )
        square = (
            self.axis_place[:, None] * [[0], [1], [1]] + outward[..., None] * signs[0] + sideways[..., None] * signs[1]
        )
        corners = np.concatenate(
            [square + np.array([[end], [0], [0]]) for end in (slices[0] - 1, slices[-1] + 1)], axis=2
        )
        depth, rows, _ = np.linalg.solve(self.poses.frames(), corners - self.poses.source[..., None]).swapaxes(0, 1)
        ahead, rows = (depth > 0).all(axis=1), rows / np.where(depth > 0, depth, 1)
        return np.where(ahead, rows.min(axis=1), 0), np.where(ahead, rows.max(axis=1), self.geometry.n_rows - 1)

    def rows_through(self, slices: range, radius: float) -> range:
        """Return the rows whose rays cross `slices` within `radius` of the volume's middle."""
        last = self.geometry.n_rows - 1
        rows = span(np.clip(self._row_spans(slices, radius), 0, last), RIM)
        # FBP weighs a helix's views by the height that the whole detector covers.
        return range(last + 1) if self.climb else overlap(rows, last + 1)

    def views_through(self, slices: range, radius: float) -> range:
        """Return the views whose rays cross `slices` within `radius` of the volume's middle. On a circle, all do."""
        angles, (first, last) = self.geometry.angles_deg, self._row_spans(slices, radius)
        if not (self.orbits and self.climb):
            return range(len(angles))
        misses = np.maximum(np.maximum(-last, first - self.geometry.n_rows + 1), 0)
        seeing = angles[misses <= misses.min() + 1]
        # The slab's own ends must not fade, and it must be long enough to be known for a helix.
        more = max(FADE_DEG, 360 * _CLIMBS * 1.5 * self.covered[1] / abs(self.climb) - np.ptp(seeing))
        return span(np.flatnonzero((angles >= seeing.min() - more) & (angles <= seeing.max() + more)))

    def slices_under(self, rows: range, radius: float) -> range:
        """Return the slices that the rays of `rows` cross within `radius`. They may lie beyond the grid."""
        geometry, radius = self.geometry, (radius + self.off_axis) / self.geometry.pixel_size
        if not self.orbits:  # then the object is taken to lie within the volume
            return range(geometry.shape[0])
        corners = np.array([rows[0], rows[-1]] * 2), np.repeat([0, geometry.n_rays - 1], 2)
        crossed, (middles, height) = np.array([self.slices_at(*corners, way * radius) for way in (-1, 1)]), self.covered
        return span(np.clip(crossed, middles.min() - height - radius, middles.max() + height + radius))

    def slices_at_axis(self, rows: range) -> Array:
        """Return a slice for each of `rows`, in order. Only a circle's rows each have one of their own."""
        return (np.array(rows) + 0.5) * self.geometry.shape[0] / self.geometry.n_rows - 0.5

    def whole_slices(self, radius: float) -> range:
        """Return the slices that are seen out to `radius`: by every view, or in a helix for a whole turn."""
        geometry, radius = self.geometry, radius / self.geometry.pixel_size
        if not self.orbits:
            return range(geometry.shape[0])
        edges = np.array([-0.5, geometry.n_rows - 0.5]), np.full(2, (geometry.n_rays - 1) / 2)
        ends = np.sort([self.slices_at(*edges, way * radius) for way in (-1, 1)], axis=2)
        tops, bottoms = ends[..., 0].max(axis=0), ends[..., 1].min(axis=0)
        top, bottom = (
            (tops.min() + abs(self.climb), bottoms.max() - abs(self.climb))
            if self.climb
            else (tops.max(), bottoms.min())
        )
        return overlap(range(math.ceil(top), math.floor(bottom) + 1), geometry.shape[0])

    def continued(self, sinogram: Array, edge: int, row: int) -> Array:
        """Return what `row` would show of an object that goes on along the axis as the row `edge` shows it."""
        return sinogram


def cone_of(geometry: Geometry) -> Coupled:
    """Return the object that answers for a `geometry` whose slices are coupled."""
    beam = beam_of(geometry)
    assert isinstance(beam, Coupled)
    return beam


def overlap(indices: range, count: int) -> range:
    """Return those of neighbouring `indices` that lie in ``range(count)``."""
    return range(max(indices.start, 0), min(indices.stop, count))


def span(places: Array, rim: int = 0) -> range:
    """Return the indices that hold all `places`, with `rim` more on each side."""
    return range(math.floor(places.min()) - rim, math.ceil(places.max()) + rim + 1)

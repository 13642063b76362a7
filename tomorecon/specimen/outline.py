"""The object's outline, from the shadows that it casts."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.filters.noise import noise_level, robust_std
from tomorecon.filters.profiles import some_views
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.rays import ray_lines
from tomorecon.geometry.solid import is_coupled
from tomorecon.projection.projector import Projector

_FAINTEST = 0.02  # of the thickest ray. What casts less of a shadow is taken for air
_NOISE = 2.5  # times that of a ray. A blur of one bin halves the noise, so these are five standard deviations
_RIM = 0.15  # of the thickest ray: the lower of the two levels from which an edge is extrapolated
_FEWEST_EDGES = 6
_FEWEST_RAYS = 3  # air, the shadow, and air
_ROUND = 0.015  # of the radius. Edges that stray further, and by more than a bin, are not those of a circle


class Circle(NamedTuple):
    """Lengths are in the geometry's unit."""

    x: float
    y: float
    radius: float  # it holds all edges, even if they are not those of a circle
    is_round: bool

    def chords(self, geometry: Geometry) -> Array:
        """Return each ray's length within it, shape (n_angles, n_rays)."""
        cos, sin, offset = ray_lines(geometry)
        return 2 * np.sqrt(np.maximum(self.radius**2 - (offset - self.x * cos - self.y * sin) ** 2, 0))

    def mask(self, geometry: Geometry) -> Array:
        """Return the pixels that it touches."""
        down, right = ((np.arange(side) - (side - 1) / 2) * geometry.pixel_size for side in geometry.shape)
        return np.hypot(right - self.x, down[:, None] + self.y) <= self.radius + geometry.pixel_size / 2


def fit_circle(geometry: Geometry, sinogram: Array) -> Circle | None:
    """Return the circle that the outermost rays of each shadow touch, or None if too few edges are in view."""
    if geometry.n_rays < _FEWEST_RAYS:
        return None
    views, lines = ndimage.gaussian_filter1d(sinogram, 0.5), ray_lines(geometry)
    level = max(_RIM * np.percentile(views, 99), _NOISE * noise_level(some_views(sinogram)))
    rows, touching = [], []
    for side in (-1, 1):
        seen, place = _edges(views[:, ::-side], level)
        cos, sin, offset = (_along(part[seen, ::-side], place[seen]) for part in lines)
        rows.append(np.column_stack([cos, sin, np.full(len(cos), side)]))
        touching.append(offset)
    table, offsets = np.concatenate(rows), np.concatenate(touching)
    if len(offsets) < _FEWEST_EDGES or np.linalg.matrix_rank(table) < 3:
        return None
    weights, width = np.ones(len(offsets)), geometry.ray_spacing / magnification_of(geometry)
    for _ in range(4):  # a hole or a grain at the rim moves a few edges
        circle = np.linalg.lstsq(table * weights[:, None], offsets * weights)[0]
        beyond = (offsets - table @ circle) * table[:, 2]
        weights = 1 / np.hypot(1, beyond / (2 * robust_std(beyond) + width / 100))
    (x, y, radius), farthest = circle.tolist(), float(np.percentile(beyond, 98))
    is_round = max(farthest, float(robust_std(beyond))) < max(_ROUND * radius, width)
    return Circle(x, y, radius + farthest * (not is_round), bool(is_round)) if radius > 0 else None


def hull(projector: Projector, sinograms: Array, bad: Array | None) -> Array:
    """Return the pixels that lie in the shadow in every view, for one problem's data or a stack of them.

    Each detector row has a threshold of its own, so that a light sample is not judged by its dense holder.
    """
    geometry = projector.geometry
    shadow = np.empty(sinograms.shape, bool)
    rows = (-1, *sinograms.shape[-2:])
    for sinogram, in_shadow in zip(sinograms.reshape(rows), shadow.reshape(rows), strict=True):
        views = some_views(sinogram)
        level = _FAINTEST * np.percentile(views, 99) + _NOISE * noise_level(views)
        in_shadow[:] = ndimage.gaussian_filter1d(sinogram, 1) > level
    # A voxel at the object's edge also reaches rays that pass beside the object.
    reach = math.ceil(geometry.pixel_size * magnification_of(geometry) / geometry.ray_spacing - 1e-6)
    shadow = ndimage.maximum_filter1d(shadow, 2 * reach + 1)
    if is_coupled(geometry):
        shadow = ndimage.maximum_filter1d(shadow, 2 * reach + 3, axis=-3)
    air = projector.backproject(~shadow if bad is None else ~(shadow | bad))
    every = projector.backproject(np.ones(shadow.shape, np.float32))
    return air * geometry.n_angles <= 0.75 * every  # less than one view's worth of air


def _edges(views: Array, level: float) -> tuple[Array, Array]:
    """Return which `views` begin in air and then rise, and the fractional bin at which each shadow begins."""
    places = []
    for height in (level, 2 * level):
        after = np.maximum(np.argmax(views > height, axis=1), 1)[:, None]
        low, high = (np.take_along_axis(views, after + step, 1)[:, 0] for step in (-1, 0))
        places.append(after[:, 0] - (high - height) / np.maximum(high - low, np.finfo("f4").tiny))
    # Within a round rim the square of the line integral grows linearly.
    return (views[:, 0] < level / 2) & (views.max(axis=1) > 2 * level), places[0] - (places[1] - places[0]) / 3


def _along(values: Array, places: Array) -> Array:
    return ndimage.map_coordinates(values, [np.arange(len(places)), places], order=1, mode="nearest")

"""Where the source and the detector are in each view, measured in the voxels of the volume."""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.arc import is_arc, places_on_tangent
from tomorecon.geometry.base import has_source, per_geometry
from tomorecon.geometry.solid import Solid

_FAR = 1e9  # voxels to the source that stands in for a parallel beam. Rays then diverge by less than rounding shows


class Poses(NamedTuple):
    """Each is [view, 3], in voxels, as (slice, row, column). A parallel beam has a source too, very far away."""

    source: Array
    corner: Array  # from the source to the pixel (0, 0)
    to_row: Array
    to_ray: Array

    def frames(self) -> Array:
        """Return the matrices [view, 3, 3] that turn a pixel's (1, row, ray) into the direction of its ray."""
        return np.stack(self[1:], axis=2)


class Bundle(NamedTuple):
    """The rays of one view: a `point` on each, and unit `directions`. Both broadcast to [row, ray, 3]."""

    point: Array
    directions: Array


@per_geometry
def _vectors(geometry: Solid) -> Array:
    return geometry.to_vectors().reshape(-1, 4, 3)


@per_geometry
def poses_of(geometry: Solid) -> Poses:
    """Return the pose of each view."""
    first, middle, to_ray, to_row = (_vectors(geometry)[..., ::-1] * (-1, -1, 1) / geometry.pixel_size).swapaxes(0, 1)
    if not has_source(geometry):
        first = middle - _FAR * first / np.linalg.norm(first, axis=1, keepdims=True)
    corner = middle - first - (geometry.n_rows - 1) / 2 * to_row - (geometry.n_rays - 1) / 2 * to_ray
    return Poses(first + axis_place(geometry), corner, to_row, to_ray)


def view_rays(geometry: Solid, view: int) -> Bundle:
    """Return the exact rays of one view, as (x, y, z) in the geometry's unit of length."""
    first, middle, to_ray, to_row = _vectors(geometry)[view]
    if is_arc(geometry):
        rows, rays = places_on_tangent(geometry)
    else:
        rows, rays = np.arange(geometry.n_rows)[:, None], np.arange(geometry.n_rays)
    down = rows[..., None] - (geometry.n_rows - 1) / 2
    right = rays[..., None] - (geometry.n_rays - 1) / 2
    pixels = middle + down * to_row + right * to_ray
    if has_source(geometry):
        point, directions = first, pixels - first
    else:
        point, directions = pixels, np.broadcast_to(first, pixels.shape)
    return Bundle(point, directions / np.linalg.norm(directions, axis=-1, keepdims=True))


def axis_place(geometry: Solid) -> Array:
    """Return the place (slice, row, column) of the point x = y = z = 0."""
    offset = np.array(geometry.origin)[::-1] * (-1, -1, 1) / geometry.pixel_size
    return (np.array(geometry.shape) - 1) / 2 - offset


def source_slice(geometry: Solid) -> float:
    """Return the slice, with its fraction, that lies at z = 0."""
    return (geometry.shape[0] - 1) / 2 + geometry.origin[2] / geometry.pixel_size


def distance_from_axis(geometry: Solid) -> float:
    """Return how far the volume's middle lies from the rotation axis."""
    return math.hypot(*geometry.origin[:2])


@per_geometry
def source_bearings(geometry: Solid) -> tuple[Array, Array]:
    """Return the level unit vector [view, 3] from the axis to the source, and the source's distance from the axis."""
    away = (poses_of(geometry).source - axis_place(geometry)) * (0, 1, 1)
    radii = np.linalg.norm(away, axis=1)
    return np.where(radii[:, None] > 0, away, (0, 1, 0)) / np.where(radii > 0, radii, 1)[:, None], radii


def slices_at(geometry: Solid, rows: Array, rays: Array, beyond: float = 0.0) -> Array:
    """Return [view, pixel]: the slice in which each pixel's ray is `beyond` the axis by so many voxels."""
    poses = poses_of(geometry)
    outward, radii = source_bearings(geometry)
    directions = poses.frames() @ np.array([np.ones(len(rows)), rows, rays])
    ahead = np.maximum(-np.einsum("vk,vkp->vp", outward, directions), 1e-3 * np.linalg.norm(directions, axis=1))
    return poses.source[:, :1] + directions[:, 0] / ahead * (radii[:, None] + beyond)


@per_geometry
def axis_coverage(geometry: Solid) -> tuple[Array, float]:
    """Return the slice in which each view's middle meets the axis, and how many slices a view covers there."""
    rows, rays = (np.array([-0.5, (count - 1) / 2, count - 0.5]) for count in geometry.sinogram_shape[::2])
    top, middle, bottom, left, right = slices_at(geometry, rows[[0, 1, 2, 1, 1]], rays[[1, 1, 1, 0, 2]]).T
    return middle, float(np.median(np.maximum(abs(bottom - top), abs(right - left))))

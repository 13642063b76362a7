"""The rays of one slice, as lines in its plane. For a volume, they are those of its middle plane."""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.arc import is_arc
from tomorecon.geometry.base import Geometry, has_source, magnification_of, source_distance_of
from tomorecon.geometry.parallel import ParallelBeam

_VIEWS_AT_ONCE = 64  # whose chords are computed together, which bounds the memory


class Lines(NamedTuple):
    """Rays as the lines ``x * cos + y * sin = offset``. (cos, sin) has unit length."""

    cos: Array
    sin: Array
    offset: Array


def is_parallel(geometry: Geometry) -> bool:
    """Say whether the rays of a view are parallel and evenly spaced, and stay within their slice."""
    return isinstance(geometry, ParallelBeam)


def period_of(geometry: Geometry) -> int:
    """Return the degrees after which a view comes again, itself or as its mirror image."""
    return 180 if is_parallel(geometry) else 360


def detector_distance_of(geometry: Geometry) -> float:
    """Return the usual distance from the source to the detector. It is infinite in a parallel beam."""
    return getattr(geometry, "detector_distance", source_distance_of(geometry) * magnification_of(geometry))


def ray_positions(geometry: Geometry, center: float | None = None) -> Array:
    """Return each ray's signed distance from the axis's shadow, or from `center`, along the detector."""
    center = geometry.center if center is None else center
    return (np.arange(geometry.n_rays) - center) * geometry.ray_spacing


def fan_angles(geometry: Geometry, center: float | None = None) -> Array:
    """Return each ray's angle to the one through the axis, in radians."""
    return fan_angles_at(geometry, ray_positions(geometry, center))


def fan_angles_at(geometry: Geometry, positions: Array) -> Array:
    """Return the fan angles of the rays at signed distances from the axis's shadow, along the detector."""
    ratio = positions / detector_distance_of(geometry)
    return ratio if is_arc(geometry) else np.arctan(ratio)


def shadow_radius(geometry: Geometry, radius: float) -> float:
    """Return how far the shadow of a circle about the axis reaches, on a detector moved to the axis."""
    source = source_distance_of(geometry)
    if is_arc(geometry):
        return source * math.asin(radius / source)
    return radius / math.sqrt(1 - (radius / source) ** 2)


def view_directions(geometry: Geometry) -> tuple[Array, Array]:
    """Return cos θ and sin θ, exactly zero on the axes so that edge rays stay on pixel edges."""
    turn = np.deg2rad(geometry.angles_deg % 360)
    cos, sin = (np.where(abs(value) < 1e-13, 0.0, value) for value in (np.cos(turn), np.sin(turn)))
    return cos, sin


def first_view(geometry: Geometry) -> Lines:
    """Return the rays at θ = 0, each array of shape (n_rays,). Every other view is this one, turned.

    It is all that the matrix, the projector and the phantoms need. Its `cos` is FBP's weight for each ray.
    """
    position = ray_positions(geometry)
    if not has_source(geometry):
        return Lines(np.ones_like(position), np.zeros_like(position), position)
    if is_arc(geometry):
        fan = fan_angles(geometry)
        cos_fan, sin_fan = np.cos(fan), np.sin(fan)
    else:
        distance = detector_distance_of(geometry)
        reach = np.hypot(position, distance)
        cos_fan, sin_fan = distance / reach, position / reach
    # A ray at the fan angle γ is the parallel ray of angle -γ and offset source_distance * sin γ.
    return Lines(cos_fan, -sin_fan, source_distance_of(geometry) * sin_fan)


def ray_lines(geometry: Geometry, views: slice = slice(None)) -> Lines:
    """Return the rays of `views`, each array of shape (n_views, n_rays)."""
    cos, sin = (value[views, None] for value in view_directions(geometry))
    view = first_view(geometry)
    offset = np.broadcast_to(view.offset, (len(cos), geometry.n_rays))
    return Lines(cos * view.cos - sin * view.sin, sin * view.cos + cos * view.sin, offset)


def ray_chords(geometry: Geometry) -> Array:
    """Return each ray's length within the grid of one slice, in pixels, shape (n_angles, n_rays)."""
    rows, columns = geometry.shape
    chords = np.empty(geometry.sinogram_shape, np.float32)
    for first in range(0, geometry.n_angles, _VIEWS_AT_ONCE):
        views = slice(first, first + _VIEWS_AT_ONCE)
        cos, sin, offset = (abs(part) for part in ray_lines(geometry, views))
        cos, sin = np.maximum(cos, 1e-9), np.maximum(sin, 1e-9)
        across_corner = ((columns * cos + rows * sin) / 2 - offset / geometry.pixel_size) / (cos * sin)
        chords[views] = np.clip(across_corner, 0, np.minimum(rows / cos, columns / sin))
    return chords

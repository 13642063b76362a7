"""Which rows see which slices, in closed form, for a cone beam on a level circle. See `visibility` for any pose."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.arc import is_arc, least_cosine
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import ConeBeam, is_circular
from tomorecon.geometry.poses import distance_from_axis, source_slice
from tomorecon.geometry.rays import ray_positions, shadow_radius
from tomorecon.geometry.solid import Solid

RIM = 3  # rows that interpolation may need on each side


def level_cone(geometry: Geometry) -> ConeBeam | None:
    """Return `geometry` if it is a cone beam on a level circle, and otherwise None."""
    return geometry if isinstance(geometry, ConeBeam) and is_circular(geometry) else None


def tilt_direction(cone: ConeBeam) -> tuple[float, float]:
    """Return the cosine and the sine of the detector's tilt."""
    return math.cos(math.radians(cone.tilt_deg)), math.sin(math.radians(cone.tilt_deg))


def row_heights(cone: ConeBeam) -> Array:
    """Return how far each row lies above the central ray, along the detector."""
    return (cone.center_row - np.arange(cone.n_rows)) * cone.row_spacing


def seen_slices(cone: ConeBeam, factor: int) -> int:
    """Return how many slices the detector covers at the axis, once it is binned by `factor`."""
    return int(cone.n_rows / factor * cone.ray_spacing / cone.magnification / cone.pixel_size + 1e-6)


def rows_through(cone: ConeBeam, slices: range, radius: float) -> range:
    """Return the rows whose rays cross `slices` within `radius` of the axis. They may lie beyond the detector."""
    cos, sin = tilt_direction(cone)
    sides = ray_positions(cone)[[0, -1]]
    z = (source_slice(cone) - np.array([[slices[0]], [slices[-1]]])) * cone.pixel_size
    up = z * cone.detector_distance / _depths(cone, radius)
    crossing = cone.center_row - (up[..., None] - sides * sin) / (cos * cone.row_spacing)
    # FDK turns the views upright, and needs these rows for that.
    turned = cone.center_row - (up[..., None] * cos - sides * sin) / cone.row_spacing
    return span(with_bend(cone, np.array([crossing, turned])), RIM)


def with_bend(geometry: Solid, rows: Array) -> Array:
    """Return `rows` of a flat detector, together with the rows of an arc that their ends lie in."""
    if not is_arc(geometry):
        return rows
    return np.array([rows, geometry.center_row + (rows - geometry.center_row) * least_cosine(geometry)])


def slices_under(cone: ConeBeam, rows: range, radius: float) -> range:
    """Return the slices that the rays of `rows` cross within `radius` of the axis. They may lie beyond the grid."""
    cos, sin = tilt_direction(cone)
    heights = (cone.center_row - np.array([[rows[0]], [rows[-1]]])) * cone.row_spacing
    up = (ray_positions(cone)[[0, -1]] * sin + heights * cos)[..., None]
    return span(source_slice(cone) - up * _depths(cone, radius) / (cone.detector_distance * cone.pixel_size))


def slices_at_axis(cone: ConeBeam, rows: range) -> Array:
    """Return the slice, with its fraction, in which each of `rows` meets the axis."""
    scale = cone.row_spacing / (tilt_direction(cone)[0] * cone.magnification * cone.pixel_size)
    return source_slice(cone) - (cone.center_row - np.array(rows)) * scale


def whole_slices(cone: ConeBeam, radius: float) -> range:
    """Return the slices of which every view shows all that lies within `radius` of the axis."""
    cos, sin = tilt_direction(cone)
    slack = abs(sin) * cone.magnification * shadow_radius(cone, radius)
    ends = row_heights(cone)[[0, -1], None] * cos + np.array([[1], [-1]]) * (cone.row_spacing / 2 - slack)
    top, bottom = source_slice(cone) - ends * _depths(cone, radius) / (cone.detector_distance * cone.pixel_size)
    return overlap(range(math.ceil(top.max()), math.floor(bottom.min()) + 1), cone.shape[0])


def continued_row(cone: ConeBeam, sinogram: Array, edge: int, row: int) -> Array:
    """Return what `row` would show of an object that goes on along the axis as the row `edge` shows it."""
    cos, sin = tilt_direction(cone)
    last = cone.n_rays - 1
    old, new = (cone.center_row - np.array([edge, row])) * cone.row_spacing
    places = np.clip(np.arange(cone.n_rays) + (old - new) * sin / cos / cone.ray_spacing, 0, last)
    before = places.astype(int)
    share = (places % 1).astype(np.float32)
    moved = sinogram[:, before] * (1 - share) + sinogram[:, np.minimum(before + 1, last)] * share
    level = cone.detector_distance**2 + (0 if is_arc(cone) else ray_positions(cone) ** 2)
    return moved * np.sqrt((level + new**2) / (level + old**2)).astype(np.float32)


def overlap(indices: range, count: int) -> range:
    """Return those of neighbouring `indices` that lie in ``range(count)``."""
    return range(max(indices.start, 0), min(indices.stop, count))


def span(places: Array, rim: int = 0) -> range:
    """Return the indices that hold all `places`, with `rim` more on each side."""
    return range(math.floor(places.min()) - rim, math.ceil(places.max()) + rim + 1)


def _depths(cone: ConeBeam, radius: float) -> Array:
    """Return the least and the greatest distance from the source to a point within `radius`."""
    reach = min(radius + distance_from_axis(cone), 0.99 * cone.source_distance)
    return cone.source_distance + np.array([-reach, reach])

"""Which rows and views see which slices, in any pose. A level circle has closed forms, in `level_circle`."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry import level_circle
from tomorecon.geometry.level_circle import RIM, level_cone, overlap, span, with_bend
from tomorecon.geometry.poses import axis_coverage, axis_place, distance_from_axis, poses_of, slices_at, source_bearings
from tomorecon.geometry.solid import Solid
from tomorecon.geometry.trajectory import LEAST_HELIX_RISE, helix_climb, orbits_the_axis

FADE_DEG = 30  # over which the views at the ends of a helix gain their weight


def seen_slices(geometry: Solid, size: int, factor: int) -> int:
    """Return how many slices the views see of a volume that is `size` wide, once it is binned by `factor`."""
    if cone := level_cone(geometry):
        return level_circle.seen_slices(cone, factor)
    middles, height = axis_coverage(geometry)
    climb = abs(helix_climb(geometry))
    # A slice at the end of a helix must be seen for half a turn.
    travel = np.ptp(middles) - min(climb, height) if climb else 0
    return round((min(height, 2 * size * factor) + travel) / factor)


def rows_through(geometry: Solid, slices: range, radius: float) -> range:
    """Return the rows whose rays cross `slices` within `radius` of the volume's middle."""
    if cone := level_cone(geometry):
        return level_circle.rows_through(cone, slices, radius)
    if helix_climb(geometry):  # FBP weighs a helix's views by the height that the whole detector covers
        return range(geometry.n_rows)
    crossing = with_bend(geometry, np.array(_row_spans(geometry, slices, radius)))
    rows = span(np.clip(crossing, 0, geometry.n_rows - 1), RIM)
    return overlap(rows, geometry.n_rows)


def views_through(geometry: Solid, slices: range, radius: float) -> range:
    """Return the views whose rays cross `slices` within `radius` of the volume's middle. On a circle, all do."""
    climb = abs(helix_climb(geometry))
    if not (climb and orbits_the_axis(geometry)):
        return range(geometry.n_angles)
    angles = geometry.angles_deg
    first, last = _row_spans(geometry, slices, radius)
    misses = np.maximum(np.maximum(-last, first - geometry.n_rows + 1), 0)
    seeing = angles[misses <= misses.min() + 1]
    # The slab's own ends must not fade, and it must be long enough to be known for a helix.
    more = max(FADE_DEG, 360 * LEAST_HELIX_RISE * 1.5 * axis_coverage(geometry)[1] / climb - np.ptp(seeing))
    return span(np.flatnonzero((angles >= seeing.min() - more) & (angles <= seeing.max() + more)))


def slices_under(geometry: Solid, rows: range, radius: float) -> range:
    """Return the slices that the rays of `rows` cross within `radius`. They may lie beyond the grid."""
    if cone := level_cone(geometry):
        return level_circle.slices_under(cone, rows, radius)
    if not orbits_the_axis(geometry):  # then the object is taken to lie within the volume
        return range(geometry.shape[0])
    reach = (radius + distance_from_axis(geometry)) / geometry.pixel_size
    corner_rows = np.array([rows[0], rows[-1], rows[0], rows[-1]])
    corner_rays = np.repeat([0, geometry.n_rays - 1], 2)
    crossed = np.array([slices_at(geometry, corner_rows, corner_rays, beyond) for beyond in (-reach, reach)])
    middles, height = axis_coverage(geometry)
    return span(np.clip(crossed, middles.min() - height - reach, middles.max() + height + reach))


def slices_at_axis(geometry: Solid, rows: range) -> Array:
    """Return a slice for each of `rows`, in order. Only a circle's rows each have one of their own."""
    if cone := level_cone(geometry):
        return level_circle.slices_at_axis(cone, rows)
    return (np.array(rows) + 0.5) * geometry.shape[0] / geometry.n_rows - 0.5


def whole_slices(geometry: Solid, radius: float) -> range:
    """Return the slices that are seen out to `radius`: by every view, or in a helix for a whole turn."""
    if cone := level_cone(geometry):
        return level_circle.whole_slices(cone, radius)
    if not orbits_the_axis(geometry):
        return range(geometry.shape[0])
    reach = radius / geometry.pixel_size
    edge_rows = np.array([-0.5, geometry.n_rows - 0.5])
    middle_rays = np.full(2, (geometry.n_rays - 1) / 2)
    ends = np.sort([slices_at(geometry, edge_rows, middle_rays, beyond) for beyond in (-reach, reach)], axis=2)
    tops, bottoms = ends[..., 0].max(axis=0), ends[..., 1].min(axis=0)
    if climb := abs(helix_climb(geometry)):
        top, bottom = tops.min() + climb, bottoms.max() - climb
    else:
        top, bottom = tops.max(), bottoms.min()
    return overlap(range(math.ceil(top), math.floor(bottom) + 1), geometry.shape[0])


def continued_row(geometry: Solid, sinogram: Array, edge: int, row: int) -> Array:
    """Return what `row` would show of an object that goes on along the axis as the row `edge` shows it."""
    if cone := level_cone(geometry):
        return level_circle.continued_row(cone, sinogram, edge, row)
    return sinogram


def _row_spans(geometry: Solid, slices: range, radius: float) -> tuple[Array, Array]:
    """Return each view's first and last row whose rays cross `slices` within `radius` of the volume's middle."""
    poses = poses_of(geometry)
    outward = source_bearings(geometry)[0]
    sideways = outward[:, [0, 2, 1]] * (0, 1, -1)
    reach = (radius + distance_from_axis(geometry)) / geometry.pixel_size
    # The box about those slices that faces the source.
    square = axis_place(geometry)[:, None] * [[0], [1], [1]]
    square = square + outward[..., None] * (reach * np.array([1, 1, -1, -1]))
    square = square + sideways[..., None] * (reach * np.array([1, -1, 1, -1]))
    corners = np.concatenate([square + np.array([[end], [0], [0]]) for end in (slices[0] - 1, slices[-1] + 1)], axis=2)
    depth, rows, _ = np.linalg.solve(poses.frames(), corners - poses.source[..., None]).swapaxes(0, 1)
    ahead = (depth > 0).all(axis=1)
    rows = rows / np.where(depth > 0, depth, 1)
    return np.where(ahead, rows.min(axis=1), 0), np.where(ahead, rows.max(axis=1), geometry.n_rows - 1)

"""Any poses, in the form that the column kernels take.

A line along the volume's first axis and the source span a plane, in which all rays share one course across the grid.
So each view is traced on a *virtual detector* whose columns are such lines, and its real pixels are interpolated from
that. Views that look nearly along the first axis use another, in a transposed volume. A detector that stands upright
is its own virtual one, and so is an upright arc. An arc that leans is interpolated from a flat one.
"""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.arc import angular_step, is_arc, places_on_tangent
from tomorecon.geometry.base import derived
from tomorecon.geometry.cone import ConeBeam
from tomorecon.geometry.detector import cropped_geometry
from tomorecon.geometry.level_circle import level_cone, row_heights, span, tilt_direction
from tomorecon.geometry.poses import Poses, axis_place, poses_of, source_slice
from tomorecon.geometry.rays import view_directions
from tomorecon.geometry.solid import Solid
from tomorecon.machine.compiled import inlined

# The columns of `Orbit.views`. The source is in voxels. A place on the virtual detector is the tangent of the angle
# to its central ray: the first column, the step to the next, the first row, and the step down to the next.
COS, SIN, SLICE, ROW, COLUMN, LEFT, PITCH, TOP, DROP = range(9)
_STEEP = 0.72  # the sine of the elevation from which the first axis no longer serves
_FACING = 0.8  # the cosine within which the real detector's normal may serve as the virtual one's
_WIDEST = 4.0  # tangent


class Bend(NamedTuple):
    """Where the pixels of a leaning arc lie on the flat detector that an orbit's maps start from."""

    step: float = 0.0  # radians between the rays. It is zero if the detector is flat
    center_row: float = 0.0
    center: float = 0.0
    flat_center_row: float = 0.0
    flat_center: float = 0.0


class Orbit(NamedTuple):
    """Some views of a volume, whose first axis is that of the columns."""

    views: Array  # (n_angles, 9)
    maps: Array  # (n_angles, 3, 3): from a pixel's (1, row, ray) to its virtual row and column, and their divisor
    shape: tuple[int, int, int]
    pixel_size: float  # in the geometry's unit
    n_rows: int
    n_rays: int
    virtual_rows: int
    virtual_columns: int
    lean: float  # how much a virtual row rises for each step to the right
    curved: bool = False  # the virtual detector is an arc, so LEFT and PITCH are angles
    bend: Bend = Bend()


class Group(NamedTuple):
    """The views with the `numbers`, in the volume that is transposed to `axes`."""

    numbers: Array
    axes: tuple[int, int, int]
    orbit: Orbit


def describe_orbits(geometry: Solid) -> list[Group]:
    """Return the kernels' view of a beam."""
    if isinstance(geometry, ConeBeam) and is_arc(geometry):
        return _arc(geometry)
    if cone := level_cone(geometry):
        return [Group(np.arange(geometry.n_angles), (0, 1, 2), _circle(cone))]
    poses = poses_of(geometry)
    rays = np.abs(poses.frames() @ (1, (geometry.n_rows - 1) / 2, (geometry.n_rays - 1) / 2))
    along = np.where(rays[:, 0] < _STEEP * np.linalg.norm(rays, axis=1), 0, 1 + (rays[:, 2] < rays[:, 1]))
    groups = []
    for axes in ((0, 1, 2), (1, 0, 2), (2, 0, 1)):
        if len(numbers := np.flatnonzero(along == axes[0])):
            shape = geometry.shape[axes[0]], geometry.shape[axes[1]], geometry.shape[axes[2]]
            some = Poses(*(part[numbers][:, axes] for part in poses))
            groups.append(
                Group(numbers, axes, _posed(some, shape, geometry.pixel_size, geometry.n_rows, geometry.n_rays))
            )
    return groups


def _arc(cone: ConeBeam) -> list[Group]:
    if not (cone.tilt_deg or cone.slant_deg):
        orbit = _circle(cone)._replace(curved=True)
        orbit.views[:, SLICE] = poses_of(cone).source[:, 0]  # which climbs in a helix
        return [Group(np.arange(cone.n_angles), (0, 1, 2), orbit)]
    rows, columns = (span(places, 1) for places in places_on_tangent(cone))
    flat = cropped_geometry(derived(cone, detector="flat"), rows, columns)
    bend = Bend(angular_step(cone), cone.center_row, cone.center, flat.center_row, flat.center)
    return [
        group._replace(orbit=group.orbit._replace(n_rows=cone.n_rows, n_rays=cone.n_rays, bend=bend))
        for group in describe_orbits(flat)
    ]


def _circle(cone: ConeBeam) -> Orbit:
    """Each virtual row is a real row, so a tilt needs interpolation only along the rows."""
    geometry, (cos, sin), (turn_cos, turn_sin) = cone, tilt_direction(cone), view_directions(cone)
    shifts = -row_heights(cone) * (sin / cos / geometry.ray_spacing)
    first, radius = math.floor(shifts.min()), geometry.source_distance / geometry.pixel_size
    pitch, drop = np.array([geometry.ray_spacing * cos, geometry.row_spacing / cos]) / geometry.detector_distance
    (_, row, column), (slices, rows, columns) = axis_place(cone), geometry.shape
    source = source_slice(cone), row + radius * turn_cos, column + radius * turn_sin
    places = (first - geometry.center) * pitch, pitch, geometry.center_row * drop, drop
    to_virtual = [[0, 1, 0], [shifts[0] - first, geometry.row_spacing * sin / cos / geometry.ray_spacing, 1], [1, 0, 0]]
    return Orbit(
        np.column_stack(np.broadcast_arrays(turn_cos, turn_sin, *source, *places)),
        np.tile(np.array(to_virtual, float), (geometry.n_angles, 1, 1)),
        (slices, rows, columns),
        geometry.pixel_size,
        geometry.n_rows,
        geometry.n_rays,
        geometry.n_rows,
        geometry.n_rays + math.floor(shifts.max()) - first + 1,
        sin / cos,
    )


def _posed(poses: Poses, shape: tuple[int, int, int], pixel_size: float, n_rows: int, n_rays: int) -> Orbit:
    anchor, normal = np.array([1, n_rows // 2, n_rays // 2]), np.cross(poses.to_row, poses.to_ray)
    ray = _unit(poses.frames() @ anchor * (0, 1, 1))
    facing = np.sum(_unit(normal) * ray, axis=1, keepdims=True)
    ahead = np.where(abs(facing) > _FACING, _unit(normal * (0, 1, 1) + 1e-300) * np.sign(facing), ray)
    axes = virtual_axes(ahead)
    to_tangents = axes @ poses.frames()
    middle, steps = tangents_at(to_tangents, anchor)
    # The virtual detector holds what both the real one and the volume's shadow do, with a node on the anchor.
    corners = np.array([[1, row, ray] for row in (0, n_rows - 1) for ray in (0, n_rays - 1)]).T
    box = np.indices((2, 2, 2)).reshape(3, -1) * (np.reshape(shape, (3, 1)) + 1) - 1
    bounds = np.array(
        [tangent_bounds(each) for each in (to_tangents @ corners, axes @ (box - poses.source[..., None]))]
    )
    low, high = bounds[:, 0].max(axis=0), bounds[:, 1].min(axis=0)
    steps = np.maximum(steps, (high - low) / (4 * (n_rows + n_rays)))
    first = middle + (np.floor((low - middle) / steps + 1e-6) - 1) * steps
    counts = np.maximum(np.ceil((high - first) / steps - 1e-6).max(axis=0) + 2, 1).astype(int).tolist()
    maps = to_tangents.copy()
    maps[:, :2] = (maps[:, :2] - first[..., None] * maps[:, 2:]) / steps[..., None]
    maps = snapped(maps / (maps[:, 2] @ anchor)[:, None, None])
    views = np.column_stack([-ahead[:, 1:], poses.source, first[:, 1], steps[:, 1], -first[:, 0], steps[:, 0]])
    return Orbit(views, maps, shape, pixel_size, n_rows, n_rays, counts[0], counts[1], 0.0)


def virtual_axes(ahead: Array) -> Array:
    """Return [view, 3, 3]: the unit vectors down, to the right and `ahead`, which is level."""
    return np.stack([np.broadcast_to((1.0, 0, 0), ahead.shape), ahead[:, [0, 2, 1]] * (0, 1, -1), ahead], axis=1)


def tangents_at(to_tangents: Array, pixel: Array) -> tuple[Array, Array]:
    """Return the tangents [view, 2] of a `pixel`'s ray, down and to the right, and how wide the pixel is in each."""
    place = to_tangents @ pixel
    middle = place[:, :2] / place[:, 2:]
    slopes = (to_tangents[:, :2, 1:] - middle[..., None] * to_tangents[:, 2:, 1:]) / place[:, 2:, None]
    return middle, np.linalg.norm(slopes, axis=2)


def tangent_bounds(points: Array) -> tuple[Array, Array]:
    """Return the least and the greatest tangents [view, 2] of `points` [view, 3, point] on the virtual axes."""
    ahead = (points[:, 2:] > 0).all(axis=2)
    tangents = np.clip(points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], 1), -_WIDEST, _WIDEST)
    return np.where(ahead, tangents.min(axis=2), -_WIDEST), np.where(ahead, tangents.max(axis=2), _WIDEST)


def snapped(maps: Array) -> Array:
    """Return `maps` with those made whole that only rounding keeps from moving each pixel onto a node."""
    near = np.abs(maps - maps.round()) < [[1e-4, 1e-7, 1e-7], [1e-4, 1e-7, 1e-7], [1e-7, 1e-10, 1e-10]]
    return np.where(near.all(axis=(1, 2), keepdims=True), maps.round(), maps)


def _unit(vectors: Array) -> Array:
    sizes = np.abs(vectors).max(axis=1, keepdims=True)
    return vectors / sizes / np.linalg.norm(vectors / sizes, axis=1, keepdims=True)


@inlined
def virtual_place(orbit: Orbit, view: int, row: int, ray: int) -> tuple[float, float]:
    """Return a pixel's row and column on the virtual detector. A ray that points away from it gets a place outside."""
    maps, bend = orbit.maps, orbit.bend
    y, x = float(row), float(ray)
    if bend.step:
        fan = (ray - bend.center) * bend.step
        y = bend.flat_center_row + (row - bend.center_row) / math.cos(fan)
        x = bend.flat_center + math.tan(fan) / bend.step
    divisor = maps[view, 2, 0] + maps[view, 2, 1] * y + maps[view, 2, 2] * x
    if divisor < 1e-6:
        return -2.0, -2.0
    down = maps[view, 0, 0] + maps[view, 0, 1] * y + maps[view, 0, 2] * x
    return down / divisor, (maps[view, 1, 0] + maps[view, 1, 1] * y + maps[view, 1, 2] * x) / divisor


@inlined
def column_tangent(orbit: Orbit, view: int, column: float) -> tuple[float, float]:
    """Return the tangent of a virtual column's angle to the central ray, and the factor on its rows' tangents."""
    across = orbit.views[view, LEFT] + column * orbit.views[view, PITCH]
    if orbit.curved:
        return math.tan(across), 1 / math.cos(across)
    return across, 1.0


@inlined
def course(orbit: Orbit, view: int, across: float) -> tuple[bool, float, float, float, float]:
    """Follow the rays that meet the virtual detector `across` from its central ray.

    Return whether they are steep, as in `kernels.rays`. Then come their position in line 0 and its change from line
    to line, and the same for their depth: the distance from the source, along the central ray.
    """
    cos, sin, row, column = (
        orbit.views[view, COS],
        orbit.views[view, SIN],
        orbit.views[view, ROW],
        orbit.views[view, COLUMN],
    )
    right, down = across * cos - sin, -(across * sin + cos)
    steep = abs(down) >= abs(right)
    deepening = 1 / (down if steep else right)
    depth, aside = -(row if steep else column) * deepening, right if steep else down
    return steep, (column if steep else row) + depth * aside, deepening * aside, depth, deepening

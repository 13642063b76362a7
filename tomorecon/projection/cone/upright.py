"""The views as FDK needs them: on upright detectors that face the axis, and with their weights."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.filters.warp import with_divisor
from tomorecon.geometry.base import Geometry, derived, has_source, source_distance_of
from tomorecon.geometry.detector import upright_map
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.level_circle import RIM, level_cone
from tomorecon.geometry.poses import (
    axis_coverage,
    axis_place,
    distance_from_axis,
    poses_of,
    source_bearings,
    source_slice,
)
from tomorecon.geometry.rays import fan_angles, view_directions
from tomorecon.geometry.solid import Solid
from tomorecon.geometry.trajectory import helix_climb, orbits_the_axis
from tomorecon.geometry.visibility import FADE_DEG
from tomorecon.machine.compiled import inlined
from tomorecon.projection.cone.orbit import snapped, tangent_bounds, tangents_at, virtual_axes
from tomorecon.projection.coverage import rise
from tomorecon.projection.ramp import RampFilter

NO_ORBIT = (
    "FBP needs a source that goes round the z axis on about a circle or a helix, outside the grid. These poses do not. "
    "Use an iterative method, such as tv or cgls."
)
UNSEEN = 1e-4  # keeps the weight finite where neither direction is seen
_FULL_WEIGHT = 0.6  # of the way from a helical view's middle row to the edge of its window
_AMPLE = 3  # a direction is seen well enough from one over this of a full weight


class Helix(NamedTuple):
    """A voxel takes ``own[view] / (seen[direction] + seen[opposite])`` of a view, in its slice.

    This follows Stierstorfer et al. (2004): a view's weight falls to zero towards the detector's top and bottom, and is
    divided by the sum over the turns. Where a direction and its opposite are both seen well, each gets a half.
    """

    own: Array  # [view, slice]
    seen: Array  # [degree, slice]: how well that direction is seen by any turn, up to 1
    spans: Array  # [view, 2]: the first and the end of the slices in which a view has weight


NO_HELIX = Helix(np.zeros((0, 0), np.float32), np.zeros((0, 0), np.float32), np.zeros((0, 2), int))


@inlined
def opposite_degree(degrees: float, tangent: float) -> int:
    """Return the whole degree from which the line of the ray with that `tangent` is seen the other way."""
    return round(degrees + 180 - 2 * math.degrees(tangent * (1 - tangent * tangent / 3))) % 360


class Upright:
    """Resampled views have `n_rows` of `n_rays`. Lengths are in voxels, and places on the detector are tangents.

    Attributes
    ----------
    maps : ndarray or None
        For `warp`, unless the real detectors serve as they are.
    views : ndarray, shape (n_angles, 6)
        cos θ, sin θ, the source's distance from the axis, its slice, the row that is level with it, and θ in degrees.
    """

    def __init__(self, geometry: Solid, window: Callable[[Array], Array], dtype: np.dtype) -> None:
        self.axis_place = axis_place(geometry)
        self.n_rows, self.n_rays, self.center = geometry.n_rows, geometry.n_rays, geometry.center
        if cone := level_cone(geometry):
            self.drop, self.pitch = np.array([geometry.row_spacing, geometry.ray_spacing]) / cone.detector_distance
            self.maps = (
                with_divisor(upright_map(geometry)[None]).repeat(geometry.n_angles, 0) if cone.tilt_deg else None
            )
            sources = source_distance_of(geometry) / geometry.pixel_size, source_slice(geometry), geometry.center_row
            self.views = np.column_stack(np.broadcast_arrays(*view_directions(geometry), *sources, geometry.angles_deg))
        else:
            self._face_the_axis(geometry)
        self.radius = float(np.median(self.views[:, 2]))
        plane, extent = self._plane(geometry), _extent(geometry)
        if not (cone or is_outside(geometry)):
            raise InputError("The source passes inside the grid. Use a smaller grid, or an iterative method.")
        self.helix = _helix(geometry) if helix_climb(geometry) else None
        # A helix has weights of its own for the views, so the ramp gets only those of a full turn along the detector.
        self.ramp = RampFilter(
            plane.replace(angles_deg=range(360)) if self.helix else plane, window, dtype, False, extent
        )
        if self.helix:
            order = np.argsort(geometry.angles_deg, kind="stable")
            widths = np.gradient(geometry.angles_deg[order])[np.argsort(order), None]
            self.ramp.weights = (2 * widths * self.ramp.weights[0]).astype(dtype)

    def elevation_cosines(self, view: int) -> Array:
        """Return the cosine of the angle between each ray [row, ray] and the level plane."""
        flat = np.hypot((np.arange(self.n_rays) - self.center) * self.pitch, 1)
        return flat / np.hypot(flat, (self.views[view, 4] - np.arange(self.n_rows)[:, None]) * self.drop)

    def _face_the_axis(self, geometry: Solid) -> None:
        if not orbits_the_axis(geometry):
            raise InputError(NO_ORBIT)
        poses = poses_of(geometry)
        outward, radii = source_bearings(geometry)
        axes, counts = virtual_axes(-outward), np.array(geometry.sinogram_shape[::2])
        to_tangents = axes @ poses.frames()
        middle, steps = tangents_at(to_tangents, np.r_[1, (counts - 1) / 2])
        self.drop, self.pitch = np.median(steps, axis=0)
        # A detector that is turned in its plane is as wide as its level line through the middle is long.
        level = np.abs(np.linalg.solve(poses.frames(), axes[:, 1, :, None])[:, 1:, 0])
        self.n_rays = round(float(np.median(np.linalg.norm(level * counts, axis=1) / np.linalg.norm(level, axis=1))))
        self.center = (self.n_rays - 1) / 2 - float(np.median(middle[:, 1])) / self.pitch
        self.maps = self._maps(poses.frames(), axes, level_rows := (self.n_rows - 1) / 2 - middle[:, 0] / self.drop)
        if (self.maps == np.eye(3)[[1, 2, 0]]).all() and self.n_rays == geometry.n_rays:
            self.maps = None
        else:  # keep the rows that lie both on the detector and in the volume's shadow
            corners = np.array([[1, row, ray] for row in (0, counts[0] - 1) for ray in (0, counts[1] - 1)]).T
            box = (
                np.indices((2, 2, 2)).reshape(3, -1) * (np.reshape(geometry.shape, (3, 1)) - 1)
                - poses.source[..., None]
            )
            real, shadow = (
                np.array(tangent_bounds(each))[..., 0] / self.drop for each in (to_tangents @ corners, axes @ box)
            )
            low, high = np.clip(shadow + np.array([[-RIM], [RIM]]), *real)
            # Rows lie at whole steps from the one through the volume's origin of heights, so all slabs share them.
            phase = (self.axis_place[0] - poses.source[:, 0]) / radii / self.drop
            level_rows = -(phase + np.floor(low - phase))
            self.n_rows = int(np.ceil(high + level_rows).max()) + 1
            self.maps = self._maps(poses.frames(), axes, level_rows)
        self.views = np.column_stack([outward[:, 1:], radii, poses.source[:, 0], level_rows, geometry.angles_deg])

    def _maps(self, frames: Array, axes: Array, level_rows: Array) -> Array:
        from_pixels = np.zeros((len(frames), 3, 3))
        from_pixels[:] = [[0, self.drop, 0], [-self.center * self.pitch, 0, self.pitch], [1, 0, 0]]
        from_pixels[:, 0, 0] = -level_rows * self.drop
        maps = np.linalg.solve(frames, axes.swapaxes(1, 2) @ from_pixels)[:, [1, 2, 0]]
        return snapped(maps / (maps[:, 2] @ (1, self.n_rows / 2, self.n_rays / 2))[:, None, None])

    def _plane(self, geometry: Solid) -> Geometry:
        """Return the geometry of the middle row of the upright detectors."""
        if level_cone(geometry):
            return plane_of(geometry)
        radius = self.radius * geometry.pixel_size
        changes = {"n_rays": self.n_rays, "center": self.center, "ray_spacing": self.pitch * radius}
        if has_source(geometry):
            changes |= {"source_distance": radius, "detector_distance": radius}
        return derived(plane_of(geometry), **changes)


def is_outside(geometry: Solid) -> bool:
    """Say whether the source stays further from the axis than the grid's corners are."""
    return bool(_extent(geometry) < source_bearings(geometry)[1].min() * geometry.pixel_size)


def _extent(geometry: Solid) -> float:
    return math.hypot(*geometry.shape[1:]) * geometry.pixel_size / 2 + distance_from_axis(geometry)


def _helix(geometry: Solid) -> Helix:
    middles, height = axis_coverage(geometry)
    order, slices = np.argsort(geometry.angles_deg, kind="stable"), np.arange(geometry.shape[0])
    angles = geometry.angles_deg[order]
    # The window is as high as what the source's side of the field sees, unless the pitch needs more.
    nearest = 1 / (1 + math.tan(np.abs(fan_angles(geometry)).max()))
    half = height / 2 * max(nearest, min(0.65 * abs(helix_climb(geometry)) / height, 1))

    def weights(degrees: Array) -> Array:
        distance = np.abs(slices - np.interp(degrees, angles, middles[order])[:, None]) / half
        inside = np.minimum(degrees - angles[0], angles[-1] - degrees)[:, None] + np.median(np.diff(angles)) / 2
        return (rise((1 - distance) / (1 - _FULL_WEIGHT)) * rise(inside / FADE_DEG)).astype(np.float32)

    def over_turns(degrees: Array) -> Array:
        most = math.ceil(2 * half / abs(helix_climb(geometry))) + 1
        return sum((weights(degrees + 360 * turn) for turn in range(-most, most + 1) if turn), weights(degrees))

    own, total = weights(geometry.angles_deg), over_turns(geometry.angles_deg)
    own *= np.minimum(_AMPLE, 1 / np.maximum(total, 1e-9))
    turns = range(math.floor(angles[0] / 360), math.floor(angles[-1] / 360) + 1)
    seen = np.minimum(_AMPLE * sum(weights(np.arange(360.0) + 360 * turn) for turn in turns), 1)
    spans = np.column_stack(
        [(own > 0).argmax(axis=1), (len(slices) - (own[:, ::-1] > 0).argmax(axis=1)) * own.any(axis=1)]
    )
    return Helix(own, np.asarray(seen, np.float32), spans)

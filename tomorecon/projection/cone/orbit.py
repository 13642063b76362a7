"""A cone beam in the form that kernels take.

A vertical line on the detector and the source span a vertical plane, in which all rays share one course across the
grid. The columns of a tilted detector are not vertical. So the linear model traces *upright columns*, each of which
meets every row once, and a pixel is interpolated between the two that pass it in its own row.
"""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.geometry.cone import Cone
from tomorecon.machine.compiled import inlined
from tomorecon.signals.arrays import Array


class Orbit(NamedTuple):
    """Lengths are in voxels, and places on the detector are tangents of the angle to the central ray."""

    views: Array  # (n_angles, 2): cos θ, sin θ
    shape: tuple[int, int, int]
    radius: float  # of the source's circle
    source_slice: float
    pixel_size: float  # in the geometry's unit
    n_rows: int
    n_rays: int
    n_columns: int  # upright ones
    left: float  # where the first of them lies
    pitch: float  # from each to the next
    top: float  # the height of row 0 where it meets the axis's shadow
    drop: float  # from each row to the next
    lean: float  # how much a row rises for each step to the right
    shifts: Array  # (n_rows,): ray i of a row lies at the upright column i + shift


def describe_orbit(cone: Cone) -> Orbit:
    """Return the kernels' view of a cone beam."""
    geometry, (cos, sin) = cone.geometry, cone.turn
    shifts = -cone.heights() * (sin / cos / geometry.ray_spacing)
    first = math.floor(shifts.min())
    pitch, (slices, rows, columns) = geometry.ray_spacing * cos / geometry.detector_distance, geometry.shape
    drop = geometry.row_spacing / (cos * geometry.detector_distance)
    return Orbit(
        np.column_stack(cone.directions()),
        (slices, rows, columns),
        geometry.source_distance / geometry.pixel_size,
        cone.source_slice,
        geometry.pixel_size,
        geometry.n_rows,
        geometry.n_rays,
        geometry.n_rays + math.floor(shifts.max()) - first + 1,
        (first - geometry.center) * pitch,
        pitch,
        geometry.center_row * drop,
        drop,
        sin / cos,
        shifts - first,
    )


def secants(orbit: Orbit) -> Array:
    """Return the length of the rays [row, upright column] for each step along the central ray."""
    across = orbit.left + np.arange(orbit.n_columns) * orbit.pitch
    up = orbit.top - np.arange(orbit.n_rows)[:, None] * orbit.drop + across * orbit.lean
    return np.sqrt(1 + across**2 + up**2)


@inlined
def course(orbit: Orbit, view: int, across: float) -> tuple[bool, float, float, float, float]:
    """Follow the rays that meet the detector `across` from the axis's shadow.

    Return whether they are steep, as in `kernels.rays`. Then come their position in line 0 and its change from line
    to line, and the same for their depth: the distance from the source, along the central ray.
    """
    cos, sin = orbit.views[view, 0], orbit.views[view, 1]
    right, down = across * cos - sin, -(across * sin + cos)
    row, column = (orbit.shape[1] - 1) / 2 + orbit.radius * cos, (orbit.shape[2] - 1) / 2 + orbit.radius * sin
    steep = abs(down) >= abs(right)
    deepening = 1 / (down if steep else right)
    depth, aside = -(row if steep else column) * deepening, right if steep else down
    return steep, (column if steep else row) + depth * aside, deepening * aside, depth, deepening

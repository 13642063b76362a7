"""A detector that is an arc about the source, and the flat one that touches it at the central ray."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import AnyGeometry, Geometry, derived, magnification_of, source_distance_of
from tomorecon.geometry.solid import Solid

DETECTORS = ("flat", "arc")


def is_arc(geometry: Geometry) -> bool:
    """Say whether the rays of a row are evenly spaced in angle. Several rows then make a cylinder."""
    return getattr(geometry, "detector", "flat") == "arc"


def angular_step(geometry: Geometry) -> float:
    """Return the radians between neighbouring rays of an arc."""
    return geometry.ray_spacing / (source_distance_of(geometry) * magnification_of(geometry))


def least_cosine(geometry: Geometry) -> float:
    """Return by what factor a height on the flat detector may shrink on its way to the real one."""
    if not is_arc(geometry):
        return 1.0
    farthest = max(abs(geometry.center), abs(geometry.n_rays - 1 - geometry.center)) + 0.5
    return math.cos(farthest * angular_step(geometry))


def places_on_tangent(geometry: Solid) -> tuple[Array, Array]:
    """Return the row and the column at which each ray [row, ray] would meet a flat detector in the arc's place."""
    step = angular_step(geometry)
    fan = (np.arange(geometry.n_rays) - geometry.center) * step
    rows = geometry.center_row + (np.arange(geometry.n_rows)[:, None] - geometry.center_row) / np.cos(fan)
    return rows, np.broadcast_to(geometry.center + np.tan(fan) / step, rows.shape)


def flattened(geometry: AnyGeometry) -> AnyGeometry:
    """Return the flat detector that sees the same fan as an arc. It keeps the rows, and the middle ray's width."""
    step = angular_step(geometry)
    edges = np.array([-0.5, geometry.n_rays - 0.5]) - geometry.center
    left, right = geometry.center + np.tan(edges * step) / step
    first, last = math.ceil(left), math.floor(right)
    return derived(geometry, detector="flat", n_rays=last - first + 1, center=geometry.center - first)

"""The table of small faults. One of size a changes the line integrals p by about ``a g``, and g is its signature.

In the formulas, s is the distance from the axis along the detector, v the row, θ the angle, and t the time, which
runs from -½ in the first view to ½ in the last.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.detector import detector_tilt
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.rays import detector_distance_of

Sizes: TypeAlias = Mapping[str, float]  # of some faults, by their names. The others are zero

_NARROWEST_FAN = 1e-3  # the tangent of half its opening. A narrower fan is as good as parallel


class Terms(NamedTuple):
    """What signatures are made of. All broadcast to [row, view, ray], and lengths are in the detector's pixels."""

    p: Array  # the projection of the best image, in shares of the thickest ray. The data would share its noise
    dp_ds: Array
    dp_dv: Array
    dp_dtheta: Array  # per radian
    dp_drow: Array  # by the centre row, while the object's middle stays where it is on the detector
    s: Array
    t: Array
    theta: Array  # radians from the middle of the arc, as it was before any change of the span
    half_width: float  # of the detector
    fan: float  # the tangent of half the fan's opening


class Fault(NamedTuple):
    """One row of the table. `remedies.py` has the finding and the options that go with its name."""

    signature: Callable[[Terms], Array]
    limits: tuple[float, float] = (-math.inf, math.inf)  # of the sizes that can be meant
    needs_detail: bool = False  # a smooth or round object hardly has this signature, and noise may make up most of it
    partners: tuple[str, ...] = ()  # the faults that are fitted together with it


def _fan_signature(at: Terms) -> Array:
    """A ray at s is the parallel one of angle ``θ - arctan(s κ)``, where κ is one over the detector's distance."""
    curvature = at.fan / at.half_width
    return -(at.s * at.dp_dtheta + curvature * at.s**3 * at.dp_ds) / at.half_width


def _bow(t: Array) -> Array:
    return 4 * t**2 - 1 / 3  # its mean is zero, so it does not move the centre


def _snake(t: Array) -> Array:
    return 20 * t**3 - 3 * t  # it has no part of a straight line


FAULTS = {
    # Columns by which the axis lies higher.
    "center": Fault(lambda at: -at.dp_ds),
    # Rows by which the central ray lies lower.
    "center_row": Fault(lambda at: at.dp_drow, needs_detail=True),
    # The logarithm of the factor by which the angles cover more.
    "span": Fault(lambda at: at.theta * at.dp_dtheta, limits=(-math.log(4), math.log(4)), needs_detail=True),
    # By how much the tangent of half the fan's opening is greater. A negative tangent means the other direction.
    "fan": Fault(_fan_signature, limits=(-1.5, 1.0), needs_detail=True),
    # Columns by which the axis moves from the first view to the last, and by which its path bows and snakes.
    "drift": Fault(lambda at: -at.t * at.dp_ds, partners=("bow", "snake")),
    "bow": Fault(lambda at: -_bow(at.t) * at.dp_ds),
    "snake": Fault(lambda at: -_snake(at.t) * at.dp_ds),
    # Rows by which the picture sinks from the first view to the last, and by which its path sags.
    "sinking": Fault(lambda at: -at.t * at.dp_dv, partners=("sag",)),
    "sag": Fault(lambda at: -_bow(at.t) * at.dp_dv),
    # The share by which the object gets wider, while it keeps its mass.
    "growth": Fault(lambda at: -at.t * (at.s * at.dp_ds + at.p), limits=(-0.3, 0.3)),
    # The b of p + b p², for a p in shares of the thickest ray. No beam gets softer.
    "hardening": Fault(lambda at: -(np.maximum(at.p, 0) ** 2), limits=(0.0, 1.0), needs_detail=True),
}


def fan_tangent(geometry: Geometry) -> float:
    """Return the tangent of half the fan's opening. It is zero in a parallel beam."""
    return geometry.n_rays * geometry.ray_spacing / 2 / detector_distance_of(geometry)


def geometry_with(geometry: Geometry, sizes: Sizes) -> Geometry:
    """Return the geometry that a scan has if it has faults of these `sizes`."""
    if stretch := sizes.get("span"):
        first = geometry.angles_deg[0]
        geometry = geometry.replace(angles_deg=first + (geometry.angles_deg - first) * math.exp(stretch))
    if shift := sizes.get("center"):
        geometry = geometry.replace(center=geometry.center + shift)
    if lower := sizes.get("center_row"):
        geometry = at_row(geometry, detector_tilt(geometry).pivot[0] + lower)
    if wider := sizes.get("fan"):
        geometry = _with_fan(geometry, fan_tangent(geometry) + wider)
    return geometry


def values_without(values: Array, sizes: Sizes, s: Array, t: Array, bins: tuple[int, int]) -> Array:
    """Return coarse line integrals as they would be without faults of these `sizes`. `s` and `t` are as in `Terms`."""
    values = values + np.float32(sizes.get("hardening", 0)) * np.maximum(values, 0) ** 2
    right, down = shifts_of(sizes, t)
    width = 1 + sizes.get("growth", 0) * t
    right = right + (width - 1) * s
    if not (right.any() or down.any()):
        return values
    row, view, ray = np.indices(values.shape)
    places = [row + down / bins[1], view, ray + right / bins[0]]
    return (width * ndimage.map_coordinates(values, places, mode="nearest")).astype(np.float32)


def shifts_of(sizes: Sizes, t: Array) -> tuple[Array, Array]:
    """Return how far the picture has drifted to the right and down at the times `t`."""
    right = sizes.get("drift", 0) * t + sizes.get("bow", 0) * _bow(t) + sizes.get("snake", 0) * _snake(t)
    return right, sizes.get("sinking", 0) * t + sizes.get("sag", 0) * _bow(t)


def at_row(geometry: Geometry, row: float) -> Geometry:
    """Return a cone beam with another centre row, and with the centre where the axis's shadow crosses that row."""
    (old_row, center), degrees, aspect = detector_tilt(geometry)
    return geometry.replace(center_row=row, center=center + (old_row - row) * math.tan(math.radians(degrees)) * aspect)


def reversed_turn(geometry: Geometry) -> Geometry:
    """Return the geometry with the other direction of turn."""
    return geometry.replace(angles_deg=0.0 - geometry.angles_deg)


def _with_fan(plane: Geometry, tangent: float) -> Geometry:
    distance = plane.n_rays * plane.ray_spacing / 2 / max(abs(tangent), _NARROWEST_FAN)
    fan = FanBeam(
        angles_deg=plane.angles_deg,
        n_rays=plane.n_rays,
        center=plane.center,
        ray_spacing=plane.ray_spacing,
        source_distance=distance,
        detector_distance=distance,
        shape=1,
        detector=getattr(plane, "detector", "flat"),
    )
    return fan if tangent >= 0 else reversed_turn(fan)

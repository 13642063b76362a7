"""What all geometries share.

Each name on a public class is a promise. So what only the package asks of a geometry is a function, and no method.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.errors.warning import muted, warn
from tomorecon.geometry.orbit import orbit_vectors
from tomorecon.plotting.poses import pose_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyGeometry = TypeVar("AnyGeometry", bound="Geometry")
Value = TypeVar("Value")

ANGLE_UNIT = "angle unit"  # the kind of the warning that angles look like the other unit
_OF_THE_GRID = ("shape", "pixel_size", "origin")
POSE = ("slant_deg", "yaw_deg", "pitch", "origin")  # they are zero in a circular orbit


def wrong_angle_unit(angles: Array, radians: bool) -> str | None:
    """Return a sentence if `angles` look like the other unit. The span decides, never the size."""
    span = float(np.ptp(angles))
    if len(np.unique(angles)) < 3:
        return None
    if radians and span > 8 * math.pi:
        return f"The angles span {span:.4g} radians, or {span / math.tau:.0f} turns: they look like degrees."
    if not radians and span < 1.02 * math.tau:
        return f"The angles span only {span:.3g} degrees: they look like radians."
    return None


class Geometry:
    """What all geometries share: a pixel grid about the rotation axis, and a row of rays at each angle."""

    _radius = math.inf  # from the source to the axis
    _zoom = 1.0  # the magnification

    def __init__(
        self,
        angles_deg: ArrayLike | None,
        angles_rad: ArrayLike | None,
        n_rays: int,
        shape: int | tuple[int, ...] | None,
        ray_spacing: float,
        pixel_size: float,
        center: float | None,
    ) -> None:
        self.angles_deg = _degrees(angles_deg, angles_rad)
        self.n_rays = check_integer("n_rays", n_rays)
        self.shape = self._grid_shape(self.n_rays if shape is None else shape)
        self.ray_spacing = check_number("ray_spacing", ray_spacing, above=0)
        self.pixel_size = check_number("pixel_size", pixel_size, above=0)
        self.center = (self.n_rays - 1) / 2 if center is None else check_number("center", center)

    def __setattr__(self, name: str, value: object) -> None:
        # Projectors keep tables made from these values, so a later change would go unnoticed.
        if name in self.__dict__:
            raise AttributeError(f"A geometry cannot be changed. Use geometry.replace({name}=...).")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.angles_deg.flags.writeable = False

    def __repr__(self) -> str:
        rest = ", ".join(
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in vars(self).items()
            if name != "angles_deg" and name[0] != "_" and not _is_usual(name, value)
        )
        first, last = self.angles_deg[[0, -1]]
        return f"{type(self).__name__}({self.n_angles} angles from {first:g}° to {last:g}°, {rest})"

    @property
    def n_angles(self) -> int:
        """The number of views."""
        return len(self.angles_deg)

    @property
    def angles_rad(self) -> Array:
        """The view angles in radians, shape (n_angles,)."""
        return np.deg2rad(self.angles_deg)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """``(n_angles, n_rays)``."""
        return self.n_angles, self.n_rays

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the given constructor arguments differ, such as ``center=296``."""
        arguments = dict(vars(self))
        if "angles_rad" in changes:
            del arguments["angles_deg"]
        if changes.keys() & {"angles_deg", "angles_rad"}:
            return type(self)(**arguments | changes)
        with muted(ANGLE_UNIT):  # these angles have had their warning
            return type(self)(**arguments | changes)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinogram[views]``, for a slice, an index array or a mask."""
        angles = np.atleast_1d(self.angles_deg[views if isinstance(views, slice) else np.asarray(views)])
        if angles.size == 0:
            raise InputError(f"The selection {views!r} holds none of the {self.n_angles} views.")
        angles.flags.writeable = False
        return derived(self, angles_deg=angles)

    def to_vectors(self) -> Array:
        """Return the pose of each view, as `VectorBeam` takes it.

        Returns
        -------
        ndarray, shape (n_angles, 12)
            The source, or in a parallel beam the rays' direction; the detector's middle; the step to the next ray;
            and the step to the next row. Each is (x, y, z), in the geometry's unit of length. A table has no
            curvature: for an arc, it gives the flat detector that touches it at the central ray.
        """
        single_row: dict[str, Any] = {"n_rows": 1, "center_row": 0, "row_spacing": self.ray_spacing}
        own = {name: value for name, value in vars(self).items() if name not in (*_OF_THE_GRID, "detector")}
        return orbit_vectors(**single_row | own)

    def plot(self) -> Figure:
        """Draw the source's path, the detector in a few views, and the volume, from the side and from above.

        Returns
        -------
        matplotlib.figure.Figure
        """
        sides = np.r_[1, self.shape][-3:] * self.pixel_size
        rows_and_rays = np.r_[1, self.sinogram_shape][[-3, -1]]
        return pose_figure(self.to_vectors(), has_source(self), rows_and_rays, sides, origin_of(self))

    def _grid_shape(self, shape: Any) -> tuple[int, ...]:
        sides = (shape, shape) if np.ndim(shape) == 0 else tuple(shape)
        if len(sides) != 2:
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        return check_integer("The number of rows", sides[0]), check_integer("The number of columns", sides[1])


def _is_usual(name: str, value: Any) -> bool:
    """Say whether an attribute is that of a flat detector on a level circle, and so not worth showing."""
    return value == "flat" if name == "detector" else name in POSE and not np.any(value)


def source_distance_of(geometry: Geometry) -> float:
    """Return the usual distance from the source to the axis. It is infinite in a parallel beam."""
    return geometry._radius


def magnification_of(geometry: Geometry) -> float:
    """Return how much larger than an object on the axis its shadow is."""
    return geometry._zoom


def has_source(geometry: Geometry) -> bool:
    """Say whether the rays of a view come from one point."""
    return source_distance_of(geometry) < math.inf


def origin_of(geometry: Geometry) -> tuple[float, float, float]:
    """Return the (x, y, z) of the grid's middle. That of a single slice lies on the axis."""
    return getattr(geometry, "origin", (0.0, 0.0, 0.0))


def derived(geometry: AnyGeometry, **attributes: Any) -> AnyGeometry:
    """Return a copy with other attributes, for a part of a geometry that has been checked as a whole.

    Unlike `Geometry.replace`, it works nothing out again, so all parts agree with the whole and with each other.
    """
    part = copy.copy(geometry)
    vars(part).update(attributes)
    return part


def per_geometry(compute: Callable[[AnyGeometry], Value]) -> Callable[[AnyGeometry], Value]:
    """Compute a function of a geometry only once for each geometry, which cannot change."""
    known: WeakKeyDictionary[Geometry, Value] = WeakKeyDictionary()

    @wraps(compute)
    def remembered(geometry: AnyGeometry) -> Value:
        if geometry not in known:
            known[geometry] = compute(geometry)
        return known[geometry]

    return remembered


def check_geometry(geometry: object) -> Geometry:
    """Return `geometry` if it is one."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"Expected a ParallelBeam, FanBeam, ConeBeam or VectorBeam, not {type(geometry).__name__}.")
    return geometry


def _degrees(angles_deg: ArrayLike | None, angles_rad: ArrayLike | None) -> Array:
    radians = angles_deg is None
    given = angles_rad if radians else angles_deg
    if given is None or (not radians and angles_rad is not None):
        raise InputError("Give exactly one of angles_deg and angles_rad.")
    name = "angles_rad" if radians else "angles_deg"
    angles = np.atleast_1d(finite_array(name, given))
    if angles.ndim != 1 or angles.size == 0:
        raise InputError(f"{name} must be a list of one or more angles, not an array of shape {angles.shape}.")
    if mistake := wrong_angle_unit(angles, radians):
        other = "angles_deg" if radians else "angles_rad"
        warn(f"{mistake} If so, pass them as {other}.", stacklevel=4, kind=ANGLE_UNIT)
    angles = np.rad2deg(angles) if radians else angles.copy()
    angles.flags.writeable = False
    return angles

"""What all geometries share, and what each must answer."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.errors.warning import warn
from tomorecon.filters.warp import upright_maps
from tomorecon.geometry.orbit import orbit_vectors
from tomorecon.plotting.poses import pose_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_THE_GRID = ("shape", "pixel_size", "origin")
POSE = ("slant_deg", "yaw_deg", "pitch", "origin")  # they are zero in a plain circular scan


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


class Geometry(ABC):
    """What all geometries share: a pixel grid about the rotation axis, and a row of rays at each angle."""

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
            if name != "angles_deg" and name[0] != "_" and not (name in POSE and not np.any(value))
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
        return type(self)(**arguments | changes)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinogram[views]``, for a slice, an index array or a mask."""
        angles = np.atleast_1d(self.angles_deg[views if isinstance(views, slice) else np.asarray(views)])
        if angles.size == 0:
            raise InputError(f"The selection {views!r} holds none of the {self.n_angles} views.")
        angles.flags.writeable = False
        subset = copy.copy(self)
        subset.__dict__["angles_deg"] = angles
        return subset

    def to_vectors(self) -> Array:
        """Return the pose of each view, as `VectorBeam` takes it.

        Returns
        -------
        ndarray, shape (n_angles, 12)
            The source, or in a parallel beam the rays' direction; the detector's middle; the step to the next ray;
            and the step to the next row. Each is (x, y, z), in the geometry's unit of length.
        """
        return self._beam().vectors()

    def plot(self) -> Figure:
        """Draw the source's path, the detector in a few views, and the volume, from the side and from above.

        Returns
        -------
        matplotlib.figure.Figure
        """
        beam = self._beam()
        sides, counts = np.r_[1, self.shape][-3:] * self.pixel_size, np.r_[1, self.sinogram_shape][[-3, -1]]
        return pose_figure(beam.vectors(), beam.source_distance < math.inf, counts, sides, beam.origin)

    def _grid_shape(self, shape: Any) -> tuple[int, ...]:
        sides = (shape, shape) if np.ndim(shape) == 0 else tuple(shape)
        if len(sides) != 2:
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        return check_integer("The number of rows", sides[0]), check_integer("The number of columns", sides[1])

    @abstractmethod
    def _beam(self) -> Beam: ...


class Lines(NamedTuple):
    """Rays as the lines ``x * cos + y * sin = offset``. (cos, sin) has unit length."""

    cos: Array
    sin: Array
    offset: Array


class Beam(ABC):
    """What the package may ask of a geometry. It is kept off the public classes, where each name is a promise."""

    parallel = False  # whether the rays of a view are parallel and evenly spaced
    coupled = False  # whether rays cross from slice to slice. Such a beam is a `Coupled`
    plain = True  # whether it makes a level circle, with a detector that faces the source
    orbits = True  # whether it goes round the axis at least nearly so. FBP needs that, and neighbouring views are alike
    given = False  # whether every view's pose is given, so that nothing of it is to be estimated
    origin = (0.0, 0.0, 0.0)  # of the volume's middle
    period = 360  # degrees after which a view comes again, itself or as its mirror image
    magnification = 1.0
    source_distance = math.inf

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @abstractmethod
    def view(self) -> Lines:
        """Return the rays at θ = 0, each array of shape (n_rays,). Every other view is this one, turned.

        It is all that the matrix, the projector and the phantoms need. Its `cos` is FBP's weight for each ray.
        """

    def vectors(self) -> Array:
        """Return twelve numbers for each view: see `Geometry.to_vectors`."""
        stated: dict[str, Any] = {"n_rows": 1, "center_row": 0, "row_spacing": self.geometry.ray_spacing}
        stated |= vars(self.geometry)
        return orbit_vectors(**{name: value for name, value in stated.items() if name not in _OF_THE_GRID})

    def typical_views(self) -> Array:
        """Return the places of the views that see a typical slice. In a helix these are only some."""
        return np.arange(self.geometry.n_angles)

    def upright_map(self) -> Array:
        """Return the map that turns the geometry's detector upright and towards the source, as `warp` takes it."""
        return upright_maps(*self.tilt(), np.zeros((1, 2)))[0]

    def plane(self) -> Geometry:
        """Return the geometry of one slice: the one in the source's plane, if they differ."""
        return self.geometry

    def plane_rows(self) -> range | None:
        """Return the detector rows that `plane` describes, or None if it describes every row."""
        return None

    def tilt(self) -> tuple[tuple[float, float], float, float]:
        """Return how the geometry's detector is turned: about which (row, ray), by how many degrees, and the height of
        a pixel over its width."""
        return (0.0, self.geometry.center), 0.0, 1.0

    def slant(self) -> float:
        """Return by how many degrees the middle rays usually point up or down, unless the scan is `plain`."""
        return 0.0

    def pitch_factor(self) -> float:
        """Return how far a helix moves on in one turn, in heights of a view at the axis. Any other path has 0."""
        return 0.0

    def rows_in_bin(self, factor: int) -> int:
        """Return how many rows are merged when the rays are binned by `factor`. Independent slices are kept apart."""
        return 1

    def binned(self, rays: int, rows: int = 1) -> Geometry:
        """Return the geometry of the data that `bin_detector` gives. The grid stays as it is."""
        geometry = self.geometry
        center = (geometry.center + 0.5) / rays - 0.5
        return geometry.replace(n_rays=geometry.n_rays // rays, ray_spacing=geometry.ray_spacing * rays, center=center)

    def on_grid(
        self, sides: tuple[int, ...], pixel_size: float, depth: int | None = None, origin: Any = None
    ) -> Geometry:
        """Return the geometry on another grid. Coupled slices have a `depth`, by default all that any ray crosses."""
        return self.geometry.replace(shape=sides, pixel_size=pixel_size)

    def lines(self, views: slice = slice(None)) -> Lines:
        """Return the rays of `views`, each array of shape (n_views, n_rays)."""
        cos, sin = (value[views, None] for value in self.directions())
        view = self.view()
        offset = np.broadcast_to(view.offset, (len(cos), self.geometry.n_rays))
        return Lines(cos * view.cos - sin * view.sin, sin * view.cos + cos * view.sin, offset)

    def chords(self) -> Array:
        """Return each ray's length within the grid, in pixels, shape (n_angles, n_rays)."""
        geometry, (rows, columns) = self.geometry, self.geometry.shape
        chords = np.empty(geometry.sinogram_shape, np.float32)
        for first in range(0, geometry.n_angles, 64):
            cos, sin, offset = (abs(part) for part in self.lines(slice(first, first + 64)))
            cos, sin = np.maximum(cos, 1e-9), np.maximum(sin, 1e-9)
            across_corner = ((columns * cos + rows * sin) / 2 - offset / geometry.pixel_size) / (cos * sin)
            chords[first : first + 64] = np.clip(across_corner, 0, np.minimum(rows / cos, columns / sin))
        return chords

    def positions(self, center: float | None = None) -> Array:
        """Return each ray's signed distance from the axis's shadow, or from `center`, along the detector."""
        geometry = self.geometry
        return (np.arange(geometry.n_rays) - (geometry.center if center is None else center)) * geometry.ray_spacing

    def fan_angles(self, center: float | None = None) -> Array:
        """Return each ray's angle to the one through the axis, in radians."""
        return np.arctan(self.positions(center) / (self.source_distance * self.magnification))

    def shadow(self, radius: float) -> float:
        """Return how far the shadow of a circle about the axis reaches, on a detector moved to the axis."""
        return radius / math.sqrt(1 - (radius / self.source_distance) ** 2)

    def directions(self) -> tuple[Array, Array]:
        """Return cos θ and sin θ, exactly zero on the axes so that edge rays stay on pixel edges."""
        turn = np.deg2rad(self.geometry.angles_deg % 360)
        cos, sin = (np.where(abs(value) < 1e-13, 0.0, value) for value in (np.cos(turn), np.sin(turn)))
        return cos, sin


def beam_of(geometry: Geometry) -> Beam:
    """Return the object that answers for `geometry`."""
    return geometry._beam()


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
        warn(f"{mistake} If so, pass them as {other}.", stacklevel=4)
    angles = np.rad2deg(angles) if radians else angles.copy()
    angles.flags.writeable = False
    return angles

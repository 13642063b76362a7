"""A cone of rays from a source that goes round the axis, to a flat detector."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.geometry.base import Beam
from tomorecon.geometry.coupled import RIM, Coupled, Solid, check_origin, overlap, span
from tomorecon.geometry.fan import Divergent


class ConeBeam(Solid, Divergent):
    """Rays from a point source on a circle or a helix to a flat detector.

    z points up along the axis, and on a level circle the source is at z = 0. Slice 0 and detector
    row 0 are on top. The source is at ``source_distance * (sin θ, -cos θ, 0)``. A pixel has
    ``u = (ray - center) * ray_spacing`` and ``v = (center_row - row) * row_spacing``. With ``t = tilt_deg``, it lies
    ``u cos t - v sin t`` along ``(cos θ, sin θ, 0)`` and ``u sin t + v cos t`` along z from the central ray's foot.

    Data are ``sinograms[row, angle, ray]``, and give ``volume[slice, row, column]``.

    Parameters
    ----------
    angles_deg, angles_rad, n_rays, center, source_distance, detector_distance, ray_spacing
        As for `FanBeam`.
    n_rows : int
        Detector rows.
    shape : int, (int, int) or (int, int, int), optional
        The volume's slices, rows and columns. By default it has `n_rows` slices, of `n_rays` each way.
    row_spacing : float, optional
        The height of a detector row. The default is `ray_spacing`.
    pixel_size : float, optional
        The side of the cubic voxels. The default is `ray_spacing` over the magnification.
    center_row : float, optional
        The row of the central ray, counted from 0. The default is ``(n_rows - 1) / 2``.
    tilt_deg : float
        Within ±45. It is positive if the axis's shadow lies at higher columns at the top.
    slant_deg : float
        Turns the central ray upwards about the point where it meets the axis. It is the angle of laminography.
    yaw_deg : float
        Turns the detector about its upright, so that its higher columns move away from the source.
    pitch : float
        How far source and detector rise in one turn: ``z = pitch * θ / 360°``.
    origin : (float, float, float)
        The (x, y, z) of the volume's middle.

    Examples
    --------
    >>> import tomorecon as tr
    >>> geometry = tr.ConeBeam(
    ...     angles_deg=range(0, 360, 10), n_rays=32, n_rows=16, source_distance=100, detector_distance=200
    ... )
    >>> geometry.sinogram_shape, geometry.shape, geometry.pixel_size
    ((16, 36, 32), (16, 32, 32), 0.5)
    """

    tilt_deg: float
    slant_deg: float
    yaw_deg: float
    pitch: float

    def __init__(
        self,
        *,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        n_rays: int,
        n_rows: int,
        source_distance: float,
        detector_distance: float,
        shape: int | tuple[int, ...] | None = None,
        ray_spacing: float = 1.0,
        row_spacing: float | None = None,
        pixel_size: float | None = None,
        center: float | None = None,
        center_row: float | None = None,
        tilt_deg: float = 0.0,
        slant_deg: float = 0.0,
        yaw_deg: float = 0.0,
        pitch: float = 0.0,
        origin: tuple[float, float, float] = (0, 0, 0),
    ) -> None:
        pixel_size = self._place_source(source_distance, detector_distance, ray_spacing, pixel_size)
        self.n_rows = check_integer("n_rows", n_rows)
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)
        self._check_source()
        mount(self, row_spacing, center_row, tilt_deg, slant_deg, yaw_deg, pitch, origin)
        if abs(self.tilt_deg) > 45:
            raise InputError(f"tilt_deg must lie within ±45, not {self.tilt_deg:g}. Exchange rows and rays instead.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"slant_deg": 0.0, "yaw_deg": 0.0, "pitch": 0.0, "origin": (0.0, 0.0, 0.0)} | state)

    def _beam(self) -> Beam:
        if not (self.slant_deg or self.yaw_deg or self.pitch):
            return Cone(self)
        return Coupled(self, self.source_distance, self.magnification)


class SlantedBeam(Solid):
    """Parallel rays with a slant, a yaw or a pitch, as in laminography. The arguments are those of `ConeBeam`."""

    def __init__(
        self, *, angles_deg: ArrayLike, n_rays: int, n_rows: int, shape: Any, ray_spacing: float, pixel_size: float,
        center: float | None = None, **mounting: Any,
    ) -> None:  # fmt: skip
        self.n_rows = check_integer("n_rows", n_rows)
        super().__init__(angles_deg, None, n_rays, shape, ray_spacing, pixel_size, center)
        mount(self, **mounting)

    def _beam(self) -> Beam:
        return Coupled(self)


def mount(
    geometry: Any, row_spacing: float | None = None, center_row: float | None = None, tilt_deg: float = 0.0,
    slant_deg: float = 0.0, yaw_deg: float = 0.0, pitch: float = 0.0, origin: Any = (0, 0, 0),
) -> None:  # fmt: skip
    """Check how a detector of several rows hangs and moves, and set it in a new `geometry`."""
    row_spacing = geometry.ray_spacing if row_spacing is None else row_spacing
    geometry.row_spacing = check_number("row_spacing", row_spacing, above=0)
    geometry.center_row = (geometry.n_rows - 1) / 2 if center_row is None else check_number("center_row", center_row)
    geometry.tilt_deg = check_number("tilt_deg", tilt_deg)
    for name, degrees in (("slant_deg", slant_deg), ("yaw_deg", yaw_deg)):
        setattr(geometry, name, check_number(name, degrees))
        if abs(degrees) >= 90:
            raise InputError(f"{name} must lie between -90 and 90, not {degrees:g}.")
    geometry.pitch, geometry.origin = check_number("pitch", pitch), check_origin(origin)


class Cone(Coupled):
    """Answers in closed form for a `ConeBeam` on a level circle. Its `plane` is exact."""

    plain, orbits, climb = True, True, 0.0
    geometry: ConeBeam

    def __init__(self, geometry: ConeBeam) -> None:
        super().__init__(geometry, geometry.source_distance, geometry.magnification)
        self.turn = math.cos(math.radians(geometry.tilt_deg)), math.sin(math.radians(geometry.tilt_deg))

    @property
    def _detector_distance(self) -> float:
        return self.geometry.detector_distance

    def plane_rows(self) -> range:
        row = round(self.geometry.center_row)
        return overlap(range(row - 1, row + 2), self.geometry.n_rows)

    def seen_slices(self, size: int, factor: int) -> int:
        geometry = self.geometry
        return int(geometry.n_rows / factor * geometry.ray_spacing / self.magnification / geometry.pixel_size + 1e-6)

    def heights(self) -> Array:
        """Return v for each row."""
        return (self.geometry.center_row - np.arange(self.geometry.n_rows)) * self.geometry.row_spacing

    def rows_through(self, slices: range, radius: float) -> range:
        """Return the rows whose rays cross `slices` within `radius` of the axis. They may lie beyond the detector."""
        geometry, (cos, sin) = self.geometry, self.turn
        z = (self.source_slice - np.array([[slices[0]], [slices[-1]]])) * geometry.pixel_size
        up = z * geometry.detector_distance / self._depths(radius)
        rows = geometry.center_row - (up[..., None] - self.positions()[[0, -1]] * sin) / (cos * geometry.row_spacing)
        level = geometry.center_row - (up[..., None] * cos - self.positions()[[0, -1]] * sin) / geometry.row_spacing
        return span(np.array([rows, level]), RIM)  # the second are those from which FDK turns the views upright

    def views_through(self, slices: range, radius: float) -> range:
        return range(self.geometry.n_angles)

    def slices_under(self, rows: range, radius: float) -> range:
        """Return the slices that the rays of `rows` cross within `radius` of the axis. They may lie beyond the grid."""
        geometry, (cos, sin) = self.geometry, self.turn
        v = (geometry.center_row - np.array([[rows[0]], [rows[-1]]])) * geometry.row_spacing
        up = (self.positions()[[0, -1]] * sin + v * cos)[..., None]
        return span(self.source_slice - up * self._depths(radius) / (geometry.detector_distance * geometry.pixel_size))

    def slices_at_axis(self, rows: range) -> Array:
        """Return the slice, with its fraction, in which each of `rows` meets the axis."""
        geometry = self.geometry
        scale = geometry.row_spacing / (self.turn[0] * self.magnification * geometry.pixel_size)
        return self.source_slice - (geometry.center_row - np.array(rows)) * scale

    def whole_slices(self, radius: float) -> range:
        """Return the slices of which every view shows all that lies within `radius` of the axis."""
        geometry, (cos, sin) = self.geometry, self.turn
        slack = abs(sin) * self.magnification * self.shadow(radius)
        ends = self.heights()[[0, -1], None] * cos + np.array([[1], [-1]]) * (geometry.row_spacing / 2 - slack)
        top, bottom = self.source_slice - ends * self._depths(radius) / (
            geometry.detector_distance * geometry.pixel_size
        )
        return overlap(range(math.ceil(top.max()), math.floor(bottom.min()) + 1), geometry.shape[0])

    def continued(self, sinogram: Array, edge: int, row: int) -> Array:
        """Return what `row` would show of an object that goes on along the axis as the row `edge` shows it."""
        geometry, (cos, sin), u = self.geometry, self.turn, self.positions()
        old, new = (geometry.center_row - np.array([edge, row])) * geometry.row_spacing
        places = np.clip(np.arange(len(u)) + (old - new) * sin / cos / geometry.ray_spacing, 0, len(u) - 1)
        before, share = places.astype(int), (places % 1).astype(np.float32)
        moved = sinogram[:, before] * (1 - share) + sinogram[:, np.minimum(before + 1, len(u) - 1)] * share
        level = geometry.detector_distance**2 + u**2
        return moved * np.sqrt((level + new**2) / (level + old**2)).astype(np.float32)

    def _depths(self, radius: float) -> Array:
        return self.source_distance + np.array([-1, 1]) * min(radius + self.off_axis, 0.99 * self.source_distance)

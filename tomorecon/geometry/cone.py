"""A cone of rays from a source on a circle to a flat detector."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.geometry.base import Beam, Geometry, beam_of
from tomorecon.geometry.fan import Divergent, Fan, FanBeam
from tomorecon.signals.arrays import Array

_RIM = 3  # rows that interpolation may need on each side


class ConeBeam(Divergent):
    """Rays from a point source on a circular orbit to a flat detector.

    z points up along the axis, and the volume's middle is at z = 0, the height of the source. Slice 0 and detector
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
        Within ±45. It is positive if the axis's shadow leans to higher columns at the top.
    """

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
    ) -> None:
        pixel_size = self._place_source(source_distance, detector_distance, ray_spacing, pixel_size)
        self.n_rows = check_integer("n_rows", n_rows)
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)
        self._check_source()
        self.row_spacing = check_number("row_spacing", ray_spacing if row_spacing is None else row_spacing, above=0)
        self.center_row = (self.n_rows - 1) / 2 if center_row is None else check_number("center_row", center_row)
        self.tilt_deg = check_number("tilt_deg", tilt_deg)
        if abs(self.tilt_deg) > 45:
            raise InputError(f"tilt_deg must lie within ±45, not {self.tilt_deg:g}. Exchange rows and rays instead.")

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """``(n_rows, n_angles, n_rays)``."""
        return self.n_rows, self.n_angles, self.n_rays

    def _grid_shape(self, shape: Any) -> tuple[int, ...]:
        if np.shape(shape) in ((), (2,)):
            return self.n_rows, *super()._grid_shape(shape)
        if np.shape(shape) != (3,):
            raise InputError(f"shape must be (slices, rows, columns), not {shape!r}.")
        return check_integer("The number of slices", shape[0]), *super()._grid_shape(shape[1:])

    def _beam(self) -> Beam:
        return Cone(self)


class ConeSlab(ConeBeam):
    """Some slices of a `ConeBeam`. Their middle lies at ``z = height``."""

    def __init__(self, *, height: float, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.height = height


class Bundle(NamedTuple):
    """The rays of one view: the `source` (x, y, z), and unit `directions` [row, ray, 3]."""

    source: Array
    directions: Array


class Cone(Fan):
    """Answers for a `ConeBeam`. What it inherits describes the fan in the source's plane."""

    coupled = True
    geometry: ConeBeam

    def __init__(self, geometry: ConeBeam) -> None:
        super().__init__(geometry)
        height = geometry.height if isinstance(geometry, ConeSlab) else 0.0
        self.source_slice = (geometry.shape[0] - 1) / 2 + height / geometry.pixel_size  # the index at z = 0
        self.turn = math.cos(math.radians(geometry.tilt_deg)), math.sin(math.radians(geometry.tilt_deg))

    def plane(self) -> Geometry:
        geometry, fan = self.geometry, FanBeam.__new__(FanBeam)  # the angles were checked, and need no second warning
        names = ("source_distance", "detector_distance", "angles_deg", "n_rays", "shape", "ray_spacing", "pixel_size")
        vars(fan).update({name: getattr(geometry, name) for name in (*names, "center")}, shape=geometry.shape[1:])
        return fan

    def plane_rows(self) -> range:
        row = round(self.geometry.center_row)
        return overlap(range(row - 1, row + 2), self.geometry.n_rows)

    def tilt(self) -> tuple[tuple[float, float], float, float]:
        geometry = self.geometry
        return (geometry.center_row, geometry.center), geometry.tilt_deg, geometry.row_spacing / geometry.ray_spacing

    def rows_in_bin(self, factor: int) -> int:
        return factor

    def binned(self, rays: int, rows: int = 1) -> Geometry:
        geometry = self.geometry
        center_row, spacing = (geometry.center_row + 0.5) / rows - 0.5, geometry.row_spacing * rows
        return super().binned(rays).replace(n_rows=geometry.n_rows // rows, row_spacing=spacing, center_row=center_row)

    def on_grid(self, sides: tuple[int, ...], pixel_size: float, depth: int | None = None) -> Geometry:
        geometry = self.geometry.replace(shape=(depth or 1, *sides), pixel_size=pixel_size)
        if depth:
            return geometry
        cone, rows = Cone(geometry), range(geometry.n_rows)
        return cone.part(cone.slices_under(rows, max(sides) * pixel_size / 2), rows)

    def heights(self) -> Array:
        """Return v for each row."""
        return (self.geometry.center_row - np.arange(self.geometry.n_rows)) * self.geometry.row_spacing

    def bundle(self, view: int) -> Bundle:
        """Return the exact rays of one view."""
        (cos_tilt, sin_tilt), u, v = self.turn, self.positions(), self.heights()[:, None]
        cos, sin = (part[view] for part in self.directions())
        across, up, distance = u * cos_tilt - v * sin_tilt, u * sin_tilt + v * cos_tilt, self.geometry.detector_distance
        directions = np.stack([across * cos - distance * sin, across * sin + distance * cos, up], axis=-1)
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        return Bundle(self.source_distance * np.array([sin, -cos, 0]), directions)

    def rows_through(self, slices: range, radius: float) -> range:
        """Return the rows whose rays cross `slices` within `radius` of the axis. They may lie beyond the detector."""
        geometry, (cos, sin) = self.geometry, self.turn
        z = (self.source_slice - np.array([[slices[0]], [slices[-1]]])) * geometry.pixel_size
        up = z * geometry.detector_distance / self._depths(radius)
        rows = geometry.center_row - (up[..., None] - self.positions()[[0, -1]] * sin) / (cos * geometry.row_spacing)
        level = geometry.center_row - (up[..., None] * cos - self.positions()[[0, -1]] * sin) / geometry.row_spacing
        return _span(np.array([rows, level]), _RIM)  # the second are those from which FDK turns the views upright

    def views_through(self, slices: range, radius: float) -> range:
        """Return the views whose rays cross `slices` within `radius` of the axis. On a circle, all do."""
        return range(self.geometry.n_angles)

    def slices_under(self, rows: range, radius: float) -> range:
        """Return the slices that the rays of `rows` cross within `radius` of the axis. They may lie beyond the grid."""
        geometry, (cos, sin) = self.geometry, self.turn
        v = (geometry.center_row - np.array([[rows[0]], [rows[-1]]])) * geometry.row_spacing
        up = (self.positions()[[0, -1]] * sin + v * cos)[..., None]
        return _span(self.source_slice - up * self._depths(radius) / (geometry.detector_distance * geometry.pixel_size))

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

    def part(self, slices: range, rows: range) -> ConeSlab:
        """Return the geometry of neighbouring `slices` and `rows`. Both may lie beyond those of the whole."""
        geometry = self.geometry
        changes = {
            "shape": (len(slices), *geometry.shape[1:]),
            "height": (self.source_slice - (slices[0] + slices[-1]) / 2) * geometry.pixel_size,
            "n_rows": len(rows),
            "center_row": geometry.center_row - rows[0],
        }
        slab = ConeSlab.__new__(ConeSlab)
        vars(slab).update(vars(geometry), **changes)
        return slab

    def _depths(self, radius: float) -> Array:
        return self.source_distance + np.array([-radius, radius])


def cone_of(geometry: Geometry) -> Cone:
    """Return the object that answers for a `geometry` whose slices are coupled."""
    beam = beam_of(geometry)
    assert isinstance(beam, Cone)
    return beam


def overlap(indices: range, count: int) -> range:
    """Return those of neighbouring `indices` that lie in ``range(count)``."""
    return range(max(indices.start, 0), min(indices.stop, count))


def _span(places: Array, rim: int = 0) -> range:
    return range(math.floor(places.min()) - rim, math.ceil(places.max()) + rim + 1)

"""A pose of its own for each view."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number, choose
from tomorecon.geometry.base import Geometry, derived
from tomorecon.geometry.poses import poses_of
from tomorecon.geometry.solid import Solid, check_origin

_FLAT = 1e-6  # the sine of an angle that counts as none


class VectorBeam(Solid):
    """A cone or a parallel beam, with a source and a flat detector in any pose for each view.

    x points right and y up in a slice, and z against the slices' order. The pixel (row, ray) lies at
    ``middle + (ray - (n_rays - 1) / 2) * ray_step + (row - (n_rows - 1) / 2) * row_step``.

    Parameters
    ----------
    table : array_like, shape (n_angles, 12)
        For each view: the source, or in a parallel beam the rays' direction; the detector's middle; the step to the
        next ray; and the step to the next row. Each is (x, y, z), in one unit of length.
    beam : {"cone", "parallel"}
    n_rays, n_rows : int
        The detector's columns and rows.
    shape : int, (int, int) or (int, int, int), optional
        The volume's slices, rows and columns. By default it has `n_rows` slices, of `n_rays` each way.
    pixel_size : float, optional
        The side of the cubic voxels. By default a voxel's shadow is as wide as a ray step.
    origin : (float, float, float)
        The (x, y, z) of the volume's middle.

    Attributes
    ----------
    angles_deg, center, center_row, ray_spacing, row_spacing
        Those of the circular scan about the z axis that is most like it. They only describe the table.

    Examples
    --------
    Start from a circular scan, and raise the source of every second view.

    >>> import tomorecon as tr
    >>> circle = tr.ConeBeam(
    ...     angles_deg=range(0, 360, 10), n_rays=32, n_rows=16, source_distance=100, detector_distance=200
    ... )
    >>> table = circle.to_vectors().copy()
    >>> table[::2, 2] += 1.5
    >>> geometry = tr.VectorBeam(table, beam="cone", n_rays=32, n_rows=16)
    >>> geometry.sinogram_shape, geometry.shape
    ((16, 36, 32), (16, 32, 32))
    """

    def __init__(
        self,
        table: ArrayLike,
        *,
        beam: str = "cone",
        n_rays: int,
        n_rows: int,
        shape: int | tuple[int, ...] | None = None,
        pixel_size: float | None = None,
        origin: tuple[float, float, float] = (0, 0, 0),
    ) -> None:
        self.beam, self.n_rows, self.n_rays = beam, check_integer("n_rows", n_rows), check_integer("n_rays", n_rays)
        self._table = check_table(table, choose("beam", beam, {"cone": True, "parallel": False}))
        self.shape, self.origin = self._grid_shape(self.n_rays if shape is None else shape), check_origin(origin)
        vars(self).update(_as_a_circle(self._table, beam == "cone", self.n_rays))
        self.center_row = (self.n_rows - 1) / 2
        usual = self.ray_spacing / self._zoom
        self.pixel_size = usual if pixel_size is None else check_number("pixel_size", pixel_size, above=0)
        _check_rays_meet_volume(self)

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the given constructor arguments differ. Another `center` moves the detector."""
        names, table = ("beam", "n_rays", "n_rows", "shape", "pixel_size", "origin"), self._table.copy()
        if "center" in changes:
            wider = (changes.get("n_rays", self.n_rays) - self.n_rays) / 2
            table[:, 3:6] += (wider + self.center - changes.pop("center")) * table[:, 6:9]
        return type(self)(**{"table": table, **{name: getattr(self, name) for name in names}} | changes)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinograms[:, views]``, for a slice, an index array or a mask."""
        table = self._table[views if isinstance(views, slice) else np.asarray(views)].reshape(-1, 12)
        return derived(super().select_views(views), _table=table)

    def to_vectors(self) -> Array:
        """Return a copy of the table, shape (n_angles, 12)."""
        return self._table.copy()


def has_given_poses(geometry: Geometry) -> bool:
    """Say whether every view's pose is given, so that nothing of it is to be estimated."""
    return isinstance(geometry, VectorBeam)


def _check_rays_meet_volume(geometry: VectorBeam) -> None:
    """Refuse a volume whose shadow misses the detector in every view."""
    poses = poses_of(geometry)
    corners = np.indices((2, 2, 2)).reshape(3, -1) * np.reshape(geometry.shape, (3, 1)) - 0.5
    depth, *places = np.linalg.solve(poses.frames(), corners - poses.source[..., None]).swapaxes(0, 1)
    # A corner lies beyond an edge of the detector if it is on the far side of the plane through edge and source.
    sides = [depth <= 0]
    for place, count in zip(places, geometry.sinogram_shape[::2], strict=True):
        sides += [place < -depth, place > count * depth]
    if np.array(sides).all(axis=2).any(axis=0).all():
        row, ray = (place[0].mean() / depth[0].mean() for place in places)
        where = f"falls on row {row:.0f} and ray {ray:.0f}" if depth[0].mean() > 0 else "lies behind the source"
        raise InputError(
            f"No ray of any view meets the volume. In view 0 its middle {where}, and the detector has "
            f"{geometry.n_rows} rows of {geometry.n_rays} rays. Check the origin, the units and the columns."
        )


def check_table(values: ArrayLike, from_a_source: bool) -> Array:
    """Return a table of poses as float64 [view, 12], or refuse it with the first view that is at fault."""
    table = np.array(real_array("The table of vectors", values), float, ndmin=2)
    table = table.reshape(-1, 12) if table.shape[1:] == (4, 3) else table
    if table.ndim != 2 or table.shape[1] != 12 or not len(table):
        raise InputError(
            f"The table of vectors has shape {table.shape}, but each view, from view 0 on, needs a line of 12 numbers: "
            "the source or the rays' direction, the detector's middle, the step to the next ray, and to the next row."
        )
    first, middle, to_ray, to_row = np.nan_to_num(table, posinf=0, neginf=0).reshape(-1, 4, 3).swapaxes(0, 1)
    normal, ray = np.cross(to_ray, to_row), middle - first if from_a_source else first
    sizes = np.linalg.norm([to_ray, to_row, normal, ray], axis=2)
    for faulty, fault in (
        (~np.isfinite(table).all(axis=1), "holds a value that is not finite"),
        (sizes[0] == 0, "has a step of zero from ray to ray"),
        (sizes[1] == 0, "has a step of zero from row to row"),
        (sizes[2] <= _FLAT * sizes[0] * sizes[1], "has steps from ray to ray and from row to row that are parallel"),
        (
            abs(np.sum(normal * ray, axis=1)) <= _FLAT * sizes[2] * sizes[3],
            "has rays of no length, or along its detector",
        ),
    ):
        if faulty.any():
            raise InputError(f"In the table of vectors, view {faulty.argmax()} (counted from 0) {fault}.")
    return table


def _as_a_circle(table: Array, from_a_source: bool, n_rays: int) -> dict[str, Any]:
    """Return the attributes of the circular scan about the z axis that is most like the `table`."""
    first, middle, to_ray, to_row = table.reshape(-1, 4, 3).swapaxes(0, 1)
    ray, away = (middle - first, first) if from_a_source else (first, -first)
    angles = np.rad2deg(np.unwrap(np.arctan2(away[:, 0], -away[:, 1]))).round(9) + 0.0
    angles.flags.writeable = False
    # The point of each middle ray that is nearest to the axis. A ray that runs along the axis takes the origin.
    along_axis = np.where(np.hypot(*ray.T[:2]) > 0.2 * np.linalg.norm(ray, axis=1), 0.0, 1.0)[:, None]
    scale = np.hstack([np.ones((len(ray), 2)), along_axis])
    behind = np.sum(middle * ray * scale, axis=1) / np.sum(ray * ray * scale, axis=1)
    zoom = 1 / np.clip(np.median(1 - behind), 1e-3, 1e3) if from_a_source else 1.0
    offsets = np.sum((middle - behind[:, None] * ray) * scale * to_ray, axis=1) / np.sum(to_ray**2, axis=1) * zoom
    return {
        "angles_deg": angles,
        "ray_spacing": float(np.median(np.linalg.norm(to_ray, axis=1))),
        "row_spacing": float(np.median(np.linalg.norm(to_row, axis=1))),
        "center": float(np.clip((n_rays - 1) / 2 - np.median(offsets), 0, n_rays - 1).round(6)),
        "_radius": float(np.median(np.linalg.norm(ray, axis=1)) / zoom) if from_a_source else math.inf,
        "_zoom": float(zoom),
    }


def aimed_at(table: Array, from_a_source: bool) -> tuple[float, float, float]:
    """Return the point that is nearest to the middle rays of all views."""
    first, middle = table[:, :3], table[:, 3:6]
    ray = middle - first if from_a_source else first
    across = np.eye(3) - ray[:, :, None] * ray[:, None] / np.sum(ray**2, axis=1)[:, None, None]
    x, y, z = np.linalg.lstsq(across.sum(axis=0), np.einsum("vij,vj->i", across, middle), rcond=1e-3)[0].tolist()
    return x, y, z

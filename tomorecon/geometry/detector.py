"""How the detector is turned, and the geometries of a detector that is binned or cropped."""

from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.warp import upright_maps
from tomorecon.geometry.base import AnyGeometry, Geometry, derived
from tomorecon.geometry.poses import poses_of
from tomorecon.geometry.solid import Solid, as_solid, is_coupled
from tomorecon.geometry.vector import VectorBeam


class DetectorTilt(NamedTuple):
    """How a detector is turned in its own plane."""

    pivot: tuple[float, float]  # (row, ray)
    degrees: float
    aspect: float  # the height of a pixel over its width


def detector_tilt(geometry: Geometry) -> DetectorTilt:
    """Return how the geometry's detector is turned."""
    if not isinstance(geometry, Solid):
        return DetectorTilt((0.0, geometry.center), 0.0, 1.0)
    aspect = geometry.row_spacing / geometry.ray_spacing
    return DetectorTilt((geometry.center_row, geometry.center), getattr(geometry, "tilt_deg", 0.0), aspect)


def upright_map(geometry: Geometry) -> Array:
    """Return the map that turns the geometry's detector upright and towards the source, as `warp` takes it."""
    if not getattr(geometry, "yaw_deg", 0):
        return upright_maps(*detector_tilt(geometry), np.zeros((1, 2)))[0]
    one_view = as_solid(geometry).select_views([0])
    real = poses_of(one_view).frames()[0]
    upright = poses_of(one_view.replace(tilt_deg=0, yaw_deg=0)).frames()[0]
    return np.linalg.solve(real, upright)[[1, 2, 0]]


def rows_per_bin(geometry: Geometry, factor: int) -> int:
    """Return how many rows are merged when the rays are binned by `factor`. Independent slices are kept apart."""
    return factor if is_coupled(geometry) else 1


def binned_geometry(geometry: Geometry, rays: int, rows: int = 1) -> Geometry:
    """Return the geometry of the data that `bin_detector` gives. The grid stays as it is."""
    changes: dict[str, Any] = {"n_rays": geometry.n_rays // rays}
    if isinstance(geometry, VectorBeam):
        table = geometry.to_vectors().reshape(-1, 4, 3)
        table[:, 1] -= geometry.n_rays % rays / 2 * table[:, 2] + geometry.n_rows % rows / 2 * table[:, 3]
        table[:, 2:] *= np.array([[rays], [rows]])
        return geometry.replace(**changes, table=table, n_rows=geometry.n_rows // rows)
    changes["ray_spacing"] = geometry.ray_spacing * rays
    changes["center"] = (geometry.center + 0.5) / rays - 0.5
    if isinstance(geometry, Solid):
        changes["n_rows"] = geometry.n_rows // rows
        changes["row_spacing"] = geometry.row_spacing * rows
        changes["center_row"] = (geometry.center_row + 0.5) / rows - 0.5
    return geometry.replace(**changes)


def cropped_geometry(geometry: AnyGeometry, rows: range, columns: range) -> AnyGeometry:
    """Return the geometry of neighbouring `rows` and `columns` of the detector. They may lie beyond its edges."""
    changes: dict[str, Any] = {"n_rays": len(columns), "center": geometry.center - columns.start}
    if isinstance(geometry, Solid):
        changes["n_rows"] = len(rows)
        changes["center_row"] = geometry.center_row - rows.start
    if isinstance(geometry, VectorBeam):
        changes["_table"] = cropped_table(geometry.to_vectors(), (geometry.n_rows, geometry.n_rays), rows, columns)
    return derived(geometry, **changes)


def cropped_table(table: Array, shape: tuple[int, ...], rows: range, columns: range) -> Array:
    """Return the table of poses for some `rows` and `columns` of a detector of `shape` (rows, rays)."""
    down = (rows[0] + rows[-1] - shape[0] + 1) / 2
    right = (columns[0] + columns[-1] - shape[1] + 1) / 2
    moved = table.copy()
    moved[:, 3:6] += right * table[:, 6:9] + down * table[:, 9:]
    return moved

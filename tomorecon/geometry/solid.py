"""What the geometries share whose rays cross from slice to slice."""

from typing import Any

import numpy as np

from tomorecon.arrays import finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer
from tomorecon.geometry.base import Geometry


class Solid(Geometry):
    """What the geometries of a volume share. Their data are ``sinograms[row, angle, ray]``."""

    n_rows: int
    row_spacing: float
    center_row: float
    origin: tuple[float, float, float]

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


def check_origin(origin: Any) -> tuple[float, float, float]:
    """Return a point as three floats."""
    if (point := finite_array("origin", origin)).shape != (3,):
        raise InputError(f"origin must be the (x, y, z) of the volume's middle, not {origin!r}.")
    return float(point[0]), float(point[1]), float(point[2])


def is_coupled(geometry: Geometry) -> bool:
    """Say whether rays cross from slice to slice, so that the slices must be solved together."""
    return isinstance(geometry, Solid)


def as_solid(geometry: Geometry) -> Solid:
    """Return a `geometry` whose slices are known to be coupled, with the type that says so."""
    assert isinstance(geometry, Solid)
    return geometry

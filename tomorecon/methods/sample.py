"""A few sinograms that stand for a whole scan, when a method's settings are chosen."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tomorecon.arrays import Array
from tomorecon.corrections.camera import Noise
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.solid import is_coupled
from tomorecon.methods.transform import RayTransform


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Up to three slices that hold the object, and what a choice needs to know of the whole job.

    Where the slices are coupled, they are taken as fans in the source's plane.
    """

    values: Array  # line integrals [slice, view, ray]
    bad: Array  # which of them were interpolated
    transform: RayTransform  # of one of these slices
    whole: Geometry  # of all rays, on the grid that is solved for
    n_slices: int  # of the whole volume
    wanted_slices: int
    wanted_pixels: int  # of each slice
    widest_shadow: Callable[[], Array]  # reads the largest line integral of any row, [view, ray]
    noise: Noise | None = None  # of one of these rays, if the scan holds counts

    @property
    def geometry(self) -> Geometry:
        return self.transform.geometry

    @property
    def work(self) -> int:
        """Voxels times views, for the whole volume."""
        return self.n_slices * math.prod(self.geometry.shape) * self.geometry.n_angles

    @property
    def is_whole(self) -> bool:
        """Whether it is all the data. Then a trial would be the whole job, and the method may choose for itself."""
        return self.n_slices == 1 and not is_coupled(self.whole)

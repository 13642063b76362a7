"""One slice in the lanes of the general projector: views a quarter turn apart see the same square grid.

So they share their weights, and each sees the image turned by its own number of quarters.
"""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry
from tomorecon.projection.kernels.banded import BandedProjector
from tomorecon.projection.kernels.rays import describe

_LANES = 4


class QuarterProjector:
    """Applies the matrix to one slice, with the weights of the views from -45° to 45° alone."""

    @classmethod
    def make(cls, geometry: Geometry, model: str, threads: int) -> "QuarterProjector | None":
        """Return the projector, unless too few views are a whole number of quarter turns from another."""
        quarters, rest = np.divmod(np.round(geometry.angles_deg + 45, 9), 90)
        _, firsts, groups = np.unique(np.round(rest, 9), return_index=True, return_inverse=True)
        places = (quarters % 4).astype(int) * len(firsts) + groups
        if geometry.shape[0] != geometry.shape[1] or 1.6 * len(firsts) > geometry.n_angles:
            return None
        rays = describe(geometry.select_views(firsts), model)
        for view, turns in zip(rays.views, quarters[firsts].astype(int) % 4, strict=True):
            for _ in range(turns):
                view[:] = view[1], -view[0]
        return cls(BandedProjector(rays, threads), places, len(firsts))

    def __init__(self, banded: BandedProjector, places: Array, n_groups: int) -> None:
        self._banded, self._places, self._n_groups = banded, places, n_groups
        self._firsts = np.unique(places, return_index=True)[1]
        self._repeats = np.setdiff1d(np.arange(len(places)), self._firsts)  # such as the view at 360°

    def project(self, image: Array, sinogram: Array) -> None:
        """Overwrite `sinogram` [angle, ray] with the projection of `image` [row, column]."""
        views = np.empty((_LANES, self._n_groups, sinogram.shape[1]), image.dtype)
        self._banded.project(np.array([np.rot90(image, -turns) for turns in range(_LANES)]), views, _LANES)
        np.take(views.reshape(-1, sinogram.shape[1]), self._places, axis=0, out=sinogram, mode="clip")

    def backproject(self, sinogram: Array, image: Array) -> None:
        """Overwrite `image` with the back-projection of `sinogram`."""
        views = np.zeros((_LANES * self._n_groups, sinogram.shape[1]), image.dtype)
        views[self._places[self._firsts]] = sinogram[self._firsts]
        np.add.at(views, self._places[self._repeats], sinogram[self._repeats])
        parts = np.empty((_LANES, *image.shape), image.dtype)
        self._banded.backproject(views.reshape(_LANES, self._n_groups, -1), parts, _LANES)
        np.add(parts[0] + parts[2, ::-1, ::-1], np.rot90(parts[1] + parts[3, ::-1, ::-1]), out=image)

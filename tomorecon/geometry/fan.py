"""A fan of rays in the plane of each slice."""

from __future__ import annotations

import math

from numpy.typing import ArrayLike

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number
from tomorecon.geometry.base import Geometry


class Divergent(Geometry):
    """What the geometries with a point source share."""

    def _place_source(
        self, source_distance: float, detector_distance: float, ray_spacing: float, pixel_size: float | None
    ) -> float:
        """Set the two distances, and return the pixel size."""
        self.source_distance = check_number("source_distance", source_distance, above=0)
        self.detector_distance = check_number("detector_distance", detector_distance, above=0)
        self._check_distances()
        if pixel_size is None:
            return check_number("ray_spacing", ray_spacing, above=0) / self.magnification
        return pixel_size

    def _check_distances(self) -> None:
        if self.detector_distance < self.source_distance:
            raise InputError(
                f"detector_distance ({self.detector_distance:g}) is less than source_distance "
                f"({self.source_distance:g}). Measure it from the source, not from the axis."
            )

    def _check_source(self) -> None:
        corner = math.hypot(*self.shape[-2:]) * self.pixel_size / 2
        if self.source_distance <= corner:
            raise InputError(
                f"The source passes inside the grid: source_distance is {self.source_distance:g}, and the "
                f"grid's corners are {corner:g} from the axis. Use a smaller grid, or check the units."
            )

    @property
    def magnification(self) -> float:
        """``detector_distance / source_distance``."""
        return self.detector_distance / self.source_distance

    @property
    def _radius(self) -> float:  # type: ignore[override]
        return self.source_distance

    @property
    def _zoom(self) -> float:  # type: ignore[override]
        return self.magnification


class FanBeam(Divergent):
    """Rays from a point source to a flat detector.

    At angle θ the source is at ``source_distance * (sin θ, -cos θ)`` and the detector runs along
    ``(cos θ, sin θ)``. The ray through the axis meets the detector at a right angle, in bin `center`.

    Parameters
    ----------
    angles_deg, angles_rad, n_rays, shape, center
        As for `ParallelBeam`.
    source_distance, detector_distance : float
        From the source to the axis, and from the source to the detector.
    ray_spacing : float
        The width of a bin on the detector, in the same unit of length.
    pixel_size : float, optional
        The default is `ray_spacing` over the magnification ``detector_distance / source_distance``.

    Examples
    --------
    At a magnification of 2, a pixel is half as wide as a detector bin.

    >>> import tomorecon as tr
    >>> geometry = tr.FanBeam(angles_deg=range(0, 360, 10), n_rays=32, source_distance=100, detector_distance=200)
    >>> geometry.sinogram_shape, geometry.pixel_size
    ((36, 32), 0.5)
    """

    def __init__(
        self,
        *,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        n_rays: int,
        source_distance: float,
        detector_distance: float,
        shape: int | tuple[int, int] | None = None,
        ray_spacing: float = 1.0,
        pixel_size: float | None = None,
        center: float | None = None,
    ) -> None:
        pixel_size = self._place_source(source_distance, detector_distance, ray_spacing, pixel_size)
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)
        self._check_source()


class NearestFan(FanBeam):
    """The fan that is most like the middle plane of a volume's scan. It serves the estimates that need one slice.

    Its distances only describe the volume's poses, which may be far from a circle. So they are not checked.
    """

    def _check_distances(self) -> None:
        pass

    def _check_source(self) -> None:
        pass

"""A fan of rays in the plane of each slice."""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, unknown
from tomorecon.geometry.arc import DETECTORS, angular_step
from tomorecon.geometry.base import Geometry

_WIDEST_ARC = 85  # degrees from the central ray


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

    def _shape_detector(self, detector: str) -> None:
        if detector not in DETECTORS:
            raise unknown("detector", detector, DETECTORS)
        self.detector = detector
        reach = math.degrees((max(self.center, self.n_rays - 1 - self.center) + 0.5) * angular_step(self))
        if detector == "arc" and reach > _WIDEST_ARC:
            raise InputError(
                f"The arc reaches {reach:.0f}° from the central ray. Give ray_spacing as a length along the arc, in "
                "the unit of detector_distance."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"detector": "flat"} | state)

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
    """Rays from a point source to a flat detector, or to an arc about the source.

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
    detector : {"flat", "arc"}
        An arc has the radius `detector_distance`, and `ray_spacing` is measured along it. So ray ``j`` leaves the
        source ``(j - center) * ray_spacing / detector_distance`` radians from the central ray.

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
        detector: str = "flat",
    ) -> None:
        pixel_size = self._place_source(source_distance, detector_distance, ray_spacing, pixel_size)
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)
        self._check_source()
        self._shape_detector(detector)


class NearestFan(FanBeam):
    """The fan that is most like the middle plane of a volume's scan. It serves the estimates that need one slice.

    Its distances only describe the volume's poses, which may be far from a circle. So they are not checked.
    """

    def _check_distances(self) -> None:
        pass

    def _check_source(self) -> None:
        pass

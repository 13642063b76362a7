"""Parallel rays."""

from __future__ import annotations

from numpy.typing import ArrayLike

from tomorecon.geometry.base import Geometry


class ParallelBeam(Geometry):
    """Parallel rays: ray ``j`` at angle θ is the line ``x cos θ + y sin θ = (j - center) * ray_spacing``.

    x points right and y up, and the origin is both the image's middle and the rotation axis.

    Parameters
    ----------
    angles_deg, angles_rad : array_like, shape (n_angles,)
        The view angles, in any order and at any spacing. Give exactly one of the two.
    n_rays : int
        Detector bins in each view.
    shape : int or (int, int), optional
        The image's rows and columns. The default is `n_rays` each way.
    ray_spacing, pixel_size : float
        The width of a bin and of a pixel, in one unit of length. Images are attenuation per that unit.
    center : float, optional
        The bin on which the axis falls, counted from 0. The default is ``(n_rays - 1) / 2``.

    Examples
    --------
    >>> import tomorecon as tr
    >>> geometry = tr.ParallelBeam(angles_deg=range(0, 180, 10), n_rays=32)
    >>> geometry.sinogram_shape, geometry.shape, geometry.center
    ((18, 32), (32, 32), 15.5)
    """

    def __init__(
        self,
        *,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        n_rays: int,
        shape: int | tuple[int, int] | None = None,
        ray_spacing: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
    ) -> None:
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)

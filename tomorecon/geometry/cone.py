"""A cone of rays from a source that goes round the axis, to a flat or a cylindrical detector."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.fan import Divergent
from tomorecon.geometry.solid import Solid, check_origin


class ConeBeam(Solid, Divergent):
    """Rays from a point source on a circle or a helix to a flat or a cylindrical detector.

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
    detector : {"flat", "arc"}
        With "arc", each row is the arc of `FanBeam`, and the rows make a cylinder whose axis passes through the
        source. It may have a tilt and a slant, which turn it as a whole, but no yaw.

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
        detector: str = "flat",
    ) -> None:
        pixel_size = self._place_source(source_distance, detector_distance, ray_spacing, pixel_size)
        self.n_rows = check_integer("n_rows", n_rows)
        super().__init__(angles_deg, angles_rad, n_rays, shape, ray_spacing, pixel_size, center)
        self._check_source()
        _set_pose(self, row_spacing, center_row, tilt_deg, slant_deg, yaw_deg, pitch, origin)
        if abs(self.tilt_deg) > 45:
            raise InputError(f"tilt_deg must lie within ±45, not {self.tilt_deg:g}. Exchange rows and rays instead.")
        self._shape_detector(detector)
        if detector == "arc" and self.yaw_deg:
            raise InputError("An arc is centred on the source, so it has no yaw. Turning it only moves center.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"slant_deg": 0.0, "yaw_deg": 0.0, "pitch": 0.0, "origin": (0.0, 0.0, 0.0)} | state)


class SlantedBeam(Solid):
    """Parallel rays with a slant, a yaw or a pitch, as in laminography. The arguments are those of `ConeBeam`."""

    def __init__(
        self,
        *,
        angles_deg: ArrayLike,
        n_rays: int,
        n_rows: int,
        shape: Any,
        ray_spacing: float,
        pixel_size: float,
        center: float | None = None,
        **pose: Any,
    ) -> None:
        self.n_rows = check_integer("n_rows", n_rows)
        super().__init__(angles_deg, None, n_rays, shape, ray_spacing, pixel_size, center)
        _set_pose(self, **pose)


def _set_pose(
    geometry: Any,
    row_spacing: float | None = None,
    center_row: float | None = None,
    tilt_deg: float = 0.0,
    slant_deg: float = 0.0,
    yaw_deg: float = 0.0,
    pitch: float = 0.0,
    origin: Any = (0, 0, 0),
) -> None:
    """Check how a detector of several rows hangs and moves, and set it in a new `geometry`."""
    row_spacing = geometry.ray_spacing if row_spacing is None else row_spacing
    geometry.row_spacing = check_number("row_spacing", row_spacing, above=0)
    geometry.center_row = (geometry.n_rows - 1) / 2 if center_row is None else check_number("center_row", center_row)
    geometry.tilt_deg = check_number("tilt_deg", tilt_deg)
    for name, degrees in (("slant_deg", slant_deg), ("yaw_deg", yaw_deg)):
        setattr(geometry, name, check_number(name, degrees))
        if abs(degrees) >= 90:
            raise InputError(f"{name} must lie between -90 and 90, not {degrees:g}.")
    geometry.pitch = check_number("pitch", pitch)
    geometry.origin = check_origin(origin)


def is_circular(geometry: Geometry) -> bool:
    """Say whether the orbit is a level circle, with a detector that faces the source. Then rays have opposites."""
    if isinstance(geometry, ConeBeam):
        return not (geometry.slant_deg or geometry.yaw_deg or geometry.pitch)
    return not isinstance(geometry, Solid)

"""What a file can say of how its scanner stood, beyond the distances and the angles."""

from typing import NamedTuple

from tomorecon.arrays import Array
from tomorecon.geometry.arc import is_arc
from tomorecon.geometry.base import POSE, Geometry, has_source
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import detector_tilt
from tomorecon.geometry.solid import Solid
from tomorecon.geometry.vector import has_given_poses


class ScannerPose(NamedTuple):
    """What a file says of how its detector hangs, by the conventions of `ConeBeam`.

    Each tuple holds the ways in which the header can be read, the likeliest first. The data choose among them.
    """

    cone: bool = False
    row_spacing: float | None = None
    centers: tuple[float, ...] = ()
    center_rows: tuple[float, ...] = ()
    tilts_deg: tuple[float, ...] = ()
    depth: int | None = None  # the slices of a simulated volume
    shifts: Array | None = None  # [view, 2]: how many pixels each view lies to the right of its place, and below it
    poses: tuple[dict[str, float], ...] = ()  # each with any of slant_deg, yaw_deg and pitch
    pose_source: str = ""  # where the header states them
    origin: tuple[float, float, float] | None = None  # of a volume that came with the data
    vectors: Array | None = None  # the table of a `VectorBeam`, which outranks all the rest
    yaw_deg: float = 0.0  # that follows from an axis beside the detector's normal
    arc: bool = False  # the detector is an arc about the source


def pose_of(geometry: Geometry) -> ScannerPose:
    """Return what a file must say to describe `geometry`."""
    if not isinstance(geometry, Solid):
        return ScannerPose(arc=is_arc(geometry))
    poses: tuple[dict[str, float], ...] = ()
    if not (is_circular(geometry) or has_given_poses(geometry)):
        poses = ({name: value for name in POSE[:3] if (value := getattr(geometry, name))},)
    return ScannerPose(
        cone=has_source(geometry),
        row_spacing=geometry.row_spacing,
        center_rows=(geometry.center_row,),
        tilts_deg=(detector_tilt(geometry).degrees,),
        depth=geometry.shape[0],
        poses=poses,
        origin=geometry.origin,
        vectors=geometry.to_vectors() if has_given_poses(geometry) else None,
        arc=is_arc(geometry),
    )

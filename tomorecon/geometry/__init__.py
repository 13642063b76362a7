"""Scan geometries: where the pixels are, and the line that each ray follows."""

from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import ConeBeam
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam

_DISTANCES = ("source_distance", "detector_distance")
# By the names of --beam, each with the options that not all take.
GEOMETRIES: dict[str, tuple[type[Geometry], tuple[str, ...]]] = {
    "parallel": (ParallelBeam, ()),
    "fan": (FanBeam, _DISTANCES),
    "cone": (ConeBeam, (*_DISTANCES, "row_spacing", "center_row")),
}

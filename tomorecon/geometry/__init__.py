"""Scan geometries: where the pixels are, and the line that each ray follows."""

from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import ConeBeam, SlantedBeam
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam
from tomorecon.geometry.vector import VectorBeam as VectorBeam

_FAN = ("source_distance", "detector_distance", "detector")
_ROWS = ("row_spacing", "center_row", "slant", "yaw", "pitch")
# By the names of --beam. Each class comes with the options that not all take, and the first that takes all is used.
GEOMETRIES: dict[str, list[tuple[type[Geometry], tuple[str, ...]]]] = {
    "parallel": [(ParallelBeam, ()), (SlantedBeam, _ROWS)],
    "fan": [(FanBeam, _FAN)],
    "cone": [(ConeBeam, (*_FAN, *_ROWS))],
}

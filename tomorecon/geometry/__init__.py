"""Scan geometries: where the pixels are, and the line that each ray follows."""

from tomorecon.geometry.base import Geometry
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam

# Each with the options that only it takes. A scan has the first geometry whose options are all given.
GEOMETRIES: dict[type[Geometry], tuple[str, ...]] = {
    FanBeam: ("source_distance", "detector_distance"),
    ParallelBeam: (),
}

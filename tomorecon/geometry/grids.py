"""The same rays on another grid: one plane, another size, or a slab of slices."""

from typing import Any

from tomorecon.errors.warning import muted
from tomorecon.geometry.arc import is_arc
from tomorecon.geometry.base import ANGLE_UNIT, Geometry, derived, has_source, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import cropped_geometry
from tomorecon.geometry.fan import NearestFan
from tomorecon.geometry.level_circle import overlap
from tomorecon.geometry.parallel import ParallelBeam
from tomorecon.geometry.poses import source_slice
from tomorecon.geometry.rays import detector_distance_of
from tomorecon.geometry.solid import Solid
from tomorecon.geometry.visibility import slices_under


def plane_of(geometry: Geometry) -> Geometry:
    """Return the geometry of one slice.

    For a cone beam on a circle it is exactly that of the source's plane. For any other volume it is only the nearest
    thing to a circular scan.
    """
    if not isinstance(geometry, Solid):
        return geometry
    arguments: dict[str, Any] = {
        "angles_deg": geometry.angles_deg,
        "n_rays": geometry.n_rays,
        "shape": geometry.shape[1:],
        "ray_spacing": geometry.ray_spacing,
        "pixel_size": geometry.pixel_size,
        "center": geometry.center,
    }
    with muted(ANGLE_UNIT):
        if not has_source(geometry):
            return ParallelBeam(**arguments)
        source, detector = source_distance_of(geometry), detector_distance_of(geometry)
        shape = "arc" if is_arc(geometry) else "flat"
        return NearestFan(**arguments, source_distance=source, detector_distance=detector, detector=shape)


def plane_rows(geometry: Geometry) -> range | None:
    """Return the detector rows that `plane_of` describes, or None if it describes every row."""
    if not isinstance(geometry, Solid):
        return None
    if not is_circular(geometry):
        return range(0)
    row = round(geometry.center_row)
    return overlap(range(row - 1, row + 2), geometry.n_rows)


def on_grid(
    geometry: Geometry, sides: tuple[int, ...], pixel_size: float, depth: int | None = None, origin: Any = None
) -> Geometry:
    """Return the geometry on another grid. Coupled slices have a `depth`, by default all that any ray crosses."""
    if not isinstance(geometry, Solid):
        return geometry.replace(shape=sides, pixel_size=pixel_size)
    shape = (depth or max(sides), *sides)
    placed = geometry.replace(shape=shape, pixel_size=pixel_size, origin=tuple(origin or geometry.origin))
    if depth:
        return placed
    rows = range(geometry.n_rows)
    return part_of(placed, slices_under(placed, rows, max(sides) * pixel_size / 2), rows)


def part_of(geometry: Solid, slices: range, rows: range) -> Solid:
    """Return the geometry of neighbouring `slices` and `rows`. Both may lie beyond those of the whole."""
    height = (source_slice(geometry) - (slices[0] + slices[-1]) / 2) * geometry.pixel_size
    part = cropped_geometry(geometry, rows, range(geometry.n_rays))
    return derived(part, shape=(len(slices), *geometry.shape[1:]), origin=(*geometry.origin[:2], height))

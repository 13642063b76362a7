"""What is stated of a scan, by a geometry that came with it or else by its file. It outranks any guess."""

from typing import NamedTuple

from tomorecon.formats.scan import Scan, angles_are_assumed, given_geometry, stated_pose
from tomorecon.formats.scanner_pose import ScannerPose, pose_of
from tomorecon.geometry.solid import Solid
from tomorecon.reporting.decisions import Decision, Source


class StatedGrid(NamedTuple):
    """The grid that belongs to the data. Each part is None unless it is stated."""

    sides: tuple[int, ...] | None  # the rows and columns of a slice
    depth: int | None  # the count of coupled slices
    origin: tuple[float, float, float] | None


def stated_grid(scan: Scan) -> StatedGrid:
    """Return the grid of a given geometry, or that on which a scan was simulated."""
    pose = _pose(scan)
    if given := given_geometry(scan):
        return StatedGrid(given.shape[-2:], pose.depth, pose.origin)
    return StatedGrid((scan.size, scan.size) if scan.size else None, pose.depth, pose.origin)


def stated_center(scan: Scan) -> float | None:
    """Return the centre of rotation, counted in the scan's own columns."""
    given = given_geometry(scan)
    return given.center if given else scan.center


def stated_ray_spacing(scan: Scan) -> float | None:
    """Return the width of a detector pixel."""
    given = given_geometry(scan)
    return given.ray_spacing if given else scan.ray_spacing


def stated_center_rows(scan: Scan) -> tuple[float, ...]:
    """Return each reading of the centre row, the likeliest first."""
    return _pose(scan).center_rows


def stated_tilts(scan: Scan) -> tuple[float, ...]:
    """Return each reading of the detector's tilt, in degrees, the likeliest first."""
    return _pose(scan).tilts_deg


def row_aspect(scan: Scan) -> float:
    """Return the distance between rows over that between rays. It is 1 unless both are stated."""
    row = _pose(scan).row_spacing
    ray = stated_ray_spacing(scan)
    return row / ray if row and ray else 1.0


def reading_decisions(scan: Scan) -> list[Decision]:
    """Return what was decided as the file was read. Each keeps the words of its reader, which knows the format."""
    known = {
        "angles": (scan.angles_deg[[0, -1]].tolist(), Source.DEFAULT if angles_are_assumed(scan) else Source.FILE),
        "input_kind": (scan.input_kind, Source.DATA),
        "ray_spacing": (scan.ray_spacing, Source.FILE),
    }
    decisions = []
    for guess in scan.guesses:
        name = guess.what.replace(" ", "_")
        value, source = known.get(name, (guess.value, Source.FILE))
        decisions.append(Decision(name, value, source, "as read", words=guess))
    return decisions


def _pose(scan: Scan) -> ScannerPose:
    given = given_geometry(scan)
    return pose_of(given) if isinstance(given, Solid) else stated_pose(scan)

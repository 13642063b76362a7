"""From the options of a geometry, and from what a file states, to one `Geometry`."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.formats.readers.pictures import is_text_file, read_picture
from tomorecon.formats.scan import Scan, given_geometry, stated_pose
from tomorecon.formats.scanner_pose import ScannerPose, pose_of
from tomorecon.geometry import GEOMETRIES
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.geometry.vector import VectorBeam, aimed_at, check_table, has_given_poses
from tomorecon.settings.input_options import GeometryOptions
from tomorecon.settings.values import flag
from tomorecon.textfiles.cells import read_sheet
from tomorecon.textfiles.tables import numeric_columns, read_table

_POSE = {"slant": "slant_deg", "yaw": "yaw_deg", "pitch": "pitch"}  # options, and their names in a geometry
_WIDEST_RATIO = 64  # of pixel to ray; beyond it the two were surely given in different units
_STEEPEST_PITCH = 8  # times the height of a view
_KEEPS_THE_RAYS = frozenset({"center", "center_row", "size"})  # these leave a given geometry's beam as it is


def scan_geometry(scan: Scan, asked: GeometryOptions) -> Geometry:
    """Return the geometry of a scan's rays. Its grid is a placeholder, and nothing of it is estimated yet."""
    given = given_geometry(scan)
    if given is None:
        return _from_header(scan, stated_pose(scan), asked)
    if asked.changed().keys() <= _KEEPS_THE_RAYS and not has_given_poses(given):
        return _without_grid(given)
    lengths = ("ray_spacing", "pixel_size", "source_distance", "detector_distance")
    header: dict[str, Any] = {name: getattr(given, name, None) for name in lengths}
    return _from_header(replace(scan, **header), pose_of(given), asked)


def _without_grid(geometry: Geometry) -> Geometry:
    """Return `geometry` on a grid of one pixel at the origin, which any turn of the rays will suit."""
    if is_coupled(geometry):
        return geometry.replace(shape=1, origin=(0.0, 0.0, 0.0))
    return geometry.replace(shape=1)


def _from_header(scan: Scan, pose: ScannerPose, asked: GeometryOptions) -> Geometry:
    """Return the geometry that a scan's lengths and its `pose` describe, with what was `asked` in their place."""
    if pose.vectors is not None:
        _refuse_beside_vectors(asked.changed())
        return vector_beam(pose.vectors, pose.cone, scan.shape[::2], asked.pixel_size or scan.pixel_size)
    stated = _stated_options(scan, pose, asked)
    options = replace(asked, **{name: value for name, value in stated.items() if getattr(asked, name) is None})
    pixel_size, ray_spacing = pixel_and_ray_spacing(options)
    n_rows, _, n_rays = scan.shape
    return make_geometry(
        options,
        n_rows,
        angles_deg=scan.angles_deg,
        n_rays=n_rays,
        shape=1,
        pixel_size=pixel_size,
        ray_spacing=ray_spacing,
    )


def _stated_options(scan: Scan, pose: ScannerPose, asked: GeometryOptions) -> dict[str, Any]:
    """Return what the file states, as options that go with those that were `asked`."""
    stated: dict[str, Any] = {
        "ray_spacing": scan.ray_spacing,
        "source_distance": scan.source_distance,
        "detector_distance": scan.detector_distance,
    }
    if asked.beam == "parallel" and scan.source_distance and scan.detector_distance:
        stated = {"ray_spacing": (scan.ray_spacing or 1) * scan.source_distance / scan.detector_distance}
    is_cone = asked.beam == "cone" or (pose.cone and asked.beam is None)
    if is_cone:
        stated["beam"] = "cone"
    if pose.arc and asked.beam != "parallel":
        stated["detector"] = "arc"
    if is_cone and pose.yaw_deg:
        stated["yaw"] = pose.yaw_deg
    if pose.poses and asked.beam != "fan":
        stated["slant"] = 0
        stated |= {option: pose.poses[0][name] for option, name in _POSE.items() if name in pose.poses[0]}
    if scan.ray_spacing:
        # Another ray spacing is taken for another unit, so the detector's other lengths follow it.
        scale = (asked.ray_spacing or scan.ray_spacing) / scan.ray_spacing
        if pose.row_spacing and (is_cone or (pose.poses and not pose.cone)):
            stated["row_spacing"] = pose.row_spacing * scale
        if scan.pixel_size:
            stated["pixel_size"] = scan.pixel_size * scale
    return stated


def pixel_and_ray_spacing(options: GeometryOptions, default_pixel: float | None = None) -> tuple[float, float]:
    """Return the pixel size and the ray spacing. Where only one is given, a pixel's shadow fills a bin."""
    magnification = _magnification(options)
    pixel = options.pixel_size
    spacing = options.ray_spacing
    if pixel is None and spacing is not None:
        pixel = spacing / magnification
    elif pixel is None:
        pixel = default_pixel or 1 / magnification
    if spacing is None:
        spacing = pixel * magnification
    if not 1 / _WIDEST_RATIO <= pixel * magnification / spacing <= _WIDEST_RATIO:
        raise InputError(
            f"The pixel size is {pixel:g}, but the rays are {spacing / magnification:g} apart at the axis. "
            "Give --pixel-size and --ray-spacing in the same unit."
        )
    if options.row_spacing and not 1 / _WIDEST_RATIO <= options.row_spacing / spacing <= _WIDEST_RATIO:
        raise InputError(
            f"The rows are {options.row_spacing:g} apart, but the rays {spacing:g}. "
            "Give --row-spacing and --ray-spacing in the same unit."
        )
    return pixel, spacing


def _magnification(options: GeometryOptions) -> float:
    if options.source_distance is not None and options.detector_distance is not None:
        return options.detector_distance / options.source_distance
    if options.source_distance is not None or options.detector_distance is not None:
        raise InputError("A fan or cone beam needs both --source-distance and --detector-distance.")
    return 1.0


def make_geometry(options: GeometryOptions, n_rows: int, **arguments: Any) -> Geometry:
    """Return the geometry that the options name. `n_rows` counts only where its rays couple the slices."""
    given = options.changed()
    if options.detector == "flat":  # which suits every beam
        del given["detector"]
    is_posed = bool(given.keys() & _POSE.keys())
    name = options.beam
    if name is None and options.source_distance is None:
        name = "parallel"
    elif name is None:
        name = "cone" if is_posed else "fan"
    classes = choose("beam", name, GEOMETRIES)
    kind, own_options = classes[-1] if is_posed else classes[0]
    for option in sorted(given.keys() & set(_options_of("cone")) - set(own_options)):
        other = "fan or cone" if option in _options_of("fan") else "cone"
        raise InputError(f"{flag(option)} does not apply to a {name} beam. Leave it out, or give --beam {other}.")
    if "source_distance" in own_options and options.source_distance is None:
        raise InputError(f"A {name} beam needs --source-distance and --detector-distance.")
    if "center_row" in own_options:
        arguments["n_rows"] = n_rows
    arguments |= {_POSE.get(option, option): value for option, value in given.items() if option in own_options}
    geometry = kind(**arguments)
    _check_pitch(geometry)
    return geometry


def _options_of(beam: str) -> tuple[str, ...]:
    return GEOMETRIES[beam][-1][1]


def _check_pitch(geometry: Geometry) -> None:
    """Refuse a helix that leaves gaps between neighbouring views. Its volume could be of any height."""
    pitch = getattr(geometry, "pitch", 0)
    if not pitch or geometry.n_angles < 2:
        return
    solid = as_solid(geometry)
    height = solid.n_rows * solid.row_spacing / magnification_of(solid)
    rise = abs(pitch) * float(np.median(np.diff(np.sort(solid.angles_deg)))) / 360
    if rise > height and abs(pitch) > _STEEPEST_PITCH * height:
        raise InputError(
            f"With a pitch of {pitch:g}, each view rises by {rise:.3g}, but sees a height of only {height:.3g}. "
            "Give --pitch in the unit of the ray spacing."
        )


def read_vectors(options: GeometryOptions, others: Iterable[str] = ()) -> tuple[Array, bool]:
    """Return the table of --vectors, and whether it is a cone beam's. It rules out the `others` that were given."""
    _refuse_beside_vectors([*options.changed(), *others])
    table = options.vectors
    if isinstance(table, str | os.PathLike):
        table = _numbers_among_notes(table) if is_text_file(Path(table)) else read_picture(Path(table))
    table = real_array("The table of vectors", table)
    if table.ndim == 2 and table.shape[1] == 13 and (np.diff(table[:, 0]) == 1).all():  # the lines are numbered
        table = table[:, 1:]
    if table.ndim == 2 and len(table) == 12 and table.shape[1] > 13:
        table = table.T
    if options.beam is None and table.ndim > 1:  # a source is never just one unit from the origin in every view
        cone = not np.allclose(np.linalg.norm(table.reshape(len(table), -1)[:, :3], axis=1), 1, atol=1e-3)
    else:
        cone = choose("beam of --vectors", options.beam or "cone", {"cone": True, "parallel": False})
    return check_table(table, cone), cone


def _numbers_among_notes(path: str | os.PathLike[str]) -> Array:
    """Return a table's numbers, without any columns of notes or of file names."""
    found = numeric_columns(read_sheet(path))
    return found[1] if found and found[1].shape[1] >= 12 else read_table(path)[1]


def _refuse_beside_vectors(options: Iterable[str]) -> None:
    if needless := sorted(set(options) - {"vectors", "beam", "size", "pixel_size"}):
        raise InputError(f"--vectors gives the pose of every view, so leave out {flag(needless[0])}.")


def vector_beam(table: Array, cone: bool, shape: tuple[int, ...], pixel_size: float | None = None) -> Geometry:
    """Return the geometry of a table for a detector of `shape` (rows, rays), with a grid at which it looks."""
    n_rows, n_rays = shape
    beam = "cone" if cone else "parallel"
    return VectorBeam(
        table, beam=beam, n_rows=n_rows, n_rays=n_rays, pixel_size=pixel_size, origin=aimed_at(table, cone)
    )

"""From options to a geometry."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.formats.contents import is_radians
from tomorecon.formats.inference.angles import angle_values, given_to_degrees, parse_range
from tomorecon.formats.readers.pictures import is_text_file, read_picture
from tomorecon.formats.readers.sources import open_angles
from tomorecon.formats.scan import Scan, stated_mounting
from tomorecon.geometry import GEOMETRIES
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.rays import shadow_radius
from tomorecon.geometry.vector import VectorBeam, aimed_at, check_table
from tomorecon.machine.memory import require_memory
from tomorecon.settings.options import AcquisitionSettings, AngleOptions, GeometryOptions
from tomorecon.settings.values import flag
from tomorecon.textfiles.tables import read_numbers

_POSE = {"slant": "slant_deg", "yaw": "yaw_deg", "pitch": "pitch"}  # options, and their names in a geometry
_WIDEST_RATIO = 64  # of pixel to ray; beyond it the two were surely given in different units


def magnification(options: GeometryOptions) -> float:
    """Return how much larger than the object its shadow is."""
    source, detector = options.source_distance, options.detector_distance
    if source is not None and detector is not None:
        return detector / source
    if source is not None or detector is not None:
        raise InputError("A fan or cone beam needs both --source-distance and --detector-distance.")
    return 1.0


def lengths(options: GeometryOptions, default_pixel: float | None = None) -> tuple[float, float]:
    """Return the pixel size and the ray spacing. Where only one is given, a pixel's shadow fills a bin."""
    zoom, pixel, spacing = magnification(options), options.pixel_size, options.ray_spacing
    if pixel is None:
        pixel = spacing / zoom if spacing is not None else default_pixel or 1 / zoom
    spacing = pixel * zoom if spacing is None else spacing
    if not 1 / _WIDEST_RATIO <= pixel * zoom / spacing <= _WIDEST_RATIO:
        raise InputError(
            f"The pixel size is {pixel:g}, but the rays are {spacing / zoom:g} apart at the axis. "
            "Give --pixel-size and --ray-spacing in the same unit."
        )
    return pixel, spacing


def beam_name(options: GeometryOptions) -> str:
    """Return the key in `GEOMETRIES`, once the options are seen to suit it."""
    given = options.changed().keys()
    posed = bool(given & _POSE.keys())
    name = options.beam or ("parallel" if options.source_distance is None else "cone" if posed else "fan")
    own = choose("beam", name, GEOMETRIES)[-posed][1]
    for option in sorted(given & set(GEOMETRIES["cone"][0][1]) - set(own)):
        other = "fan or cone" if option in GEOMETRIES["fan"][0][1] else "cone"
        raise InputError(f"{flag(option)} does not apply to a {name} beam. Leave it out, or give --beam {other}.")
    if "source_distance" in own and options.source_distance is None:
        raise InputError(f"A {name} beam needs --source-distance and --detector-distance.")
    return name


def make_geometry(options: GeometryOptions, n_rows: int, **arguments: Any) -> Geometry:
    """Return the geometry that the options name. `n_rows` counts only where its rays couple the slices."""
    kind, names = GEOMETRIES[beam_name(options)][-bool(options.changed().keys() & _POSE.keys())]
    rows = {"n_rows": n_rows} if "center_row" in names else {}
    return kind(
        **arguments,
        **rows,
        **{_POSE.get(name, name): value for name, value in options.changed().items() if name in names},
    )


def read_vectors(options: GeometryOptions, others: Iterable[str] = ()) -> tuple[Array, bool]:
    """Return the table of --vectors, and whether it is a cone beam's. It rules out the `others` that were given."""
    for name in sorted({*options.changed(), *others} - {"vectors", "beam", "size", "pixel_size"}):
        raise InputError(f"--vectors gives the pose of every view, so leave out {flag(name)}.")
    table = options.vectors
    if isinstance(table, str | os.PathLike):
        table = read_numbers(table) if is_text_file(Path(table)) else read_picture(Path(table))
    table = real_array("The table of vectors", table)
    if table.ndim == 2 and table.shape[1] == 13 and (np.diff(table[:, 0]) == 1).all():  # the lines are numbered
        table = table[:, 1:]
    table = table.T if table.ndim == 2 and len(table) == 12 and table.shape[1] > 13 else table
    if options.beam is None and table.ndim > 1:  # a source is never just one unit from the origin in every view
        cone = not np.allclose(np.linalg.norm(table.reshape(len(table), -1)[:, :3], axis=1), 1, atol=1e-3)
    else:
        cone = choose("beam of --vectors", options.beam or "cone", {"cone": True, "parallel": False})
    return check_table(table, cone), cone


def vector_beam(table: Array, cone: bool, shape: tuple[int, ...], pixel_size: float | None = None) -> Geometry:
    """Return the geometry of a table for a detector of `shape` (rows, rays), with a grid at which it looks."""
    sizes: dict[str, Any] = {"n_rows": shape[0], "n_rays": shape[1], "pixel_size": pixel_size}
    return VectorBeam(table, beam="cone" if cone else "parallel", origin=aimed_at(table, cone), **sizes)


def scan_detector(scan: Scan, asked: GeometryOptions) -> Geometry:
    """Return the geometry of a scan's views, with a stand-in for the grid and the centre."""
    mounting, names = stated_mounting(scan), ["ray_spacing", "source_distance", "detector_distance"]
    if mounting.vectors is not None:
        read_vectors(replace(asked, vectors=mounting.vectors, beam="cone" if mounting.cone else "parallel"))
        return vector_beam(mounting.vectors, mounting.cone, scan.shape[::2], asked.pixel_size or scan.pixel_size)
    facts: dict[str, Any] = {name: getattr(scan, name) for name in names}
    if asked.beam == "parallel" and scan.source_distance and scan.detector_distance:
        facts = {"ray_spacing": (scan.ray_spacing or 1) * scan.source_distance / scan.detector_distance}
    zoom = (asked.ray_spacing or scan.ray_spacing or 1) / (scan.ray_spacing or 1)
    if asked.beam == "cone" or (mounting.cone and asked.beam is None):
        facts["beam"] = "cone"
    if mounting.poses and asked.beam != "fan":
        facts |= {"slant": 0} | {
            name: mounting.poses[0].get(own) for name, own in _POSE.items() if own in mounting.poses[0]
        }
    if mounting.row_spacing and scan.ray_spacing and ("beam" in facts or (mounting.poses and not mounting.cone)):
        facts["row_spacing"] = mounting.row_spacing * zoom
    stated = replace(asked, **{name: value for name, value in facts.items() if getattr(asked, name) is None})
    if asked.pixel_size is None and scan.pixel_size and scan.ray_spacing:
        stated = replace(stated, pixel_size=scan.pixel_size * zoom)
    pixel, spacing = lengths(stated)
    n_rows, _, n_rays = scan.shape
    return make_geometry(
        stated, n_rows, angles_deg=scan.angles_deg, n_rays=n_rays, shape=1, pixel_size=pixel, ray_spacing=spacing
    )


def planned_geometry(
    layout: AcquisitionSettings, width: float | None = None, corners: bool = False, slices: int | None = None
) -> Geometry:
    """Return the geometry of a scan that is yet to be simulated.

    Unless lengths are given, the grid is `width` across. The detector sees the circle within the grid, or its
    `corners` too. A cone beam has a row for each of its `slices`, which by default make a cube.
    """
    options, detector = layout.geometry, layout.detector
    size = options.size or 128
    if options.vectors is not None:
        table = read_vectors(options, [*layout.turning.changed(), *["views"] * bool(detector.views)])
        geometry = vector_beam(*table, (slices or size, detector.n_rays or size), options.pixel_size)
        return geometry.replace(shape=(slices or size, size, size))
    pixel, spacing = lengths(options, None if width is None else width / size)
    angles = _planned_angles(layout.turning, detector.views, 360 if options.source_distance or options.slant else 180)
    if options.center == "auto":
        raise InputError("A simulated scan has no centre to find. Give --center as a number, or leave it out.")
    geometry = make_geometry(
        options, slices or size, angles_deg=angles, n_rays=1, shape=size, pixel_size=pixel, ray_spacing=spacing
    )
    if options.pitch:  # the volume reaches along the whole helix
        low, high = np.sort(options.pitch * np.array([angles.min(), angles.max()]) / 360)
        depth = geometry.shape[0] + round((high - low) / geometry.pixel_size)
        geometry = geometry.replace(shape=(depth, size, size), origin=(0, 0, (low + high) / 2))
    beam = geometry
    shadow = magnification_of(beam) * shadow_radius(beam, size * pixel * (math.sqrt(0.5) if corners else 0.5))
    n_rays = detector.n_rays or math.ceil(2 * shadow / spacing - 1e-9)
    require_memory(
        (24 * math.prod(geometry.sinogram_shape) + 76 * len(angles)) * n_rays + 16 * math.prod(geometry.shape),
        f"A {' × '.join(map(str, geometry.shape))} image with {len(angles)} views of {n_rays} rays",
        "Use a smaller --size or fewer --views.",
    )
    return geometry.replace(n_rays=n_rays, center=options.center)


def _planned_angles(options: AngleOptions, count: int | None, turn: float) -> Array:
    ends = (0.0, math.radians(turn) if options.radians else turn) if options.angles is None else None
    radians = options.radians
    if isinstance(options.angles, str):
        ends = parse_range(options.angles)
    if ends is not None:
        require_memory(100 * (count or 0), f"A scan of {count} views", "Use fewer --views.")
        values = np.linspace(*ends, count or 180, endpoint=options.endpoint)
    elif options.endpoint:
        raise InputError("--endpoint applies to a range, but --angles is a list. Leave it out.")
    else:
        values = angle_values(listed := open_angles(options.angles))
        radians = radians or is_radians(listed.unit)
        if count not in (None, len(values)):
            raise InputError(f"--views is {count}, but --angles lists {len(values)}. Leave out --views.")
    degrees = given_to_degrees(values, radians)
    return 0.0 - degrees if options.reverse else degrees

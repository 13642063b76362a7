"""From options to a geometry."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.inference.angles import angle_values, given_to_degrees, parse_range
from tomorecon.formats.readers.sources import open_angles
from tomorecon.formats.scan import Scan
from tomorecon.geometry import GEOMETRIES
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.memory import require_memory
from tomorecon.settings.options import AngleOptions, GeometryOptions, LayoutSettings

_WIDEST_RATIO = 64  # of pixel to ray; beyond it the two were surely given in different units


def magnification(options: GeometryOptions) -> float:
    """Return how much larger than the object its shadow is."""
    source, detector = options.source_distance, options.detector_distance
    if source is not None and detector is not None:
        return detector / source
    if source is not None or detector is not None:
        raise InputError("A fan beam needs both --source-distance and --detector-distance.")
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


def make_geometry(options: GeometryOptions, **arguments: Any) -> Geometry:
    """Return the first of `GEOMETRIES` whose own options are all given."""
    given = options.changed()
    kind, names = next(entry for entry in GEOMETRIES.items() if given.keys() >= set(entry[1]))
    return kind(**arguments, **{name: given[name] for name in names})


def scan_detector(scan: Scan, asked: GeometryOptions) -> Geometry:
    """Return the geometry of a scan's views, with a stand-in for the grid and the centre."""
    names = ["ray_spacing", "source_distance", "detector_distance"]
    stated = replace(asked, **{name: getattr(scan, name) for name in names if getattr(asked, name) is None})
    if asked.pixel_size is None and scan.pixel_size and scan.ray_spacing and stated.ray_spacing:
        stated = replace(stated, pixel_size=scan.pixel_size * (stated.ray_spacing / scan.ray_spacing))
    pixel, spacing = lengths(stated)
    return make_geometry(
        stated, angles_deg=scan.angles_deg, n_rays=scan.shape[2], shape=1, pixel_size=pixel, ray_spacing=spacing
    )


def planned_geometry(layout: LayoutSettings, width: float | None = None, corners: bool = False) -> Geometry:
    """Return the geometry of a scan that is yet to be simulated.

    Unless lengths are given, the grid is `width` across. The detector sees the circle within the grid, or its
    `corners` too.
    """
    options, detector = layout.geometry, layout.detector
    size = options.size or 128
    pixel, spacing = lengths(options, None if width is None else width / size)
    angles = _planned_angles(layout.turning, detector.views, 180 if options.source_distance is None else 360)
    if options.center == "auto":
        raise InputError("A simulated scan has no centre to find. Give --center as a number, or leave it out.")
    geometry = make_geometry(options, angles_deg=angles, n_rays=1, shape=size, pixel_size=pixel, ray_spacing=spacing)
    beam = beam_of(geometry)
    reach = beam.magnification * beam.shadow(size * pixel * (math.sqrt(0.5) if corners else 0.5))
    n_rays = detector.n_rays or math.ceil(2 * reach / spacing - 1e-9)
    require_memory(
        100 * len(angles) * n_rays + 16 * size**2,
        f"A {size} × {size} image with {len(angles)} views of {n_rays} rays",
        "Use a smaller --size or fewer --views.",
    )
    return geometry.replace(n_rays=n_rays, center=options.center)


def _planned_angles(options: AngleOptions, count: int | None, turn: float) -> Array:
    ends = (0.0, math.radians(turn) if options.radians else turn) if options.angles is None else None
    if isinstance(options.angles, str):
        ends = parse_range(options.angles)
    if ends is not None:
        require_memory(100 * (count or 0), f"A scan of {count} views", "Use fewer --views.")
        values = np.linspace(*ends, count or 180, endpoint=options.endpoint)
    elif options.endpoint:
        raise InputError("--endpoint applies to a range, but --angles is a list. Leave it out.")
    else:
        values = angle_values(open_angles(options.angles))
        if count not in (None, len(values)):
            raise InputError(f"--views is {count}, but --angles lists {len(values)}. Leave out --views.")
    degrees = given_to_degrees(values, options.radians)
    return 0.0 - degrees if options.reverse else degrees

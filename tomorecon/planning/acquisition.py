"""The geometry of a scan that is yet to be simulated."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import is_radians
from tomorecon.formats.inference.angles import angle_values, given_to_degrees, parse_range
from tomorecon.formats.readers.sources import open_angles
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.rays import shadow_radius
from tomorecon.machine.memory import require_memory
from tomorecon.planning.geometry_options import make_geometry, pixel_and_ray_spacing, read_vectors, vector_beam
from tomorecon.planning.units import without_units
from tomorecon.settings.input_options import AngleOptions
from tomorecon.settings.study_options import AcquisitionSettings

_USUAL_SIZE = 128
_USUAL_VIEWS = 180


def planned_geometry(
    settings: AcquisitionSettings, width: float | None = None, corners: bool = False, slices: int | None = None
) -> Geometry:
    """Return the geometry that the options describe.

    Unless lengths are given, the grid is `width` across. The detector sees the circle within the grid, or its
    `corners` too. A cone beam has a row for each of its `slices`, which by default make a cube.
    """
    options = without_units(settings.geometry)
    detector = settings.detector
    size = options.size or _USUAL_SIZE
    n_rows = slices or size
    if options.vectors is not None:
        needless = [*settings.turning.changed(), *(detector.changed().keys() & {"views"})]
        table, cone = read_vectors(options, needless)
        geometry = vector_beam(table, cone, (n_rows, detector.n_rays or size), options.pixel_size)
        return geometry.replace(shape=(n_rows, size, size))
    pixel, spacing = pixel_and_ray_spacing(options, None if width is None else width / size)
    turn = 360 if options.source_distance or options.slant else 180
    angles = _planned_angles(settings.turning, detector.views, turn)
    if options.center == "auto":
        raise InputError("A simulated scan has no centre to find. Give --center as a number, or leave it out.")
    geometry = make_geometry(
        options, n_rows, angles_deg=angles, n_rays=1, shape=size, pixel_size=pixel, ray_spacing=spacing
    )
    if options.pitch:  # the volume reaches along the whole helix
        low, high = np.sort(options.pitch * np.array([angles.min(), angles.max()]) / 360)
        depth = geometry.shape[0] + round((high - low) / geometry.pixel_size)
        geometry = geometry.replace(shape=(depth, size, size), origin=(0, 0, (low + high) / 2))
    radius = size * pixel * (math.sqrt(0.5) if corners else 0.5)
    shadow = magnification_of(geometry) * shadow_radius(geometry, radius)
    n_rays = detector.n_rays or math.ceil(2 * shadow / spacing - 1e-9)
    require_memory(
        (24 * math.prod(geometry.sinogram_shape) + 76 * len(angles)) * n_rays + 16 * math.prod(geometry.shape),
        f"A {' × '.join(map(str, geometry.shape))} image with {len(angles)} views of {n_rays} rays",
        "Use a smaller --size or fewer --views.",
    )
    return geometry.replace(n_rays=n_rays, center=options.center)


def _planned_angles(options: AngleOptions, count: int | None, turn: float) -> Array:
    """Return `count` angles in degrees. By default they cover a `turn` of so many degrees."""
    radians = options.radians
    ends = None
    if options.angles is None:
        ends = (0.0, math.radians(turn) if radians else turn)
    elif isinstance(options.angles, str):
        ends = parse_range(options.angles)
    if ends is not None:
        require_memory(100 * (count or 0), f"A scan of {count} views", "Use fewer --views.")
        values = np.linspace(*ends, count or _USUAL_VIEWS, endpoint=options.endpoint)
    elif options.endpoint:
        raise InputError("--endpoint applies to a range, but --angles is a list. Leave it out.")
    else:
        listed = open_angles(options.angles)
        values = angle_values(listed)
        radians = radians or is_radians(listed.unit)
        if count not in (None, len(values)):
            raise InputError(f"--views is {count}, but --angles lists {len(values)}. Leave out --views.")
    degrees = given_to_degrees(values, radians)
    return 0.0 - degrees if options.reverse else degrees

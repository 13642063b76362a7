"""Bringing the lengths of the options and of a file to one unit, which becomes that of the result."""

from dataclasses import replace
from typing import Any

from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, given_geometry, stated_pose
from tomorecon.settings.input_options import GeometryOptions
from tomorecon.settings.lengths import METRES, Measured, in_unit, length_unit
from tomorecon.settings.values import flag

# The first of these that is given with a unit sets that of the result.
_LENGTHS = ("ray_spacing", "pixel_size", "row_spacing", "source_distance", "detector_distance", "pitch")
_SCALES = ("ray_spacing", "pixel_size")


def unit_of_options(options: GeometryOptions) -> str | None:
    """Return the unit in which the options describe a geometry, if they name any."""
    return next((length.unit for length in _measured(options).values()), None)


def without_units(options: GeometryOptions, unit: str | None = None) -> GeometryOptions:
    """Return `options` with every length as a plain number.

    They count in `unit`, if the input has its own scale. Otherwise the options must give the scale, and a bare
    number among them could be meant in any unit.
    """
    measured = _measured(options)
    if not measured:
        return options
    if unit is None:
        name, first = next(iter(measured.items()))
        unit = first.unit
        if bare := [each for each in _LENGTHS if getattr(options, each) and each not in measured]:
            raise InputError(f"{flag(name)} has a unit, but {flag(bare[0])} has none. Give each length its unit.")
        if options.vectors is not None:
            raise InputError(f"The table of --vectors has no unit. Give {flag(name)} as a bare number, in that of it.")
        if name not in _SCALES:
            raise InputError(f"{flag(name)} has a unit, so give --ray-spacing too, with its unit.")
    changes: dict[str, Any] = {name: in_unit(length, unit) for name, length in measured.items()}
    return replace(options, **changes)


def in_one_unit(scan: Scan, options: GeometryOptions) -> tuple[Scan, GeometryOptions]:
    """Return the scan with the unit of its result, and the options with their lengths in that unit."""
    measured = _measured(options)
    if not measured:  # a bare ray spacing may be in any unit
        return (scan if options.ray_spacing is None else replace(scan, unit=None)), options
    unit = length_unit(scan.unit)
    if unit in METRES and (options.ray_spacing is None or "ray_spacing" in measured):
        if options.ray_spacing is not None:
            without_units(options)  # which refuses a bare number beside it
        return scan, without_units(options, unit)
    if _states_lengths(scan, options):
        raise InputError(
            f"{flag(next(iter(measured)))} has a unit, but the lengths that came with {scan.path.name} have none. "
            "Give it as a bare number, in the unit of those."
        )
    return replace(scan, unit=unit_of_options(options)), without_units(options)


def _states_lengths(scan: Scan, options: GeometryOptions) -> bool:
    """Say whether the input brings lengths that stay in force and that do not follow the ray spacing."""
    own = given_geometry(scan) or scan
    pose = stated_pose(scan)
    if pose.vectors is not None or (own.ray_spacing and options.ray_spacing is None):
        return True
    is_helix = any("pitch" in each for each in pose.poses) or bool(getattr(own, "pitch", None))
    if is_helix and options.pitch is None:
        return True
    distances = ("source_distance", "detector_distance")
    return any(getattr(own, name, None) and getattr(options, name) is None for name in distances)


def _measured(options: GeometryOptions) -> dict[str, Measured]:
    return {name: length for name in _LENGTHS if isinstance(length := getattr(options, name), Measured)}

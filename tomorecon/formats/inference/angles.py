"""Angle lists: ranges, text files, units, and matching a list to the views."""

import re
import warnings
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError, TomoreconWarning
from tomorecon.formats.contents import Angles
from tomorecon.formats.inference.names import roles, words
from tomorecon.formats.scan import Guess
from tomorecon.formats.storage import InMemory
from tomorecon.geometry.base import doubt_angle_unit
from tomorecon.text import parse_number, read_rows, read_table

TILT_SUFFIXES = (".tlt", ".rawtlt")


def parse_range(text: str) -> tuple[float, float] | None:
    """Return the ends of ``START:STOP``, or None if `text` is meant as a path."""
    if ":" not in text or re.search(r"[/\\]", text) or Path(text).exists():
        return None
    ends = [end for end in map(parse_number, text.split(":")) if end is not None and np.isfinite(end)]
    if text.count(":") != 1 or len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(f"Cannot read the angles {text!r}. Give START:STOP, such as 0:180, or a file.")
    return ends[0], ends[1]


def unit_in_name(name: str) -> str | None:
    """Return the unit in a name such as ``anglesRad`` or ``angle (deg)``."""
    return next((word for word in sorted(words(name)) if re.fullmatch("rad(ians?)?|deg(rees?)?", word)), None)


def read_angle_text(path: Path, *, guessed: bool = False) -> Angles:
    """Read one angle a line, or one line of angles. Of several columns, the header or the first decides."""
    header, table = _numeric_columns(path) or read_table(path)
    named = [column for column, name in enumerate(header) if "angle" in roles(name)]
    column, source = 0, path.name
    if len(table) == 1 and not named:
        table = table.T
    elif table.shape[1] > 1:
        counts_rows = table[0, 0] in (0, 1) and np.all(np.diff(table[:, 0]) == 1)
        if named:
            column = named[0]
        elif table.shape[1] > 3 and path.suffix.lower() not in TILT_SUFFIXES:
            raise InputError(f"{path} has {table.shape[1]} columns. Write one angle on each line.")
        elif counts_rows and path.suffix.lower() not in TILT_SUFFIXES and is_monotonic(table[:, 1]):
            column = 1
        source, guessed = f"column {column + 1} of {path.name}", guessed or not named
    unit = "degrees" if path.suffix.lower() in TILT_SUFFIXES else None
    unit = (unit_in_name(header[column]) if header else None) or unit
    return Angles(InMemory(table[:, column], path), unit, source, guessed)


def _numeric_columns(path: Path) -> tuple[list[str], Array] | None:
    """Return the header and numbers of a table that has columns of text too, such as file names."""
    rows = [row.cells for row in read_rows(path)]
    columns = [index for index, cell in enumerate(rows[-1] if rows else ()) if parse_number(cell) is not None]
    if not columns or len(columns) == len(rows[-1]):
        return None
    table = [[parse_number(row[index]) if index < len(row) else None for index in columns] for row in rows]
    start = next(index for index, values in enumerate(table) if None not in values)
    if any(None in values for values in table[start:]) or any(len(row) != len(rows[-1]) for row in rows[start:]):
        return None
    has_header = start > 0 and len(rows[start - 1]) == len(rows[-1])
    return [rows[start - 1][index] for index in columns] if has_header else [], np.array(table[start:])


def is_monotonic(values: Array) -> bool:
    """Tell whether `values` only rise or only fall."""
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def angle_values(angles: Angles) -> Array:
    """Return the list as float64, in its own unit."""
    shape = angles.stored.shape
    if sum(length > 1 for length in shape) > 1 or len(shape) > 3 or 0 in shape:
        raise InputError(f"The angles in {angles.source} have shape {shape}. Give one list with --angles.")
    values = angles.stored.read_all()
    return finite_array(f"The angles in {angles.source}", values, cure="Give others with --angles.").ravel()


def given_to_degrees(values: Array, radians: bool) -> Array:
    """Convert angles that the user gave, and refuse them if they look like the other unit."""
    if doubt := doubt_angle_unit(values, radians):
        cure = (
            "Leave out --radians, or give the angles in degrees if there really are so many turns."
            if radians
            else "Add --radians. If the range really is so narrow, give it in radians."
        )
        raise InputError(f"{doubt} {cure}")
    return np.rad2deg(values) if radians else values


def found_to_degrees(values: Array, angles: Angles, radians: bool) -> tuple[Array, list[Guess]]:
    """Convert angles that came with the scan. The span overrules a unit that is missing or wrong."""
    if radians:
        if doubt := doubt_angle_unit(values, True):
            warnings.warn(f"{doubt} If so, leave out --radians.", TomoreconWarning, stacklevel=2)
        return np.rad2deg(values), []
    unit = (angles.unit or "").strip().lower()
    stated = unit.startswith(("rad", "deg", "°"))
    radians = unit.startswith("rad")
    doubted = doubt_angle_unit(values, radians) is not None
    radians ^= doubted
    guesses = []
    if doubted or not stated:
        label = f"is labelled {unit}" if stated else "states no unit"
        reason = f"{angles.source} spans {np.ptp(values):.4g} and {label}"
        name, option = ("radians", "--angles") if radians else ("degrees", "--radians")
        guesses.append(Guess("angle unit", f"{name}, because {reason}", option))
    return np.rad2deg(values) if radians else values, guesses


def without_end_repeats(values: Array, count: int) -> Array | None:
    """Drop the angles logged for flats and darks at either end, if just one way leaves `count` values."""
    if len(values) <= count or np.ptp(values) == 0:
        return None
    tolerance = 0.02 * np.ptp(values) / count

    def cuts(from_end: Array) -> set[int]:
        # The run at an end may or may not include a view's own angle.
        run = int(np.argmax(abs(from_end - from_end[0]) > tolerance))
        return {run - 1, run} if run > 1 else {0}

    lists = [
        values[head : head + count]
        for head in sorted(cuts(values))
        for tail in cuts(values[::-1])
        if len(values) - head - tail == count
    ]
    return lists[0] if len(lists) == 1 else None

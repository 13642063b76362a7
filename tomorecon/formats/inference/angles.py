"""Angle lists: ranges, text files, units, and matching a list to the views."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.formats.contents import Angles, is_radians
from tomorecon.formats.inference.names import listing, roles, words
from tomorecon.formats.inference.spacing import counts_rows, even_step, fills_a_turn
from tomorecon.formats.storage import InMemory
from tomorecon.geometry.base import wrong_angle_unit
from tomorecon.reporting.guesses import Guess
from tomorecon.textfiles.cells import Sheet, is_units, read_sheet
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number
from tomorecon.textfiles.tables import numeric_columns, read_table

TILT_SUFFIXES = (".tlt", ".rawtlt")
_NO_ANGLES = {"index", "idx", "number", "no", "nr", "id", "step", "speed", "error", "temp", "temperature"}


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
    name = re.sub(r"(°|deg(rees?)?)[\W_]*[CFK]\b", "", name).replace("°", " degrees ")  # not a temperature's
    return next((word for word in sorted(words(name)) if re.fullmatch("rad(ians?)?|deg(rees?)?", word)), None)


def angle_columns(header: list[str]) -> list[int]:
    """Return the columns whose name, or else whose unit, marks them as angles."""
    plain = [column for column, name in enumerate(header) if not words(name) & _NO_ANGLES]
    named = [column for column in plain if "angle" in roles(header[column])]
    return named or [column for column in plain if unit_in_name(header[column])]


def read_angle_text(path: Path, *, guessed: bool = False) -> Angles:
    """Read one angle a line, or one line of angles. Of several columns, the header or their values decide."""
    sheet = read_sheet(path)
    _refuse_empty_first_angle(path, sheet)
    header, table = numeric_columns(sheet) or read_table(path)
    named, is_tilts = angle_columns(header), path.suffix.lower() in TILT_SUFFIXES
    column, source = 0, path.name
    if not named:
        _refuse_empty_column(path, sheet, header, table)
    if len(table) == 1 and not named:
        table = table.T
    elif table.shape[1] > 1:
        named = [column for column in named if np.any(table[:, column] != table[0, column])] or named
        column = named[0] if named else 0 if is_tilts else _likeliest_column(path, table)
        if header and not named and words(header[column]) & {"time", "timestamp", "exposure"}:
            raise InputError(f"{path} has no filled column of angles, only {listing(header)}. Head one 'angle'.")
        source, guessed = f"column {column + 1} of {path.name}", guessed or len(named) != 1
    unit = unit_in_name(header[column]) if header else None
    if unit is None and (table.shape[1] == 1 or not header):  # a title or a comment may state it
        units = {
            unit[:3] for line in read_text(path).split("\n")[:20] for unit in map(unit_in_name, line.split()) if unit
        }
        unit = units.pop() if len(units) == 1 else None
    return Angles(InMemory(table[:, column], path), unit or ("degrees" if is_tilts else None), source, guessed)


def _refuse_empty_first_angle(path: Path, sheet: Sheet) -> None:
    """Refuse a row without its angle right under the header, where it would pass for a title."""
    for above, row in pairwise(sheet.rows):
        last = sheet.rows[-1].cells
        if any(parse_number(cell) is not None for cell in above.cells):
            return
        if len(above.cells) != len(last) or len(last) < 2 or is_units(row.cells) or angle_columns(row.cells):
            continue
        for column in angle_columns(above.cells)[:1]:
            if parse_number(last[column]) is not None and not any(row.cells[column : column + 1]):
                raise InputError(
                    f"{path}, line {row.line} has no number in the column {above.cells[column]}. Fill it in, or start "
                    "the line with # to leave it out."
                )


def _refuse_empty_column(path: Path, sheet: Sheet, header: list[str], table: Array) -> None:
    """Refuse a table whose heading names a column of angles, given that none of its filled columns is one."""
    start = len(sheet.rows) - len(table)
    while start and parse_number(sheet.rows[start - 1].cells[0]) is not None:  # a row that lacks its angle is no title
        start -= 1
    names = [name for cell in sheet.heading(start)[0] for name in re.split("[,;|]", cell)]
    # Without a header, the line could be a title such as "tilt angles". Over a row counter, "index angle" is not.
    if (empty := angle_columns(names)) and (header or (words(names[0]) & _NO_ANGLES and counts_rows(table[:, 0]))):
        raise InputError(
            f"{path} has no filled column of angles: line {sheet.rows[start].line} has no number in the column "
            f"{names[empty[0]]}. Fill it in, or give another list."
        )


def _likeliest_column(path: Path, table: Array) -> int:
    """Return the one column that is spread like a scan's angles, or else the first that is no row number."""
    moving = [column for column, values in enumerate(table.T) if np.any(values != values[0])] or [0]
    usual = [
        column
        for column in moving
        if np.all(abs(values := table[:, column]) < 1e9)
        and not counts_rows(values)
        and (
            fills_a_turn(values)
            or fills_a_turn(np.rad2deg(values))
            or (values.min() < -5 and values.max() > 5 and even_step(values))
        )
    ]
    if len(usual) == 1:
        return usual[0]
    if table.shape[1] > 3:
        raise InputError(f"{path} has {table.shape[1]} columns. Head one of them 'angle', or write one angle a line.")
    if len(moving) > 1 and counts_rows(table[:, moving[0]]) and is_monotonic(table[:, moving[1]]):
        return moving[1]
    return moving[0]


def is_monotonic(values: Array) -> bool:
    """Tell whether `values` only rise or only fall."""
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def angle_values(angles: Angles) -> Array:
    """Return the list as float64, in its own unit."""
    shape = angles.stored.shape
    if sum(length > 1 for length in shape) > 1 or len(shape) > 3 or 0 in shape:
        raise InputError(f"The angles in {angles.source} have shape {shape}. Give one list with --angles.")
    values = angles.stored.read_all()
    return finite_array(f"The angles in {angles.source}", values, remedy="Give others with --angles.").ravel()


def given_to_degrees(values: Array, radians: bool) -> Array:
    """Convert angles that the user gave, and refuse them if they look like the other unit."""
    if complaint := wrong_angle_unit(values, radians):
        remedy = (
            "Leave out --radians, or give the angles in degrees if there really are so many turns."
            if radians
            else "Add --radians. If the range really is so narrow, give it in radians."
        )
        raise InputError(f"{complaint} {remedy}")
    return np.rad2deg(values) if radians else values


def found_to_degrees(values: Array, angles: Angles, radians: bool) -> tuple[Array, list[Guess]]:
    """Convert angles that came with the scan. The span overrules a unit that is missing or wrong."""
    if radians:
        if complaint := wrong_angle_unit(values, True):
            warn(f"{complaint} If so, leave out --radians.", stacklevel=2)
        return np.rad2deg(values), []
    unit = (angles.unit or "").strip().lower()
    stated = unit.startswith(("rad", "deg", "°"))
    radians = is_radians(unit)
    overruled = wrong_angle_unit(values, radians) is not None
    radians ^= overruled
    guesses = []
    if overruled or not stated:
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

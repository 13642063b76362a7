"""Splitting the lines of a table into cells, and finding the names of its columns."""

import csv
import os
import re
from typing import NamedTuple

import numpy as np

from tomorecon.errors import InputError
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number

_COMMENT = re.compile(r"""(?:^["']?|(?<=[\s,;]))#(?!N/A|[A-Z/0]+[!?]).*|^%.*""")  # not Excel's #N/A
COMMA_PAIR = re.compile(r"[+\-\u2212]?\d+,(\d+)([eE][+-]?\d+)?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%/]*|°.?|deg(rees?|s)?|rad(ians?)?|[mµμunck]?(m|s|sec|a|v|ev)|min|h|k|px|pixels?|counts?|cts|adu"
    r"|a\.?u\.?|none|n/a",
    re.IGNORECASE,
)
_ANGLE = re.compile(r"angle|theta|tilt|rot|omega|phi|θ", re.IGNORECASE)
_PROSE = frozenset({"an", "and", "by", "file", "for", "from", "in", "list", "of", "per", "the", "to", "with"})


class Row(NamedTuple):
    """The cells on one line of a file. Lines count from 1."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A file's rows, the last comments above them, and how many cells a row has room for."""

    rows: list[Row]
    comments: list[list[str]]
    room: int

    def heading(self, start: int) -> tuple[list[str], list[str]]:
        """Return the cells of the last line of words above ``rows[start]``, and those of a line of units under it."""
        lines = [*self.comments, *(row.cells for row in self.rows[:start])][-2:]
        units = lines.pop() if len(lines) > 1 and is_units(lines[-1]) else []
        return lines[-1] if lines else [], units

    def names(self, start: int, width: int) -> list[str]:
        """Return the names of the `width` columns that start at ``rows[start]``, with any units, or none."""
        names, units = self.heading(start)
        if len(names) > width and not self.room:  # splitting at spaces has cut "angle (deg)" in two
            names = re.split(r" (?![(\[])", " ".join(names))
        if not width <= len(names) <= max(width, self.room):  # further names are those of empty columns
            return units if len(units) == width else []
        if len(units) < width and not self.room:  # with spaces, a blank unit leaves no trace of its column
            units = [unit for unit in units if re.search("deg|rad|°", unit.lower())]
            units = [units[0] if len(units) == 1 and _ANGLE.search(name) else "" for name in names]
        return [f"{name} {unit}".strip() for name, unit in zip(names[:width], units + [""] * width, strict=False)]


def is_units(cells: list[str]) -> bool:
    """Tell whether a row holds nothing but the units of its columns."""
    return all(map(_UNIT.fullmatch, cells))


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    """Return a table's rows, titles and headers included, without blank rows and ``#`` comments.

    The separator (tab, semicolon, comma, bar or spaces) is the one that leaves the most numbers whole.
    Cells lose their quotes and padding, and rows lose the empty cells at their end.
    """
    return read_sheet(path).rows


def read_sheet(path: str | os.PathLike[str]) -> Sheet:
    """Return the rows of `read_rows`, with what is needed to find the names of their columns."""
    lines, comments = {}, {}
    for number, whole in enumerate(read_text(path).split("\n"), start=1):
        line = _COMMENT.sub("", whole.lstrip(" ")) if "#" in whole or "%" in whole else whole
        if line.strip().strip(",;|\"' \t") and not re.fullmatch(r'"?sep=."?\s*', line):
            lines[number] = line
        elif line != whole and not lines:
            comments[number] = whole.strip().lstrip("#% ")
    try:
        separator = _find_separator(list(lines.values()))
        rows = [Row(number, _split(line, separator)) for number, line in lines.items()]
        remarks = [_split(line, separator) for line in list(comments.values())[-2:]]
    except csv.Error as error:
        raise InputError(f"Cannot split {path} into cells: {error}. Save it as CSV.") from error
    rows = [row for row in rows if row.cells]
    widest = lines[rows[-1].line].count(separator) + 1 if rows and separator != " " else 0
    while rows and not any(row.cells[0] for row in rows):  # a table that starts in the second column
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    # A comment names the columns only if it is no sentence.
    return Sheet(rows, [cells for cells in remarks if not _PROSE.intersection(map(str.lower, cells))], widest)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s+" if "\t" in line or " " not in line.strip() else " +", " ", line.strip())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_separator(lines: list[str]) -> str:
    sample = [line[:2000] for line in lines[:20] + lines[20:][-20:]]

    def digits_in_numbers(separator: str) -> int:
        cells = (cell for line in sample for cell in _split(line, separator))
        # "100 200" is two numbers, unless something else separates the cells.
        whole = (c for c in cells if parse_number(c) is not None and " " not in c)
        return sum(character.isdigit() for cell in whole for character in cell)

    present = [mark for mark in "\t;,|" if 2 * sum(mark in line.strip() for line in sample) >= len(sample)]
    if "\t" in present and any("\t\t" in line.strip() for line in sample) and _aligned_by_tabs(sample):
        present.remove("\t")
    best = max([*present, " "], key=digits_in_numbers)
    return " " if best == "," and _is_decimal_column(lines) else best


def _aligned_by_tabs(lines: list[str]) -> bool:
    """Tell runs of tabs that line columns up from those that mark an empty cell."""
    return len({len(line.split()) for line in lines if not is_heading(line.split())}) == 1


def _is_decimal_column(lines: list[str]) -> bool:
    """Tell whether lines such as ``1,5`` are one number each, where the file shows that they are."""
    body = [line.strip() for line in lines if not is_heading(_split(line, ","))]
    values = [parse_number(line) for line in body]
    if not body or None in values or any("." in line or line.count(",") > 1 for line in body):
        return False
    fractions = [match[1] for line in body if (match := COMMA_PAIR.match(line)) and not match[2]]
    if len(fractions) < len(body) or any(len(part) > 1 and part[0] == "0" for part in fractions):
        return True
    if len(lines) > len(body) and len(_split(lines[-len(body) - 1], ",")) == 2:
        return False
    # Two columns of whole numbers do not merge into an even progression, as a list of angles does.
    digits = max(map(len, fractions))
    counter = [int(part) - int(fractions[0]) for part in fractions] == list(range(len(body)))
    even = len(body) > 2 and np.ptp(np.diff(np.array(values))) <= 1.01 * 10.0**-digits
    return bool(even and not counter and (len(set(fractions)) > 1 or fractions[0] == "0"))


def is_heading(cells: list[str], width: int = 0) -> bool:
    """Tell a title or header from a row of `width` numbers, even from one with a typing error in it."""
    values = [parse_number(cell) for cell in cells]
    numbers = [value for value in values if value is not None]
    if 2 * len(numbers) <= len(cells) or len(numbers) < min(len(cells), width - 1):
        return True
    if values[0] is not None and not (values[-1] is None and _ANGLE.search(cells[-1])):
        return False
    # One label among evenly rising numbers is a header too: the numbers count or place the columns.
    steps = np.diff(np.nan_to_num(numbers, posinf=0, neginf=0) / 2)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))

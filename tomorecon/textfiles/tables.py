"""Reading a table of numbers, and refusing one that could be read in two ways."""

import os
import re
from collections import Counter

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.textfiles.cells import COMMA_PAIR, Row, Sheet, is_heading, read_sheet
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number


def read_numbers(path: str | os.PathLike[str]) -> Array:
    """Return a table of numbers as float64, shape (rows, columns), without its title and header lines."""
    return read_table(path)[1]


def read_table(path: str | os.PathLike[str]) -> tuple[list[str], Array]:
    """Return the columns' names, if a header gives them all, and the array of `read_numbers`."""
    sheet = read_sheet(path)
    rows = sheet.rows
    width = len(rows[-1].cells) if rows else 0
    start = next((index for index, row in enumerate(rows) if not is_heading(row.cells, width)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    rows = rows[start:]
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    model = next(row for row in rows if len(row.cells) == usual)
    width = len(model.cells)
    header = sheet.names(start, width)
    if width == 2 and len(header) != 2:
        _refuse_pairs(path, rows)
    rows = _without_digit_groups(path, rows)
    numbers = np.empty((len(rows), width))
    for values, (line, cells) in zip(numbers, rows, strict=True):
        parsed = [parse_number(cell) for cell in cells]
        if None in parsed:
            column = parsed.index(None)
            raise InputError(
                f"{path}, line {line}, column {column + 1}: {cells[column][:40]!r} is not a number. "
                "Correct it, write nan for a missing value, or start the line with # to leave it out."
            )
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line} has {len(cells)} values, but line {model.line} has {width}. "
                "Give every row the same number of values."
            )
        values[:] = parsed
    return header, numbers


def numeric_columns(sheet: Sheet) -> tuple[list[str], Array] | None:
    """Return the header and numbers of a table that has columns of text too, such as file names or remarks."""
    rows = [row.cells for row in sheet.rows]
    columns = [index for index, cell in enumerate(rows[-1] if rows else ()) if parse_number(cell) is not None]
    if not columns:
        return None
    table = [[parse_number(row[index]) if index < len(row) else None for index in columns] for row in rows]
    start = next(index for index, values in enumerate(table) if None not in values)
    width = max(map(len, rows[start:]))
    # A last column of remarks may be empty in most rows, but a number there would have slipped from its column.
    ragged = any(len(row) != width for row in rows[start:])
    slipped = ragged and any(parse_number(cell) is not None for row in rows[start:] for cell in row[columns[-1] + 1 :])
    if len(columns) == width or slipped or any(None in values for values in table[start:]):
        return None
    header = sheet.names(start, width)
    if ragged and not header:
        return None
    return [header[index] for index in columns] if header else [], np.array(table[start:])


def _refuse_pairs(path: str | os.PathLike[str], rows: list[Row]) -> None:
    """Refuse a file in which every line could be two whole numbers or one with a decimal comma."""
    lines = read_text(path).split("\n")
    if all(COMMA_PAIR.fullmatch(lines[row.line - 1].strip()) for row in rows):
        raise InputError(
            f"{path}, line {rows[0].line}: {','.join(rows[0].cells)!r} could be one number or two. "
            "Write decimal points, or separate the columns with spaces."
        )


def _without_digit_groups(path: str | os.PathLike[str], rows: list[Row]) -> list[Row]:
    """Settle cells such as ``1,234`` by the decimal mark that the rest of the table uses."""
    if not any("," in cell for row in rows for cell in row.cells):
        return rows
    ambiguous = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
    marks: set[str] = set()
    first_seen: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            if ambiguous.fullmatch(cell):
                first_seen.setdefault(cell[-4], (line, cell))
            elif (last := re.search(r"([.,])[^.,]*$", cell)) and parse_number(cell) is not None:
                marks.add(last[1] if cell.count(last[1]) == 1 else ".,"[last[1] == "."])
    if len(marks) == 1:
        group = "," if "." in marks else "."
        return [
            Row(line, [cell.replace(group, "") if ambiguous.fullmatch(cell) else cell for cell in cells])
            for line, cells in rows
        ]
    if first_seen and (marks or len(first_seen) > 1 or ";" not in read_text(path)):
        line, cell = min(first_seen.values())
        raise InputError(
            f"{path}, line {line}: the mark in {cell!r} could start a fraction or group thousands. "
            "Save the numbers with decimal points and without digit groups."
        )
    return rows

"""Text: a sinogram with one row on each line."""

from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.angles import angle_columns, unit_in_name
from tomorecon.formats.inference.names import listing, words
from tomorecon.formats.inference.spacing import counts_rows, even_step, fills_a_turn
from tomorecon.formats.storage import InMemory
from tomorecon.reporting.guesses import Guess
from tomorecon.textfiles.decoding import decode
from tomorecon.textfiles.tables import read_table

_ROW_LABELS = {"index", "row", "view"}
_LOGGED = {"time", "timestamp", "exposure", "frame", "projection"}


def is_text(head: bytes) -> bool:
    """Tell whether a file's first bytes are text."""
    return decode(head) is not None


def read(path: Path, dataset: str | None) -> Contents:
    """Read the table, without the columns that hold its angles or number its rows."""
    header, table = read_table(path)
    if not header and _numbers_columns(table):
        guess = Guess("first row", "column numbers, which are left out", "a header of names above it")
        return Contents(InMemory(table[1:], path), guesses=[guess])
    if table.shape[1] < 2:
        return Contents(InMemory(table, path))
    angles, labels = _named_columns(header, table) if header else ([], [])
    if not angles and not labels:
        angles, labels = _bare_columns(table)
    if len(angles + labels) in (0, table.shape[1]):
        return Contents(InMemory(table, path))
    contents = Contents(InMemory(np.delete(table, angles + labels, axis=1), path))
    if labels == [0]:
        contents.guesses.append(Guess("first column", "row labels, which are left out", "another name in the header"))
    elif labels:
        text = f"{listing(column + 1 for column in labels)} are left out, because they label the rows"
        contents.guesses.append(Guess("columns", text, "other names in the header"))
    if angles:
        column = next((column for column in angles if np.any(table[:, column] != table[0, column])), angles[0])
        unit, source = unit_in_name(header[column]) if header else None, f"column {column + 1}"
        found = Angles(InMemory(table[:, column], path), unit, source if column else "the first column", guessed=True)
        contents.axes, contents.angles = ("angle", "ray"), lambda: found
    return contents


def _named_columns(header: list[str], table: Array) -> tuple[list[int], list[int]]:
    """Return the columns that the header marks as angles, and those that it marks as other labels of the rows."""
    angles = angle_columns(header)
    if len(angles) > 1 and 2 * len(angles) >= len(header) - 1:  # each column is a view
        angles = []
    labels = [column for column, name in enumerate(header) if words(name) & (_ROW_LABELS | _LOGGED)]
    labels = [column for column in labels if column not in angles and (angles or counts_rows(table[:, column]))]
    if 2 * len(labels) > len(header):
        labels = []
    if not header[0] and counts_rows(table[:, 0]):
        labels.insert(0, 0)
    elif not header[0] and not angles:
        angles = [0]
    return angles, labels


def _bare_columns(table: Array) -> tuple[list[int], list[int]]:
    """Find an outer column that is as even as angles or row numbers are, which no ray of a sinogram is."""
    if min(table.shape) < 8:
        return [], []
    for column, inner in ((0, 1), (table.shape[1] - 1, -2)):
        values, beside = table[:, column], table[:, inner]
        if not np.all(abs(beside) < 1e300) or even_step(beside) is not None:  # a ramp throughout
            continue
        if counts_rows(values):
            return [], [column]
        if fills_a_turn(values) and len(np.unique(values)) >= len(values) - 1:
            return [column], []
    return [], []


def _numbers_columns(table: Array) -> bool:
    """Tell whether the first row counts the columns from 0 or 1, and the next is not just such a ramp."""
    if len(table) < 2 or table.shape[1] < 4 or table[0, 0] not in (0, 1):
        return False
    first, second = (np.array_equal(row, row[0] + np.arange(len(row))) for row in table[:2])
    return first and not second

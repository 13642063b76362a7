"""Text: a sinogram with one row on each line."""

from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.angles import unit_in_name
from tomorecon.formats.inference.names import roles
from tomorecon.formats.scan import Guess
from tomorecon.formats.storage import InMemory
from tomorecon.text import decode, read_table


def is_text(head: bytes) -> bool:
    """Tell whether a file's first bytes are text."""
    return decode(head) is not None


def read(path: Path, dataset: str | None) -> Contents:
    """Read the table. A header can mark the first column as the angles, or as row numbers."""
    header, table = read_table(path)
    if not header and _numbers_columns(table):
        guess = Guess("first row", "column numbers, which are left out", "a header of names above it")
        return Contents(InMemory(table[1:], path), guesses=[guess])
    if len(header) < 2:
        return Contents(InMemory(table, path))
    first, rest = table[:, 0], InMemory(table[:, 1:], path)
    counts_rows = first[0] in (0, 1) and np.all(np.diff(first) == 1)
    if counts_rows and header[0].lower() in ("", "index", "row", "view"):
        return Contents(
            rest,
            guesses=[Guess("first column", "row numbers, which are left out", "another name in the header")],
        )
    if not header[0] or ("angle" in roles(header[0]) and "angle" not in roles(header[1])):
        angles = Angles(InMemory(first, path), unit_in_name(header[0]), "the first column", guessed=True)
        return Contents(rest, axes=("angle", "ray"), angles=lambda: angles)
    return Contents(InMemory(table, path))


def _numbers_columns(table: Array) -> bool:
    """Tell whether the first row counts the columns from 0 or 1, and the next is not just such a ramp."""
    if len(table) < 2 or table.shape[1] < 4 or table[0, 0] not in (0, 1):
        return False
    first, second = (np.array_equal(row, row[0] + np.arange(len(row))) for row in table[:2])
    return first and not second

"""CSV tables that are safe to open in a spreadsheet."""

import csv
import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `rows` under the union of their keys. A missing value is an empty cell."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def write_series(
    path: Path, columns: Sequence[str], groups: Iterable[tuple[Sequence[Any], Sequence[Sequence[float | None]]]]
) -> None:
    """Write groups of lines. Each has some cells that its lines share, then a count from 1, then series of numbers."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        for shared, series in groups:
            cells = list(map(_cell, shared))
            writer.writerows([*cells, count, *values] for count, values in enumerate(itertools.zip_longest(*series), 1))


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula. The apostrophe tells it not to.
    risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value.startswith(tuple("\t\r")))
    return f"'{value}" if risky else value

"""The one place that decodes users' text: encodings, separators and the spellings of numbers."""

import codecs
import csv
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.memory import require_memory

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_COMMENT = re.compile(r"""(?:^["']?|(?<=[\s,;]))#(?!N/A|[A-Z/0]+[!?]).*|^%.*""")  # not Excel's #N/A
_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|[.,]\d+|\d+,\d+))(?:[edq]([+-]?\d+)|((?<=\d{4})[+-]\d{3}))?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_PAIR = re.compile(r"[+\-\u2212]?\d+,(\d+)([eE][+-]?\d+)?")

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

    def names(self, start: int, width: int) -> list[str]:
        """Return the names of the `width` columns that start at ``rows[start]``, with any units, or none."""
        lines = [*self.comments, *(row.cells for row in self.rows[:start])][-2:]
        units = lines.pop() if len(lines) > 1 and all(map(_UNIT.fullmatch, lines[-1])) else []
        names = lines[-1] if lines else []
        if len(names) > width and not self.room:  # spaces part "angle (deg)" as well
            names = re.split(r" (?![(\[])", " ".join(names))
        if not width <= len(names) <= max(width, self.room):  # further names are those of empty columns
            return units if len(units) == width else []
        if len(units) < width and not self.room:  # with spaces, a blank unit leaves no trace of its column
            units = [unit for unit in units if re.search("deg|rad|°", unit.lower())]
            units = [units[0] if len(units) == 1 and _ANGLE.search(name) else "" for name in names]
        return [f"{name} {unit}".strip() for name, unit in zip(names[:width], units + [""] * width, strict=False)]


def decode(data: bytes) -> str | None:
    """Return `data` as text with ``\\n`` line ends, or None if it is binary."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, the zero bytes beside the first ASCII characters give the wide encodings away.
        zeros = tuple(byte == 0 for byte in data[:4])
        wide = {(0, 1, 1, 1): "32-le", (1, 1, 1, 0): "32-be", (0, 1, 0, 1): "16-le", (1, 0, 1, 0): "16-be"}
        encoding = "utf-" + wide.get(zeros, "8")  # type: ignore[arg-type]
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits and separators, so a wrong one can only misspell a title.
        text = data.decode("cp1252" if encoding.startswith("utf-8") else encoding, errors="replace")
    if _CONTROL.search(text):
        return None
    return _INVISIBLE.sub("", re.sub(r"\r*\n|\r", "\n", text))


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, UTF-16, UTF-32 or a legacy code page, with ``\\n`` line ends."""
    try:
        require_memory(30 * Path(path).stat().st_size, f"Reading {path} as text", "Use a binary format.")
        text = decode(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if text is None:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text


def parse_number(cell: str) -> float | None:
    """Return the number in `cell`, or None.

    It takes a decimal point or comma, a Unicode minus, Fortran's exponents (``1.5D-3``), a degree sign,
    ``nan``, ``inf``, and digit groups that cannot be a fraction (``1,234.5``, but ``1,234`` is 1.234).
    """
    if "_" not in cell:  # Python's own digit groups are nobody else's
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.translate(_SIGNS).strip().removesuffix("°").strip().lower()
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if match := _GROUPED.fullmatch(text):
        return float(text.replace(match[1], "").replace(",", "."))
    return float(text) if re.fullmatch(r"[+-]?(nan|inf|infinity)", text) else None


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


def read_numbers(path: str | os.PathLike[str]) -> Array:
    """Return a table of numbers as float64, shape (rows, columns), without its title and header lines."""
    return read_table(path)[1]


def read_table(path: str | os.PathLike[str]) -> tuple[list[str], Array]:
    """Return the columns' names, if a header gives them all, and the array of `read_numbers`."""
    sheet = read_sheet(path)
    rows = sheet.rows
    width = len(rows[-1].cells) if rows else 0
    start = next((index for index, row in enumerate(rows) if not _is_heading(row.cells, width)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    rows, width = rows[start:], len(rows[start].cells)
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
                f"{path}, line {line} has {len(cells)} values, but line {rows[0].line} has {width}. "
                "Give every row the same number of values."
            )
        values[:] = parsed
    return header, numbers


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
    return len({len(line.split()) for line in lines if not _is_heading(line.split())}) == 1


def _is_decimal_column(lines: list[str]) -> bool:
    """Tell whether lines such as ``1,5`` are one number each, where the file shows that they are."""
    body = [line.strip() for line in lines if not _is_heading(_split(line, ","))]
    values = [parse_number(line) for line in body]
    if not body or None in values or any("." in line or line.count(",") > 1 for line in body):
        return False
    fractions = [match[1] for line in body if (match := _PAIR.match(line)) and not match[2]]
    if len(fractions) < len(body) or any(len(part) > 1 and part[0] == "0" for part in fractions):
        return True
    if len(lines) > len(body) and len(_split(lines[-len(body) - 1], ",")) == 2:
        return False
    # Two columns of whole numbers do not merge into an even progression, as a list of angles does.
    digits = max(map(len, fractions))
    counter = [int(part) - int(fractions[0]) for part in fractions] == list(range(len(body)))
    even = len(body) > 2 and np.ptp(np.diff(np.array(values))) <= 1.01 * 10.0**-digits
    return bool(even and not counter and (len(set(fractions)) > 1 or fractions[0] == "0"))


def _is_heading(cells: list[str], width: int = 0) -> bool:
    """Tell a title or header from a row of `width` numbers, even from one with a slip in it."""
    values = [parse_number(cell) for cell in cells]
    numbers = [value for value in values if value is not None]
    if 2 * len(numbers) <= len(cells) or len(numbers) < min(len(cells), width - 1):
        return True
    if values[0] is not None and not (values[-1] is None and _ANGLE.search(cells[-1])):
        return False
    # A label, beside the columns' numbers or positions.
    steps = np.diff(np.nan_to_num(numbers, posinf=0, neginf=0) / 2)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _refuse_pairs(path: str | os.PathLike[str], rows: list[Row]) -> None:
    """Refuse a file in which every line could be two whole numbers or one with a decimal comma."""
    lines = read_text(path).split("\n")
    if all(_PAIR.fullmatch(lines[row.line - 1].strip()) for row in rows):
        raise InputError(
            f"{path}, line {rows[0].line}: {','.join(rows[0].cells)!r} could be one number or two. "
            "Write decimal points, or separate the columns with spaces."
        )


def _without_digit_groups(path: str | os.PathLike[str], rows: list[Row]) -> list[Row]:
    """Settle cells such as ``1,234`` by the decimal mark that the rest of the table uses."""
    if not any("," in cell for row in rows for cell in row.cells):
        return rows
    doubtful = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
    marks: set[str] = set()
    doubts: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            if doubtful.fullmatch(cell):
                doubts.setdefault(cell[-4], (line, cell))
            elif (last := re.search(r"([.,])[^.,]*$", cell)) and parse_number(cell) is not None:
                marks.add(last[1] if cell.count(last[1]) == 1 else ".,"[last[1] == "."])
    if len(marks) == 1:
        group = "," if "." in marks else "."
        return [
            Row(line, [cell.replace(group, "") if doubtful.fullmatch(cell) else cell for cell in cells])
            for line, cells in rows
        ]
    if doubts and (marks or len(doubts) > 1 or ";" not in read_text(path)):
        line, cell = min(doubts.values())
        raise InputError(
            f"{path}, line {line}: the mark in {cell!r} could start a fraction or group thousands. "
            "Save the numbers with decimal points and without digit groups."
        )
    return rows

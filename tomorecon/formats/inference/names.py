"""What the name of a file or variable says about its role in a scan."""

import glob
import os
import re
import string
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fnmatch import fnmatch
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array

_NUMBER = re.compile(r"([-+\u2212]*)(\d+)(?:\.(\d+))?")
_GZIPPED = re.compile(r".\.(fits?|fts|edf)\.gz$", re.IGNORECASE)
_ROLES = {
    "dark": r"dark(s|fields?|current|frames?|images?|end|hst)?|df|dc",
    "flat": r"(flat|white)(s|fields?|frames?|images?)?|brightfields?|refs?|refhst|ob|openbeams?|ff|i0|blank(scan)?",
    "angle": r"(rotation|tilt|proj)?ang(les?|s)?(deg|rad)?|thetas?|tilts?|rot|rotation|omega|phi",
    "image": r"phantom|truth|true|gt|recon(struction)?|mask|image|img|volume",
}
# Words that go with those of a role, and name no sample.
FILLER_WORDS = frozenset(
    {
        "field",
        "fields",
        "current",
        "frames",
        "images",
        "tiffs",
        "fits",
        "fit",
        "fts",
        "edf",
        "raw",
        "hst",
        "list",
        "deg",
        "rad",
    }
    | {"before", "after", "pre", "post", "start", "end"}
)
# An angle written without sign or point, such as m12p5deg for -12.5°.
_SPELLED = re.compile(
    r"(?:(?<![^\W_])(m|n|neg|minus|p|pos|plus))?(?<!\d)(\d+)(?:[p,.](\d+))?(?=[_ ]?(?:deg|°))", re.IGNORECASE
)


class Slot(NamedTuple):
    """One of the numbers in the names of a series, with the text on either side of it."""

    before: str
    after: str
    values: Array
    digits: list[str]  # without sign and fraction
    decimal: bool


def unzipped(path: Path) -> Path:
    """Return the name that a gzipped FITS or EDF file has once it is unpacked, and any other name as it is."""
    return path.with_suffix("") if _GZIPPED.search(path.name) else path


def suffix_of(path: Path) -> str:
    """Return the suffix that tells a file's format, in lower case: ``.fits`` for ``a.FITS.gz``."""
    return unzipped(path).suffix.lower()


def words(name: str) -> set[str]:
    """Split ``darkField_02`` into ``{"dark", "field"}``."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower().replace("θ", " theta ")
    return set(re.findall(r"\bi0\b|[a-z]+", re.sub(r"open[\W_]beam", "openbeam", name).replace("_", " ")))


def roles(name: str, ignore: Iterable[str] = ()) -> list[str]:
    """Return those of "dark", "flat", "angle" and "image" that `name` suggests, in that order."""
    return list(_roles(frozenset(words(name).difference(ignore))))


@lru_cache(maxsize=256)  # the thousands of files in a series have the same words
def _roles(found: frozenset[str]) -> tuple[str, ...]:
    return tuple(role for role, pattern in _ROLES.items() if any(re.fullmatch(pattern, word) for word in found))


def _plain(name: str) -> str:
    """Spell the angle in a name with a sign and a point."""

    def respell(match: re.Match[str]) -> str:
        sign = "-" if (match[1] or "p")[0] in "mnMN" else ""
        return sign + match[2] + (f".{match[3]}" if match[3] else "")

    return _SPELLED.sub(respell, name)


def slots(files: Sequence[Path]) -> list[Slot]:
    """Return the numbers in the names of a series, or none if the names differ in more than their numbers."""
    stems = [_plain(unzipped(file).stem) for file in files]
    texts, *others = {tuple(_NUMBER.split(stem)[::4]) for stem in stems}
    if others:
        return []
    found = []
    for place, numbers in enumerate(zip(*map(_NUMBER.findall, stems), strict=True)):
        values = np.array([float(value) for value, _ in _values(numbers, texts[place])])
        decimal = any(fraction for *_, fraction in numbers)
        found.append(Slot(texts[place], texts[place + 1], values, [digits for _, digits, _ in numbers], decimal))
    return found


def series_pattern(path: Path) -> str:
    """Return the name with ``*`` for each number, which all files of a series share."""
    return re.sub(r"[-+\u2212]*\d[\d.]*", "*", _plain(unzipped(path).stem)) + unzipped(path).suffix


def pattern_for(series: Sequence[Path], files: Sequence[Path]) -> Path:
    """Return the simplest pattern that matches all of `series` and none of the other `files`, or else the closest."""
    names, digit = [file.name for file in series], "[0-9]"
    start = os.path.commonprefix(names).rstrip(string.digits)  # noqa: RUF071  (these are names, not paths)
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1].lstrip(string.digits)  # noqa: RUF071
    width = len(names[0]) - len(start) - len(end)
    middles = ["*", f"{digit}*", f"*{digit}", f"{digit}*{digit}", digit * width, "?" * width]
    patterns = [series_pattern(series[0]), *(glob.escape(start) + middle + glob.escape(end) for middle in middles)]

    def mistakes(pattern: str) -> int:
        return len({file.name for file in files if fnmatch(file.name, pattern)}.symmetric_difference(names))

    return series[0].parent / min(patterns, key=mistakes)


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sort ``p2`` before ``p10``, and within a series ``t_-10`` before ``t_-2.5`` before ``t_1``."""

    def by_digits(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", str(path).lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    ordered = sorted(paths, key=by_digits)
    series = defaultdict(list)
    for place, path in enumerate(ordered):
        series[path.parent, tuple(_NUMBER.split(_plain(unzipped(path).name))[::4])].append(place)
    for (_, texts), places in series.items():
        files = [ordered[place] for place in places]
        numbers = zip(*(_NUMBER.findall(_plain(unzipped(file).name)) for file in files), strict=True)
        columns = [_values(slot, before) for slot, before in zip(numbers, texts, strict=False)]
        for place, (*_, file) in zip(places, sorted(zip(*columns, files, strict=True)), strict=True):
            ordered[place] = file
    return ordered


def _values(numbers: Sequence[tuple[str, str, str]], before: str) -> list[tuple[Decimal, int]]:
    """Return sort keys for the (marks, digits, fraction) that follow the text `before` in the names of a series."""
    dashes = [len(marks.replace("+", "")) for marks, _, _ in numbers]
    separators, apart = min(dashes), not before[-1:].isalnum()
    if separators == max(dashes):  # if every name has a hyphen, it is a minus only after _ or =, as in t_-20
        padded = any(len(digits) > 1 and digits[0] == "0" and not fraction for _, digits, fraction in numbers)
        separators -= bool(separators and before.endswith(("_", "=")) and not padded)
    elif not apart and dashes.count(separators) == 1 and len(numbers) > 3:
        separators += int(numbers[dashes.index(separators)][1]) != 0  # a stray img1 among img-1, img-2, ...
    sizes = {(digits, fraction): Decimal(f"{digits}.{fraction}") for _, digits, fraction in numbers}
    # In scan1.9, scan1.10 the point only separates.
    decimal = len({int(digits) for digits, _ in sizes}) > 1 or all(int(digits) == 0 for digits, _ in sizes)
    decimal = decimal and len({(digits, size) for (digits, _), size in sizes.items()}) == len(sizes)
    keys = []
    for count, (_, digits, fraction) in zip(dashes, numbers, strict=True):
        sign = -1 if count > separators else 1
        keys.append(
            ((sizes[digits, fraction] if decimal else Decimal(digits)).copy_sign(sign), sign * int(fraction or 0))
        )
    return keys


def beside(file: Path, *names: str) -> list[Path]:
    """Return those of the files `names` that lie beside `file`, in any case, as Windows would find them."""
    there = {path.name.lower(): path for path in file.parent.iterdir()}
    return [there[name] for name in dict.fromkeys(map(str.lower, names)) if name in there and there[name].is_file()]


def quoted(text: object) -> str:
    """Return `text` as it is typed in this system's shell. cmd.exe knows no single quotes."""
    return f'"{text}"' if os.name == "nt" else f"'{text}'"


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")

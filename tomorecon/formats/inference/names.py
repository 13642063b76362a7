"""What the name of a file or variable says about its role in a scan."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

_NUMBER = re.compile(r"([-+\u2212]*)(\d+)(?:\.(\d+))?")
_ROLES = {
    "dark": r"dark(s|fields?|current)?|df|dc",
    "flat": r"(flat|white)(s|fields?)?|brightfields?|refs?|refhst|ob|openbeam|ff|i0",
    "angle": r"(rotation|tilt|proj)?ang(les?|s)?(deg|rad)?|thetas?|tilts?|rot|rotation|omega|phi",
    "image": r"phantom|truth|true|gt|recon(struction)?|mask|image|img|volume",
}


def words(name: str) -> set[str]:
    """Split ``darkField_02`` into ``{"dark", "field"}``."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return set(re.findall(r"\bi0\b|[a-z]+", re.sub(r"open[\W_]beam", "openbeam", name).replace("_", " ")))


def roles(name: str, ignore: Iterable[str] = ()) -> list[str]:
    """Return those of "dark", "flat", "angle" and "image" that `name` suggests, in that order."""
    found = words(name).difference(ignore)
    return [role for role, pattern in _ROLES.items() if any(re.fullmatch(pattern, word) for word in found)]


def series_pattern(path: Path) -> str:
    """Return the name with ``*`` for each number, which all files of a series share."""
    return re.sub(r"[-+\u2212]*\d[\d.]*", "*", path.stem) + path.suffix


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sort ``p2`` before ``p10``, and within a series ``t_-10`` before ``t_-2.5`` before ``t_1``."""

    def by_digits(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", str(path).lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    ordered = sorted(paths, key=by_digits)
    series = defaultdict(list)
    for place, path in enumerate(ordered):
        series[path.parent, tuple(_NUMBER.split(path.name)[::4])].append(place)
    for (_, texts), places in series.items():
        files = [ordered[place] for place in places]
        slots = zip(*(_NUMBER.findall(file.name) for file in files), strict=True)
        columns = [_values(slot, before) for slot, before in zip(slots, texts, strict=False)]
        for place, (*_, file) in zip(places, sorted(zip(*columns, files, strict=True)), strict=True):
            ordered[place] = file
    return ordered


def _values(numbers: Sequence[tuple[str, str, str]], before: str) -> list[tuple[Decimal, int]]:
    """Return sort keys for the (marks, digits, fraction) that follow the text `before` in the names of a series."""
    dashes = [len(marks.replace("+", "")) for marks, _, _ in numbers]
    separators, apart = min(dashes), not before[-1:].isalnum()
    if separators == max(dashes):  # a hyphen in every name is a sign only in the likes of t_-20, t_-10
        padded = any(len(digits) > 1 and digits[0] == "0" and not fraction for _, digits, fraction in numbers)
        separators -= bool(separators and before.endswith(("_", "=")) and not padded)
    elif not apart and dashes.count(separators) == 1 and len(numbers) > 3 and int(numbers[0][1]) != 0:
        separators += 1  # a stray img1 among img-1, img-2, ...
    sizes = {(digits, fraction): Decimal(f"{digits}.{fraction}") for _, digits, fraction in numbers}
    # In scan1.9, scan1.10 the point only separates.
    decimal = len({int(digits) for digits, _ in sizes}) > 1 or all(int(digits) == 0 for digits, _ in sizes)
    decimal = decimal and len({(digits, size) for (digits, _), size in sizes.items()}) == len(sizes)
    keys = []
    for count, (_, digits, fraction) in zip(dashes, numbers, strict=True):
        sign = -1 if count > separators else 1
        keys.append((sign * (sizes[digits, fraction] if decimal else Decimal(digits)), sign * int(fraction or 0)))
    return keys


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")

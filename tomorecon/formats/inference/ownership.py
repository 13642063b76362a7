"""Which of several scans a file beside them is named after."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path

from tomorecon.formats.inference.names import FILLER_WORDS, roles

Name = tuple[str | int, ...]


def name_of(text: str) -> Name:
    """Return the words and numbers that tell scans apart: ``("scan", 1)`` for ``Scan01_tilt_angles``."""
    return tuple(token for token in _tokens(text) if not _is_role(token) and token not in FILLER_WORDS)


def name_before_role(text: str) -> Name:
    """Return the scan's part of a name such as ``scan1_flat_003``, whose later numbers count frames."""
    tokens = takewhile(lambda token: not _is_role(token), _tokens(text))
    name = tuple(token for token in tokens if token not in FILLER_WORDS)
    return name if any(isinstance(token, str) for token in name) else ()


def name_of_series(files: Sequence[Path]) -> Name:
    """Return the start that the names of a series share."""
    columns = zip(*(name_of(file.stem) for file in files), strict=False)
    return tuple(column[0] for column in takewhile(lambda column: len(set(column)) == 1, columns))


def likeness(name: Name, scans: Iterable[Name]) -> int:
    """Return 2 if `name` is that of one of `scans`, 1 if it is akin, -1 if it differs by number, and otherwise 0."""
    scores = [_likeness(name, scan) for scan in scans if name and scan]
    return max(scores, key=lambda score: (score > 0, abs(score)), default=0)


def is_list_of(angle_list: Path, scan: Path) -> bool:
    """Tell whether a list is named after the file `scan`, or after the series that `scan` was made from.

    ``a.tlt`` is the list of ``a_ali.mrc`` and ``a_bin4.mrc``, but ``a_2.mrc`` and ``a_b.mrc`` are other series.
    """
    stem, name = angle_list.stem.lower(), scan.name.lower()
    rest = scan.stem[len(stem) :]
    if not name.startswith(stem) or name[len(stem) :][:1].isalnum():
        return False
    return not re.match(r"[\W_]+(\d+(\.\d+)?|[a-z])(?![^\W_]|\.\d)", rest, re.IGNORECASE)


def _likeness(name: Name, scan: Name) -> int:
    if name == scan:
        return 2
    numbers, own = ([token for token in each if isinstance(token, int)] for each in (name, scan))
    words, own_words = ([token for token in each if isinstance(token, str)] for each in (name, scan))
    if not words:  # angles_2 beside scan2
        return int(numbers == own)
    shared = min(len(words), len(own_words))
    if not shared or words[:shared] != own_words[:shared]:
        return 0
    shorter, longer = sorted((name, scan), key=len)
    if longer[: len(shorter)] == shorter and isinstance(longer[len(shorter)], str):
        return 1
    return -1 if numbers and own and numbers != own else 0


def _tokens(text: str) -> list[str | int]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower()
    found = re.findall(r"[^\W\d_]+|\d+", re.sub(r"open[\W_]beam|(?<![^\W_])i0(?![^\W_])", "flat", text))
    # Eight digits are a date, which a scan's files need not share.
    return [int(token) if token.isdecimal() else token for token in found if not token.isdecimal() or len(token) != 8]


def _is_role(token: str | int) -> bool:
    return isinstance(token, str) and bool({"flat", "dark", "angle"}.intersection(roles(token)))

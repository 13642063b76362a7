"""The scans of a batch, and a name of its own for each one's output."""

import glob
import itertools
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.formats.inference.names import natural_order, unzipped

_RESERVED = ("index", "scans")  # the batch's own files, which a scan's report or folder must not replace


def scan_paths(inputs: Any) -> list[Path]:
    """Return the scans as absolute paths, each once. A pattern stands for every scan that it matches."""
    if isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    try:
        texts = [os.path.expanduser(each) for each in inputs]  # noqa: PTH111  (Path.expanduser raises on "~x")
    except TypeError:
        raise InputError("A batch takes the paths of scans. For arrays, call reconstruct on each.") from None
    paths: dict[Path, Path] = {}
    for text in texts:
        matches = [] if os.path.lexists(text) else natural_order(map(Path, glob.glob(text)))  # noqa: PTH207
        for path in matches or [Path(text)]:  # one that is missing is reported with the other bad scans
            paths.setdefault(path.resolve(), Path(os.path.abspath(path)))  # noqa: PTH100  (a link keeps its name)
    if not paths:
        raise InputError("A batch needs at least one scan.")
    return list(paths.values())


def output_names(paths: Sequence[Path]) -> list[str]:
    """Return each scan's stem. Where two would share one, the folders above them or their suffixes are added.

    Names that differ only in their letter case count as one, as they do on Windows and macOS.
    """
    choices = [_longer_and_longer(path, paths) for path in paths]
    names = [each.pop(0) for each in choices]
    while True:
        counts = Counter(name.casefold() for name in [*names, *_RESERVED])
        clashes = [place for place, name in enumerate(names) if counts[name.casefold()] > 1 and choices[place]]
        if not clashes:
            break
        for place in clashes:
            names[place] = choices[place].pop(0)
    taken = set(_RESERVED)
    for place, name in enumerate(names):
        numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
        names[place] = next(each for each in numbered if each.casefold() not in taken)
        taken.add(names[place].casefold())
    return names


def _longer_and_longer(path: Path, paths: Sequence[Path]) -> list[str]:
    stem = _stem(path)
    names = [stem]
    namesakes = [other for other in paths if other != path and _stem(other).casefold() == stem.casefold()]
    if path.suffix and any(other.parent == path.parent and other.suffix != path.suffix for other in namesakes):
        names.append(f"{stem}_{path.suffix[1:]}")
    if not namesakes or any(other.parent != path.parent for other in namesakes):
        for folder in reversed(path.parent.parts[1:]):
            names.append(f"{folder}_{names[-1]}")
    return names


def _stem(path: Path) -> str:
    return (path.name if os.path.isdir(path) else unzipped(path).stem) or "scan"  # noqa: PTH112  (it never raises)

"""The numbered views that a header lists, and the logs of their angles."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.inference.names import beside
from tomorecon.formats.readers import bitmaps, png, tiff
from tomorecon.formats.storage import Stack, Stored, reading
from tomorecon.reporting.guesses import Guess, Suspect
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number

VIEW_SUFFIXES = (".tif", ".tiff", ".png", *bitmaps.SUFFIXES)  # a view in two formats is taken in the earlier
_MOST_MISSING = 0.02


class Views(NamedTuple):
    """The views that are there, and the place of each among those that are `listed`."""

    stored: Stored
    places: Array
    listed: int
    guesses: list[Guess]


class Naming(NamedTuple):
    """How a scanner names its views: a prefix, then a number from `first`, padded to `digits`."""

    prefix: str
    digits: int
    first: int

    def name(self, place: int) -> str:
        """Return the name of a view, without its suffix."""
        return self.prefix + str(self.first + place).zfill(self.digits)

    def find(self, folder: Path) -> dict[int, Path]:
        """Return the files in `folder` by their place. The width is strict, since a prefix may end in digits."""
        pattern, found = re.compile(re.escape(self.prefix) + "([0-9]+)", re.IGNORECASE), {}
        for file in _images(folder):
            match = pattern.fullmatch(file.stem)
            if match and str(int(match[1])).zfill(self.digits) == match[1]:
                found[int(match[1]) - self.first] = file
        return found


def open_views(header: Path, ways: Sequence[tuple[Path, Naming]], count: int, shape: tuple[int, int]) -> Views:
    """Open the `count` views of `shape` that `header` lists, in the first folder and naming of `ways` that fits.

    Only files that exist are visited, so an absurd count in a damaged header costs nothing.
    """
    folder, naming = next((way for way in ways if 0 in way[1].find(way[0])), ways[0])
    files, guesses = naming.find(folder), []
    if not files and (renamed := _renamed(header, folder, naming, count)):
        text = f"{renamed.name(0)} onwards, the only series of the right length, because there is no {naming.name(0)}"
        naming, files, guesses = renamed, renamed.find(folder), [Guess("views", text, "a pattern as the input")]
    if not files:
        raise InputError(
            f"{header} lists {count} views from {naming.name(0)} on, but {folder} holds none of them. "
            "Keep the header with its projections, under the names that the scanner gave them."
        )
    places = sorted(place for place in files if 0 <= place < count)
    guesses += check_missing(header, places, count, naming)
    if set(files).difference(places, [count]):  # scanners repeat the first view after a full turn
        text = f"the {count} that {header.name} lists, without {len(files) - len(places)} more that are named alike"
        guesses.append(Guess("views", text, "another count in the header"))
    parts = [_view(header, files[place], shape) for place in places]
    return Views(Stack(parts), np.array(places), count, guesses)


def check_missing(header: Path, places: Sequence[int], count: int, naming: Naming) -> list[Guess]:
    """Refuse a scan that lacks many views. A few do little harm, because the others keep their angles."""
    missing = count - len(places)
    if not missing:
        return []
    first = naming.name(next((wanted for wanted, place in enumerate(places) if place != wanted), len(places)))
    if missing > _MOST_MISSING * count:
        raise InputError(
            f"{header} lists {count} views, but only {len(places)} are there; the first one missing is {first}. "
            "The scan or its copy was cut short. Copy it again."
        )
    which = f"{first} is" if missing == 1 else f"{first} and {missing - 1} more are"
    text = f"{len(places)} of the {count} in {header.name}, each at its own angle, because {which} missing"
    return [Suspect("views", text, "--angles")]


def logged_angles(log: Path, count: int) -> Array | None:
    """Return the angles in lines that start with a view's number, from 1, and its angle; or None if any lacks."""
    try:
        lines = read_text(log).split("\n")
    except InputError:
        return None
    angles = {}
    for line in lines:
        # A later line wins, since the totals at the top of a Nikon log look like a view's line.
        if match := re.match(r"\s*([0-9]{1,9})[:\s]+(\S+)", line):
            angles[int(match[1])] = parse_number(match[2])
    values = np.array([angles.get(number) for number in range(1, count + 1)], float)
    return np.unwrap(values, period=360) if np.all(abs(values) < 1e9) and np.ptp(values) > 0 else None


def _images(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.suffix.lower() in VIEW_SUFFIXES and file.name[0] != "."]
    return sorted(files, key=lambda file: (-VIEW_SUFFIXES.index(file.suffix.lower()), file.name))


def _renamed(header: Path, folder: Path, naming: Naming, count: int) -> Naming | None:
    """Return the one series that has the header's count, unless it has a header of its own."""
    series = defaultdict(set)
    for file in _images(folder):
        if re.fullmatch("[0-9]+", number := file.stem[-naming.digits :]):
            series[file.stem[: -naming.digits]].add(int(number) - naming.first)
    fitting = [
        prefix
        for prefix, places in series.items()
        if len(places - {count}) == count
        and min(places) == 0
        and max(places) <= count
        and set(beside(header, prefix + header.suffix, prefix[:-1] + header.suffix)) <= {header}
    ]
    return naming._replace(prefix=fitting[0]) if len(fitting) == 1 else None


def _view(header: Path, path: Path, shape: tuple[int, int]) -> Stored:
    with reading(path):
        with path.open("rb") as file:
            head = file.read(16)
        if head.startswith(tiff.SIGNATURES):
            view = tiff.read(path, None, as_stored=True).data
        elif head.startswith(png.SIGNATURE):
            view = png.read(path, None).data
        elif bitmaps.is_bmp(head) or bitmaps.is_jpeg(head):
            view = bitmaps.read(path, None).data
        else:
            raise InputError(f"{path} is {'no TIFF, PNG, BMP or JPEG image' if head else 'empty'}. Copy it again.")
    if view.shape not in (shape, (1, *shape)):
        raise InputError(
            f"{header} describes views of {shape[0]} rows and {shape[1]} columns, but {path.name} has shape "
            f"{view.shape}. If the views were cropped or binned, correct the header's sizes and pixel size to match."
        )
    return view

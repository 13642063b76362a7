"""A folder of projections, with the flats, darks and angle list that lie in or beside it."""

import re
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.inference.angles import TILT_SUFFIXES
from tomorecon.formats.inference.names import listing, natural_order, roles, series_pattern, words
from tomorecon.formats.readers.registry import read_angle_file, read_file
from tomorecon.formats.scan import Doubt, Guess
from tomorecon.formats.storage import Stack, Stored

_IMAGE_SUFFIXES = (".tif", ".tiff", ".png")
_LIST_SUFFIXES = (".txt", ".csv", ".dat", ".npy", *TILT_SUFFIXES)
_FOLDER_WORDS = {"field", "fields", "current", "frames", "images", "tiffs", "before", "after", "pre", "post"}


def read(folder: Path, matches: list[Path] | None = None) -> Contents:
    """Read the images of `folder`, or those of its one subfolder of projections, or just `matches`."""
    places = [folder, folder.parent]
    if matches is None:
        # A stray picture or two does not outrank a subfolder of projections.
        own = len(by_role(images(folder))[None])
        subfolders = [path for path in _entries(folder) if path.is_dir() and not _folder_role(path, folder)]
        inner = [path for path in subfolders if own < 3 and len(images(path)) > own]
        if len(inner) > 1:
            raise InputError(f"{folder} holds several folders of images. Name one: {listing(inner)}.")
        if not inner and not _projections(folder):
            raise InputError(
                f"{folder} holds no TIFF or PNG projections, other than any named as flats or darks. "
                "Name a scan's own file or folder, or give a pattern in quotes."
            )
        places = [inner[0], folder] if inner else places
    files, guesses = (matches, []) if matches else _one_series(_projections(places[0]))
    contents = read_file(files[0])[1]
    if len(files) > 1:
        contents = Contents(stack(files), pixel_widths=contents.pixel_widths)
    contents.guesses += guesses + _gaps(files)
    if contents.record is None:
        contents.angles = partial(_angles, places)
        contents.flats = partial(_reference, places, files, contents.data, "flat")
        contents.darks = partial(_reference, places, files, contents.data, "dark")
    return contents


def images(folder: Path) -> list[Path]:
    """Return the TIFF and PNG files in `folder`, in natural order."""
    return [path for path in _entries(folder) if path.suffix.lower() in _IMAGE_SUFFIXES]


def stack(files: list[Path]) -> Stored:
    """Return the images in `files`, one after the other."""
    parts = [read_file(file)[1].data for file in files]
    return parts[0] if len(parts) == 1 else Stack(parts)


def _entries(folder: Path) -> list[Path]:
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except PermissionError:  # a neighbour that is none of our business
        return []
    return natural_order(paths)


def _role(path: Path, ignore: frozenset[str] = frozenset()) -> str | None:
    return next((role for role in roles(path.stem, ignore) if role in ("flat", "dark")), None)


def by_role(files: list[Path]) -> dict[str | None, list[Path]]:
    """Sort files into flats, darks and the rest. Words in every name, as in ``white_oak_1``, say nothing."""
    shared = frozenset(set.intersection(*(words(file.stem) for file in files)) if len(files) > 1 else ())
    if all(_role(Path(word)) for word in shared):  # flat_1, flat_2
        shared = frozenset()
    return {role: [file for file in files if _role(file, shared) == role] for role in ("flat", "dark", None)}


def _projections(folder: Path) -> list[Path]:
    """Return the images that are no flats or darks, or else a series such as ``white_oak_*`` beside ``flat_*``."""
    files = images(folder)
    plain = by_role(files)[None]
    if len(plain) >= 3 or not files:
        return plain
    main = Counter(map(series_pattern, files)).most_common(1)[0][0]
    series = [file for file in files if series_pattern(file) == main]
    others = {word for file in set(files).difference(series) for word in words(file.stem)}
    if len(series) < 3 or not _subjects(words(series[0].stem) - others):
        return plain
    return [file for file in files if series_pattern(file) == main or file in plain]


def _subjects(found: set[str]) -> set[str]:
    """Return the words that are not part of the usual names for flats and darks."""
    return {word for word in found - _FOLDER_WORDS if not _role(Path(word))}


def _one_series(files: list[Path]) -> tuple[list[Path], list[Guess]]:
    """Leave out strays such as a preview, and refuse two series of like size."""
    (main, count), *others = Counter(map(series_pattern, files)).most_common()
    if count == 1 or not others:
        return files, []
    if 2 * others[0][1] > count:
        raise InputError(
            f"{files[0].parent} holds several series of images: {listing([main, *dict(others)])}. "
            f"Name one with a pattern in quotes, such as '{files[0].parent / main}', and flats and darks likewise "
            "with --flat and --dark."
        )
    strays = listing((file.name for file in files if series_pattern(file) != main), 3)
    text = f"the {count} files {main}, without {strays}"
    if numbered := [f"'{files[0].parent / name}'" for name, _ in others if "*" in name]:
        text += f"; if any are flats or darks, give --flat or --dark their pattern: {listing(numbered, 4)}"
    else:
        text += "; if any is a flat or a dark, name it with --flat or --dark"
    guess = Guess("projections", text, "a pattern as the input")
    return [file for file in files if series_pattern(file) == main], [guess]


def _gaps(files: list[Path]) -> list[Guess]:
    """Point out holes in otherwise even file numbers: evenly spaced angles would then be wrong."""
    found = [re.findall(r"\d+", file.stem) for file in files]
    for numbers in zip(*(each[::-1] for each in found), strict=False):
        steps = np.diff([float(number) for number in numbers])
        if len(steps) < 2 or steps.min() <= 0:
            continue
        holes = steps >= 2 * np.median(steps)
        if not holes.any() or np.mean(steps == steps.min()) < 0.5:
            return []
        count, first = int(np.sum(steps[holes] // steps.min() - 1)), files[np.argmax(holes)].name
        text = f"consecutive views, although the numbers jump after {first}, and {count} in all are missing"
        return [Doubt("projections", text, "--angles")]
    return []


def taken_after(files: list[Path], place: Path) -> Array | None:
    """Say which frames their names below `place` put after the scan, if those of some do and of others do not."""
    after = np.array([bool(words(str(file.relative_to(place))) & {"after", "post", "end"}) for file in files])
    return after if 0 < after.sum() < len(after) else None


def _folder_role(path: Path, scan: Path) -> str | None:
    """Take ``flats`` and ``oak_flats_after`` beside ``oak`` for flats, but not ``white_pine``."""
    return None if _subjects(words(path.name) - words(scan.name)) else _role(path)


def _closest(paths: list[Path], scan: Path) -> list[Path]:
    """Keep those that are named after the folder `scan`, if any are."""
    name = re.compile(rf"(?<![^\W_]){re.escape(scan.name)}(?![^\W_])")
    return [path for path in paths if name.search(path.name)] or paths


def _reference(places: list[Path], views: list[Path], data: Stored, role: str) -> Reference | None:
    used, shared = set(views), frozenset.intersection(*(frozenset(words(file.stem)) for file in views))

    def role_of(file: Path) -> str | None:
        # Beside dark_oak_1, dark_1 is still a dark.
        return _role(file, shared) or (
            _role(file) if not _subjects(words(file.stem)) and not shared <= words(file.stem) else None
        )

    for place in places:
        found = [file for file in images(place) if file not in used and role_of(file) == role]
        found += [
            path
            for path in _entries(place)
            if _folder_role(path, places[0]) == role and path != places[0] and path.is_dir()
        ]
        files = [file for path in _closest(found, places[0]) for file in (images(path) if path.is_dir() else [path])]
        if place != places[0]:  # what lies outside may belong to another scan
            files = [file for file in files if read_file(file)[1].data.shape[-2:] == data.shape[-2:]]
        if files:
            names = listing((file.relative_to(place) for file in files), 3)
            return Reference(stack(files), guessed_from=f"{names} in {place}", after=taken_after(files, place))
    return None


def _angles(places: list[Path]) -> Angles | None:
    for place in places:
        files = [
            file
            for file in _entries(place)
            if file.suffix.lower() in _LIST_SUFFIXES
            and (file.suffix.lower() in TILT_SUFFIXES or "angle" in roles(file.stem))
        ]
        files = _closest(files, places[0])
        if len(files) > 1:
            raise InputError(f"There are several angle lists: {listing(files)}. Choose one with --angles.")
        if files:
            return read_angle_file(files[0])._replace(guessed=True)
    return None

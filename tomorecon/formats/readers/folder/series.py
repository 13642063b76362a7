"""Finding the projections among a folder's files."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.colour import as_photographs
from tomorecon.formats.contents import Contents
from tomorecon.formats.frames import BY_SLICE
from tomorecon.formats.inference.angles import angle_values
from tomorecon.formats.inference.names import (
    listing,
    natural_order,
    pattern_for,
    quoted,
    series_pattern,
    suffix_of,
    words,
)
from tomorecon.formats.inference.numbering import missing_views
from tomorecon.formats.inference.stretching import STRETCHED, is_each_stretched
from tomorecon.formats.readers.binary import raw
from tomorecon.formats.readers.delimited import is_text
from tomorecon.formats.readers.dicom import series as dicom
from tomorecon.formats.readers.folder import profiles
from tomorecon.formats.readers.folder.angles import find_angles
from tomorecon.formats.readers.folder.files import (
    IMAGE_SUFFIXES,
    KINDS,
    OTHER_SUFFIXES,
    RAW_SUFFIXES,
    by_role,
    entries,
    folder_role,
    images,
    role_of,
    stack,
    subfolders,
    subjects,
)
from tomorecon.formats.readers.folder.references import find_reference
from tomorecon.formats.readers.lab import zeiss
from tomorecon.formats.readers.opening import Opener
from tomorecon.formats.readers.registry import read_head
from tomorecon.reporting.guesses import Guess

_SINOGRAM_WORDS = {"sino", "sinos", "sinogram", "sinograms"}
_VIEW_WORDS = {"proj", "projection", "view", "radio", "radiograph"}
_SLICE_WORDS = {"slice", "row"}  # programs also number the pages of any stack so, and then the values decide


@dataclass
class Series(Contents):
    """The images of several files."""

    places: Array | None = None  # if some files are missing, where the others belong in the full series
    gaps: Sequence[Guess] = ()  # warnings about the files' numbers, which hold unless each view's angle is listed
    files_are_views: bool = False  # then the values alone cannot make sinograms of them


def read(folder: Path, matches: list[Path] | None, opener: Opener) -> tuple[str, Contents]:
    """Read the views in `folder`, or those in its one subfolder of projections, or just `matches`.

    Return the name of their format with them.
    """
    places, files, guesses = [folder, folder.parent], matches, list[Guess]()
    if files is None and opener.layout is None:
        places, files = _find_dicom(folder)
    if files is None:
        places, files = _find_projections(folder, RAW_SUFFIXES if opener.layout else _view_suffixes(folder))
        files, guesses = _one_series(files)
    opener = _for_each_file(opener, files)
    with as_photographs() if len(files) > 1 else nullcontext():
        name, contents = _read_files(places[0], files, opener)
    contents.guesses[:0] = guesses
    if contents.record is None:
        frame, own = contents.data.shape[-2:], copy(contents)
        listed = partial(find_angles, contents, places, files)
        named = partial(find_reference, places, files, frame, opener, "flat")
        contents.angles, contents.flats = listed, named
        if name == dicom.NAME or (name == "Zeiss" and len(files) > 1):  # what they state outranks what lies beside
            contents.angles = lambda: own.angles() or listed()
            contents.flats = lambda: own.flats() or named()
        contents.darks = partial(find_reference, places, files, frame, opener, "dark")
    return name if name == dicom.NAME else "image folder", contents


def _read_files(folder: Path, files: list[Path], opener: Opener) -> tuple[str, Contents]:
    """Return the name of the first file's format, and the views of all."""
    if not opener.is_raw(files[0]) and dicom.dicom_files(files[:1]):
        return dicom.NAME, dicom.read_series(files, opener.dataset)
    name, first = opener.views(files[0])
    if len(files) == 1 or (first.record or {}).get("kind") == "result":  # which `load` refuses
        return name, first
    if name == "Zeiss":
        return name, zeiss.read_series(files)
    used = set(files)
    others = [file for file in entries(folder, [suffix_of(files[0])]) if file not in used and role_of(file)]
    places, gaps = missing_views(files, others)
    if name == "text" and (found := profiles.read_profiles(files)):
        return name, Series(**vars(found), places=places, gaps=gaps)
    _refuse_whole_scans(files, first, opener.views(files[1])[1])
    data = stack([first.data, *(opener.views(file)[1].data for file in files[1:])])
    series = Series(data, pixel_widths=first.pixel_widths, guesses=first.guesses, places=places, gaps=gaps)
    if is_each_stretched(data):
        series.guesses.append(STRETCHED)
    named = words(files[0].stem) & (_SINOGRAM_WORDS | _VIEW_WORDS) or words(folder.name) & _SINOGRAM_WORDS
    if named and named <= _SINOGRAM_WORDS:
        series.default_axes = BY_SLICE
    elif not words(files[0].stem) & _SLICE_WORDS:
        series.files_are_views = len(first.data.shape) == 2
    return name, series


def _find_dicom(folder: Path) -> tuple[list[Path], list[Path] | None]:
    """Return the places and the files of DICOM views, unless there are more of another kind."""
    below = [path for path in subfolders(folder) if not folder_role(path, folder)]
    found = {}
    for place in (folder, *below):
        pictures = entries(place, (*IMAGE_SUFFIXES, *OTHER_SUFFIXES))
        files = dicom.dicom_files(natural_order(set(entries(place)).difference(pictures)))
        if files and (views := by_role(files)[None]) and len(pictures) < max(len(views), 3):
            found[place] = views
        if place == folder and (found or len(pictures) >= 3):
            break
    if len(found) > 1:
        raise InputError(f"{folder} holds several folders of DICOM files. Name one: {listing(found)}.")
    if not found or folder in found:
        return [folder, folder.parent], found.get(folder)
    ((place, views),) = found.items()
    return [place, folder], views


def _refuse_whole_scans(files: list[Path], first: Contents, second: Contents) -> None:
    """Refuse to join files that are each a scan. The parts of one scan have angles that follow on from each other."""
    if first.record is None:
        try:
            listed = [contents.angles() for contents in (first, second)]
            angles = [angle_values(each) for each in listed if each]
        except InputError:  # damaged lists prove nothing, and are not used
            return
        if len(angles) < 2 or min(map(np.ptp, angles)) == 0:
            return
        shared = min(each.max() for each in angles) - max(each.min() for each in angles)
        interleaved = not np.isclose(angles[0].min(), angles[1].min())
        if interleaved or shared < max(map(np.ptp, angles)) / 2:
            return
    elif first.data.shape[0] == 1:
        return
    raise InputError(
        f"{listing((file.name for file in files), 3)} are each a whole scan, with its own angles, and cannot be "
        "joined into one. Name one file at a time."
    )


def _view_suffixes(folder: Path) -> tuple[str, ...]:
    """Return the usual suffixes of projections, unless the folder has hardly any such files and more of the others."""
    places = [folder, *(path for path in subfolders(folder) if not folder_role(path, folder))]

    def most(suffixes: tuple[str, ...]) -> int:
        return max(len(by_role(entries(place, suffixes))[None]) for place in places)

    usual, other = most(IMAGE_SUFFIXES), most(OTHER_SUFFIXES)
    if max(usual, other, most(raw.SUFFIXES)) < 3 and any(map(_holds_text_series, places)):
        return profiles.SUFFIXES
    return OTHER_SUFFIXES if usual < 3 and other > max(usual, 1) else IMAGE_SUFFIXES


def _holds_text_series(folder: Path) -> bool:
    files = images(folder, profiles.SUFFIXES)
    counts = Counter(map(series_pattern, files))
    series = [file for file in files if counts[series_pattern(file)] >= 3]
    return bool(series) and is_text(read_head(series[0]))


def _for_each_file(opener: Opener, files: list[Path]) -> Opener:
    """Let a raw shape be that of the whole scan, as well as that of one file."""
    if (layout := opener.layout) is None or len(layout.shape) != 3 or layout.shape[0] != len(files):
        return opener
    one_frame = files[0].stat().st_size == layout.skip + math.prod(layout.shape[1:]) * layout.dtype.itemsize
    return opener._replace(layout=layout._replace(shape=layout.shape[1:])) if one_frame else opener


def _find_projections(folder: Path, suffixes: tuple[str, ...]) -> tuple[list[Path], list[Path]]:
    """Return the folder of the projections with the one around it, and the projections."""
    files = images(folder, suffixes)
    # A stray picture or two does not outrank a subfolder of projections.
    own = len(by_role(files)[None])
    below = [path for path in subfolders(folder) if not folder_role(path, folder)] if own < 3 else []
    inner = [path for path in below if len(images(path, suffixes)) > own]
    if len(inner) > 1:
        raise InputError(f"{folder} holds several folders of images. Name one: {listing(inner)}.")
    places = [inner[0], folder] if inner else [folder, folder.parent]
    files = _projections(images(inner[0], suffixes) if inner else files)
    if suffixes != RAW_SUFFIXES and len(files) < 3:
        count = max(len(entries(path, raw.SUFFIXES)) for path in (folder, *below))
        if count > (2 if files else 0):
            raise InputError(f"{folder} holds raw files, which do not state their size. To read them, {raw.REMEDY}.")
    if not files:
        raise InputError(
            f"{folder} holds no {'raw' if suffixes == RAW_SUFFIXES else KINDS} projections, other than any named as "
            "flats or darks. Name a scan's own file or folder, or give a pattern in quotes."
        )
    return places, files


def _projections(files: list[Path]) -> list[Path]:
    """Return the images that are no flats or darks, or else a series such as ``white_oak_*`` beside ``flat_*``."""
    plain = by_role(files)[None]
    if len(plain) >= 3 or not files:
        return plain
    main = Counter(map(series_pattern, files)).most_common(1)[0][0]
    series = [file for file in files if series_pattern(file) == main]
    others = {word for file in set(files).difference(series) for word in words(file.stem)}
    if len(series) < 3 or not subjects(words(series[0].stem) - others):
        return plain
    return [file for file in files if series_pattern(file) == main or file in plain]


def _one_series(files: list[Path]) -> tuple[list[Path], list[Guess]]:
    """Leave out strays such as a preview, and refuse two series of like size."""
    sizes = Counter(map(series_pattern, files))
    (main, count), *others = sizes.most_common()
    if count == 1 or not others:
        return files, []
    rivals = [name for name, size in sizes.items() if 2 * size > count]
    if len(tiffs := [name for name in rivals if name.lower().endswith((".tif", ".tiff"))]) == 1 and not any(
        name.lower().endswith(".png") for name in rivals
    ):  # a conversion of the FITS or EDF files beside it
        main, count, rivals = tiffs[0], sizes[tiffs[0]], tiffs
        others = [item for item in sizes.most_common() if item[0] != main]
    neighbours = entries(files[0].parent)

    def pattern(name: str) -> Path:
        return pattern_for([file for file in files if series_pattern(file) == name], neighbours)

    if len(rivals) > 1:
        raise InputError(
            f"{files[0].parent} holds several series of images: {listing(pattern(name).name for name in rivals)}. "
            f"Name one with a pattern in quotes, such as {quoted(pattern(main))}, and flats and darks "
            "likewise with --flat and --dark."
        )
    strays = listing((file.name for file in files if series_pattern(file) != main), 3)
    text = f"the {count} files {main}, without {strays}"
    if numbered := [quoted(pattern(name)) for name, _ in others[:12] if "*" in name]:
        text += f"; if any are flats or darks, give --flat or --dark their pattern: {listing(numbered, 4)}"
    else:
        text += "; if any is a flat or a dark, name it with --flat or --dark"
    guess = Guess("projections", text, "a pattern as the input")
    return [file for file in files if series_pattern(file) == main], [guess]

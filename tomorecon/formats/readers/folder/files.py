"""The images in a folder, and which of them are flats and darks by their names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.inference.names import FILLER_WORDS, natural_order, roles, suffix_of, unzipped, words
from tomorecon.formats.readers import bitmaps
from tomorecon.formats.readers.binary import edf, fits, raw
from tomorecon.formats.storage import Stack, Stored

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", *fits.SUFFIXES, *edf.SUFFIXES)
OTHER_SUFFIXES = (".xrm", *bitmaps.SUFFIXES)  # often previews or single images, so used only where no others are
RAW_SUFFIXES = (*raw.SUFFIXES, ".dat", "")
KINDS = "TIFF or PNG, FITS or EDF, BMP, JPEG, DICOM, text or .xrm"


def entries(folder: Path, suffixes: Sequence[str] | None = None) -> list[Path]:
    """Return what is in `folder`, or just what has one of `suffixes`, in no order."""
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except PermissionError:  # a neighbour that is none of our business
        return []
    there = set(paths)  # a file that is there both plain and gzipped counts once
    paths = [path for path in paths if unzipped(path) == path or unzipped(path) not in there]
    return [path for path in paths if suffixes is None or suffix_of(path) in suffixes]


def subfolders(folder: Path) -> list[Path]:
    """Return the folders in `folder`, in natural order."""
    return natural_order(path for path in entries(folder) if path.is_dir())


def images(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Return the files in `folder` that have one of `suffixes`, in natural order."""
    return natural_order(path for path in entries(folder, suffixes) if not path.is_dir())


def stack(parts: list[Stored]) -> Stored:
    """Return images one after the other."""
    return parts[0] if len(parts) == 1 else Stack(parts)


def role_of(path: Path, ignore: frozenset[str] = frozenset()) -> str | None:
    """Return "flat" or "dark" if the name says so, other than by the words in `ignore`."""
    return next((role for role in roles(path.stem, ignore) if role in ("flat", "dark")), None)


def by_role(files: list[Path]) -> dict[str | None, list[Path]]:
    """Sort files into flats, darks and the rest. Words in every name, as in ``white_oak_1``, say nothing."""
    shared = frozenset(set.intersection(*(words(file.stem) for file in files)) if len(files) > 1 else ())
    if not subjects(set(shared)):  # flat_1, flat_2
        shared = frozenset()
    found: dict[str | None, list[Path]] = {"flat": [], "dark": [], None: []}
    for file in files:
        found[role_of(file, shared)].append(file)
    return found


def subjects(found: set[str]) -> set[str]:
    """Return the words that are not part of the usual names for flats and darks."""
    return {word for word in found - FILLER_WORDS if not role_of(Path(word))}


def folder_role(path: Path, scan: Path) -> str | None:
    """Take ``flats`` and ``oak_flats_after`` beside ``oak`` for flats, but not ``white_pine``."""
    return None if subjects(words(path.name) - words(scan.name)) else role_of(path)


def taken_after(files: list[Path], place: Path) -> Array | None:
    """Say which frames their names below `place` put after the scan, if those of some do and of others do not."""
    after = np.array([bool(words(str(file.relative_to(place))) & {"after", "post", "end"}) for file in files])
    return after if 0 < after.sum() < len(after) else None

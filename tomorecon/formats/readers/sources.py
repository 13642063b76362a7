"""What a user can name as a scan, a flat or a list of angles: a file, a folder, a pattern or an array."""

import glob
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import unmasked
from tomorecon.errors import InputError
from tomorecon.formats.colour import as_photographs
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.inference.indexing import choose_scan, split_index
from tomorecon.formats.inference.names import natural_order
from tomorecon.formats.readers.binary import raw
from tomorecon.formats.readers.dicom.series import dicom_files
from tomorecon.formats.readers.folder import profiles, series
from tomorecon.formats.readers.folder.files import KINDS, OTHER_SUFFIXES, by_role, entries, images, taken_after
from tomorecon.formats.readers.folder.references import read_frames, reference_suffixes
from tomorecon.formats.readers.lab.headers import find_header
from tomorecon.formats.readers.opening import Opener
from tomorecon.formats.readers.registry import read_angle_file, read_file
from tomorecon.formats.storage import InMemory, reading

Source: TypeAlias = str | os.PathLike[str] | ArrayLike


def read_source(source: Source, opener: Opener) -> tuple[Path, str, Contents]:
    """Return the absolute path, the format's name and the contents of a scan."""
    path = _path(source)
    if path is None:
        name, index = split_index(opener.dataset)
        _refuse_dataset(name, "An array")
        contents = Contents(_array("The scan", source), default_axes=BY_SLICE)
        choose_scan(Path("<array>"), contents, None, index)
        return Path("<array>"), "array", contents
    with reading(path):
        matches = _matches(path)
        if matches is None and not path.is_dir():
            name, contents = opener.views(path)
        elif matches is None and opener.layout is None and (header := find_header(path)):
            _refuse_dataset(opener.dataset, "A scanner's folder")
            with as_photographs():
                return header, *read_file(header)
        else:
            path = matches[0].parent if matches else path
            name, contents = series.read(path, matches, opener)
        if any(map(opener.is_raw, contents.data.files[:1])):
            contents.guesses += raw.layout_warnings(contents.data)
        return path, name, contents


def open_reference(source: Source, role: str, opener: Opener, views: Oriented) -> Reference:
    """Return the frames that --flat or --dark names."""
    path = _path(source)
    if path is None:
        return Reference(_array(f"The {role}", source))
    like = [-1 if axis == "angle" else length for axis, length in zip(views.axes, views.stored.shape, strict=True)]
    with reading(path):
        files = _matches(path)
        if path.is_dir():
            files = images(path, reference_suffixes(opener)) or images(path, OTHER_SUFFIXES)
            files = files or dicom_files(natural_order(entries(path))) or images(path, profiles.SUFFIXES)
        if files is None:  # another scan lends its own flats or darks
            contents = opener.frames(path, like)
            own = contents.flats() if role == "flat" else contents.darks()
            return Reference(own.stored, own.axes) if own else Reference(contents.data)
        if not files:
            raise InputError(f"{path} holds no {KINDS} files. Give --{role} a file, a folder or a pattern.")
        stored, files, _ = read_frames(by_role(files)[role] or files, like, opener)
        return Reference(stored, after=taken_after(files, Path(os.path.commonpath(files))))


def open_angles(source: Source) -> Angles:
    """Return the list that --angles names."""
    path = _path(source)
    if path is None:
        return Angles(_array("The angles", source), None, "the given list")
    with reading(path):
        return read_angle_file(path)


def _path(source: Source) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(source)).absolute()  # noqa: PTH111  (Path.expanduser raises on "~x")
    return path.resolve() if ".." in path.parts else path


def _matches(path: Path) -> list[Path] | None:
    """Return the files that a pattern matches, in natural order, or None if `path` is no pattern."""
    if path.exists() or not any(mark in path.name for mark in "*?["):
        return None
    folders = glob.escape(str(path.parent)) if path.parent.exists() else str(path.parent)
    # Brackets are far more often part of a name than a set of characters, so that reading is tried first.
    patterns = [str(path).replace("[", "[[]"), f"{folders}{os.sep}{path.name}"]
    names = next(filter(None, map(glob.glob, patterns)), [])
    if not names:
        raise InputError(f"No file matches {path}. Check the pattern.")
    return natural_order(map(Path, names))


def _array(what: str, values: Source) -> InMemory:
    try:
        array = np.asarray(unmasked(values, np.nan)[0])
    except ValueError as error:
        raise InputError(f"{what} must be a path or a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be a path or an array of real numbers, not of type {array.dtype}.")
    return InMemory(array)


def _refuse_dataset(dataset: str | None, what: str) -> None:
    if dataset is not None:
        raise InputError(f"{what} has no data sets to choose from. Leave out --dataset.")

"""What a user can name as a scan, a flat or a list of angles: a file, a folder, a pattern or an array."""

import glob
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import unmasked
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_SLICE
from tomorecon.formats.inference.names import natural_order
from tomorecon.formats.readers import folder
from tomorecon.formats.readers.lab.headers import find_header
from tomorecon.formats.readers.registry import read_angle_file, read_file
from tomorecon.formats.storage import InMemory, reading

Source: TypeAlias = str | os.PathLike[str] | ArrayLike


def open_scan(source: Source, dataset: str | None) -> tuple[Path, str, Contents]:
    """Return the absolute path, the format's name and the contents of a scan."""
    path = _path(source)
    if path is None:
        _refuse_dataset(dataset, "An array")
        return Path("<array>"), "array", Contents(_array("The scan", source), default_axes=BY_SLICE)
    with reading(path):
        matches = _matches(path)
        if matches is None and not path.is_dir():
            return path, *read_file(path, dataset)
        _refuse_dataset(dataset, "A folder")
        if matches is None and (header := find_header(path)):
            return header, *read_file(header)
        place = matches[0].parent if matches else path
        return place, "image folder", folder.read(place, matches)


def open_reference(source: Source, role: str) -> Reference:
    """Return the frames that --flat or --dark names."""
    path = _path(source)
    if path is None:
        return Reference(_array(f"The {role}", source))
    with reading(path):
        files = folder.images(path) if path.is_dir() else _matches(path)
        if files is None:  # another scan lends its own flats or darks
            contents = read_file(path)[1]
            own = contents.flats() if role == "flat" else contents.darks()
            return Reference(own.stored, own.axes) if own else Reference(contents.data)
        if not files:
            raise InputError(f"{path} holds no TIFF or PNG files. Give --{role} a file, a folder or a pattern.")
        files = folder.by_role(files)[role] or files
        return Reference(folder.stack(files), after=folder.taken_after(files, Path(os.path.commonpath(files))))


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
    names = glob.glob(f"{folders}{os.sep}{path.name}")  # noqa: PTH207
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

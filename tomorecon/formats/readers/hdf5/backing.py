"""Checks that every value of a data set is stored somewhere. HDF5 reads those that are not as zeros."""

import math
import os
from pathlib import Path
from typing import Any

import h5py
from h5py import h5s

from tomorecon.errors import InputError
from tomorecon.machine.memory import format_bytes

_REMEDY = "If the scan was cut short, copy the finished views to a new file."


def check_written(dataset: h5py.Dataset, path: Path) -> None:
    """Refuse a data set with parts that were never written."""
    if dataset.chunks:
        total = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks()
    else:
        total, written = min(dataset.size, 1), min(dataset.id.get_storage_size(), 1)
    if written < total:
        raise InputError(
            f"{dataset.name} in {path} has the shape {dataset.shape}, but only {100 * written // total}% of "
            f"it was ever written. {_REMEDY}"
        )


def raw_folder(dataset: h5py.Dataset, path: Path) -> Path | None:
    """Return the folder of `path` if the raw files of `dataset` are there. HDF5 would not look for them there."""
    names = [name for name, *_ in dataset.external or () if not Path(name).is_absolute()]
    beside = any((path.parent / name).is_file() for name in names)
    return path.parent if beside and not os.environ.get("HDF5_EXTFILE_PREFIX") else None


def raw_files(dataset: h5py.Dataset, path: Path, folder: Path | None) -> list[tuple[Path, int]]:
    """Return the external files that hold the values of `dataset`, each with the size that it must have."""
    prefix = folder or Path(os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(path.parent)))
    files, left = [], dataset.size * dataset.dtype.itemsize
    for name, offset, size in dataset.external or ():
        if used := min(size, left):
            files.append(((prefix / name).absolute(), offset + used))
        left -= used
    return files


def check_raw(files: list[tuple[Path, int]], name: str, path: Path) -> None:
    """Refuse external files that are missing or short."""
    for file, needed in files:
        if not file.is_file():
            raise InputError(f"{name} in {path} keeps its values in {file}, which is missing. Put that file back.")
        if (size := file.stat().st_size) < needed:
            raise InputError(
                f"{name} in {path} keeps its values in {file}, which is truncated: it holds {format_bytes(size)} "
                f"of {format_bytes(needed)}. Copy it again."
            )


def check_covered(dataset: h5py.Dataset, path: Path, mappings: list[Any]) -> None:
    """Refuse a virtual data set with parts that none of its `mappings` covers."""
    covered = None
    for space in (_within(mapping.vspace, dataset.shape) for mapping in mappings):
        if covered is None or not covered.get_select_npoints():
            covered = space
        elif space.get_select_npoints():
            _add_hyperslabs(covered, space)
    count = 0 if covered is None else covered.get_select_npoints()
    if count < dataset.size:
        raise InputError(
            f"{dataset.name} in {path} is a virtual data set of shape {dataset.shape}, but its sources cover only "
            f"{100 * count // dataset.size}% of it, and the rest was never written. {_REMEDY}"
        )


def check_source(dataset: h5py.Dataset, mapping: Any, source: h5py.Dataset) -> None:
    """Refuse a `source` that ends before the part that a virtual `dataset` takes from it."""
    taken, needed = mapping.src_space, _within(mapping.vspace, dataset.shape).get_select_npoints()
    short = source.size < needed
    if needed and taken.get_select_type() == h5s.SEL_HYPERSLABS and not _is_endless(taken):
        short |= any(last >= length for last, length in zip(taken.get_select_bounds()[1], source.shape, strict=False))
    if short:
        raise InputError(
            f"{dataset.name} in {dataset.file.filename} is a virtual data set that takes more from {source.name} in "
            f"{source.file.filename} than its shape {source.shape} holds. {_REMEDY}"
        )


def _is_endless(space: Any) -> bool:
    regular = space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return regular and any(h5s.UNLIMITED in part for part in space.get_regular_hyperslab()[2:])


def _add_hyperslabs(target: Any, space: Any) -> None:
    """Add the selection of `space` to that of `target`. Before 3.16, h5py has no method for this."""
    if space.is_regular_hyperslab():
        start, stride, count, block = space.get_regular_hyperslab()
        target.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
        return
    for first, last in space.get_select_hyper_blocklist():
        target.select_hyperslab(tuple(map(int, first)), tuple(map(int, last - first + 1)), op=h5s.SELECT_OR)


def _within(space: Any, shape: tuple[int, ...]) -> Any:
    """Return the part of a selection that lies inside `shape`, as hyperslabs."""
    inside = h5s.create_simple(shape)
    if not shape or not math.prod(shape):
        return inside
    inside.select_hyperslab((0,) * len(shape), (1,) * len(shape), block=shape)
    if _is_endless(space):  # it grows with its source
        start, stride, count, block = space.get_regular_hyperslab()
        count = tuple(min(n, -(-length // step)) for n, length, step in zip(count, shape, stride, strict=True))
        inside.select_hyperslab(start, count, stride, tuple(map(min, block, shape)), h5s.SELECT_AND)
    elif space.get_select_type() == h5s.SEL_HYPERSLABS:
        inside.select_none()
        _add_hyperslabs(inside, space)
        inside.select_hyperslab((0,) * len(shape), (1,) * len(shape), block=shape, op=h5s.SELECT_AND)
    elif space.get_select_type() == h5s.SEL_NONE:
        inside.select_none()
    return inside

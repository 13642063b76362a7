"""What all HDF5 formats share: opening files, following links, and data sets that are read lazily."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Length, pixel_width
from tomorecon.formats.inference.variables import Variable
from tomorecon.formats.readers.hdf5.backing import (
    check_covered,
    check_raw,
    check_source,
    check_written,
    raw_files,
    raw_folder,
)
from tomorecon.formats.storage import Index, Stored, reading
from tomorecon.settings.lengths import METRES, length_unit

_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "j": 6.241509e15, "joule": 6.241509e15}


def is_hdf5(head: bytes) -> bool:
    """Look for the signature, which a user block of 512 bytes or a doubling of that may precede."""
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, *(512 << n for n in range(8))))


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Open `path` for reading. Without a chunk cache, only the wanted rows of a raw chunk are read."""
    with reading(path):
        try:
            file = h5py.File(path, "r", rdcc_nbytes=0)
        except OSError:  # some network drives have no locks; any other fault is raised again
            file = h5py.File(path, "r", rdcc_nbytes=0, locking=False)
        with file:
            yield file


class Dataset(Stored):
    """A data set whose links, virtual sources and compression have been checked."""

    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        self.needs_plugin = False
        with open_file(path) as file:
            dataset = require(file, name)
            if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
                raise InputError(f"{name} in {path} is not an array. Choose another with --dataset.")
            files = [path]
            self.raw_folder = raw_folder(dataset, Path(dataset.file.filename).absolute())
            self.raw_files: list[tuple[Path, int]] = []
            decoded = self._inspect(dataset, files, depth=0)
            super().__init__(dataset.shape, dataset.dtype, files, decoded)

    def read(self, index: Index) -> Array:
        if self.needs_plugin:
            import hdf5plugin  # noqa: F401  (importing registers the filters)
        for path in self.files:  # a virtual data set reads a vanished source as zeros
            with reading(path):
                path.stat()
        check_raw(self.raw_files, self.name, self.files[0])
        with open_file(self.files[0]) as file:
            dataset = require(file, self.name)
            if dataset.shape != self.shape:
                raise InputError(f"{self.files[0]} has changed since it was opened. Open it again.")
            if self.raw_folder is not None:
                dataset.id.close()  # an open data set keeps the folder that it was opened with
                access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
                access.set_efile_prefix(os.fsencode(self.raw_folder))
                dataset = h5py.Dataset(h5py.h5d.open(file.id, self.name.encode(), access))
            return np.asarray(dataset[index])

    def _inspect(self, dataset: h5py.Dataset, files: list[Path], depth: int) -> tuple[int, ...]:
        """Add the files behind `dataset` to `files`, and return how much one read decodes along each axis."""
        path = Path(dataset.file.filename).absolute()
        files.append(path)
        decoded = (*[1] * (dataset.ndim - 1), *(dataset.chunks or dataset.shape)[-1:])
        if dataset.is_virtual:
            if depth > 8:
                raise InputError(f"The virtual data set {dataset.name} in {path} refers to itself. Rebuild it.")
            mappings, sources = dataset.virtual_sources(), dict[tuple[str, str], list[Any]]()
            for mapping in mappings:
                sources.setdefault((mapping.file_name, mapping.dset_name), []).append(mapping)
            for (file_name, name), own in sources.items():
                with open_file(_find_source(path, file_name, dataset.name)) as file:
                    source = require(file, name)
                    inner = self._inspect(source, files, depth + 1)
                    for mapping in own:
                        check_source(dataset, mapping, source)
                inner = ((1,) * dataset.ndim + inner)[-dataset.ndim :]
                decoded = tuple(map(min, map(max, decoded, inner), dataset.shape))
            check_covered(dataset, path, mappings)
            return decoded
        raw = raw_files(dataset, path, None if depth else self.raw_folder)
        check_raw(raw, dataset.name, path)
        self.raw_files += raw
        files += [file for file, _ in raw]
        check_written(dataset, path)
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
        if any(code >= 256 and code != h5py.h5z.FILTER_LZF for code, *_ in filters):
            self.needs_plugin = True
            import hdf5plugin  # noqa: F401
        for code, *_ in filters:
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{dataset.name} in {path} is compressed with HDF5 filter {code}, which is missing. "
                    "Point HDF5_PLUGIN_PATH at its plugin, or rewrite the file with h5repack."
                )
        return tuple(map(min, dataset.chunks, dataset.shape)) if filters else decoded


def _find_source(path: Path, file_name: str, name: str) -> Path:
    """Return the file that HDF5 opens for a virtual source."""
    if file_name == ".":
        return path
    source = Path(file_name.replace("%%", "%"))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent)).split(os.pathsep)
    relative = Path(source.name) if source.is_absolute() else source
    folders: list[str | Path] = [*filter(None, prefixes), path.parent, path.resolve().parent]
    places = [Path(folder) / relative for folder in folders]
    for place in [source, *places] if source.is_absolute() else places:
        if place.is_file():
            return place
    raise InputError(
        f"{name} in {path} is a virtual data set whose source {file_name} is missing. "
        f"Put that file back, relative to {path.parent}."
    )


def require(group: h5py.Group, name: str) -> Any:
    """Return ``group[name]``, or say which link or file is missing."""
    if (item := find(group, name)) is not None:
        return item
    raise broken_link(group, name) or InputError(
        f"{group.file.filename} has no {posixpath.join(group.name, name)}. Choose the data with --dataset."
    )


def find(group: h5py.Group, name: str) -> Any:
    """Return ``group[name]``, or None if it is absent or its link leads nowhere."""
    try:
        return group.get(name)
    except (OSError, RuntimeError):  # a loop of links, or a linked file that is not HDF5
        return None


def broken_link(group: h5py.Group, name: str, depth: int = 0) -> InputError | None:
    """Return the error for the dangling link on the way to `name`, if there is one."""
    node = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        if not isinstance(node, h5py.Group):
            return None
        if (child := find(node, part)) is not None:
            node = child
            continue
        link = node.get(part, getlink=True)
        where = f"{posixpath.join(node.name, part)} in {node.file.filename}"
        if isinstance(link, h5py.ExternalLink):
            return InputError(
                f"{where} links to {link.path} in the file {link.filename}, which is missing or unreadable. "
                f"Put {posixpath.basename(link.filename)} beside the file that links to it."
            )
        if isinstance(link, h5py.SoftLink):
            onward = broken_link(node, link.path, depth + 1) if depth < 8 else None
            return onward or InputError(f"{where} links to {link.path}, which is missing. Repair the link.")
        return None
    return None


def walk(group: h5py.Group, prefix: str = "", parents: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the name and object of everything below `group`, through links. A dangling link gives None."""
    for key in group:
        if not isinstance(key, str) or key.startswith("#"):  # MATLAB's own bookkeeping
            continue
        item = find(group, key)
        yield prefix + key, item
        if isinstance(item, h5py.Group) and item not in (*parents, group) and len(parents) < 16:
            yield from walk(item, f"{prefix}{key}/", (*parents, group))


def variables(path: Path, items: dict[str, Any], keep: str | None = None) -> dict[str, Variable]:
    """Return the numeric data sets among `items`. One with several names keeps the first, or `keep`."""
    names = {}
    for name, item in items.items():
        numeric = isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "biuf"
        if numeric and (item not in names or name == keep or item.ndim < 2):
            names[item if item.ndim >= 2 else name] = name
    return {
        name: Variable(items[name].shape, partial(Dataset, path, name), unit_of(items[name])) for name in names.values()
    }


def texts(value: Any) -> list[str]:
    """Return the strings in an attribute or small data set, however HDF5 stores them."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size and value.size < 100 else None
    items = [] if value is None else np.ravel(value).tolist()
    return [(item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip() for item in items]


def unit_of(dataset: h5py.Dataset) -> str | None:
    """Return the ``units`` or ``unit`` attribute."""
    return next(iter(texts(dataset.attrs.get("units")) + texts(dataset.attrs.get("unit"))), None)


class Numbers(NamedTuple):
    """A number or a list of numbers that describes a scan."""

    values: Array
    unit: str | None
    name: str


def read_numbers(group: h5py.Group, name: str) -> Numbers | None:
    """Return the number or the list at `name` as float64, if it is there and was written."""
    item = find(group, name)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or not 0 < (item.size or 0) < 2**22:
        return None
    if not item.is_virtual and not item.id.get_storage_size():
        return None
    return Numbers(np.ravel(item[()]).astype(float), unit_of(item) or None, name)


def read_width(group: h5py.Group, name: str) -> Length | None:
    """Return the pixel width at `name`, if it is there and sane."""
    width = read_numbers(group, name)
    return pixel_width(width.values[0], width.unit) if width and len(width.values) == 1 else None


def read_physics(group: h5py.Group, energies: Sequence[str], distances: Sequence[str]) -> dict[str, float]:
    """Return the first sane energy, in keV, and the first sane distance, in metres, among the named data sets."""
    found: dict[str, float] = {}
    for what, names in (("energy", energies), ("propagation", distances)):
        for item in (find(group, name) for name in names):
            if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or not 0 < (item.size or 0) < 2**20:
                continue
            value, unit = abs(float(np.median(item[()]))), length_unit(unit_of(item))
            if what == "energy":  # beamlines leave the unit out, and write eV or keV
                value *= _KEV.get(unit, 1e-3 if value > 1000 else 1)
            else:
                value *= METRES.get(unit or "m", 0)
            if 1e-6 < value < 2000:
                found.setdefault(what, value)
    return found

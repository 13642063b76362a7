"""MATLAB files of version 5 to 7.3, with the fan-beam struct of the University of Helsinki."""

import math
import posixpath
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number
from tomorecon.errors.warning import quiet_library
from tomorecon.formats.contents import Contents
from tomorecon.formats.frames import BY_SLICE
from tomorecon.formats.inference.variables import Variable, Variables, find_scan
from tomorecon.formats.lazy_views import Permuted
from tomorecon.formats.readers.hdf5.datasets import Dataset, open_file, texts, variables, walk
from tomorecon.formats.storage import InMemory, Stored
from tomorecon.machine.memory import available_memory, require_memory
from tomorecon.reporting.guesses import Guess, Suspect

_MATRIX, _COMPRESSED, _TYPES = 14, 15, {*range(1, 8), 9, *range(12, 19)}  # of elements
_CHARACTERS, _SPARSE, _FUNCTION, _OPAQUE, _COMPLEX = 4, 5, 16, 17, 0x800  # classes of arrays, and a flag beside them
_DEEPEST = 200


def read_v5(path: Path, dataset: str | None) -> Contents:
    """Read a file of version 5, 6 or 7. These can only be read whole."""
    from scipy.io import loadmat
    from scipy.sparse import issparse

    with quiet_library():  # about variables that are not arrays
        require_memory(8 * _declared(path), f"Reading {path}", "Save it with -v7.3, which is read in parts.")
        content = memoryview(path.read_bytes())
        _check_elements(path, content[128:], "<" if content[126:128] == b"IM" else ">")
        del content
        loaded = loadmat(path)
        fields = dict(_flatten(loaded, ""))
    found = {
        name: Variable(value.shape, partial(InMemory, value, path))
        for name, value in fields.items()
        if value.dtype.kind in "biuf"
    }
    labels = {name: str(value[0]) for name, value in fields.items() if value.dtype.kind == "U" and value.size}
    sparse = [name for name, value in loaded.items() if issparse(value)]
    return _contents(path, found, labels, sparse, dataset)


def _declared(path: Path) -> int:
    """Return how many values the variables claim. SciPy's own listing fails on an object, such as a string."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "2I", tag)
            end, head = file.tell() + size, file.read(min(size, 2**12))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, 2**12)[8:]
            flags, _, dimension_bytes = struct.unpack_from(order + "I4x2I", head, 8)
            if flags & 255 not in (_SPARSE, _OPAQUE):
                total += abs(math.prod(struct.unpack_from(f"{order}{dimension_bytes // 4}i", head, 24)))
            file.seek(end)
    return total


def _check_elements(path: Path, content: memoryview, order: str, depth: int = 0) -> None:
    """Refuse what SciPy would crash on: an unknown type, or an array without the elements that its class calls for."""
    elements, at = [], 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(order + "2I", content, at)
        small = kind >> 16  # up to four bytes share their tag
        kind, start, size = (kind & 0xFFFF, at + 4, small) if small else (kind, at + 8, size)
        if kind not in _TYPES or start + size > len(content) or depth > _DEEPEST:
            raise InputError(f"{path} is truncated or damaged: an element has type {kind} and {size:,} bytes.")
        elements.append((kind, body := content[start : start + size]))
        if kind == _COMPRESSED:
            _check_elements(
                path, memoryview(zlib.decompressobj().decompress(body, available_memory() // 2)), order, depth + 1
            )
        elif kind == _MATRIX and size:
            _check_elements(path, body, order, depth + 1)
        at = at + 8 if small else start + size + (0 if kind == _COMPRESSED else -size % 8)
    if depth and elements and elements[0][0] != _MATRIX:  # the parts of one array
        flags = struct.unpack_from(order + "I", elements[0][1])[0]
        family, nested = flags & 255, [kind in (_MATRIX, _COMPRESSED) for kind, _ in elements]
        wanted = 4 + 2 * (family == _SPARSE) + bool(flags & _COMPLEX)
        shaped = len(elements[0][1]) == 8 and (family == _OPAQUE or (len(nested) > 1 and len(elements[1][1]) >= 8))
        if not shaped or (_CHARACTERS <= family < _FUNCTION and (len(nested) < wanted or any(nested))):
            raise InputError(f"{path} is damaged: an array lacks its shape or its values. Copy or export it again.")


def read_v73(path: Path, dataset: str | None) -> Contents:
    """Read a file of version 7.3: HDF5 whose arrays are transposed."""
    with open_file(path) as file:
        items = {name: item for name, item in walk(file) if item is not None}
        # An object, such as a string, is stored as a few numbers that point into MATLAB's own bookkeeping.
        marks = {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"}
        opaque = tuple(
            f"{name}/"
            for name, item in items.items()
            if marks & set(item.attrs) or texts(item.attrs.get("MATLAB_class")) == ["string"]
        )
        found, labels = {}, {}
        for name, variable in variables(path, items).items():
            item = items[name]
            if f"{name}/".startswith(opaque):
                continue
            if texts(item.attrs.get("MATLAB_class")) != ["char"]:
                found[name] = Variable(variable.shape[::-1], partial(_transposed, path, name))
            elif item.size < 100:
                labels[name] = "".join(map(chr, np.ravel(item[()])))
        sparse = [name for name, item in items.items() if "MATLAB_sparse" in item.attrs]
    return _contents(path, found, labels, sparse, dataset)


def _transposed(path: Path, name: str) -> Stored:
    return Permuted(Dataset(path, name))


def _flatten(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays inside structs and cells. Elements are numbered from 1, as in MATLAB."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction):
        return
    if isinstance(value, dict):
        for key in value:
            if not key.startswith("__"):
                yield from _flatten(value[key], key)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield name, value
    elif isinstance(value, np.ndarray):
        for number, element in enumerate(value.ravel(order="F"), start=1):
            prefix = name if value.size == 1 else f"{name}/{number}"
            for key in value.dtype.names or ():
                yield from _flatten(element[key], f"{prefix}/{key}")
            if value.dtype.names is None:
                yield from _flatten(element, prefix)


def _contents(path: Path, found: Variables, labels: dict[str, str], sparse: list[str], dataset: str | None) -> Contents:
    name, contents = find_scan(path, found, dataset, BY_SLICE)
    if matrices := [other for other in (*found, *sparse) if posixpath.basename(other) == "A" and other != name]:
        text = f"those of the angles and the options, although the file holds its own matrix {matrices[0]}"
        contents.guesses.append(Suspect("rays", text, "matrix to a solver in Python, such as tr.sirt(A, b)"))
    prefix = posixpath.join(posixpath.dirname(name), "parameters/")

    def number(*keys: str) -> float | None:
        for key in keys:
            if prefix + key in found and math.prod(found[prefix + key].shape) == 1:
                return check_number(f"{key} in {path}", found[prefix + key].open().read_all().item(), above=0)
        return None

    source, detector = number("distanceSourceOrigin"), number("distanceSourceDetector")
    if source is None or detector is None:
        return contents
    if len(contents.data.shape) == 3:
        raise InputError(
            f"{path} is a cone-beam struct, whose orientation is not known here. Save its array alone, and give "
            "--axes, --beam cone and the distances."
        )
    # pixelSize alone is the pitch before binning. The effective sizes are those at the axis.
    at_axis = number("effectivePixelSizePost", "effectivePixelSize")
    spacing = number("pixelSizePost") or (at_axis and at_axis * detector / source)
    if spacing is None:
        raise InputError(f"{path} gives fan-beam distances but no pixel size. Add parameters.pixelSizePost.")
    unit = labels.get(prefix + "distanceUnit", "mm")
    contents.geometry = {
        "source_distance": source,
        "detector_distance": detector,
        "ray_spacing": spacing,
        "unit": unit,
    }
    text = (
        f"fan beam with the source {source:g} {unit} from the axis and {detector:g} {unit} from the "
        f"detector, and rays {spacing:g} {unit} apart, from {prefix[:-1]}"
    )
    contents.guesses.append(Guess("geometry", text, "--source-distance, --detector-distance, --ray-spacing"))
    return contents

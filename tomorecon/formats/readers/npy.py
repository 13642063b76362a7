"""NumPy's .npy and .npz. Only their headers go through NumPy, so nothing is ever unpickled."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.frames import BY_SLICE
from tomorecon.formats.inference.variables import Variable, find_scan
from tomorecon.formats.lazy_views import Permuted
from tomorecon.formats.readers.binary.pixels import raw_array
from tomorecon.formats.record import RECORD_KEY, parse_record
from tomorecon.formats.storage import Stored
from tomorecon.textfiles.decoding import read_text

_MOST_HEADER = 2**16


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int


def sidecar(path: Path) -> Path:
    """Return where the record of a .npy file lies."""
    return path.with_name(path.name + ".json")


def read_npy(path: Path, dataset: str | None) -> Contents:
    """Read one array, and the record beside it if tomorecon wrote one."""
    with path.open("rb") as file:
        header = _read_header(file)
    if header.dtype.hasobject:
        raise _pickled(path)
    contents = Contents(_stored(path, 0, header), default_axes=BY_SLICE)
    if sidecar(path).is_file() and "format_version" in (text := read_text(sidecar(path))):
        contents.record = parse_record(text, sidecar(path))
        contents.data.files += (sidecar(path),)
    return contents


def read_npz(path: Path, dataset: str | None) -> Contents:
    """Find the scan among the arrays of an archive."""
    found, record, pickled = {}, None, False
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                header = _read_header(file)
                pickled |= header.dtype.hasobject
                if name == RECORD_KEY and header.dtype.kind == "U":
                    record = parse_record(np.frombuffer(file.read(), header.dtype).item(), path)
                elif header.dtype.kind in "biuf":
                    found[name] = Variable(header.shape, partial(_member, path, member, header))
    if pickled and not any(variable.rank > 1 for variable in found.values()):
        raise _pickled(path)
    if record is None or dataset not in (None, "sinogram"):
        return find_scan(path, found, dataset, BY_SLICE)[1]
    contents = find_scan(path, found, "sinogram" if "sinogram" in found else None, BY_SLICE)[1]
    if "angles_deg" in found:
        contents.angles = lambda: Angles(found["angles_deg"].open(), "degrees", "angles_deg")
    contents.record = record
    return contents


def _read_header(file: IO[bytes]) -> _Header:
    first = np.lib.format.read_magic(file) == (1, 0)
    start = file.tell()
    if not first and int.from_bytes(file.read(4), "little") > _MOST_HEADER:  # NumPy would allocate it unseen
        raise ValueError("its header is too long")
    file.seek(start)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return _Header(*read(file), file.tell())


def _member(path: Path, member: zipfile.ZipInfo, header: _Header) -> Stored:
    if header.length + math.prod(header.shape) * header.dtype.itemsize > member.file_size:
        raise InputError(f"{member.filename} in {path} is truncated: it claims {header.shape}. Save it again.")
    if member.compress_type != zipfile.ZIP_STORED:
        return _stored(path, 0, header, member.filename)
    with path.open("rb") as file:
        # A member's data follows its 30-byte header, which ends with the lengths of two more fields.
        file.seek(member.header_offset + 26)
        return _stored(path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))), header)


def _stored(path: Path, start: int, header: _Header, member: str | None = None) -> Stored:
    if header.fortran_order:
        return Permuted(raw_array(path, start + header.length, header.shape[::-1], header.dtype, member))
    return raw_array(path, start + header.length, header.shape, header.dtype, member)


def _pickled(path: Path) -> InputError:
    return InputError(f"{path} holds pickled Python objects, which are never loaded. Save an array of numbers.")

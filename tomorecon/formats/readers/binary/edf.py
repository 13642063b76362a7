"""The ESRF data format: for each frame, ``key = value ;`` lines in braces, and then its pixels."""

import math
import os
import re
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents
from tomorecon.formats.readers.binary.pixels import raw_array, scaled
from tomorecon.formats.storage import Index, Stack, Stored, member_of, open_unpacked, reading, skip_to
from tomorecon.reporting.guesses import Guess, Suspect

SUFFIXES = (".edf",)
_WIDTHS = {1: "byte 8", 2: "short shortinteger 16", 4: "integer int long 32", 8: "64 longlong"}
_TYPES = {
    **{f"signed{name}": f"i{size}" for size, names in _WIDTHS.items() for name in names.split()},
    **{f"unsigned{name}": f"u{size}" for size, names in _WIDTHS.items() for name in names.split()},
    **dict.fromkeys(("float", "floatvalue", "float32", "floatieee32"), "f4"),
    **dict.fromkeys(("double", "doublevalue", "floatieee64", "doubleieee64"), "f8"),
}
_ORDERS = {"lowbytefirst": "<", "highbytefirst": ">"}
_BLOCK = 512
_MOST_HEADER = 2**20
_MOST_PACKING = 1032  # the best that deflate can do


def is_edf(head: bytes) -> bool:
    """Look for an opening brace, and one of the format's own keys behind it."""
    return bool(re.match(rb"\s*\{[^}]*?\b(Dim_1|EDF_\w+|HeaderID)\s*=", head, re.IGNORECASE))


def read(path: Path, dataset: str | None) -> Contents:
    """Read the headers. Several frames make a stack."""
    frames: list[Stored] = []
    general: dict[str, str] = {}
    spare = 0
    with open_unpacked(path) as file:
        while (own := _header(path, file)) is not None:
            length = _length(path, own)
            if "edf_dataformatversion" in own and not length and not frames:  # a block of defaults for the frames
                general = {key: value for key, value in own.items() if not key.startswith("edf_")}
                continue
            frame, unused = _frame(path, file, general | own, length)
            frames.append(frame)
            spare = max(spare, unused)
    if not frames:
        raise InputError(f"{path} holds no image. Check that it is the right file.")
    contents = Contents(frames[0] if len(frames) == 1 else Stack(frames))
    if spare:
        text = f"{frames[0].shape}, as the header says, although that leaves {spare:,} bytes of a frame unused"
        contents.guesses.append(Suspect("shape", text, "size in the header"))
    return contents


def _header(path: Path, file: IO[bytes]) -> dict[str, str] | None:
    """Return the next header in lower case, and leave `file` at its pixels. At the end of the file, return None."""
    start, text = file.tell(), file.read(8 * _BLOCK)
    if not text.strip(b"\0 \r\n"):
        return None
    if not text.lstrip().startswith(b"{"):
        raise InputError(
            f"{path} holds {file.seek(0, os.SEEK_END) - start:,} bytes more than its headers account for, so the size "
            "that they state cannot be trusted. Copy or export it again."
        )
    while not (end := re.search(rb"\}\r?\n", text)):
        if len(text) > _MOST_HEADER or not (more := file.read(len(text))):
            raise InputError(f"{path} is truncated or damaged: a header has no end. Copy it again.")
        text += more
    file.seek(start + end.end())
    pairs = (entry.partition("=") for entry in re.split(r"[;\n]", text[: end.start()].decode("latin-1").lower()))
    return {key.strip("{ \t\r\0"): value.strip() for key, mark, value in pairs if mark}


def _whole(path: Path, header: dict[str, str], key: str) -> int:
    if not re.fullmatch(r"\+?[0-9]{1,18}(\.0*)?", header.get(key, "")):
        raise _bad_key(path, header, key)
    return int(header[key].partition(".")[0])


def _bad_key(path: Path, header: dict[str, str], key: str) -> InputError:
    said = f"{key} = {header[key][:40]!r}, which cannot be read" if key in header else f"no {key}"
    return InputError(f"The header of {path} has {said}. Copy the file again, or save it as plain EDF or TIFF.")


def _length(path: Path, header: dict[str, str]) -> int | None:
    return next((_whole(path, header, key) for key in ("edf_binarysize", "size") if key in header), None)


def _frame(path: Path, file: IO[bytes], header: dict[str, str], length: int | None) -> tuple[Stored, int]:
    """Move past a frame of `length` bytes. Return it, and how many of those are neither pixels nor padding."""
    if "edf_binaryfilename" in header:  # the pixels lie in another file
        raise _bad_key(path, header, "edf_binaryfilename")
    if header.get("datarasterconfiguration", "1") != "1":  # the pixels are flipped or transposed
        raise _bad_key(path, header, "datarasterconfiguration")
    rank = max([2, *(int(key[4]) for key in header if re.fullmatch("dim_[1-9]", key))])
    shape = [_whole(path, header, f"dim_{axis}") for axis in range(rank, 0, -1)]
    while len(shape) > 2 and shape[0] == 1:
        del shape[0]
    dtype = _type(path, header, math.prod(shape), length)
    needed, unused = math.prod(shape) * dtype.itemsize, 0
    if not needed:
        raise InputError(f"{path} holds a frame of shape {tuple(shape)}, which is empty. Copy it again.")
    packing = header.get("compression", "none")
    plain = packing.startswith(("no", "un"))
    if not plain and not packing.startswith(("z", "gz")):
        raise _bad_key(path, header, "compression")
    length = needed if length is None and plain else length or 0
    if needed > length * (1 if plain else _MOST_PACKING):
        raise InputError(f"{path} is damaged: {length:,} bytes cannot hold {tuple(shape)} of {dtype}. Copy it again.")
    offset = file.tell()
    skip_to(path, file, offset + length)
    if plain and length not in (needed, needed + -needed % _BLOCK):
        unused = length - needed
    stored = (
        raw_array(path, offset, shape, dtype, member_of(file))
        if plain
        else _Deflated(path, offset, length, shape, dtype)
    )
    if "datatype" not in header:
        if unused:  # the size contradicts the usual type
            raise _bad_key(path, header, "datatype")
        stored.note(Guess("number type", "uint16, because the header has no DataType", "a DataType in the header"))
    return scaled(stored, zero=float(header.get("datavalueoffset", 0))), unused


def _type(path: Path, header: dict[str, str], count: int, length: int | None) -> np.dtype:
    name = header.get("datatype", "unsignedshort")  # as fabio, the usual reader, assumes
    if name not in _TYPES:
        raise _bad_key(path, header, "datatype")
    code = _TYPES[name]
    if (
        name.endswith("long") and length == 8 * count
    ):  # a C long has 8 bytes on some of the systems that write these files
        code = code[0] + "8"
    if code[1] != "1" and header.get("byteorder") not in _ORDERS:
        raise _bad_key(path, header, "byteorder")
    return np.dtype(_ORDERS.get(header.get("byteorder", ""), "|") + code)


class _Deflated(Stored):
    def __init__(self, path: Path, offset: int, length: int, shape: list[int], dtype: np.dtype) -> None:
        super().__init__(shape, dtype, [path], shape)
        self.offset, self.length, self.stored_dtype = offset, length, dtype

    def read(self, index: Index) -> Array:
        (path,) = self.files
        with reading(path), open_unpacked(path) as file:
            file.seek(self.offset)
            decoder = zlib.decompressobj(32 + zlib.MAX_WBITS)  # zlib or gzip, by its first bytes
            data = decoder.decompress(file.read(self.length), math.prod(self.shape) * self.dtype.itemsize + 1)
            if not decoder.eof:
                raise ValueError("its compressed pixels do not fit its shape")
            return np.frombuffer(data, self.stored_dtype).reshape(self.shape)[index].astype(self.dtype)

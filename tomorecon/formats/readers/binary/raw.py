"""Files without a header, whose shape and number type the user states."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.readers.binary.pixels import raw_array
from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Suspect

SUFFIXES = (".raw", ".bin", ".img", ".vol")
REMEDY = "give --raw-shape, such as 180,8,128 with the width last, and --raw-type, such as uint16"
_SAMPLE = 2**16


class RawLayout(NamedTuple):
    """What each raw file holds: `skip` bytes that are passed over, then an array in C order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    skip: int = 0


def parse_layout(shape: str | Sequence[int] | None, dtype: DTypeLike | None) -> RawLayout | None:
    """Return what --raw-shape and --raw-type say, or None if neither is given."""
    if shape is None and dtype is None:
        return None
    if shape is None or dtype is None:
        raise InputError(f"A raw file needs both its shape and its type: {REMEDY}.")
    text = ",".join(map(str, shape)) if np.iterable(shape) and not isinstance(shape, str) else str(shape)
    match = re.fullmatch(r"(?:([0-9]{1,18})\s*\+\s*)?([0-9]{1,18}(?:[\s,x×]+[0-9]{1,18}){1,7})", text.strip("()[] '"))
    if not match or 0 in (lengths := tuple(map(int, re.findall("[0-9]+", match[2])))):
        raise InputError(
            f"Cannot read --raw-shape {text!r}. Give two or three lengths with the width last, such as 180,8,128. "
            "To pass over a header of 512 bytes, give 512+180,8,128."
        )
    return RawLayout(lengths, _parse_type(dtype), int(match[1] or 0))


def _parse_type(given: DTypeLike) -> np.dtype:
    with suppress(TypeError, ValueError):
        text = given.strip("' ").lower() if isinstance(given, str) else np.dtype(given).str
        # "int" and "float" have another size in each language.
        if match := re.fullmatch(r"([<>|]?)([uif][1248]|(?:u?int|float)(?:8|16|32|64))", text):
            return np.dtype(match[2]).newbyteorder(">" if match[1] == ">" else "<")
    raise InputError(
        f"Cannot read --raw-type {given!r}. Give a type with its size, such as uint8, uint16, int32 or float32. "
        'If the high byte comes first, give the likes of ">u2", in quotes.'
    )


def read(path: Path, layout: RawLayout) -> Stored:
    """Return the array, which must fill the file to the byte."""
    size, needed = path.stat().st_size, layout.skip + math.prod(layout.shape) * layout.dtype.itemsize
    if size == needed:
        return raw_array(path, layout.skip, layout.shape, layout.dtype)
    shape = ",".join(map(str, layout.shape))
    remedy = "Check --raw-shape and --raw-type."
    count, rest = divmod(size - layout.skip, math.prod(layout.shape[1:]) * layout.dtype.itemsize)
    if count > 0 and not rest:
        remedy += f" A first length of {count} would fit."
    if size > needed:
        remedy += f" If those bytes are a header at its start, give --raw-shape {layout.skip + size - needed}+{shape}."
    raise InputError(
        f"{path} holds {size:,} bytes, which is {abs(size - needed):,} {'more' if size > needed else 'fewer'} than "
        f"{shape} of {layout.dtype.name}{' and the header' if layout.skip else ''} need. {remedy}"
    )


def read_frames(path: Path, layout: RawLayout, like: Sequence[int]) -> Stored:
    """Return flats or darks. Their shape is `like` that of the views, with -1 where the file's size counts them."""
    frame = [length for length in like if length > 0]
    count, rest = divmod(path.stat().st_size - layout.skip, math.prod(frame) * layout.dtype.itemsize)
    if rest or count < 1:
        raise InputError(
            f"{path} holds {path.stat().st_size:,} bytes, which is no whole number of frames of {tuple(frame)} "
            f"{layout.dtype.name}. Raw flats and darks need the views' type and header; save others as TIFF."
        )
    shape = [count if length < 0 else length for length in like]
    return raw_array(path, layout.skip, frame if count == 1 and len(frame) > 1 else shape, layout.dtype)


def layout_warnings(data: Stored) -> list[Suspect]:
    """Look for the mistakes that the file's size cannot show: the wrong byte order, and lengths in the wrong order."""
    *_, rows, width = data.shape
    counts = (_SAMPLE // (rows * width), _SAMPLE // width + 4, width)[-len(data.shape) :]
    starts = [max(length - count, 0) // 2 for length, count in zip(data.shape, counts, strict=True)]
    values = data.read(tuple(slice(at, at + max(count, 1)) for at, count in zip(starts, counts, strict=True))).ravel()
    if len(values) < 256:
        return []
    ranks = _ranks(values)
    if _change(ranks, 1) > max(0.2, 2.5 * _change(_ranks(values.byteswap()), 1)):
        text = "as given, although the values look like noise, and like an image with their bytes swapped"
        return [Suspect("byte order", text, '--raw-type, such as ">u2" or "<u2"')]
    for other in data.shape[:-1]:
        # Rows show as a likeness that returns after one width, and not after half of it.
        comparable = other % width and other > 7 and 2 * max(other, width) < len(values)
        if comparable and 3 * _change(ranks, other) < min(_change(ranks, width), _change(ranks, other // 2)):
            text = f"rows of {width} pixels, as given, although the values look like rows of {other}"
            return [Suspect("raw shape", text, "--raw-shape, with the width last")]
    return []


def _ranks(values: Array) -> Array:
    """Return each value's place among the others, from 0 to 1, which needs neither a scale nor finite values."""
    return np.searchsorted(np.sort(values), values) / len(values)


def _change(ranks: Array, lag: int) -> float:
    return float(np.mean(abs(ranks[lag:] - ranks[:-lag])))

"""FITS: an image or a cube in any unit of the file, with its rows in their stored order.

The walk from unit to unit is done here, so that each size is held against the file's before anything is allocated.
Astropy is large, so it is an extra, and decodes only compressed tiles.
"""

import math
import os
import re
from functools import lru_cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.warning import quiet_library
from tomorecon.formats.contents import Contents
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.inference.names import listing, roles
from tomorecon.formats.inference.variables import Variable, find_scan
from tomorecon.formats.readers.binary.pixels import raw_array, scaled
from tomorecon.formats.storage import Index, Stored, member_of, open_unpacked, reading, skip_to
from tomorecon.machine.memory import require_memory
from tomorecon.reporting.guesses import Guess, Suspect

SIGNATURE = b"SIMPLE  ="
SUFFIXES = (".fits", ".fit", ".fts", ".fz")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BLOCK, _CARD = 2880, 80
_MOST_BLOCKS = 1000  # of one header
_MOST_AXES = 32
_STRUCTURE = re.compile(
    rb"(Z?(BITPIX|NAXIS\d*|BLANK)|ZIMAGE|ZTILE\d+|BSCALE|BZERO|[GP]COUNT|TFIELDS|XTENSION|EXTNAME) *=", re.I
)

Header = dict[str, Any]


class _Unit(NamedTuple):
    header: Header
    offset: int  # where its data start
    member: str | None  # as `RawBytes` takes it


def read(path: Path, dataset: str | None) -> Contents:
    """Read the one image that is no flat or dark, or the one that `dataset` gives by name or number."""
    images: dict[str, Variable] = {}
    numbers = {}
    units, spare = _units(path)
    for number, (header, offset, member) in enumerate(units):
        if (image := _image(path, number, header, offset, member)) is not None:
            name = str(header.get("EXTNAME") or ("" if number else "primary")).strip("/ ").lower()
            numbers[str(number)] = name = name if name and name not in images else str(number)
            images[name] = image
    found = [name for name, image in images.items() if len(image.shape) > 1]
    found = [name for name in found if images[name].rank > 1] or found
    found = [name for name in found if not {"flat", "dark"}.intersection(roles(name))] or found
    if dataset is not None:
        found = [numbers.get(dataset, dataset.lower())]
    if not found:
        raise InputError(f"{path} holds no image. Check that it is the right file.")
    if len(found) > 1:
        choices = listing(f"{name} {images[name].shape}" for name in found)
        raise InputError(f"{path} holds several images. Choose with --dataset: {choices}.")
    contents = find_scan(path, images, found[0], BY_PROJECTION)[1]
    if spare:  # more than one block may well be pixels that the header leaves out
        text = f"stated in the header, without the {spare:,} bytes that follow the last one in {path.name}"
        contents.guesses.append((Suspect if spare > _BLOCK else Guess)("images", text, "size in the header"))
    return contents


def _units(path: Path) -> tuple[list[_Unit], int]:
    """Return the file's units, and how many bytes follow the last of them."""
    units = []
    with open_unpacked(path) as file:
        while True:
            header = _parse(_structure(path, file))
            _whole(path, header, "TFIELDS", 0, most=999)  # Astropy would set up that many columns
            offset, shape = file.tell(), _shape(path, header)
            count = _whole(path, header, "GCOUNT", 1) * (_whole(path, header, "PCOUNT", 0) + math.prod(shape))
            length = count * _type(path, header).itemsize if shape else 0
            skip_to(path, file, offset + length)
            units.append(_Unit(header, offset, member_of(file)))
            padding, end, rest = file.read(-length % _BLOCK), file.tell(), file.read(_BLOCK)
            if not rest.strip(b"\0 \r\n"):
                return units, 0
            if not b"XTENSION".startswith(rest[:8]):
                break
            file.seek(end)
        spare = file.seek(0, os.SEEK_END) - end
    # The standard allows blocks of other content at the end. Pixels in the padding show a wrong size instead.
    if padding.strip(b"\0 "):
        raise InputError(
            f"{path} holds {spare:,} bytes more than its header accounts for, so the size that it states cannot be "
            "trusted. Copy or export it again."
        )
    return units, spare


@lru_cache(maxsize=32)  # the files of a scan share these cards, so they are parsed once
def _parse(cards: bytes) -> Header:
    header: Header = {}
    for start in range(0, len(cards), _CARD):
        key, _, rest = cards[start : start + _CARD].decode("latin-1").partition("=")
        if text := re.match(r" *'((?:[^']|'')*)'", rest):
            value: Any = text[1].replace("''", "'").rstrip()
        elif re.fullmatch(r"[+-]?[0-9]+", value := rest.partition("/")[0].strip()):
            value = int(value)
        elif re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ED][+-]?[0-9]+)?", value, re.I):
            value = float(value.upper().replace("D", "E"))
        else:
            value = {"T": True, "F": False}.get(value, value)
        header.setdefault(key.strip().upper(), value)
    return header


def _structure(path: Path, file: IO[bytes]) -> bytes:
    """Read a header, and return the cards that say what its data are."""
    kept: list[bytes] = []
    for _ in range(_MOST_BLOCKS):
        if len(block := file.read(_BLOCK).replace(b"\0", b" ")) < _BLOCK:
            break
        for card in (block[start : start + _CARD] for start in range(0, _BLOCK, _CARD)):
            if card.startswith(b"END     "):
                return b"".join(kept)
            if _STRUCTURE.match(card):
                kept.append(card)
    raise InputError(f"{path} is truncated or damaged: a header has no END. Copy it again.")


def _whole(path: Path, header: Header, key: str, default: int | None = None, most: float = math.inf) -> int:
    value = header.get(key, default)
    if type(value) is not int or not 0 <= value <= most:
        raise _bad_card(path, key, value)
    return value


def _real(path: Path, header: Header, key: str, default: float) -> float:
    value = header.get(key, default)
    if type(value) not in (int, float) or not math.isfinite(value) or (key == "BSCALE" and value == 0):
        raise _bad_card(path, key, value)
    return value


def _shape(path: Path, header: Header, prefix: str = "") -> tuple[int, ...]:
    rank = _whole(path, header, f"{prefix}NAXIS", most=_MOST_AXES)
    return tuple(_whole(path, header, f"{prefix}NAXIS{axis}") for axis in range(rank, 0, -1))


def _type(path: Path, header: Header, prefix: str = "") -> np.dtype:
    if (bits := header.get(f"{prefix}BITPIX", 0)) not in _TYPES:
        raise _bad_card(path, f"{prefix}BITPIX", bits)
    return np.dtype(_TYPES[bits])


def _bad_card(path: Path, key: str, value: object) -> InputError:
    return InputError(f"{path} has a damaged header: {key} is {'missing' if value is None else value}. Copy it again.")


def _image(path: Path, number: int, header: Header, offset: int, member: str | None) -> Variable | None:
    """Return the image in a unit, or None if it is a table or is empty."""
    tiled = header.get("ZIMAGE") is True
    prefix = "Z" if tiled else ""
    if number and not tiled and header.get("XTENSION") != "IMAGE":
        return None
    shape, dtype = _shape(path, header, prefix), _type(path, header, prefix)
    if not shape or 0 in shape:
        return None
    stored = _Tiles(path, number, header, shape, dtype) if tiled else raw_array(path, offset, shape, dtype, member)
    blank = header.get("BLANK", header.get("ZBLANK")) if dtype.kind != "f" else None
    scale, zero = _real(path, header, "BSCALE", 1), _real(path, header, "BZERO", 0)
    return Variable(shape, partial(scaled, stored, scale, zero, blank if type(blank) is int else None))


class _Tiles(Stored):
    """A compressed image, of which only the tiles that are asked for are decoded."""

    def __init__(self, path: Path, number: int, header: Header, shape: tuple[int, ...], dtype: np.dtype) -> None:
        if find_spec("astropy") is None:
            raise InputError(f"{path} is compressed in tiles, which needs Astropy. Run: pip install astropy")
        sizes = [
            _whole(path, header, f"ZTILE{axis}", shape[-1] if axis == 1 else 1) for axis in range(len(shape), 0, -1)
        ]
        tile = [min(max(size, 1), length) for size, length in zip(sizes, shape, strict=True)]
        count = math.prod(-(-length // size) for size, length in zip(tile, shape, strict=True))
        if count != header.get("NAXIS2") or not header.get("NAXIS1"):
            raise InputError(
                f"{path} is damaged: its shape {shape} calls for {count} tiles, but it holds "
                f"{header.get('NAXIS2')}. Copy it again."
            )
        require_memory(16 * math.prod(tile), f"One tile of {path}", "Check that the file is not damaged.")
        super().__init__(shape, dtype, [path], tile)
        self.number = number

    def read(self, index: Index) -> Array:
        from astropy.io import fits

        (path,) = self.files
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        out = np.empty([len(each) for each in ranges], self.dtype)
        if not out.size:
            return out
        # Astropy decodes all that lies between the ends of a slice, so wide steps are taken one by one.
        apart = [each.step > size for each, size in zip(ranges[:-1], self.decoded, strict=False)] + [False]
        with (
            reading(path),
            quiet_library(),
            open_unpacked(path) as stream,
            fits.open(stream, memmap=False, do_not_scale_image_data=True) as file,
        ):
            section = file[self.number].section  # type: ignore[union-attr]
            for place in np.ndindex(*(len(each) if alone else 1 for each, alone in zip(ranges, apart, strict=True))):
                target = tuple(slice(at, at + 1 if alone else None) for at, alone in zip(place, apart, strict=True))
                parts = [each[part] for each, part in zip(ranges, target, strict=True)]
                box = section[tuple(slice(part[0], part[-1] + 1) for part in parts)]
                out[target] = box[tuple(slice(None, None, part.step) for part in parts)]
        return out

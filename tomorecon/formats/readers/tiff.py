"""TIFF: one sinogram or a stack of pages, in any byte order and compression."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents, Length, pixel_width
from tomorecon.formats.record import RECORD_KEY, check_format_version, parse_record
from tomorecon.formats.storage import Index, RawBytes, Stack, Stored, grey, reading, truncated
from tomorecon.memory import require_memory

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, dataset: str | None) -> Contents:
    """Read the pages, ImageJ's pixel size, and tomorecon's record."""
    with _open(path) as file:
        pages = [page for page in file.pages if not page.is_reduced]  # without thumbnails
        if not pages or _next_page(file):
            raise InputError(f"{path} is truncated: pages are missing. Copy it again.")
        first = pages[0]
        description = _description(first)
        parts = [_stored(path, page, file.byteorder) for page in pages]
        if len(parts) == 1 and isinstance(parts[0], RawBytes):
            # Past 4 GiB, ImageJ describes only the first page and lets the others follow it.
            count = int((file.imagej_metadata or {}).get("images", 1))
            count = max(count, math.prod(description.get("shape", ())) // max(first.size, 1))
            if count > 1:
                parts = [RawBytes(path, parts[0].offset, (count, *first.shape), parts[0].stored_dtype)]
        stacked = len(parts) > 1 or (len(description.get("shape", ())) == 3 and description["shape"][0] == 1)
        contents = Contents(Stack(parts) if stacked else parts[0])
        if text := (file.imagej_metadata or {}).get(RECORD_KEY):
            contents.record = parse_record(text, path)
        if unit := (file.imagej_metadata or {}).get("unit"):
            y_unit = file.imagej_metadata.get("yunit", unit)
            contents.pixel_widths = {
                -1: _width(first, "XResolution", unit),
                -2: _width(first, "YResolution", y_unit),
            }
    if isinstance(description.get(RECORD_KEY), dict):
        contents.record = description[RECORD_KEY]
        check_format_version(description[RECORD_KEY], path)
    return contents


class _Page(Stored):
    """A page that has to be decoded whole."""

    def __init__(self, path: Path, page: Any) -> None:
        self.in_colour = page.axes == "YXS"
        shape = page.shape[:2] if self.in_colour else page.shape
        super().__init__(shape, page.dtype, [path], shape)
        self.offset = page.offset
        require_memory(page.nbytes, f"One page of {path}", "Check that the file is not damaged.")

    def read(self, index: Index) -> Array:
        import tifffile

        with _open(self.files[0]) as file:
            file.filehandle.seek(self.offset)  # looking a page up by number would walk all before it
            values = tifffile.TiffPage(file, index=0).asarray(maxworkers=1)
            values = grey(values, self.files[0]) if self.in_colour else values
            return np.array(values.reshape(self.shape)[index])


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open `path` with tifffile's log silenced: the faults that matter get one message of ours."""
    import tifffile

    def silence(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger("tifffile").addFilter(silence)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logging.getLogger("tifffile").removeFilter(silence)


def _next_page(file: Any) -> int:
    """Return where the last readable page says that the next one starts, which is 0 in a whole file."""
    page, layout = file.pages[-1], file.tiff
    file.filehandle.seek(page.offset)
    (n_tags,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    file.filehandle.seek(page.offset + layout.tagnosize + n_tags * layout.tagsize)
    return struct.unpack(layout.offsetformat, file.filehandle.read(layout.offsetsize))[0]


def _stored(path: Path, page: Any, byte_order: str) -> Stored:
    page = page.aspage()
    if page.dtype is None or not page.dataoffsets:
        raise InputError(f"{path} has a page that is damaged or of an unknown number type. Save it again.")
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    if end > page.parent.filehandle.size:
        raise truncated(path, end)
    if page.is_final and page.axes != "YXS":
        return RawBytes(path, page.dataoffsets[0], page.shape, page.dtype.newbyteorder(byte_order))
    return _Page(path, page)


def _description(page: Any) -> dict[str, Any]:
    try:
        description = json.loads(page.description)
    except ValueError:
        return {}
    return description if isinstance(description, dict) else {}


def _width(page: Any, tag: str, unit: str) -> Length | None:
    pixels, length = page.tags.valueof(tag, (0, 0))
    return pixel_width(length / pixels, str(unit)) if pixels else None

"""TIFF: one sinogram or a stack of pages, in any byte order and compression."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.colour import MIXED_TO_GREY, as_photographs, chosen_channel, one_channel
from tomorecon.formats.contents import Contents
from tomorecon.formats.lazy_views import Folded
from tomorecon.formats.readers.metadata.tiff import (
    RawLayout,
    as_meant,
    axis_names,
    ome_images,
    ome_layout,
    pixel_widths,
    stated_layout,
)
from tomorecon.formats.record import RECORD_KEY, check_format_version, parse_record
from tomorecon.formats.storage import Index, RawBytes, Stack, Stored, reading, truncated
from tomorecon.machine.memory import require_memory
from tomorecon.reporting.guesses import Suspect

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, dataset: str | None, *, as_stored: bool = False) -> Contents:
    """Read the pages, what the tags say of them, and tomorecon's record.

    A scanner's header describes its views `as_stored`, whatever their tags tell a viewer to do.
    """
    with _open(path) as file:
        pages = [page.aspage() for page in file.pages if not page.is_reduced]  # without thumbnails
        if not pages or _next_page(file):
            raise InputError(f"{path} is truncated: pages are missing. Copy it again.")
        first = pages[0]
        description, imagej, images = _description(first), file.imagej_metadata or {}, ome_images(first)
        with as_photographs() if len(pages) > 1 else nullcontext():
            parts = [_stored(path, page, file.byteorder) for page in pages]
        if len(parts) == 1 and isinstance(parts[0], RawBytes):
            # Past 4 GiB, ImageJ describes only the first page and lets the others follow it.
            count = max(int(imagej.get("images", 1)), math.prod(description.get("shape", ())) // max(first.size, 1))
            if count > 1:
                shape = (count * math.prod(first.shape[:-2]), *first.shape[-2:])
                parts = [RawBytes(path, parts[0].offset, shape, parts[0].stored_dtype)]
        layout = stated_layout(imagej, description, parts[0].shape[-2:])
        if not as_stored:
            parts = [as_meant(part, page, imagej) for part, page in zip(parts, pages, strict=True)]
        if images:
            layout, order = ome_layout(path, images, len(parts))
            parts = [parts[place] for place in order]
            if first.axes == "YXS":  # its channels are the colours of one grey page
                layout = [(axis, n // first.samplesperpixel if axis == "C" else n) for axis, n in layout]
        stacked = len(parts) > 1 or (len(description.get("shape", ())) == 3 and description["shape"][0] == 1)
        contents = _arranged(path, Stack(parts) if stacked else parts[0], layout)
        contents.pixel_widths = pixel_widths(first, imagej, images)
        if text := imagej.get(RECORD_KEY):
            contents.record = parse_record(text, path)
    if isinstance(description.get(RECORD_KEY), dict):
        contents.record = description[RECORD_KEY]
        check_format_version(description[RECORD_KEY], path)
    return contents


def _arranged(path: Path, data: Stored, layout: RawLayout) -> Contents:
    """Give the planes of `data` the axes that the file states, so that two time points never pass for one scan."""
    layout = [(axis, length) for axis, length in layout if length > 1]
    lengths, count = [length for _, length in layout], math.prod(data.shape[:-2])
    if not layout or count == 1:  # a page that was split off keeps the description of its stack
        return Contents(data)
    if math.prod(lengths) == count:
        return Contents(Folded(data, lengths), axis_names=axis_names(layout)) if len(layout) > 1 else Contents(data)
    stated = " × ".join(map(str, lengths))
    if len(layout) > 1:
        raise InputError(f"{path} describes {stated} images, but holds {count}. Copy it again, or save one scan of it.")
    text = f"one whole scan, although {path.name} holds {count} and its description says {stated}"
    return Contents(data.note(Suspect("pages", text, "--angles, or save the scan by itself")))


class _Page(Stored):
    """A page that has to be decoded whole."""

    def __init__(self, path: Path, page: Any) -> None:
        self.in_colour = page.axes == "YXS"
        shape = page.shape[:2] if self.in_colour else page.shape
        super().__init__(shape, page.dtype, [path], shape)
        self.offset = page.offset
        self.channel = chosen_channel()
        if self.channel and self.in_colour:
            self.note(MIXED_TO_GREY)
        require_memory(page.nbytes, f"One page of {path}", "Check that the file is not damaged.")

    def read(self, index: Index) -> Array:
        import tifffile

        with _open(self.files[0]) as file:
            file.filehandle.seek(self.offset)  # looking a page up by number would walk all before it
            values = tifffile.TiffPage(file, index=0).asarray(maxworkers=1)
            values = one_channel(values, self.channel, self.files[0]) if self.in_colour else values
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
    if page.dtype is None or not page.dataoffsets:
        raise InputError(f"{path} has a page that is damaged or of an unknown number type. Save it again.")
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    if end > page.parent.filehandle.size:
        raise truncated(path, end)
    # tifffile fills in zeros for a strip or a tile that has no place or no length.
    absent = 0 in page.dataoffsets or 0 in page.databytecounts or len(page.dataoffsets) < math.prod(page.chunked)
    bits = page.bitspersample if page.compression == 1 and isinstance(page.bitspersample, int) else 0
    if absent or 8 * sum(page.databytecounts) < page.size * bits:
        raise InputError(f"{path} has a page with strips or tiles that were never written in full. Save it again.")
    if page.is_final and page.axes != "YXS":
        return RawBytes(path, page.dataoffsets[0], page.shape, page.dtype.newbyteorder(byte_order))
    return _Page(path, page)


def _description(page: Any) -> dict[str, Any]:
    try:
        description = json.loads(page.description)
    except ValueError:
        return {}
    return description if isinstance(description, dict) else {}

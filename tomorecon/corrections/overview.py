"""The one pass over a scan that the survey makes, and what it keeps."""

import hashlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import Block, as_slice
from tomorecon.filters.binning import binned
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.scan import Scan, exposures, with_exposures
from tomorecon.formats.storage import InMemory
from tomorecon.machine.memory import require_memory

_SAMPLE_VALUES = 2**23
_BLOCK_VALUES = 2**22
_FRAME_VALUES = 2**21
_TILES = 2**22
_COLUMNS = 128  # of tiles


class Overview(NamedTuple):
    """Three cuts through a scan's stored values. Each spans all of it, whatever slices or views are selected."""

    sample: Block  # a few rows of every view
    frames: Block  # a few views, whole
    miniature: Scan  # more rows of every view, flat and dark, with neighbouring rays averaged into tiles
    rows: range  # the scan's rows that are in the miniature
    width: int  # rays in each tile


def sample_rows(scan: Scan) -> range:
    """Return the rows of the sample. Unfinished runs store its digest, so they must not change."""
    n_slices, n_angles, n_rays = scan.shape
    step = math.ceil(n_slices / min(max(_SAMPLE_VALUES // (n_angles * n_rays), 2), 7))
    rows = range((n_slices - 1) % step // 2 if step < 3 else step // 2, n_slices, step)
    require_memory(40 * n_angles * n_rays * len(rows), "Looking at the scan", "Bin it first.")
    return rows


def sample_digest(scan: Scan, sample: Array | None = None) -> str:
    """Return a fingerprint by which a resumed run can tell that it reads the same data."""
    rows, digest = as_slice(sample_rows(scan)), hashlib.sha256(scan.angles_deg.tobytes())
    for values in (scan.read(rows) if sample is None else sample, scan.read_flat(rows), scan.read_dark(rows)):
        digest.update(b"" if values is None else np.ascontiguousarray(values).data)
    return digest.hexdigest()


def at_hand(scan: Scan) -> Scan:
    """Return a small `scan` with its views in memory, since the survey comes back to them, and a large one as it is."""
    if math.prod(scan.shape) > _SAMPLE_VALUES:
        return scan
    return with_exposures(scan, Oriented(InMemory(scan.read()), BY_SLICE), *exposures(scan)[1:])


def look_at(scan: Scan) -> Overview:
    """Read the overview, in bounded memory. A file that is compressed by projection is decoded once."""
    (n_slices, n_views, n_rays), (views, *references) = scan.shape, exposures(scan)
    few, width = sample_rows(scan), math.ceil(n_rays / _COLUMNS)
    # Beyond a small scan, a 32nd of the rows keeps the cost to a few percent of a reconstruction.
    count = max(_SAMPLE_VALUES * 2 // (n_views * n_rays), n_slices // 32, len(few))
    step = math.ceil(n_slices / max(min(count, 64, _TILES // (n_views * _COLUMNS)), 1))
    rows = range((n_slices - 1) % step // 2, n_slices, step)
    step = math.ceil(n_views / min(max(_FRAME_VALUES // (n_slices * n_rays), 6), 24))
    whole = np.arange(n_views)[(n_views - 1) % step // 2 :: step]
    if views.decoded_slices > views.decoded_frames:
        sample, frames, tiles = [], [], []
        block = max(1, _BLOCK_VALUES // (n_slices * n_rays))
        for first in range(0, n_views, block):
            values = scan.read(views=slice(first, first + block))
            sample.append(values[as_slice(few)].copy())
            frames.append(values[:, whole[(whole >= first) & (whole < first + block)] - first])
            tiles.append(tile_means(values[as_slice(rows)], width))
        cuts = [np.concatenate(parts, axis=1) for parts in (sample, frames, tiles)]
    else:
        cuts = [scan.read(as_slice(few)), scan.read(views=slice(whole[0], None, step)), _tiles(views, rows, width)]
    small = [cuts[2], *(None if each is None else _tiles(each, rows, width) for each in references)]
    miniature = with_exposures(scan, *(None if each is None else Oriented(InMemory(each), BY_SLICE) for each in small))
    return Overview(
        Block(scan, few, np.arange(n_views), cuts[0]),
        Block(scan, range(n_slices), whole, cuts[1]),
        replace(miniature, files=()),
        rows,
        width,
    )


def tile_means(values: Array, width: int) -> Array:
    """Return the float32 means of `width` neighbouring rays. Leftover columns are dropped at both ends."""
    return binned(values[..., values.shape[-1] % width // 2 :], width).astype(np.float32, copy=False)


def _tiles(frames: Frames, rows: range, width: int) -> Array:
    _, count, n_rays = frames.shape
    if frames.decoded_frames > frames.decoded_slices:
        return np.concatenate([tile_means(frames.read(slice(row, row + 1)), width) for row in rows])
    block = max(1, _BLOCK_VALUES // (len(rows) * n_rays))
    parts = (frames.read(as_slice(rows), slice(first, first + block)) for first in range(0, count, block))
    return np.concatenate([tile_means(part, width) for part in parts], axis=1)

"""Reading the line integrals of a slab, with little memory beside them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.planning.plan import Plan, Rays
from tomorecon.projection.slabs import Slab

CHUNK_VALUES = 2**22  # that are corrected at a time


def chunk_shape(plan: Plan, slab: Slab, threads: int) -> tuple[int, int]:
    """Return how many of a slab's rows, and how many of the scan's views, are read and corrected at a time."""
    (_, n_views, n_rays), rows = plan.scan.shape, plan.slicing.measured(slab.rows)
    if slab.streamed and not plan.needs_all_views:
        return len(rows), _views_at_once(plan, rows, threads)
    # Each problem of a stack needs its own row anyway, so reading them together costs no more memory.
    height = max(CHUNK_VALUES // (n_views * n_rays * plan.settings.preparing.bin), 2, len(slab.slices) // slab.depth)
    return min(height, len(rows)), n_views


def read_slab(plan: Plan, slab: Slab, threads: int) -> Rays:
    """Return the line integrals of a slab. Rows beyond the detector are continued from its outer rows."""
    rows, bands = slab.rows, _bands(plan, slab, threads)
    if bands == [rows]:
        return plan.prepare(rows, threads, slab.views)
    shape = (len(rows), *slab.geometry.sinogram_shape[-2:])
    values, bad, counts = np.empty(shape, np.float32), np.zeros(shape, bool), np.zeros(len(rows), int)
    for band in bands:
        place = slice(band.start - rows.start, band.stop - rows.start)
        values[place], bad[place], counts[place] = plan.prepare(band, threads, slab.views)
    first, last = bands[0][0], bands[-1][-1]
    for row in (*range(rows.start, first), *range(last + 1, rows.stop)):
        edge = first if row < first else last
        values[row - rows.start] = plan.slicing.continued(values[edge - rows.start], edge, row)
    return Rays(values, bad, counts)


def stream_views(plan: Plan, slab: Slab, threads: int, scratch: Path | None) -> Iterator[tuple[Array, Array]]:
    """Yield the line integrals of a slab a few views at a time, each with every row's count of bad rays.

    Corrections that need all views of a row go through a nameless file in `scratch`.
    """
    rows, count = slab.rows, _views_at_once(plan, slab.rows, threads)
    if not plan.needs_all_views:
        count = max(count // plan.settings.preparing.views.indices(0)[2], 1)
        for first in range(0, len(slab.views), count):
            yield plan.prepare(rows, threads, slab.views[first : first + count])[::2]
        return
    (n_views, n_rays), counts = slab.geometry.sinogram_shape[-2:], []
    with tempfile.TemporaryFile(dir=scratch) as file:
        for band in _bands(plan, slab, threads):
            values, _, lost = plan.prepare(band, threads, slab.views)
            file.write(np.ascontiguousarray(values).data)
            counts.append(lost)
        for first in range(0, n_views, count):
            values = np.empty((len(rows), min(count, n_views - first), n_rays), np.float32)
            for index, row in enumerate(values):
                file.seek((index * n_views + first) * row[0].nbytes)
                file.readinto(row.data.cast("B"))
            yield values, np.concatenate(counts) * (first == 0)


def _views_at_once(plan: Plan, rows: range, threads: int) -> int:
    _, n_views, n_rays = plan.scan.shape
    return min(max(CHUNK_VALUES // (len(plan.rows_read(rows)) * n_rays), threads), n_views)


def _bands(plan: Plan, slab: Slab, threads: int) -> list[range]:
    rows, height = plan.slicing.measured(slab.rows), chunk_shape(plan, slab, threads)[0]
    return [rows[first : first + height] for first in range(0, len(rows), height)]

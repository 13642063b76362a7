"""Reading the line integrals of a slab, with little memory beside them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.planning.scan_plan import LineIntegrals, ScanPlan
from tomorecon.projection.slabs import Slab

CHUNK_VALUES = 2**22  # that are corrected at a time


def chunk_shape(plan: ScanPlan, slab: Slab, threads: int) -> tuple[int, int]:
    """Return how many of a slab's rows, and how many of the scan's views, are read and corrected at a time."""
    rows = plan.slicing.measured(slab.rows)
    if slab.streamed and not plan.needs_all_views:
        return len(rows), _views_at_once(plan, rows, threads)
    # Each problem of a stack needs its own row anyway, so reading them together costs no more memory.
    height = max(_rows_at_once(plan), len(slab.slices) // slab.depth)
    return min(height, len(rows)), plan.scan.shape[1]


def read_slab(plan: ScanPlan, slab: Slab, threads: int) -> LineIntegrals:
    """Return the line integrals of a slab. Rows beyond the detector are continued from its outer rows."""
    rows = slab.rows
    bands = _bands(plan, slab, threads)
    if bands == [rows]:
        return plan.line_integrals(rows, slab.views, threads)
    shape = (len(rows), *slab.geometry.sinogram_shape[-2:])
    values = np.empty(shape, np.float32)
    bad = np.zeros(shape, bool)
    counts = np.zeros(len(rows), int)
    for band in bands:
        place = slice(band.start - rows.start, band.stop - rows.start)
        values[place], bad[place], counts[place] = plan.line_integrals(band, slab.views, threads)
    first = bands[0][0]
    last = bands[-1][-1]
    for row in (*range(rows.start, first), *range(last + 1, rows.stop)):
        edge = first if row < first else last
        values[row - rows.start] = plan.slicing.continued(values[edge - rows.start], edge, row)
    return LineIntegrals(values, bad, counts)


def stream_views(plan: ScanPlan, slab: Slab, threads: int, scratch: Path | None) -> Iterator[tuple[Array, Array]]:
    """Yield the line integrals of a slab a few views at a time, each with every row's count of bad rays.

    Corrections that need all views of a row go through a nameless file in `scratch`.
    """
    rows = slab.rows
    count = _views_at_once(plan, rows, threads)
    if not plan.needs_all_views:
        count = max(count // (plan.settings.preparing.views.step or 1), 1)
        for first in range(0, len(slab.views), count):
            values, _, bad_counts = plan.line_integrals(rows, slab.views[first : first + count], threads)
            yield values, bad_counts
        return
    n_views, n_rays = slab.geometry.sinogram_shape[-2:]
    counts = []
    with tempfile.TemporaryFile(dir=scratch) as file:
        for band in _bands(plan, slab, threads):
            values, _, bad_counts = plan.line_integrals(band, slab.views, threads)
            file.write(np.ascontiguousarray(values).data)
            counts.append(bad_counts)
        for first in range(0, n_views, count):
            values = np.empty((len(rows), min(count, n_views - first), n_rays), np.float32)
            for index, row in enumerate(values):
                file.seek((index * n_views + first) * row[0].nbytes)
                file.readinto(row.data.cast("B"))
            yield values, np.concatenate(counts) if first == 0 else np.zeros(len(rows), int)


def widest_shadow(plan: ScanPlan, threads: int) -> Array:
    """Return the largest line integral of any detector row, [view, ray]. This reads the whole scan."""
    rows = range(plan.slicing.n_rows)
    views = range(plan.geometry.n_angles)
    height = _rows_at_once(plan)
    widest = np.full(plan.geometry.sinogram_shape[-2:], -np.inf, np.float32)
    for first in range(0, len(rows), height):
        values = plan.line_integrals(rows[first : first + height], views, threads).values
        np.maximum(widest, values.max(axis=0), out=widest)
    return widest


def _rows_at_once(plan: ScanPlan) -> int:
    _, n_views, n_rays = plan.scan.shape
    return max(CHUNK_VALUES // (n_views * n_rays * plan.settings.preparing.bin), 2)


def _views_at_once(plan: ScanPlan, rows: range, threads: int) -> int:
    _, n_views, n_rays = plan.scan.shape
    return min(max(CHUNK_VALUES // (len(plan.rows_read(rows)) * n_rays), threads), n_views)


def _bands(plan: ScanPlan, slab: Slab, threads: int) -> list[range]:
    rows = plan.slicing.measured(slab.rows)
    height, _ = chunk_shape(plan, slab, threads)
    return [rows[first : first + height] for first in range(0, len(rows), height)]

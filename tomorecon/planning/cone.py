"""Which rows and slices of a cone beam go together, and their line integrals."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import widened
from tomorecon.formats.scan import Guess
from tomorecon.geometry.cone import Cone, ConeBeam, cone_of, overlap
from tomorecon.planning.plan import Plan

CHUNK_VALUES = 2**22  # that are corrected at a time
_OVERLAP = 4  # slices, beyond a method's own reach


class Part(NamedTuple):
    """Neighbouring slices and the rows that are used for them. The slices may lie beyond the volume."""

    slices: range
    rows: range
    geometry: ConeBeam

    def own(self, wanted: range) -> slice:
        """Return where the `wanted` slices lie in it."""
        return slice(wanted[0] - self.slices[0], wanted[-1] + 1 - self.slices[0], wanted.step)


def part_for(cone: Cone, wanted: range, iterative: bool, reach: int = 0) -> Part:
    """Return what a method needs for the `wanted` slices.

    FDK needs the rows that see them. An iterative method must also solve for all that the rays of those rows cross,
    or it would put that matter into the outer slices.
    """
    geometry = cone.geometry
    radius = geometry.shape[1] * geometry.pixel_size * (0.5 if iterative else 0.5**0.5)
    slices = widened(wanted, _OVERLAP + reach, geometry.shape[0]) if iterative else range(wanted[0], wanted[-1] + 1)
    rows = cone.rows_through(slices, radius)
    rows = overlap(range(min(rows.start, geometry.n_rows - 1), max(rows.stop, 1)), geometry.n_rows)
    if iterative:
        crossed = cone.slices_under(rows, radius)
        slices = range(min(slices.start, crossed.start), max(slices.stop, crossed.stop))
    return Part(slices, rows, cone.part(slices, rows))


def note_ends(plan: Plan) -> list[Guess]:
    """Say which of the slices are not seen whole in every view."""
    cone = cone_of(plan.geometry)
    whole = cone.whole_slices(plan.size * cone.geometry.pixel_size / 2)
    if plan.slices[0] in whole and plan.slices[-1] in whole:
        return []
    which = f"outside {whole.start}:{whole.stop}" if whole else "all"
    return [Guess("end slices", f"{which} are partly extrapolated, since some views miss their rim", "--slices")]


def prepare_rows(plan: Plan, rows: range, threads: int) -> tuple[Array, Array, Array]:
    """Like `Plan.prepare`, with little memory beside the result."""
    shape = (len(rows), *plan.geometry.sinogram_shape[1:])
    values, bad, counts = np.empty(shape, np.float32), np.empty(shape, bool), np.empty(len(rows), int)
    for band in _bands(plan, rows):
        place = slice(band.start - rows.start, band.stop - rows.start)
        values[place], bad[place], counts[place] = plan.prepare(band, threads)
    return values, bad, counts


def band_height(plan: Plan) -> int:
    """Return how many rows of all views are corrected at a time."""
    return max(CHUNK_VALUES // (plan.scan.shape[1] * plan.scan.shape[2] * plan.settings.preparing.bin), 2)


def stream_views(plan: Plan, rows: range, threads: int, scratch: Path | None) -> Iterator[tuple[Array, Array]]:
    """Yield the line integrals of `rows` a few views at a time, each with every row's bad rays.

    Corrections that need all views of a row go through a nameless file in `scratch`.
    """
    n_views, n_rays = plan.scan.shape[1:]
    count = max(CHUNK_VALUES // (len(plan.rows_read(rows)) * n_rays), threads)
    if not any(step.active and step.joins_views for step in plan.corrections):
        selected = np.unique(np.arange(n_views)[plan.settings.preparing.views] // count)
        for first in (selected * count).tolist():
            yield plan.prepare(rows, threads, slice(first, first + count))[::2]
        return
    shape, counts = plan.geometry.sinogram_shape[1:], []
    with tempfile.TemporaryFile(dir=scratch) as file:
        for band in _bands(plan, rows):
            values, _, lost = plan.prepare(band, threads)
            file.write(np.ascontiguousarray(values).data)
            counts.append(lost)
        for first in range(0, shape[0], count):
            values = np.empty((len(rows), min(count, shape[0] - first), shape[1]), np.float32)
            for index, row in enumerate(values):
                file.seek((index * shape[0] + first) * row[0].nbytes)
                file.readinto(row.data.cast("B"))
            yield values, np.concatenate(counts) * (first == 0)


def _bands(plan: Plan, rows: range) -> Iterator[range]:
    height = band_height(plan)
    return (rows[first : first + height] for first in range(0, len(rows), height))

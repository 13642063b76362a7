"""Which rows and slices of a cone beam go together, and their line integrals."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.scan import Guess
from tomorecon.geometry.cone import Cone, ConeBeam, cone_of, overlap
from tomorecon.planning.plan import Plan

CHUNK_VALUES = 2**22  # that are corrected at a time
_OVERLAP = 4  # slices, beyond a method's own reach


class Part(NamedTuple):
    """Neighbouring slices and the rows that are used for them. Both may lie beyond those of the whole."""

    slices: range
    rows: range
    geometry: ConeBeam

    def own(self, wanted: range) -> slice:
        """Return where the `wanted` slices lie in it."""
        return slice(wanted[0] - self.slices[0], wanted[-1] + 1 - self.slices[0], wanted.step)


def part_for(plan: Plan, wanted: range, iterative: bool, reach: int = 0) -> Part:
    """Return what a method needs for the `wanted` slices.

    FDK needs the rows that see them. An iterative method must also solve for all that the rays of those rows cross,
    or it would put that matter into the outer slices. Where the object runs out of the view, it gets continued rows:
    slices that few views see would else lag behind the rest, and stay dark.
    """
    cone = cone_of(plan.geometry)
    geometry = cone.geometry
    more = (_OVERLAP + reach) * iterative
    slices = range(wanted[0] - more, wanted[-1] + 1 + more)
    rows = cone.rows_through(slices, plan.size * geometry.pixel_size * (0.5 if iterative else 0.5**0.5))
    seen, (top, bottom) = measured(rows, geometry.n_rows), plan.open_ends if iterative else (False, False)
    rows = range(min(rows.start, seen.start) if top else seen.start, max(rows.stop, seen.stop) if bottom else seen.stop)
    if iterative:
        crossed = cone.slices_under(rows, max(geometry.shape[1:]) * geometry.pixel_size / 2)
        first, end = min(slices.start, crossed.start), max(slices.stop, crossed.stop)
        slices = range(first - first % 4, end + -end % 4)  # so that all slabs share a wavelet's grid
    return Part(slices, rows, cone.part(slices, rows))


def measured(rows: range, count: int) -> range:
    """Return those of `rows` that a detector of `count` has, or else its nearest one."""
    return overlap(range(min(rows.start, count - 1), max(rows.stop, 1)), count)


def note_ends(plan: Plan) -> list[Guess]:
    """Say which of the slices are not seen whole in every view."""
    cone = cone_of(plan.geometry)
    whole = cone.whole_slices(plan.size * cone.geometry.pixel_size / 2)
    if plan.slices[0] in whole and plan.slices[-1] in whole:
        return []
    which = f"those outside {whole.start}:{whole.stop}" if whole else "all"
    return [Guess("end slices", f"{which} are partly extrapolated, since some views miss their rim", "--slices")]


def prepare_rows(plan: Plan, rows: range, threads: int) -> tuple[Array, Array, Array]:
    """Like `Plan.prepare`, with little memory beside the result. `rows` may go on beyond the detector."""
    shape = (len(rows), *plan.geometry.sinogram_shape[1:])
    values, bad, counts = np.empty(shape, np.float32), np.empty(shape, bool), np.zeros(len(rows), int)
    cone = cone_of(plan.geometry)
    seen = measured(rows, cone.geometry.n_rows)
    for band in _bands(plan, seen):
        place = slice(band.start - rows.start, band.stop - rows.start)
        values[place], bad[place], counts[place] = plan.prepare(band, threads)
    for row in set(rows) - set(seen):
        edge = seen[0] if row < seen[0] else seen[-1]
        values[row - rows.start] = _continued(cone, values[edge - rows.start], edge, row)
        bad[row - rows.start] = False  # they hold stand-ins already
    return values, bad, counts


def _continued(cone: Cone, sinogram: Array, edge: int, row: int) -> Array:
    """Return what `row` would show of an object that goes on along the axis as the row `edge` shows it."""
    geometry, (cos, sin), u = cone.geometry, cone.turn, cone.positions()
    old, new = (geometry.center_row - np.array([edge, row])) * geometry.row_spacing
    places = np.clip(np.arange(len(u)) + (old - new) * sin / cos / geometry.ray_spacing, 0, len(u) - 1)
    before, share = places.astype(int), (places % 1).astype(np.float32)
    moved = sinogram[:, before] * (1 - share) + sinogram[:, np.minimum(before + 1, len(u) - 1)] * share
    level = geometry.detector_distance**2 + u**2
    return moved * np.sqrt((level + new**2) / (level + old**2)).astype(np.float32)


def band_height(plan: Plan) -> int:
    """Return how many rows of all views are corrected at a time."""
    return max(CHUNK_VALUES // (plan.scan.shape[1] * plan.scan.shape[2] * plan.settings.preparing.bin), 2)


def stream_views(plan: Plan, rows: range, threads: int, scratch: Path | None) -> Iterator[tuple[Array, Array]]:
    """Yield the line integrals of `rows` a few views at a time, each with every row's bad rays.

    Corrections that need all views of a row go through a nameless file in `scratch`.
    """
    n_views, n_rays = plan.scan.shape[1:]
    count = max(CHUNK_VALUES // (len(plan.rows_read(rows)) * n_rays), threads)
    if not plan.needs_all_views:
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

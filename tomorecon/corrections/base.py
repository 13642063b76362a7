"""What a correction must answer, and the one way in which rows pass through a list of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.scan import Scan, exposures
from tomorecon.geometry.base import Geometry

if TYPE_CHECKING:
    from tomorecon.corrections.survey import Survey

_BLOCK_VALUES = 2**22  # the least that is read at a time where a slab needs rows around it


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of some views of a scan, on their way from stored values to line integrals."""

    scan: Scan
    rows: range
    views: Array  # their numbers in the scan
    values: Array  # [row, view, ray]
    bad: Array = field(default_factory=lambda: np.array(False))  # of the same shape, once the values are normalised
    threads: int = 1  # that a correction may use

    @property
    def angles_deg(self) -> Array:
        return self.scan.angles_deg[self.views]

    def cropped(self, rows: range) -> "Block":
        """Return some of its rows, which share its memory."""
        if rows == self.rows:
            return self
        part = slice(self.rows.index(rows[0]), self.rows.index(rows[-1]) + 1, max(rows.step // self.rows.step, 1))
        return replace(self, rows=rows, values=self.values[part], bad=self.bad[part] if self.bad.ndim else self.bad)


@dataclass(frozen=True)
class Correction:
    """One step from stored values to the line integrals that a solver gets.

    Its fields hold all that was decided, as JSON can. The record and an unfinished run keep them, under names
    that all corrections share. Their defaults do nothing, so a run that an earlier release began is unaffected.
    """

    joins_views: ClassVar[bool] = False  # it needs every view of a row. Such steps come last, and see no other rows
    late: ClassVar[bool] = False  # it is applied after those that are not, even if it was estimated before them
    previewed: ClassVar[bool] = True  # later estimates see what it does
    by_pixel: ClassVar[bool] = False  # it matters which pixel is which, so it does not apply to the survey's tiles

    @classmethod
    def estimate(cls, survey: "Survey") -> Self:
        """Decide, and tell `survey` what the summary should say."""
        raise NotImplementedError

    @property
    def active(self) -> bool:
        """Whether `apply` has anything to do."""
        return True

    @property
    def reach(self) -> int:
        """The most rows that it needs on each side of those that it gives."""
        return 0

    def needs(self, rows: range, count: int) -> range:
        """Return the rows, out of `count`, from which it can give `rows`."""
        return widened(rows, self.reach, count)

    def keep(self, views: Array) -> Array:
        """Return those of the numbered `views` that it does not drop."""
        return views

    def apply(self, block: Block, rows: range) -> Block:
        """Return `rows` of `block`, corrected. The arrays of `block` may be overwritten."""
        raise NotImplementedError

    def adjust(self, detector: Geometry) -> Geometry:
        """Return the geometry of the corrected views."""
        return detector


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def widened(rows: range, reach: int, count: int) -> range:
    """Return `rows` with `reach` more on each side, and then with those between them too, out of `count`."""
    return range(max(rows[0] - reach, 0), min(rows[-1] + 1 + reach, count)) if reach else rows


def in_order(corrections: Iterable[Correction]) -> list[Correction]:
    """Return `corrections`, listed as they were estimated, in the order in which they are applied."""
    return sorted(corrections, key=lambda step: step.late)


def total_reach(corrections: Sequence[Correction]) -> int:
    return sum(correction.reach for correction in corrections if correction.active)


def rows_needed(corrections: Sequence[Correction], rows: range, count: int) -> range:
    """Return the rows, out of `count`, from which `corrections` can give `rows`."""
    for step in reversed(corrections):
        rows = step.needs(rows, count) if step.active else rows
    return rows


def views_at_once(scan: Scan, n_rows: int, reach: int) -> int:
    """Return how many views to correct at a time, so that the rows around a slab cost little memory."""
    n_slices, n_views, n_rays = scan.shape
    wide = min(n_rows + 2 * reach, n_slices)
    return min(max(n_views * n_rows // (8 * wide), _BLOCK_VALUES // (wide * n_rays), 1), n_views) if reach else n_views


def corrected(scan: Scan, corrections: Sequence[Correction], rows: range, threads: int = 1) -> Block:
    """Read `rows` of every view, with any rows around them that are needed, and apply `corrections`."""
    on_views = [step for step in corrections if step.active and not step.joins_views]
    n_slices, n_views, n_rays = scan.shape
    reach = 0 if rows_needed(on_views, rows, n_slices) == rows else total_reach(on_views)
    bands = [range(row, row + 1) for row in rows] if reach and rows.step > 1 else [rows]
    # Rows that are far apart are read apart, unless the file makes us decode those between them anyway.
    whole = rows_needed(on_views, rows, n_slices)
    together = len(bands) == 1 or exposures(scan).views.decoded_slices >= len(whole)
    count = views_at_once(scan, len(bands[0]), max(reach, len(whole) // 2 * (together and len(bands) > 1)))

    def read(wide: range, first: int) -> Block:
        views = slice(first, first + count)
        return Block(scan, wide, np.arange(n_views)[views], scan.read(as_slice(wide), views), threads=threads)

    if len(bands) == 1 and count == n_views:
        block = apply_all(on_views, read(whole, 0), rows)
    else:
        shape = (len(rows), n_views, n_rays)
        block = Block(scan, rows, np.arange(n_views), np.empty(shape, np.float32), np.empty(shape, bool), threads)
        for first in range(0, n_views, count):
            raw = read(whole, first) if together else None
            for index, band in enumerate(bands):
                wide, place = (
                    rows_needed(on_views, band, n_slices),
                    np.s_[index : index + len(band), first : first + count],
                )
                part = apply_all(on_views, raw.cropped(wide) if raw else read(wide, first), band)
                block.values[place], block.bad[place] = part.values, part.bad
    return apply_all([step for step in corrections if step.joins_views], block, rows)


def corrected_views(scan: Scan, corrections: Sequence[Correction], rows: range, views: slice, threads: int) -> Block:
    """Like `corrected`, for some `views`. None of the active `corrections` may join views."""
    wide = rows_needed(corrections, rows, scan.shape[0])
    raw = Block(scan, wide, np.arange(scan.shape[1])[views], scan.read(as_slice(wide), views), threads=threads)
    return apply_all(corrections, raw, rows)


def apply_all(corrections: Sequence[Correction], block: Block, rows: range) -> Block:
    """Return `rows` of `block` after `corrections`. Each gives only the rows that the later ones need."""
    for index, step in enumerate(corrections):
        if step.active:
            block = step.apply(block, rows_needed(corrections[index + 1 :], rows, block.scan.shape[0]))
    return block


def with_views(block: Block, kept: Array) -> Block:
    """Return the views of `block` where the mask `kept` is true."""
    if kept.all():
        return block
    values, bad = (np.compress(kept, array, axis=1) for array in (block.values, block.bad))
    return replace(block, views=block.views[kept], values=values, bad=bad)

"""What a step must answer, and the one way in which rows pass through a list of them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, TypeVar

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.warp import warp, with_divisor
from tomorecon.formats.scan import Scan, exposures
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.detector import upright_map
from tomorecon.projection.slabs import with_halo

_WIDE_STEP = 15  # degrees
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

    def copy(self) -> "Block":
        """Return a block with arrays of its own, which a step may overwrite."""
        return replace(self, values=self.values.copy(), bad=self.bad.copy())

    def cropped(self, rows: range) -> "Block":
        """Return some of its rows, which share its memory."""
        if rows == self.rows:
            return self
        part = slice(self.rows.index(rows[0]), self.rows.index(rows[-1]) + 1, max(rows.step // self.rows.step, 1))
        return replace(self, rows=rows, values=self.values[part], bad=self.bad[part] if self.bad.ndim else self.bad)


@dataclass(frozen=True)
class Step:
    """One step from stored values to the line integrals that a solver gets."""

    by_sinogram: ClassVar[bool] = False  # it needs every view of a row. Such steps come last, and see no other rows
    late: ClassVar[bool] = False  # it is applied after those that are not, even if it was estimated before them
    previewed: ClassVar[bool] = True  # later estimates see what it does
    by_pixel: ClassVar[bool] = False  # it matters which pixel is which, so it does not apply to the survey's tiles

    @property
    def active(self) -> bool:
        """Whether `apply` has anything to do."""
        return True

    @property
    def halo(self) -> int:
        """The most rows that it needs on each side of those that it gives."""
        return 0

    def needs(self, rows: range, count: int) -> range:
        """Return the rows, out of `count`, from which it can give `rows`."""
        return with_halo(rows, self.halo, count)

    def keep(self, views: Array) -> Array:
        """Return those of the numbered `views` that it does not drop."""
        return views

    def apply(self, block: Block, rows: range) -> Block:
        """Return `rows` of `block`, corrected. The arrays of `block` may be overwritten."""
        raise NotImplementedError

    def adjust(self, detector: Geometry) -> Geometry:
        """Return the geometry of the corrected views. It keeps all views, even those that `keep` drops."""
        return detector


AnyStep = TypeVar("AnyStep", bound=Step)


@dataclass(frozen=True, eq=False)
class Warp(Step):
    """Resamples each view by its own map, which `upright_maps` gives. It undoes a tilt and shifts in one go."""

    late = by_pixel = True
    maps: Array
    detector_shape: tuple[int, int]

    @classmethod
    def undoing_tilt(cls, geometry: Geometry, scan: Scan) -> Self:
        """Return the step that turns the views of `scan` upright, if `geometry` has a tilted detector."""
        return cls(np.repeat(upright_map(geometry)[None], scan.shape[1], axis=0), scan.shape[::2])

    @property
    def active(self) -> bool:
        return bool((with_divisor(self.maps) != np.eye(3)[[1, 2, 0]]).any())

    @property
    def halo(self) -> int:
        n_rows, n_rays = self.detector_shape
        corners = np.array([[1, row, ray] for row in (0, n_rows - 1) for ray in (0, n_rays - 1)]).T
        rows, _, divisor = (with_divisor(self.maps) @ corners).swapaxes(0, 1)
        return math.ceil(np.abs(rows / divisor - corners[1]).max()) + 3  # the cubic kernel needs the rest

    def apply(self, block: Block, rows: range) -> Block:
        values, bad = warp(block.values, block.bad, block.rows[0], self.maps[block.views], rows, block.threads)
        return replace(block, rows=rows, values=values, bad=bad)


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def in_order(steps: Iterable[AnyStep]) -> list[AnyStep]:
    """Return `steps`, listed as they were estimated, in the order in which they are applied."""
    return sorted(steps, key=lambda step: step.late)


def total_halo(steps: Sequence[Step]) -> int:
    return sum(step.halo for step in steps if step.active)


def rows_needed(steps: Sequence[Step], rows: range, count: int) -> range:
    """Return the rows, out of `count`, from which `steps` can give `rows`."""
    for step in reversed(steps):
        rows = step.needs(rows, count) if step.active else rows
    return rows


def views_at_once(scan: Scan, n_rows: int, halo: int) -> int:
    """Return how many views to correct at a time, so that the rows around a slab cost little memory."""
    n_slices, n_views, n_rays = scan.shape
    wide = min(n_rows + 2 * halo, n_slices)
    return min(max(n_views * n_rows // (8 * wide), _BLOCK_VALUES // (wide * n_rays), 1), n_views) if halo else n_views


def corrected(scan: Scan, steps: Sequence[Step], rows: range, threads: int = 1, views: slice = slice(None)) -> Block:
    """Read `rows` of consecutive `views`, with the halo of rows that they need, and apply `steps`."""
    on_views = [step for step in steps if step.active and not step.by_sinogram]
    n_slices, n_views, n_rays = scan.shape
    numbers, whole = np.arange(n_views)[views], rows_needed(on_views, rows, n_slices)
    halo = 0 if whole == rows else total_halo(on_views)
    bands = [range(row, row + 1) for row in rows] if halo and rows.step > 1 else [rows]
    # Rows that are far apart are read apart, unless the file makes us decode those between them anyway.
    together = len(bands) == 1 or exposures(scan).views.decoded_slices >= len(whole)
    count = views_at_once(scan, len(bands[0]), max(halo, len(whole) // 2 * (together and len(bands) > 1)))

    def read(wide: range, first: int) -> Block:
        part = numbers[first : first + count]
        return Block(scan, wide, part, scan.read(as_slice(wide), slice(part[0], part[-1] + 1)), threads=threads)

    if len(bands) == 1 and count >= len(numbers):
        block = apply_all(on_views, read(whole, 0), rows)
    else:
        shape = (len(rows), len(numbers), n_rays)
        block = Block(scan, rows, numbers, np.empty(shape, np.float32), np.empty(shape, bool), threads)
        for first in range(0, len(numbers), count):
            raw = read(whole, first) if together else None
            for index, band in enumerate(bands):
                wide = rows_needed(on_views, band, n_slices)
                part = apply_all(on_views, raw.cropped(wide) if raw else read(wide, first), band)
                place = np.s_[index : index + len(band), first : first + count]
                block.values[place], block.bad[place] = part.values, part.bad
    return apply_all([step for step in steps if step.by_sinogram], block, rows)


def apply_all(steps: Sequence[Step], block: Block, rows: range) -> Block:
    """Return `rows` of `block` after `steps`. Each gives only the rows that the later ones need."""
    for index, step in enumerate(steps):
        if step.active:
            block = step.apply(block, rows_needed(steps[index + 1 :], rows, block.scan.shape[0]))
    return block


def angle_order(angles_deg: Array) -> Array:
    """Return the order in which neighbouring views look alike."""
    # Turns stay apart, since the object, the beam or the height may have changed from one to the next. They are
    # merged only where each holds few views, as in a scan by the golden angle.
    interleaved = np.ptp(angles_deg) > _WIDE_STEP * len(angles_deg)
    return np.argsort(angles_deg % 360 if interleaved else angles_deg, kind="stable")


def by_angle(block: Block) -> Block:
    """Return a `block` of line integrals with its views in that order."""
    order = angle_order(block.angles_deg)
    return replace(block, views=block.views[order], values=block.values[:, order], bad=block.bad[:, order])


def with_views(block: Block, kept: Array) -> Block:
    """Return the views of `block` where the mask `kept` is true."""
    if kept.all():
        return block
    values, bad = (np.compress(kept, array, axis=1) if array.ndim else array for array in (block.values, block.bad))
    return replace(block, views=block.views[kept], values=values, bad=bad)

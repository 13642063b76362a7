"""Pixels that do not measure: stuck, hot or dead ones, and the gaps between a detector's modules."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.settings.values import runs
from tomorecon.signals.arrays import Array
from tomorecon.signals.filling import fill_bad
from tomorecon.signals.profiles import robust_std, running_median

_FEWEST_VIEWS, _FEWEST_RAYS = 5, 16
_TALLEST_GAP = 64  # rows
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class DeadPixels(Correction):
    """Gives dead pixels no weight. A dead row would leave its slice empty, so it is filled from those around it."""

    name = "dead pixels"
    by_pixel = True
    dead_pixels: list[list[int]] = field(default_factory=list)  # rectangles: top, bottom, left, right, as in a slice
    dead_rows: list[list[int]] = field(default_factory=list)  # top, bottom

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        raw, (n_rows, _, n_rays) = survey.raw.frames.values, survey.scan.shape
        if not survey.repairing or raw.shape[1] < _FEWEST_VIEWS or n_rays < _FEWEST_RAYS:
            return cls()
        frames = survey.frames()
        some = frames.values[:: -(-n_rows // 32)]
        contrast = float(np.ptp(np.percentile(some, [1, 99.5])))
        dead, known = np.zeros((n_rows, n_rays), bool), frames.bad.mean(axis=1) > 0.8
        for top in range(0, n_rows, _ROWS_AT_ONCE):
            part = slice(top, top + _ROWS_AT_ONCE)
            dead[part] = _stuck(raw[part], frames.values[part], contrast)
        dead |= _hot(frames.values, contrast, survey.scan.input_kind != "line-integrals")
        dead &= ~known
        gaps = _gaps(raw, known)
        for top, bottom in gaps:
            dead[top:bottom], known[top:bottom] = False, True
        survey.blind(dead | known)
        if dead.any():
            row, ray = np.argwhere(dead)[0]
            text = f"no weight for {dead.sum():,} that are stuck or hot, the first in row {row} and column {ray}"
            survey.repaired("pixels", text)
        if gaps:
            names = runs(row for gap in gaps for row in range(*gap))
            survey.repaired("rows", f"{names} hold no measurement, and are interpolated from the rows around them")
        return cls(_rectangles(dead), gaps)

    @property
    def active(self) -> bool:
        return bool(self.dead_pixels or self.dead_rows)

    @property
    def halo(self) -> int:
        return max((bottom - top for top, bottom in self.dead_rows), default=0)

    def needs(self, rows: range, count: int) -> range:
        met = [(top - 1, bottom) for top, bottom in self.dead_rows if any(top <= row < bottom for row in rows)]
        return range(min(rows[0], met[0][0]), max(rows[-1], met[-1][1]) + 1) if met else rows

    def apply(self, block: Block, rows: range) -> Block:
        numbers = np.array(block.rows)
        dead = np.zeros((len(numbers), 1, block.values.shape[2]), bool)
        for top, bottom, left, right in self.dead_pixels:
            if top <= numbers[-1] and bottom > numbers[0]:
                dead[(numbers >= top) & (numbers < bottom), :, left:right] = True
        for index in np.flatnonzero(dead.any(axis=(1, 2))):
            block.bad[index] |= dead[index]
            fill_bad(block.values[index, None], block.bad[index, None])
        for top, bottom in self.dead_rows:
            for row in (row for row in rows if top <= row < bottom):
                above, here, below = (block.rows.index(each) for each in (top - 1, row, bottom))
                share = np.float32((row - top + 1) / (bottom - top + 1))
                block.values[here] = (1 - share) * block.values[above] + share * block.values[below]
                block.bad[here] = block.bad[above] | block.bad[below]
        return block.cropped(rows)


def _changes(raw: Array) -> Array:
    """Return in what share of the steps from view to view each pixel changes."""
    return (raw[:, 1:] != raw[:, :-1]).mean(axis=1, dtype=np.float32)


def _stuck(raw: Array, values: Array, contrast: float) -> Array:
    """Mark runs of pixels that never change, between pixels that always do, and that do not join up with them.

    Air in exact data, and a saturated region, stay the same too. But they join up with their neighbours.
    """
    changes, n_rays = _changes(raw), raw.shape[2]
    edges = np.diff(changes == 0, axis=1, prepend=False, append=False)
    (row, left), right = (each[::2] for each in np.nonzero(edges)), np.nonzero(edges)[1][1::2]
    stuck, inner = np.ones(len(row), bool), (left > 0) & (right < n_rays)
    jumps = np.zeros(len(row), bool)
    for end, step, has_side in ((left, -1, left > 0), (right - 1, 1, right < n_rays)):
        places = np.clip(end[:, None] + step * np.arange(4), 0, n_rays - 1)
        steps = np.median(np.abs(np.diff(values[row[:, None], :, places], axis=1)), axis=2)
        stuck &= ~has_side | (changes[row, places[:, 1]] >= 0.6)
        jumps |= has_side & (steps[:, 0] > np.where(inner, 4, 8) * steps[:, 1:].max(axis=1) + 0.01 * contrast)
    padding = ~inner & (np.abs(values[row, 0, left]) < 0.02 * contrast)  # air that was added at the edge
    stuck &= jumps & ~padding & (right - left <= n_rays // 4)
    marks = np.zeros((len(raw), n_rays + 1), np.int8)
    marks[row[stuck], left[stuck]], marks[row[stuck], right[stuck]] = 1, -1
    return marks.cumsum(axis=1)[:, :-1] > 0


def _hot(values: Array, contrast: float, logarithmic: bool) -> Array:
    """Mark pixels that stand far out of their neighbours in nearly every view.

    So does a wire or a wall about the axis. But that is a line and no point, and it is never brighter than air.
    """
    n_rows, _, n_rays = values.shape
    least = min(0.15 * contrast, 0.15) if logarithmic else 0.15 * contrast
    mean = np.sort(values, axis=1)[:, values.shape[1] // 2] if values.size < 2**22 else values.mean(axis=1)
    across = mean - running_median(mean, 2)
    row, ray = np.nonzero(np.abs(across) > max(least, 8 * robust_std(np.diff(mean[:: -(-n_rows // 32)]))))
    around = values[row[:, None], :, np.clip(ray[:, None] + np.arange(-3, 4), 0, n_rays - 1)]
    level, sign = np.median(around, axis=1), np.sign(across[row, ray])[:, None]
    excess = np.percentile(sign * (values[row, :, ray] - level), 20, axis=1)
    unrest = np.median(np.median(np.abs(around - level[:, None]), axis=1), axis=1)
    # An offset in counts shows least where the beam is bright, so a point need not stand out by as much everywhere.
    stands_out = (excess > 0.5 * least) & (np.abs(across[row, ray]) > 4 * unrest)
    size, alone = np.abs(across[row, ray]), np.zeros(len(row), bool)
    if n_rows >= 4:
        rows = np.clip(row[:, None] - 2, 0, max(n_rows - 5, 0)) + np.arange(min(5, n_rows))
        alone = np.median(sign * across[rows, ray[:, None]], axis=1) < 0.25 * size
    impossible = (sign[:, 0] < 0) & (size > np.maximum(12 * unrest, 2 * least))
    hot = np.zeros(mean.shape, bool)
    hot[row, ray] = stands_out & ((alone & ((sign[:, 0] < 0) | (excess > 8 * unrest))) | impossible)
    return hot


def _gaps(raw: Array, known: Array) -> list[list[int]]:
    """Return the runs of rows that are bad or never change, between rows that measure."""
    changes = _changes(raw[..., :: -(-raw.shape[2] // 128)])
    lost = known.mean(axis=1) > 0.95
    dead = lost | (changes.max(axis=1) == 0)
    live = ~dead & (np.median(changes, axis=1) >= 0.6)
    ends = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        [top, bottom]
        for top, bottom in ends
        if top > 0 and bottom < len(dead) and bottom - top <= _TALLEST_GAP
        if lost[top:bottom].all() or (live[top - 1] and live[bottom])
    ]


def _rectangles(mask: Array) -> list[list[int]]:
    """Return rectangles that cover `mask`. Like runs in neighbouring rows are joined, so that a gap is one."""
    rectangles: list[list[int]] = []
    growing: dict[tuple[int, int], list[int]] = {}
    for (row, left), (_, right) in (
        np.argwhere(np.diff(mask, axis=1, prepend=False, append=False)).reshape(-1, 2, 2).tolist()
    ):
        last = growing.get((left, right))
        if last and last[1] == row:
            last[1] += 1
        else:
            growing[left, right] = [row, row + 1, left, right]
            rectangles.append(growing[left, right])
    return rectangles

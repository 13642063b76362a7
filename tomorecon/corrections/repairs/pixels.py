"""Pixels that do not measure: unlit, dead, stuck or hot ones, and the gaps between a detector's modules."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.air import FAINT
from tomorecon.corrections.base import Correction
from tomorecon.corrections.repairs.unlit import find_unlit
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import FEWEST_RAYS, Survey
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import SIGNIFICANT, robust_std
from tomorecon.filters.profiles import running_median
from tomorecon.formats.scan import cropped_corner
from tomorecon.geometry.solid import is_coupled
from tomorecon.reporting.decisions import Source

_FEWEST_VIEWS = 5  # in fewer, a sound pixel may stay the same by chance
_TALLEST_GAP = 64  # rows. The gaps between the modules of a detector are no taller
_WIDEST_GAP = 0.25  # of a row
_NEARLY_ALWAYS = 0.8  # of the views
_LIVE = 0.6  # of the views. Noise changes a pixel in more of them, even at a few counts
_HOT = 0.15  # of the object's height, or of the beam. A pixel that is off by less is left to the removal of stripes
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class DeadPixels(Correction):
    """Gives pixels without signal no weight, and interpolates them from the nearest pixels that measure."""

    name = "dead pixels"
    by_pixel = True
    dead_pixels: list[list[int]] = field(default_factory=list)  # rectangles: top, bottom, left, right, as in a slice
    dead_rows: list[list[int]] = field(default_factory=list)  # top, bottom. They are interpolated
    unlit_rows: list[list[int]] = field(default_factory=list)  # the same, for rows at the detector's top or bottom

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        raw, (n_rows, _, n_rays) = survey.raw.frames.values, survey.scan.shape
        is_allowed = survey.may_repair("pixels") or survey.may_repair("rows")
        if not is_allowed or raw.shape[1] < _FEWEST_VIEWS or n_rays < FEWEST_RAYS:
            return cls()
        frames = survey.frames()
        dark = find_unlit(survey, frames)
        unlit = dark.in_the_flats | dark.in_the_views
        known = frames.bad.mean(axis=1) > _NEARLY_ALWAYS
        if (lost := (unlit | known).all(axis=1)).all():
            return cls()
        fill_bad(frames.values, np.broadcast_to(unlit[:, None], frames.values.shape))
        contrast = float(np.ptp(np.percentile(frames.values[:: -(-n_rows // 32)], [1, 99.5])))
        parts = [slice(top, top + _ROWS_AT_ONCE) for top in range(0, n_rows, _ROWS_AT_ONCE)]
        changes = np.concatenate([(raw[part, 1:] != raw[part, :-1]).mean(axis=1, dtype="f4") for part in parts])
        stuck = np.concatenate([_stuck(changes[part], frames.values[part], contrast) for part in parts])
        hot = _hot(frames.values, contrast if survey.scan.input_kind == "line-integrals" else min(contrast, 1))
        survey.suspect_pixels = (hot | dark.in_the_views) & ~(stuck | known | dark.in_the_flats | lost[:, None])
        stuck |= hot
        gaps, ends = _rows_without_signal(changes, lost)
        if not survey.may_repair("pixels"):
            stuck[:] = unlit[:] = False
        if not survey.may_repair("rows"):
            gaps, ends = [], []
            unlit[lost] = False
        for top, bottom in gaps + ends:
            known[top:bottom], unlit[top:bottom] = True, False
        stuck, unlit = stuck & ~known & ~unlit, unlit & (unlit & ~known).any()
        survey.blind(stuck | unlit | known)
        survey.repaired_pixels = {"stuck": stuck, "unlit": unlit}
        note_pixels(survey)
        at_the_ends = "no weight" if is_coupled(survey.geometry) else "blank"
        for spans, treatment in ((gaps, "interpolated"), (ends, at_the_ends)):
            if spans:
                survey.decide("rows", [row for span in spans for row in range(*span)], Source.DATA, treatment)
        if ends:
            survey.keep_within(range(np.argmin(lost), n_rows - np.argmin(lost[::-1])))
        return cls(rectangles_of(stuck | unlit), gaps, ends)

    @property
    def active(self) -> bool:
        return bool(self.dead_pixels or self.dead_rows or self.unlit_rows)

    @property
    def halo(self) -> int:
        return max((bottom - top for top, bottom in self.dead_rows + self.unlit_rows), default=0)

    def needs(self, rows: range, count: int) -> range:
        met = [(top, end) for top, end in self.dead_rows + self.unlit_rows if any(top <= row < end for row in rows)]
        around = [row for top, end in met for row in (top - 1, end) if 0 <= row < count]
        return range(min(rows[0], *around), max(rows[-1], *around) + 1) if met else rows

    def apply(self, block: Block, rows: range) -> Block:
        numbers = np.array(block.rows)
        dead = np.zeros((len(numbers), 1, block.values.shape[2]), bool)
        for top, bottom, left, right in self.dead_pixels:
            if top <= block.rows[-1] and bottom > block.rows[0]:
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
        for top, bottom in self.unlit_rows:
            if any(top <= row < bottom for row in rows):
                unlit = (numbers >= top) & (numbers < bottom)
                block.values[unlit], block.bad[unlit] = block.values[block.rows.index(top - 1 if top else bottom)], True
        return block.cropped(rows)


@dataclass(frozen=True)
class Shadow(Correction):
    """Fills the unlit rays for FBP. This runs last, so that no estimate sees the filled values.

    Unlit rows that are slices of their own become blank. At the sides, each view falls off like a truncated object.
    """

    name = "shadow"
    late, previewed = True, False
    blank_rows: list[list[int]] = field(default_factory=list)  # top, bottom
    shaded_sides: bool = False

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        pixels = next(step for step in survey.steps if isinstance(step, DeadPixels))
        sides = any(left == 0 or right == survey.scan.shape[-1] for *_, left, right in pixels.dead_pixels)
        return cls([] if is_coupled(survey.geometry) else pixels.unlit_rows, sides)

    @property
    def active(self) -> bool:
        return bool(self.blank_rows or self.shaded_sides)

    def apply(self, block: Block, rows: range) -> Block:
        for values, bad in zip(block.values, block.bad, strict=True) if self.shaded_sides else ():
            peak, half = np.maximum(values.max(axis=1, keepdims=True), 0), np.maximum((~bad).sum(axis=1) / 2, 1)
            for side, lost in ((values, bad), (values[:, ::-1], bad[:, ::-1])):
                # This is the shadow of the uniform disc that has the view's peak, and its value at the last lit ray.
                depth = lost.argmin(axis=1)[:, None]
                beyond, part = depth - np.arange(depth.max()), side[:, : depth.max()]
                squares = peak**2 - (peak**2 - np.maximum(part, 0) ** 2) * (1 + beyond / half[:, None]) ** 2
                np.copyto(part, np.sqrt(np.maximum(squares, 0)), where=beyond > 0)
        for top, bottom in self.blank_rows:
            block.values[np.isin(block.rows, range(top, bottom))] = 0
        return block


def note_pixels(survey: Survey) -> None:
    """Note how many pixels are repaired, for each reason."""
    survey.overturn("pixels")
    for reason, pixels in survey.repaired_pixels.items():
        if pixels.any():
            row, column = np.argwhere(pixels)[0] + cropped_corner(survey.scan)
            survey.decide("pixels", pixels.sum(), Source.DATA, reason, row=row, column=column)


def _stuck(changes: Array, values: Array, contrast: float) -> Array:
    """Mark runs of pixels that never change, between pixels that mostly do, and that do not join up with them.

    Air in exact data, and a saturated region, stay the same too. But they join up with their neighbours.
    """
    n_rays, edges = changes.shape[1], np.nonzero(np.diff(changes == 0, axis=1, prepend=False, append=False))
    row, left, right = edges[0][::2], edges[1][::2], edges[1][1::2]
    stuck, jumps, inner = right - left <= _WIDEST_GAP * n_rays, np.zeros(len(row), bool), (left > 0) & (right < n_rays)
    for end, way, has_side in ((left, -1, left > 0), (right - 1, 1, right < n_rays)):
        places = np.clip(end[:, None] + way * np.arange(4), 0, n_rays - 1)
        steps = np.median(np.abs(np.diff(values[row[:, None], :, places], axis=1)), axis=2)
        stuck &= ~has_side | (changes[row, places[:, 1]] > _LIVE)
        jumps |= has_side & (steps[:, 0] > SIGNIFICANT * steps[:, 1:].max(axis=1) + FAINT * contrast)
    stuck &= jumps & (inner | (np.abs(values[row, 0, left]) > FAINT * contrast))  # or else it is padding with air
    marks = np.zeros((len(changes), n_rays + 1), np.int8)
    marks[row[stuck], left[stuck]], marks[row[stuck], right[stuck]] = 1, -1
    return marks.cumsum(axis=1)[:, :-1] > 0


def _hot(values: Array, contrast: float) -> Array:
    """Mark pixels that stand far out of their neighbours in most views.

    So does a wire or a wall about the axis. But that is a line and no point, and it is never brighter than air.
    """
    (n_rows, _, n_rays), mean = values.shape, values.mean(axis=1)
    across = mean - running_median(mean, 2)
    grain = robust_std(np.diff(mean[:: -(-n_rows // 32)]))
    row, ray = np.nonzero(np.abs(across) > _HOT * contrast + SIGNIFICANT * grain)
    around = values[row[:, None], :, np.clip(ray[:, None] + np.arange(-3, 4), 0, n_rays - 1)]
    level, sign = np.median(around, axis=1), np.sign(across[row, ray])[:, None]
    excess = np.quantile(sign * (values[row, :, ray] - level), 1 - _NEARLY_ALWAYS, axis=1)
    unrest = np.median(np.median(np.abs(around - level[:, None]), axis=1), axis=1)
    rows = np.clip(row[:, None] - 2, 0, max(n_rows - 5, 0)) + np.arange(min(5, n_rows))
    alone = np.median(sign * across[rows, ray[:, None]], axis=1) < excess / SIGNIFICANT
    impossible = (sign[:, 0] < 0) & (excess / 2 > SIGNIFICANT * unrest + _HOT * contrast)
    hot = np.zeros(mean.shape, bool)
    hot[row, ray] = impossible | (alone & (excess > np.where(sign[:, 0] < 0, 1, SIGNIFICANT) * unrest))
    return hot


def _rows_without_signal(changes: Array, lost: Array) -> tuple[list[list[int]], list[list[int]]]:
    """Return the gaps, which are `lost` or never change between rows that do, and the lost rows at the two ends."""
    dead, live = lost | (changes.max(axis=1) == 0), np.median(changes, axis=1) > _LIVE
    spans = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2).tolist()
    inner = [[top, end] for top, end in spans if top > 0 and end < len(dead) and end - top <= _TALLEST_GAP]
    gaps = [[top, end] for top, end in inner if lost[top:end].all() or (live[top - 1] and live[end])]
    ends = [[0, int(np.argmin(lost))], [len(lost) - int(np.argmin(lost[::-1])), len(lost)]]
    return gaps, [[top, end] for top, end in ends if top < end]


def rectangles_of(mask: Array) -> list[list[int]]:
    """Return rectangles that cover `mask`. Equal runs in neighbouring rows are merged into one rectangle."""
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

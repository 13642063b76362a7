"""Views that are out of line with their neighbours: dark, partly dark, empty of the object, or misplaced."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, by_angle, with_views
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.errors import InputError
from tomorecon.filters.noise import SIGNIFICANT
from tomorecon.filters.profiles import is_grainy, running_median, windows
from tomorecon.reporting.data_faults import VIEW_ORDER
from tomorecon.reporting.decisions import Source

WIDEST_STEP = 6  # degrees. Views that are further apart say little about each other
_BLANK = 0.9  # of a view's rays. A view with more bad ones holds no measurement
_SEVERAL = 3  # misplaced views, which chance no longer explains
_NEIGHBOURLY = 2  # times the usual difference of neighbours
_HARMLESS_CHANGE = 0.25  # of a view's own contrast. One view that is off by less does not show in the image
_MOST_REPEATED = 0.25  # of the views. If more repeat their neighbour, the object is round
_FLICKER = 4  # times a view's contrast. Detail that is finer than the tiles changes a view by less
_OF_THE_SUM = 0.25  # of a sudden change, which must be one of the view's sum if turning could explain the rest
_SOME_OBJECT = 0.25  # of the usual contrast. A view or an edge with less shows none
_SAME_MASS = 0.25  # the share by which a view's mass may differ from the usual one
_DARK = 2.3  # the line integral that a tenth of the usual flux adds


@dataclass(frozen=True)
class SkippedViews(Correction):
    """Drops views from the data and from the geometry, so that FBP spaces the rest anew."""

    name = "skipped views"
    by_sinogram = True
    skipped_views: list[int] = field(default_factory=list)

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        count, options = survey.scan.shape[1], survey.settings.preparing
        kept = np.ones(count, bool)
        for part in options.skip_views or ():
            if not range(count)[part]:
                raise InputError(f"--skip-views names views that the scan lacks. It has {count}, counted from 0.")
            kept[part] = False
        if not kept[options.views].any():
            raise InputError("--skip-views leaves no view to use.")
        if survey.may_repair("views") and survey.has_neighbours and kept.sum() >= FEWEST_VIEWS:
            bad, misplaced = _judge(by_angle(with_views(tiles := survey.tiles(), kept[tiles.views])))
            selected = range(count)[options.views]
            if np.setdiff1d(selected, [*bad, *np.flatnonzero(~kept)]).size:
                kept[bad] = False
                if len(bad := bad[survey.selected(bad)]):
                    survey.decide("views", bad, Source.DATA, count=len(bad))
            if (count_misplaced := np.count_nonzero(survey.selected(misplaced))) >= _SEVERAL:
                survey.warn(VIEW_ORDER.given(count=count_misplaced))
        return cls(np.flatnonzero(~kept).tolist())

    @property
    def active(self) -> bool:
        return bool(self.skipped_views)

    def keep(self, views: Array) -> Array:
        return np.setdiff1d(views, self.skipped_views)

    def apply(self, block: Block, rows: range) -> Block:
        return with_views(block, ~np.isin(block.views, self.skipped_views))


def _judge(tiles: Block) -> tuple[Array, Array]:
    """Return the numbers of the bad views, and of those at which a run of misplaced ones begins."""
    values, lost = tiles.values.swapaxes(0, 1), tiles.bad.swapaxes(0, 1)
    blank = lost.reshape(len(lost), -1).mean(axis=1) > _BLANK
    blank |= _repeated(values, tiles.angles_deg)
    if values.shape[-1] < FEWEST_RAYS or np.count_nonzero(~blank) < FEWEST_VIEWS:
        return np.sort(tiles.views[blank]), tiles.views[:0]
    if logarithmic := tiles.scan.input_kind != "line-integrals":  # counts at or below the dark are as dark as can be
        values = np.where(lost, np.maximum(values, np.percentile(values[~blank], 99.9) + 1), values)
    good, misplaced = _Chain(values[~blank], tiles.angles_deg[~blank], logarithmic).follow()
    numbers = tiles.views[~blank]
    return np.setdiff1d(tiles.views, numbers[good]), numbers[misplaced]


def _repeated(values: Array, angles: Array) -> Array:
    """Return which views are copies of the one before, as from a camera that has stalled while the stage went on."""
    same = np.r_[False, (values[1:] == values[:-1]).all(axis=(1, 2)) & (np.diff(angles) % 360 > 0)]
    # Without noise, two views of a symmetric object may be equal, and so are all views of a round one.
    same &= np.roll(same, 1) | np.roll(same, -1)
    return same if same.mean() < _MOST_REPEATED else np.zeros_like(same)


class _Chain:
    """Views [view, row, tile] in the order of their angles, and how far each is from another.

    Seen at a scale coarser than a point travels between views, any object changes smoothly as it turns, even
    a dense plate along its length. So the chain of views breaks only at a fault.
    """

    def __init__(self, values: Array, angles: Array, logarithmic: bool) -> None:
        count, gaps = values.shape[2], np.diff(angles) % 360
        self._step = step = float(np.percentile(gaps, 75)) or 1.0
        width = np.clip(np.deg2rad(step) * count, count / 40, count / 10)
        blur = np.exp(-0.5 * ((np.arange(count)[:, None] - np.arange(0, count, int(width) or 1)) / width) ** 2)
        self._values, self._blur, self._places = (
            values,
            (blur / blur.sum(axis=0)).astype("f4"),
            np.r_[0, gaps.cumsum()] / step,
        )
        self._peaks = windows(values, int(2 * width) + 1)[:, :, :: int(width) or 1].max(axis=-1)
        self._coarse = coarse = (values @ self._blur).reshape(len(values), -1)
        self._contrast, self._level = coarse.std(axis=1), np.percentile(coarse, 5, axis=1) * logarithmic
        self._lit = self._level < _DARK + np.quantile(self._level, 0.25)
        self._scale = float(np.percentile(self._contrast[self._lit], 75))
        self._changes = np.array([self._change(view, view + 1) for view in range(len(gaps))])
        self._links, self._mass = np.sqrt(np.mean(self._changes**2, axis=1)), coarse.mean(axis=1) - coarse.min(axis=1)
        per_step = self._links / np.maximum(gaps / step, 1)
        self._usual = np.maximum(running_median(np.pad(per_step, 8, "reflect"), 8)[8:-8], np.median(per_step))

    def _change(self, one: int, other: int) -> Array:
        """Return the coarse difference of two views, apart from any change of the flux."""
        change = self._values[other] - self._values[one]
        flux = np.median(change)
        # A few tiles must not condemn a view: they are zingers, or a thin plate seen edge on.
        most = np.sort(np.abs(change - flux))[:, -max(5, change.shape[1] // 16), None]
        coarse = np.clip(change - flux, -most, most) @ self._blur
        # Matter that lines up hides behind itself: its peak grows while its sum shrinks. That is no fault.
        coarse[coarse * (self._peaks[other] - self._peaks[one] - flux) < 0] = 0
        return coarse.ravel()

    def _continuous(self, one: int, other: int) -> bool:
        """Say whether the turn between two views explains their difference."""
        steps = max(abs(self._places[other] - self._places[one]), 1)
        allowed = max((SIGNIFICANT + steps) * self._usual[min(one, other)], _HARMLESS_CHANGE * self._scale)
        distance = np.sqrt(np.mean(self._change(one, other) ** 2))
        return distance <= allowed and abs(self._level[other] - self._level[one]) < _DARK

    def follow(self) -> tuple[Array, list[int]]:
        """Return which views are good, and where a run of misplaced ones begins."""
        count, beside = len(self._values), np.pad(self._links, 1, "reflect")
        # A fault sets in at once. Where the object lines up with the beam, the change builds up over several views.
        onward = np.pad(np.mean(self._changes[1:] * self._changes[:-1], axis=1), 1)
        building = np.maximum(np.minimum(beside[:-2], beside[2:]) * self._links, np.maximum(onward[:-1], onward[1:]))
        sudden = self._links * self._links > SIGNIFICANT * building
        if is_grainy(self._values[self._lit].swapaxes(0, 1)):  # detail finer than the tiles makes sound views flicker
            sudden &= self._links > _FLICKER * self._scale
        # A fault changes a view's sum, or moves its picture. With truncation or few views, turning does the latter too.
        rim = np.median(self._values[..., [0, -1]].mean(axis=1).max(axis=1))
        if (wide := rim > _SOME_OBJECT * self._scale) or self._step > WIDEST_STEP:
            sudden &= np.abs(np.diff(self._values.mean(axis=(1, 2)))) > _OF_THE_SUM * self._links
        sudden |= np.abs(np.diff(self._level)) > _DARK
        breaks = [at + 1 for at in np.flatnonzero(sudden).tolist() if not self._continuous(at, at + 1)]
        parts = np.split(np.arange(count), breaks)
        # A view holds the object if it has contrast. A wide object may have none, and still fills the view as usual.
        means = self._values.mean(axis=(1, 2))
        filled = wide & (np.abs(means - np.median(means)) < _SAME_MASS * np.median(means))
        holding = self._lit & ((self._contrast >= _SOME_OBJECT * self._scale) | filled)
        sound = [2 * np.count_nonzero(holding[part]) >= len(part) for part in parts]
        anchor = max(range(len(parts)), key=lambda index: (sound[index], len(parts[index])))
        good, brief = np.isin(np.arange(count), parts[anchor]), max(3, count // 20)
        mass = np.median(self._mass[good])  # which an object keeps when it moves
        for way in (1, -1):
            last = parts[anchor][::way][-1]
            for index in range(anchor + way, len(parts) if way > 0 else -1, way):
                part = parts[index][::way]
                same_mass = abs(np.median(self._mass[part]) - mass) <= _SAME_MASS * mass
                lasting = len(part) > brief and (same_mass or (wide and part[-1] in (0, count - 1)))
                if sound[index] and (lasting or self._continuous(last, part[0])):
                    good[part], last = True, part[-1]
        misplaced = [int(part[0]) for part in parts if not good[part[0]] and self._fits_elsewhere(part[0], good)]
        # If most views seem bad, it is not the views that are at fault.
        return good | (good.sum() < (~good).sum()), misplaced

    def _fits_elsewhere(self, view: int, good: Array) -> bool:
        """Say whether a view is as like some good one as neighbours are. One that is spoilt or bumped is like none."""
        others = np.flatnonzero(good)
        nearest = others[np.var(self._coarse[others] - self._coarse[view], axis=1).argmin()]
        distance = np.sqrt(np.mean(self._change(view, nearest) ** 2))
        return self._lit[view] and distance <= _NEIGHBOURLY * self._usual[min(nearest, len(self._usual) - 1)]

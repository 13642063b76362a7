"""Views that are out of line with their neighbours: dark, partly dark, empty of the object, or misplaced."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, with_views
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.settings.findings import Finding
from tomorecon.settings.values import runs
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import is_grainy, running_median, windows

JUMP = Finding(
    "jump",
    "The picture jumps at view {views}, and does not come back. Check the angles there. "
    "If the sample moved, try --align, or drop one part with --skip-views.",
)
_FEWEST_VIEWS, _FEWEST_TILES = 8, 16
_STANDS_OUT = 6  # times the usual change from one view to the next
_SUDDEN = 4  # times the change just before or after
WIDEST_STEP = 6  # degrees. Views that are further apart are poor witnesses for each other
_LEAST_CHANGE = 0.25  # of a view's own contrast. Less does no visible harm
_DARK = 2.3  # a tenth of the usual flux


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
        if survey.repairing and kept.sum() >= _FEWEST_VIEWS:
            bad, jumps = _judge(with_views(tiles := survey.tiles(), kept[tiles.views]))
            jumps = jumps[np.isin(jumps, range(count)[options.views.start : options.views.stop][1:])]
            if len(bad) and np.setdiff1d(np.arange(count)[options.views], [*bad, *np.flatnonzero(~kept)]).size:
                kept[bad] = False
                survey.repaired("views", f"{len(bad)} out of line with their neighbours are left out: {runs(bad)}")
            if len(jumps):
                survey.warn(JUMP.given(views=runs(jumps)))
        return cls(np.flatnonzero(~kept).tolist())

    @property
    def active(self) -> bool:
        return bool(self.skipped_views)

    def keep(self, views: Array) -> Array:
        return np.setdiff1d(views, self.skipped_views)

    def apply(self, block: Block, rows: range) -> Block:
        return with_views(block, ~np.isin(block.views, self.skipped_views))


def angle_order(angles_deg: Array) -> Array:
    """Return the order in which neighbouring views look alike."""
    # Turns stay apart, since the object or the beam may have changed from one to the next.
    return np.argsort(angles_deg if np.ptp(angles_deg) < 1080 else angles_deg % 360, kind="stable")


def _judge(tiles: Block) -> tuple[Array, Array]:
    """Return the numbers of the bad views, and of those at which the picture jumps for good."""
    order = angle_order(tiles.angles_deg)
    numbers, logarithmic = tiles.views[order], tiles.scan.input_kind != "line-integrals"
    values, lost = tiles.values.transpose(1, 0, 2)[order], tiles.bad.transpose(1, 0, 2)[order]
    blank = lost.mean(axis=(1, 2)) > 0.9
    if values.shape[2] < _FEWEST_TILES or np.count_nonzero(~blank) < _FEWEST_VIEWS:
        return numbers[blank], numbers[:0]
    if logarithmic:  # counts at or below the dark are as dark as can be
        values = np.where(lost, np.maximum(values, np.percentile(values[~blank], 99.9) + 1), values)
    good, jumps = _Chain(values[~blank], tiles.angles_deg[order][~blank], logarithmic).follow()
    return np.sort(np.r_[numbers[blank], numbers[~blank][~good]]), np.sort(numbers[~blank][jumps])


class _Chain:
    """Views [view, row, tile] in the order of their angles, and how far each is from another.

    Seen at a scale coarser than a point travels between views, any object changes smoothly as it turns, even
    a dense plate along its length. So the chain of views breaks only at a fault.
    """

    def __init__(self, values: Array, angles: Array, logarithmic: bool) -> None:
        count, gaps = values.shape[2], np.diff(angles) % 360
        self._step = float(np.percentile(gaps, 75)) or 1.0
        self._places = np.r_[0, np.cumsum(gaps)] / self._step
        width = np.clip(np.deg2rad(self._step) * count, count / 40, count / 10)
        self._blur = np.exp(-0.5 * ((np.arange(count)[:, None] - np.arange(0, count, int(width) or 1)) / width) ** 2)
        self._blur = (self._blur / self._blur.sum(axis=0)).astype(np.float32)
        self._values = values
        self._peaks = windows(values, int(2 * width) + 1)[:, :, :: int(width) or 1].max(axis=-1)
        coarse = (values @ self._blur).reshape(len(values), -1)
        self._level = np.percentile(coarse, 5, axis=1) if logarithmic else np.zeros(len(values))
        self._contrast = coarse.std(axis=1)
        self._mass = coarse.mean(axis=1) - np.percentile(coarse, 5, axis=1)
        self._lit = self._level < np.percentile(self._level, 25) + _DARK
        self._scale = float(np.percentile(self._contrast[self._lit], 75))
        near = np.arange(len(values) - 1)
        self._changes = np.concatenate(
            [self.change(part, part + 1) for part in np.array_split(near, len(near) // 64 + 1)]
        )
        self._links = np.sqrt(np.mean(self._changes**2, axis=1))
        per_step = self._links / np.maximum(gaps / self._step, 1)
        usual = running_median(np.pad(per_step, 8, "reflect"), 8)[8:-8] if len(near) > 8 else np.median(per_step)
        self._usual = np.broadcast_to(np.maximum(usual, np.median(per_step) / 2), near.shape)

    def change(self, one: Array, other: Array) -> Array:
        """Return the coarse differences [pair, place], apart from any change of the flux."""
        change = self._values[other] - self._values[one]
        flux = np.median(change.reshape(len(change), -1), axis=1)[:, None, None]
        # A few tiles must not condemn a view: they are zingers, or a thin plate seen edge on.
        most = np.sort(np.abs(change - flux), axis=2)[..., -max(5, change.shape[2] // 16), None]
        coarse = np.clip(change - flux, -most, most) @ self._blur
        # Matter that lines up hides behind itself: its peak grows while its sum shrinks.
        coarse[coarse * (self._peaks[other] - self._peaks[one] - flux) < 0] = 0
        return coarse.reshape(len(coarse), -1)

    def joined(self, one: int, other: int, distance: float | None = None) -> bool:
        """Say whether the turn between two views explains their difference."""
        if distance is None:
            distance = float(np.sqrt(np.mean(self.change(np.array([one]), np.array([other])) ** 2)))
        steps = max(abs(self._places[other] - self._places[one]), 1)
        allowed = max((_STANDS_OUT + steps - 1) * self._usual[min(one, other)], _LEAST_CHANGE * self._scale)
        return distance <= allowed and abs(self._level[other] - self._level[one]) < _DARK

    def follow(self) -> tuple[Array, list[int]]:
        """Return which views are good, and where good ones do not join up."""
        count, beside = len(self._values), np.pad(self._links, 1, "reflect")
        # A fault sets in at once. Where the object lines up with the beam, the change builds up over several views.
        sudden = self._links > _SUDDEN * np.minimum(beside[:-2], beside[2:])
        onward = np.pad(np.mean(self._changes[1:] * self._changes[:-1], axis=1), 1)
        sudden &= np.maximum(onward[:-1], onward[1:]) < 0.2 * self._links**2
        # Darkness and emptiness change a view's sum. What merely moves must stand out more, and cannot be told
        # from the part of a wide object that swings into view.
        rim = self._values[..., [0, -1]].mean(axis=1) - self._level[:, None]
        wide = np.median(rim.max(axis=1)) > 0.3 * self._scale or np.median(self._level) > self._scale
        gain, rise = np.diff(self._values.mean(axis=(1, 2))), np.diff(self._peaks.max(axis=2).mean(axis=1))
        weighed = (np.abs(gain) > 0.3 * self._links) & (gain * rise > -(gain**2))  # or matter has only lined up
        sudden &= weighed | ((self._links > 2.5 * _STANDS_OUT * self._usual) & (not wide and self._step <= WIDEST_STEP))
        sudden &= (self._links > 2 * self._scale) | (not is_grainy(self._values[self._lit].swapaxes(0, 1)))
        sudden |= np.abs(np.diff(self._level)) > _DARK
        breaks = [at + 1 for at in np.flatnonzero(sudden).tolist() if not self.joined(at, at + 1, self._links[at])]
        parts = np.split(np.arange(count), breaks)
        contrasts, masses = (
            np.array([np.median(each[part]) for part in parts]) for each in (self._contrast, self._mass)
        )
        sound = (contrasts >= 0.3 * self._scale) & [self._lit[part].mean() > 0.5 for part in parts]
        anchor = max(range(len(parts)), key=lambda index: (sound[index], len(parts[index])))
        good, jumps = np.zeros(count, bool), []
        good[parts[anchor]] = True
        for way in (1, -1):
            last = parts[anchor][::way][-1]
            for index in range(anchor + way, len(parts) if way > 0 else -1, way):
                part = parts[index][::way]
                if not (sound[index] and self.joined(last, part[0])):
                    alike = sound[index] and abs(masses[index] - masses[anchor]) <= 0.3 * masses[anchor]
                    if not alike or len(part) <= max(3, count // 20):
                        continue
                    jumps += [part[0] + (way < 0)] * (not wide)
                good[part], last = True, part[-1]
        if good.mean() < 0.5:  # then it is not the views that are at fault
            return np.ones(count, bool), breaks[:3]
        return good, jumps

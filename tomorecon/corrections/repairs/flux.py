"""A beam that fades, dips or jumps, or differs from that of the flats. It adds one number to each view."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tomorecon.corrections.base import Correction
from tomorecon.corrections.repairs.views import WIDEST_STEP, angle_order
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import exposures
from tomorecon.geometry.base import beam_of
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import robust_std, running_median

FADE = Finding(
    "flux-drift",
    "The flux changes {amount} during the scan, but no air is in view to show its course, so it is not "
    "corrected. Divide each view by the beam monitor's reading, or take flats before and after.",
)
_FEWEST_VIEWS, _FEWEST_TILES = 6, 16
_DIMMEST = 1.2  # air under 30% of the flats is more likely a container than another exposure
_MATTERS = 0.01  # of the object's height in the views


@dataclass(frozen=True)
class Flux(Correction):
    """Subtracts from each view the line integral that air has in it."""

    name = "flux"
    flux_offsets: list[float] = field(default_factory=list)  # -log of each view's flux, relative to the flats

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        if not survey.repairing:
            return cls()
        tiles, scan = survey.tiles(), survey.scan
        if tiles.values.shape[1] < _FEWEST_VIEWS or tiles.values.shape[2] < _FEWEST_TILES:
            return cls()
        witness = _Witness(tiles, survey)
        offsets, how = witness.from_air(), "the air beside the object"
        if offsets is None:
            offsets, how = witness.from_neighbours(), "the steps between views"
        if offsets is None or not witness.matters(offsets):
            return cls()
        low, high = offsets.min(), offsets.max()
        if scan.input_kind == "line-integrals":
            survey.repaired("level", f"air wanders from {low:.3g} to {high:.3g}, by {how}, and is subtracted")
        else:
            span = " to ".join(dict.fromkeys(f"{np.exp(-end):.1%}" for end in (high, low)))
            survey.repaired("flux", f"the views had {span} of the beam that was assumed, by {how}, and are rescaled")
        every = np.interp(np.arange(scan.shape[1]), tiles.views, offsets)
        return cls([float(f"{offset:.6g}") for offset in every])

    @property
    def active(self) -> bool:
        return bool(self.flux_offsets)

    def apply(self, block: Block, rows: range) -> Block:
        block.values[...] -= np.array(self.flux_offsets, np.float32)[block.views, None]
        return block


class _Witness:
    """Two things show the flux: the air in a view, and the view's sum, which turning does not change."""

    def __init__(self, tiles: Block, survey: Survey) -> None:
        self._survey, self._angles = survey, tiles.angles_deg
        self._values = values = tiles.values.astype(float)
        self._sums = values.mean(axis=(0, 2))
        self._floor = np.percentile(values, 3, axis=(0, 2))
        above = values - self._floor[:, None]
        self._height = float(np.percentile(above, 99.5))
        self._above = above
        self._logarithmic = survey.scan.input_kind != "line-integrals"

    def matters(self, offsets: Array) -> bool:
        """Say whether leaving `offsets` in would show in the image. A single view must be off by more."""
        least = _MATTERS * self._height
        return bool(np.sqrt(np.mean(offsets**2)) > 0.7 * least or np.abs(offsets).max() > 4 * least)

    def from_air(self) -> Array | None:
        """Return each view's level of air, or None if no part of the detector plainly sees air in all."""
        n_views, height = len(self._sums), self._height
        # The candidates are the bands from either edge inwards over which no view is higher than at the edge.
        usual = np.sort(self._above, axis=1)[:, n_views - 1 - n_views // 50]
        noise = robust_std(np.diff(self._above[..., [0, 1, -2, -1]], 2, axis=1)) / np.sqrt(6)
        low = usual <= min(usual[:, 0].min(), usual[:, -1].min()) + 0.02 * height + 2 * noise
        left, right = np.minimum.accumulate(low, axis=1), np.minimum.accumulate(low[:, ::-1], axis=1)[:, ::-1]
        air = left | right
        if not air.any():
            return None
        tiles = self._values.transpose(0, 2, 1)[air]
        pattern = np.median(tiles - np.median(tiles, axis=0), axis=1)
        rest = tiles - pattern[:, None]
        ordered = np.sort(rest, axis=0)
        level = ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4].mean(axis=0)
        noise = float(robust_std(rest - level)) if len(rest) > 3 else float(noise)
        error = 1.2 * noise / np.sqrt(len(rest))
        varying, constant = level - np.median(level), float(np.median(level))
        # What passes both edges at some angles is the object. It does not show in the sums, as flux would.
        agreed = np.cov(self._sums, level)[0, 1] > 0.6 * (np.var(level, ddof=1) - error**2)
        # Flux moves all tiles alike, and an object that enters from the side does not.
        apart = np.mean((rest - level)[:, 1:] * (rest - level)[:, :-1]) - 2 * noise**2 / np.sqrt(rest.size)
        agreed &= len(rest) >= 2 and apart < 0.05 * varying.var()
        moves = agreed and self.matters(varying) and (varying.std() > 2 * error or np.abs(varying).max() > 6 * error)
        if not agreed and self.matters(varying) and varying.std() > 2 * error:
            return None
        level = level if moves else np.full(n_views, constant)
        anchor = float(np.clip(0, level.min(), level.max()))
        if abs(anchor) <= 0.7 * _MATTERS * height + noise**2 + 4 * error + 3 * pattern.std() / np.sqrt(len(rest)):
            return level if moves else np.zeros(n_views)
        # Nothing is brighter than air. But a level above zero may be a wider object, unless it is flat.
        calm = noise < 0.02 * anchor + 1.5 * robust_std(np.diff(rest, 2)) / np.sqrt(6)
        sides = np.median(self._values[..., :2].mean(axis=2) - self._values[..., -2:].mean(axis=2), axis=0)
        if np.abs(np.median(sides)) < 0.2 * height:  # a wide container wobbles, and air does not
            slow = running_median(sides, 3)
            calm &= robust_std(slow - np.median(slow)) < 0.007 + 0.7 * robust_std(np.diff(sides)) / np.sqrt(2)
        if anchor > 0 and not (
            calm and (anchor < _DIMMEST or not self._logarithmic) and self._is_flat(left, right, anchor)
        ):
            return None
        scan, settings = self._survey.scan, self._survey.settings
        # Without flats the air's level is another step's estimate, or the user's own.
        own = exposures(scan).flats is not None and settings.preparing.air_offset is None
        return level if own and not isinstance(settings.reading.flat, float) else level - anchor

    def _is_flat(self, left: Array, right: Array, level: float) -> bool:
        """Say whether both edges are proved to have one level, out of which the object rises plainly."""
        mean, n_views, n_tiles = self._above.mean(axis=1), *self._values.shape[1:]
        bands = [row[mask] for row, mask in zip([*mean, *mean[:, ::-1]], [*left, *right[:, ::-1]], strict=True)]
        # The object may begin within the inner end of a band.
        halves = [np.array_split(band[: max(2, 3 * len(band) // 4)], 2) for band in bands if len(band) >= 2]
        if not halves:
            return False
        outer, inner = (np.concatenate(side) for side in zip(*halves, strict=True))
        share = np.mean([len(half) for half, _ in halves]) / n_tiles
        grain = max(
            robust_std(np.diff(mean, 4)) / np.sqrt(70), robust_std(np.diff(self._above, axis=1)) / np.sqrt(2 * n_views)
        )
        slope, error = abs(np.mean([b.mean() - a.mean() for a, b in halves])), grain * np.sqrt(2 / len(inner))
        # The rim of a wide rod is the steepest part of its profile, and air is the flattest.
        level_enough = slope + error < 0.15 * share * min(np.ptp(mean), 1 if self._logarithmic else np.inf)
        rises = np.ptp(mean) - 7 * grain > 0.2 * level
        return bool(
            level_enough and rises and np.ptp(np.percentile(outer, [10, 90])) - 3 * grain < 0.004 + 0.007 * np.ptp(mean)
        )

    def from_neighbours(self) -> Array | None:
        """Return what the views prove without air: changes too sudden or too even to come from the object."""
        order = angle_order(self._angles)
        values, angles, count = self._values[:, order], self._angles[order], len(order)
        if np.median(np.diff(angles)) > WIDEST_STEP:
            return None
        changes = np.diff(values, axis=1)
        common = np.median(changes, axis=(0, 2))
        uneven = robust_std(changes - common[:, None], axis=(0, 2))
        uneven = np.maximum(uneven, np.median(uneven))
        steps = np.diff(self._sums[order])
        trend = running_median(np.pad(steps, 4, "reflect"), 4)[4:-4]
        # All tiles move together, which the object's own detail rules out unless it is the flux.
        together = (np.abs(common) > 2 * uneven) & (np.abs(steps - common) < 0.2 * np.abs(common))
        sudden = together & (np.abs(steps - trend) > 4 * np.abs(trend) + 0.3 * _MATTERS * self._height)
        sudden &= np.diff(angles) <= 3 * np.median(np.diff(angles))
        course = jitter = np.zeros(count)
        if np.mean(together) > 0.25 and np.mean(steps[1:] * steps[:-1]) < -0.2 * np.mean(steps**2):
            width = max(count / 16, 2)  # the flux of every view is its own: keep only the slow course
            weights = np.exp(-0.5 * ((np.arange(count)[:, None] - np.arange(count)) / width) ** 2)
            jitter = self._sums[order] - weights @ self._sums[order] / weights.sum(axis=1)
        else:
            course = np.r_[0, np.cumsum(np.where(sudden, steps - trend, 0))]
        course = course + self._slow(values - (course + jitter)[:, None], angles)
        back = np.argsort(order)
        return (course + jitter)[back] - np.median(course[back][: max(3, count // 30)])  # flats are taken first

    def _slow(self, values: Array, angles: Array) -> Array:
        """Return a slow course that half a turn proves: the object is then its own mirror image, but a fade is not."""
        step, span, none = np.median(np.diff(angles)), np.ptp(angles), np.zeros(len(angles))
        turn = 360 if span + 2.1 * step >= 360 else 180
        if span + 2.1 * step < turn or (turn == 180 and not beam_of(self._survey.detector).parallel):
            return none
        end = int(np.abs(angles - angles[0] - turn).argmin())
        first, last, n_tiles = values[:, 0], values[:, end, :: 1 if turn == 360 else -1], values.shape[2]
        shifts = [0] if turn == 360 else range(-n_tiles // 3, n_tiles // 3 + 1)
        overlaps = (
            last[:, max(s, 0) : n_tiles + min(s, 0)] - first[:, max(-s, 0) : n_tiles - max(s, 0)] for s in shifts
        )
        change = min(overlaps, key=lambda overlap: robust_std(overlap - np.median(overlap)))
        fade, scatter = np.median(change), robust_std(change - np.median(change))
        sums = values.mean(axis=(0, 2))
        sums -= sums[0]
        gap = (
            abs(angles[end] - angles[0] - turn) / step * np.abs(np.diff(sums)[[0, end - 1]]).max()
        )  # what turning adds
        if abs(fade) < max(3 * _MATTERS * self._height, 1.5 * scatter, 3 * gap) or abs(sums[end] - fade) > 0.4 * abs(
            fade
        ):
            return none
        # If the sums go straight from the one end to the other, the object adds little to them.
        if np.abs(np.diff(running_median(sums, 2)[:: max(1, len(sums) // 24)])).sum() < 1.15 * abs(sums[end]):
            return sums
        amount = f"by {1 - np.exp(-abs(fade)):.0%}" if self._logarithmic else f"by {fade:.3g}"
        self._survey.warn(FADE.given(amount=amount))
        return none

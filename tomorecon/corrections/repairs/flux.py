"""A beam that fades, dips or jumps, or differs from that of the flats. It adds one number to each view."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.air import FAINT, Air, find_air
from tomorecon.corrections.base import Correction
from tomorecon.corrections.repairs.references import check_flats
from tomorecon.corrections.repairs.views import WIDEST_STEP
from tomorecon.corrections.steps import Block, by_angle, with_views
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import SIGNIFICANT, robust_std
from tomorecon.filters.profiles import blur, running_median
from tomorecon.formats.scan import exposures
from tomorecon.geometry.rays import period_of
from tomorecon.reporting.data_faults import FADE, WANDERS
from tomorecon.reporting.decisions import Source

_SHADES = 0.025  # of the object's height in the views. A slope of the light by less does not show in the image
_BLOCKS = 24  # of neighbouring views
_DIMMEST = 1.2  # a line integral. Air under 30% of the flats is more likely a container than another exposure
_ROOM = 0.08  # of the rays, to overrule flats. Over fewer, a container's wall can cancel the slope of what it holds
_FLICKERS = 0.25  # of the steps between views. If more are steps of the flux, each view has a flux of its own
_STEADY = 0.1  # of a fade. Sums that turn back by more on their way hold some of the object
_MATTERS = 0.007  # of the object's height in the views. Offsets of a smaller RMS do not show in the image


@dataclass(frozen=True)
class Flux(Correction):
    """Subtracts from each view the line integral that air has in it."""

    name = "flux"
    flux_offsets: list[float] = field(default_factory=list)  # -log of each view's flux, relative to the flats

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        tiles, scan = by_angle(survey.tiles(blind=True)), survey.scan
        if len(tiles.views) < FEWEST_VIEWS or tiles.values.shape[-1] < FEWEST_RAYS:
            return cls()
        # In line integrals a change of flux is a change of level, and either name turns the repair off.
        if check_flats(survey, tiles) or not (survey.may_repair("flux") and survey.may_repair("level")):
            return cls()
        air = find_air(tiles.values, tiles.bad)
        offsets, how = _from_air(survey, air, tiles.values.mean(axis=(0, 2), dtype=float)), "air"
        if offsets is None:
            offsets, how = _from_neighbours(survey, tiles, air.height), "steps"
        _check_shape(survey, replace(tiles, values=tiles.values - offsets[:, None]), air.height)
        used = offsets[survey.selected(tiles.views)]
        if not used.size or not _matters(used, air.height):
            return cls()
        low, high = used.min(), used.max()
        if scan.input_kind == "line-integrals":
            survey.decide("level", (low, high), Source.DATA, how)
        else:
            survey.decide("flux", np.exp([-high, -low]), Source.DATA, how)
        every = np.interp(np.arange(scan.shape[1]), np.sort(tiles.views), offsets[np.argsort(tiles.views)])
        return cls([float(f"{offset:.6g}") for offset in every])

    @property
    def active(self) -> bool:
        return bool(self.flux_offsets)

    def apply(self, block: Block, rows: range) -> Block:
        block.values[...] -= np.array(self.flux_offsets, np.float32)[block.views, None]
        return block


def _check_shape(survey: Survey, tiles: Block, height: float) -> None:
    """Warn if, with the flux corrected, one side of some views is still brighter than air can be."""
    tiles = with_views(tiles, survey.selected(tiles.views))
    if exposures(survey.scan).flats is None or len(tiles.views) < FEWEST_VIEWS:  # only flats say how bright air is
        return
    count, wide = max(len(tiles.views) // _BLOCKS, 1), max(tiles.values.shape[2] // 16, 4)
    # Only the two ends count, since phase contrast lays bright fringes about the object. Medians pass over stripes.
    blocks = np.median(binned(tiles.values, count, axis=1), axis=0)
    ends = np.median([blocks[:, :wide], blocks[:, -wide:]], axis=2)
    # What is as bright in every view is a fault of the flats themselves.
    lowest = ends.min(axis=0)
    depth = min(np.ptp(ends[ends.min(axis=1).argmin()]), -lowest.min())
    if depth > _SHADES * height + SIGNIFICANT * np.sqrt(survey.noise.variance(0) / (survey.raw.width * count)):
        survey.warn(WANDERS.given(view=tiles.views[lowest.argmin() * count], excess=np.expm1(-lowest.min())))


def _matters(offsets: Array, height: float, error: float = 0.0) -> bool:
    """Say whether `offsets` exceed their `error` and would show in the image. A single view must be off by more."""
    size = max(np.sqrt(np.mean(offsets**2)), np.abs(offsets).max() / SIGNIFICANT)
    least = np.hypot(_MATTERS * height, 2 * error)
    return bool(size > least)


def _from_air(survey: Survey, air: Air, sums: Array) -> Array | None:
    """Return each view's level of air, or None if the edges do not show it."""
    varying, levels = air.levels - air.level, np.full(len(sums), air.level)
    if _matters(varying, air.height, air.error):
        # Flux moves all of the air alike, and the views' sums with it. An object that passes the edges does neither.
        shared = np.cov(sums, varying)[0, 1] / (varying.var() - air.error**2)
        if abs(shared - 1) > 1 / 2 or SIGNIFICANT * air.texture > varying.std():
            return None
        levels = air.levels
    # The part that all views share may be a container. But nothing is brighter than air, so a negative one is not.
    constant, scan = float(np.clip(0, levels.min(), levels.max())), survey.scan
    if abs(constant) <= _MATTERS * air.height + SIGNIFICANT * air.error + survey.noise.variance(air.level):
        return levels if np.ptp(levels) else 0 * levels
    if constant > 0 and not (air.proved(constant) and (constant < _DIMMEST or scan.input_kind == "line-integrals")):
        return None
    if constant > 0 and air.share < _ROOM and exposures(scan).flats is not None:
        return None
    # Without flats, the constant part is the air level or the air offset, which are estimated or given elsewhere.
    given = survey.settings.preparing.air_offset is not None or isinstance(survey.settings.reading.flat, float)
    return levels - constant if given or exposures(scan).flats is None else levels


def _from_neighbours(survey: Survey, tiles: Block, height: float) -> Array:
    """Return what the views prove without air: changes too sudden or too even to come from the object."""
    values, gaps = tiles.values.astype(float), np.diff(tiles.angles_deg)
    sums, changes = values.mean(axis=(0, 2)), np.diff(values, axis=1)
    if not (survey.has_neighbours and 0 < np.median(gaps) <= WIDEST_STEP):
        return 0 * sums
    # Only the flux moves all tiles by the same amount. The object's detail moves some up and others down.
    steps = np.diff(sums)
    uneven = np.percentile(np.abs(changes - steps[:, None]), 90, axis=(0, 2))
    together = (np.abs(steps) > np.maximum(uneven, np.median(uneven))) & (gaps <= WIDEST_STEP)
    if np.mean(together) > _FLICKERS and steps[1:] @ steps[:-1] < -_FLICKERS * (steps @ steps):
        course = sums - blur(np.pad(sums, len(sums) // 4, "reflect"), len(sums) / 16)[len(sums) // 4 :][: len(sums)]
    else:  # it does not flicker from view to view, so look for single jumps
        trend = running_median(np.pad(steps, 4, "reflect"), 4)[4:-4]
        sudden = together & (np.abs(steps - trend) > SIGNIFICANT * np.abs(trend) + _MATTERS * height)
        course = np.r_[0, np.cumsum(np.where(sudden, steps - trend, 0))]
        course -= course[tiles.views.argmin()]  # flats are taken first
    fade = _fade(survey, values - course[:, None], tiles.angles_deg, height)
    return course + fade - fade[tiles.views.argmin()]


def _fade(survey: Survey, values: Array, angles: Array, height: float) -> Array:
    """Return a steady fade, which shows where the scan closes: there the object repeats itself, or its mirror image."""
    step, none, count = np.median(np.diff(angles)), np.zeros(len(angles)), values.shape[2]
    span = np.ptp(angles) + 2 * step
    turns = [turn for turn in (360, period_of(survey.detector)) if span >= turn]
    if not turns:
        return none
    end, mirrored = int(np.abs(angles - angles[0] - turns[0]).argmin()), turns[0] % 360 > 0
    first, last = values[:, 0], values[:, end, :: -1 if mirrored else 1]
    shifts = range(-count // 3, count // 3 + 1) if mirrored else [0]  # the centre of rotation is not known yet
    overlaps = (last[:, max(s, 0) : count + min(s, 0)] - first[:, max(-s, 0) : count - max(s, 0)] for s in shifts)
    change = min(overlaps, key=lambda overlap: robust_std(overlap - np.median(overlap)))
    fade, sums = float(np.median(change)), values.mean(axis=(0, 2)) - first.mean()
    turning = abs(angles[end] - angles[0] - turns[0]) / step * np.abs(np.diff(sums)[[0, end - 1]]).max()
    least = max(FAINT * height + 3 * turning, 2 * robust_std(change - fade), 2 * abs(sums[end] - fade))
    if abs(fade) <= least:
        return none
    back = np.minimum(np.sign(fade) * np.diff(running_median(sums, 2)[:: max(1, len(sums) // 24)]), 0).sum()
    if -back < _STEADY * abs(fade):
        return sums
    linear = survey.scan.input_kind == "line-integrals"
    survey.warn(FADE.given(amount=f"by {fade:.3g}" if linear else f"by {1 - np.exp(-abs(fade)):.0%}"))
    return none

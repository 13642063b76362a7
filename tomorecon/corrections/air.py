"""The air beside the object: where it is, what its level is, and whether the data prove that it is air."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, by_angle
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import SIGNIFICANT, differences, noise_level, robust_std
from tomorecon.filters.profiles import running_median, some_views
from tomorecon.formats.scan import exposures, is_simulated
from tomorecon.reporting.data_faults import NO_AIR
from tomorecon.reporting.decisions import Source

FAINT = 0.02  # of the object's height in the views. What differs by less counts as the same level
_EVEN = 0.05  # of its level. Air varies by less, and the shadow of a container up to three views wide by more
_STRAY_PERCENT = 2  # of the rays or the views, which may be zingers or dead
_VISIBLE_LEVEL = 0.05  # of the object's height. A lower level of the air does not show in the image
_PLATEAU = 0.04  # of all rays. That many must lie at the lowest level for it to pass for air


class Air(NamedTuple):
    """What the lowest bands of rays at the detector's edges show. They need not be air: see `proved`."""

    levels: Array  # of each view
    error: float  # the standard error of one of those
    height: float  # of the object above them
    texture: float  # the detail that moves through the bands as the object turns, beyond the noise
    uneven: float  # how much the bands differ, or slope over half the detector, beyond the noise
    steepest: float  # the most that they may slope over half the detector, given the noise
    rise: float  # of the mean view above them
    share: float  # of all rays, which they make up

    @property
    def level(self) -> float:
        return float(np.median(self.levels))

    def proved(self, level: float) -> bool:
        """Say whether the bands are air, and not a container that attenuates by `level`."""
        # Over half the detector, the rim of a truncated disc would rise by twice the disc's height or more.
        height = min(level, self.rise) if level > 0 else self.rise
        return self.steepest < height / 2 and max(self.uneven, self.texture) <= _EVEN * height


def find_air(values: Array, bad: Array | None = None) -> Air:
    """Measure the air in `values` [slice, view, ray], in which it is lowest. Views are in the order of their angles."""
    n_views, n_rays = values.shape[1:]
    above = values - np.percentile(values, _STRAY_PERCENT, axis=(0, 2))[:, None]
    height, mean = float(np.percentile(above, 99.5)), above.mean(axis=1)
    noise = float(robust_std(differences(above[..., [0, 1, -2, -1]], 2, axis=1), axis=(0, 1)).min())
    # A band runs inwards from an edge for as long as nearly every view stays as low as the lowest edge.
    highest = np.percentile(above, 100 - _STRAY_PERCENT, axis=1, method="higher")
    seen = np.ones(mean.shape, bool) if bad is None or bad.all() else np.asarray(~bad.all(axis=1))
    paths = [(row, np.flatnonzero(seen[row])[::way]) for row in np.flatnonzero(seen.any(axis=1)) for way in (1, -1)]
    limit = min(highest[row, rays[0]] for row, rays in paths) + FAINT * height + 2 * noise
    bands = [(row, rays[np.minimum.accumulate(highest[row, rays] <= limit)]) for row, rays in paths]
    # The object may begin within the inner quarter of a band.
    bands = [(row, rays[: len(rays) - len(rays) // 4]) for row, rays in bands if len(rays)]
    rest = np.concatenate([values[row][:, rays] for row, rays in bands], axis=1).astype(float)
    pattern = np.median(rest - np.median(rest, axis=1, keepdims=True), axis=0)
    quarter, count = rest.shape[1] // 4, rest.shape[1]
    levels = np.sort(rest - pattern, axis=1)[:, quarter : count - quarter].mean(axis=1)
    rest -= pattern + levels[:, None]
    # Noise is new in every view. Matter that passes is seen in the next view too.
    texture = np.sqrt(max(np.mean(rest[1:] * rest[:-1]) - SIGNIFICANT * noise**2 / np.sqrt(rest.size), 0))
    profiles = [mean[row, rays] for row, rays in bands]
    places = np.concatenate([(np.arange(len(each)) - (len(each) - 1) / 2) * 2 / n_rays for each in profiles])
    grain = max(float(robust_std(differences(mean, 4))), noise / np.sqrt(n_views))
    profile, lever = np.concatenate(profiles), max(np.linalg.norm(places), np.finfo("f4").eps)
    slope, slope_error = abs(places @ profile) / lever**2, grain / lever
    rise = mean.max() - profile.mean() - SIGNIFICANT * grain if places.any() else 0.0
    uneven = max(slope - 2 * slope_error, np.ptp(np.percentile(profile, [2, 98])) - SIGNIFICANT * grain)
    return Air(levels, noise / np.sqrt(count), height, texture, uneven, slope + slope_error, rise, count / seen.sum())


def air_offset(sinograms: Array, bad: Array | None = None) -> float:
    """Return the level of the air in line integrals [slice, view, ray], or 0.0 unless the data prove that it is air.

    A level that is faint beside the object counts as zero. Pixels that are `bad` in every view are ignored.
    """
    if not _wide_enough(sinograms):
        return 0.0
    air = find_air(some_views(sinograms, 512), bad)
    steady = robust_std(air.levels - air.level) <= _EVEN * abs(air.level) + SIGNIFICANT * air.error
    plain = abs(air.level) > max(_VISIBLE_LEVEL * air.height, SIGNIFICANT * air.error / np.sqrt(len(air.levels)))
    return air.level if steady and plain and air.proved(air.level) else 0.0


def air_count(signal: Array) -> float:
    """Return the count of a ray through air, from finite counts [slice, view, ray] above the dark.

    Where the edges show no even air, as in a vignetted beam or an interior scan, the brightest rays stand in.
    """
    values = -some_views(signal, 256)
    if _wide_enough(values):
        if (air := find_air(values)).proved(0):
            return -float(np.mean(np.sort(air.levels)[len(air.levels) // 4 : -(len(air.levels) // 4)]))
        # Air stays air from view to view, so a mean of views lowers its noise. The median drops hot pixels.
        wanted = (noise_level(values) / (FAINT * max(air.height, np.finfo(float).tiny))) ** 2
        values = running_median(binned(values, int(np.clip(wanted, 1, values.shape[1])), axis=1), 1)[..., 1:-1]
    return -float(np.median(values[values <= np.percentile(values, 1) + SIGNIFICANT * noise_level(values)]))


def _wide_enough(values: Array) -> bool:
    return values.shape[-1] >= FEWEST_RAYS and values.shape[1] >= FEWEST_VIEWS


def _shows_air(tiles: Block) -> bool:
    """Say whether the edges are air, or else whether many rays crowd at the lowest level, as air makes them."""
    values = tiles.values[~tiles.bad] if not tiles.bad.all() else tiles.values
    lowest, low, high = np.quantile(values, [_PLATEAU / 8, _PLATEAU, 1 - _PLATEAU / 8])
    crowded = low - lowest <= FAINT * (high - lowest) + noise_level(some_views(tiles.values))
    return bool(crowded) or find_air(tiles.values, tiles.bad).proved(0)


@dataclass(frozen=True)
class AirOffset(Correction):
    """Subtracts the line integral through air."""

    name = "air offset"
    air_offset: float = 0.0

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        scan, sample = survey.scan, by_angle(survey.sample)
        if (given := survey.settings.preparing.air_offset) is not None:
            return cls(given)
        if scan.input_kind == "counts" or is_simulated(scan):  # then the air is at zero already, if there is any
            guessed = exposures(scan).flats is None and survey.settings.reading.flat is None and not is_simulated(scan)
            if guessed and _wide_enough(sample.values) and not _shows_air(by_angle(survey.tiles(blind=True))):
                survey.warn(NO_AIR.given())
            return cls()
        if offset := air_offset(sample.values, sample.bad):
            survey.decide("air_offset", offset, Source.DATA)
        return cls(offset)

    @property
    def active(self) -> bool:
        return self.air_offset != 0

    def apply(self, block: Block, rows: range) -> Block:
        block.values[...] -= np.float32(self.air_offset)
        return block

"""Removing stripes from sinograms, which are rings in images."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.rings import FEWEST_COLUMNS, column_offsets, grain, mirrored, scatter, symmetric, wideness
from tomorecon.corrections.steps import Block, with_views
from tomorecon.corrections.survey import Survey
from tomorecon.corrections.wide_stripes import wide_offsets
from tomorecon.corrections.zingers import Zingers
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import SIGNIFICANT, differences, robust_std
from tomorecon.filters.profiles import blur, running_median, windows
from tomorecon.reporting.data_faults import LASTING_RINGS, NO_AIR, RINGS, SATURATION, TOO_SMALL_FOR_STRIPES, ZINGERS

_BLOCKS = 24  # of neighbouring views, whose means are the profiles that stripes are sought in
_SMALLEST = (4, 16)  # the views and rays that are needed to tell a stripe from the object
_SMALLEST_TO_WARN = (8, 80)  # with fewer, an object's fine detail can pass for stripes
_STANDS_OUT = 4  # times the trend's bend. The wall of a thin centred tube reaches about 3
_STUCK = 0.02  # of what its neighbours change by. A column that changes less does not see the object
_LASTS, _ALONE = 3, 0.7  # a faulty column strays in this many blocks, and has this share of the strays around it
_VISIBLE = 0.015  # stripes of this size leave rings of about 2% of the object's density, which the eye picks out


@dataclass(frozen=True)
class Stripes(Correction):
    """Removes stripes if asked to, and otherwise warns if their ring artefacts would be visible."""

    name = "stripes"
    by_sinogram, previewed = True, False
    # Older runs resume with 1, which makes no use of the centre of rotation, or 2, which leaves wide stripes.
    stripe_method: int = 0
    center: float = 0.0  # the axis's column, about which the object's own circles are symmetric

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        center, sample = survey.detector.center, with_views(survey.sample, survey.selected(survey.sample.views))
        removal = cls(3, center)
        if survey.settings.preparing.remove_stripes:
            if np.less(survey.scan.shape[1:], _SMALLEST).any():
                survey.warn(TOO_SMALL_FOR_STRIPES)
            return removal
        # Zingers disturb the columns' means too, but removing stripes does not help against them.
        if survey.settings.preparing.remove_zingers or survey.has_found(ZINGERS):
            sample = Zingers.removing().apply(sample.copy(), sample.rows)
        known = sample.angles_deg, center, survey.flats_used
        if (before := ring_strength(sample.values, sample.bad, *known)) > 1:
            tried = removal.apply(sample.copy(), sample.rows)
            helped = ring_strength(tried.values, tried.bad, *known) < max(before / 2, 1)
            # A flat that is clipped or missing leaves stripes, but they are the least of it.
            helped &= not survey.has_found(SATURATION, NO_AIR)
            survey.warn(RINGS.given({"remove_stripes": True}) if helped else LASTING_RINGS.given())
        return cls(0, center)

    @property
    def active(self) -> bool:
        return self.stripe_method > 0

    def describe(self) -> dict[str, Any]:
        return {"stripe_method": self.stripe_method}

    def apply(self, block: Block, rows: range) -> Block:
        for sinogram, bad in zip(block.values, block.bad, strict=True):
            if self.stripe_method > 2:
                sinogram -= wide_stripes(sinogram[None], block.angles_deg, self.center)[0]
            faults = remove_rings(sinogram, block.angles_deg, self.center if self.stripe_method > 1 else None)
            bad |= faults & (self.stripe_method > 1)
        return block


def remove_rings(sinogram: Array, angles_deg: Array, center: float | None) -> Array:
    """Subtract each column's steady offset from a finite `sinogram` [view, ray], in place. Nothing is blurred.

    Views are averaged in blocks of neighbouring angles, and each column is compared with the trend of those around
    it. A column that is stuck, or strays for an eighth of the scan, is interpolated, and marked in the returned mask.
    Given the `center` of rotation, detail that is mirrored about it is kept as the object's own, and fainter stripes
    can be told from the object.
    """
    if np.less(sinogram.shape, _SMALLEST).any():
        return np.zeros(sinogram.shape[1], bool)
    profiles = _profiles(sinogram, _blocks(angles_deg))
    circles = 0.0 if center is None else _circles(profiles, center)

    def steady_offsets() -> Array:
        strong = _strong(profiles, circles)
        return (
            _with_faint(profiles, strong, (2, 5, 15, 40))
            if center is None
            else column_offsets(profiles, strong, center)
        )

    offsets = steady_offsets()
    faults = _faults(profiles - offsets, circles)
    if center is not None and faults.any():  # they have misled their neighbours
        fill_bad(profiles[None], np.broadcast_to(faults, (1, *profiles.shape)))
        offsets = steady_offsets()
    if center is not None and (share := wideness(profiles, center)):  # independent offsets leave the wide stripes
        offsets += share * (_with_faint(profiles, offsets, (5, 15, 40)) - offsets)
    sinogram -= offsets.astype(sinogram.dtype)
    fill_bad(sinogram[None], np.broadcast_to(faults, (1, *sinogram.shape)))
    return faults


def remove_stripes(sinograms: Array, angles_deg: Array) -> Array:
    """Return a float32 copy of `sinograms` [slice, view, ray] after `remove_rings`, for an unknown centre."""
    cleaned = np.array(sinograms, dtype=np.float32, order="C")
    for sinogram in cleaned:
        remove_rings(sinogram, angles_deg, None)
    return cleaned


def wide_stripes(sinograms: Array, angles_deg: Array, center: float) -> Array:
    """Return the offsets [slice, 1, ray] of the strong wide stripes in `sinograms` [slice, view, ray]."""
    if np.less(sinograms.shape[1:], _SMALLEST).any():
        return np.zeros((len(sinograms), 1, sinograms.shape[2]), np.float32)
    blocks = _blocks(angles_deg)
    return np.array([[wide_offsets(_profiles(sinogram, blocks), center)] for sinogram in sinograms], np.float32)


def ring_strength(sinograms: Array, bad: Array, angles_deg: Array, center: float, n_flats: float = np.inf) -> float:
    """Return how strong the ring artefacts are in half of the slices. They are visible from 1 on.

    They must show beside the object's contrast, and exceed the stripes that the noise of the views and of
    `n_flats` flats leaves in any sound scan. Rays that are `bad` are ignored.
    """
    (n_angles, n_rays), blocks = sinograms.shape[1:], _blocks(angles_deg)
    if np.less((n_angles, n_rays), _SMALLEST_TO_WARN).any() or bad.all():
        return 0.0
    shares = np.array([_profiles(~lost, blocks) for lost in bad])
    slices = np.array([_profiles(each * ~lost, blocks) for each, lost in zip(sinograms, bad, strict=True)])
    slices /= np.where(shares > 0, shares, 1)
    fill_bad(slices, shares == 0)
    # A ring fades with the root of its radius, and the object's density is its thickest ray over its width.
    visible = _VISIBLE * np.sqrt(n_rays) * max(map(_density, slices)) or np.inf
    flat_share = n_angles / len(blocks) / n_flats  # the flat's variance over a block's
    # A point of the object stays within three columns for a while, and longer near the axis. A column with no
    # mirror image may hold a circle's wall.
    radii, step = np.abs(np.arange(n_rays) - center), np.deg2rad(np.ptp(angles_deg)) / len(blocks)
    lingers = np.where(radii < min(center, n_rays - 1 - center), 2 * np.arccos(1 - 3 / np.maximum(radii, 1.5)), np.inf)
    strengths = []
    for profiles in slices[shares.any(axis=(1, 2))]:
        noise = scatter(profiles, axis=0)  # of one block, with whatever the object's motion adds
        sound = np.sqrt(np.median(noise) ** 2 / len(blocks) + np.percentile(noise, 25) ** 2 * flat_share)
        sound *= 1.5 + 2 * SIGNIFICANT / np.sqrt(n_rays)  # since the grain is estimated from so many columns
        many = 0 if symmetric(profiles, center) else grain(profiles) / max(visible, sound)
        # One column must be far worse than that, to matter alone.
        alone = SIGNIFICANT * np.maximum(
            2 * visible, running_median(np.pad(noise, 2, "edge"), 7) * np.sqrt(1 + flat_share)
        )
        lasts = step * (_strays(profiles, alone + _circles(profiles, center)) - 1)
        is_any_alone = (lasts > lingers).any() or (np.abs(wide_offsets(profiles, center)) > alone).any()
        strengths.append(max(float(many), 2.0 if is_any_alone else 0.0))
    return float(np.percentile(strengths, 50, method="higher"))


def _blocks(angles_deg: Array) -> list[Array]:
    """Return the views in blocks of neighbouring angles."""
    return np.array_split(np.argsort(angles_deg, kind="stable"), min(_BLOCKS, len(angles_deg)))


def _profiles(sinogram: Array, blocks: list[Array]) -> Array:
    """Return the mean view of each block, shape (n_blocks, n_rays)."""
    return np.stack([sinogram[views].mean(axis=0, dtype=np.float64) for views in blocks])


def _density(profiles: Array) -> float:
    """Return roughly the object's contrast, as a line integral over one column's width."""
    low, high = np.percentile(profiles, [1, 99])
    area = np.maximum(profiles - low, 0).sum(axis=1).mean()
    return float((high - low) ** 2 / area) if area else 0.0


def _circles(profiles: Array, center: float) -> Array:
    """Return how far each column may stand out as the mirror image of another, which a circle's wall is."""
    # Stripes of the usual sizes often face each other by chance.
    unusual = np.maximum(np.abs(_midmean(_compare(profiles, 3)[0])) - 8 * grain(profiles), 0)
    return 3 * mirrored(_largest(unusual, 1), center)


def _strong(profiles: Array, allowed: Array | float) -> Array:
    """Return the steady offsets that stand out from the trend by more than is `allowed`, and 0 elsewhere."""
    excess, bend = (_midmean(part) for part in _compare(profiles, 3))
    least = np.maximum(_STANDS_OUT * _largest(bend, 3), allowed)
    return np.where(np.abs(excess) > least, excess, 0)


def _with_faint(profiles: Array, offsets: Array, halves: tuple[int, ...]) -> Array:
    """Return `offsets` plus the faint stripes that they leave, found within each of `halves` columns in turn."""
    if profiles.shape[1] < FEWEST_COLUMNS:
        return offsets
    # Faint stripes are told from the object by size alone. The column-to-column grain of the mean view
    # shows how large they are here, and is nil in clean data.
    fine = np.percentile(np.abs(differences(profiles.mean(axis=0), 4)), 25) / 0.32  # that of a unit normal
    # Narrow stripes go first, because they can be followed closer to the object's own edges.
    widest = max(5, profiles.shape[1] / 30)
    for half in (half for half in halves if half <= widest):
        excess, bend = (_midmean(part) for part in _compare(profiles - offsets, half, smooth=True))
        bend, size = _largest(bend, half), _largest(excess, half)
        most_bend, most_size = fine * max(2, half / 2), min(4 * fine * half, 1.5 * np.percentile(size, 30))
        most_bend = min(most_bend, 2 * np.median(bend))
        if min(most_bend, most_size) > 0:  # the weight fades, because a step in it would be a new stripe
            offsets = offsets + excess * np.clip(3 - np.maximum(bend / most_bend, size / most_size), 0, 1)
    return offsets


def _faults(profiles: Array, allowed: Array | float) -> Array:
    """Return which columns are stuck, or stray for part of the scan, shape (n_rays,)."""
    usual_change = running_median(np.ptp(np.percentile(profiles, [25, 75], axis=0), axis=0), 3)
    stuck = np.ptp(profiles, axis=0) < _STUCK * (usual_change - _slight(profiles))
    return stuck | (_strays(profiles, allowed) > 0)


def _strays(profiles: Array, allowed: Array | float) -> Array:
    """Return in how many blocks each column stands out by more than is `allowed`, or 0 if that does not last."""
    excess, bend = _compare(profiles, 3)
    least = 4 * robust_std(excess) + _slight(profiles) + _STANDS_OUT * _largest(bend, 3)
    stray = np.abs(excess) > np.maximum(least, allowed)
    count = stray.sum(axis=0)
    # A small object lingers where its track turns, but goes on into the next columns.
    return count * ((count >= _LASTS) & (count >= _ALONE * _largest(stray, _LASTS).sum(axis=0)))


def _slight(profiles: Array) -> float:
    return 1e-3 * np.ptp(np.percentile(profiles, [1, 99]))


def _compare(profiles: Array, half: int, *, smooth: bool = False) -> tuple[Array, Array]:
    """Return each value's excess over the trend within `half` columns, and the trend's second difference."""
    # On a slope a running median returns the stripe itself, so the slope is taken out first.
    slope = blur(running_median(profiles, half), half)
    rest = running_median(profiles - slope, half)
    trend = slope + (blur(rest, half / 2) if smooth else rest)
    around = windows(trend, half)
    return profiles - trend, around[..., 0] - 2 * trend + around[..., -1]


def _largest(values: Array, half: int) -> Array:
    """Return the largest magnitude within `half` columns."""
    return windows(np.abs(values), half).max(axis=-1)


def _midmean(values: Array) -> Array:
    """Return the mean of the middle half of each column."""
    quarter = len(values) // 4
    return np.sort(values, axis=0)[quarter : len(values) - quarter].mean(axis=0)

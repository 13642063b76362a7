"""Removing stripes from sinograms, which are rings in images."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tomorecon.corrections.base import Correction
from tomorecon.corrections.rings import FEWEST_COLUMNS, column_offsets, grain, mirrored, scatter, symmetric, wideness
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import exposures
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.filling import fill_bad
from tomorecon.signals.profiles import blur, robust_std, running_median, windows

RINGS = Finding(
    "ring-artefacts",
    "Some detector columns read too high or too low from view to view, and these stripes "
    "leave rings in the image: try {remedy}.",
)
_BLOCKS = 24
_FEWEST_VIEWS = 4
_FEWEST_RAYS = 16
# A stripe is this many times higher than the trend's bend. The wall of a thin centred tube reaches about 3.
_STANDS_OUT = 4
_FEWEST_TO_WARN = 80  # on fewer rays, an object's fine detail can pass for stripes
_VISIBLE = 0.022  # rings of about 3% of the object's density
_ABOVE_NOISE = 2.4  # times the stripes that noise leaves in the mean view and the flat


@dataclass(frozen=True)
class Stripes(Correction):
    """Removes stripes if asked to, and else says when their rings would be plain."""

    name = "stripes"
    by_sinogram, previewed = True, False
    stripe_method: int = 0  # 1 is `remove_stripes`, with which older runs resume, and 2 is `remove_rings`
    center: float = 0.0  # the axis's column, about which the object's own circles are symmetric

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        wanted, center, sample = survey.settings.preparing.remove_stripes, survey.detector.center, survey.sample
        if not wanted:
            flats = exposures(survey.scan).flats
            n_flats = np.inf if flats is None else flats.shape[1]
            if shows_rings(sample.values, sample.bad, sample.angles_deg, center, n_flats):
                survey.warn(RINGS.given({"remove_stripes": True}))
        return cls(2 if wanted else 0, center)

    @property
    def active(self) -> bool:
        return self.stripe_method > 0

    def describe(self) -> dict[str, Any]:
        return {"stripe_method": self.stripe_method}

    def apply(self, block: Block, rows: range) -> Block:
        for sinogram, bad in zip(block.values, block.bad, strict=True):
            if self.stripe_method == 1:
                sinogram[...] = remove_stripes(sinogram[None], block.angles_deg)[0]
            else:
                bad |= remove_rings(sinogram, block.angles_deg, self.center)
        return block


def remove_rings(sinogram: Array, angles_deg: Array, center: float) -> Array:
    """Subtract each column's steady offset, in place, and interpolate the columns that no offset can mend.

    Parameters
    ----------
    sinogram : ndarray of float, shape (n_angles, n_rays)
        Finite line integrals. They are unchanged with fewer than 4 views or 16 rays.
    angles_deg : ndarray, shape (n_angles,)
        In any order.
    center : float
        The column of the axis. Steady detail that is mirrored about it is kept as the object's own.

    Returns
    -------
    ndarray of bool, shape (n_rays,)
        The columns that were interpolated.
    """
    n_angles, n_rays = sinogram.shape
    if n_angles < _FEWEST_VIEWS or n_rays < _FEWEST_RAYS:
        return np.zeros(n_rays, bool)
    profiles = _profiles(sinogram, _blocks(angles_deg))
    circles = _circles(profiles, center)
    offsets = column_offsets(profiles, _strong(profiles, circles), center)
    faults = _faults(profiles - offsets, circles)
    if faults.any():  # they have misled their neighbours
        fill_bad(profiles[None], np.broadcast_to(faults, (1, *profiles.shape)))
        offsets = column_offsets(profiles, _strong(profiles, circles), center)
    if share := wideness(profiles, center):  # the offsets were taken to be independent, which leaves the wide stripes
        offsets += share * (_with_faint(profiles, offsets, (5, 15, 40)) - offsets)
    sinogram -= offsets.astype(sinogram.dtype)
    fill_bad(sinogram[None], np.broadcast_to(faults, (1, n_angles, n_rays)))
    return faults


def shows_rings(sinograms: Array, bad: Array, angles_deg: Array, center: float, n_flats: float = np.inf) -> bool:
    """Say whether stripes leave rings that are plain beside both the image's noise and the object's contrast.

    Parameters
    ----------
    sinograms, bad : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals, and which of them to ignore.
    angles_deg : ndarray, shape (n_angles,)
        In any order.
    center : float
        The column of the axis.
    n_flats : float
        How many frames the flat is the mean of. The stripes that their noise explains belong to a sound scan.

    Returns
    -------
    bool
        Whether at least half of the slices show rings. False with fewer than 8 views or 80 rays.
    """
    n_angles, n_rays = sinograms.shape[1:]
    if n_angles < 2 * _FEWEST_VIEWS or n_rays < _FEWEST_TO_WARN:
        return False
    blocks, slices = _blocks(angles_deg), []
    for sinogram, lost in zip(sinograms, bad, strict=True):
        share = _profiles(~lost, blocks) if lost.any() else np.ones((len(blocks), n_rays))
        profiles = _profiles(np.where(lost, 0, sinogram), blocks) / np.where(share > 0, share, 1)
        fill_bad(profiles[None], share[None] == 0)
        if share.any():
            slices.append(profiles)
    # A ring fades with the root of its radius, and the object's density is its thickest ray over its width.
    visible, votes = _VISIBLE * np.sqrt(n_rays) * max(map(_density, slices), default=0), 0
    flat_share = n_angles / len(blocks) / n_flats  # the flat's variance over a block's
    # A point of the object stays within three columns for a while, and longer near the axis. A column with no
    # mirror image may hold a circle's wall.
    radii, step = np.abs(np.arange(n_rays) - center), np.deg2rad(np.ptp(angles_deg)) / len(blocks)
    lingers = np.where(radii < min(center, n_rays - 1 - center), 2 * np.arccos(1 - 3 / np.maximum(radii, 1.5)), np.inf)
    for profiles in slices:
        noise = scatter(profiles, axis=0)  # of one block, with whatever the object's motion adds
        sound = np.sqrt(np.median(noise) ** 2 / len(blocks) + np.percentile(noise, 25) ** 2 * flat_share)
        many = grain(profiles) > max(visible, _ABOVE_NOISE * sound) and not symmetric(profiles, center)
        # One column must be far worse than that, to matter alone.
        alone = 5 * np.maximum(visible, running_median(np.pad(noise, 2, "edge"), 7) * np.sqrt(1 + flat_share))
        lasts = step * (_strays(profiles, alone + _circles(profiles, center)) - 1)
        votes += bool(many or (lasts > lingers).any())
    return votes >= max(len(slices) / 2, 1)


def remove_stripes(sinograms: Array, angles_deg: Array) -> Array:
    """Remove what stays in one detector column while the object turns.

    Views are averaged in blocks of neighbouring angles, and each column is compared with the trend of the
    columns around it. An offset common to all blocks is subtracted. A column that is stuck, or still
    stands out for an eighth of the scan, is interpolated. Nothing else changes, so nothing is blurred. Where
    the trend itself bends sharply, as at the wall of a centred tube, only far stronger stripes are touched.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals.
    angles_deg : ndarray, shape (n_angles,)
        In any order.

    Returns
    -------
    ndarray of float32, shaped like `sinograms`
        A new array. It is unchanged with fewer than 4 views or 16 rays.
    """
    cleaned = np.array(sinograms, dtype=np.float32, order="C")
    n_angles, n_rays = cleaned.shape[1:]
    if n_angles < _FEWEST_VIEWS or n_rays < _FEWEST_RAYS:
        return cleaned
    blocks = _blocks(angles_deg)
    for sinogram in cleaned:
        profiles = _profiles(sinogram, blocks)
        offsets = _with_faint(profiles, _strong(profiles), (2, 5, 15, 40))
        sinogram -= offsets.astype(np.float32)
        fill_bad(sinogram[None], np.broadcast_to(_faults(profiles - offsets), (1, n_angles, n_rays)))
    return cleaned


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


def _strong(profiles: Array, allowed: Array | float = 0) -> Array:
    """Return the steady offsets that stand out from the trend by more than is `allowed`, and 0 elsewhere."""
    excess, bend = (_midmean(part) for part in _compare(profiles, 3))
    return np.where(np.abs(excess) > np.maximum(_STANDS_OUT * _largest(bend, 3), allowed), excess, 0)


def _with_faint(profiles: Array, offsets: Array, halves: tuple[int, ...]) -> Array:
    """Return `offsets` plus the faint stripes that they leave, found within each of `halves` columns in turn."""
    if profiles.shape[1] < FEWEST_COLUMNS:
        return offsets
    # Faint stripes are told from the object by size alone. The column-to-column grain of the mean view
    # shows how large they are here, and is nil in clean data.
    fine = np.percentile(np.abs(np.diff(profiles.mean(axis=0), 4)), 25) / (0.32 * np.sqrt(70))
    # Narrow stripes go first, because they can be followed closer to the object's own edges.
    for half in (half for half in halves if half <= max(5, profiles.shape[1] / 30)):
        excess, bend = (_midmean(part) for part in _compare(profiles - offsets, half, smooth=True))
        bend, size = _largest(bend, half), _largest(excess, half)
        most_bend, most_size = fine * max(2, half / 2), min(4 * fine * half, 1.5 * np.percentile(size, 30))
        most_bend = min(most_bend, 2 * np.median(bend))
        if min(most_bend, most_size) > 0:  # the weight fades, because a step in it would be a new stripe
            offsets = offsets + excess * np.clip(3 - np.maximum(bend / most_bend, size / most_size), 0, 1)
    return offsets


def _faults(profiles: Array, allowed: Array | float = 0) -> Array:
    """Return which columns are stuck, or stray for part of the scan, shape (n_rays,)."""
    usual_change = running_median(np.ptp(np.percentile(profiles, [25, 75], axis=0), axis=0), 3)
    stuck = np.ptp(profiles, axis=0) < 0.02 * (usual_change - _slight(profiles))
    return stuck | (_strays(profiles, allowed) > 0)


def _strays(profiles: Array, allowed: Array | float) -> Array:
    """Return in how many blocks each column stands out by more than is `allowed`, or 0 if that does not last."""
    excess, bend = _compare(profiles, 3)
    least = 4 * robust_std(excess) + _slight(profiles) + _STANDS_OUT * _largest(bend, 3)
    stray = np.abs(excess) > np.maximum(least, allowed)
    count = stray.sum(axis=0)
    # A small object lingers where its track turns, but goes on into the next columns.
    return count * ((count >= 3) & (count >= 0.7 * _largest(stray, 3).sum(axis=0)))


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

"""Removing stripes from sinograms, which are rings in images."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Block, Correction
from tomorecon.corrections.survey import Survey
from tomorecon.signals.filling import fill_bad
from tomorecon.signals.profiles import blur, robust_std, running_median, windows

_BLOCKS = 24
_FEWEST_VIEWS = 4
_FEWEST_RAYS = 16
# A stripe is this many times higher than the trend's bend. The wall of a thin centred tube reaches about 3.
_STANDS_OUT = 4


@dataclass(frozen=True)
class Stripes(Correction):
    """Removes stripes, if asked to."""

    joins_views, previewed = True, False
    stripe_method: int = 0

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        return cls(survey.settings.preparing.remove_stripes)

    @property
    def active(self) -> bool:
        return bool(self.stripe_method)

    def apply(self, block: Block, rows: range) -> Block:
        for one in block.values[:, None]:
            one[...] = remove_stripes(one, block.angles_deg)
        return block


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
    blocks = np.array_split(np.argsort(angles_deg, kind="stable"), min(_BLOCKS, n_angles))
    for sinogram in cleaned:
        profiles = np.stack([sinogram[views].mean(axis=0, dtype=np.float64) for views in blocks])
        offsets = _offsets(profiles)
        sinogram -= offsets.astype(np.float32)
        fill_bad(sinogram[None], np.broadcast_to(_faults(profiles - offsets), (1, n_angles, n_rays)))
    return cleaned


def _offsets(profiles: Array) -> Array:
    """Return each column's steady offset, shape (n_rays,)."""
    excess, bend = (_midmean(part) for part in _compare(profiles, 3))
    offsets = np.where(np.abs(excess) > _STANDS_OUT * _largest(bend, 3), excess, 0)
    if profiles.shape[1] < 48:  # so few columns cannot tell faint stripes from the object's own detail
        return offsets
    # Faint stripes are told from the object by size alone. The column-to-column grain of the mean view
    # shows how large they are here, and is nil in clean data.
    grain = np.percentile(np.abs(np.diff(profiles.mean(axis=0), 4)), 25) / (0.32 * np.sqrt(70))
    # Narrow stripes go first, because they can be followed closer to the object's own edges.
    for half in (2, 5, *(width for width in (15, 40) if width <= profiles.shape[1] / 30)):
        excess, bend = (_midmean(part) for part in _compare(profiles - offsets, half, smooth=True))
        bend, size = _largest(bend, half), _largest(excess, half)
        most_bend, most_size = grain * max(2, half / 2), min(4 * grain * half, 1.5 * np.percentile(size, 30))
        most_bend = min(most_bend, 2 * np.median(bend))
        if min(most_bend, most_size) > 0:  # the weight fades, because a step in it would be a new stripe
            offsets += excess * np.clip(3 - np.maximum(bend / most_bend, size / most_size), 0, 1)
    return offsets


def _faults(profiles: Array) -> Array:
    """Return which columns are stuck, or stray for part of the scan, shape (n_rays,)."""
    excess, bend = _compare(profiles, 3)
    slight = 1e-3 * np.ptp(np.percentile(profiles, [1, 99]))
    stray = np.abs(excess) > 4 * robust_std(excess) + slight + _STANDS_OUT * _largest(bend, 3)
    count = stray.sum(axis=0)
    # A small object lingers where its track turns, but goes on into the next columns.
    lasting = (count >= 3) & (count >= 0.7 * _largest(stray, 3).sum(axis=0))
    usual_change = running_median(np.ptp(np.percentile(profiles, [25, 75], axis=0), axis=0), 3)
    return lasting | (np.ptp(profiles, axis=0) < 0.02 * (usual_change - slight))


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

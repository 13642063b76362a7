"""The reduced copy of a scan in which views are aligned."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import Block
from tomorecon.geometry.base import Geometry

_READ_VALUES = 2**22
_EVEN = 0.1  # of the views' own variation


class Views(NamedTuple):
    """A reduced copy of some rows of a scan."""

    values: Array  # [view, row, ray]
    tops: Array  # the detector row at which each view's first bin begins
    bins: tuple[float, float]  # the width and the height of a bin, in pixels
    sums: Array  # [view, row]: the mean of each detector row, unbinned


def gather(read: Callable[[range], Block], detector: Geometry, tops: Array, height: int, shape: list[int]) -> Views:
    """Read `height` rows of each view from its row in `tops` on, and reduce them to `shape`."""
    (n_rows, n_rays), every = shape, np.arange(detector.n_angles)
    wide, high = detector.n_rays / n_rays, height / n_rows
    # Triangular bins, since the aliasing of square ones would pass for shifts.
    across = np.maximum(1 - abs((np.arange(detector.n_rays)[:, None] + 0.5) / wide - 0.5 - np.arange(n_rays)), 0)
    across = (across / across.sum(axis=0)).astype(np.float32)
    # Most weights are zero, so a few bins at a time take only the rays that they cover.
    blocks = [np.s_[max(int((at - 1) * wide), 0) : int((at + 17) * wide), at : at + 16] for at in range(0, n_rays, 16)]
    values, total = np.zeros((len(every), n_rows, n_rays), np.float32), np.zeros((len(every), n_rows, 1), np.float32)
    rows, count = range(tops.min(), tops.max() + height), max(_READ_VALUES // (len(every) * detector.n_rays), 1)
    sums = np.zeros((len(every), height), np.float32)
    for part in (rows[first : first + count] for first in range(0, len(rows), count)):
        for row, sinogram in zip(part, read(part).values, strict=True):
            views = every[(tops <= row) & (row < tops + height)]
            place = np.clip((row - tops[views] + 0.5) / high - 0.5, 0, n_rows - 1)
            narrow = np.hstack([sinogram[:, block[0]] @ across[block] for block in blocks])[views]
            sums[views, row - tops[views]] = narrow.mean(axis=1)
            for target, share in ((np.floor(place), 1 - place % 1), (np.ceil(place), place % 1)):
                weight = share[:, None].astype(np.float32)
                values[views, target.astype(int)] += weight * narrow
                total[views, target.astype(int)] += weight
    values /= total
    values -= air_level(values[:: math.ceil(len(values) / 64)])
    values /= max(values.max(), -values.min()) or 1
    return Views(values, tops, (wide, high), sums)


def air_level(views: Array) -> float:
    """Return the level at both ends of `views` [view, row, ray] if it is even. It would pass for a wide object."""
    count = max(views.shape[2] // 16, 1)
    rim = np.roll(views.mean(axis=1), count, axis=1)[:, : 2 * count]
    return float(np.median(rim)) if rim.std() < _EVEN * views.std() else 0.0

"""Inferring from the values whether several frames were taken at each angle of a list."""

import numpy as np

from tomorecon.filters.binning import binned
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.inference.sampling import sample_rows

_FEWEST_ANGLES = 4
_MOST_PAIRS = 24  # of neighbouring angles that are looked at
_COARSE_RAYS = 32  # binning to these lowers the noise, and keeps what the turn changes
_LARGER = 1.5  # how much more the view must change between two angles than between two frames at one angle
_SHARE = 0.8  # of the pairs in which it must change more


def stands_still(views: Frames, count: int) -> bool:
    """Tell whether the sample stands still for `count` frames, turns on, and so forth.

    The lengths alone prove nothing: a list of half as many angles may as well be another scan's.
    """
    n_angles = views.shape[1] // count
    if n_angles < _FEWEST_ANGLES:
        return False
    within, between = [], []
    for angle in np.unique(np.linspace(0, n_angles - 2, _MOST_PAIRS).astype(int)):
        frames = views.read(sample_rows(views), slice(angle * count, (angle + 1) * count + 1)).astype(float)
        frames = np.nan_to_num(frames, posinf=0, neginf=0)
        coarse = binned(frames, max(views.shape[2] // _COARSE_RAYS, 1), axis=2)
        changes = np.diff(coarse, axis=1).var(axis=2).mean(axis=0)  # the variance ignores a flicker of the source
        within.append(changes[:-1].max())
        between.append(changes[-1])
    return bool(np.mean(np.greater(between, within)) >= _SHARE and np.median(between) > _LARGER * np.median(within))

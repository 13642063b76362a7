"""Strong stripes of several columns, such as those of dust that has moved since the flats were taken.

Such a stripe is a step from one column to the next that all views share, and that a step nearby takes back.
"""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.rings import FEWEST_COLUMNS, mirrored
from tomorecon.filters.noise import SIGNIFICANT, robust_std
from tomorecon.filters.profiles import running_median, windows

_WIDEST = 10  # columns between two steps of one stripe, on a small detector
_WIDEST_SHARE = 0.02  # of a large detector
_LEAST_STEP = 0.01  # of the thickest ray
_OPEN = 0.3  # of a stripe's height. Steps that leave more of it standing are an edge of the object


def wide_offsets(profiles: Array, center: float) -> Array:
    """Return the offsets of wide stripes, from `profiles` [block, ray], which are means of neighbouring views."""
    n_rays = profiles.shape[1]
    offsets = np.zeros(n_rays)
    if n_rays < FEWEST_COLUMNS:
        return offsets
    widest = max(_WIDEST, round(_WIDEST_SHARE * n_rays))
    low, slopes, high = np.percentile(np.diff(profiles), [20, 50, 80], axis=0)
    steps = slopes - running_median(slopes, widest)
    # The object's own slopes move from column to column as it turns.
    least = np.maximum(2 * (high - low), 2 * SIGNIFICANT * robust_std(steps) + _LEAST_STEP * np.ptp(profiles))
    places = np.flatnonzero(np.abs(steps) > least)
    # A circle about the axis has steps on both sides of it. Where the other side is not in view, any step may be one.
    opposite = mirrored(windows(np.abs(steps), 1).max(axis=-1), center - 0.5)
    has_opposite = mirrored(np.ones(n_rays - 1), center - 0.5) > 0
    for group in np.split(places, np.flatnonzero(np.diff(places) > widest) + 1):
        if len(group) < 2 or group[-1] - group[0] < 2:
            continue
        is_own_mirror = np.median(opposite[group] / np.abs(steps[group])) > 0.5
        if is_own_mirror or not has_opposite[group].all():
            continue
        first = max(group[0] - 1, 0)  # a blurred edge begins a little earlier
        heights = np.cumsum(steps[first : group[-1] + 2])
        if abs(heights[-1]) < _OPEN * np.abs(heights).max():
            offsets[first + 1 : first + 1 + len(heights)] = heights - np.linspace(0, heights[-1], len(heights))
    return offsets

"""Whether the data are a scan of the kind that they are taken for. No geometry explains them otherwise."""

import numpy as np

from tomorecon.corrections.air import FAINT, find_air
from tomorecon.corrections.camera import DARKEST
from tomorecon.corrections.steps import by_angle, with_views
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.filters.noise import SIGNIFICANT, noise_level
from tomorecon.filters.profiles import object_slices, some_views
from tomorecon.formats.scan import is_simulated
from tomorecon.reporting.data_faults import EMPTY, OBSTRUCTED, UNCONFIRMED_KIND
from tomorecon.reporting.decisions import Source
from tomorecon.settings.values import runs

_NEAR_ZERO = 0.4  # of a view's highest value. With less at its edge, a view is that of a slightly wider object
_NEAR_ZERO_FOR_COUNTS = 0.05  # the same for large whole numbers, which a detector is more likely to have given
_BRIGHTEST_TRANSMISSION = 1.2
_MORE_MASS = 1.0  # of the object's. Hardening, and thin parts that are seen edge on, change a view's sum by less
_MOST_OBSTRUCTED = 1 / 3  # of the views


def check_empty(survey: Survey) -> None:
    """Warn if neither the sampled rows, nor the tiles, nor the busiest row show anything."""
    if np.less(survey.sample.values.shape[1:], (FEWEST_VIEWS, FEWEST_RAYS)).any():
        return
    if len(object_slices(survey.sample.values)) or len(object_slices(survey.busiest_row().values)):
        return
    # A faint object may show only in a mean of many views. The noise of the flats stays in that mean, but is rough.
    tiles = by_angle(survey.tiles()).values
    means = np.array([part.mean(axis=(0, 1)) for part in np.array_split(tiles, FEWEST_VIEWS, axis=1)])
    if not len(object_slices(means[None])):
        survey.warn(EMPTY)


def check_kind(survey: Survey) -> None:
    """Warn if the values were guessed to be line integrals, and show no air to confirm it."""
    is_guessed = any(each.name == "input_kind" and each.source is Source.DATA for each in survey.decisions)
    sample = by_angle(survey.sample)
    if not is_guessed or survey.scan.input_kind != "line-integrals" or is_simulated(survey.scan):
        return
    if np.less(sample.values.shape[1:], (FEWEST_VIEWS, FEWEST_RAYS)).any():
        return
    views = some_views(sample.values)
    low, high = np.percentile(views, [0.5, 99.5])
    if _BRIGHTEST_TRANSMISSION < high < DARKEST:  # too much for a transmission, and too little for counts
        return
    lowest, highest = np.percentile(views, [0.5, 99.5], axis=(0, 2))
    looks_counted = high >= DARKEST and np.mean(views == np.round(views)) > 1 / 2
    near_zero = _NEAR_ZERO_FOR_COUNTS if looks_counted else _NEAR_ZERO
    is_far_from_zero = np.median(lowest - near_zero * highest) > 0
    if is_far_from_zero and high - low > SIGNIFICANT * noise_level(views) and not find_air(views).proved(0):
        survey.warn(UNCONFIRMED_KIND.given(low=low, high=high))


def check_obstruction(survey: Survey) -> None:
    """Warn of views that hold more matter than the whole object, which all other views show between air."""
    tiles = survey.tiles()
    tiles = with_views(tiles, survey.selected(tiles.views))
    if np.less(tiles.values.shape[1:], (2 * FEWEST_VIEWS, FEWEST_RAYS)).any() or not survey.has_neighbours:
        return
    profiles = tiles.values.mean(axis=0, dtype=float)
    edges = np.array([np.median(profiles[:, :3], axis=1), np.median(profiles[:, -3:], axis=1)])
    air = np.median(edges)
    height = np.median(profiles.max(axis=1)) - air
    sums = profiles.mean(axis=1) - air
    mass = np.median(sums)
    is_clear = np.abs(edges - air).max(axis=0) < 2 * FAINT * height + SIGNIFICANT * noise_level(profiles)
    if mass <= 0 or is_clear.mean() < 1 - _MOST_OBSTRUCTED:
        return
    # A dip of the flux raises a whole view alike, but what crosses the beam comes in from the sides.
    is_heavy = sums > (1 + _MORE_MASS) * mass
    contrasts = np.ptp(profiles, axis=1)
    is_uneven = (np.abs(edges[0] - edges[1]) > height / 2) | (contrasts > 3 * np.median(contrasts))
    if (is_heavy & is_uneven & ~is_clear).any():
        seen = tiles.views[is_heavy | (~is_clear & (sums > mass))]
        dropped = np.setdiff1d(np.arange(seen.min(), seen.max()), tiles.views)  # as too dark
        views = np.union1d(seen, dropped[survey.selected(dropped)])
        survey.warn(OBSTRUCTED.given({"skip_views": runs(views, len(views))}, count=len(views)))


def lies_along_the_rows(survey: Survey, factor: float) -> bool:
    """Say whether turning keeps the sums of the detector's columns a `factor` better than those of its rows."""
    frames = survey.frames().values
    if min(frames.shape[::2]) < FEWEST_RAYS or frames.shape[1] < FEWEST_VIEWS // 2:
        return False
    changes = []
    for sums in (frames.mean(axis=2, dtype=float).T, frames.mean(axis=0, dtype=float)):
        sums = sums - sums.mean(axis=0)
        sums -= sums.mean(axis=1, keepdims=True)  # the flux
        changes.append(np.mean(sums[:, 1:] * sums[:, :-1]))  # noise does not resemble its neighbour
    of_rows, of_columns = changes
    return bool(of_rows > factor**2 * max(of_columns, 0) + (FAINT / 2 * np.ptp(frames.mean(axis=1))) ** 2)

"""Noticing a view at which the picture jumps and does not come back, as when the sample slips or views are missing.

As an object turns, the change from one view to the next is like the changes before and after it. A jump is a change
that is not, and that is all that is rough about the views around it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.fit import ramp_root
from tomorecon.corrections.overview import tile_means
from tomorecon.corrections.steps import by_angle, with_views
from tomorecon.corrections.survey import FEWEST_RAYS, Survey

_FEWEST_ROWS = 10
_PLACES = 192  # across a view, at most
_BLURS = 1, 2.5  # in places. The second serves where noise or the object's own motion hides a jump from the first
_AROUND = 3  # changes on each side, with which a jump is compared
_STANDS_OUT = 2.8  # times their roughness. Noise gives 1, and an object that lines up with the beam in a view 2 or more
_MOST = 2 / 3  # of all the change over five steps. An edge that snaps from bin to bin as it moves makes up less
_ALONE = 0.6  # of a change. A shift alters two places at least, but a thin wire may flash up in one
_FEW = 3  # more jumps than this are jitter, or views in the wrong order
_VISIBLE = 0.02  # the relative error that a jump leaves in the image, if it is to matter
_UNEVEN = 0.5  # of the usual step in angle. Where the step differs by more, the picture is meant to jump


class Jumps(NamedTuple):
    """The numbers of the views that follow a jump, and the RMS shift in pixels if the picture only shifts there."""

    views: list[int]
    shift: float = 0.0


def find_jumps(survey: Survey) -> Jumps:
    """Return the jumps among the selected views that would show in the image."""
    sample = by_angle(with_views(survey.sample, survey.selected(survey.sample.views)))
    _, count, n_rays = sample.values.shape
    if count < 4 * _AROUND or n_rays < FEWEST_RAYS:
        return Jumps([])
    # A median of three views keeps a jump, and removes zingers.
    width = math.ceil(n_rays / _PLACES)
    padded = np.pad(tile_means(sample.values, width).swapaxes(0, 1), ((1, 1), (0, 0), (0, 0)), "edge")
    values = np.clip(padded[1:-1], np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    gaps, before = np.diff(sample.angles_deg, prepend=np.inf), np.arange(count) / count
    usual = ndimage.median_filter(gaps, 2 * _AROUND + 1)
    # If a share s of the views is off by one amount, their RMS about the mean is the root of s (1 - s) times it.
    shares = np.sqrt(before * (1 - before)) * (np.abs(gaps - usual) < _UNEVEN * usual)
    energies = np.square(np.diff(values, axis=0, prepend=values[:1]), dtype=float).sum(axis=1)
    shares *= energies.max(axis=1) < _ALONE * energies.sum(axis=1)
    for blur in _BLURS:
        frequencies = np.arange(values.shape[2]) / values.shape[2]
        weights = (ramp_root(len(frequencies)) * np.exp(-0.5 * (np.pi * blur * frequencies) ** 2))[:, 1:].astype("f4")
        views = (values @ weights).reshape(count, -1) / (np.abs(values).max() or 1)  # without the flux of each
        steps, roughness = _steps(views)
        sizes, whole = np.linalg.norm(steps, axis=1), np.linalg.norm(views) / math.sqrt(count)
        found = np.flatnonzero((sizes > _STANDS_OUT * roughness) & (sizes * shares > _VISIBLE * whole))
        if 0 < len(found) <= _FEW:
            slopes = (np.gradient(values[found] + values[found - 1], axis=2) / 2 @ weights).reshape(len(found), -1)
            sideways = width * _as_shifts(steps[found], slopes / (np.abs(values).max() or 1))
            shifts = np.hypot(sideways, _lifts(survey, sample.views[found - 1], sample.views[found]))
            return Jumps(sorted(sample.views[found].tolist()), float(np.linalg.norm(shifts * shares[found])))
    return Jumps([])


def _lifts(survey: Survey, before: Array, after: Array) -> Array:
    """Return how far the picture moves along the axis between pairs of views. Turning leaves the rows' sums alone."""
    tiles = survey.tiles()
    if len(tiles.values) < _FEWEST_ROWS:
        return np.zeros(len(after))
    sums = ndimage.gaussian_filter1d(tiles.values.sum(axis=2, dtype=float).T, _BLURS[-1], mode="nearest")
    one, other = (sums[np.searchsorted(tiles.views, views)] for views in (before, after))
    return survey.raw.rows.step * _as_shifts(other - one, np.gradient(other + one, axis=1) / 2)


def _steps(views: Array) -> tuple[Array, Array]:
    """Return by how much each of `views` [view, value] leaves the course of its neighbours, and their roughness.

    The roughness is what would be left if that step were taken out.
    """
    steps = np.pad(-np.diff(views, 3, axis=0) / 2, ((2, 1), (0, 0)))
    # A step shows in the two changes beside it too, at half of its size and with the other sign.
    left = [np.roll(steps, lag, axis=0) + steps / 2 * (abs(lag) == 1) for lag in range(-_AROUND, _AROUND + 1) if lag]
    roughness = np.max([np.linalg.norm(each, axis=1) for each in left], axis=0)
    # Thin parts that cross or line up leave kinks too, but there the changes around are as large.
    changes = np.linalg.norm(np.diff(views, axis=0, prepend=views[:1]), axis=1)
    others = ndimage.maximum_filter(changes, footprint=np.arange(-_AROUND, _AROUND + 1) != 0)
    across = np.linalg.norm(np.roll(views, -2, axis=0) - np.roll(views, 3, axis=0), axis=1)
    roughness[changes < np.maximum(2 * others, _MOST * across)] = np.inf
    roughness[: _AROUND + 2] = roughness[-_AROUND - 1 :] = np.inf
    return steps, roughness


def _as_shifts(steps: Array, slopes: Array) -> Array:
    """Return the shift that each of the `steps` amounts to. All are zero unless shifts explain most of each."""
    common, steep = np.sum(steps * slopes, axis=1), np.sum(slopes**2, axis=1) + 1e-30
    return common / steep * np.all(2 * common**2 > steep * np.sum(steps**2, axis=1))

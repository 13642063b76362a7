"""Telling counts, transmission and line integrals apart when a file has no flats."""

from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.filters.binning import binned
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import noise_level
from tomorecon.filters.profiles import some_views, windows
from tomorecon.filters.sentinels import find_sentinels

_FEWEST_RAYS = 8


class KindGuess(NamedTuple):
    """What the values of a scan are taken to be."""

    kind: str  # "counts", "transmission" or "line-integrals"
    reason: str  # a clause that can follow "because"
    without_air: bool = False  # the values vary, but show no air by which to tell their kind


def guess_input_kind(sinograms: Array) -> KindGuess:
    """Guess what the values of a scan are, from whether the object is darker or brighter than its edges.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        A few slices as they are stored, of any number type. NaN and infinity are ignored.

    Returns
    -------
    KindGuess

    Raises
    ------
    InputError
        If the data could as well be one kind as another.
    """
    sinograms = np.asarray(sinograms)
    if sinograms.shape[-1] < _FEWEST_RAYS:
        return KindGuess("line-integrals", "the detector is too narrow to show any air")
    whole = sinograms.dtype.kind in "iu"
    # The slice of most contrast decides: an empty one shows only the beam's own profile.
    coarse = [_coarse(sinogram) for sinogram in _within_black_border(sinograms.reshape(-1, *sinograms.shape[-2:]))]
    views = max(coarse, key=np.std)
    if whole and any(_is_moving_shadow(views) for views in coarse):
        return KindGuess("counts", "the object is a dark shadow that moves across a bright field")
    low, high = np.percentile(views, [0.2, 99.8])
    span = high - low
    if high <= 0 or low < -0.25 * high:
        return KindGuess("line-integrals", "the values are zero or well below it")
    if span <= 1e-6 * high:
        return _undecided(whole, "the values are featureless")

    width = max(2, views.shape[1] // 12)
    bands = views[:, :width], views[:, : -width - 1 : -1]
    dim, bright = sorted(bands, key=lambda band: np.median(band[:, 0]))
    dim_level, bright_level = np.median(dim[:, 0]), np.median(bright[:, 0])
    dim_variation, bright_variation = _variation(dim) / span, _variation(bright) / span
    dark_air = dim_level - low < 0.15 * span and dim_variation < 0.06
    bright_air = high - bright_level < 0.15 * span and (
        min(bright_variation, 2 * np.median(np.abs(bright - bright_level)) / span) < 0.035
        or any(_starts_level(side, high) for side in (views, views[:, ::-1]))
    )
    zero_edge = dim_level < 0.02 * high
    if bright_air and (dark_air or zero_edge):
        # With an offset detector the object covers one edge. The air is at the edge that varies less.
        bright_air = bright_variation * (3 if zero_edge else 1) < dim_variation and views.shape[1] >= 24

    if bright_air:
        return _intensity(bright_level, high, "the air at the edge is bright", air=True)
    if zero_edge or dark_air:
        return KindGuess("line-integrals", "the air at the edge is dark")
    # No plain air: the views are truncated, or the beam fades towards the edges.
    third = views.shape[1] // 3
    rim, middle = (dim_level + bright_level) / 2, np.median(views[:, third:-third])
    calm = max(dim_variation, bright_variation) < 0.08
    if low >= -0.02 * high:
        if (calm and low < dim_level - 0.25 * span - 3 * noise_level(views)) or (whole and middle < rim - 0.4 * span):
            return _intensity(bright_level, high, "the object is darker than the edges", air=False)
        if middle < rim - 0.4 * span:  # the counts of a wide rod, or the line integrals of a wide tube
            raise _ambiguous("the middle is darker than the edges, but no air is in view")
    if middle > rim + 0.25 * span and (not whole or dim_level < 0.3 * high):
        return KindGuess("line-integrals", "the object is brighter than the edges")
    return _undecided(whole and low > 0, "no air is in view")._replace(without_air=True)


def _within_black_border(sinograms: Array) -> Array:
    """Return the columns within a border of zeros, if the values jump from it straight to about their highest.

    That is the frame of a picture of intensities. The line integrals of an object rise from the air by degrees.
    """
    used = np.flatnonzero(np.any(sinograms != 0, axis=(0, 1)))
    if len(used) < _FEWEST_RAYS or len(used) == sinograms.shape[2]:
        return sinograms
    inside = sinograms[..., used[0] : used[-1] + 1]
    views = np.nan_to_num(some_views(inside), posinf=0, neginf=0)
    ends = [end for end, has_border in ((0, used[0] > 0), (-1, used[-1] < sinograms.shape[2] - 1)) if has_border]
    is_frame = np.percentile(views[..., ends], 10) > 0.7 * np.percentile(views, 99) > 0
    return inside if is_frame else sinograms


def _coarse(sinogram: Array) -> Array:
    """Return up to 128 views of about 128 bins in float64, without dead pixels and with less noise."""
    views = some_views(sinogram)
    fill_bad(views[None], (~np.isfinite(views) | np.isin(views, find_sentinels(sinogram)))[None])
    # At a few photons a ray, the noise would pass for the object's contrast.
    noise = min(noise_level(views), noise_level(views.T))
    span = np.ptp(np.percentile(views, [1, 99]))
    if noise > 0.04 * span > 0 and views.min() >= 0:
        views = binned(views, max(1, min(int(min(noise / (0.015 * span), 100) ** 2), len(views) // 2)), axis=0)
    if views.shape[1] < 48:
        return views
    step = max(1, views.shape[1] // 128)
    half = max(1, step // 2)
    return np.median(windows(views, half)[:, half:-half:step], axis=2)


def _is_moving_shadow(views: Array) -> bool:
    """Say whether wide, level, still air lies on both sides of a deep shadow that moves.

    Beyond that air the beam may fade or end, and a few views may be lost.
    """
    (low, usual, high), top = np.percentile(views, [5, 50, 95], axis=0), np.percentile(views, 99)
    if len(views) < 8 or usual.min() < 0:
        return False
    air, least = (low > 0.9 * top) & (high - low < 0.03 * top + 4 * noise_level(views)), max(views.shape[1] // 12, 4)
    between = (np.cumsum(air) >= least) & (np.cumsum(air[::-1])[::-1] >= least)
    moving = between & (high - low > 0.15 * top)
    return bool(moving.any() and np.median(views[:, between].min(axis=1)) < 0.6 * top)


def _starts_level(views: Array, high: float) -> bool:
    """Return whether the first bins are a bright shelf, however narrow, that ends in a steep fall."""
    profile = np.median(views[:, : max(3, views.shape[1] // 4)], axis=0)
    falls = -np.diff(profile)
    return bool(abs(falls[0]) < 0.1 * falls.max() and np.median(np.abs(views[:, 0] - high)) < 0.1 * high)


def _variation(band: Array) -> float:
    """Return how much an edge band varies, leaving out the noise from one view to the next."""
    noise = np.mean(np.diff(band, axis=0) ** 2) / 2 if len(band) >= 32 else 0.0
    return float(np.sqrt(max(band.var() - noise, band.mean(axis=0).var(), 0.02 * noise)))


def _intensity(edge: float, high: float, reason: str, *, air: bool) -> KindGuess:
    """Tell transmission from counts. Air at any level but 1 is counts, so that it gets divided out."""
    if 0.9 < edge < 1.1 if air else 0.01 < high < 1.2:
        return KindGuess("transmission", f"{reason} and the values reach about {high:.2g}")
    return KindGuess("counts", reason)


def _undecided(whole: bool, reason: str) -> KindGuess:
    """Take floats as they are. Whole numbers may come from a detector or from an image file."""
    if whole:
        raise _ambiguous(reason)
    return KindGuess("line-integrals", reason)


def _ambiguous(reason: str) -> InputError:
    return InputError(
        f"Cannot tell whether the data are intensities or line integrals, because {reason}. "
        "Say which with --input-kind counts, transmission or line-integrals, or give a --flat."
    )

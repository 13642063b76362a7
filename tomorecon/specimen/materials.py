"""The attenuations of an object's materials."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.filters.noise import differences, robust_std

_CLASSES = 24  # of rays with about the same chord
_SHORTEST = 0.25  # of the longest chord. Shorter ones depend too much on where the edge lies
_TOUCH = 0.01  # of the longest chord. Rays that fall short of the envelope by less meet no hole
_SOFTEST, _HARDEST = -0.03, 1.0  # what the correction of a real beam may add to the thickest ray
_OFTEN, _NEARLY_ALWAYS = 0.4, 0.9  # of the classes. Any curve can touch a few by chance
_STRAY = 0.2  # of the gap between two levels


class Materials(NamedTuple):
    """What discrete total variation needs to know of the object and of the views."""

    levels: Sequence[float] = ()  # the rising attenuations of the materials
    hardening: Sequence[float] = ()  # the polynomial that undoes the beam hardening of a single material
    middle_angle: float = 0.0  # of the views, in degrees
    missing_share: float = 0.0  # of all directions, that the views miss


class Envelope(NamedTuple):
    """Rays that meet only the one material obey ``p + b p² + ... = attenuation * chord``."""

    attenuation: float
    hardening: list[float]  # 1, b, ..., or nothing if that would not show


def fit_envelope(chords: Array, sinogram: Array) -> Envelope | None:
    """Fit the upper envelope of the line integrals against their `chords` through the outline.

    It gives the material's attenuation and the beam hardening at once. None means that the data show no such envelope.
    """
    long, top = chords[:, 2:-2] > _SHORTEST * chords.max(), float(np.percentile(sinogram, 99.9))
    if np.count_nonzero(long) < 8 * _CLASSES or top <= 0:
        return None
    lengths, values = chords[:, 2:-2][long] / chords.max(), sinogram[:, 2:-2][long] / top
    noise = differences(sinogram, 4)[long] / top
    classes = np.minimum((lengths - _SHORTEST) / (1 - _SHORTEST) * _CLASSES, _CLASSES - 1).astype(int)
    points = []
    for members in (np.flatnonzero(classes == index) for index in np.unique(classes)):
        ratios, slack = values[members] / lengths[members], 4 * robust_std(noise[members]) + _TOUCH / 2
        full = members[ratios >= np.percentile(ratios, 95) - slack / lengths[members]]
        points.append((values[full].mean(), lengths[full].mean()))
    # Scatter calls for a cubic. But a cubic could also follow holes, unless nearly all classes are free of them.
    values, lengths = np.array(points).T
    for degree, touch, needed in ((2, _TOUCH / 3, _NEARLY_ALWAYS), (3, _TOUCH, _NEARLY_ALWAYS), (2, _TOUCH, _OFTEN)):
        terms, share = _highest_curve(values, lengths, degree, touch)
        if share > needed and terms[0] > 0 and _SOFTEST < (added := terms[1:].sum() / terms[0]) < _HARDEST:
            hardening = [float(f"{term / terms[0] / top**power:.4g}") for power, term in enumerate(terms)]
            scale = 1 if added > _TOUCH else terms[0] / terms.sum()
            return Envelope(float(scale * top / terms[0] / chords.max()), hardening if added > _TOUCH else [])
    return None


def _highest_curve(values: Array, lengths: Array, degree: int, touch: float) -> tuple[Array, float]:
    """Return the polynomial of `values` that gives `lengths` where no hole is met, and how often that is so."""
    # Holes only ever lower a ray. So take the highest curve that lies under the chords, and refit where it touches.
    powers = values[:, None] ** np.arange(1, degree + 1)
    from scipy.optimize import linprog  # late, since it would cost every run 12 MB and a third of a second

    found = linprog(-powers.sum(axis=0), powers, lengths, bounds=(None, None))
    if not found.success:
        return np.zeros(degree), 0.0
    terms = found.x
    for _ in range(3):
        touching = lengths - powers @ terms < touch
        terms = np.linalg.lstsq(powers[touching], lengths[touching])[0]
    return terms, float(touching.mean())


def find_levels(images: Array, count: int) -> Array:
    """Return the `count` rising attenuations, besides that of air, about which the even parts of `images` cluster."""
    values = _even_values(images)
    if not values.size or values.max() <= 0:
        return np.zeros(count)
    counts, edges = np.histogram(np.maximum(values, 0), 128, (0, np.sort(values)[-1 - len(values) // 5000] or 1))
    # Roots of the counts let a small part have a level of its own beside the bulk.
    # A smear fills the histogram evenly, so only what stands above its neighbourhood counts.
    peaks = np.maximum(counts - ndimage.median_filter(counts, 31, mode="mirror"), 0)
    places, weights = (edges[1:] + edges[:-1]) / 2, np.sqrt(peaks)
    levels = np.zeros(1)
    for _ in range(count):  # each new level starts where it helps most
        trials = [_settled(np.sort(np.r_[levels, start]), places, weights) for start in places[4::8]]
        levels = min(trials, key=lambda trial: weights @ np.abs(places[:, None] - trial).min(axis=1) ** 2)
    nearest = np.abs(values[:, None] - levels).argmin(axis=1)
    return np.array([np.median(values[nearest == at]) if at in nearest else levels[at] for at in range(1, count + 1)])


def stray_share(images: Array, levels: Array) -> float:
    """Return the share of the object's even parts that lies near none of the `levels`."""
    levels, values = np.r_[0, levels], _even_values(images)
    near = np.abs(values[:, None] - levels).min(axis=1) < _STRAY * np.diff(levels).min()
    return float(np.sum(~near) / (np.sum(~near | (values > levels[1] / 2)) or 1))


def _even_values(images: Array) -> Array:
    """Return the pixels of `images` [slice, row, column] that lie at no edge."""
    spread = ndimage.maximum_filter(images, (1, 3, 3)) - ndimage.minimum_filter(images, (1, 3, 3))
    return images[spread <= np.median(spread) + 0.1 * np.percentile(images, 99.5)].astype(float)


def _settled(levels: Array, places: Array, weights: Array) -> Array:
    """Move all `levels` but that of air to the means of the places nearest to them, as in Lloyd's algorithm."""
    for _ in range(20):
        nearest = np.abs(places[:, None] - levels).argmin(axis=1)
        sums, totals = (np.bincount(nearest, each, len(levels)) for each in (weights * places, weights))
        levels = np.r_[0, np.where(totals > 0, sums / np.maximum(totals, 1), levels)[1:]]
    return levels

"""The projection models: how a ray shares its length among the pixels that it passes.

A steep ray crosses every row of the grid, and a flat ray every column. Call these *lines*. The ray has the
same length in each line, and crosses the middle of line ``i`` at the position ``start + i * slope``, in
pixels, with ``|slope| <= 1``. The models differ only in how they spread that length about the position:

=======  ====================================================================================
line     evenly over ``|slope|``, the stretch that the ray really covers: exact chord lengths
linear   evenly over one pixel: linear interpolation, Joseph's method
strip    over ``|slope|`` smeared by the bin's width: the exact area of overlap per unit width
=======  ====================================================================================
"""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.compiled import inlined
from tomorecon.errors import InputError, choose
from tomorecon.geometry import Geometry, ParallelBeam
from tomorecon.projection.simd import Lanes, floor, maximum, minimum, ramp, store

LINE, LINEAR, STRIP = range(3)
MODELS = {"line": LINE, "linear": LINEAR, "strip": STRIP}

BAND = 16  # lines whose weights are computed together, as one vector
NEGLIGIBLE = 1e-10  # a smaller share of a ray's length is rounding at a pixel's corner, not an entry
_TINY = 1e-12


class Rays(NamedTuple):
    """A geometry and a model, in the form that kernels take. Lengths are in pixels."""

    views: Array  # (n_angles, 2): cos θ, sin θ
    bins: Array  # (n_rays, 3): cos, sin and offset of each ray at θ = 0
    shape: tuple[int, int]
    pixel_size: float
    bin_width: float
    model: int
    taps: int  # the most pixels that a ray touches in one line


def describe(geometry: Geometry, model: str) -> Rays:
    """Return the kernels' view of `geometry`."""
    code = choose("model", model, MODELS)
    if code == STRIP and not isinstance(geometry, ParallelBeam):
        raise InputError("The strip model is exact only for a parallel beam. Use the model 'line' or 'linear'.")
    views, view = np.column_stack(geometry._directions()), geometry._view()
    bins = np.column_stack([view.cos, view.sin, view.offset / geometry.pixel_size])
    bin_width = geometry.ray_spacing / geometry.pixel_size
    taps = 2
    if code == STRIP:
        smaller, larger = np.sort(abs(views), axis=1).T
        taps = math.ceil(((bin_width + smaller) / larger).max()) + 1
    return Rays(views, bins, geometry.shape, geometry.pixel_size, bin_width, code, taps)


@inlined
def normal(rays: Rays, view: int, ray: int) -> tuple[float, float]:
    """Return the unit normal of one ray."""
    cos, sin = rays.views[view, 0], rays.views[view, 1]
    return cos * rays.bins[ray, 0] - sin * rays.bins[ray, 1], sin * rays.bins[ray, 0] + cos * rays.bins[ray, 1]


@inlined
def course(rays: Rays, view: int, ray: int, steep: bool) -> tuple[float, float, float]:
    """Return a ray's start, its slope, and its length within one line, all in pixels."""
    x, y = normal(rays, view, ray)
    across, along = (x, y) if steep else (-y, -x)
    lines, width = rays.shape if steep else (rays.shape[1], rays.shape[0])
    secant = 1 / across
    slope = along * secant
    start = (width - 1) / 2 + rays.bins[ray, 2] * secant - (lines - 1) / 2 * slope
    if abs(slope) < _TINY:
        # Along a pixel edge, rounding would pick the side. Put the ray on the edge: each side gets half.
        edge = np.floor(start) + 0.5
        slope, start = 0.0, edge if abs(start - edge) < 1e-9 else start
    return start, slope, abs(secant)


@inlined
def _between(value: Lanes, low: float, high: float) -> Lanes:
    return minimum(maximum(value, low), high)


@inlined
def _strip_share(edge: Lanes, wide: float, narrow: float) -> Lanes:
    """Return the part of a trapezoid, a `wide` box smeared by a `narrow` one, within `edge` of its start."""
    rising, falling = _between(edge, 0.0, narrow), _between(edge - wide, 0.0, narrow)
    level = _between(edge - narrow, 0.0, wide - narrow)
    return ((rising * rising - falling * falling) * (0.5 / narrow) + level + falling) * (1 / wide)


@inlined
def _weight(share: Lanes, length: float, power: int) -> Lanes:
    if power == 0:
        return share > NEGLIGIBLE
    weight = share * length
    return weight if power == 1 else weight * weight


@inlined
def footprint(
    rays: Rays, strip: bool, start: float, slope: float, secant: float, power: int, weights: Array, at: int
) -> Lanes:
    """Return the first pixel that a ray touches in each of `BAND` lines, and store its weights.

    ``weights[at + tap * BAND + line]`` gets the matrix entry to the `power` 0, 1 or 2. Positions stay in
    float64 whatever the weights' type, because a nearly axial ray magnifies their error by ``1 / slope``.
    """
    position = ramp(BAND) * slope + start
    length, stretch = secant * rays.pixel_size, max(abs(slope), _TINY)
    if not strip:
        first = floor(position)
        sharpness = 1 / stretch if rays.model == LINE else 1.0
        second = _between((position - first - 0.5) * sharpness + 0.5, 0.0, 1.0)
        store(weights, at, _weight(1.0 - second, length, power))
        store(weights, at + BAND, _weight(second, length, power))
        return first
    smear = rays.bin_width * secant
    wide, narrow = max(smear, stretch), min(smear, stretch)
    begin = position - (wide + narrow) / 2
    first = floor(begin + 0.5)
    covered = first * 0.0
    for tap in range(rays.taps):
        upto = _strip_share(first - begin + (tap + 0.5), wide, narrow)
        store(weights, at + tap * BAND, _weight(maximum(upto - covered, 0.0), length, power))
        covered = upto
    return first

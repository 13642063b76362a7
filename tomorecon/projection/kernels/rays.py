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
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.rays import first_view, is_parallel, view_directions
from tomorecon.machine.compiled import inlined
from tomorecon.projection.kernels.simd import Lanes, convert, floor, load, maximum, minimum, store

LINE, LINEAR, STRIP = range(3)
MODELS = {"line": LINE, "linear": LINEAR, "strip": STRIP}

BUNDLE = 16  # weights that are computed together, as one vector
NEGLIGIBLE = 1e-10  # a smaller share of a ray's length is rounding at a pixel's corner, not an entry
_TINY = 1e-12


class Rays(NamedTuple):
    """A geometry and a model, in the form that kernels take. Lengths are in pixels."""

    views: Array  # (n_angles, 2): cos θ, sin θ
    bins: Array  # (3, n_rays + BUNDLE): cos, sin and offset of each ray at θ = 0, then padding
    n_rays: int
    shape: tuple[int, int]
    pixel_size: float
    bin_width: float
    model: int
    taps: int  # the most pixels that a ray touches in one line


def describe(geometry: Geometry, model: str) -> Rays:
    """Return the kernels' view of `geometry`."""
    if model == "fourier":
        raise InputError(
            "The Fourier model gives products only. It has no matrix entries, which ART, Cimmino, CAV and DROP need "
            "too. Use the model 'linear' for those."
        )
    code = choose("model", model, MODELS)
    if code == STRIP and not is_parallel(geometry):
        raise InputError("The strip model is exact only for a parallel beam. Use the model 'line' or 'linear'.")
    views, view = np.column_stack(view_directions(geometry)), first_view(geometry)
    bins = np.pad([view.cos, view.sin, view.offset / geometry.pixel_size], ((0, 0), (0, BUNDLE)), "edge")
    bin_width = geometry.ray_spacing / geometry.pixel_size
    taps = 2
    if code == STRIP:
        smaller, larger = np.sort(abs(views), axis=1).T
        taps = math.ceil(((bin_width + smaller) / larger).max()) + 1
    rows, columns = geometry.shape
    return Rays(views, bins, geometry.n_rays, (rows, columns), geometry.pixel_size, bin_width, code, taps)


@inlined
def normals(rays: Rays, view: int, first: int) -> tuple[Lanes, Lanes]:
    """Return the unit normals of `BUNDLE` rays of a view, from the ray `first` on."""
    cos, sin = rays.views[view, 0], rays.views[view, 1]
    x, y = load(rays.bins, first, BUNDLE), load(rays.bins, rays.bins.shape[1] + first, BUNDLE)
    return x * cos - y * sin, x * sin + y * cos


@inlined
def courses(rays: Rays, view: int, first: int, steep: bool) -> tuple[Lanes, Lanes, Lanes]:
    """Return those rays' starts, their slopes, and their lengths within one line, all in pixels.

    They stay in float64 whatever the weights' type: the line model magnifies a position's error by 1 / slope.
    """
    x, y = normals(rays, view, first)
    across, along = (x, y) if steep else (0.0 - y, 0.0 - x)
    lines, width = rays.shape if steep else (rays.shape[1], rays.shape[0])
    secant = 1.0 / across
    axial = _magnitude(along) < _TINY
    slope = along * secant * (1.0 - axial)
    start = (
        load(rays.bins, 2 * rays.bins.shape[1] + first, BUNDLE) * secant + (width - 1) / 2 - slope * ((lines - 1) / 2)
    )
    # Along a pixel edge, rounding would pick the side. Put the ray on the edge: each side gets half.
    miss = start - floor(start) - 0.5
    return start - miss * axial * (_magnitude(miss) < 1e-9), slope, _magnitude(secant)


@inlined
def footprints(rays: Rays, strip: bool, slope: Lanes, secant: Lanes) -> tuple[Lanes, ...]:
    """Return what `store_weights` needs to know of rays, and is the same in every line."""
    length, stretch = secant * rays.pixel_size, maximum(_magnitude(slope), _TINY)
    if not strip:
        one = length * 0.0 + 1.0
        return length, one, one, 1.0 / stretch if rays.model == LINE else one, one
    smear = secant * rays.bin_width
    wide, narrow = maximum(smear, stretch), minimum(smear, stretch)
    return length, wide, narrow, 1.0 / wide, 0.5 / narrow


@inlined
def store_weights(
    rays: Rays, strip: bool, position: Lanes, footprint: tuple[Lanes, ...], power: int, weights: Array, at: int
) -> Lanes:
    """Return the first pixel that each ray touches about its `position`, and store its weights.

    ``weights[at + tap * BUNDLE + lane]`` gets the matrix entry to the `power` 0, 1 or 2.
    """
    length, wide, narrow, per_wide, per_narrow = footprint
    if not strip:
        first = floor(position)
        second = second_share(position - first - 0.5, per_wide)
        store(weights, at, convert(_weight(1.0 - second, length, power), weights))
        store(weights, at + BUNDLE, convert(_weight(second, length, power), weights))
        return first
    begin = position + 0.5 - (wide + narrow) * 0.5
    first = floor(begin)
    edge, covered = first - begin, wide * 0.0
    for tap in range(rays.taps):
        upto = trapezoid_share(edge + (tap + 1), wide, narrow, per_wide, per_narrow)
        store(weights, at + tap * BUNDLE, convert(_weight(maximum(upto - covered, 0.0), length, power), weights))
        covered = upto
    return first


@inlined
def second_share(beyond_edge: Lanes, sharpness: Lanes) -> Lanes:
    """Return the second pixel's share, in the line or linear model, of a ray so far beyond the edge between two."""
    return _between(beyond_edge * sharpness + 0.5, 0.0, 1.0)


@inlined
def trapezoid_share(edge: Lanes, wide: Lanes, narrow: Lanes, per_wide: Lanes, per_narrow: Lanes) -> Lanes:
    """Return the part of a `wide` box, smeared by a `narrow` one, that lies within `edge` of its start.

    `per_wide` is ``1 / wide``, and `per_narrow` is ``0.5 / narrow``.
    """
    rising, falling = minimum(edge, narrow), _between(edge - wide, 0.0, narrow)
    level = _between(edge - narrow, 0.0, wide - narrow)
    return ((rising - falling) * (rising + falling) * per_narrow + level + falling) * per_wide


@inlined
def _magnitude(value: Lanes) -> Lanes:
    return maximum(value, 0.0 - value)


@inlined
def _between(value: Lanes, low: float, high: Lanes) -> Lanes:
    return minimum(maximum(value, low), high)


@inlined
def _weight(share: Lanes, length: Lanes, power: int) -> Lanes:
    if power == 0:
        return share > NEGLIGIBLE
    weight = share * length
    return weight if power == 1 else weight * weight

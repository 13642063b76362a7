"""The general projector's kernel: rays sweeping over bands of the image.

One vector computation gives the weights of a bundle of rays in one line. Each weight then serves all the slices,
which lie side by side in the lanes. Projection gathers with those weights and back-projection scatters with the
very same ones, so the adjoint is exact. The weights of a whole band are tabulated before any is used: computing
them is a long chain of dependent steps, and only a loop of its own lets the CPU overlap those chains.

The tables are [line, ray] for places and shares, and [line, tap, ray] for weights.

A single slice has its lanes to spare. There each cell holds a pixel and its neighbour, so that one load or store
serves both.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.projection.kernels.rays import BUNDLE, STRIP, Rays, courses, footprints, second_share, store_weights
from tomorecon.projection.kernels.simd import (
    Lanes,
    aligned_empty,
    convert,
    floor,
    item,
    lane,
    load,
    load_pairs,
    maximum,
    minimum,
    prefetch,
    store,
    zeros,
    zipped,
)

BAND = 16  # lines of the image that a ray passes before its sum goes back to memory
_MIDDLE = (BAND - 1) / 2
_LENGTHS = 2 * BAND * BUNDLE  # where the rays' lengths follow their shares in the table
GROUP = 8  # views that visit a block of pixels while it is in the first-level cache
_LOOKAHEAD = 64  # positions by which prefetching runs ahead of the rays

Tables = tuple[Array, Array]  # weights or shares, and places


def cell_size(rays: Rays, lanes: int, power: int) -> int:
    """Return how many numbers the bands hold for each pixel."""
    return 2 if lanes == 1 and power == 1 and rays.model != STRIP else lanes


def sweep(
    rays: Rays,
    frame: tuple[bool, int, int],
    runs: Array,
    bands: Array,
    first_band: int,
    sinogram: Array,
    lanes: int,
    power: int,
    adjoint: bool,
) -> None:
    """Add the projection of `bands` along the `runs` of rays to `sinogram`, or the reverse if `adjoint`.

    `frame` says whether the rays are steep, the grid's width across them, and their reach beyond it.
    """
    weights = aligned_empty((BAND * rays.taps + 1) * BUNDLE, bands.dtype)
    places, strip = aligned_empty(BAND * BUNDLE, np.int32), rays.model == STRIP
    run = _sweep_kernel(lanes, strip, power == 1 and not strip, adjoint)
    run(rays, frame, runs, bands, first_band, sinogram, power, (weights, places), np.empty((GROUP, 3), np.int64))


@inlined
def interpolate(source: Array, step: int, places: Array, shares: Array, ray: int, lanes: int) -> Lanes:
    """Return the sum of `BAND` values, each lying a share of the way from its place to the next, `step` further.

    This needs one weight where a plain sum needs two, and loads are what limits it.
    """
    even = odd = zeros(source, lanes)  # two running sums, so that one addition need not wait for the last
    for line in range(BAND):
        place, share = item(places, ray + line * BUNDLE), item(shares, ray + line * BUNDLE)
        near = load(source, place, lanes)
        even, odd = odd, even + (near + share * (load(source, place + step, lanes) - near))
    return even + odd


@inlined
def _distribute(target: Array, step: int, places: Array, shares: Array, ray: int, value: Lanes, lanes: int) -> None:
    """The transpose of `interpolate`."""
    for line in range(BAND):
        place, far = item(places, ray + line * BUNDLE), item(shares, ray + line * BUNDLE) * value
        store(target, place, load(target, place, lanes) + (value - far))
        store(target, place + step, load(target, place + step, lanes) + far)


@inlined
def gather(source: Array, step: int, places: Array, weights: Array, ray: int, taps: int, lanes: int) -> Lanes:
    """Return the sum of ``weight * source[place + tap * step]`` over `BAND` places and their taps."""
    total = zeros(source, lanes)
    for tap in range(taps):
        even = odd = zeros(source, lanes)
        for line in range(BAND):
            place, weight = item(places, ray + line * BUNDLE), item(weights, ray + (line * taps + tap) * BUNDLE)
            even, odd = odd, even + weight * load(source, place + tap * step, lanes)
        total = total + (even + odd)
    return total


@inlined
def _scatter(
    target: Array, step: int, places: Array, weights: Array, ray: int, taps: int, value: Lanes, lanes: int
) -> None:
    """The transpose of `gather`."""
    for tap in range(taps):
        for line in range(BAND):
            place = item(places, ray + line * BUNDLE) + tap * step
            weight = item(weights, ray + (line * taps + tap) * BUNDLE)
            store(target, place, load(target, place, lanes) + weight * value)


@inlined
def _tabulate(
    rays: Rays,
    strip: bool,
    paired: bool,
    adjoint: bool,
    course: tuple[Lanes, ...],
    power: int,
    lanes: int,
    origin: int,
    tables: Tables,
) -> None:
    """Fill the tables for a bundle of rays, given their position at the band's middle, slope and secant."""
    weights, places = tables
    crossing, slope, secant = course
    cell = 2 if paired and lanes == 1 else lanes
    footprint = footprints(rays, strip, slope, secant)
    if not paired:
        for line in range(BAND):
            at = line * (rays.taps if strip else 2) * BUNDLE
            pixel = store_weights(rays, strip, crossing + slope * (line - _MIDDLE), footprint, power, weights, at)
            store(places, line * BUNDLE, convert(pixel, places) * (BAND * cell) + (origin + line * cell))
        return
    # Counted from the nearest edge, a position is small wherever the line model magnifies its error. So float32 serves.
    whole, rise = floor(crossing), minimum(maximum(convert(slope, weights), -1.0), 1.0)
    start, corner = convert(crossing - whole - 0.5, weights), convert(whole * (BAND * cell) + origin, weights)
    sharpness, along = convert(footprint[3], weights), weights.dtype.type(-_MIDDLE)
    for line in range(BAND):
        beyond = start + rise * along
        pixel = floor(beyond + 0.5)
        share = second_share(beyond - pixel, sharpness)
        if lanes == 1 and adjoint:
            store(weights, 2 * line * BUNDLE, zipped(1.0 - share, share))
        else:
            store(weights, line * BUNDLE, share)
        store(places, line * BUNDLE, convert(pixel * (BAND * cell) + corner, places))
        along, corner = along + weights.dtype.type(1), corner + cell
    store(weights, _LENGTHS, convert(footprint[0], weights))


@inlined
def _project_pairs(pixels: Array, tables: Tables) -> None:
    """Project a single slice along all rays of the tabulated bundle. Their sums take the place of their lengths."""
    weights, places = tables
    total = zeros(pixels, BUNDLE)
    for line in range(BAND):
        near, far = load_pairs(pixels, places, line * BUNDLE, BUNDLE)
        total = total + (near + load(weights, line * BUNDLE, BUNDLE) * (far - near))
    store(weights, _LENGTHS, total * load(weights, _LENGTHS, BUNDLE))


@inlined
def _backproject_pairs(pixels: Array, ray: int, value: float, tables: Tables) -> None:
    """Add the `value` of one ray to a single slice."""
    weights, places = tables
    for line in range(BAND):
        place, shares = item(places, ray + line * BUNDLE), load(weights, 2 * (ray + line * BUNDLE), 2)
        store(pixels, place, load(pixels, place, 2) + shares * value)


@inlined
def _trace(
    pixels: Array,
    sinogram: Array,
    at: int,
    ray: int,
    taps: int,
    lanes: int,
    paired: bool,
    adjoint: bool,
    tables: Tables,
) -> None:
    """Project or back-project one ray of the tabulated bundle, whose value is at ``sinogram[at]``."""
    weights, places = tables
    step, value = BAND * lanes, load(sinogram, at, lanes)
    if paired:
        length = item(weights, _LENGTHS + ray)
        if lanes == 1 and adjoint:
            _backproject_pairs(pixels, ray, lane(value, 0) * length, tables)
        elif lanes == 1:
            store(sinogram, at, value + length)  # which `_project_pairs` has turned into the sum
        elif adjoint:
            _distribute(pixels, step, places, weights, ray, value * length, lanes)
        else:
            store(sinogram, at, value + interpolate(pixels, step, places, weights, ray, lanes) * length)
    elif adjoint:
        _scatter(pixels, step, places, weights, ray, taps, value, lanes)
    else:
        store(sinogram, at, value + gather(pixels, step, places, weights, ray, taps, lanes))


@cache
def _sweep_kernel(lanes: int, strip: bool, paired: bool, adjoint: bool) -> Callable[..., None]:
    """Return the kernel for one combination. The arguments are constants in its machine code.

    `paired` weights are two shares of one length, which lets `interpolate` stand in for `gather`.
    """
    step = BAND * (2 if paired and lanes == 1 else lanes)  # from one position to the next within a band
    block = 128 // lanes if lanes > 1 else 256  # positions by which the views of a group advance together

    @kernel
    def sweep_bands(
        rays: Rays,
        frame: tuple[bool, int, int],
        runs: Array,
        bands: Array,
        first_band: int,
        sinogram: Array,
        power: int,
        tables: Tables,
        cursors: Array,
    ) -> None:
        steep, width, reach = frame
        taps, size, end = rays.taps if strip else 2, (width + 4 * reach) * step, width - 1 + reach
        n_bands = len(bands) // size
        for visit in range((len(runs) + GROUP - 1) // GROUP * n_bands):
            group, band = runs[visit // n_bands * GROUP :][:GROUP], visit % n_bands
            pixels, middle = bands[band * size : (band + 1) * size], (first_band + band) * BAND + _MIDDLE
            # Each run of rays has a cursor that walks it from left to right: the bundles done, the position
            # reached, and whether that is the order of its rays. Only speed depends on this order.
            for member in range(len(group)):
                start, slope, _ = courses(rays, group[member, 0], group[member, 1], steep)
                crossing = start + slope * middle
                cursors[member, 0], cursors[member, 1], cursors[member, 2] = (
                    0,
                    0,
                    lane(crossing, 1) >= lane(crossing, 0),
                )
            fetched = 0
            for right in range(block, end + block + 1, block):
                for member in range(len(group)):
                    view, low, high, rising = group[member, 0], group[member, 1], group[member, 2], cursors[member, 2]
                    bundles = (high - low + BUNDLE - 1) // BUNDLE
                    while cursors[member, 0] < bundles and (cursors[member, 1] < right or right > end):
                        first = low + BUNDLE * (cursors[member, 0] if rising else bundles - 1 - cursors[member, 0])
                        count = min(BUNDLE, high - first)
                        start, slope, secant = courses(rays, view, first, steep)
                        # A ray that misses the band is moved into its margin, where it does nothing.
                        crossing = minimum(maximum(start + slope * middle, -reach), end)
                        one, other = lane(crossing, 0), lane(crossing, count - 1)
                        cursors[member, 0], cursors[member, 1] = cursors[member, 0] + 1, max(one, other)
                        if max(one, other) <= -reach or min(one, other) >= end:
                            continue
                        course = crossing, slope, secant
                        _tabulate(rays, strip, paired, adjoint, course, power, lanes, 2 * reach * step, tables)
                        if paired and lanes == 1 and not adjoint:
                            _project_pairs(pixels, tables)
                        for ray in range(count):
                            at = (view * rays.n_rays + first + ray) * lanes
                            # The CPU cannot foresee this walk, and would wait on memory for a third of the time.
                            if lanes > 4:
                                prefetch(sinogram, at + (BUNDLE if rising else -BUNDLE) * lanes)
                                if fetched < (right + 2 * reach + _LOOKAHEAD) * step:
                                    for each in range(4):
                                        prefetch(pixels, fetched + each * lanes)
                                    fetched += 4 * lanes
                            _trace(pixels, sinogram, at, ray, taps, lanes, paired, adjoint, tables)

    return sweep_bands

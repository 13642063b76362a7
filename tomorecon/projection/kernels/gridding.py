"""Moving the spectra of views onto the grid of an image's spectrum, and back.

A view's spectrum is a line through the image's. Each of its samples is shared among `TAPS` × `TAPS` points of the
grid, with real weights. So the slices that lie side by side in the lanes, as complex numbers, share them.

Only the half of the grid with u >= 0 exists, since the image is real. A line that leaves it comes back mirrored
and conjugated. The grid is held a strip of columns at a time, as [u, v, lane].
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.projection.kernels.simd import Lanes, item, lane, load, store, swap_pairs, zeros

TAPS = 5
OVERSAMPLING = 1.25
BEFORE = TAPS // 2  # taps before the grid point nearest to a sample
BLOCK = 4  # points along v. Those that one sample touches lie within two such blocks
SIGNS = 4 * BLOCK  # the most real numbers in a vector
_STEPS = 2048  # places between two grid points, for which the weights are tabulated


@cache
def tap_weights() -> Array:
    """Return the Kaiser-Bessel weights [place, tap], with Beatty's choice of shape."""
    beta = np.pi * np.sqrt((TAPS / OVERSAMPLING * (OVERSAMPLING - 0.5)) ** 2 - 0.8)
    weights = np.i0(beta * np.sqrt(np.maximum(1 - (2 * _distances() / TAPS) ** 2, 0)))
    return weights / weights.sum(axis=1).mean()


def _distances() -> Array:
    return np.arange(TAPS) - BEFORE - ((np.arange(_STEPS)[:, None] + 0.5) / _STEPS - 0.5)


def shading(count: int, period: int) -> Array:
    """Return the factor by which those weights dim each of `count` pixels, on a grid of `period` points."""
    distances, weights = _distances()[8::16], tap_weights()[8::16]

    def exactly(places: Array) -> Array:
        return np.cos(2 * np.pi * np.outer(places, distances)) @ weights.ravel() / len(weights)

    # The factor is so smooth that a polynomial gives it to rounding, in a hundredth of the time.
    return np.polynomial.Chebyshev.interpolate(exactly, 32, (-0.5, 0.5))((np.arange(count) - count // 2) / period)


@cache
def weight_tables(dtype: np.dtype) -> tuple[Array, Array]:
    """Return the `tap_weights`, and the same for one slice: each twice, for a complex number, and between zeros."""
    weights = tap_weights().astype(dtype)
    return weights, np.pad(weights, ((0, 0), (BLOCK - 1, BLOCK - 1))).repeat(2, axis=1)


@inlined
def _spread_one(
    strip: Array,
    at: int,
    column: int,
    value: Lanes,
    weights: Array,
    across: int,
    spaced: Array,
    down: int,
    signs: Array,
) -> None:
    """Add a sample of a single slice, whose taps along v fill the lanes.

    They are added as whole blocks, because a CPU is slow to read what it has just written at another alignment.
    """
    inside, odd = at & (2 * BLOCK - 1), load(signs, 0, SIGNS) < 0
    along = load(spaced, down * spaced.shape[1] + 2 * (BLOCK - 1) - inside, SIGNS)
    values = (1 - odd) * lane(value, 0) + odd * lane(value, 1)
    for tap in range(TAPS):
        to = at - inside + tap * column
        store(strip, to, load(strip, to, SIGNS) + values * item(weights, across + tap) * along)


@cache
def gridding_kernel(lanes: int, adjoint: bool) -> Callable[..., None]:
    """Return the kernel that adds samples to a strip if `adjoint`, and else interpolates them from it."""
    width = 2 * lanes

    @kernel
    def run(
        strip: Array,  # [u, v, lane], from the column `low - BEFORE`, and from v = -BEFORE
        low: int,  # it takes the samples whose nearest column is from `low` to `high`
        high: int,
        spectra: Array,  # [view, sample, lane]
        order: Array,  # of the views, neighbours together
        lines: Array,  # [view]: steps in u and v from sample to sample, turns of the phase, steps in `gains`
        gains: Array,
        sizes: tuple[int, int, int, int],  # periods of u, of v and of a view; samples
        weights: Array,
        spaced: Array,
        signs: Array,  # 1, -1, 1, -1, ... and then as many ones, `SIGNS` of each
    ) -> None:
        period_u, period_v, period, count = sizes
        column, half, real = strip.shape[1] * width, period_u / 2, strip.dtype.type
        for view in order:
            step_u, step_v, turns, rate = lines[view, 0], lines[view, 1], lines[view, 2], lines[view, 3]
            per_u, turn_cos, turn_sin = (
                1 / max(abs(step_u), 1e-9),
                math.cos(math.tau * turns),
                math.sin(math.tau * turns),
            )
            for branch in range(int((count - 1) * abs(step_u) / half) + 1):
                way = 1 - 2 * (branch & 1)
                origin = (branch + (branch & 1)) * half  # u is `way * (|step_u| * k - origin)`
                one, other = origin + way * (low - 0.5), origin + way * (high - 0.5)
                first = int(min(max(max(min(one, other), branch * half) * per_u - 1, 0), count))
                last = int(min(max(min(max(one, other), (branch + 1) * half) * per_u + 2, 0), count))
                if first >= last:
                    continue
                flipped = (step_u < 0) != (way < 0)
                along, flip = -step_v if flipped else step_v, load(signs, 0 if flipped else SIGNS, width)
                cos, sin = math.cos(math.tau * turns * first), math.sin(math.tau * turns * first)
                for k in range(first, last):
                    gain = item(gains, int(k * rate + 0.5))
                    re, im = real(gain * cos), real(gain * sin)
                    cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
                    reach = k * abs(step_u)
                    u = int((way * (reach - origin) + 0.5) * _STEPS)
                    if not (branch * half <= reach < (branch + 1) * half and low * _STEPS <= u < high * _STEPS):
                        continue
                    v = k * along + 0.5
                    v = min(int((v - period_v * math.floor(v * (1 / period_v))) * _STEPS), period_v * _STEPS - 1)
                    at = (u // _STEPS - low) * column + max(v // _STEPS, 0) * width
                    across, down = (u & (_STEPS - 1)) * TAPS, (v & (_STEPS - 1)) * TAPS
                    w0, w1, w2 = item(weights, down), item(weights, down + 1), item(weights, down + 2)
                    w3, w4 = item(weights, down + 3), item(weights, down + 4)
                    if adjoint:
                        place = k if k < period else k % period  # a real view's spectrum repeats, and mirrors itself
                        mirrored = 2 * place > period
                        value = load(
                            spectra, (view * spectra.shape[1] + (period - place if mirrored else place)) * width, width
                        )
                        value = value * load(signs, 0 if mirrored else SIGNS, width)
                        value = (value * re - swap_pairs(value) * load(signs, 0, width) * im) * flip
                        if lanes == 1:
                            _spread_one(strip, at, column, value, weights, across, spaced, v & (_STEPS - 1), signs)
                            continue
                        for tap in range(TAPS):
                            share, to = value * item(weights, across + tap), at + tap * column
                            store(strip, to, load(strip, to, width) + share * w0)
                            store(strip, to + width, load(strip, to + width, width) + share * w1)
                            store(strip, to + 2 * width, load(strip, to + 2 * width, width) + share * w2)
                            store(strip, to + 3 * width, load(strip, to + 3 * width, width) + share * w3)
                            store(strip, to + 4 * width, load(strip, to + 4 * width, width) + share * w4)
                    else:
                        total = zeros(strip, width)
                        for tap in range(TAPS):
                            to = at + tap * column
                            near = load(strip, to, width) * w0 + load(strip, to + width, width) * w1
                            near = (
                                near + load(strip, to + 2 * width, width) * w2 + load(strip, to + 3 * width, width) * w3
                            )
                            total = total + (near + load(strip, to + 4 * width, width) * w4) * item(
                                weights, across + tap
                            )
                        total = total * flip
                        total = total * re + swap_pairs(total) * load(signs, 0, width) * im
                        store(spectra, (view * spectra.shape[1] + k) * width, total)

    return run

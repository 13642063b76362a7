"""The layout and the inner loops of the fast cone-beam kernels.

A column of voxels falls on a column of the detector, at evenly spaced rows. So both are kept with the vertical
innermost, and all work is to blend two columns and resample them evenly. As in `kernels.resampling`, a vector of
outputs then needs two loads and a permute, and positions are fixed-point numbers.
"""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined
from tomorecon.projection.kernels import simd
from tomorecon.projection.kernels.layout import odd_lines
from tomorecon.projection.kernels.resampling import BITS, FRACTION, ONE, WIDTH
from tomorecon.projection.kernels.simd import Lanes, bits_as_float, load, maximum, minimum, pick, store

MARGIN = 32  # values before and after a column, which the lanes of a vector may reach
_LONGEST_STEP = 1.7  # with it, the inputs of one vector still lie within two. Longer steps go one value at a time
_WINDOWS = 2 if simd.PERMUTE_WIDTH else 0
_TWO = 0x40000000  # the exponent bits that turn a fraction f into 2 + 2f
_LIKE = np.zeros(1, np.int32)


def blank_columns(count: int, length: int, margins: int = 1) -> tuple[Array, int]:
    """Return a flat array in which column c will start at ``MARGIN + c * stride``, and that stride.

    Neighbours share one margin, unless each column has two.
    """
    stride = odd_lines(length + margins * MARGIN)
    columns = simd.aligned_empty(count * stride + 3 * MARGIN, np.float32)
    columns[:MARGIN] = columns[MARGIN + count * stride :] = 0
    return columns, stride


def tile_side(height: int) -> int:
    """Return the side of the largest tile of voxel columns that stays in a second-level cache."""
    return 32 if height <= 96 else 16 if height <= 640 else 8


@inlined
def _lane_offsets(step: float) -> Lanes:
    return simd.convert(simd.ramp(WIDTH) * (step * 2.0**BITS) + 0.5, _LIKE)


@inlined
def _place(offsets: Lanes, position: int) -> tuple[Lanes, Lanes]:
    """Return each lane's index beyond ``position >> 32``, and 1 plus its fraction."""
    fixed = offsets + ((position >> (32 - BITS)) & FRACTION)
    return fixed >> BITS, bits_as_float((fixed & FRACTION) | ONE)


@inlined
def _raised(weight: Lanes, power: int) -> Lanes:
    return weight if power == 1 else weight * weight if power == 2 else weight > 1e-6


@inlined
def _inside(start: float, step: float, low: float, high: float, count: int) -> tuple[int, int]:
    """Return the first and the end of those i below `count` for which ``start + i / step`` may lie in (low, high)."""
    return int(min(max((low - start) * step, 0.0), count)), int(max(min((high - start) * step + 1, count), 0.0))


@inlined
def gather(
    target: Array, to: int, count: int, source: Array, one: int, other: int, length: int,
    weights: tuple[float, float], start: float, step: float, power: int,
) -> None:  # fmt: skip
    """Blend the source's columns `one` and `other`, and add their value at ``start + i * step`` to ``target[to + i]``.

    Beyond their `length` they are zero.
    """
    near, far = np.float32(weights[0]), np.float32(weights[1])
    first, end = _inside(start, 1 / step, -1.0, length, count)
    if step > _LONGEST_STEP:
        for i in range(first, end):
            place = min(max(start + i * step, -1.0), length)
            at = math.floor(place)
            share = np.float32(place - at)
            above = near * simd.item(source, one + at) + far * simd.item(source, other + at)
            below = near * simd.item(source, one + at + 1) + far * simd.item(source, other + at + 1)
            target[np.uint64(to + i)] += above * _raised(1 - share, power) + below * _raised(share, power)
        return
    first &= -WIDTH
    position, advance = int((start + first * step) * 2.0**32), int(step * (WIDTH * 2.0**32))
    offsets = _lane_offsets(step)
    for i in range(to + first, to + (end if end > first else 0), WIDTH):
        at = position >> 32
        index, one_plus = _place(offsets, position)
        if _WINDOWS:
            low = load(source, one + at, WIDTH) * near + load(source, other + at, WIDTH) * far
            high = load(source, one + at + WIDTH, WIDTH) * near + load(source, other + at + WIDTH, WIDTH) * far
            upper, lower = pick(low, high, index), pick(low, high, index + 1)
        else:
            upper = simd.lookup(source, one + at, index, 0) * near + simd.lookup(source, other + at, index, 0) * far
            index = index + 1
            lower = simd.lookup(source, one + at, index, 0) * near + simd.lookup(source, other + at, index, 0) * far
        total = load(target, i, WIDTH) + upper * _raised(2.0 - one_plus, power)
        store(target, i, total + lower * _raised(one_plus - 1.0, power))
        position += advance


@inlined
def gather_split(
    target: Array, to: int, count: int, source: Array, one: int, half: int, length: int,
    weights: tuple[float, float], start: float, step: float,
) -> None:  # fmt: skip
    """Like `gather`, from the column `one` and the next, which hold their odd rows `half` after their even ones.

    Of the two rows about any place, one is even and one is odd, and each kind needs only one vector of inputs. That
    halves the permutes. Each half has `length` values, and its margins must repeat the column's ends.
    """
    near, far, other = np.float32(weights[0]), np.float32(weights[1]), one + 2 * half
    if step > _LONGEST_STEP:
        for i in range(count):
            place = min(max((start + i * step) / 2, -1.0), length)
            at, above = math.floor(place + 0.5), math.floor(place)
            even = near * simd.item(source, one + at) + far * simd.item(source, other + at)
            odd = near * simd.item(source, one + half + above) + far * simd.item(source, other + half + above)
            target[np.uint64(to + i)] += odd + np.float32(abs(2 * (place - above) - 1)) * (even - odd)
        return
    position, advance, offsets = int(start * 2.0**31), int(step * (WIDTH * 2.0**31)), _lane_offsets(step / 2)
    for i in range(to, to + count, WIDTH):
        at = min(max(position >> 32, -MARGIN), length)
        fixed = offsets + ((position >> (32 - BITS)) & FRACTION)
        evens = _blended(source, one + at, other + at, near, far, (fixed + 2 ** (BITS - 1)) >> BITS)
        odds = _blended(source, one + half + at, other + half + at, near, far, fixed >> BITS)
        share = simd.absolute(bits_as_float((fixed & FRACTION) | _TWO) - 3.0)
        store(target, i, load(target, i, WIDTH) + odds + share * (evens - odds))
        position += advance


@inlined
def _blended(source: Array, one: int, other: int, near: float, far: float, index: Lanes) -> Lanes:
    if _WINDOWS:
        return simd.permute(load(source, one, WIDTH) * near + load(source, other, WIDTH) * far, index)
    return simd.lookup(source, one, index, 0) * near + simd.lookup(source, other, index, 0) * far


@inlined
def scatter(
    target: Array, one: int, other: int, length: int, source: Array, at: int, count: int,
    weights: tuple[float, float], start: float, step: float, power: int,
) -> None:  # fmt: skip
    """Apply the adjoint of `gather`. Each output collects the inputs within its reach, and so is written once."""
    near, far, reach = np.float32(weights[0]), np.float32(weights[1]), 1 / step
    if step > _LONGEST_STEP or reach > _LONGEST_STEP:
        first, end = _inside(start, reach, -1.0, length, count)
        for i in range(first, end):
            place = min(max(start + i * step, -1.0), length)
            k = math.floor(place)
            share, value = np.float32(place - k), simd.item(source, at + i)
            for side in range(2):
                part = value * _raised(share if side else np.float32(1) - share, power)
                target[np.uint64(one + k + side)] += near * part
                target[np.uint64(other + k + side)] += far * part
        return
    begin = 1 - (start + 1) * reach  # the first input that reaches output 0, before it is rounded down
    first, end = _inside(begin, step, -3.0, count, length)
    span = (first & -WIDTH, end if end > first else 0)
    columns = (one, other, at)
    if reach <= 1:
        _collect(target, source, columns, span, near, far, begin, reach, step, 2, power)
    elif reach <= 1.5:
        _collect(target, source, columns, span, near, far, begin, reach, step, 3, power)
    else:
        _collect(target, source, columns, span, near, far, begin, reach, step, 4, power)


@inlined
def _collect(
    target: Array, source: Array, columns: tuple[int, int, int], span: tuple[int, int], near: float, far: float,
    begin: float, reach: float, step: float, taps: int, power: int,
) -> None:  # fmt: skip
    one, other, at = columns
    position, advance = int((begin + span[0] * reach) * 2.0**32), int(reach * (WIDTH * 2.0**32))
    offsets, slope, peak = _lane_offsets(reach), np.float32(step), (taps - 1) // 2
    for i in range(span[0], span[1], WIDTH):
        window, (index, one_plus) = at + (position >> 32), _place(offsets, position)
        total = simd.zeros(source, WIDTH)
        for tap in range(taps):
            foot = np.float32(tap + 2) * slope
            rising, falling = foot - one_plus * slope, one_plus * slope + (np.float32(2) - foot)
            weight = rising if tap < peak else minimum(rising, falling) if tap == peak else falling
            weight = maximum(weight, 0.0) if tap == taps - 1 else weight
            total = total + _raised(weight, power) * simd.lookup(source, window, index + tap, _WINDOWS)
        store(target, one + i, load(target, one + i, WIDTH) + total * near)
        store(target, other + i, load(target, other + i, WIDTH) + total * far)
        position += advance

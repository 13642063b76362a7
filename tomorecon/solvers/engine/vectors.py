"""Fused, threaded arithmetic on batches [slice, element].

The projector is so fast that NumPy's one pass per operation, on one thread, would take a third of a SIRT
iteration. An operand with one row serves every slice, one with one column every element, and None is absent.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import kernel, summing_kernel
from tomorecon.machine.threads import spread

_PIECE = 2**17  # elements; sums are taken piece by piece, so they do not depend on the number of threads
_COST = 6  # per element, in pixel updates


def dots(left: Array, right: Array, weights: Array | None = None, threads: int = 1) -> Array:
    """Return ``Σ weights * left * right`` for each slice, summed in float64."""
    return np.array(piecewise(_dot, threads, left, right, weights)).reshape(len(left), -1).sum(axis=1)


def subtract_from(minuend: Array, values: Array, threads: int) -> Array:
    """Overwrite `values` with ``minuend - values``, and return it."""
    piecewise(lambda out, first: np.subtract(first, out, out=out).size, threads, values, minuend)
    return values


def extrapolate(new: Array, old: Array, beta: Array, scale: Array | None, threads: int) -> Array:
    """Return ``scale * (new + beta * (new - old))``, with one `beta` for each slice."""
    result = np.empty_like(new)
    piecewise(_extrapolate, threads, result, new, old, column(beta, new), scale)
    return result


def advance(
    direction: Array,
    step: Array,
    scale: Array | None,
    start: tuple[Array, Array, Array],
    bounds: tuple[Array | None, Array | None],
    threads: int,
) -> Array:
    """Overwrite `direction` with ``clip(new + beta * (new - old) + step * scale * direction)``, and return it.

    `start` is ``(new, old, beta)``.
    """
    new, old, beta = start
    piecewise(_advance, threads, direction, new, old, column(beta, new), column(step, new), scale, *bounds)
    return direction


def add_scaled(base: Array, step: Array, direction: Array, threads: int) -> Array:
    """Overwrite `direction` with ``base + step * direction``, and return it."""
    return advance(direction, step, None, (base, base, np.zeros(len(base))), (None, None), threads)


def column(values: Array, like: Array) -> Array:
    """Return one number for each slice as a column that multiplies the batch `like` without widening it."""
    return values.astype(like.dtype)[:, None]


def piecewise(function: Callable[..., Any], threads: int, first: Array, *others: Array | None) -> list[Any]:
    """Call `function` on matching pieces of the batches, and return its results in order."""
    count, size = first.shape
    pieces = max(1, -(-size // _PIECE))
    length = -(-size // pieces)
    absent = np.empty((1, 0), first.dtype)
    operands = [first, *(absent if other is None else other for other in others)]
    results = [None] * (count * pieces)

    def task(start: int, stop: int) -> None:
        for index in range(start, stop):
            row, piece = divmod(index, pieces)
            span = slice(piece * length, (piece + 1) * length)
            results[index] = function(
                *[each[row % len(each), span if each.shape[1] == size else slice(None)] for each in operands]
            )

    spread(task, len(results), threads, first.size * _COST)
    return results


@summing_kernel
def _dot(left: Array, right: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += np.float64(left[i]) * right[i] * (weights[i] if len(weights) else 1.0)
    return total


@kernel
def _extrapolate(result: Array, new: Array, old: Array, beta: Array, scale: Array) -> None:
    factor = beta[0]
    for i in range(len(result)):
        value = new[i] + factor * (new[i] - old[i])
        result[i] = value * scale[i] if len(scale) else value


@kernel
def _advance(
    x: Array, new: Array, old: Array, beta: Array, step: Array, scale: Array, lower: Array, upper: Array
) -> None:
    factor, length = beta[0], step[0]
    low = lower[0] if len(lower) == 1 else x.dtype.type(-np.inf)
    high = upper[0] if len(upper) == 1 else x.dtype.type(np.inf)
    # The comparisons let NaN through, so that divergence is seen.
    for i in range(len(x)):
        value = new[i] + factor * (new[i] - old[i]) + length * (x[i] * scale[i] if len(scale) else x[i])
        value = low if value < low else value
        x[i] = high if value > high else value
    if len(lower) > 1:
        for i in range(len(x)):
            x[i] = lower[i] if x[i] < lower[i] else x[i]
    if len(upper) > 1:
        for i in range(len(x)):
            x[i] = upper[i] if x[i] > upper[i] else x[i]

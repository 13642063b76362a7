"""The penalty, and the dual field through which both methods handle it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.machine.compiled import inlined, kernel, summing_kernel
from tomorecon.machine.threads import spread
from tomorecon.solvers.engine.system import System

_BAND = 2**17  # pixels; sums are taken band by band, so they do not depend on the number of threads
_COST = 8  # per pixel, in pixel updates


class Penalty:
    """``Σ h(|D x|)`` for a batch of slices, with a dual field p whose vectors are at most 1 long.

    D takes differences down, to the right and, if the slices are `coupled`, to the next slice.
    Methods that take `slices` treat only those, and by default all. The volume of a cone beam counts as one slice,
    of `depth` planes.
    """

    def __init__(self, system: System, shape: tuple[int, ...], coupled: bool, huber: float) -> None:
        self.shape, self.depth = shape[-2:], math.prod(shape[:-2])
        self.planes = count = system.count * self.depth
        self.coupled = coupled and count > 1
        if self.coupled and system.count > 1 and self.depth > 1:
            raise InputError("Total variation in three dimensions takes one volume at a time.")
        self._system, self.huber, self._number = system, huber, system.dtype.type
        # A border of zeros above and to the left spares the kernels their edge cases.
        self._dual = np.zeros((count, 2, shape[-2] + 1, shape[-1] + 1), system.dtype)
        self._onward = np.zeros((count + 1, *self.shape) if self.coupled else (count + 1, 0, 0), system.dtype)

    def pooled(self, values: Array, how: Callable[[Array], Any] = np.sum) -> Array:
        """Return each slice's value, or that of the whole stack for each if they are coupled."""
        return np.full(self._system.count, how(values)) if self.coupled else values

    def add_divergence(
        self, out: Array, base: Array, extra: Array | None, factor: Array, slices: Array | None = None
    ) -> None:
        """Set the top left of the images `out` to ``base + extra - factor * Dᵀp``."""
        base, onward = self._images(base), self._onward
        extra = onward[:, :0] if extra is None else self._images(extra)

        def task(k: int, first: int, end: int) -> None:
            fields = (*self._dual[k], onward[k + 1], onward[k])
            _add_divergence(out[k], base[k], extra[k], *fields, self._number(factor[k // self.depth]), first, end)

        self._in_bands(task, slices)

    def ascend(self, x: Array, gain: Array, relaxation: float = 1.0, slices: Array | None = None) -> None:
        """Move p `relaxation` times the way to ``(p + gain * D x) / (1 + gain * huber)``, cut to length 1."""
        images, keep = self._images(x), 1 / (1 + gain * self.huber)

        def task(k: int, first: int, end: int) -> None:
            own = k // self.depth
            numbers = map(self._number, (keep[own], gain[own] * keep[own], relaxation))
            _ascend(*self._dual[k], self._onward[k + 1], images[k], self._next(images, k), *numbers, first, end)

        self._in_bands(task, slices)

    def value(self, x: Array, typical: Array) -> Array:
        """Return each slice's part of the sum. A `typical` pixel value keeps the squares within range."""
        images = self._images(x)

        def task(k: int, first: int, end: int) -> float:
            size = typical[k // self.depth]
            unit, corner = self._number(1 / size), self._number(min(self.huber / size, 1e30))
            return _value(images[k], self._next(images, k), unit, corner, first, end)

        return self._in_bands(task, None).reshape(len(x), -1).sum(axis=1) * typical

    def _images(self, batch: Array) -> Array:
        return batch.reshape(-1, *self.shape)

    def _next(self, images: Array, k: int) -> Array:
        """Return the slice after k. Where there is none, k itself makes the differences zero."""
        return images[min(k + self.coupled, len(images) - 1)]

    def _in_bands(self, task: Callable[[int, int, int], float | None], slices: Array | None) -> Array:
        chosen = (
            range(self.planes) if slices is None else (slices[:, None] * self.depth + np.arange(self.depth)).ravel()
        )
        return in_bands(task, chosen, self.shape, self._system.threads)


def in_bands(task: Callable[[int, int, int], float | None], slices: Any, shape: tuple[int, ...], threads: int) -> Array:
    """Call ``task(slice, first row, end row)`` on threads. Return what it gives, as [slice, band]."""
    height = max(1, _BAND // shape[1])
    bands = -(-shape[0] // height)
    results = np.zeros((len(slices), bands))

    def run(start: int, stop: int) -> None:
        for index, band in (divmod(number, bands) for number in range(start, stop)):
            results[index, band] = task(slices[index], band * height, min((band + 1) * height, shape[0])) or 0

    spread(run, results.size, threads, _COST * len(slices) * shape[0] * shape[1])
    return results


@kernel
def _add_divergence(
    out: Array, base: Array, extra: Array, down: Array, right: Array, onward: Array, inward: Array,
    factor: float, first: int, end: int,
) -> None:  # fmt: skip
    width = base.shape[1]
    for i in range(first, end):
        row, start, above, downs, lefts, rights = (
            out[i],
            base[i],
            down[i, 1:],
            down[i + 1, 1:],
            right[i + 1],
            right[i + 1, 1:],
        )
        for j in range(width):
            row[j] = start[j] + factor * (downs[j] - above[j] + rights[j] - lefts[j])
        if len(onward):
            for j in range(width):
                row[j] += factor * (onward[i, j] - inward[i, j])
        if len(extra):
            for j in range(width):
                row[j] += extra[i, j]


@inlined
def _shrink(squares: float, one: float) -> float:
    return one / np.sqrt(squares if squares > one else one)


@kernel
def _ascend(
    down: Array, right: Array, onward: Array, image: Array, following: Array,
    keep: float, gain: float, relaxation: float, first: int, end: int,
) -> None:  # fmt: skip
    rows, last = image.shape[0], image.shape[1] - 1
    one = image.dtype.type(1)
    rest = one - relaxation
    for i in range(first, end):
        here, beside, below, behind = image[i], image[i, 1:], image[min(i + 1, rows - 1)], following[i]
        downs, rights = down[i + 1, 1:], right[i + 1, 1:]
        p = keep * downs[last] + gain * (below[last] - here[last])
        r = keep * onward[i, last] + gain * (behind[last] - here[last]) if len(onward) else one - one
        shrink = relaxation * _shrink(p * p + r * r, one)
        downs[last] = rest * downs[last] + p * shrink
        if len(onward):
            onwards = onward[i]
            onwards[last] = rest * onwards[last] + r * shrink
            for j in range(last):
                p, q = keep * downs[j] + gain * (below[j] - here[j]), keep * rights[j] + gain * (beside[j] - here[j])
                r = keep * onwards[j] + gain * (behind[j] - here[j])
                shrink = relaxation * _shrink(p * p + q * q + r * r, one)
                downs[j], rights[j] = rest * downs[j] + p * shrink, rest * rights[j] + q * shrink
                onwards[j] = rest * onwards[j] + r * shrink
        else:
            for j in range(last):
                p, q = keep * downs[j] + gain * (below[j] - here[j]), keep * rights[j] + gain * (beside[j] - here[j])
                shrink = relaxation * _shrink(p * p + q * q, one)
                downs[j], rights[j] = rest * downs[j] + p * shrink, rest * rights[j] + q * shrink


@inlined
def _cost(squares: float, corner: float, curvature: float) -> float:
    length = np.sqrt(squares)
    rounded = length if length < corner else corner
    return length - rounded + rounded * rounded * curvature


@summing_kernel
def _value(image: Array, following: Array, unit: float, corner: float, first: int, end: int) -> float:
    rows, last = image.shape[0], image.shape[1] - 1
    curvature = image.dtype.type(0.5 / corner if corner > 1e-30 else 0)
    total = 0.0
    for i in range(first, end):
        here, beside, below, behind = image[i], image[i, 1:], image[min(i + 1, rows - 1)], following[i]
        p, r = unit * (below[last] - here[last]), unit * (behind[last] - here[last])
        row = _cost(p * p + r * r, corner, curvature)
        for j in range(last):
            p, q, r = unit * (below[j] - here[j]), unit * (beside[j] - here[j]), unit * (behind[j] - here[j])
            row += _cost(p * p + q * q + r * r, corner, curvature)
        total += row
    return total

"""The preconditioner ``K = α C + β DᵀD + γ``, where C stands in for ``AᵀA``. The DCT makes it diagonal."""

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.machine.compiled import summing_kernel
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.variation.penalty import Penalty, in_bands

_LOWEST = 0.3  # cycles across the grid: below this, the spectrum is flat
_THREADED = 2**17  # elements, below which a transform is not worth sharing


class Metric:
    """Solves with K. ``gain * C`` matches AᵀA in the middle of the grid, and `floor` is its smallest eigenvalue."""

    def __init__(self, system: System, penalty: Penalty) -> None:
        self._system, self._penalty = system, penalty
        # A side with a large prime factor would make the transform several times slower.
        self._padded = tuple(fft.next_fast_len(side, real=True) for side in penalty.shape)
        self._axes = (0, 1, 2) if penalty.coupled else (1, 2)
        self._buffer = np.zeros((penalty.planes, *self._padded), system.dtype)
        self._ripples = [_ripple(side).astype(system.dtype) for side in self._padded]
        self._across = _ripple(penalty.planes) * penalty.coupled
        self._spectrum, self.gain = system.operator.remember("spectrum", None, self._measure)
        self.floor = self.gain * float(self._spectrum[-1, -1])

    def solve(
        self, base: Array, extra: Array | None, weight: Array, steps: tuple[Array, Array, Array]
    ) -> tuple[Array, Array]:
        """Return ``d = K⁻¹ (base + extra + weight * Dᵀp)`` in place of `base`, and each slice's part of ``dᵀ C d``.

        `steps` holds α, β and γ for each slice.
        """
        system, (rows, columns), number = self._system, self._penalty.shape, self._system.dtype.type
        alpha, beta, gamma = (np.repeat(each, self._penalty.depth) for each in steps)
        workers = system.threads if self._buffer.size >= _THREADED else 1
        options = {"axes": self._axes, "norm": "ortho", "overwrite_x": True, "workers": workers}
        self._buffer[:, rows:] = self._buffer[:, :, columns:] = 0
        self._penalty.add_divergence(self._buffer, base, extra, -weight)
        spectra = fft.dctn(self._buffer, **options)

        def task(k: int, first: int, end: int) -> float:
            numbers = map(number, (alpha[k], beta[k], gamma[k] + beta[k] * self._across[k]))
            return _divide(spectra[k], self._spectrum, *self._ripples, *numbers, first, end)

        energy = in_bands(task, range(len(spectra)), self._padded, system.threads).reshape(system.count, -1).sum(axis=1)
        base.reshape(-1, rows, columns)[...] = fft.idctn(spectra, **options)[:, :rows, :columns]
        return base, energy

    def _measure(self) -> tuple[Array, float]:
        """Return the shape of C, and the factor at which it equals ``AᵀA`` on a central blob."""
        operator, shape, dtype = self._system.operator, self._penalty.shape, self._system.dtype
        # Each view adds to the spectrum along a line, which a grid of N pixels blurs to a width of 1 / N.
        down, right = ((np.arange(side) * max(shape) / (2 * side)).astype(dtype) ** 2 for side in self._padded)
        cycles = np.arange(3 * max(shape) + 2) / 4
        profile = operator.views_within(1 / np.maximum(cycles, _LOWEST)).astype(dtype)
        spectrum = profile[(4 * np.sqrt(down[:, None] + right) + 0.5).astype(np.int32)]
        even = len(operator.view_order()) / np.pi / np.maximum(cycles, _LOWEST)
        blob = [np.exp(-((np.arange(side) - (side - 1) / 2) ** 2) / (2 * (side / 10) ** 2)) for side in shape]
        depth = self._penalty.depth  # in a volume the blob fades towards the ends, which fewer rays cross
        heights = np.exp(-(((np.arange(depth) - (depth - 1) / 2) / (depth / 5)) ** 2)).astype(dtype)
        shadow = operator.forward(np.outer(heights, np.outer(*blob).astype(dtype)).reshape(1, -1))
        powers = [fft.dct(side, n=size, norm="ortho")[:32] ** 2 for side, size in zip(blob, self._padded, strict=True)]
        radii = np.sqrt(down[:32, None] + right[:32])
        energy = powers[0] @ np.interp(radii, cycles, even) @ powers[1] * float(heights @ heights)
        return spectrum, self._system.dots(shadow, shadow)[0] / energy


def _ripple(side: int) -> Array:
    """Return the eigenvalues of ``DᵀD`` along one axis."""
    return 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2


@summing_kernel
def _divide(
    values: Array, spectrum: Array, down: Array, right: Array, alpha: float, beta: float, gamma: float,
    first: int, end: int,
) -> float:  # fmt: skip
    total = 0.0
    for i in range(first, end):
        row, model, level = values[i], spectrum[i], gamma + beta * down[i]
        for j in range(len(row)):
            value = row[j] / (alpha * model[j] + beta * right[j] + level)
            row[j] = value
            total += np.float64(value) * np.float64(value * model[j])
    return total

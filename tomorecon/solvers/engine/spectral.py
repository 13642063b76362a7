"""The largest eigenvalue of a symmetric operator, from a few products."""

from collections.abc import Callable

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.engine.vectors import dots

Map = Callable[[Array], Array]


def largest_eigenvalue(normal: Map, start: Array, metric: Map | None = None) -> Array:
    """Return, for each row of `start`, the spectral radius of ``S N`` with ``N = normal`` and ``S = metric``.

    Both must be symmetric and positive semi-definite. Lanczos's method needs about five products on
    tomographic operators, where the power method needs dozens. The estimate is from below, to about 1e-4.
    """
    count = len(start)
    tolerance = 1e-3 if start.dtype == np.float32 else 1e-5  # on the residual; the value's error is about its square
    estimates, done = np.zeros(count), np.zeros(count, bool)
    diagonal: list[Array] = []
    beside: list[Array] = []
    previous, current = np.zeros_like(start), start
    for step in range(300):
        image = current if metric is None else metric(current)
        length = np.sqrt(np.maximum(dots(current, image), 0))
        if step:
            values, vectors = np.linalg.eigh(_tridiagonal(diagonal, beside))
            estimates = np.where(done, estimates, values[:, -1])
            done |= length * abs(vectors[:, -1, -1]) <= tolerance * values[:, -1]
            if done.all():
                break
            beside.append(length)
        unit = ratio(np.ones(count), length).astype(start.dtype)[:, None]
        current, image = current * unit, image * unit
        product = normal(image)
        diagonal.append(dots(product, image))
        product -= diagonal[-1].astype(start.dtype)[:, None] * current
        product -= length.astype(start.dtype)[:, None] * previous
        previous, current = current, product
    return estimates


def start_vectors(system: System, count: int) -> Array:
    """Return a start near the constant image, which is near the top eigenvector of a tomographic operator.

    Its seeded ripple keeps it from being orthogonal to the top eigenvector of any other.
    """
    ripple = np.random.default_rng(0).random(system.operator.shape[1], np.float32)
    return np.tile(0.75 + 0.5 * ripple.astype(system.dtype), (count, 1))


def squared_norm(system: System) -> Array:
    """Return ``‖√W A‖²`` for the ray weights W: one value, or one for each slice."""
    operator = system.operator

    def compute() -> Array:
        start = start_vectors(system, 1 if system.weights is None else len(system.weights))
        return largest_eigenvalue(lambda x: operator.adjoint(system.weighted(operator.forward(x))), start)

    return system.remember("squared norm", None, compute)


def _tridiagonal(diagonal: list[Array], beside: list[Array]) -> Array:
    size, index = len(diagonal), np.arange(len(diagonal))
    matrices = np.zeros((len(diagonal[0]), size, size))
    matrices[:, index, index] = np.transpose(diagonal)
    if beside:
        matrices[:, index[1:], index[:-1]] = np.transpose(beside)  # eigh reads the lower triangle
    return matrices

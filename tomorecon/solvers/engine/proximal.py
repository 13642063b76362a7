"""The loop of accelerated proximal gradient steps. Total variation and a caller's prox share it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.system import System


class ProximalStep(NamedTuple):
    """``x = prox(y + step Aᵀ W (b - A y))``, from the point ``y = last + beta (last - before)``."""

    x: Array
    residual: Array
    last: Array
    before: Array
    beta: Array


def proximal_steps(
    system: System,
    prox: Callable[[Array], Array],
    step: Array,
    next_beta: Callable[[], Array],
    x: Array,
    residual: Array,
) -> Iterator[ProximalStep]:
    """Yield the steps of FISTA from `x` and its `residual`. `next_beta` is asked for the momentum after each."""
    threads = system.threads
    x_before, residual_before = x, residual
    beta = np.zeros(system.count)
    while True:
        # A is linear, so the residual at the extrapolated point needs no projection of its own.
        new = system.operator.adjoint(vectors.extrapolate(residual, residual_before, beta, system.weights, threads))
        residual_before = residual
        new = vectors.advance(new, step, None, (x, x_before, beta), (None, None), threads)
        new = prox(new)
        residual = system.residual(new)
        yield ProximalStep(new, residual, x, x_before, beta)
        x_before, x = x, new
        beta = next_beta()

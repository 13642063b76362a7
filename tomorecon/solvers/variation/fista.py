"""Total variation by FISTA, which works with any operator and any constraint."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import summing_kernel
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Iterate
from tomorecon.solvers.engine.proximal import proximal_steps
from tomorecon.solvers.engine.spectral import squared_norm
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.sirt import Momentum
from tomorecon.solvers.variation.penalty import Penalty

_DUAL_STEP = 0.4  # over the number of dimensions. At the limit of 0.5, the finest ripple would never die out
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 32


def fista(
    system: System, penalty: Penalty, weight: Array, tolerance: float, x: Array, residual: Array
) -> Iterator[Iterate]:
    """Yield the steps of FISTA with restarts, from `x` and its `residual`."""
    norm = penalty.pooled(squared_norm(system), np.max)
    length = np.broadcast_to(1 / np.where(norm > 0, norm, 1), system.count)
    nesterov = Momentum(system)
    beta = np.zeros(system.count)
    sweeps = np.full(system.count, _FEWEST_SWEEPS)
    prox = partial(_denoise, system, penalty, radii=length * weight, sweeps=sweeps)
    steps = proximal_steps(system, prox, length, lambda: beta, x, residual)
    del x, residual  # a volume's memory budget has no room for images that are no longer needed
    for step in steps:
        x, residual = step.x, step.residual
        distances = vectors.piecewise(_distance, system.threads, x, step.last, step.before, step.beta[:, None])
        del step
        moved = penalty.pooled(np.reshape(distances, (system.count, -1)).sum(axis=1))
        size = penalty.pooled(system.dots(x, x))
        variation = penalty.value(x, np.where(size > 0, np.sqrt(size), 1))
        objective = system.dots(residual, residual, system.weights) / 2 + weight * variation
        optimality = np.sqrt(ratio(moved, np.maximum(size, moved)))
        yield Iterate(
            x, residual, {"objective": objective, "optimality": optimality}, converged=optimality <= tolerance
        )
        merit = penalty.pooled(objective)
        risen = nesterov.has_risen(merit)  # perhaps for want of accuracy in the proximal map
        sweeps[risen] = np.minimum(2 * sweeps[risen], _MOST_SWEEPS)
        beta = nesterov.next(merit)


def _denoise(system: System, penalty: Penalty, noisy: Array, radii: Array, sweeps: Array) -> Array:
    """Return the proximal map of the penalty and the constraint, by projected gradient sweeps on its dual.

    The dual field changes little from one call to the next, so it is kept, and a few sweeps suffice.
    """
    clean, sweeps = np.empty_like(noisy), np.where(radii > 0, sweeps, 0)
    gain = ratio(np.full(system.count, _DUAL_STEP / (2 + penalty.coupled)), radii)

    def project(index: int) -> None:
        if sweep <= sweeps[index]:
            system.feasible.project_slice(index, clean[index])

    for sweep in range(sweeps.max() + 1):
        slices = np.flatnonzero(sweep <= sweeps)
        if sweep:
            penalty.ascend(clean, gain, slices=slices)
        penalty.add_divergence(clean.reshape(-1, *penalty.shape), noisy, None, radii, slices)
        if not system.feasible.free:
            system.each_slice(project, cost=4)
    return clean


@summing_kernel
def _distance(new: Array, x: Array, x_before: Array, beta: Array) -> float:
    total = 0.0
    for i in range(len(new)):
        total += (np.float64(new[i] - x[i]) - beta[0] * (x[i] - x_before[i])) ** 2
    return total

"""Total variation, by accelerated proximal gradient steps."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.compiled import kernel, summing_kernel
from tomorecon.errors import InputError, check_number
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Step, iterate
from tomorecon.solvers.engine.spectral import squared_norm
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.bases import image_shape
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.noise import column_norm, noise_level
from tomorecon.solvers.rules.stopping import Stop
from tomorecon.solvers.sirt import Momentum

_DUAL_STEP = 0.2  # at the limit of 0.25, the finest ripple would never die out
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 32


def tv(
    operator: Any,
    data: ArrayLike,
    *,
    weight: float | str = "auto",
    tolerance: float = 1e-5,
    shape: tuple[int, int] | None = None,
    constraint: Constraint = None,
    iterations: int = 500,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``½ ‖b - A x‖²_W + weight * TV(x)`` within the constraint, by FISTA with restarts.

    ``TV(x) = Σ sqrt((x[i+1, j] - x[i, j])² + (x[i, j+1] - x[i, j])²)``, with no difference across the border.

    Parameters
    ----------
    operator, data
        A and b, as in `sirt`.
    weight : float or "auto"
        ``"auto"`` sets it for each slice from the noise in its data.
    tolerance : float
        The run has converged when a proximal gradient step moves x by at most this share of its norm.
    shape : (rows, columns), optional
        The image's shape, if the operator is a matrix. The default is a square.
    constraint, iterations, stop, x0, ray_weights, reference, callback
        As in `sirt`. The ray weights are W.

    Returns
    -------
    Result
        With ``parameters["weight"]``, ``history.objective`` and ``history.optimality``.
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    if isinstance(weight, str) and weight != "auto":
        raise InputError(f"weight must be 'auto' or a number, not {weight!r}.")
    chosen = {}
    if not isinstance(weight, str):
        chosen["weight"] = np.full(system.count, check_number("weight", weight, minimum=0))
    tolerance = check_number("tolerance", tolerance, minimum=0)
    steps = partial(_steps, chosen=chosen, shape=image_shape(system, shape), tolerance=tolerance)
    return iterate(
        system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, parameters=chosen
    )


def _steps(system: System, chosen: dict[str, Array], shape: tuple[int, ...], tolerance: float) -> Iterator[Step]:
    if "weight" not in chosen:
        # Shrinkage costs a feature contrast in inverse proportion to its width, so finer grids can bear more.
        strength = 0.11 * system.operator.shape[1] ** 0.25
        chosen["weight"] = strength * noise_level(system) * column_norm(system)
    weight, threads, norm = chosen["weight"], system.threads, squared_norm(system)
    step = np.broadcast_to(1 / np.where(norm > 0, norm, 1), system.count)
    denoiser = _Denoiser(system, shape, step * weight)
    x, residual = x_before, residual_before = system.start()
    nesterov, beta = Momentum(system), np.zeros(system.count)
    while True:
        gradient = system.operator.adjoint(
            vectors.extrapolate(residual, residual_before, beta, system.weights, threads)
        )
        del residual_before
        new = vectors.advance(gradient, step, None, (x, x_before, beta), (None, None), threads)
        variation, moved = denoiser.apply(new, x, x_before, beta)
        x_before, x, residual_before, residual = x, new, residual, system.residual(new)
        objective = system.dots(residual, residual, system.weights) / 2 + weight * variation
        optimality = np.sqrt(ratio(moved, np.maximum(system.dots(x, x), moved)))
        series = {"objective": objective, "optimality": optimality}
        yield Step(x, residual, series, converged=optimality <= tolerance)
        denoiser.refine(nesterov.has_risen(objective))
        beta = nesterov.next(objective)


class _Denoiser:
    """The proximal map of TV and the constraint, by projected gradient sweeps on its dual.

    The dual field changes little from one call to the next, so it is kept, and a few sweeps suffice.
    """

    def __init__(self, system: System, shape: tuple[int, ...], radii: Array) -> None:
        self._system, self._shape, self._radii = system, shape, radii.astype(system.dtype)
        # A border of zeros above and to the left spares the kernels their edge cases.
        self._dual = np.zeros((system.count, 2, shape[0] + 1, shape[1] + 1), system.dtype)
        self._sweeps = np.full(system.count, _FEWEST_SWEEPS)

    def refine(self, slices: Array) -> None:
        """Sweep more often in `slices`, whose objective has risen, perhaps for want of accuracy here."""
        self._sweeps[slices] = np.minimum(2 * self._sweeps[slices], _MOST_SWEEPS)

    def apply(self, images: Array, x: Array, x_before: Array, beta: Array) -> Array:
        """Denoise `images` in place. Return their TV, and their squared distance from the step's start."""
        system, sums = self._system, np.zeros((2, len(images)))

        def task(index: int) -> None:
            noisy, radius = images[index].reshape(self._shape), self._radii[index]
            (down, right), clean = self._dual[index], np.empty_like(noisy)
            for sweep in range(self._sweeps[index] + 1 if radius > 0 else 1):
                if sweep:
                    _ascend(down, right, clean, 1 / radius, system.dtype.type(_DUAL_STEP))
                _add_divergence(clean, noisy, down, right, radius)
                system.feasible.project_slice(index, clean.reshape(-1))
            noisy[...] = clean
            sums[:, index] = (_variation(clean), _distance(images[index], x[index], x_before[index], beta[index]))

        system.each_slice(task, cost=100)
        return sums


@kernel
def _add_divergence(clean: Array, noisy: Array, down: Array, right: Array, radius: float) -> None:
    for i in range(clean.shape[0]):
        for j in range(clean.shape[1]):
            flow = down[i + 1, j + 1] - down[i, j + 1] + right[i + 1, j + 1] - right[i + 1, j]
            clean[i, j] = noisy[i, j] + radius * flow


@kernel
def _ascend(down: Array, right: Array, image: Array, scale: float, step: float) -> None:
    """Add the image's differences to the dual field, and cut each of its vectors to length 1."""
    rows, last = image.shape[0], image.shape[1] - 1
    one, gain = image.dtype.type(1), scale * step
    for i in range(rows):
        here, below = image[i], image[min(i + 1, rows - 1)]
        downs, rights = down[i + 1, 1:], right[i + 1, 1:]
        for j in range(last):
            p, q = downs[j] + gain * (below[j] - here[j]), rights[j] + gain * (here[j + 1] - here[j])
            shrink = one / np.sqrt(max(p * p + q * q, one))
            downs[j], rights[j] = p * shrink, q * shrink
        downs[last] = min(max(downs[last] + gain * (below[last] - here[last]), -one), one)


@summing_kernel
def _variation(image: Array) -> float:
    rows, last = image.shape[0], image.shape[1] - 1
    total = 0.0
    for i in range(rows):
        here, below = image[i], image[min(i + 1, rows - 1)]
        for j in range(last):
            p, q = np.float64(below[j] - here[j]), np.float64(here[j + 1] - here[j])
            total += np.sqrt(p * p + q * q)
        total += abs(below[last] - here[last])
    return total


@summing_kernel
def _distance(new: Array, x: Array, x_before: Array, beta: float) -> float:
    total = 0.0
    for i in range(len(new)):
        total += (np.float64(new[i] - x[i]) - beta * (x[i] - x_before[i])) ** 2
    return total

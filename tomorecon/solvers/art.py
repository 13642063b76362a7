"""Kaczmarz's method, one ray at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, choose
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.grazing import warn_of_grazing, without_grazing
from tomorecon.solvers.rules.relaxation import check_unit_relaxation
from tomorecon.solvers.rules.stopping import Stop

_Order = Callable[[Array, int, np.random.Generator], Array]  # (rays, sweep from 0, generator) to rays
ORDERS: dict[str, _Order] = {
    "cyclic": lambda rays, sweep, rng: rays,
    "symmetric": lambda rays, sweep, rng: rays[::-1].copy() if sweep % 2 else rays,
    "random": lambda rays, sweep, rng: rng.permutation(rays),
}
_BLOCK_ENTRIES = 2**20  # rows are fetched about this many entries at a time, so no whole matrix is needed
NO_CONE = "The method art takes one ray at a time, which is far too slow for a cone beam. Use os-sart."


def art(
    operator: Any,
    data: ArrayLike,
    *,
    order: str = "cyclic",
    relaxation: float = 1.0,
    seed: int = 0,
    grazing: float = 0.0,
    constraint: Constraint = None,
    iterations: int = 10,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Sweep over the rays with ``x ← x + λ w_i (b_i - a_i · x) a_i / ‖a_i‖²``.

    Parameters
    ----------
    operator, data, grazing, iterations, stop, x0, reference, callback
        As for `sirt`. An iteration is one sweep.
    order : {"cyclic", "symmetric", "random"}
        The same order in each sweep; forwards and backwards in turn; or a new shuffle each time.
    relaxation : float
        λ, between 0 and 2. Noisy data want 0.25 or less.
    seed : int
        Seeds the shuffles.
    constraint : optional
        As for `sirt`. Bounds and supports apply after each ray, and functions after each sweep.
    ray_weights : array_like, optional
        As for `sirt`. They are divided by their largest to give w.

    Returns
    -------
    Result

    References
    ----------
    - R. Gordon, R. Bender and G. T. Herman, "Algebraic reconstruction techniques (ART) for three-dimensional electron
      microscopy and X-ray photography", *Journal of Theoretical Biology* 29 (1970), 471–481.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.art(problem.geometry, problem.sinogram, relaxation=0.25, reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.2
    """
    system = without_grazing(System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint), grazing)
    if len(system.operator.image_shape) == 3:
        raise InputError(NO_CONE)
    steps = partial(
        _steps,
        order=choose("order", order, ORDERS),
        relaxation=check_unit_relaxation(relaxation),
        rng=np.random.default_rng(check_integer("seed", seed, 0)),
    )
    result = iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)
    return result if grazing else warn_of_grazing(system, result)


def _steps(system: System, order: _Order, relaxation: float, rng: np.random.Generator) -> Iterator[Iterate]:
    n_rays, n_pixels = system.operator.shape
    weights = np.ones_like(system.b[:1]) if system.weights is None else system.weights
    steps = relaxation * ratio(weights, weights.max(axis=1, keepdims=True))
    lower, upper = (
        np.full((1, 1), limit, system.dtype) if bound is None else bound
        for bound, limit in ((system.feasible.lower, -np.inf), (system.feasible.upper, np.inf))
    )
    x = system.feasible.project(system.start()[0])
    blocks = max(1, round(n_rays * 2 * n_pixels**0.5 / _BLOCK_ENTRIES))
    for sweep in itertools.count():
        x = x.copy()
        for rays in np.array_split(order(np.arange(n_rays), sweep, rng), blocks):
            rows = system.operator.rows(rays)
            task = partial(_sweep, x, system.b, steps, lower, upper, rays, rows.indptr, rows.indices, rows.data)
            spread(task, system.count, system.threads, system.count * rows.nnz * 20)
        system.feasible.apply_functions(x)
        yield Iterate(x, system.residual(x), {"relaxation": np.array(relaxation)})


@kernel
def _sweep(
    x: Array,
    b: Array,
    steps: Array,
    lower: Array,
    upper: Array,
    rays: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    first_slice: int,
    end_slice: int,
) -> None:
    for index in range(first_slice, end_slice):
        image, low, high = x[index], lower[index % len(lower)], upper[index % len(upper)]
        for row in range(len(rays)):
            step = steps[index % len(steps), rays[row]]
            predicted = norm = 0.0
            for at in range(starts[row], starts[row + 1]):
                predicted += entries[at] * image[columns[at]]
                norm += entries[at] ** 2
            if norm == 0 or step == 0:
                continue
            factor = step * (b[index, rays[row]] - predicted) / norm
            for at in range(starts[row], starts[row + 1]):
                pixel = columns[at]
                value = image[pixel] + factor * entries[at]
                floor, ceiling = low[pixel if len(low) > 1 else 0], high[pixel if len(high) > 1 else 0]
                image[pixel] = floor if value < floor else ceiling if value > ceiling else value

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
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.grazing import warn_of_grazing, without_grazing
from tomorecon.solvers.rules.relaxation import Rule, SweepRule, make_sweep_rule
from tomorecon.solvers.rules.stopping import Stop

_Order = Callable[[System, np.random.Generator], Iterator[Array]]  # it yields the rays of each sweep


def _cyclic(system: System, rng: np.random.Generator) -> Iterator[Array]:
    return itertools.repeat(np.arange(system.operator.shape[0]))


def _symmetric(system: System, rng: np.random.Generator) -> Iterator[Array]:
    rays = np.arange(system.operator.shape[0])
    return itertools.cycle([rays, rays[::-1].copy()])


def _shuffled(system: System, rng: np.random.Generator) -> Iterator[Array]:
    while True:
        yield rng.permutation(system.operator.shape[0])


def _drawn_by_norm(system: System, rng: np.random.Generator) -> Iterator[Array]:
    n_rays, n_pixels = system.operator.shape
    squares = system.operator.squared_row_norms(np.ones((1, n_pixels), system.dtype))[0].astype(float)
    chances = squares / squares.sum() if squares.any() else None
    while True:
        yield rng.choice(n_rays, n_rays, p=chances)


ORDERS: dict[str, _Order] = {"cyclic": _cyclic, "symmetric": _symmetric, "random": _shuffled, "norm": _drawn_by_norm}
_BLOCK_ENTRIES = 2**20  # rows are fetched about this many entries at a time, so no whole matrix is needed
NO_CONE = "The method art takes one ray at a time, which is far too slow for a cone beam. Use os-sart."


def art(
    operator: Any,
    data: ArrayLike,
    *,
    order: str = "cyclic",
    relaxation: str | float | Rule = 1.0,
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
    order : {"cyclic", "symmetric", "random", "norm"}
        The same order in each sweep; forwards and backwards in turn; a new shuffle each time; or as many draws as
        there are rays, each with a chance in proportion to ``‖a_i‖²``.
    relaxation : float, "falling" or callable
        λ, between 0 and 2. Noisy data want 0.25 or less. ``"falling"`` is 1 / k in sweep k, with which inconsistent
        data give a weighted least-squares solution. ``rule(state)`` gives λ for each sweep, as in `sirt` with ρ = 1.
    seed : int
        Seeds the random orders.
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
    - T. Strohmer and R. Vershynin, "A randomized Kaczmarz algorithm with exponential convergence", *Journal of Fourier
      Analysis and Applications* 15 (2009), 262–278.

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
        rule=make_sweep_rule(relaxation),
        rng=np.random.default_rng(check_integer("seed", seed, 0)),
    )
    result = iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)
    return result if grazing else warn_of_grazing(system, result)


def _steps(system: System, order: _Order, rule: SweepRule, rng: np.random.Generator) -> Iterator[Iterate]:
    n_rays, n_pixels = system.operator.shape
    weights = np.ones_like(system.b[:1]) if system.weights is None else system.weights
    shares = ratio(weights, weights.max(axis=1, keepdims=True))
    lower, upper = system.feasible.bounds(system.dtype)
    x = system.feasible.project(system.start()[0])
    residual = system.residual(x)
    blocks = max(1, round(n_rays * 2 * n_pixels**0.5 / _BLOCK_ENTRIES))
    for sweep, sequence in enumerate(order(system, rng)):
        relaxation = rule(system, sweep, x, residual)
        steps = vectors.column(relaxation, shares) * shares
        x = x.copy()
        for rays in np.array_split(sequence, blocks):
            rows = system.operator.rows(rays)
            task = partial(_sweep, x, system.b, steps, lower, upper, rays, rows.indptr, rows.indices, rows.data)
            spread(task, system.count, system.threads, system.count * rows.nnz * 20)
        system.feasible.apply_functions(x)
        residual = system.residual(x)
        yield Iterate(x, residual, {"relaxation": relaxation})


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

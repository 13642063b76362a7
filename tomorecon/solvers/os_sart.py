"""Block methods: SART, or any other weighting of SIRT, on ordered subsets of the views."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.errors import InputError
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.grazing import warn_of_grazing, without_grazing
from tomorecon.solvers.rules.relaxation import Rule, SweepRule, make_sweep_rule
from tomorecon.solvers.rules.stopping import Stop
from tomorecon.solvers.rules.weighting import Weight, Weighting, Weights, divides_by_norm, make_weights


def os_sart(
    operator: Any,
    data: ArrayLike,
    *,
    subsets: int | None = None,
    relaxation: str | float | Rule = 1.0,
    grazing: float = 0.0,
    constraint: Constraint = None,
    iterations: int = 10,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
    weighting: Weighting = "sart",
) -> Result:
    """Take a SIRT step ``x ← P_C(x + λ / ρ_t S_t A_tᵀ M_t (b_t - A_t x))`` on each subset t of the views in turn.

    Parameters
    ----------
    operator, data, grazing, constraint, iterations, stop, x0, ray_weights, reference, callback
        As for `sirt`. With a matrix, pass the data as a sinogram so that subsets are made of whole views.
    subsets : int, optional
        From 1, which is `sirt`, to the number of views, which is Andersen and Kak's SART. Each subset takes
        every `subsets`-th view. The default is 8, or fewer so that each holds at least 4 views.
    relaxation : float, "falling" or callable
        λ, as for `art`. ρ_t is the spectral radius of ``S_t A_tᵀ M_t A_t``, which is 1 for SART.
    weighting : str, (M, S) or callable
        As for `sirt`. A named one is worked out for each subset, so ``"cav"`` gives BICAV. Your own M must be diagonal.

    Returns
    -------
    Result

    References
    ----------
    - A. H. Andersen and A. C. Kak, "Simultaneous algebraic reconstruction technique (SART): a superior implementation
      of the ART algorithm", *Ultrasonic Imaging* 6 (1984), 81–94.
    - H. M. Hudson and R. S. Larkin, "Accelerated image reconstruction using ordered subsets of projection data", *IEEE
      Transactions on Medical Imaging* 13 (1994), 601–609.
    - Y. Censor, D. Gordon and R. Gordon, "BICAV: a block-iterative parallel algorithm for sparse systems with
      pixel-related weighting", *IEEE Transactions on Medical Imaging* 20 (2001), 1050–1060.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.os_sart(problem.geometry, problem.sinogram, subsets=4, iterations=3, reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.2
    """
    system = without_grazing(System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint), grazing)
    count = min(8, max(1, len(system.operator.view_order()) // 4)) if subsets is None else subsets
    steps = partial(_steps, count=count, weighting=weighting, rule=make_sweep_rule(relaxation))
    result = iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)
    return warn_of_grazing(system, result) if not grazing and divides_by_norm(weighting) else result


def _blocks(system: System, count: int, weighting: Weighting) -> list[tuple[System, Weights]]:
    """Return the equations of each subset, with its weights."""
    if isinstance(weighting, str):
        return [(part, make_weights(part, weighting)) for part in system.subsets(count)]
    whole = make_weights(system, weighting)
    if whole.rays.full:
        raise InputError("A block method needs a diagonal M, since each subset takes its own part of it.")
    parts = system.with_weights(whole.rays.diagonal).subsets(count)
    return [(part, Weights(Weight(part.weights), whole.pixels)) for part in parts]


def _steps(system: System, count: int, weighting: Weighting, rule: SweepRule) -> Iterator[Iterate]:
    blocks = _blocks(system, count, weighting)
    no_momentum = np.zeros(system.count)
    bounds = (system.feasible.lower, system.feasible.upper)
    x, residual = system.start()
    for sweep in itertools.count():
        relaxation = rule(system, sweep, x, residual)
        del residual
        for part, weights in blocks:
            gradient = part.operator.adjoint(weights.rays(part.residual(x)))
            direction = weights.pixels.full(gradient) if weights.pixels.full else gradient
            step = ratio(relaxation, weights.spectral_radius(part))
            x = vectors.advance(direction, step, weights.pixels.diagonal, (x, x, no_momentum), bounds, system.threads)
            system.feasible.apply_functions(x)
        residual = system.residual(x)
        yield Iterate(x, residual, {"relaxation": relaxation})

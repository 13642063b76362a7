"""SART on ordered subsets of the views."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.grazing import without_grazing
from tomorecon.solvers.rules.relaxation import check_unit_relaxation
from tomorecon.solvers.rules.stopping import Stop
from tomorecon.solvers.rules.weighting import named_weights


def os_sart(
    operator: Any,
    data: ArrayLike,
    *,
    subsets: int | None = None,
    relaxation: float = 1.0,
    grazing: float = 0.0,
    constraint: Constraint = None,
    iterations: int = 10,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Take a SART step ``x ← P_C(x + λ S_t A_tᵀ M_t (b_t - A_t x))`` on each subset t of the views in turn.

    Parameters
    ----------
    operator, data, grazing, constraint, iterations, stop, x0, ray_weights, reference, callback
        As for `sirt`. With a matrix, pass the data as a sinogram so that subsets are made of whole views.
    subsets : int, optional
        From 1, which is `sirt`, to the number of views, which is Andersen and Kak's SART. Each subset takes
        every `subsets`-th view. The default is 8, or fewer so that each holds at least 4 views.
    relaxation : float
        λ, between 0 and 2.

    Returns
    -------
    Result

    References
    ----------
    - A. H. Andersen and A. C. Kak, "Simultaneous algebraic reconstruction technique (SART): a superior implementation
      of the ART algorithm", *Ultrasonic Imaging* 6 (1984), 81–94.
    - H. M. Hudson and R. S. Larkin, "Accelerated image reconstruction using ordered subsets of projection data", *IEEE
      Transactions on Medical Imaging* 13 (1994), 601–609.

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
    steps = partial(_steps, count=count, relaxation=check_unit_relaxation(relaxation))
    return iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)


def _steps(system: System, count: int, relaxation: float) -> Iterator[Iterate]:
    parts = [(part, named_weights(part.operator, part.weights, "sart")) for part in system.subsets(count)]
    step, no_momentum = np.full(system.count, relaxation), np.zeros(system.count)
    x, feasible = system.start()[0], system.feasible
    while True:
        for part, weights in parts:
            gradient = part.operator.adjoint(weights.rays(part.residual(x)))
            start, bounds = (x, x, no_momentum), (feasible.lower, feasible.upper)
            x = vectors.advance(gradient, step, weights.pixels.diagonal, start, bounds, system.threads)
            feasible.apply_functions(x)
        yield Iterate(x, system.residual(x), {"relaxation": step})

"""Conjugate gradients on the normal equations."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.errors.checks import check_number
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.engine.vectors import add_scaled
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.stop_rule import Pace
from tomorecon.solvers.rules.stopping import Stop


def cgls(
    operator: Any,
    data: ArrayLike,
    *,
    damping: float = 0.0,
    iterations: int = 30,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``Σ w_i (b - A x)_i² + damping² ‖x‖²`` by CGLS. The method admits no constraint.

    Parameters
    ----------
    operator, data, iterations, stop, x0, ray_weights, reference, callback
        As for `sirt`.
    damping : float
        Tikhonov's parameter, in the unit of A's entries, like ``damp`` in SciPy's LSQR.

    Returns
    -------
    Result
        The stop reason is ``"converged"`` if the gradient has fallen to rounding error.

    References
    ----------
    - M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems", *Journal of Research
      of the National Bureau of Standards* 49 (1952), 409–436.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.cgls(problem.geometry, problem.sinogram, iterations=10, reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.2
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights)
    steps = partial(_steps, shift=check_number("damping", damping, minimum=0) ** 2)
    return iterate(
        system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, pace=Pace.ACCELERATED
    )


def _steps(system: System, shift: float) -> Iterator[Iterate]:
    operator, threads = system.operator, system.threads
    x, residual = system.start()
    direction = operator.adjoint(system.weighted(residual)) - shift * x
    slope = system.dots(direction, direction)
    floor = np.finfo(system.dtype).eps ** 2 * slope
    while True:
        seen = operator.forward(direction)
        curvature = system.dots(seen, seen, system.weights) + shift * system.dots(direction, direction)
        step = ratio(slope, curvature) * (slope > floor)  # steps on rounding error alone would drift away
        x, residual = (add_scaled(x, step, direction.copy(), threads), add_scaled(residual, -step, seen, threads))
        gradient = operator.adjoint(system.weighted(residual))
        if shift:
            gradient -= shift * x
        slope, previous = system.dots(gradient, gradient), slope
        yield Iterate(x, residual, converged=slope <= floor)
        direction = add_scaled(gradient, ratio(slope, previous) * (slope > floor), direction, threads)

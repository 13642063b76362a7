"""Accelerated proximal gradient steps, with the caller's prox or denoiser."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.proximal import proximal_steps
from tomorecon.solvers.engine.spectral import squared_norm
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.bases import image_shape
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.stop_rule import Pace
from tomorecon.solvers.rules.stopping import Stop
from tomorecon.usercode.calling import image_from, name_of

Prox: TypeAlias = Callable[[Array, float], ArrayLike]


def fista(
    operator: Any,
    data: ArrayLike,
    *,
    prox: Prox | None = None,
    momentum: bool = True,
    tolerance: float = 1e-6,
    shape: tuple[int, int] | None = None,
    constraint: Constraint = None,
    iterations: int = 200,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``½ ‖b - A x‖²_W + g(x)`` by ``x ← prox(y + t Aᵀ W (b - A y), t)``, with ``t = 1 / ‖√W A‖²``.

    y is Nesterov's extrapolated point. The momentum starts afresh whenever a step turns against it.

    Parameters
    ----------
    operator, data
        A and b, as in `sirt`.
    prox : callable, optional
        ``prox(x, step)`` returns the u that minimises ``step * g(u) + ½ ‖u - x‖²``, for one slice. A denoiser in
        its place gives the plug-and-play method, which need not converge. The default is g = 0.
    momentum : bool
        Without it, this is the plain proximal gradient method (ISTA).
    tolerance : float
        The run has converged when a step moves x, and moves y, by at most this share of the norm of x.
    shape : (rows, columns), optional
        The shape in which `prox` gets x, if the operator is a matrix. The default is a vector.
    constraint : optional
        As in `sirt`. It is applied after `prox`. That is the exact minimiser for bounds, if g acts on each pixel alone.
    iterations, stop, x0, ray_weights, reference, callback
        As in `sirt`. The ray weights are W.

    Returns
    -------
    Result
        With ``history.optimality``, which is compared with `tolerance`.

    References
    ----------
    - A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", *SIAM
      Journal on Imaging Sciences* 2 (2009), 183–202.
    - B. O'Donoghue and E. Candès, "Adaptive restart for accelerated gradient schemes", *Foundations of Computational
      Mathematics* 15 (2015), 715–732.

    Examples
    --------
    A median filter as the prior:

    >>> import tomorecon as tr
    >>> from scipy.ndimage import median_filter
    >>> problem = tr.simulate(phantom="discs", size=32, views=12, noise=0.02)
    >>> result = tr.fista(problem.geometry, problem.sinogram, prox=lambda x, step: median_filter(x, 3), iterations=30)
    >>> result.x.shape
    (32, 32)
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    if prox is not None and not callable(prox):
        raise InputError(f"prox must be a function prox(x, step), not {prox!r}.")
    steps = partial(
        _steps,
        prox=prox,
        shape=system.operator.image_shape if shape is None else image_shape(system, shape),
        momentum=momentum,
        tolerance=check_number("tolerance", tolerance, minimum=0),
    )
    pace = Pace.ACCELERATED if momentum else Pace.STEADY
    return iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, pace=pace)


def _steps(
    system: System, prox: Prox | None, shape: tuple[int, ...], momentum: bool, tolerance: float
) -> Iterator[Iterate]:
    norm = squared_norm(system)
    lengths = np.broadcast_to(1 / np.where(norm > 0, norm, 1), system.count)
    beta = np.zeros(system.count)
    t = np.ones(system.count)

    def apply_prox(images: Array) -> Array:
        if prox is not None:
            for row, length in zip(images, lengths, strict=True):
                row[:] = image_from(f"The prox {name_of(prox)}", prox, row.reshape(shape), float(length)).ravel()
        return system.feasible.project(images)

    for step in proximal_steps(system, apply_prox, lengths, beta.copy, *system.start()):
        from_last = step.x - step.last
        from_y = from_last - vectors.column(step.beta, step.x) * (step.last - step.before)
        # With a weak prior the step from y is tiny long before the minimum, but the momentum still carries x along.
        moved = np.maximum(system.dots(from_last, from_last), system.dots(from_y, from_y))
        optimality = np.sqrt(ratio(moved, np.maximum(system.dots(step.x, step.x), moved)))
        if momentum:
            t[system.dots(from_y, from_last) < 0] = 1
            following = (1 + np.sqrt(1 + 4 * t * t)) / 2
            beta[:] = (t - 1) / following
            t = following
        yield Iterate(step.x, step.residual, {"optimality": optimality}, converged=optimality <= tolerance)

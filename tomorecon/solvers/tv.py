"""Total variation: its options, its weight, and the choice of a method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.solvers.engine.driver import Callback, Iterate, Ticker, iterate
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.bases import image_shape
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.noise import column_norm, noise_level
from tomorecon.solvers.rules.stopping import Stop, parse_stop
from tomorecon.solvers.variation.fista import fista
from tomorecon.solvers.variation.metric import Metric
from tomorecon.solvers.variation.penalty import Penalty
from tomorecon.solvers.variation.splitting import split, usual_tolerance

_FISTA_TOLERANCE = 1e-5
_HANDOVER = 100  # iterations of splitting, before FISTA goes on to a given tolerance
_NARROWEST = 8  # pixels; a smaller grid has no spectrum to speak of


def tv(
    operator: Any,
    data: ArrayLike,
    *,
    weight: float | str = "auto",
    dimensions: int | None = None,
    huber: float = 0.0,
    tolerance: float | None = None,
    shape: tuple[int, int] | None = None,
    constraint: Constraint = None,
    iterations: int = 500,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``½ ‖b - A x‖²_W + weight * TV(x)`` within the constraint.

    ``TV(x) = Σ h(g)`` with ``g = sqrt((x[i+1, j] - x[i, j])² + (x[i, j+1] - x[i, j])²)``, and no difference across
    the border. ``h(g)`` is ``g² / (2 huber)`` below `huber`, and ``g - huber / 2`` above it.

    A projector is solved by near-circulant splitting. A matrix, a constraint that is a function, a weight of
    zero or a given `x0` is solved by FISTA with restarts, which takes several times as many iterations.

    Parameters
    ----------
    operator, data
        A and b, as in `sirt`.
    weight : float or "auto"
        ``"auto"`` sets it for each slice from the noise in its data.
    dimensions : {2, 3}, optional
        With 3, g includes the difference to the next slice of a stack, which is then one problem with one weight.
        The default is 3 for a cone beam, and otherwise 2.
    huber : float
        The gradient, in the image's unit, below which the penalty is quadratic, so that slopes do not become steps.
    tolerance : float, optional
        The run has converged when a proximal gradient step moves x by at most this share of its norm.
        By default, splitting ends 1 to 2% from the minimiser, and FISTA at a tolerance of 1e-5.
    shape : (rows, columns), optional
        The image's shape, if the operator is a matrix. The default is a square.
    constraint, iterations, stop, x0, ray_weights, reference, callback
        As in `sirt`. The ray weights are W.

    Returns
    -------
    Result
        With ``parameters["weight"]``, ``history.objective`` and ``history.optimality``. The objective of
        coupled slices is the sum of theirs.

    References
    ----------
    - L. I. Rudin, S. Osher and E. Fatemi, "Nonlinear total variation based noise removal algorithms", *Physica D* 60
      (1992), 259–268.
    - E. K. Ryu, S. Ko and J.-H. Won, "Splitting with near-circulant linear systems: applications to total variation CT
      and PET", arXiv:1810.13100.
    - A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", *SIAM
      Journal on Imaging Sciences* 2 (2009), 183–202.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.tv(problem.geometry, problem.sinogram, constraint=tr.NonNegative(), reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.1
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    if isinstance(weight, str) and weight != "auto":
        raise InputError(f"weight must be 'auto' or a number, not {weight!r}.")
    if dimensions is None:
        dimensions = max(len(system.operator.image_shape), 2)
    if check_integer("dimensions", dimensions) not in (2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions}.")
    chosen = {}
    if not isinstance(weight, str):
        chosen["weight"] = np.full(system.count, check_number("weight", weight, minimum=0))
    if tolerance is not None:
        tolerance = check_number("tolerance", tolerance, minimum=0)
    penalty = Penalty(system, image_shape(system, shape), dimensions == 3, check_number("huber", huber, minimum=0))
    watched = tolerance is not None or bool(parse_stop(stop)) or not isinstance(callback, Ticker | None)

    def steps(system: System) -> Iterator[Iterate]:
        if "weight" not in chosen:
            chosen["weight"] = _automatic_weight(system, penalty)
        yield from _steps(system, penalty, chosen["weight"], tolerance, lambda k: watched or k == iterations)

    return iterate(
        system,
        steps,
        iterations=iterations,
        stop=stop,
        reference=reference,
        callback=callback,
        parameters=chosen,
        coupled=penalty.coupled,
    )


def _automatic_weight(system: System, penalty: Penalty) -> Array:
    # Shrinkage costs a feature contrast in inverse proportion to its width, so finer grids can bear more.
    weights = 0.11 * system.operator.pixels**0.25 * noise_level(system) * column_norm(system)
    return penalty.pooled(weights, lambda each: np.median(each[each > 0]) if each.any() else 0.0)


def _steps(
    system: System, penalty: Penalty, weight: Array, tolerance: float | None, exact: Callable[[int], bool]
) -> Iterator[Iterate]:
    # Splitting needs a convex set and a unique minimiser, and it would throw away a good start.
    suits = system.operator.tomographic and min(penalty.shape) >= _NARROWEST and weight.any()
    if suits and not system.feasible.functions and not system.warm and (metric := Metric(system, penalty)).gain > 0:
        steps = split(
            system, penalty, metric, weight, usual_tolerance(system) if tolerance is None else tolerance, exact
        )
        for step in steps if tolerance is None else islice(steps, _HANDOVER):
            yield step
        start = step.x, step.residual
        del step, steps, metric
    else:
        start = system.start()
    steps = fista(system, penalty, weight, _FISTA_TOLERANCE if tolerance is None else tolerance, *start)
    del start
    yield from steps

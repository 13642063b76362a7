"""Maximum-likelihood expectation maximisation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio, reciprocal
from tomorecon.solvers.engine.vectors import column
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.stopping import Stop


def mlem(
    operator: Any,
    data: ArrayLike,
    *,
    subsets: int = 1,
    constraint: Constraint = None,
    iterations: int = 50,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Raise the Poisson likelihood of ``b ~ A x`` by ``x ← x · Aᵀ(w b / A x) / Aᵀ w``.

    The image is never negative. The operator, the data and `x0` must not be either.

    Parameters
    ----------
    operator, data, constraint, iterations, stop, ray_weights, reference, callback
        As for `sirt`.
    subsets : int
        More than 1 gives OSEM, with the subsets of `os_sart`. It is faster, but no longer monotone.
    x0 : array_like, optional
        A pixel that starts at zero stays there. The default is a constant image.

    Returns
    -------
    Result
        ``history.objective`` is ``Σ w (A x - b + b log(b / A x))``, the negative log-likelihood up to a
        constant, over the rays that meet the image.

    References
    ----------
    - L. A. Shepp and Y. Vardi, "Maximum likelihood reconstruction for emission tomography", *IEEE Transactions on
      Medical Imaging* 1 (1982), 113–122.
    - H. M. Hudson and R. S. Larkin, "Accelerated image reconstruction using ordered subsets of projection data", *IEEE
      Transactions on Medical Imaging* 13 (1994), 601–609.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.mlem(problem.geometry, problem.sinogram, subsets=4, iterations=10, reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.2
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    if negative := np.count_nonzero(system.weighted(system.b) < 0):
        raise InputError(f"MLEM needs data >= 0, but {negative} values are negative. Clip them to zero first.")
    upper = system.feasible.upper
    if (system.warm and system.start()[0].min() < 0) or (upper is not None and upper.min() < 0):
        raise InputError("MLEM cannot have negative pixels, so x0 and the upper bound must be >= 0.")
    if system.operator.magnitude() is not system.operator:
        raise InputError("MLEM needs an operator with no negative entries.")
    steps = partial(_steps, count=subsets)
    return iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)


def _steps(system: System, count: int) -> Iterator[Iterate]:
    parts = [
        (part, reciprocal(part.operator.adjoint(part.weighted(np.ones_like(part.b[:1])))))
        for part in system.subsets(count)
    ]
    x = system.start()[0]
    if not system.warm:
        x += np.logical_or.reduce([scale > 0 for _, scale in parts])
        totals = (system.weighted(values).sum(axis=1, dtype=float) for values in (system.b, system.operator.forward(x)))
        x *= column(ratio(*totals), x)
    expected = system.operator.forward(x)
    while True:
        for part, scale in parts:
            predicted = expected if count == 1 else part.operator.forward(x)
            if floor := system.operator.accuracy:
                predicted = np.maximum(predicted, floor * predicted.max(axis=1, keepdims=True))
            factor = part.operator.adjoint(part.weighted(part.b * reciprocal(predicted, 1e-20)))
            np.maximum(factor, 0, out=factor)  # the Fourier model rings a little
            factor *= scale
            factor += scale == 0  # a pixel that this subset does not see stays as it is
            x = system.feasible.project(np.multiply(factor, x, out=factor))
            x[x < 1e-20 * x.max(axis=1, keepdims=True)] = 0  # subnormal numbers are very slow
        expected = system.operator.forward(x)
        yield Iterate(x, system.b - expected, {"objective": _divergence(system, expected)})


def _divergence(system: System, expected: Array) -> Array:
    totals = np.zeros(system.count)
    for index, (b, mean) in enumerate(zip(system.b, expected, strict=True)):
        b, mean = b.astype(float), mean.astype(float)
        terms = mean - b + b * np.log(ratio(b, mean), out=np.zeros_like(b), where=(b > 0) & (mean > 0))
        weights = 1 if system.weights is None else system.weights[index % len(system.weights)]
        totals[index] = np.sum(terms * weights, where=mean > 0)
    return totals

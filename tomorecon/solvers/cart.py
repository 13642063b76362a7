"""Column action: coordinate descent, one pixel at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.machine.compiled import kernel
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import spread
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.relaxation import Rule, SweepRule, make_sweep_rule
from tomorecon.solvers.rules.stopping import Stop

NO_CONE = "The method cart needs the whole matrix, which is far too large for a cone beam. Use os-sart."
_BYTES_PER_ENTRY = 24  # of the matrix, while it is held both by rows and by columns


def cart(
    operator: Any,
    data: ArrayLike,
    *,
    relaxation: str | float | Rule = 0.1,
    constraint: Constraint = None,
    iterations: int = 20,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Sweep over the pixels with ``x_j ← x_j + λ c_jᵀ W (b - A x) / (c_jᵀ W c_j)``, where c_j is column j of A.

    Unlike `art`, it converges to a least-squares solution even if the data are inconsistent. It holds the whole matrix.

    Parameters
    ----------
    operator, data, iterations, stop, x0, ray_weights, reference, callback
        As for `sirt`. An iteration is one sweep, and the ray weights are W.
    relaxation : float, "falling" or callable
        λ, as for `art`. A large λ puts too much into the pixels that are visited first.
    constraint : optional
        As for `sirt`. Bounds and supports apply after each pixel, and functions after each sweep.

    Returns
    -------
    Result

    References
    ----------
    - T. Elfving, P. C. Hansen and T. Nikazad, "Convergence analysis for column-action methods in image
      reconstruction", *Numerical Algorithms* 74 (2017), 905–924.

    Examples
    --------
    >>> import numpy as np
    >>> import tomorecon as tr
    >>> A = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> tr.cart(A, [1, 1, 5], relaxation=1).x.round(3).tolist()
    [2.0, 2.0]
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    if len(system.operator.image_shape) == 3:
        raise InputError(NO_CONE)
    steps = partial(_steps, rule=make_sweep_rule(relaxation))
    return iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback)


def _steps(system: System, rule: SweepRule) -> Iterator[Iterate]:
    n_rays, n_pixels = system.operator.shape
    if system.operator.pixel_size is not None:  # a ray of a projector meets about two pixels in each row of the image
        size = _BYTES_PER_ENTRY * n_rays * 2 * n_pixels**0.5
        require_memory(size, "The matrix that cart needs", "Use a smaller image, or os-sart.")
    columns = system.operator.rows(np.arange(n_rays)).tocsc()
    weights = np.ones_like(system.b[:1]) if system.weights is None else system.weights
    lower, upper = system.feasible.bounds(system.dtype)
    x = system.feasible.project(system.start()[0])
    residual = system.residual(x)
    for sweep in itertools.count():
        steps = rule(system, sweep, x, residual)
        x = x.copy()
        matrix = (columns.indptr, columns.indices, columns.data)
        task = partial(_sweep, x, residual.copy(), weights, steps, lower, upper, *matrix)
        spread(task, system.count, system.threads, system.count * columns.nnz * 20)
        system.feasible.apply_functions(x)
        residual = system.residual(x)
        yield Iterate(x, residual, {"relaxation": steps})


@kernel
def _sweep(
    x: Array,
    residuals: Array,
    weights: Array,
    steps: Array,
    lower: Array,
    upper: Array,
    starts: Array,
    rays: Array,
    entries: Array,
    first_slice: int,
    end_slice: int,
) -> None:
    for index in range(first_slice, end_slice):
        image = x[index]
        residual = residuals[index]
        weight = weights[index % len(weights)]
        low = lower[index % len(lower)]
        high = upper[index % len(upper)]
        for pixel in range(len(image)):
            pull = 0.0
            norm = 0.0
            for at in range(starts[pixel], starts[pixel + 1]):
                pull += weight[rays[at]] * entries[at] * residual[rays[at]]
                norm += weight[rays[at]] * entries[at] ** 2
            if norm == 0:
                continue
            value = image[pixel] + steps[index] * pull / norm
            value = min(max(value, low[pixel % len(low)]), high[pixel % len(high)])
            change = value - image[pixel]
            image[pixel] = value
            for at in range(starts[pixel], starts[pixel + 1]):
                residual[rays[at]] -= change * entries[at]

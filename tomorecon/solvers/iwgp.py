"""Iterative weighted gradient projection (Deng, Ren, Jin and Ning)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose
from tomorecon.errors.warning import warn
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.spectral import squared_norm
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.bases import Basis, Transform
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.noise import column_norm, noise_level
from tomorecon.solvers.rules.stopping import Stop

_THRESHOLDS = {"weak": 0.75, "stomp": 2.5}  # each rule's default level
_PAPER_TAU = 0.005  # of ‖Aᵀ b‖∞
# The share of τ by which the gradient may miss its optimal value at convergence. It rises with a loose tolerance.
_IMBALANCE = 0.003
_USUAL_TOLERANCE = 1e-4  # for an image
_MEMORY = 10  # a full step must improve on the worst of this many objectives


def iwgp(
    operator: Any,
    data: ArrayLike,
    *,
    tau: float | None = None,
    basis: Basis = None,
    threshold: str = "weak",
    threshold_level: float | None = None,
    debias: bool = False,
    tolerance: float | None = None,
    shape: tuple[int, int] | None = None,
    constraint: Constraint = None,
    iterations: int = 1000,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``½ ‖b - A x‖²_W + τ ‖Ψᵀ x‖₁`` by gradient projection on a growing set of coefficients.

    Parameters
    ----------
    operator, data
        A and b, as in `sirt`.
    tau : float, optional
        τ. The default is set for each slice: from the noise for an image, and otherwise ``0.005 ‖Aᵀ W b‖∞``.
    basis, shape
        Ψ and the image's shape, as in `siht`.
    threshold : {"weak", "stomp"}
        A coefficient joins the set when its entry of ``c = Ψᵀ Aᵀ W r`` reaches ``β ‖c‖∞`` (weak), or
        ``t ‖√W A‖ ‖r‖ / √m`` for m rays (stomp).
    threshold_level : float, optional
        β, by default 0.75, or t, by default 2.5.
    debias : bool
        After convergence, go on with τ = 0 and only the non-zero coefficients, which undoes their shrinkage.
    tolerance : float, optional
        The run has converged when a projected gradient step of length ``1 / ‖√W A‖²``, on all coefficients,
        moves x by at most this share of its norm. The default is 1e-4 for an image, and otherwise 1e-6.
        That step must also be under 0.3% of the step that τ alone would cause, or 30 times the tolerance if more.
    constraint, iterations, stop, x0, ray_weights, reference, callback
        As in `sirt`. The constraint is on x, and the ray weights are W.

    Returns
    -------
    Result
        With ``parameters["tau"]``, ``history.objective`` and ``history.optimality``.

    References
    ----------
    - J. Deng, G. Ren, Y. Jin and W. Ning, "Iterative weighted gradient projection for sparse reconstruction",
      *Information Technology Journal*.

    Examples
    --------
    Recover a vector with two non-zero entries from fewer measurements than unknowns.

    >>> import numpy as np
    >>> import tomorecon as tr
    >>> A = np.random.default_rng(0).normal(size=(24, 32))
    >>> x = np.zeros(32)
    >>> x[[3, 17]] = 2, -1
    >>> result = tr.iwgp(A, A @ x, debias=True)
    >>> np.allclose(result.x, x, atol=0.01)
    True
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    transform = Transform(system, basis, shape)
    level = choose("threshold rule", threshold, _THRESHOLDS)
    if threshold_level is not None:
        level = check_number("threshold_level", threshold_level, above=0)
    if threshold == "weak" and level > 1:
        raise InputError(f"threshold_level must be at most 1 for the rule 'weak', not {level:g}.")
    coupled = bool(system.feasible.functions) or not (transform.pixels or system.feasible.free)
    if debias and coupled:
        raise InputError("debias works with no constraint, or with bounds and basis='pixels'. Leave one out.")
    if tolerance is None:
        tolerance = _USUAL_TOLERANCE if transform.of_image else 1e-6
    tolerance = check_number("tolerance", tolerance, minimum=0)
    chosen = {} if tau is None else {"tau": np.full(system.count, check_number("tau", tau, minimum=0))}
    options = _Options(transform, threshold == "weak", level, tolerance, debias, coupled)
    refitting = np.zeros(system.count, bool)
    steps = partial(_steps, chosen=chosen, options=options, refitting=refitting)
    result = iterate(
        system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, parameters=chosen
    )
    if debias and not refitting.all():
        message = "The run stopped before it converged, so x is not debiased. Allow more iterations."
        warn(message, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Options:
    transform: Transform
    weak: bool
    level: float
    tolerance: float
    debias: bool
    coupled: bool  # the constraint is more than a bound on each coefficient


def _steps(system: System, chosen: dict[str, Array], options: _Options, refitting: Array) -> Iterator[Iterate]:
    operator = system.operator
    if "tau" not in chosen and options.transform.of_image:
        strength = 0.53 * operator.pixels**0.125  # more coefficients give noise more chances to pass
        chosen["tau"] = strength * noise_level(system) * column_norm(system)
    elif "tau" not in chosen:
        chosen["tau"] = _PAPER_TAU * abs(operator.adjoint(system.weighted(system.b))).max(axis=1).astype(float)
    x, residual = system.start()
    if not system.feasible.free:  # steps are convex combinations, so a feasible start keeps them feasible
        residual = system.residual(system.feasible.project(x))
    norms = np.broadcast_to(squared_norm(system), system.count)
    slices = [_Slice(system, i, options, x[i], chosen["tau"][i], norms[i]) for i in range(system.count)]

    def propose() -> Array:
        """Return each slice's next move."""
        moves, squares = operator.adjoint(system.weighted(residual)), system.data_norms(residual) ** 2
        system.each_slice(lambda i: slices[i].propose(x[i], moves[i], squares[i]), cost=300)
        return moves

    moves = propose()
    while True:
        change = operator.forward(moves)
        curvatures = system.dots(change, change, system.weights)
        shares = np.array([each.accept(bend) for each, bend in zip(slices, curvatures, strict=True)])
        moves *= vectors.column(shares, x)
        change *= vectors.column(shares, x)
        x = np.add(x, moves, out=moves)
        if not system.feasible.free:
            system.feasible.project(x)  # against rounding
        residual = vectors.subtract_from(residual, change, system.threads)
        if system.feasible.functions:  # the caller's set need not be convex, so x may have moved
            residual = system.residual(x)
        moves = propose()
        refitting[:] = [each.refitting for each in slices]
        optimality = np.array([each.optimality for each in slices])
        series = {"objective": np.array([each.objectives[-1] for each in slices]), "optimality": optimality}
        yield Iterate(x, residual, series, converged=np.array([each.converged for each in slices]))


class _Slice:
    """One slice's working set and step length."""

    def __init__(self, system: System, index: int, options: _Options, x: Array, tau: float, norm: float) -> None:
        self._options, self._tau = options, float(tau)
        self._project = partial(system.feasible.project_slice, index)
        self._bounded = not (system.feasible.free or options.coupled)
        self._unit = 1 / float(norm) if norm > 0 else 1.0
        self._alpha: float = self._unit
        weights = None if system.weights is None else system.weights[index % len(system.weights)]
        self._rays = system.b.shape[1] if weights is None else max(int(np.count_nonzero(weights)), 1)
        self._working = options.transform.analyze(x) != 0
        self._force = np.zeros_like(x) if options.coupled else None  # the constraint's Lagrange multiplier
        self.objectives: deque[float] = deque(maxlen=_MEMORY)
        self.refitting = False
        self.converged = False
        self.optimality = math.inf
        self._gain = self._length = 0.0  # of the proposed move: the objective's linear fall, and ‖move‖²

    def propose(self, x: Array, pull: Array, squares: float) -> None:
        """Judge `x`, whose ``‖r‖²`` is `squares`, and overwrite ``pull = Aᵀ W r`` with the move from it."""
        options, transform = self._options, self._options.transform
        c = transform.analyze(x)
        correlation = transform.analyze(pull if self._force is None else pull + self._force)
        slack = self._test(x, c, correlation)
        if options.debias and not self.refitting and self.converged:
            # Part steps leave traces of coefficients that a full step would remove. They stay as they are.
            self.refitting, self._working, self._tau = True, (c != 0) & (c + slack != 0), 0.0
            self.objectives.clear()
            self._test(x, c, correlation)
        if not self.refitting:
            self._grow(abs(correlation), slack, squares)
        del slack
        if self._force is None:
            target = np.where(self._working, self._descend(c, correlation, self._alpha), c)
            move = transform.synthesize(target - c)
        else:
            move = self._descend_coupled(c, correlation, self._force) - x
            target = transform.analyze(x + move)
        magnitudes = abs(c)
        self.objectives.append(squares / 2 + self._tau * magnitudes.sum(dtype=float))
        self._gain = _dot(pull, move) - self._tau * (abs(target) - magnitudes).sum(dtype=float)
        self._length = _dot(move, move)
        pull[:] = move

    def accept(self, curvature: float) -> float:
        """Return how much of the move to take, given its ``‖A move‖²``, and set the next step length."""
        if curvature > 0:
            self._alpha = min(self._length / curvature, 1e6 * self._unit)  # Barzilai and Borwein
        reached = self.objectives[-1] - self._gain + curvature / 2
        if reached <= max(self.objectives) - 1e-4 * abs(self._gain):
            return 1.0
        # Unguarded steps can diverge. This share minimises a bound on the objective, so it cannot raise it.
        return min(max(self._gain / curvature, 0), 1) if curvature > 0 else 0.0

    def _test(self, x: Array, c: Array, correlation: Array) -> Array:
        """Set `optimality` and `converged`, and return the step behind them, which is zero at the minimum alone."""
        slack = self._descend(c, correlation, self._unit) - c
        if self.refitting:
            slack *= self._working
        squares = _dot(slack, slack)
        if self._force is not None:
            idle = self._project(x - self._unit * self._force) - x  # a force where no bound is met
            squares += _dot(idle, idle)
        self.optimality = math.sqrt(squares / max(_dot(x, x), squares)) if squares else 0.0
        # Where the data leave x open only τ pulls at it, so a small τ gives a small step however far the minimum is.
        pull_of_tau = self._unit * self._tau * math.sqrt(np.count_nonzero(c))
        allowed = _IMBALANCE * max(self._options.tolerance / _USUAL_TOLERANCE, 1)
        is_balanced = pull_of_tau == 0 or math.sqrt(squares) <= allowed * pull_of_tau
        self.converged = self.optimality <= self._options.tolerance and is_balanced
        return slack

    def _grow(self, sizes: Array, slack: Array, squares: float) -> None:
        options = self._options
        reach = float(sizes.max()) if options.weak else math.sqrt(squares / (self._unit * self._rays))
        joining = (sizes >= options.level * reach) & ~self._working
        if not joining.any():
            outside = slack * ~self._working
            if 2 * _dot(outside, outside) > _dot(slack, slack):  # a stall: more is to gain outside the set
                joining = abs(outside) >= _THRESHOLDS["weak"] * abs(outside).max()
        self._working |= joining

    def _descend(self, c: Array, correlation: Array, alpha: float) -> Array:
        """Return ``u - v`` after a gradient step on ``c = u - v``, projected onto ``u, v >= 0``."""
        push, shrink = alpha * correlation, alpha * self._tau
        u, v = np.maximum(c, 0) + (push - shrink), np.maximum(-c, 0) - (push + shrink)
        target = np.maximum(u, 0, out=u) - np.maximum(v, 0, out=v)
        return self._project(target) if self._bounded else target

    def _descend_coupled(self, c: Array, correlation: Array, force: Array) -> Array:
        """Return the step's image within the constraint, and update `force`.

        This is one sweep of Dykstra's alternation between shrinkage and projection, resumed from the last.
        """
        alpha = self._alpha
        target = c + alpha * correlation
        target -= np.clip(target, -alpha * self._tau, alpha * self._tau)
        free = self._options.transform.synthesize(target * self._working) - alpha * force
        image = self._project(free.copy())
        force[:] = (image - free) / alpha
        return image


def _dot(left: Array, right: Array) -> float:
    return float(vectors.dots(left[None], right[None])[0])

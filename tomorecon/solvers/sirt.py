"""Projected SIRT."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors.checks import check_number
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.grazing import warn_of_grazing, without_grazing
from tomorecon.solvers.rules.relaxation import RULES, RelaxationState, Rule, is_fixed, make_rule, step_lengths
from tomorecon.solvers.rules.stop_rule import Pace
from tomorecon.solvers.rules.stopping import Stop
from tomorecon.solvers.rules.weighting import Weighting, Weights, divides_by_norm, make_weights


def sirt(
    operator: Any,
    data: ArrayLike,
    *,
    weighting: Weighting = "sart",
    relaxation: str | float | Rule = "constant",
    momentum: bool = False,
    spectral_radius: float | None = None,
    grazing: float = 0.0,
    constraint: Constraint = None,
    iterations: int = 100,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Solve ``A x = b`` by projected SIRT: ``x ← P_C(x + λ_k S Aᵀ M (b - A x))``.

    Parameters
    ----------
    operator : geometry, Projector, matrix or LinearOperator
        A. A geometry stands for its `Projector`. Make that yourself to keep its weights for several runs.
    data : array_like
        b. With a `Projector`, a sinogram (n_angles, n_rays) or a stack of them, whose slices are separate
        problems. Otherwise a vector. The masked rays of a masked array get no weight.
    weighting : {"sart", "landweber", "cimmino", "cav", "drop"}, (M, S) or callable
        Each of your own two is None, a diagonal, or a symmetric positive definite matrix or operator.
        ``weighting(A)`` returns such a pair.
    relaxation : str, float or callable
        ``"constant"`` (1.9 / ρ), ``"line"``, ``"optimal"``, ``"psi1"``, ``"psi2"`` (also ``"zeta"``),
        ``"psi1mod"`` or ``"psi2mod"``; or λ itself; or a multiple such as ``"1.5/rho"``; or ``rule(state)``, which
        returns λ from ``state.k``, ``state.spectral_radius``, ``state.line_step``, ``state.x`` and
        ``state.residual``. It may be written for the numbers of one slice, or for a stack's arrays.
    momentum : bool
        Use Nesterov's acceleration, restarted whenever the misfit rises. Named rules are then cut to 1 / ρ.
    spectral_radius : float, optional
        ρ, the spectral radius of ``S Aᵀ M A``, if you know it.
    grazing : float
        Rays shorter than this share of the longest get no weight. With noisy data, use 0.05 for Cimmino, CAV
        and DROP, which magnify the noise of rays that clip the grid's corners, and warn if that dominates x.
    constraint : NonNegative, Box, Support, callable or a list of these, optional
        A callable gets one slice's iterate and returns its projection.
    iterations : int
        The most passes over the data.
    stop : str, callable or a list of these, optional
        ``"auto"``, ``"held-out[:share]"``, ``"ncp"``, ``"residual[:tolerance]"``, ``"change[:tolerance]"``,
        ``"discrepancy:noise[:factor]"`` or ``"monotone-error:noise[:factor]"``. Values are relative. ``rule(state)``
        returns True to stop, from one slice's ``state.k``, ``state.x``, ``state.residual`` and
        ``state.relative_residual``. The default is no rule.
        ``"none"`` also turns off the convergence test of a solver that has one.
    x0 : array_like, optional
        The starting image. The default is zero.
    ray_weights : array_like, optional
        Non-negative, shaped like the data. They multiply M. A ray of weight zero is ignored, even if NaN.
    reference : array_like, optional
        The true image. It only fills ``history.error``.
    callback : callable, optional
        ``callback(iteration, x)`` follows each iteration. It may keep x, and may return True to stop.

    Returns
    -------
    Result
        ``x`` is an image or a volume with a `Projector`, and otherwise a vector. A run that diverges warns,
        and has the stop reason ``"diverged"``.

    References
    ----------
    - T. Nikazad and M. Mirzapour, "Projected non-stationary simultaneous iterative methods".
    - A. H. Andersen and A. C. Kak, "Simultaneous algebraic reconstruction technique (SART): a superior implementation
      of the ART algorithm", *Ultrasonic Imaging* 6 (1984), 81–94.
    - Y. Censor, D. Gordon and R. Gordon, "Component averaging: an efficient iterative parallel algorithm for large and
      sparse unstructured problems", *Parallel Computing* 27 (2001), 777–808.
    - Y. Censor, T. Elfving, G. T. Herman and T. Nikazad, "On diagonally relaxed orthogonal projection methods", *SIAM
      Journal on Scientific Computing* 30 (2008), 473–504.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.sirt(problem.geometry, problem.sinogram, constraint=tr.NonNegative(), reference=problem.image)
    >>> print(f"relative error {result.history.error[-1]:.1f}")
    relative error 0.2
    """
    system = without_grazing(System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint), grazing)
    rule = make_rule(relaxation, momentum)
    fixed = is_fixed(relaxation)
    radius = None if spectral_radius is None else check_number("spectral_radius", spectral_radius, above=0)
    steps = partial(_steps, weighting=weighting, rule=rule, fixed=fixed, momentum=momentum, known_radius=radius)
    pace = Pace.STEADY
    if momentum:
        pace = Pace.ACCELERATED
    elif rule is RULES["line"] and not system.feasible.free:
        pace = Pace.ERRATIC
    result = iterate(system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, pace=pace)
    return warn_of_grazing(system, result) if not grazing and divides_by_norm(weighting) else result


class Momentum:
    """Nesterov's factors ``β = (t_k - 1) / t_(k+1)``, started afresh in each slice whose merit has risen."""

    def __init__(self, system: System) -> None:
        self._t, self._merit = np.ones(system.count), np.full(system.count, np.inf)
        self._slack = 1 + 10 * np.finfo(system.dtype).eps.item()  # or rounding would decide when to restart

    def has_risen(self, merit: Array) -> Array:
        """Say in which slices `merit` is above the last one."""
        return merit > self._slack * self._merit

    def next(self, merit: Array) -> Array:
        """Return β for the step after the one that reached `merit`."""
        t = np.where(self.has_risen(merit), 1, self._t)
        self._t, self._merit = (1 + np.sqrt(1 + 4 * t * t)) / 2, merit
        return (t - 1) / self._t


def _steps(
    system: System, weighting: Weighting, rule: Rule, fixed: bool, momentum: bool, known_radius: float | None
) -> Iterator[Iterate]:
    weights = make_weights(system, weighting)
    rays, pixels, threads = weights.rays, weights.pixels, system.threads

    def radius() -> Array:
        found = weights.spectral_radius(system) if known_radius is None else np.array(known_radius)
        return np.broadcast_to(np.where(found > 0, found, 1), system.count)  # ρ = 0: no ray meets the grid

    x, residual = x_before, residual_before = system.start()
    size = rays.squares(system, system.b)
    size[size == 0] = 1
    nesterov, beta, k = Momentum(system), np.zeros(system.count), 0
    while True:
        # A is linear, so the residual at the extrapolated point needs no projection of its own.
        pull = vectors.extrapolate(residual, residual_before, beta, rays.diagonal, threads)
        gradient = system.operator.adjoint(rays.full(pull) if rays.full else pull)
        del pull
        line_step = partial(_line_step, system, weights, (residual, residual_before, beta), gradient)
        state = RelaxationState(k, radius, line_step, *system.by_slice(x, residual))
        step = step_lengths(rule, state, system.count)
        del state, line_step, residual_before
        direction = pixels.full(gradient) if pixels.full else gradient
        bounds = (system.feasible.lower, system.feasible.upper)
        x_before, x = (x, vectors.advance(direction, step, pixels.diagonal, (x, x_before, beta), bounds, threads))
        system.feasible.apply_functions(x)
        residual_before, residual = residual, system.residual(x)
        if not momentum:
            x_before, residual_before = x, residual
        misfit = np.sqrt(rays.squares(system, residual) / size)
        overstepping = fixed and step * radius() > (4 / 3 if momentum else 2)
        yield Iterate(x, residual, {"relaxation": step}, misfit=misfit, overstepping=overstepping)
        k += 1
        if momentum:
            beta = nesterov.next(misfit)


def _line_step(system: System, weights: Weights, residuals: tuple[Array, Array, Array], gradient: Array) -> Array:
    residual = vectors.extrapolate(*residuals, None, system.threads) if residuals[2].any() else residuals[0]
    return ratio(weights.rays.squares(system, residual), weights.pixels.squares(system, gradient))

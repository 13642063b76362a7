"""Training a solver's relaxation, or the factor of the discrepancy principle, on problems whose truth is known."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number, choose
from tomorecon.errors.warning import muted, warn
from tomorecon.projection.projector import as_projector
from tomorecon.simulation.problems import Problem, noise_of
from tomorecon.solvers.art import art
from tomorecon.solvers.cart import cart
from tomorecon.solvers.cgls import cgls
from tomorecon.solvers.engine.operators import as_operator
from tomorecon.solvers.mlem import mlem
from tomorecon.solvers.os_sart import os_sart
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.weighting import WEIGHTINGS
from tomorecon.solvers.sirt import sirt

_RELAXED: dict[str, Callable[..., Result]] = {
    "sirt": sirt,
    **{name: partial(sirt, weighting=name) for name in WEIGHTINGS},
    "art": art,
    "cart": cart,
    "os-sart": os_sart,
}
_SOLVERS: dict[str, dict[str, Callable[..., Result]]] = {
    "relaxation": _RELAXED,
    "discrepancy": {**_RELAXED, "cgls": cgls, "mlem": mlem},
}
_MULTIPLES = np.r_[np.geomspace(0.002, 0.2, 7)[:-1], np.linspace(0.2, 1.8, 9), 1.9, 1.99]  # of 1 / ρ, tried first
_LONGEST_WITH_MOMENTUM = 4 / 3  # times 1 / ρ, where a plain step may reach 2

_Run = Callable[..., Result]  # a solver on one problem


def train(
    problem: Problem | Sequence[Problem],
    what: str = "relaxation",
    *,
    method: str = "sirt",
    noise: float | None = None,
    **options: Any,
) -> float:
    """Return the setting that brings a solver nearest to the truth, for use on similar data whose truth is unknown.

    Parameters
    ----------
    problem : Problem or list of Problem
        With several, such as one object under several draws of the noise, the mean error is made least.
    what : {"relaxation", "discrepancy"}
        ``"relaxation"`` gives the fixed λ, below 2 / ρ, with the least error within `iterations`. Set it with
        ``relaxation=λ``. It belongs to this geometry and weighting, since ρ does.

        ``"discrepancy"`` gives the factor τ with which the rule ``‖b - A x‖ <= τ δ ‖b‖`` stops nearest to the best
        iterate. Set it with ``stop=f"discrepancy:{δ}:{τ}"``.
    method : str
        ``"sirt"``, a SIRT weighting, ``"art"``, ``"cart"`` or ``"os-sart"``. For the factor, also ``"cgls"`` or
        ``"mlem"``.
    noise : float, optional
        δ. The default is the level of the noise that `simulate` or `head_problem` added. For a problem of your own,
        it is ``‖b - A truth‖ / ‖b‖``.
    **options
        Those of the solver, such as `weighting`, `constraint`, `grazing` and `iterations`.

    Returns
    -------
    float

    References
    ----------
    - P. C. Hansen and M. Saxild-Hansen, "AIR Tools: a MATLAB package of algebraic iterative reconstruction methods",
      *Journal of Computational and Applied Mathematics* 236 (2012), 2167–2178.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24, noise=0.05)
    >>> step = tr.train(problem, "relaxation", weighting="sart", iterations=5)
    >>> 1 < step < 2
    True
    >>> factor = tr.train(problem, "discrepancy", weighting="sart")
    >>> tr.sirt(problem.geometry, problem.sinogram, stop=f"discrepancy:0.05:{factor}").stop_reason
    'discrepancy'
    """
    problems: list[Any] = list(problem) if isinstance(problem, list | tuple) else [problem]
    if not problems or not all(isinstance(each, Problem) for each in problems):
        raise InputError("Training needs the truth, so give a Problem or a list of them.")
    solvers = choose("setting to train", what, _SOLVERS)
    solver = choose("method", method, solvers)
    for name in options.keys() & {"reference", "relaxation" if what == "relaxation" else "stop"}:
        raise InputError(f"Training the {what} sets {name} itself, so leave it out.")
    check_integer("iterations", options.get("iterations", 1))
    operators = [as_projector(each.geometry) or each.geometry for each in problems]
    runs = [
        partial(solver, operator, each.sinogram, reference=each.image, **options)
        for operator, each in zip(operators, problems, strict=True)
    ]
    if what == "relaxation":
        return _best_relaxation(runs, bool(options.get("momentum")))
    levels = [_noise_level(each, operator, noise) for operator, each in zip(operators, problems, strict=True)]
    return _best_factor([run() for run in runs], levels)


def _best_relaxation(runs: Sequence[_Run], momentum: bool) -> float:
    """Search a grid, and then between the neighbours of its best point."""
    from scipy.optimize import minimize_scalar

    unit = min(_series(run(relaxation="1/rho", iterations=1).history.relaxation)[0] for run in runs)

    def mean_error(step: float) -> float:
        with muted("divergence"):
            return float(np.mean([_series(run(relaxation=step).history.error).min(initial=1e30) for run in runs]))

    grid = unit * _MULTIPLES * (_LONGEST_WITH_MOMENTUM / 2 if momentum else 1)
    errors = np.array([mean_error(step) for step in grid])
    best = int(errors.argmin())
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(mean_error, bounds=bounds, method="bounded", options={"xatol": 2e-3 * grid[best]})
    return float(found.x if found.fun < errors[best] else grid[best])


def _noise_level(problem: Problem, operator: Any, given: float | None) -> float:
    level = noise_of(problem) if given is None else check_number("noise", given, above=0)
    if level is None:
        data = np.ravel(problem.sinogram)
        exact = as_operator(operator).forward(np.reshape(problem.image, (1, -1)))[0]
        level = float(np.linalg.norm(data - exact) / (np.linalg.norm(data) or 1))
    if level < 1e-12:
        raise InputError("The problem has no noise, so the discrepancy principle has no level. Add some.")
    return level


def _best_factor(results: Sequence[Result], levels: Sequence[float]) -> float:
    """Try one factor between each two at which some run would stop elsewhere."""
    if any(result.stop_reason == "diverged" for result in results):
        raise InputError("The iteration diverged, so there is nothing to train. Shorten its step.")
    errors = [_series(result.history.error) for result in results]
    if any(each.argmin() == len(each) - 1 for each in errors):
        warn(
            "The error was still falling at the last iteration. Allow more, or the factor stops too soon.", stacklevel=3
        )
    # The rule stops at the first iterate whose residual is low enough, so only the lowest so far matters.
    lowest = [np.minimum.accumulate(each.history.residual) / level for each, level in zip(results, levels, strict=True)]
    edges = np.unique(np.concatenate(lowest))
    factors = (edges + np.r_[edges[1:], 1.01 * edges[-1]]) / 2
    total = np.zeros(len(factors))
    for residuals, error in zip(lowest, errors, strict=True):
        stops = np.minimum(np.searchsorted(-residuals, -factors), len(error) - 1)
        total += error[stops]
    return float(factors[total.argmin()])


def _series(values: Array | None) -> Array:
    assert values is not None
    return values

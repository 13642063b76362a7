"""Rules for SIRT's step length λ."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose


class RelaxationState:
    """What a relaxation rule may ask about the coming step. Each value is computed only if it is read.

    Attributes
    ----------
    k : int
        The number of steps taken so far.
    spectral_radius : ndarray, shape (slices,)
        ρ, the spectral radius of ``S Aᵀ M A``.
    line_step : ndarray, shape (slices,)
        ``⟨r, M r⟩ / ⟨g, S g⟩`` with ``r = b - A x`` and ``g = Aᵀ M r``.
    """

    def __init__(self, k: int, spectral_radius: Callable[[], Array], line_step: Callable[[], Array]) -> None:
        self.k, self._spectral_radius, self._line_step = k, spectral_radius, line_step

    @property
    def spectral_radius(self) -> Array:
        return self._spectral_radius()

    @cached_property
    def line_step(self) -> Array:
        return self._line_step()


Rule: TypeAlias = Callable[[RelaxationState], ArrayLike]


@lru_cache(maxsize=1024)
def zeta(k: int) -> float:
    """Return the root in (0, 1) of ``(2k - 1) z^(k-1) - (z^(k-2) + ... + z + 1)``, for k >= 2.

    With ``z = exp(-t)`` and the geometric series summed, the root solves
    ``(k - 1) t = log(1 + (2k - 1)(1 - exp(-t)))``. Nothing cancels there, and the cost does not grow with k.
    """
    t = 2 / (k - 1)  # right of the root; the difference of the two sides is convex, so Newton's method descends
    for _ in range(12):
        inner = -(2 * k - 1) * math.expm1(-t)
        t -= ((k - 1) * t - math.log1p(inner)) / (k - 1 - (2 * k - 1) * math.exp(-t) / (1 + inner))
    return math.exp(-t)


def _psi(second: bool, boost: float) -> Rule:
    def rule(state: RelaxationState) -> Array:
        if state.k < 2:
            return math.sqrt(2) / state.spectral_radius
        root = zeta(state.k)
        return boost * 2 * (1 - root) / ((1 - root**state.k) ** 2 if second else 1) / state.spectral_radius

    return rule


RULES: dict[str, Rule] = {
    "constant": lambda state: 1.9 / state.spectral_radius,
    "line": lambda state: state.line_step,
    "optimal": lambda state: np.minimum(state.line_step, 2 / state.spectral_radius),
    "psi1": _psi(second=False, boost=1),
    "psi2": _psi(second=True, boost=1),
    "zeta": _psi(second=True, boost=1),
    "psi1mod": _psi(second=False, boost=2),
    "psi2mod": _psi(second=True, boost=1.5),
}


def check_unit_relaxation(relaxation: float) -> float:
    """Return λ for a method whose steps are normalised, and which therefore converges for 0 < λ < 2 alone."""
    if check_number("relaxation", relaxation, above=0) >= 2:
        raise InputError(f"relaxation must be below 2, or the iteration diverges. It is {relaxation:g}.")
    return float(relaxation)


def make_rule(relaxation: str | float | Rule, momentum: bool) -> Rule:
    """Return the rule for a name, a number or the caller's own function."""
    if callable(relaxation):
        return relaxation
    if not isinstance(relaxation, str):
        step = check_number("relaxation", relaxation, above=0)
        return lambda state: step
    rule = choose("relaxation", relaxation, RULES)
    if momentum:  # Nesterov's method needs λ <= 1 / ρ
        return lambda state: np.minimum(rule(state), 1 / state.spectral_radius)
    return rule

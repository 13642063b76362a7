"""Rules for the step length λ."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose
from tomorecon.solvers.engine.system import System
from tomorecon.usercode.calling import UserCodeError, name_of, running_user_code


class _SeveralSlicesError(ValueError):
    """A rule has asked a stack for what only one slice has."""


class RelaxationState:
    """What a relaxation rule may ask about the coming step. Each value is computed only if it is read.

    Attributes
    ----------
    k : int
        The number of steps taken so far.
    spectral_radius : float, or ndarray of shape (slices,)
        ρ, the spectral radius of ``S Aᵀ M A``.
    line_step : float, or ndarray of shape (slices,)
        ``⟨r, M r⟩ / ⟨g, S g⟩`` with ``r = b - A x`` and ``g = Aᵀ M r``.
    x, residual : ndarray
        One slice's iterate, and its ``b - A x``. They are read-only.
    """

    def __init__(
        self, k: int, spectral_radius: Callable[[], Array], line_step: Callable[[], Array], x: Array, residual: Array
    ) -> None:
        self.k = k
        self._spectral_radius = spectral_radius
        self._line_step = line_step
        self._x = x  # this and the residual have the slices on their first axis
        self._residual = residual

    @property
    def spectral_radius(self) -> Array:
        return self._spectral_radius()

    @cached_property
    def line_step(self) -> Array:
        return self._line_step()

    @property
    def x(self) -> Array:
        return _only_slice(self._x)

    @property
    def residual(self) -> Array:
        return _only_slice(self._residual)

    def _of_slices(self, as_arrays: bool) -> Iterator["RelaxationState"]:
        """Yield the state of each slice, whose values are numbers or else arrays of one."""
        for index in range(len(self._x)):
            row = slice(index, index + 1)
            place = row if as_arrays else index
            radius = partial(_entry, self, "spectral_radius", place)
            line_step = partial(_entry, self, "line_step", place)
            yield RelaxationState(self.k, radius, line_step, self._x[row], self._residual[row])


def _entry(state: RelaxationState, name: str, place: int | slice) -> Array:
    return getattr(state, name)[place]


def _only_slice(stack: Array) -> Array:
    if len(stack) > 1:
        raise _SeveralSlicesError
    view = stack[0]
    view.flags.writeable = False
    return view


Rule: TypeAlias = Callable[[RelaxationState], ArrayLike]


def _on_the_stack(rule: Rule, state: RelaxationState) -> ArrayLike:
    return rule(state)


def _on_each_slice(rule: Rule, state: RelaxationState, as_arrays: bool = False) -> ArrayLike:
    return np.concatenate([np.ravel(rule(one)) for one in state._of_slices(as_arrays)])


class _CallersRule:
    """A caller's rule, which may be written for a stack's arrays or for one slice's numbers.

    It is called in the first of its two forms until that fails, and from then on in the second.
    """

    _forms: Sequence[Callable[[Rule, RelaxationState], ArrayLike]] = (_on_the_stack, _on_each_slice)

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self.__name__ = name_of(rule)

    def __call__(self, state: RelaxationState) -> ArrayLike:
        if len(self._forms) > 1:
            try:
                return self._forms[0](self._rule, state)
            except (TypeError, ValueError, IndexError):
                self._forms = self._forms[1:]
        return self._forms[0](self._rule, state)


class SliceRule(_CallersRule):
    """A user's rule in a workflow. It sees one slice at a time, so that no slice depends on the others of its slab."""

    _forms = (_on_each_slice, partial(_on_each_slice, as_arrays=True))

    def __call__(self, state: RelaxationState) -> ArrayLike:
        with running_user_code(f"The relaxation rule {name_of(self._rule)}"):
            return super().__call__(state)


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


def multiple_of_radius(relaxation: object) -> float | None:
    """Return c if `relaxation` is the text ``"c/rho"``."""
    if not isinstance(relaxation, str):
        return None
    factor, _, divisor = relaxation.partition("/")
    if divisor.strip() not in ("rho", "ρ"):
        return None
    try:
        value = float(factor)
    except ValueError:
        raise InputError(f"The relaxation {relaxation!r} must begin with a number, as in '1.5/rho'.") from None
    return check_number("The factor of the relaxation", value, above=0)


def is_fixed(relaxation: object) -> bool:
    """Say whether the caller has fixed the step, so that no rule keeps it short enough."""
    return multiple_of_radius(relaxation) is not None or not (isinstance(relaxation, str) or callable(relaxation))


def make_rule(relaxation: str | float | Rule, momentum: bool) -> Rule:
    """Return the rule for a name, a number, ``"c/rho"`` or the caller's own function."""
    if isinstance(relaxation, SliceRule):
        return relaxation
    if callable(relaxation):
        return _CallersRule(relaxation)
    if not isinstance(relaxation, str):
        step = check_number("relaxation", relaxation, above=0)
        return lambda state: step
    if factor := multiple_of_radius(relaxation):
        return lambda state: factor / state.spectral_radius
    rule = choose("relaxation", relaxation, RULES)
    if momentum:  # Nesterov's method needs λ <= 1 / ρ
        return lambda state: np.minimum(rule(state), 1 / state.spectral_radius)
    return rule


def step_lengths(rule: Rule, state: RelaxationState, count: int) -> Array:
    """Return the λ that a rule gives for each of `count` slices."""
    given = rule(state)
    steps = np.asarray(given)
    if steps.dtype.kind not in "iuf" or steps.size not in (1, count) or (steps < 0).any():
        shown = f"an array of shape {steps.shape}" if steps.size > 8 else repr(given)
        raise UserCodeError(
            f"The relaxation rule {name_of(rule)} must return one step >= 0, or one for each slice, not {shown}."
        )
    return np.broadcast_to(steps.astype(float).reshape(-1), count)


FALLING = "falling"
SweepRule: TypeAlias = Callable[[System, int, Array, Array], Array]  # (system, k, x, residual) to each slice's λ


def make_sweep_rule(relaxation: str | float | Rule) -> SweepRule:
    """Return the rule of a method that sweeps over rays, pixels or blocks.

    Its steps are normalised so that ρ = 1, and it therefore converges for 0 < λ < 2 alone.
    """
    if isinstance(relaxation, str) and relaxation != FALLING:
        factor = multiple_of_radius(relaxation)
        if factor is None:
            raise InputError(f"This method's relaxation must be a number, 'falling' or a function, not {relaxation!r}.")
        relaxation = factor
    if is_fixed(relaxation) and check_number("relaxation", relaxation, above=0) >= 2:
        raise InputError(f"relaxation must be below 2, or the iteration diverges. It is {relaxation:g}.")
    rule = _falling if isinstance(relaxation, str) else make_rule(relaxation, momentum=False)

    def steps(system: System, k: int, x: Array, residual: Array) -> Array:
        state = RelaxationState(k, partial(np.ones, system.count), _no_line_step, *system.by_slice(x, residual))
        return step_lengths(rule, state, system.count).copy()

    return steps


def _falling(state: RelaxationState) -> float:
    return 1 / (state.k + 1)


def _no_line_step() -> Array:
    raise InputError("Only SIRT has a line_step. A sweep has no single direction to search along.")

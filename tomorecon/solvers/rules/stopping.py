"""Stopping rules, shared by every solver. Each judges every slice for itself."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.rules.automatic_stop import Roughness, automatic_rule
from tomorecon.solvers.rules.stop_rule import MinimumRule, Pace, StopRule, Verdict
from tomorecon.usercode.calling import UserCodeError, name_of, running_user_code

_SAFETY = 1.02  # on the noise level: the residual of the true image lies just at that level


class StopState(NamedTuple):
    """What a caller's stopping rule sees of one slice, after iteration k. The arrays are read-only."""

    k: int
    x: Array
    residual: Array  # b - A x
    relative_residual: float  # ‖b - A x‖ / ‖b‖, with the ray weights in both norms


_OwnRule: TypeAlias = Callable[[StopState], Any]
Stop: TypeAlias = str | _OwnRule | Sequence[str | _OwnRule] | None


class _Residual(StopRule):
    """``‖r‖ <= value * ‖b‖``."""

    name, default = "residual", 1e-3

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        return Verdict(relative_residual <= self._value)


class _Discrepancy(StopRule):
    """Morozov's principle: the residual has come down to the relative noise level."""

    name, default = "discrepancy", None
    takes_factor = True

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        return Verdict(relative_residual <= self._value)


class _Change(StopRule):
    """``‖x_k - x_(k-1)‖ <= value * ‖x_k‖``."""

    name, default = "change", 1e-4
    _previous: Array

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        change = x - (self._system.start()[0] if k == 1 else self._previous)
        self._previous = x
        return Verdict(self._system.dots(change, change) <= self._value**2 * self._system.dots(x, x))


class _MonotoneError(StopRule):
    """``⟨r_(k-1), r_(k-1) + r_k⟩ / (2 ‖r_(k-1)‖)`` has come down to the noise level."""

    name, default = "monotone-error", None
    takes_factor = True
    _previous: Array

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        system = self._system
        previous = system.start()[1] if k == 1 else self._previous
        self._previous = residual
        size = system.data_norms(previous)
        measure = (size + ratio(system.dots(previous, residual, system.weights), size)) / 2
        # With a step near 2 / ρ the residual flips its sign, and the measure vanishes while both are still large.
        level = self._value
        return Verdict((measure <= level * system.data_norms(system.b)) & (relative_residual <= 1.25 * level))


class _CallersRule(StopRule):
    """The caller's function, which sees one slice at a time."""

    def __init__(self, function: _OwnRule, system: System, pace: Pace) -> None:
        super().__init__(0, system, pace)
        self._function = function
        self._stopped = np.zeros(system.count, bool)
        self.name = name_of(function).replace("<lambda>", "rule")

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        what = f"The stopping rule {name_of(self._function)}"
        images, residuals = self._system.by_slice(x, residual)
        images.flags.writeable = residuals.flags.writeable = False
        for index in np.flatnonzero(~self._stopped):
            with running_user_code(what):
                answer = self._function(StopState(k, images[index], residuals[index], float(relative_residual[index])))
            if answer is not None and (np.size(answer) != 1 or np.ravel(answer)[0] not in (True, False)):
                shown = repr(answer) if np.size(answer) == 1 else f"an array of shape {np.shape(answer)}"
                raise UserCodeError(f"{what} must return True or False, not {shown}.")
            self._stopped[index] = bool(answer)
        return Verdict(self._stopped.copy())


class _Periodogram(MinimumRule):
    """The residual is nearest to white noise, by its normalised cumulative periodogram along each view."""

    name, default = "ncp", 0

    def score(self, k: int, x: Array, residual: Array, previous: Array) -> Array:
        system, residual = self._system, residual + previous
        views = (residual if system.weights is None else residual * np.sqrt(system.weights)).reshape(
            system.count, -1, system.operator.data_shape[-1]
        )
        scores = np.zeros(system.count)
        for index, sinogram in enumerate(views):
            some = sinogram[:: len(sinogram) // 4096 | 1]  # a volume has a line for each row of each view
            power = np.cumsum(abs(np.fft.rfft(some.astype(float))[:, 1:]) ** 2, axis=1)
            white = np.arange(1, power.shape[1] + 1) / max(power.shape[1], 1)
            scores[index] = np.linalg.norm(ratio(power, power[:, -1:]) - white, axis=1).mean()
        return scores


class _HeldOut(MinimumRule):
    """Cross-validation: keep a share of the rays from the solver, and find where it predicts them best."""

    name, default = "held-out", 0.05

    def withhold(self, system: System) -> System:
        self._rays = held_out_rays(system, self._value)
        weights = np.ones((1, system.b.shape[1]), system.dtype) if system.weights is None else system.weights.copy()
        self._weights = np.ascontiguousarray(weights[:, self._rays])
        weights[:, self._rays] = 0
        return system.with_weights(weights)

    def score(self, k: int, x: Array, residual: Array, previous: Array) -> Array:
        missed = np.take(residual, self._rays, axis=1)
        return np.sqrt(self._system.dots(missed, missed, self._weights))


def held_out_rays(system: System, share: float) -> Array:
    """Return the indices of one ray, drawn with a fixed seed, from each run of ``1 / share`` rays."""
    if not 0 < share <= 0.5:
        raise InputError(f"The share of held-out rays must be above 0 and at most 0.5, not {share:g}.")
    run = round(1 / share)
    runs = system.b.shape[1] // run
    return np.arange(runs) * run + np.random.default_rng(0).integers(run, size=runs)


STOP_RULES: dict[str, type[StopRule] | None] = {
    "none": None,
    **{
        rule.name: rule
        for rule in (Roughness, _HeldOut, _Periodogram, _Residual, _Change, _Discrepancy, _MonotoneError)
    },
}


def parse_stop(stop: Stop) -> list[Callable[[System, Pace], StopRule]]:
    """Return what makes each rule in ``"name"``, ``"name:value"``, several joined by commas, a function, or a list."""
    if stop is None:
        return []
    if callable(stop):
        stop = [stop]
    if not isinstance(stop, str | list | tuple):
        raise InputError(f"stop must be a function or a rule's name, such as 'auto' or 'residual:1e-3', not {stop!r}.")
    makers: list[Callable[[System, Pace], StopRule]] = []
    for given in stop.split(",") if isinstance(stop, str) else stop:
        if callable(given):
            makers.append(partial(_CallersRule, given))
            continue
        name, *values = str(given).strip().removesuffix(":").split(":")
        rule = choose("stopping rule", name, STOP_RULES)
        if rule is Roughness:
            _value_of(rule, values)
            makers.append(automatic_rule)
        elif rule is not None:
            makers.append(partial(rule, _value_of(rule, values)))
    return makers


def _value_of(rule: type[StopRule], texts: list[str]) -> float:
    """Return a rule's value. A noise level comes multiplied by its factor."""
    name = rule.name
    if texts and rule.default == 0:
        raise InputError(f"The stopping rule {name} takes no value.")
    if len(texts) > (2 if rule.takes_factor else 1):
        raise InputError(f"The stopping rule {name} has too many values: {':'.join(texts)}.")
    if not texts:
        if rule.default is None:
            raise InputError(f"The stopping rule {name} needs the relative noise level, as in '{name}:0.05'.")
        return rule.default
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        raise InputError(f"The value in the stopping rule {':'.join([name, *texts])!r} must be a number.") from None
    value, *factor = (check_number(f"The value of the stopping rule {name}", each, minimum=0) for each in numbers)
    if rule.takes_factor:
        return value * (factor[0] if factor else _SAFETY)
    return value


def make_stop_rules(stop: Stop, system: System, pace: Pace) -> list[StopRule]:
    """Return fresh rules for one run."""
    return [make(system, pace) for make in parse_stop(stop)]

"""Stopping rules, shared by every solver. Each judges every slice for itself."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.compiled import summing_kernel
from tomorecon.errors import InputError, check_number, choose
from tomorecon.solvers.system import System, ratio
from tomorecon.solvers.vectors import piecewise

Stop: TypeAlias = str | Sequence[str] | None

_SAFETY = 1.02  # on the noise level: the residual of the true image lies just at that level


class Verdict(NamedTuple):
    stop: Array
    best: Array | bool = True  # False where an earlier iterate should be returned instead of this one


class StopRule:
    """A rule, with the state of one run. It is written ``name`` or ``name:value``."""

    name: ClassVar[str]
    default: ClassVar[float | None]  # of the value; None if it must be given

    def __init__(self, value: float, system: System) -> None:
        self._value, self._system = value, system

    def withhold(self, system: System) -> System:
        """Return the equations that the solver may use."""
        return system

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        raise NotImplementedError


class _Residual(StopRule):
    """``‖r‖ <= value * ‖b‖``."""

    name, default = "residual", 1e-3

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        return Verdict(relative_residual <= self._value)


class _Discrepancy(StopRule):
    """Morozov's principle: the residual has come down to the relative noise level."""

    name, default = "discrepancy", None

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        return Verdict(relative_residual <= _SAFETY * self._value)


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
    _previous: Array

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        system = self._system
        previous = system.start()[1] if k == 1 else self._previous
        self._previous = residual
        size = system.data_norms(previous)
        measure = (size + ratio(system.dots(previous, residual, system.weights), size)) / 2
        return Verdict(measure <= _SAFETY * self._value * system.data_norms(system.b))


class _Minimum(StopRule):
    """Return the iterate at which a score was lowest, once a while has passed without a lower one."""

    def __init__(self, value: float, system: System) -> None:
        super().__init__(value, system)
        self._lowest, self._lowest_at = np.full(system.count, np.inf), np.zeros(system.count, int)

    def score(self, k: int, residual: Array) -> Array:
        raise NotImplementedError

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        score, exact = self.score(k, residual), relative_residual == 0
        best = (score < self._lowest) | exact | (k == 1)
        self._lowest[best], self._lowest_at[best] = score[best], k
        return Verdict((k - self._lowest_at >= 3 + self._lowest_at // 4) | exact, best)


class _Roughness(_Minimum):
    """The residual has stopped getting rougher, by the Durbin-Watson statistic along the detector.

    While the iteration removes signal, which is smooth, what is left gets rougher. Once it starts to fit
    noise, or the pixel model's own error, that trend ends. `value` is the least growth that still counts,
    as ``d log(roughness) / d log(k)``.
    """

    name, default = "auto", 0.03
    _previous: Array

    def score(self, k: int, residual: Array) -> Array:
        system = self._system
        if k == 1:
            self._previous, self._toll = system.start()[1], np.zeros(system.count)
        # Adding the last residual cancels the sign-flipping mode that a step near 2 / ρ leaves behind.
        sums = piecewise(_roughness, system.threads, residual, self._previous, system.weights)
        self._previous = residual
        differences, squares = np.reshape(sums, (system.count, -1, 2)).sum(axis=1).T
        roughness = ratio(differences, squares)
        # White noise has roughness 2. Beyond it, only the grid's aliasing is left, so ask for more growth.
        self._toll += np.log(k / max(k - 1, 1)) * (self._value + np.maximum(roughness - 2, 0) / 4)
        return self._toll - np.log(roughness + 1e-30)


@summing_kernel
def _roughness(new: Array, old: Array, weights: Array) -> tuple[float, float]:
    differences = squares = 0.0
    for i in range(len(new) - 1):
        here, beside = np.float64(new[i] + old[i]), np.float64(new[i + 1] + old[i + 1])
        weight = min(weights[i], weights[i + 1]) if len(weights) > 1 else 1.0
        differences += weight * (beside - here) ** 2
        squares += weight * (here * here + beside * beside) / 2
    return differences, squares


class _Periodogram(_Minimum):
    """The residual is nearest to white noise, by its normalised cumulative periodogram along each view."""

    name, default = "ncp", 0.0

    def score(self, k: int, residual: Array) -> Array:
        system = self._system
        views = (residual if system.weights is None else residual * np.sqrt(system.weights)).reshape(
            system.count, -1, system.operator.data_shape[-1]
        )
        scores = np.zeros(system.count)
        for index, sinogram in enumerate(views):
            power = np.cumsum(abs(np.fft.rfft(sinogram.astype(float))[:, 1:]) ** 2, axis=1)
            white = np.arange(1, power.shape[1] + 1) / max(power.shape[1], 1)
            scores[index] = np.linalg.norm(ratio(power, power[:, -1:]) - white, axis=1).mean()
        return scores


class _HeldOut(_Minimum):
    """Cross-validation: keep a share of the rays from the solver, and find where it predicts them best."""

    name, default = "held-out", 0.05

    def withhold(self, system: System) -> System:
        self._rays = held_out_rays(system, self._value)
        weights = np.ones((1, system.b.shape[1]), system.dtype) if system.weights is None else system.weights.copy()
        self._weights = np.ascontiguousarray(weights[:, self._rays])
        weights[:, self._rays] = 0
        return system.with_weights(weights)

    def score(self, k: int, residual: Array) -> Array:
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
        for rule in (_Roughness, _HeldOut, _Periodogram, _Residual, _Change, _Discrepancy, _MonotoneError)
    },
}


def parse_stop(stop: Stop) -> list[tuple[type[StopRule], float]]:
    """Return the rules and values in ``"name"``, ``"name:value"``, several joined by commas, or a list."""
    if stop is None:
        return []
    if not isinstance(stop, str | list | tuple):
        raise InputError(f"stop must be a rule's name, such as 'auto' or 'residual:1e-3', not {stop!r}.")
    parsed = []
    for text in stop.split(",") if isinstance(stop, str) else stop:
        name, _, given = str(text).strip().partition(":")
        rule = choose("stopping rule", name, STOP_RULES)
        if rule is None:
            continue
        try:
            value = float(given) if given else rule.default
        except ValueError:
            raise InputError(f"The value in the stopping rule {text!r} must be a number.") from None
        if value is None:
            raise InputError(f"The stopping rule {name} needs the relative noise level, as in '{name}:0.05'.")
        parsed.append((rule, check_number(f"The value of the stopping rule {name}", value, minimum=0)))
    return parsed


def make_stop_rules(stop: Stop, system: System) -> list[StopRule]:
    """Return fresh rules for one run."""
    return [rule(value, system) for rule, value in parse_stop(stop)]

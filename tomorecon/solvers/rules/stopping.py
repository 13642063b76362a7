"""Stopping rules, shared by every solver. Each judges every slice for itself."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number, choose
from tomorecon.machine.compiled import summing_kernel
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.engine.vectors import piecewise

Stop: TypeAlias = str | Sequence[str] | None

_SAFETY = 1.02  # on the noise level: the residual of the true image lies just at that level


class Verdict(NamedTuple):
    stop: Array
    best: Array | bool = True  # False where an earlier iterate should be returned instead of this one


class StopRule:
    """A rule, with the state of one run. It is written ``name`` or ``name:value``."""

    name: ClassVar[str]
    default: ClassVar[float | None]  # of the value; None if it must be given, and 0 if the rule takes none

    def __init__(self, value: float, system: System, accelerated: bool) -> None:
        self._value, self._system, self._accelerated = value, system, accelerated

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
        # With a step near 2 / ρ the residual flips its sign, and the measure vanishes while both are still large.
        level = _SAFETY * self._value
        return Verdict((measure <= level * system.data_norms(system.b)) & (relative_residual <= 1.25 * level))


class _Minimum(StopRule):
    """Return the iterate at which a score was lowest, once a while has passed without a lower one."""

    def __init__(self, value: float, system: System, accelerated: bool) -> None:
        super().__init__(value, system, accelerated)
        self._previous: Array | None = None
        self._swinging = np.ones(system.count, bool)
        self._lowest, self._lowest_at = np.full(system.count, np.inf), np.zeros(system.count, int)

    def score(self, k: int, residual: Array, previous: Array) -> Array:
        """Judge a residual. Its sum with the `previous` one is free of the mode that flips its sign."""
        raise NotImplementedError

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        system = self._system
        previous, self._previous = system.start()[1] if self._previous is None else self._previous, residual
        score, exact = self.score(k, residual, previous), relative_residual == 0
        # A step near 2 / ρ makes the image's mean overshoot and undershoot in turn. Wait until that is minor.
        swinging = system.dots(residual, previous, system.weights) < -0.2 * system.data_norms(residual) ** 2
        if k > 2 and not self._accelerated:  # a later swing comes from a line search, and never dies out
            swinging &= self._swinging
        self._swinging = swinging | (k <= 2)
        best = (score < self._lowest) | exact | swinging | (k == 1)
        self._lowest[best], self._lowest_at[best] = score[best], k
        return Verdict((k - self._lowest_at >= 3 + self._lowest_at // 4) | exact, best)


class _Roughness(_Minimum):
    """The residual has stopped getting rougher, by the Durbin-Watson statistic along the detector.

    While the iteration removes signal, which is smooth, what is left gets rougher. Once it starts to fit
    noise, or the pixel model's own error, that trend ends. The constants are empirical.
    """

    name, default = "auto", 0
    _toll: Array | float = 0.0
    _squares: Array | float = np.inf

    def score(self, k: int, residual: Array, previous: Array) -> Array:
        system = self._system
        sums = piecewise(_roughness, system.threads, residual, previous, system.weights)
        differences, squares = np.reshape(sums, (system.count, -1, 2)).sum(axis=1).T
        roughness = ratio(differences, squares)
        # A residual that is plainly smooth and still falls fast is signal, whichever way its roughness goes.
        self._lowest[(roughness < 0.5) & (squares * k < self._squares * (k - 1 or 1))] = np.inf
        self._squares = squares
        # The least growth that counts, in d log(roughness) / d log(k). White noise has roughness 2, and beyond
        # that only the grid's aliasing is left to fit. A constraint keeps noise out for longer, so with one, and
        # enough rays, a residual that still falls counts as progress too.
        if system.feasible.free:
            least, credit = 0.03 + 0.25 * np.maximum(roughness - 2, 0), 0.0
        else:
            least = 0.1 + 0.6 * np.maximum(roughness - 2.1, 0)
            credit = 0.25 * min(np.divide(*system.operator.shape), 1) ** 2
        self._toll = self._toll + least * np.log(k / max(k - 1, 1)) * (1 if self._accelerated else 0.5)
        return self._toll - np.log(roughness + 1e-30) + credit * np.log(squares + 1e-300)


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

    name, default = "ncp", 0

    def score(self, k: int, residual: Array, previous: Array) -> Array:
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


class _HeldOut(_Minimum):
    """Cross-validation: keep a share of the rays from the solver, and find where it predicts them best."""

    name, default = "held-out", 0.05

    def withhold(self, system: System) -> System:
        self._rays = held_out_rays(system, self._value)
        weights = np.ones((1, system.b.shape[1]), system.dtype) if system.weights is None else system.weights.copy()
        self._weights = np.ascontiguousarray(weights[:, self._rays])
        weights[:, self._rays] = 0
        return system.with_weights(weights)

    def score(self, k: int, residual: Array, previous: Array) -> Array:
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
        if given and rule.default == 0:
            raise InputError(f"The stopping rule {name} takes no value.")
        try:
            value = float(given) if given else rule.default
        except ValueError:
            raise InputError(f"The value in the stopping rule {text!r} must be a number.") from None
        if value is None:
            raise InputError(f"The stopping rule {name} needs the relative noise level, as in '{name}:0.05'.")
        parsed.append((rule, check_number(f"The value of the stopping rule {name}", value, minimum=0)))
    return parsed


def make_stop_rules(stop: Stop, system: System, accelerated: bool) -> list[StopRule]:
    """Return fresh rules for one run."""
    return [rule(value, system, accelerated) for rule, value in parse_stop(stop)]

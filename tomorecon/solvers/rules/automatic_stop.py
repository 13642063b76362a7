"""The automatic stop, which needs no noise level."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import summing_kernel
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.engine.vectors import piecewise
from tomorecon.solvers.rules.stop_rule import MinimumRule, Pace, StopRule, Verdict


class Roughness(MinimumRule):
    """The residual has stopped getting rougher, by the Durbin-Watson statistic along the detector.

    While the iteration removes signal, which is smooth, what is left gets rougher. Once it starts to fit
    noise, or the pixel model's own error, that trend ends. The constants are empirical.
    """

    name, default = "auto", 0
    _toll: Array | float = 0.0
    _squares: Array | float = np.inf

    def score(self, k: int, x: Array, residual: Array, previous: Array) -> Array:
        system = self._system
        roughness, squares = _durbin_watson(system, residual, previous)
        # A residual that is plainly smooth and still falls fast is signal, whichever way its roughness goes.
        self._lowest[(roughness < 0.5) & (squares * k < self._squares * (k - 1 or 1))] = np.inf
        least, credit = _least_growth(system, roughness)
        toll = least * np.log(k / max(k - 1, 1)) * (1 if self._accelerated else 0.5)
        # Pixels that both bounds hold cannot fit noise. As far as they fill the object, any better fit is progress.
        held = _share_at_upper_bound(system, x)
        fall = np.log((squares + 1e-300) / (self._squares + 1e-300)) if k > 1 else 0.0
        self._toll = self._toll + (1 - held) * toll + held * fall
        self._squares = squares
        return self._toll - np.log(roughness + 1e-30) + credit * np.log(squares + 1e-300)


class _RoughnessOfRecords(StopRule):
    """`Roughness` for an erratic method. It judges only the iterates that fit the data better than all before."""

    name = "auto"
    _PATIENCE = 3  # such iterates
    _SPEED = 1.5  # multiplies the least growth, since the long steps get further than even an accelerated method's

    def __init__(self, system: System, pace: Pace) -> None:
        super().__init__(0, system, pace)
        self._record = np.full(system.count, np.inf)
        self._record_at = np.ones(system.count)
        self._toll = np.zeros(system.count)
        self._lowest = np.full(system.count, np.inf)
        self._records_since = np.zeros(system.count, int)

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        is_record = relative_residual < self._record
        roughness, squares = _durbin_watson(self._system, residual, residual)
        least, credit = _least_growth(self._system, roughness)
        toll = self._SPEED * least * np.log(k / self._record_at)
        fall = 2 * np.log((relative_residual + 1e-300) / (self._record + 1e-300)) if k > 1 else 0.0
        held = _share_at_upper_bound(self._system, x)
        self._toll += np.where(is_record, (1 - held) * toll + held * fall, 0)
        score = self._toll - np.log(roughness + 1e-30) + credit * np.log(squares + 1e-300)
        is_signal = (roughness < 0.5) & (relative_residual**2 * k < self._record**2 * self._record_at)
        best = is_record & ((score < self._lowest) | is_signal)
        self._lowest[best] = score[best]
        self._records_since = np.where(best, 0, self._records_since + is_record)
        self._record[is_record] = relative_residual[is_record]
        self._record_at[is_record] = k
        has_stalled = k > 2 * self._record_at + 20
        return Verdict((self._records_since >= self._PATIENCE) | has_stalled | (relative_residual == 0), best)


def _durbin_watson(system: System, one: Array, other: Array) -> tuple[Array, Array]:
    """Return the roughness of the sum of two residuals along the detector, and its sum of squares."""
    sums = piecewise(_roughness, system.threads, one, other, system.weights)
    differences, squares = np.reshape(sums, (system.count, -1, 2)).sum(axis=1).T
    return ratio(differences, squares), squares


def _least_growth(system: System, roughness: Array) -> tuple[Array, float]:
    """Return the least d log(roughness) / d log(k) that counts as progress, and the credit for a falling residual.

    White noise has roughness 2, and beyond that only the grid's aliasing is left to fit. A constraint keeps noise out
    for longer, so with one, and enough rays, a residual that still falls counts as progress too.
    """
    if system.feasible.free:
        return 0.03 + 0.25 * np.maximum(roughness - 2, 0), 0.0
    return 0.1 + 0.6 * np.maximum(roughness - 2.1, 0), 0.25 * min(np.divide(*system.operator.shape), 1) ** 2


def _share_at_upper_bound(system: System, x: Array) -> Array | float:
    """Return the share of each slice's pixels above the lower bound that have reached the upper one."""
    lower, upper = system.feasible.lower, system.feasible.upper
    if lower is None or upper is None:
        return 0.0
    is_above = x > lower
    return np.count_nonzero(is_above & (x >= upper), axis=1) / np.maximum(np.count_nonzero(is_above, axis=1), 1)


@summing_kernel
def _roughness(new: Array, old: Array, weights: Array) -> tuple[float, float]:
    differences = squares = 0.0
    for i in range(len(new) - 1):
        here, beside = np.float64(new[i] + old[i]), np.float64(new[i + 1] + old[i + 1])
        weight = min(weights[i], weights[i + 1]) if len(weights) > 1 else 1.0
        differences += weight * (beside - here) ** 2
        squares += weight * (here * here + beside * beside) / 2
    return differences, squares


def automatic_rule(system: System, pace: Pace) -> StopRule:
    return _RoughnessOfRecords(system, pace) if pace is Pace.ERRATIC else Roughness(0, system, pace)

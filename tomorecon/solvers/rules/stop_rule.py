"""What every stopping rule is, and the kind that waits for the minimum of a score."""

from enum import Enum
from typing import ClassVar, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.engine.system import System


class Pace(Enum):
    """How a method advances, which the automatic stop must know."""

    STEADY = "Each step reduces the residual a little."
    ACCELERATED = "It gets as far in k steps as a steady method in k²."
    ERRATIC = "It is a line search under a constraint, whose long steps overshoot."


class Verdict(NamedTuple):
    stop: Array
    best: Array | bool = True  # False where an earlier iterate should be returned instead of this one


class StopRule:
    """A rule, with the state of one run. It is written ``name`` or ``name:value``."""

    name: str
    default: ClassVar[float | None]  # of the value; None if it must be given, and 0 if the rule takes none
    takes_factor: ClassVar[bool] = False  # whether the value is a noise level, and is written ``noise[:factor]``

    def __init__(self, value: float, system: System, pace: Pace) -> None:
        self._value = value
        self._system = system
        self._accelerated = pace is Pace.ACCELERATED

    def withhold(self, system: System) -> System:
        """Return the equations that the solver may use."""
        return system

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        raise NotImplementedError


class MinimumRule(StopRule):
    """Return the iterate at which a score was lowest, once a while has passed without a lower one."""

    def __init__(self, value: float, system: System, pace: Pace) -> None:
        super().__init__(value, system, pace)
        self._previous: Array | None = None
        self._swinging = np.ones(system.count, bool)
        self._lowest, self._lowest_at = np.full(system.count, np.inf), np.zeros(system.count, int)

    def score(self, k: int, x: Array, residual: Array, previous: Array) -> Array:
        """Judge a residual. Its sum with the `previous` one is free of the mode that flips its sign."""
        raise NotImplementedError

    def judge(self, k: int, x: Array, residual: Array, relative_residual: Array) -> Verdict:
        system = self._system
        previous, self._previous = system.start()[1] if self._previous is None else self._previous, residual
        score, exact = self.score(k, x, residual, previous), relative_residual == 0
        # A step near 2 / ρ makes the image's mean overshoot and undershoot in turn. Wait until that is minor.
        swinging = system.dots(residual, previous, system.weights) < -0.2 * system.data_norms(residual) ** 2
        if k > 2 and not self._accelerated:  # a later swing comes from a line search, and never dies out
            swinging &= self._swinging
        self._swinging = swinging | (k <= 2)
        best = (score < self._lowest) | exact | swinging | (k == 1)
        self._lowest[best], self._lowest_at[best] = score[best], k
        return Verdict((k - self._lowest_at >= 3 + self._lowest_at // 4) | exact, best)

"""Telling a run that diverges from one that merely fits badly."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.engine.system import System

_EXPLODED = 1e3  # times the starting residual
_MEMORY = 3  # iterations: a constraint can turn growth into a cycle between a wild iterate and a blank one


class Watch:
    """Follows each slice's residual. `exploded` ends a run at once, and `unsound` marks how it has ended."""

    def __init__(self, system: System, size: Array) -> None:
        # The start, or the nearest image that the constraint allows, may itself be far from the data.
        start = system.feasible.project(system.start()[0])
        self._limit = np.fmax(system.data_norms(system.residual(start)) / size, 1) if start.any() else 1.0
        self._misfit, self._wild_at = np.full(system.count, np.inf), np.full(system.count, -_MEMORY)
        self._has_risen = self.exploded = self.unsound = np.zeros(system.count, bool)

    def update(self, k: int, residual: Array, misfit: Array | None, overstepping: Array | bool) -> None:
        """Take the relative residual, the same in the method's own norm, and whether its step is too long."""
        misfit = residual if misfit is None else misfit
        self.exploded = ~(np.isfinite(misfit) & (residual <= _EXPLODED * self._limit))
        self._has_risen = self._has_risen | (misfit > (1 + 1e-4) * self._misfit)
        wild = np.minimum(residual, misfit) > 1.001 * self._limit  # worse than no iteration at all
        self._wild_at[wild], self._misfit = k, misfit
        lost = (k - self._wild_at < _MEMORY) & (residual > 0.9 * self._limit)
        self.unsound = self.exploded | lost | (overstepping & self._has_risen)

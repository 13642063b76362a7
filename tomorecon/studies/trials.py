"""One method on one problem, watched at every iteration."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tomorecon.arrays import Array
from tomorecon.planning.solver import Solver
from tomorecon.solvers.result import Result


@dataclass(frozen=True)
class Trial:
    """A run, with its best iterate by some measure of error."""

    result: Result
    seconds: float  # of the solver alone, without set-up that a projector remembers
    errors: Array  # after each iteration
    best_iteration: int
    best_error: float
    best_image: Array

    @property
    def diverged(self) -> bool:
        return self.result.stop_reason == "diverged"


def run_trial(solver: Solver, sinogram: Array, bad: Array | None, error_of: Callable[[Array], float]) -> Trial:
    """Run `solver`, and measure each iterate with `error_of`."""
    errors: list[float] = []
    best, measuring = (0, np.inf, np.zeros(solver.geometry.shape)), 0.0

    def watch(iteration: int, x: Array) -> None:
        nonlocal best, measuring
        began = time.perf_counter()
        errors.append(error_of(x))
        if errors[-1] < best[1]:
            best = (iteration, errors[-1], x)
        measuring += time.perf_counter() - began

    solver.solve(sinogram, bad, iterations=1)  # so that compiling is not timed
    began = time.perf_counter()
    result = solver.solve(sinogram, bad, watch)
    seconds = time.perf_counter() - began - measuring
    if not solver.method.iterative:
        best = (0, error_of(result.x), result.x)
    return Trial(result, seconds, np.array(errors), *best)

"""One method on one problem, watched at every iteration."""

import time
from dataclasses import dataclass

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.result import Result
from tomorecon.studies.subjects import Task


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


def run_trial(task: Task) -> Trial:
    """Run a task, and measure each iterate."""
    geometry = task.transform.geometry
    errors: list[float] = []
    stack = task.sinogram.shape[: -len(geometry.sinogram_shape)]
    best, measuring = (0, np.inf, np.zeros((*stack, *geometry.shape))), 0.0

    def watch(iteration: int, x: Array) -> None:
        nonlocal best, measuring
        began = time.perf_counter()
        errors.append(task.error_of(x))
        if errors[-1] < best[1]:
            best = (iteration, errors[-1], x)
        measuring += time.perf_counter() - began

    task.warm_up()
    began = time.perf_counter()
    result = task.run(watch)
    seconds = time.perf_counter() - began - measuring
    if not errors and result.stop_reason != "diverged":  # it showed no iterates
        best = (result.iterations, task.error_of(result.x), result.x)
    return Trial(result, seconds, np.array(errors), *best)

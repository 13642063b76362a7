"""One method on one problem, watched at every iteration."""

import math
import time
from dataclasses import dataclass

import numpy as np

from tomorecon.arrays import Array
from tomorecon.methods.method import Ending
from tomorecon.solvers.result import Result
from tomorecon.studies.cost import counted_costs, usual_costs
from tomorecon.studies.subjects import Task

Curve = list[float | None]

# The values after each iteration, by their name in curves.csv. In a row, "_curve" is added to the name.
CURVES = ("projections", "error", "residual", "relaxation", "relaxation_times_rho")


@dataclass(frozen=True)
class Trial:
    """A run, with its best iterate by some measure of error."""

    result: Result
    seconds: float  # of the solver alone, without set-up that a projector remembers
    errors: Array  # after each iteration that was run. A stopping rule may look past the one that it returns
    projections: Array | None  # used up to each of those
    final_error: float
    best_iteration: int
    best_error: float
    best_image: Array

    @property
    def diverged(self) -> bool:
        return self.result.stop_reason == "diverged"

    def curves(self, spectral_radius: float | None) -> dict[str, Curve]:
        """Return each of `CURVES`, as JSON can hold it. One that is unknown is empty."""
        history = self.result.history
        residual, relaxation = (_of_middle_slice(values) for values in (history.residual, history.relaxation))
        scaled = None if relaxation is None or spectral_radius is None else relaxation * spectral_radius
        series = (self.projections, self.errors, residual, relaxation, scaled)
        return {name: _as_list(values, len(self.errors)) for name, values in zip(CURVES, series, strict=True)}


def _of_middle_slice(values: Array | None) -> Array | None:
    return values[:, values.shape[1] // 2] if values is not None and values.ndim == 2 else values


def _as_list(values: Array | None, longest: int) -> Curve:
    if values is None:
        return []
    return [value if math.isfinite(value) else None for value in values[:longest].tolist()]


class _Watcher:
    """The callback that measures each iterate, and keeps the best."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.errors: list[float] = []
        self.counts: list[int] = []
        self.seconds = 0.0
        self.best_iteration = 0
        self.best_error = np.inf
        self.best_image: Array | None = None

    def __call__(self, iteration: int, x: Array) -> None:
        began = time.perf_counter()
        self.counts.append(self._task.products())
        self.errors.append(self._task.error_of(x))
        self.offer(iteration, self.errors[-1], x)
        self.seconds += time.perf_counter() - began

    def offer(self, iteration: int, error: float, x: Array) -> None:
        if error < self.best_error:
            self.best_iteration = iteration
            self.best_error = error
            self.best_image = x


def run_trial(task: Task) -> Trial:
    """Run a task, and measure each iterate."""
    watcher = _Watcher(task)
    began = time.perf_counter()
    result = task.run(watcher)
    seconds = time.perf_counter() - began - watcher.seconds
    final_error = np.inf
    if result.stop_reason != "diverged":  # the result need not be an iterate that was shown
        final_error = task.error_of(result.x)
        watcher.offer(result.iterations, final_error, result.x)
    is_own = task.solver.method.ending is Ending.OWN
    return Trial(
        result=result,
        seconds=seconds,
        errors=np.array(watcher.errors),
        projections=counted_costs(watcher.counts) if is_own else usual_costs(len(watcher.errors)),
        final_error=final_error,
        best_iteration=watcher.best_iteration,
        best_error=watcher.best_error,
        best_image=np.zeros_like(result.x) if watcher.best_image is None else watcher.best_image,
    )

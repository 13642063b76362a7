"""The unit of work: read, prepare and solve one slab of slices. It runs here or on a worker."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry import FanBeam
from tomorecon.memory import format_bytes
from tomorecon.preprocessing.extent import extend_views
from tomorecon.preprocessing.profiles import noise_level
from tomorecon.projection.coverage import detector_sides, mirrored_sides
from tomorecon.projection.layout import LANES
from tomorecon.solvers.driver import Callback
from tomorecon.solvers.result import History, Result, overall_reason
from tomorecon.workflows.methods import Solver
from tomorecon.workflows.plan import Plan

# Python, the libraries and the compiler. It is a constant so that a budget always gives the same slabs.
PROCESS_BYTES = 280 * 2**20

Outcome = dict[str, Any]  # a slab's `Result` without its images, as JSON can hold it


class PlanSolver(Solver):
    """A `Solver` for the sinograms that a plan prepares. It solves on the grid with the margin."""

    def __init__(self, plan: Plan, options: Mapping[str, Any], threads: int | None = None) -> None:
        super().__init__(options, plan.geometry, threads)
        self._extension = (0, 0)
        if plan.decisions.margin and not self.method.iterative:
            # FBP has no unknowns to put outside the view, so the views are continued instead.
            geometry = self.geometry
            zoom = geometry.magnification if isinstance(geometry, FanBeam) else 1
            reach = geometry.shape[0] / 2 * geometry.pixel_size * zoom / geometry.ray_spacing
            missing = np.ceil(np.maximum(reach - detector_sides(geometry), 0))
            before, after = np.where(mirrored_sides(geometry), 0, missing).astype(int)
            self._extension = (int(before), int(after))
            self.geometry = geometry.replace(n_rays=geometry.n_rays + before + after, center=geometry.center + before)

    def solve(
        self, sinograms: Array, bad: Array | None = None, callback: Callback | None = None, **changes: Any
    ) -> Result:
        if any(self._extension):
            sinograms = extend_views(sinograms, self.geometry.center - self._extension[0], *self._extension)
        return super().solve(sinograms, bad, callback, **changes)


@dataclass(frozen=True, eq=False)
class SlabJob:
    """All that a process needs to compute any slab of one run."""

    plan: Plan
    options: Mapping[str, Any]
    threads: int | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], callback: Callback | None = None) -> tuple[Array, Outcome]:
        """Return the images of the slices from ``span[0]`` to ``span[1]``, and how they came about."""
        sinograms, bad, n_bad = self.plan.prepare(*span)
        result = self._solver().solve(sinograms, bad, callback)
        if result.stop_reason == "diverged":
            row = span[0] + result.slice_stop_reasons.index("diverged")
            raise InputError(
                f"The iteration diverged in slice {row} of the result. Use a smaller --relaxation, or leave it out."
            )
        outcome = {
            "span": list(span),
            "bad_rays": n_bad,
            "poor_fits": _count_poor_fits(sinograms, result),
            "iterations": list(result.slice_iterations),
            "stop_reasons": list(result.slice_stop_reasons),
            "parameters": {name: np.asarray(values).tolist() for name, values in result.parameters.items()},
            "history": {
                name: [column[:count].tolist() for column, count in zip(series.T, result.slice_iterations, strict=True)]
                for name, series in vars(result.history).items()
                if series is not None
            },
        }
        return self.plan.crop(result.x), outcome

    def _solver(self) -> Solver:
        # A worker may be handed a fresh copy of the job with each slab, but sets up the weights only once.
        solver = _SOLVERS.get(self.token)
        if solver is None:
            _SOLVERS.clear()
            solver = _SOLVERS[self.token] = PlanSolver(self.plan, self.options, self.threads)
        return solver

    def close(self) -> None:
        """Free this process's tables."""
        _SOLVERS.pop(self.token, None)


_SOLVERS: dict[str, Solver] = {}


def _count_poor_fits(sinograms: Array, result: Result) -> int:
    """Count the slices whose residual at the automatic stop is too large for noise or the pixel model."""
    count = 0
    for index, sinogram in enumerate(sinograms):
        if result.slice_stop_reasons[index] == "auto" and sinogram.shape[1] >= 32:
            residual = result.history.residual[result.slice_iterations[index] - 1, index]
            count += bool(residual > 0.08 and residual * np.sqrt(np.mean(sinogram**2)) > 4 * noise_level(sinogram))
    return count


def slab_bytes(plan: Plan, solver: Solver, count: int) -> int:
    """Return the peak memory of a process that works on `count` slices at a time."""
    pixels, rays = math.prod(solver.geometry.shape), math.prod(solver.geometry.sinogram_shape)
    read = math.prod(plan.scan.shape[1:])
    preparing = count * read * (plan.scan.dtype.itemsize + 10) + 40 * read
    # Bad rays give each slice its own weights; the stack kernels always pack all their lanes.
    copies = count * (solver.method.copies + 2) + 4 + (1.25 * LANES if count >= 3 else 2)
    copies += solver.method.scratch * min(count, solver.threads)
    subsets = solver.settings.get("subsets", 8 if solver.name == "os-sart" else 0)
    return PROCESS_BYTES + int(max(preparing, 4 * (copies * (pixels + rays) + subsets * count * pixels)))


def slab_size(plan: Plan, solver: Solver, budget: int, cure: str) -> int:
    """Return how many slices to take at a time: whole sets of lanes, and no more than is useful."""
    # Slices wait for the slowest in their slab, and a crash loses it, so only small slices go in larger slabs.
    most = LANES * min(max(2**17 // math.prod(solver.geometry.shape), 1), 4)
    for count in (*range(most, 0, -LANES), *range(LANES - 1, 0, -1)):
        if slab_bytes(plan, solver, min(count, len(plan.rows))) <= budget:
            return count
    size = solver.geometry.shape[0]
    raise InputError(
        f"One slice of {size} × {size} pixels needs {format_bytes(slab_bytes(plan, solver, 1))} of memory, but "
        f"the budget is {format_bytes(budget)}. {cure}"
    )


def merge(outcomes: list[Outcome], x: Array, record: dict[str, Any]) -> Result:
    """Return the `Result` of a whole image or volume, from the outcomes of its slabs."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome["span"])
    iterations, reasons = (
        [value for each in outcomes for value in each[key]] for key in ("iterations", "stop_reasons")
    )
    single = x.ndim == 2
    history = {}
    for name in outcomes[0]["history"]:
        table = np.full((max(iterations), len(iterations)), np.nan)
        for index, values in enumerate(values for each in outcomes for values in each["history"][name]):
            table[: len(values), index] = values
        history[name] = table[:, 0] if single else table
    chosen = {
        name: [value for each in outcomes for value in each["parameters"][name]] for name in outcomes[0]["parameters"]
    }
    summary = {
        "iterations": max(iterations),
        "stop_reason": overall_reason(tuple(reasons)),
        "slice_iterations": tuple(iterations),
        "slice_stop_reasons": tuple(reasons),
    }
    final = [values[-1] for each in outcomes for values in each["history"]["residual"] if values]
    record = record | {name: list(value) if isinstance(value, tuple) else value for name, value in summary.items()}
    record |= {
        "residual": float(np.median(final)) if final else None,
        "bad_rays": sum(each["bad_rays"] for each in outcomes),
        "parameters": chosen,
    }
    parameters = {name: values[0] if single else np.array(values) for name, values in chosen.items()}
    return Result(x=x, history=History(**history), parameters=parameters, record=record, **summary)  # type: ignore[arg-type]

"""The unit of work: read, prepare and solve one slab of slices. It runs here or on a worker."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.planning.methods import Method
from tomorecon.planning.plan import Plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.reading import read_slab, stream_views
from tomorecon.planning.solver import Solver, direct_result
from tomorecon.projection.slabs import Slab
from tomorecon.running.verdict import inspect_slab
from tomorecon.settings.options import SolverSettings
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.result import History, Result, overall_reason

Outcome = dict[str, Any]  # a slab's `Result` without its images, as JSON can hold it


@dataclass(frozen=True, eq=False)
class SlabJob:
    """All that a process needs to compute any slab of one run."""

    plan: Plan
    method: Method
    options: SolverSettings
    threads: int | None
    scratch: Path | None = None  # a folder with room for temporary files
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], callback: Callback | None = None) -> tuple[Array, Outcome]:
        """Return the images of the slices from ``span[0]`` to ``span[1]``, and how they came about.

        `callback` is for showing progress.
        """
        plan = self.plan
        slab = plan.slab(plan.slices[span[0] : span[1]], self.method.needs_overlap, self.method.halo)
        own = [index // slab.depth for index in range(len(slab.slices))[slab.own]]  # the problem that gives each image
        solver = self._solver(slab)
        if slab.streamed:
            volume, bad_counts = self._stream(solver, slab, callback)
            images, result, facts = volume[slab.own], direct_result(volume[:1], solver.residual), {"poor_fits": 0}
        elif not self.method.needs_overlap:
            values, _, bad_counts = read_slab(plan, slab, solver.threads)
            images, facts = solver.region(values, plan.window), {"poor_fits": 0}
            result = direct_result(images, solver.residual)
        else:
            values, bad, bad_counts = read_slab(plan, slab, solver.threads)
            values, bad = slab.problems(values), slab.problems(bad)
            result = solver.solve(values, bad, callback and Ticker(callback), slices=slab.slices)
            facts = inspect_slab(solver, values, bad, result, own)
            images = plan.crop(result.x.reshape(-1, *result.x.shape[-2:])[slab.own])
            images = images.copy() if len(images) < len(slab.slices) else images  # so that the halo can be freed
            if "sparsity" in result.parameters:  # it is stated for each slice
                result.parameters["sparsity"] = np.asarray(result.parameters["sparsity"]) // slab.depth
        if result.stop_reason == "diverged":
            row = span[0] + int(np.argmax(np.array(result.slice_stop_reasons)[own] == "diverged"))
            raise InputError(
                f"The iteration diverged in slice {row} of the result. Use a smaller --relaxation, or leave it out."
            )
        outcome = {
            "span": list(span),
            # Slabs may share rows, so each counts the bad rays of the rows that meet the axis in its own slices.
            "bad_rays": int(bad_counts[np.isin(plan.slicing.home_slices(slab.rows), slab.wanted)].sum()),
            **facts,
            "iterations": [result.slice_iterations[index] for index in own],
            "stop_reasons": [result.slice_stop_reasons[index] for index in own],
            "parameters": {name: np.asarray(values)[own].tolist() for name, values in result.parameters.items()},
            "history": {
                name: [series[: result.slice_iterations[index], index].tolist() for index in own]
                for name, series in vars(result.history).items()
                if series is not None
            },
        }
        return images, outcome

    def _stream(self, solver: Solver, slab: Slab, callback: Callback | None) -> tuple[Array, Array]:
        """Return the FBP of `slab` and each row's count of bad rays. Only a few views are in memory at a time."""
        bad_counts = np.zeros(len(slab.rows), int)

        def chunks() -> Iterator[Array]:
            done = 0
            for views, counts in stream_views(self.plan, slab, solver.threads, self.scratch):
                bad_counts[:] += counts
                yield views
                done += views.shape[1]
                if callback:
                    callback(done / len(slab.views), views)  # type: ignore[arg-type]

        return solver.stream(chunks(), self.plan.window), bad_counts

    def _solver(self, slab: Slab) -> Solver:
        # Slabs of one geometry share their weights, even if a worker is handed a fresh copy of the job with each.
        key = self.token, slab.views, repr(slab.geometry)
        solver = _SOLVERS.get(key)
        if solver is None:
            _SOLVERS.clear()
            solver = _SOLVERS[key] = PlanSolver(self.plan, self.options, self.threads, slab.geometry)
        return solver

    def close(self) -> None:
        """Free this process's tables."""
        _SOLVERS.clear()


_SOLVERS: dict[object, Solver] = {}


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

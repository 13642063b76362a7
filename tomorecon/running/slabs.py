"""The unit of work: read, prepare and solve one slab of slices. It runs here or on a worker."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import widened
from tomorecon.errors import InputError, choose
from tomorecon.geometry.cone import cone_of
from tomorecon.planning.cone import Part, part_for, prepare_rows, stream_views
from tomorecon.planning.plan import Plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.solver import Solver, direct_result
from tomorecon.projection.cone.fdk import fdk
from tomorecon.projection.ramp import FILTERS
from tomorecon.running.verdict import inspect_slab
from tomorecon.settings.options import SolverSettings
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.result import History, Result, overall_reason

Outcome = dict[str, Any]  # a slab's `Result` without its images, as JSON can hold it


class _Solved(NamedTuple):
    images: Array
    result: Result  # of a stack
    own: list[int]  # for each image, the problem of that stack which gave it
    facts: dict[str, Any]


@dataclass(frozen=True, eq=False)
class SlabJob:
    """All that a process needs to compute any slab of one run."""

    plan: Plan
    options: SolverSettings
    threads: int | None
    scratch: Path | None = None  # a folder with room for temporary files
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], callback: Callback | None = None) -> tuple[Array, Outcome]:
        """Return the images of the slices from ``span[0]`` to ``span[1]``, and how they came about.

        `callback` is for showing progress. A method that joins slices also solves their neighbours in the scan.
        """
        wanted = self.plan.slices[span[0] : span[1]]
        solved = (self._solve_joined if self.plan.joined else self._solve_apart)(wanted, callback)
        result, own = solved.result, solved.own
        if result.stop_reason == "diverged":
            row = span[0] + int(np.argmax(np.array(result.slice_stop_reasons)[own] == "diverged"))
            raise InputError(
                f"The iteration diverged in slice {row} of the result. Use a smaller --relaxation, or leave it out."
            )
        outcome = {
            "span": list(span),
            **solved.facts,
            "iterations": [result.slice_iterations[index] for index in own],
            "stop_reasons": [result.slice_stop_reasons[index] for index in own],
            "parameters": {name: np.asarray(values)[own].tolist() for name, values in result.parameters.items()},
            "history": {
                name: [series[: result.slice_iterations[index], index].tolist() for index in own]
                for name, series in vars(result.history).items()
                if series is not None
            },
        }
        return solved.images, outcome

    def _solve_apart(self, wanted: range, callback: Callback | None) -> _Solved:
        solver = self._solver()
        solved = widened(wanted, solver.method.reach, self.plan.scan.shape[0])
        own = slice(solved.index(wanted[0]), solved.index(wanted[-1]) + 1, wanted.step // solved.step)
        sinograms, bad, n_bad = self.plan.prepare(solved, solver.threads)
        result, problems = solver.solve(sinograms, bad, callback and Ticker(callback)), list(range(len(solved))[own])
        facts = {"bad_rays": int(n_bad[own].sum()), **inspect_slab(solver, sinograms, bad, result, problems)}
        return _Solved(self.plan.crop(result.x[own]), result, problems, facts)

    def _solve_joined(self, wanted: range, callback: Callback | None) -> _Solved:
        plan, cone, method = self.plan, cone_of(self.plan.geometry), self._solver().method
        part, problems = part_for(plan, wanted, method.iterative, method.reach), [0] * len(wanted)
        solver = PlanSolver(plan, self.options, self.threads, part.geometry)
        if method.iterative:
            data, bad, n_bad = prepare_rows(plan, part.rows, solver.threads)
            result = solver.solve(data[None], bad[None], callback and Ticker(callback))
            facts, volume = inspect_slab(solver, data[None], bad[None], result, problems), result.x[0]
            if "sparsity" in result.parameters:
                result.parameters["sparsity"] = np.asarray(result.parameters["sparsity"]) // len(volume)
            images = plan.crop(volume[part.own(wanted)]).copy()
        else:
            volume, n_bad = self._stream(solver, part, callback)
            images, result, facts = volume[part.own(wanted)], direct_result(volume[:1]), {"poor_fits": 0}
        # Slabs share rows, so each counts the bad rays of those that meet the axis in its own slices.
        own = cone.slices_at_axis(part.rows).round().clip(0, cone.geometry.shape[0] - 1)
        return _Solved(images, result, problems, facts | {"bad_rays": int(n_bad[np.isin(own, wanted)].sum())})

    def _stream(self, solver: Solver, part: Part, callback: Callback | None) -> tuple[Array, Array]:
        """Return the FDK of `part` and each row's bad rays. Only a few views are in memory at a time."""
        shape = (len(part.slices), *self.plan.sides)  # the margin only widens the views
        volume, n_bad = np.empty(shape, np.float32), np.zeros(len(part.rows), int)

        def chunks() -> Iterator[Array]:
            done = 0
            for views, counts in stream_views(self.plan, part.rows, solver.threads, self.scratch):
                n_bad[:] += counts
                yield views
                done += views.shape[1]
                if callback:
                    callback(done / part.geometry.n_angles, volume)  # type: ignore[arg-type]

        completion, window = solver.completion, choose("filter", solver.settings["filter"], FILTERS)
        fdk(
            cone_of(completion.geometry.replace(shape=shape)),
            completion.stream(chunks()),
            window,
            volume,
            solver.threads,
        )
        return volume, n_bad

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

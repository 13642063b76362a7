"""The unit of work: read, prepare and solve one slab of slices. It runs here or on a worker."""

import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import widened
from tomorecon.errors import InputError
from tomorecon.planning.plan import Plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.solver import Solver
from tomorecon.running.verdict import inspect_slab
from tomorecon.settings.options import SolverSettings
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.result import History, Result, overall_reason

Outcome = dict[str, Any]  # a slab's `Result` without its images, as JSON can hold it


@dataclass(frozen=True, eq=False)
class SlabJob:
    """All that a process needs to compute any slab of one run."""

    plan: Plan
    options: SolverSettings
    threads: int | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], callback: Callback | None = None) -> tuple[Array, Outcome]:
        """Return the images of the slices from ``span[0]`` to ``span[1]``, and how they came about.

        `callback` is for showing progress. A method that joins slices also solves their neighbours in the scan.
        """
        solver = self._solver()
        wanted = self.plan.slices[span[0] : span[1]]
        solved = widened(wanted, solver.method.reach, self.plan.scan.shape[0])
        own = slice(solved.index(wanted[0]), solved.index(wanted[-1]) + 1, wanted.step // solved.step)
        sinograms, bad, n_bad = self.plan.prepare(solved, solver.threads)
        result = solver.solve(sinograms, bad, callback and Ticker(callback))
        if result.stop_reason == "diverged":
            row = span[0] + int(np.argmax(np.array(result.slice_stop_reasons[own]) == "diverged"))
            raise InputError(
                f"The iteration diverged in slice {row} of the result. Use a smaller --relaxation, or leave it out."
            )
        outcome = {
            "span": list(span),
            "bad_rays": int(n_bad[own].sum()),
            **inspect_slab(solver, sinograms, bad, result, own),
            "iterations": list(result.slice_iterations[own]),
            "stop_reasons": list(result.slice_stop_reasons[own]),
            "parameters": {name: np.asarray(values)[own].tolist() for name, values in result.parameters.items()},
            "history": {
                name: [
                    column[:count].tolist() for column, count in zip(series.T, result.slice_iterations, strict=True)
                ][own]
                for name, series in vars(result.history).items()
                if series is not None
            },
        }
        return self.plan.crop(result.x[own]), outcome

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

"""How a slab came about, in the form that the journal keeps, and the `Result` that all slabs make together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.methods.results import side_by_side
from tomorecon.solvers.result import History, Result, overall_reason

Outcome = dict[str, Any]  # a slab's `Result` without its images, as JSON can hold it


def outcome_of(result: Result, problems: Sequence[int]) -> Outcome:
    """Return what the `result` of a stack says of some slices, each of which comes from one of its `problems`."""
    counts = result.slice_iterations
    return {
        "iterations": [counts[index] for index in problems],
        "stop_reasons": [result.slice_stop_reasons[index] for index in problems],
        "parameters": {name: np.asarray(values)[list(problems)].tolist() for name, values in result.parameters.items()},
        "history": {
            name: [series[: counts[index], index].tolist() for index in problems]
            for name, series in vars(result.history).items()
            if series is not None
        },
    }


def merge(outcomes: Sequence[Outcome], x: Array, record: dict[str, Any]) -> Result:
    """Return the `Result` of a whole image or volume, from the outcomes of its slabs."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome["span"])
    iterations = [count for outcome in outcomes for count in outcome["iterations"]]
    reasons = [reason for outcome in outcomes for reason in outcome["stop_reasons"]]
    series = _joined([outcome["history"] for outcome in outcomes])
    chosen = _joined([outcome["parameters"] for outcome in outcomes])
    history = {name: side_by_side(values, max(iterations)) for name, values in series.items()}
    parameters: dict[str, Any] = {name: np.array(values) for name, values in chosen.items()}
    if x.ndim == 2:
        history = {name: table[:, 0] for name, table in history.items()}
        parameters = {name: values[0] for name, values in chosen.items()}
    last_residuals = [values[-1] for values in series["residual"] if values]
    record = record | {
        "iterations": max(iterations),
        "stop_reason": overall_reason(tuple(reasons)),
        "slice_iterations": iterations,
        "slice_stop_reasons": reasons,
        "residual": float(np.median(last_residuals)) if last_residuals else None,
        "bad_rays": sum(outcome["bad_rays"] for outcome in outcomes),
        "parameters": chosen,
    }
    return Result(
        x=x,
        iterations=record["iterations"],
        stop_reason=record["stop_reason"],
        history=History(**history),
        slice_iterations=tuple(iterations),
        slice_stop_reasons=tuple(reasons),
        parameters=parameters,
        record=record,
    )


def _joined(parts: Sequence[Mapping[str, list[Any]]]) -> dict[str, list[Any]]:
    """Join the slabs' lists under each name that all of them have."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: [value for part in parts for value in part[name]] for name in names}

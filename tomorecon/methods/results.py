"""Making and joining the `Result` of a method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.result import History, Result, overall_reason


def direct_result(x: Array, count: int | None, residual: float | None = None) -> Result:
    """Return the result of a method that does not iterate, for one problem or for a stack of `count`.

    With a `residual` it counts as one pass. The default method's result has one whichever method is chosen.
    """
    passes = 0 if residual is None else 1
    return Result(
        x=x,
        iterations=passes,
        stop_reason="direct",
        history=History(np.full((passes,) if count is None else (passes, count), residual, float)),
        slice_iterations=(passes,) * (count or 1),
        slice_stop_reasons=("direct",) * (count or 1),
    )


def with_stop_reason(result: Result, reason: str, instead_of: str | None = None) -> Result:
    """Return `result` with another stop reason: in all slices, or in those that ended by `instead_of`."""
    reasons = tuple(reason if instead_of in (None, each) else each for each in result.slice_stop_reasons)
    return replace(result, stop_reason=overall_reason(reasons), slice_stop_reasons=reasons)


def stacked(results: Sequence[Result]) -> Result:
    """Return the result of a stack, from those of its problems. It keeps what all of them report."""
    counts = tuple(result.iterations for result in results)
    reasons = tuple(result.stop_reason for result in results)
    history = {}
    for name in vars(results[0].history):
        series = [getattr(result.history, name) for result in results]
        if all(values is not None for values in series):
            history[name] = side_by_side(series, max(counts))
    parameters: dict[str, float | Array] = {
        name: np.array([result.parameters[name] for result in results])
        for name in results[0].parameters
        if all(name in result.parameters for result in results)
    }
    return Result(
        x=np.stack([result.x for result in results]),
        iterations=max(counts),
        stop_reason=overall_reason(reasons),
        history=History(**history),
        slice_iterations=counts,
        slice_stop_reasons=reasons,
        parameters=parameters,
    )


def side_by_side(series: Sequence[Any], length: int) -> Array:
    """Return a table [iteration, slice] of each slice's `series`, with NaN once a slice has stopped."""
    table = np.full((length, len(series)), np.nan)
    for index, values in enumerate(series):
        table[: len(values), index] = values
    return table

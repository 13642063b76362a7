"""What several seeds can tell: the interval of a mean, and whether one method beats another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from tomorecon.arrays import Array

CONFIDENCE = 0.95
WINNER, TIED, BEHIND = "winner", "tied", "behind"


def half_width(samples: Array) -> Array:
    """Return half of Student's confidence interval for the mean along the first axis. It needs two samples."""
    count = len(samples)
    return stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(samples, axis=0, ddof=1) / np.sqrt(count)


def independent_draws(rows: Sequence[Mapping[str, Any]], values: Sequence[Any]) -> dict[Any, Any]:
    """Return the mean of the rows' `values` for each independent draw.

    Runs on one random phantom are alike whatever their noise, so if there are several phantoms each counts once.
    """
    has_several_phantoms = len({row.get("phantom_seed") for row in rows}) > 1
    groups: dict[Any, list[Any]] = {}
    for row, value in zip(rows, values, strict=True):
        groups.setdefault(row.get("phantom_seed" if has_several_phantoms else "seed"), []).append(value)
    return {draw: group[0] if len(group) == 1 else np.mean(group, axis=0) for draw, group in groups.items()}


def varies(draws: Mapping[Any, float]) -> bool:
    """Say whether the seed changes anything. Without noise it does not, and there are no statistics."""
    return len(set(draws.values())) > 1


def paired_verdicts(errors: Sequence[Mapping[Any, float] | None]) -> list[dict[str, Any]]:
    """Compare each method's `errors`, draw by draw, with those of the one whose mean is least.

    That one is the winner only if the interval of each difference lies above zero. A method that has diverged on
    some seed is given as None, and is behind.
    """
    means = [np.inf if each is None else float(np.mean(list(each.values()))) for each in errors]
    first = int(np.argmin(means))
    leader = errors[first]
    lines: list[dict[str, Any]] = []
    for each in errors:
        if each is None or leader is None:
            lines.append({"excess": None, "excess_low": None, "excess_high": None, "verdict": BEHIND})
            continue
        differences = np.array([each[draw] - leader[draw] for draw in leader])
        mean, half = float(differences.mean()), float(half_width(differences))
        verdict = BEHIND if mean - half > 0 else TIED
        lines.append({"excess": mean, "excess_low": mean - half, "excess_high": mean + half, "verdict": verdict})
    if leader is not None and sum(line["verdict"] == TIED for line in lines) == 1:
        lines[first]["verdict"] = WINNER
    return lines

"""A comparison's answer, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]

_TIE = 0.02  # of the error. Other noise often turns so small a lead round


def name_of(row: Row) -> str:
    return row["label"]


def rank_of(row: Row) -> tuple[bool, float]:
    """Return what runs are sorted by. Those that diverged come last."""
    return row["stop_reason"] == "diverged", error_of(row)


def error_of(row: Row) -> float:
    return row["error"] if "error" in row else row["held_out_error"]


def verdict(ranked: Sequence[Row], measure: str) -> list[str]:
    """Return a headline, and sentences on how far to trust it."""
    sound = [row for row in ranked if row["stop_reason"] != "diverged"]
    if not sound:
        return ["Every run diverged.", "Use a smaller relaxation, or leave it out."]
    best, *rest = sound
    least = error_of(best)
    tied = [row for row in rest if _ties(least, error_of(row))]
    lead = f"Its {measure} is {least:.4f}"
    if tied:
        which = name_of(tied[0]) + (f" and {len(tied) - 1} more are" if len(tied) > 1 else " is")
        lead += f". {which} within {_TIE:.0%} of that, which is too close to call"
    elif rest:
        lead += f", {_margin(least, rest[0])}"
    else:
        lead += ". No other run is left to compare it with"
    lines = [f"{'Best, in a near tie' if tied else 'Best'}: {name_of(best)}", lead + "."]
    rival = next((row for row in rest[len(tied) :] if row["method"] != best["method"]), None)
    if tied and len(tied) < len(rest):
        lines[-1] += f" The best run is {_margin(least, rest[len(tied)])}, the first beyond the tie."
    elif rival and rival is not rest[0]:
        lines[-1] += f" The best run is {_margin(least, rival)}, the first of another method."
    if not _ties(least, own := best["auto_error"]):
        lines.append(
            f"That is its best iterate, number {best['best_iteration']}, which a real reconstruction cannot pick. "
            f"Left to stop by itself, it reaches {own:.4f}."
        )
    elif best["stop_reason"] != "direct":
        lines.append(f"Left to stop by itself, it reaches {own:.4f}.")
    unaided = min(sound, key=lambda row: row["auto_error"])
    if not _ties(unaided["auto_error"], own):
        lines.append(f"When each run stops by itself, {name_of(unaided)} wins, with {unaided['auto_error']:.4f}.")
    if len(sound) < len(ranked):
        lines.append(f"{len(ranked) - len(sound)} of the {len(ranked)} runs diverged.")
    return lines


def _ties(lower: float, higher: float) -> bool:
    return higher <= lower * (1 + _TIE)


def _margin(least: float, other: Row) -> str:
    return f"{1 - least / error_of(other):.1%} below the {error_of(other):.4f} of {name_of(other)}"

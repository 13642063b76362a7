"""How the columns of a result table are headed and rounded, on a terminal and in a report."""

from collections.abc import Mapping, Sequence
from typing import Any

_COLUMNS = {
    "error": ("error", ".4f"),
    "held_out_error": ("held-out error", ".4f"),
    "best_iteration": ("at", "d"),
    "best_within": ("of", "d"),
    "psnr": ("PSNR (dB)", ".1f"),
    "ssim": ("SSIM", ".3f"),
    "auto_error": ("auto stop", ".4f"),
    "auto_iteration": ("at", "d"),
    "seconds": ("time (s)", ".3f"),
    "stop_reason": ("ended by", ""),
    "error_ci": ("±", ".2g"),
    "best_error_ci": ("±", ".2g"),
}


def tabulate(rows: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]], list[bool]]:
    """Return the headings, the cells as text, and which columns hold numbers."""
    names = [name for name in dict.fromkeys(name for row in rows for name in row) if not name.endswith("_curve")]
    if all(row.get("stop_reason") != "diverged" for row in rows) and "stop_reason" in names:
        names.remove("stop_reason")
    if "method" in names and "label" in names:  # it would repeat the other columns
        names.remove("label")
    styles = [_COLUMNS.get(name, (name.replace("_", " "), "")) for name in names]
    cells = [[_cell(row.get(name), spec) for name, (_, spec) in zip(names, styles, strict=True)] for row in rows]
    numeric = [all(not isinstance(row.get(name), str) for row in rows) for name in names]
    return [heading for heading, _ in styles], cells, numeric


def _cell(value: Any, spec: str) -> str:
    return "" if value is None else format(value, spec or (".4g" if isinstance(value, float) else ""))

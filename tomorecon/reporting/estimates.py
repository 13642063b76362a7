"""What the data say of a scan's geometry and its light, each with an error bar."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A value that was measured from the data, whether or not the run adopts it."""

    name: str  # one of `QUANTITIES`
    value: float
    error: float  # one standard deviation, with the model's own error. It is infinite if the data say nothing
    is_settled: bool = True  # whether the error bar is too narrow to hide a fault that would show in the image


class Quantity(NamedTuple):
    """How an estimate is worded."""

    title: str
    unit: str  # "%" stands for a share, which is shown in percent
    meaning: str


QUANTITIES = {
    "center": Quantity("centre of rotation", "columns", "the detector column of the axis, counted from 0"),
    "center_row": Quantity("centre row", "rows", "the detector row of the central ray, counted from 0"),
    "tilt": Quantity("tilt of the axis", "°", "positive if the axis is at higher columns at the top"),
    "span": Quantity("span of the angles", "°", "the degrees that the views cover, as --angles counts them"),
    "detector_distance": Quantity("detector distance", "", "from the source, in the unit of the ray spacing"),
    "drift": Quantity("drift", "columns", "how much higher the axis's column is in the last view than in the first"),
    "growth": Quantity("growth", "%", "how much wider the object is in the last view than in the first"),
    "hardening": Quantity("beam hardening", "", "the b for which p + b p² is most consistent"),
    "flux": Quantity("change of flux", "%", "how much brighter the beam is in the last view than in the first"),
}


def describe_estimates(estimates: Iterable[Estimate]) -> dict[str, Any]:
    """Return a record's `estimates`, and the names of the quantities that the data leave `unsettled`."""
    known = {}
    unsettled = []
    for estimate in estimates:
        if math.isfinite(estimate.error):
            known[estimate.name] = {"value": float(f"{estimate.value:.6g}"), "error": float(f"{estimate.error:.3g}")}
        if not (estimate.is_settled and math.isfinite(estimate.error)):
            unsettled.append(estimate.name)
    return {"estimates": known, "unsettled": unsettled}


def restore_estimates(stored: Mapping[str, Any]) -> tuple[Estimate, ...]:
    """Return the estimates for which `describe_estimates` gave the entries of `stored`."""
    estimates = [
        Estimate(name, entry["value"], entry["error"], name not in stored["unsettled"])
        for name, entry in stored["estimates"].items()
    ]
    unknown = [name for name in stored["unsettled"] if name not in stored["estimates"]]
    return *estimates, *(Estimate(name, math.nan, math.inf) for name in unknown)


def with_error_bar(name: str, value: float, error: float) -> str:
    """Write an estimate with as many digits as its error justifies."""
    unit = QUANTITIES[name].unit
    if unit == "%":
        value *= 100
        error *= 100
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 12) if error > 0 else 3
    space = "" if unit in ("", "%", "°") else " "
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}{space}{unit}"

"""For each fault of the table: what to tell the user, and what `Axis` may adopt without being told."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tomorecon.calibration.faults import Sizes, fan_tangent, shifts_of
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import angles_are_assumed, cropped_corner, is_simulated
from tomorecon.formats.stated import stated_center, stated_center_rows
from tomorecon.geometry.base import source_distance_of
from tomorecon.geometry.detector import detector_tilt
from tomorecon.reporting import geometry_faults as kinds
from tomorecon.reporting.findings import Finding

_USUAL_SPANS = (180, 360)


class Remedy(NamedTuple):
    """A finding, and the fields of `Axis` that make it needless if the fault overturns only a guess."""

    finding: Finding
    adoption: Mapping[str, Any] | None = None


def center_is_stated(survey: Survey) -> bool:
    return isinstance(survey.settings.geometry.center, float) or stated_center(survey.scan) is not None


def span_in_use(survey: Survey) -> float:
    """Return the degrees that all views cover, counted as ``--angles START:STOP`` counts them."""
    angles = survey.whole_geometry.angles_deg
    steps = len(angles) - 1 if survey.settings.turning.endpoint else len(angles)
    return float(np.ptp(angles)) * steps / (len(angles) - 1)


def usual_stretches(survey: Survey) -> list[float]:
    """Return the sizes of the fault "span" that give a half or a full turn, with or without a view at its end."""
    angles = survey.whole_geometry.angles_deg
    arcs = [span * share for span in _USUAL_SPANS for share in (1 - 1 / len(angles), 1)]
    return [math.log(arc / np.ptp(angles)) for arc in arcs if not math.isclose(arc, np.ptp(angles))]


def direction_remedy(survey: Survey) -> Remedy:
    is_given = survey.settings.turning.reverse
    is_free = survey.may_repair("direction") and not is_given and not is_simulated(survey.scan)
    adoption = {"turn_reversed": turns_as_read(survey)} if is_free else None
    return Remedy(kinds.DIRECTION.given({"reverse": not is_given}), adoption)


def turns_as_read(survey: Survey) -> bool:
    """Say whether the geometry turns in the direction that the scan's angles give."""
    return bool(np.dot(np.diff(survey.scan.angles_deg), np.diff(survey.whole_geometry.angles_deg)) >= 0)


def _center(survey: Survey, sizes: Sizes) -> Remedy:
    center = survey.geometry.center + sizes["center"] + cropped_corner(survey.scan)[1]
    return Remedy(kinds.CENTER.given({"center": round(center, 1)}))


def _center_row(survey: Survey, sizes: Sizes) -> Remedy:
    row = round(detector_tilt(survey.geometry).pivot[0] + sizes["center_row"], 1)
    is_stated = survey.settings.geometry.center_row is not None or stated_center_rows(survey.scan)
    finding = kinds.CENTER_ROW.given({"center_row": round(row + cropped_corner(survey.scan)[0], 1)})
    return Remedy(finding, None if is_stated else {"center_row": row})


def _span(survey: Survey, sizes: Sizes) -> Remedy:
    turning = survey.settings.turning
    read = survey.scan.angles_deg
    arc = float(np.ptp(survey.whole_geometry.angles_deg)) * math.exp(sizes["span"])
    if not np.allclose(np.diff(read, 2), 0, atol=0.5 * np.ptp(read) / len(read)):  # no range can replace these angles
        return Remedy(kinds.SPAN_OF_UNEVEN_ANGLES.given(span=arc))
    without_end = arc * len(read) / (len(read) - 1)
    has_endpoint = not any(math.isclose(without_end, span) for span in _USUAL_SPANS)
    span = arc if has_endpoint else without_end
    ends = read[0] + np.array([0, math.copysign(span, read[-1] - read[0])])
    if turning.reverse:
        ends = 0.0 - ends
    remedy: dict[str, Any] = {"angles": f"{ends[0]:z.5g}:{ends[1]:z.5g}"}
    if has_endpoint or turning.endpoint:
        remedy["endpoint"] = has_endpoint
    if turning.radians:
        remedy["radians"] = False
    is_usual = any(math.isclose(span, usual) for usual in _USUAL_SPANS)
    adoption = {"angle_scale": arc / float(np.ptp(read))} if is_usual and angles_are_assumed(survey.scan) else None
    return Remedy(kinds.SPAN.given(remedy, span=span), adoption)


def _fan(survey: Survey, sizes: Sizes) -> Remedy:
    plane = survey.detector
    settings = survey.settings
    in_use = fan_tangent(plane)
    tangent = in_use + sizes["fan"]
    distance = float(f"{plane.n_rays * plane.ray_spacing / 2 / max(abs(tangent), 1e-3):.3g}")
    remedy: dict[str, Any] = {"detector_distance": distance}
    if source_distance_of(plane) > distance:
        remedy = {"source_distance": distance} | remedy
    if not in_use and settings.geometry.beam:
        remedy["beam"] = "fan"
    if tangent < 0 and (settings.turning.reverse or not survey.may_repair("direction")):
        remedy["reverse"] = not settings.turning.reverse
    kind = kinds.DISTANCE if in_use else kinds.MISSING_FAN
    return Remedy(kind.given(remedy, opening=2 * math.degrees(math.atan(abs(tangent)))))


def _drift(survey: Survey, sizes: Sizes) -> Remedy:
    right, down = shifts_of(sizes, np.linspace(-0.5, 0.5, 101))
    shift = math.hypot(right.std(), down.std())
    return Remedy(kinds.DRIFT.given({"align": True}, shift=shift))


def _growth(survey: Survey, sizes: Sizes) -> Remedy:
    kind = kinds.GROWS if sizes["growth"] > 0 else kinds.SHRINKS
    return Remedy(kind.given(share=abs(sizes["growth"])))


REMEDIES: dict[str, Callable[[Survey, Sizes], Remedy]] = {
    "center": _center,
    "center_row": _center_row,
    "span": _span,
    "fan": _fan,
    "drift": _drift,
    "sinking": _drift,
    "growth": _growth,
}

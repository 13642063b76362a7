"""From the sizes of faults to the quantities of a record's `estimates`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tomorecon.calibration.acting import VISIBLE_SHIFT, Hypothesis
from tomorecon.calibration.faults import fan_tangent, geometry_with
from tomorecon.calibration.hypotheses import Examination
from tomorecon.calibration.linear_test import Measurement
from tomorecon.calibration.regression import regress
from tomorecon.calibration.remedies import span_in_use
from tomorecon.formats.scan import cropped_corner
from tomorecon.geometry.detector import detector_tilt
from tomorecon.reporting.estimates import QUANTITIES, Estimate

_INTERPOLATION_ERROR = 0.06  # columns. Aliasing, rings and uneven light bias a match of views by about that
_VISIBLE_FLUX = 0.02  # a change by less leaves the level of the image within a percent or so


def estimates_of(examination: Examination, hypotheses: Sequence[Hypothesis]) -> list[Estimate]:
    """Return the estimates of one examination, measured with the fault undone that explains most."""
    measured = examination.first
    undone = [each for each in hypotheses if each.sizes and each.is_significant]
    if undone:
        measured = examination.test.measure(examination.faults, max(undone, key=lambda each: each.sigmas).sizes)
    estimates = [estimate for name in examination.faults for estimate in _as_quantity(examination, measured, name)]
    if "hardening" in examination.faults:
        estimates += _flux(examination, measured)
    return estimates


def combined(by_the_test: Sequence[Estimate], by_opposite_views: Sequence[Estimate]) -> list[Estimate]:
    """Return one estimate of each quantity. Opposite views are compared at full resolution, but allow for no fault."""
    estimates = {estimate.name: estimate for estimate in by_the_test}
    for direct in by_opposite_views:
        other = estimates.get(direct.name)
        error = direct.error
        if direct.name == "center":
            disagreement = abs(direct.value - other.value) if other and math.isfinite(other.error) else 0.0
            error = math.hypot(error, _INTERPOLATION_ERROR, disagreement)
        if other is None or error < other.error:
            estimates[direct.name] = direct._replace(error=error)
    return [estimates[name] for name in QUANTITIES if name in estimates]


def _as_quantity(examination: Examination, measured: Measurement, name: str) -> Iterator[Estimate]:
    survey = examination.survey
    geometry = examination.geometry
    size = measured.size(name)
    error = measured.steps[name].error
    is_settled = 2 * error * measured.shifts[name] < VISIBLE_SHIFT
    top, left = cropped_corner(survey.scan)
    if name == "center":
        yield Estimate(name, geometry.center + left + size, error, is_settled)
    elif name == "center_row":
        # A row's worth of it only tips the rays a little, so it shows once it is a good share of the detector.
        is_settled = 2 * error < survey.scan.shape[0] / 10
        yield Estimate(name, detector_tilt(geometry).pivot[0] + top + size, error, is_settled)
    elif name == "span":
        span = span_in_use(survey) * math.exp(min(size, 2))
        yield Estimate(name, span, span * error, is_settled)
    elif name == "fan" and (fan_tangent(geometry) or "fan" in measured.sizes):
        tangent = abs(fan_tangent(geometry) + size)
        distance = geometry.n_rays * geometry.ray_spacing / 2 / (tangent or 1)
        # The distance is one over the tangent, so it has no upper limit unless the tangent is well known.
        spread = distance * error / (tangent - 2 * error) if tangent > 3 * error else math.inf
        yield Estimate("detector_distance", distance, spread, is_settled)
    elif name in ("drift", "growth"):
        yield Estimate(name, size, error, is_settled)
    elif name == "hardening":
        scale = examination.fit.scale
        yield Estimate(name, size / scale, error / scale, is_settled)


def _flux(examination: Examination, measured: Measurement) -> Iterator[Estimate]:
    """Yield the change of flux that the repairs have left. It shows in each view's mean, which the fit leaves out."""
    fit = examination.fit
    values = examination.test.values(measured.sizes)
    if np.abs(values).max() * fit.scale > 20:  # such values are no logarithms of a transmission
        return
    explained = fit.solve(geometry_with(examination.geometry, measured.sizes), values[None]).explained[0]
    levels = fit.scale * np.mean(values - explained, axis=2, keepdims=True, dtype=float)
    levels -= levels.mean()
    times = np.broadcast_to(examination.test.times, levels.shape)
    found = regress(levels, -times, [np.ones_like(levels)], float(levels.var()))
    change = math.exp(found.size + _repaired_flux(examination)) - 1
    yield Estimate("flux", change, found.error * (1 + change), 2 * found.error < _VISIBLE_FLUX)


def _repaired_flux(examination: Examination) -> float:
    """Return the logarithm of the change of flux that a repair has removed, by the straight line through it."""
    for step in examination.survey.steps:
        if offsets := getattr(step, "flux_offsets", None):
            views = examination.survey.sample.views[examination.fit.views]
            return -float(np.polyfit(examination.test.times[:, 0], np.array(offsets)[views], 1)[0])
    return 0.0

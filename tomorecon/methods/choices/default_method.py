"""The default method: FBP if the views are many and bright, denoised if they are dim, and otherwise total variation."""

import math
import statistics
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_truncated
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.solid import is_coupled
from tomorecon.methods.choices.forecast import Forecast, forecast
from tomorecon.methods.choices.settings import choose_ray_weights, trials
from tomorecon.methods.half_scans import halves
from tomorecon.methods.metal import remove_metal
from tomorecon.methods.request import make_request
from tomorecon.methods.sample import Sample
from tomorecon.methods.solver import Solver, able_candidates, is_auto, make_solver
from tomorecon.methods.table import METHODS
from tomorecon.methods.transform import RayTransform
from tomorecon.projection.coverage import mirrored_sides
from tomorecon.projection.fbp import has_fbp
from tomorecon.projection.projector import Projector
from tomorecon.reporting.decisions import Decision, Source, decided
from tomorecon.settings.method_options import SolverSettings

# The error that is accepted from FBP is 2% for a job that TV finishes at once. It grows with the root of the work,
# which is counted in voxels times views, up to an error at which the image is of little use.
_UNSEEN_ERROR = 0.02
_AT_ONCE = 2**25
_USELESS_ERROR = 0.2
_HOURS = 2**39  # the work from which even that is accepted
_SECONDS = 1e-8  # that TV takes on two cores, for each unit of work
_WORTH_SAYING = 0.04  # the error from which the summary names it
_MANY_VIEWS = 150  # with fewer, the streaks of a half scan pass for noise, and the denoiser takes detail with them
_STARVED = 4  # times a typical ray's variance. FBP cannot give such rays less weight, so they leave streaks
WEDGE = 0.05  # of the lines. If more are missing, FBP's error is that share


class _Flaw(NamedTuple):
    """What spoils FBP's image most, by its name in `reporting/wording.py`, and the relative error that it leaves."""

    name: str
    error: float


def choose_method(solver: Solver, sample: Sample) -> Solver:
    """Choose among FBP, denoised FBP and total variation, and their settings."""
    request = solver.request
    if not request.is_automatic:
        return solver
    candidates = able_candidates(request, sample.whole)
    values = sample.values
    if solver.metal and (metal := remove_metal(solver.metal, sample.transform, solver.model, values, False)):
        values = metal.sinograms
    expected = forecast(sample.geometry, values)
    residual_of = cache(partial(_fbp_residual, sample.transform, solver.model, values[0]))
    flaw = _forecast_flaw(expected)
    # FBP cannot do without the lines that pass beside the detector, if the object's corners leave the view.
    leaves_the_view = not sample.transform.completion.wide and _leaves_the_view(sample.geometry, values)
    if leaves_the_view and residual_of("ramp") >= flaw.error:
        flaw = _Flaw("corners", residual_of("ramp"))
    is_accepted = len(candidates) == 1 or flaw.error <= _accepted_error(sample.work)
    if candidates[0].is_direct and not is_accepted and flaw.name == "noise" and _suits_denoising(solver, sample):
        solver = replace(solver, denoises=True)
    if candidates[0].is_direct and (is_accepted or (solver.denoises and flaw.name == "noise")):
        # The denoiser does better what a smoother filter would do.
        filter = request.given.get("filter", "ramp" if solver.denoises else expected.filter)
        solver = replace(solver.choosing(filter=filter), fbp_residual=residual_of(filter))
        return solver.noting(_fbp_decision(solver, sample, flaw))
    iterative = make_solver(request, sample.whole, candidates[-1])
    solver = choose_ray_weights(replace(solver, method=iterative.method, options=iterative.options), sample)
    if not solver.method.is_discrete:
        solver = solver.choosing(**_strengths(solver, replace(sample, values=values), expected))
    return solver.noting(_tv_decision(solver, sample, flaw, had_choice=len(candidates) > 1))


def _suits_denoising(solver: Solver, sample: Sample) -> bool:
    """Say whether denoised FBP would come close to TV's error. Then it is better, since it keeps texture and cracks."""
    if is_coupled(sample.whole) or sample.geometry.n_angles < _MANY_VIEWS or not solver.has_room_to_denoise:
        return False
    if sample.noise is None:
        return True
    smooth = ndimage.gaussian_filter(sample.values, (0, 1, 1))
    through_the_object = smooth[smooth >= np.median(smooth.mean(axis=2))]
    typical, darkest = sample.noise.variance(np.percentile(through_the_object, [50, 99]))
    return bool(darkest <= _STARVED * typical)


def _accepted_error(work: float) -> float:
    if work >= _HOURS:
        return math.inf
    return min(_UNSEEN_ERROR * max(work / _AT_ONCE, 1) ** 0.5, _USELESS_ERROR)


def _forecast_flaw(expected: Forecast) -> _Flaw:
    if expected.missing > max(WEDGE, expected.error):
        return _Flaw("wedge", expected.missing)
    return _Flaw("noise" if expected.noise > 2 * expected.streaks else "streaks", expected.error)


def _leaves_the_view(geometry: Geometry, sinograms: Array) -> bool:
    """Say whether the object passes an edge of the detector whose lines no opposite view measures."""
    return bool((is_truncated(sinograms) & ~mirrored_sides(geometry)).any())


def _fbp_decision(solver: Solver, sample: Sample, flaw: _Flaw) -> Decision:
    filter = solver.options["filter"]
    if "filter" in solver.request.given:
        return decided("method", "fbp", Source.USER, "filter given", filter=filter)
    if solver.denoises and flaw.name == "noise":
        source = Source.USER if "denoise" in solver.request.given else Source.DATA
        return decided("method", "fbp", source, "denoised", filter=filter)
    if flaw.error <= _WORTH_SAYING:
        return decided("method", "fbp", Source.DATA, "good enough", filter=filter)
    seconds = _SECONDS * sample.work * sample.wanted_slices / sample.n_slices
    figures = {"filter": filter, "flaw": flaw.name, "error": flaw.error, "seconds": seconds}
    return decided("method", "fbp", Source.DATA, "too slow", **figures)


def _tv_decision(solver: Solver, sample: Sample, flaw: _Flaw, had_choice: bool) -> Decision:
    name = solver.method.name
    huber = solver.options["huber"] if "huber" in solver.chosen else 0.0
    if had_choice:
        return decided("method", name, Source.DATA, "flaw", huber=huber, flaw=flaw.name, error=flaw.error)
    if not has_fbp(sample.whole):
        return decided("method", name, Source.DEFAULT, "no orbit", huber=huber)
    options = [option for option in solver.request.given if option == "support" or not METHODS["fbp"].takes(option)]
    return decided("method", name, Source.USER, "options", huber=huber, options=options or ["model"])


def _fbp_residual(transform: RayTransform, model: str, sinogram: Array, filter: str) -> float:
    """Return the relative residual of FBP's image, in a few views."""
    views = slice(None, None, math.ceil(len(sinogram) / 8))
    projector = Projector(transform.geometry.select_views(views), threads=transform.threads)
    predicted = projector.project(transform.fbp(sinogram, model, filter))
    measured = sinogram[views].astype(float)
    return float(f"{np.linalg.norm(predicted - measured) / (np.linalg.norm(measured) or 1):.4g}")


def _strengths(solver: Solver, sample: Sample, expected: Forecast) -> dict[str, Any]:
    """Return TV's weight and Huber's threshold, unless they are given. The constants were fitted on eight pictures."""
    chosen = {}
    if is_auto(solver.options["weight"]):
        settings = SolverSettings.pick({"method": "tv", "model": solver.model, "iterations": 1})
        textbook = replace(make_solver(make_request(settings), sample.geometry), ray_weights=solver.ray_weights)
        usual = statistics.median_high(trial.parameters["weight"] for trial in trials(textbook, sample))
        # That weight follows the noise alone. The best one also falls as the object's own detail grows.
        chosen["weight"] = usual * 0.85 * np.clip(expected.graininess, 0.2, 3) ** 0.375
    if "huber" not in solver.request.given and has_fbp(sample.whole):
        chosen["huber"] = _texture(sample.transform, solver.model, sample.values[0]) / 2
    return {name: float(f"{value:.3g}") for name, value in chosen.items()}


def _texture(transform: RayTransform, model: str, sinogram: Array) -> float:
    """Return the typical gradient within the object. Only what the even and the odd views agree on counts."""
    geometry = transform.geometry
    if geometry.n_angles < 4 or min(geometry.shape) < 4:
        return 0.0
    scale = float(np.abs(sinogram).max()) or 1.0
    images = []
    for views in halves(geometry):
        half = transform.of(geometry.select_views(views)).fbp(sinogram[views] / scale, model)
        images.append(ndimage.gaussian_filter(half, 1).astype(float))
    even, odd = images
    image = even + odd
    agreed = np.sum(np.multiply(np.gradient(even), np.gradient(odd)), axis=0)
    inside = image > np.sum(image**2) / (4 * np.abs(image).sum() or 1)
    return scale * math.sqrt(max(np.median(agreed[inside]), 0)) if inside.any() else 0.0

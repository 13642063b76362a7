"""The default method: FBP where the views are many and bright, and otherwise total variation."""

import math
import statistics
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_truncated
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry
from tomorecon.planning.choices.base import Choice, Sample
from tomorecon.planning.choices.forecast import Forecast, forecast
from tomorecon.planning.methods import METHODS
from tomorecon.planning.solver import Solver, is_auto
from tomorecon.projection.coverage import mirrored_sides
from tomorecon.projection.projector import Projector
from tomorecon.settings.options import SolverSettings
from tomorecon.settings.values import flag

# The error that is accepted from FBP is 2% for a job that TV finishes at once. It grows with the root of the work,
# which is counted in voxels times views, up to an error at which the image is of little use.
_UNSEEN_ERROR, _AT_ONCE, _USELESS = 0.02, 2**25, 0.2
_HOURS = 2**39  # the work from which even that is accepted
_SECONDS = 1e-8  # that TV takes on two cores, for each unit of work
WEDGE = 0.05  # of the lines. If more are missing, FBP's error is that share
_WORTH_SAYING = 0.04
_CORNERS = "Parts of the object leave the view, and FBP gets them wrong"


def choose_method(solver: Solver, sample: Sample) -> Choice | None:
    """Choose between FBP and total variation, and their settings."""
    if not solver.candidates:
        return None
    metal, given = solver.find_metal(sample.values, with_prior=False), solver.options.changed()
    values = metal.sinograms if metal else sample.values
    expected, residual = forecast(solver.geometry, values), cache(partial(_residual, solver, values[0]))
    error, flaw = max(expected.error, expected.missing * (expected.missing > WEDGE)), _flaw(expected)
    # FBP cannot do without the lines that pass beside the detector, if the object's corners leave the view.
    if not solver.completion.wide and _leaves_the_view(solver.geometry, values) and residual("ramp") >= error:
        error, flaw = residual("ramp"), _CORNERS
    if solver.candidates[0] == "fbp" and (error <= _accepted_error(sample.work) or "tv" not in solver.candidates):
        name = given.get("filter", expected.filter)
        reason = "--filter is given" if "filter" in given else _why_fbp(error, flaw, sample)
        shared = {"method": "fbp", "filter": name, "residual": residual(name)}
        return Choice(shared, [Guess("method", f"fbp with the filter {name}, since {reason}", "--method")])
    shared = {"method": "tv"} | ({} if "materials" in given else _strengths(solver, sample, values, expected))
    text = "tv" + " in Huber's form" * bool(shared.get("huber")) + f". {_why_tv(solver, flaw)}"
    return Choice(shared, [Guess("method", text, "--method")])


def _accepted_error(work: float) -> float:
    return min(_UNSEEN_ERROR * max(work / _AT_ONCE, 1) ** 0.5, _USELESS) if work < _HOURS else np.inf


def _why_fbp(error: float, flaw: str, sample: Sample) -> str:
    if error <= _WORTH_SAYING:
        return "the views are many and bright"
    time = _duration(_SECONDS * sample.work * sample.selected)
    return f"iterating takes far longer. {flaw}, which --method tv would lessen in about {time}"


def _why_tv(solver: Solver, flaw: str) -> str:
    if "fbp" in solver.candidates:
        return flaw
    if not solver.has_fbp:
        return "The poses are too far from a circle for FBP"
    asked = ", ".join(flag(name) for name in solver.options.changed() if not METHODS["fbp"].takes(name))
    return f"It is chosen because of {asked or 'this --model'}"


def _leaves_the_view(geometry: Geometry, sinograms: Array) -> bool:
    """Say whether the object passes an edge of the detector whose lines no opposite view measures."""
    return bool((is_truncated(sinograms) & ~mirrored_sides(geometry)).any())


def _flaw(expected: Forecast) -> str:
    if expected.missing > max(WEDGE, expected.error):
        return f"The views miss {expected.missing:.0%} of the lines, which smears FBP's image"
    cause = "Noise" if expected.noise > 2 * expected.streaks else "Too few views"
    return f"{cause} would put an error of about {expected.error:.0%} into FBP's image"


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 120 else (1, "s")
    return f"{max(float(f'{seconds / size:.1g}'), 1):.0f} {unit} on two cores"


def _residual(solver: Solver, sinogram: Array, filter: str) -> float:
    """Return the relative residual of FBP's image, in a few views."""
    views = slice(None, None, math.ceil(len(sinogram) / 8))
    predicted = Projector(solver.geometry.select_views(views), threads=solver.threads).project(
        solver.fbp(sinogram, filter)
    )
    measured = sinogram[views].astype(float)
    return float(f"{np.linalg.norm(predicted - measured) / (np.linalg.norm(measured) or 1):.4g}")


def _strengths(solver: Solver, sample: Sample, values: Array, expected: Forecast) -> dict[str, Any]:
    """Return TV's weight and Huber's threshold, unless they are given. The constants were fitted on eight pictures."""
    given, chosen = solver.options.changed(), {}
    if is_auto(given.get("weight", "auto")):
        plain = Solver(
            SolverSettings.pick({"method": "tv", "model": solver.settings["model"]}), solver.geometry, solver.threads
        )
        usual = [plain.solve(*one, iterations=1).parameters["weight"] for one in zip(values, sample.bad, strict=True)]
        # That weight follows the noise alone. The best one also falls as the object's own detail grows.
        chosen["weight"] = statistics.median_high(usual) * 0.85 * np.clip(expected.graininess, 0.2, 3) ** 0.375
    if "huber" not in given and solver.has_fbp:
        chosen["huber"] = _texture(solver, values[0]) / 2
    return {name: float(f"{value:.3g}") for name, value in chosen.items()}


def _texture(solver: Solver, sinogram: Array) -> float:
    """Return the typical gradient within the object. Only what the even and the odd views agree on counts."""
    order = np.argsort(solver.geometry.angles_deg, kind="stable")
    if len(order) < 4 or min(solver.geometry.shape) < 4:
        return 0.0
    halves, scale = [], float(np.abs(sinogram).max()) or 1.0
    for views in (order[::2], order[1::2]):
        direct = solver.direct(solver.geometry.select_views(views))
        halves.append(ndimage.gaussian_filter(direct.fbp(sinogram[views] / scale), 1).astype(float))
    image, agreed = halves[0] + halves[1], np.sum(np.multiply(*map(np.gradient, halves)), axis=0)
    inside = image > np.sum(image**2) / (4 * np.abs(image).sum() or 1)
    return scale * math.sqrt(max(np.median(agreed[inside]), 0)) if inside.any() else 0.0

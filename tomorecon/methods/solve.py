"""Running a solver. Each function here wraps the next, and passes straight through if it has nothing to do.

`solve` finds the support and the rays' weights. Then come the metal, denoising, the first image, the shared count of
iterations and the loop over a stack. `_call` gives the method its constraint, and calls it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors.warning import muted
from tomorecon.filters.denoising import denoised
from tomorecon.filters.profiles import linearised
from tomorecon.methods.bounds import constraint_of
from tomorecon.methods.half_scans import alternating_signs, halves
from tomorecon.methods.metal import put_back, remove_metal
from tomorecon.methods.method import Ending, Method
from tomorecon.methods.ray_weights import NoiseWeights, weights_for
from tomorecon.methods.results import direct_result, stacked, with_stop_reason
from tomorecon.methods.solver import Solver, is_auto
from tomorecon.methods.start import iterations_from_start, start_image
from tomorecon.methods.transform import RayTransform
from tomorecon.projection.restricted import RestrictedProjector
from tomorecon.projection.slabs import Slab
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.relaxation import SliceRule
from tomorecon.usercode.calling import blaming_user_code


@dataclass(frozen=True, eq=False)
class _Data:
    """One problem or a stack of them, on its way to the method."""

    sinograms: Array
    bad: Array | None  # the rays that get no weight
    inside: Array | None  # the support, with the shape of the images
    x0: Array | None = None
    weights: Array | None = None  # of the rays, apart from the bad ones
    first_slice: int | None = None  # the number of the first image, if the images are neighbours in a volume

    def problem(self, index: int) -> "_Data":
        """Return one problem of a stack."""
        parts = (self.bad, self.inside, self.x0, self.weights)
        bad, inside, x0, weights = (None if part is None else part[index] for part in parts)
        return _Data(self.sinograms[index], bad, inside, x0, weights)

    def of_views(self, views: Array) -> "_Data":
        """Return the data of some views."""
        bad, weights = (None if part is None else part[..., views, :] for part in (self.bad, self.weights))
        return replace(self, sinograms=self.sinograms[..., views, :], bad=bad, weights=weights)

    @property
    def ray_weights(self) -> Array | None:
        """The weights as a solver takes them."""
        if self.bad is None or not self.bad.any():
            return self.weights
        return ~self.bad if self.weights is None else self.weights * ~self.bad


def solve(
    solver: Solver,
    transform: RayTransform,
    sinograms: Array,
    bad: Array | None = None,
    *,
    slices: range | None = None,
    slab: Slab | None = None,
    callback: Callback | None = None,
) -> Result:
    """Reconstruct one problem of the `transform`'s geometry, or a stack of them.

    Rays that are marked `bad` must hold interpolated values. The images are the volume's `slices`, or else a sample.
    The data are those of a `slab`, or else of the whole scan or a sample. Divergence shows in the stop reason alone:
    each workflow reports it in its own way.
    """
    weights = None
    if isinstance(solver.ray_weights, NoiseWeights):
        sinograms, weights = solver.ray_weights.apply(sinograms, transform.geometry.angles_deg)
    elif solver.ray_weights is not None:
        weights = weights_for(solver.ray_weights, sinograms.shape, slab)
    if solver.materials and solver.materials.hardening:
        sinograms = linearised(sinograms, solver.materials.hardening)
    inside = None
    if solver.support:
        inside = solver.support.pixels(transform.projector(solver.model), sinograms, bad, slices)
    data = _Data(sinograms, bad, inside, weights=weights, first_slice=None if slices is None else slices[0])
    with muted("divergence", "overhang"):  # the workflows' grids hold the object
        return _around_metal(solver, transform, data, callback)


def _around_metal(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Solve without the rays that meet metal, and put the metal back."""
    fills_gaps = solver.method.fills_gaps
    metal = solver.metal and remove_metal(solver.metal, transform, solver.model, data.sinograms, not fills_gaps)
    if not metal:
        return _with_less_noise(solver, transform, data, callback)
    bad = np.zeros_like(metal.trace) if data.bad is None else data.bad
    bad = bad | metal.trace if fills_gaps else bad & ~metal.trace
    result = _with_less_noise(solver, transform, replace(data, sinograms=metal.sinograms, bad=bad), callback)
    put_back(metal, result.x, solver.request.given.get("box"), data.inside)
    return result


def _with_less_noise(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Solve, and remove from the image the noise that the difference of two half scans is a sample of."""
    result = _from_start(solver, transform, data, callback)
    if not solver.denoises or result.stop_reason == "diverged":
        return result
    geometry = transform.geometry
    if solver.method.is_direct:  # it is linear, so one more pass gives the difference
        alternating = replace(data, sinograms=data.sinograms * alternating_signs(geometry))
        noise = _from_start(solver, transform, alternating, None).x
    else:
        even, odd = (
            _from_start(solver, transform.of(geometry.select_views(views)), data.of_views(views), None).x
            for views in halves(geometry)
        )
        noise = (even - odd) / 2
    stack = (-1, *result.x.shape[-2:])
    images = denoised(result.x.reshape(stack), noise.reshape(stack), data.first_slice, transform.threads)
    images = images.reshape(result.x.shape)
    constraint = constraint_of(solver.request.given, data.inside, as_one_function=True)
    return replace(result, x=np.asarray(constraint(images)) if callable(constraint) else images)


def _from_start(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Solve from the solver's first image."""
    if solver.start == "zero":
        return _until_stop(solver, transform, data, callback)
    x0 = start_image(transform, data.sinograms, solver.model, solver.start_cutoff)
    if "x0" not in solver.method.keywords:
        return _for_the_difference(solver, transform, data, x0, callback)
    data = replace(data, x0=x0)
    stops_itself = solver.iteration_count is None and is_auto(solver.options.get("stop"))
    if solver.start_cutoff is None or not stops_itself or solver.options["iterations"] == 1:
        return _until_stop(solver, transform, data, callback)
    # From a smoothed FBP, the automatic stop is only one of the things that fix the count.
    trial = _until_stop(solver, transform, data, None)
    count = iterations_from_start(transform.geometry, solver.start_cutoff, trial.iterations)
    count = min(count, solver.options["iterations"])
    if count == trial.iterations and isinstance(callback, Ticker | None):  # progress is not worth a second run
        return trial
    return _until_stop(replace(solver, iteration_count=count), transform, data, callback)


def _for_the_difference(
    solver: Solver, transform: RayTransform, data: _Data, x0: Array, callback: Callback | None
) -> Result:
    """Start a method that takes no `x0` from it, by solving for what `x0` leaves of the data."""
    if data.inside is not None:
        x0 *= data.inside
    rest = data.sinograms - transform.projector(solver.model).project(x0)
    watcher = callback
    if callback is not None and not isinstance(callback, Ticker):
        watcher = partial(_call_with_start, callback, x0)
    result = _until_stop(solver, transform, replace(data, sinograms=rest), watcher)
    return replace(result, x=result.x + x0)


def _call_with_start(callback: Callback, x0: Array, iteration: int, difference: Array) -> object:
    return callback(iteration, x0 + difference.reshape(x0.shape))


def _until_stop(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Solve until the solver's own stop, or for the count of iterations that was chosen for all slices."""
    count = solver.iteration_count
    if count is None:
        return _each_problem(solver, transform, data, callback)
    converges = solver.method.ending is Ending.CONVERGENCE
    counted = solver.with_options(iterations=count, stop="none" if converges else None)
    result = _each_problem(counted, transform, data, callback)
    if converges or count < solver.options["iterations"]:
        return with_stop_reason(result, "auto", instead_of="iterations")
    return result


def _each_problem(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Give the method a whole stack if it can take one, and otherwise one problem at a time."""
    method = solver.method
    is_stack = data.sinograms.ndim > len(transform.geometry.sinogram_shape)
    if not is_stack or (method.takes_stacks and not _restricts_projector(method, data)):
        return _call(solver, transform, data, callback)
    count = len(data.sinograms)
    results = []
    for index in range(count):
        results.append(_call(solver, transform, data.problem(index), callback if count == 1 else None))
        if isinstance(callback, Ticker):
            callback(results[-1].iterations * (index + 1) / count, results[-1].x)
    return stacked(results)


def _restricts_projector(method: Method, data: _Data) -> bool:
    """Say whether the support must go into the projector, because the method takes no constraint."""
    return data.inside is not None and "constraint" not in method.keywords and not method.is_direct


def _call(solver: Solver, transform: RayTransform, data: _Data, callback: Callback | None) -> Result:
    """Call the method's function, with those of the solvers' keywords that it takes."""
    method = solver.method
    projector = transform.projector(solver.model, completed=method.is_direct)
    sinograms = transform.completion.apply(data.sinograms) if method.is_direct else data.sinograms
    if data.inside is not None and _restricts_projector(method, data):
        projector = RestrictedProjector(projector, data.inside)
        data = replace(data, x0=None if data.x0 is None else data.x0 * data.inside)
    keywords = {
        "constraint": constraint_of(solver.request.given, data.inside, method.ending is Ending.OWN),
        "x0": data.x0,
        "ray_weights": data.ray_weights,
        "callback": callback,
    }
    keywords = {name: value for name, value in keywords.items() if name in method.keywords and value is not None}
    with blaming_user_code():
        result = method.function(projector, sinograms, **function_arguments(solver) | keywords)
    if not isinstance(result, Result):
        assert method.is_direct, f"The method {method.name} iterates, so it must return a Result."
        is_stack = result.ndim > len(transform.geometry.shape)
        result = direct_result(result, len(result) if is_stack else None, solver.fbp_residual)
    if data.inside is not None and (method.ending is Ending.OWN or "constraint" not in method.keywords):
        result.x[~data.inside] = 0
    return result


def function_arguments(solver: Solver) -> dict[str, Any]:
    """Return the options as the method's function takes them."""
    method = solver.method
    arguments = dict(solver.options)
    if method.ending is Ending.CONVERGENCE:  # its own defaults are automatic, and so is its test of convergence
        arguments = {name: value for name, value in arguments.items() if not is_auto(value)}
    if method.is_discrete:
        arguments["materials"] = solver.materials
    if "relaxation" in method.options and callable(arguments.get("relaxation")):
        arguments["relaxation"] = SliceRule(arguments["relaxation"])
    return arguments

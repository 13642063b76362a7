"""The settings that a method would choose for each slice, or for each slab, chosen once for all."""

import math
import statistics
from dataclasses import replace

from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import is_coupled
from tomorecon.methods.metal import measure_matter
from tomorecon.methods.method import Ending
from tomorecon.methods.ray_weights import noise_weights
from tomorecon.methods.sample import Sample
from tomorecon.methods.solve import solve
from tomorecon.methods.solver import Solver, is_auto
from tomorecon.methods.start import best_cutoff
from tomorecon.methods.support import fit_support
from tomorecon.projection.fbp import has_fbp
from tomorecon.projection.fourier import FOURIER, suits_fourier
from tomorecon.reporting.decisions import Source, decided
from tomorecon.solvers.result import Result

_FOURIER_VIEWS = 600  # from this many views and this many pixels across, that model is at least twice as fast
_FOURIER_PIXELS = 512
_SMALL_REGION = 1 / 6  # of the image. For less, direct back-projection is quicker, since it pays only for the region


def choose_model(solver: Solver, sample: Sample) -> Solver:
    """Take the Fourier model for a large scan."""
    if "model" in solver.request.given or solver.model == FOURIER:
        return solver
    geometry = sample.geometry
    is_large = geometry.n_angles >= _FOURIER_VIEWS and min(geometry.shape[0], geometry.n_rays) >= _FOURIER_PIXELS
    is_small_region = not solver.projects and sample.wanted_pixels < _SMALL_REGION * math.prod(geometry.shape)
    needs_shadows = solver.support is not None and solver.support.shape is not None
    if not is_large or is_small_region or needs_shadows:
        return solver
    if not (solver.method.suits_fourier and suits_fourier(sample.whole)):
        return solver
    return solver.choosing(model=FOURIER).noting(decided("model", FOURIER, Source.DEFAULT))


def choose_metal(solver: Solver, sample: Sample) -> Solver:
    """Measure the matter against which metal is told."""
    if solver.metal is None:
        return solver
    rule, decision = measure_matter(solver.metal, sample, solver.model)
    return replace(solver, metal=rule).noting(decision)


def choose_support(solver: Solver, sample: Sample) -> Solver:
    """Fit a support to the shadows."""
    if solver.support is None:
        return solver
    rule, notes = fit_support(solver.support, sample)
    return replace(solver, support=rule).noting(*notes)


def choose_ray_weights(solver: Solver, sample: Sample) -> Solver:
    """Weight the rays by their noise if that is asked for, or if the default method iterates on counts."""
    asked = solver.request.given.get("ray_weights")
    by_default = asked is None and solver.request.is_automatic and sample.noise is not None
    is_wanted = (by_default and not solver.method.is_discrete) or (isinstance(asked, str) and asked == "noise")
    if not is_wanted or not solver.method.takes("ray_weights") or solver.ray_weights is not None:
        return solver
    rule = noise_weights(sample)
    if rule is None:
        return solver if by_default else solver.noting(decided("ray_weights", "none", Source.DATA, "no noise"))
    solver = replace(solver, ray_weights=rule)
    return solver.noting(decided("ray_weights", "noise", Source.DEFAULT)) if by_default else solver


def choose_start(solver: Solver, sample: Sample) -> Solver:
    """Start from FBP if the method then converges sooner, and is left to converge."""
    if solver.start == "fbp" and "x0" not in solver.method.keywords:
        return solver.noting(decided("start", "fbp", Source.USER, "by difference"))
    is_left_to_converge = not solver.request.given.keys() & {"iterations", "stop", "start"}
    if solver.method.gains_from_start and is_left_to_converge and has_fbp(sample.whole):
        return solver.choosing(start="fbp").noting(decided("head_start", "fbp", Source.DEFAULT))
    return solver


def choose_start_cutoff(solver: Solver, sample: Sample) -> Solver:
    """Choose how far to smooth the FBP from which SIRT starts."""
    if solver.start != "fbp" or not solver.method.is_sirt:
        return solver
    cutoff = statistics.median_high(best_cutoff(sample.transform, values, solver.model) for values in sample.values)
    return replace(solver, start_cutoff=cutoff).noting(decided("start", "fbp", Source.DATA, "smoothed", cutoff=cutoff))


def choose_strength(solver: Solver, sample: Sample) -> Solver:
    """Give a prior the same strength in all slices: the median of what it would choose in the sampled ones."""
    method = solver.method
    if sample.is_whole or not method.strength or not is_auto(solver.options.get(method.strength, "auto")):
        return solver
    if is_coupled(sample.whole) and method.strength == "sparsity":  # a count does not carry over to emptier slices
        return solver
    values = [
        trial.parameters[method.strength_parameter] for trial in trials(solver.with_options(iterations=1), sample)
    ]
    value = statistics.median_high(values)
    decision = decided(method.strength_parameter, value, Source.DATA, count=len(values))
    return solver.choosing(**{method.strength: value}).noting(decision)


def choose_stop(solver: Solver, sample: Sample) -> Solver:
    """Give all slices the same count of iterations, so that no step in noise or sharpness lies between them."""
    method = solver.method
    has_prior = method.ending is Ending.CONVERGENCE and not method.is_discrete
    if has_prior and is_coupled(sample.whole):  # it ends by its own test, and progress needs to know about when
        trial = solve(solver, sample.transform, sample.values[0], sample.bad[0])
        return replace(solver, expected_iterations=trial.iterations)
    is_default_prior = has_prior and solver.request.is_automatic and solver.metal is None
    if not (stops_automatically(solver) or (is_default_prior and is_auto(solver.options.get("stop", "auto")))):
        return solver
    if sample.is_whole or not is_circular(sample.whole):  # a sample that is no true scan of a slice cannot tell
        return solver
    results = trials(solver, sample)
    if any(result.stop_reason == "diverged" for result in results):
        return solver  # the first slab will say so
    counts = [max(result.iterations, 1) for result in results]
    count = max(counts) if has_prior else round(statistics.geometric_mean(counts))  # a prior cannot overshoot
    return replace(solver, iteration_count=count).noting(
        decided("stop", count, Source.DATA, "sample", count=len(counts))
    )


def stops_automatically(solver: Solver) -> bool:
    """Say whether it is still left to the automatic stop to end the iterations."""
    is_open = solver.iteration_count is None and is_auto(solver.options.get("stop"))
    return solver.method.ending is Ending.EARLY_STOP and is_open


def trials(solver: Solver, sample: Sample) -> list[Result]:
    """Solve each of the sampled slices by itself."""
    solver = replace(solver, denoises=False)  # that comes after the method, and has no part in the method's choices
    return [solve(solver, sample.transform, values, bad) for values, bad in zip(sample.values, sample.bad, strict=True)]

"""Semi-iterative hard thresholding (Zhou, Feng and Jing)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.spectral import squared_norm
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.bases import Basis, Transform
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.noise import column_norm, noise_level
from tomorecon.solvers.rules.stopping import Stop

_PILOT_ITERATIONS = 20
_UNGUARDED_ITERATIONS = 100  # for a plain vector; a recovery that succeeds seldom takes half as many
_SETTLED = 100  # times the tolerance


def siht(
    operator: Any,
    data: ArrayLike,
    *,
    sparsity: int | None = None,
    gamma: float = 7,
    basis: Basis = None,
    tolerance: float = 1e-5,
    shape: tuple[int, int] | None = None,
    constraint: Constraint = None,
    iterations: int = 500,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Find a sparse solution of ``A x = b`` by semi-iterative hard thresholding.

    ``x_k = H_S(x_(k-1) + μ_k (x_(k-1) - x_(k-2)) + ω_k Aᵀ W (b - A x_(k-1)) / ‖√W A‖²)``, where ``H_S`` keeps
    the S largest coefficients in the basis. k starts again from 1 when the residual rises: always for an
    image, and for a plain vector once 100 iterations have passed or ``‖r‖`` has exceeded ``‖b‖``.

    Parameters
    ----------
    operator, data
        A and b, as in `sirt`.
    sparsity : int, optional
        S. The default is chosen for each slice: for an image, the coefficients that stand above its noise.
    gamma : float
        The γ of the factors μ_k and ω_k. A smaller one builds up momentum sooner.
    basis : Wavelet, DCT or str, optional
        Also ``"pixels"``, ``"dct"`` or a wavelet's name. The default is ``Wavelet()`` with a `Projector` or a
        `shape`, and otherwise pixels.
    tolerance : float
        The run has converged when ``‖r‖ <= tolerance * ‖b‖``. With noise that never happens, so it has also
        converged when r changes by at most ``100 * tolerance * ‖r‖`` twice in a row.
    shape : (rows, columns), optional
        The image's shape, if the operator is a matrix. A wavelet or the DCT otherwise takes it to be square.
    constraint, iterations, stop, x0, ray_weights, reference, callback
        As in `sirt`. The constraint has the last word, so it may leave more than S coefficients.

    Returns
    -------
    Result
        With ``parameters["sparsity"]``, and ``½ ‖r‖²_W`` in ``history.objective``.

    References
    ----------
    - X. Zhou, X. Feng and M. Jing, "Sparse recovery by semi-iterative hard thresholding algorithm", 2013.

    Examples
    --------
    Recover a vector with two non-zero entries from fewer measurements than unknowns.

    >>> import numpy as np
    >>> import tomorecon as tr
    >>> A = np.random.default_rng(0).normal(size=(24, 32))
    >>> x = np.zeros(32)
    >>> x[[3, 17]] = 2, -1
    >>> result = tr.siht(A, A @ x, sparsity=2)
    >>> np.allclose(result.x, x, atol=0.01)
    True
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    chosen, unknowns = {}, system.operator.shape[1]
    if sparsity is not None:
        if check_integer("sparsity", sparsity) > unknowns:
            raise InputError(f"sparsity is {sparsity}, but there are only {unknowns} unknowns. Give fewer.")
        chosen["sparsity"] = np.full(system.count, int(sparsity))
    steps = partial(
        _steps,
        chosen=chosen,
        transform=Transform(system, basis, shape),
        gamma=check_number("gamma", gamma, above=0),
        tolerance=check_number("tolerance", tolerance, minimum=0),
    )
    return iterate(
        system, steps, iterations=iterations, stop=stop, reference=reference, callback=callback, parameters=chosen
    )


def _factors(k: Array, gamma: float) -> tuple[Array, Array]:
    """Return μ_k and ω_k, for k from 1."""
    # The paper prints 2k + 2γ - 1 as the last factor under ω_k, which contradicts its own ω_1.
    common = (2 * k + 2 * gamma - 1) / ((k + 2 * gamma - 1) * (2 * k + 4 * gamma - 1))
    return common * ratio((k - 1) * (2 * k - 3), 2 * k + 2 * gamma - 3), 4 * common * (k + gamma - 1)


def _steps(
    system: System, chosen: dict[str, Array], transform: Transform, gamma: float, tolerance: float, cold: bool = False
) -> Iterator[Iterate]:
    norm = squared_norm(system)
    scale = 1 / np.where(norm > 0, norm, 1)
    if "sparsity" not in chosen:
        chosen["sparsity"] = _choose_sparsity(system, transform)
    x, residual = system.start(cold)
    x_before, size, misfit = x, system.data_norms(system.b), np.full(system.count, np.inf)
    k, was_settled = np.ones(system.count), np.zeros(system.count, bool)
    guarded = np.full(system.count, transform.of_image)
    for done in count(1):
        mu, omega = _factors(k, gamma)
        new = system.operator.adjoint(system.weighted(residual))
        vectors.advance(new, omega * scale, None, (x, x_before, mu), (None, None), system.threads)
        x_before, x = x, new
        system.each_slice(partial(_threshold, system, transform, x, chosen["sparsity"]), cost=100)
        residual_before, residual = residual, system.residual(x)
        before, misfit = misfit, system.data_norms(residual)
        settled = system.data_norms(residual - residual_before) <= _SETTLED * tolerance * misfit
        del residual_before
        converged = (misfit <= tolerance * size) | (settled & was_settled)
        yield Iterate(x, residual, {"objective": misfit**2 / 2}, converged)
        k, was_settled = k + 1, settled
        # With noise or a wrong support, unchecked momentum never settles, and in the end diverges.
        guarded |= (misfit > size) | (done >= _UNGUARDED_ITERATIONS)
        k[guarded & (misfit > before)] = 1


def _threshold(system: System, transform: Transform, images: Array, sparsity: Array, index: int) -> None:
    """Keep one slice's largest coefficients, then apply the constraint, in place."""
    image, dropped = images[index], images.shape[1] - sparsity[index]
    if dropped:
        coefficients = transform.analyze(image)
        if transform.pixels and not system.feasible.free:
            # Rank pixels by what they gain within the constraint, so that none is kept only to be clipped.
            allowed = system.feasible.project_slice(index, image.copy())
            least = system.feasible.project_slice(index, np.zeros_like(image))
            merit = (allowed - least) * (2 * image.astype(float) - allowed - least)
        else:
            merit = abs(coefficients)
        # Sorting is vectorised, and keeps its speed among many equal values, where selection does not.
        cut = np.sort(merit)[dropped - 1]
        tied = np.flatnonzero(merit == cut)[: sparsity[index] - np.count_nonzero(merit > cut)]
        kept = merit > cut
        kept[tied] = True
        image[:] = transform.synthesize(np.where(kept, coefficients, 0))
    system.feasible.project_slice(index, image)


def _choose_sparsity(system: System, transform: Transform) -> Array:
    rays, unknowns = system.operator.shape
    if not transform.of_image:
        used = rays if system.weights is None else np.maximum(np.count_nonzero(system.weights, axis=1), 1)
        # About as many spikes as that many random measurements can recover.
        counts = np.full(system.count, used / (2 + 2 * np.log(np.maximum(unknowns / used, 1))))
        return np.clip(counts.astype(int), 1, unknowns)
    # Count the coefficients of a quick, dense solution that add more than σ to the data. The noise in a given
    # start would count too, so it begins from zero.
    everything = {"sparsity": np.full(system.count, unknowns)}
    pilot = next(islice(_steps(system, everything, transform, 2, 0, cold=True), _PILOT_ITERATIONS - 1, None)).x
    margin = 1.75 if system.feasible.free else 1  # with no constraint, spare coefficients fill with streaks
    noise = margin * ratio(noise_level(system), column_norm(system))
    counts = np.array([(abs(transform.analyze(x)) > level).sum() for x, level in zip(pilot, noise, strict=True)])
    return np.maximum(counts, 1)

"""The SIRT methods. Each is only its two weights, M on the rays and S on the pixels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.solvers.engine.operators import Operator, as_operator
from tomorecon.solvers.engine.spectral import Map, largest_eigenvalue, start_vectors
from tomorecon.solvers.engine.system import System, ratio, reciprocal
from tomorecon.usercode.calling import UserCodeError, name_of, running_user_code

Weighting: TypeAlias = str | tuple[Any, Any] | Callable[[Any], tuple[Any, Any]]
_Pair: TypeAlias = tuple[Array | None, Array | None]  # the diagonals of M and S; None is the identity


@dataclass(frozen=True)
class Weight:
    """A symmetric positive semi-definite matrix: the identity, a `diagonal`, or a `full` operator."""

    diagonal: Array | None = None
    full: Map | None = None

    def __call__(self, batch: Array) -> Array:
        if self.full:
            return self.full(batch)
        return batch if self.diagonal is None else batch * self.diagonal

    def squares(self, system: System, batch: Array) -> Array:
        """Return ``⟨v, W v⟩`` for each row v."""
        return system.dots(batch, self.full(batch)) if self.full else system.dots(batch, batch, self.diagonal)


@dataclass
class Weights:
    """M, which includes the ray weights, and S."""

    rays: Weight
    pixels: Weight
    radius: Array | None = None

    def spectral_radius(self, system: System) -> Array:
        """Return the spectral radius ρ of ``S Aᵀ M A``: one value, or one for each slice."""
        if self.radius is None:
            operator, scale = system.operator, self.pixels.diagonal
            start = start_vectors(system, 1 if system.weights is None else len(system.weights))
            if scale is not None:  # so that S times the start is nearly constant
                start *= reciprocal(ratio(scale, scale.max(axis=1, keepdims=True)), 1e-12)
            self.radius = largest_eigenvalue(
                lambda x: operator.adjoint(self.rays(operator.forward(x))), start, self.pixels
            )
        return self.radius


def _ones(operator: Operator) -> Array:
    return np.ones((1, operator.shape[1]), operator.dtype)


def _in_use(weights: Array) -> Array:
    return (weights > 0).astype(weights.dtype)


def _per_norm(operator: Operator, column_weights: Array) -> Array:
    # A ray that only touches a corner has no entry in the matrix, but a norm of rounding error in a projector.
    return reciprocal(operator.squared_row_norms(column_weights), 1e-20)


def _cimmino(operator: Operator, weights: Array) -> _Pair:
    n_rays = np.maximum(np.count_nonzero(weights, axis=1, keepdims=True), 1).astype(weights.dtype)
    return _per_norm(operator, _ones(operator)) / n_rays, None


def _cav(operator: Operator, weights: Array) -> _Pair:
    return _per_norm(operator, operator.column_counts(_in_use(weights))), None


def _drop(operator: Operator, weights: Array) -> _Pair:
    return _per_norm(operator, _ones(operator)), reciprocal(operator.column_counts(_in_use(weights)))


def _sart(operator: Operator, weights: Array) -> _Pair:
    magnitude, negligible = operator.magnitude(), 1e-7 if operator.dtype == np.float32 else 1e-12
    row_sums, column_sums = magnitude.forward(_ones(operator)), magnitude.adjoint(weights)
    return reciprocal(row_sums, negligible), reciprocal(column_sums, negligible)


# name: (the diagonals, given the operator and the ray weights; ρ where it is known)
WEIGHTINGS: dict[str, tuple[Callable[[Operator, Array], _Pair], float | None]] = {
    "landweber": (lambda operator, weights: (None, None), None),
    "cimmino": (_cimmino, None),
    "cav": (_cav, None),
    "drop": (_drop, None),
    "sart": (_sart, 1.0),
}


def divides_by_norm(weighting: Weighting) -> bool:
    """Say whether a ray's weight grows with the inverse square of its length."""
    return isinstance(weighting, str) and weighting in ("cimmino", "cav", "drop")


def make_weights(system: System, weighting: Weighting) -> Weights:
    """Return the weights of a named method, or the caller's own pair ``(M, S)``, which a function of A may give."""
    if callable(weighting):
        what = f"The weighting {name_of(weighting)}"
        with running_user_code(what):
            pair = weighting(system.operator.source)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise UserCodeError(f"{what} must return a pair (M, S), not {type(pair).__name__}.")
        try:
            return make_weights(system, pair)
        except InputError as error:
            raise UserCodeError(f"{what} returned unusable weights. {error}") from None
    if not isinstance(weighting, tuple | list):
        choose("weighting", weighting, WEIGHTINGS)
        compute = partial(named_weights, system.operator, system.weights, weighting)
        return system.remember(f"{weighting} weights", None, compute)
    if len(weighting) != 2:
        raise InputError("weighting must be a name, a pair (M, S), or a function of A that returns such a pair.")
    operator = system.operator
    rays, pixels = (
        _own("M", weighting[0], operator.data_shape, system),
        _own("S", weighting[1], operator.image_shape, system),
    )
    if rays.full and system.weights is not None:
        root, inner = np.sqrt(system.weights), rays.full
        return Weights(Weight(full=lambda batch: root * inner(root * batch)), pixels)
    return Weights(rays if rays.full else Weight(_times(rays.diagonal, system.weights)), pixels)


def named_weights(operator: Operator, ray_weights: Array | None, name: str) -> Weights:
    """Return one of `WEIGHTINGS`. A ray of weight zero counts as if its row were not there."""
    diagonals, radius = WEIGHTINGS[name]
    everywhere = np.ones((1, operator.shape[0]), operator.dtype)
    rays, pixels = diagonals(operator, everywhere if ray_weights is None else ray_weights)
    return Weights(Weight(_times(rays, ray_weights)), Weight(pixels), None if radius is None else np.array([radius]))


def _times(diagonal: Array | None, weights: Array | None) -> Array | None:
    if weights is None:
        return diagonal
    return weights.copy() if diagonal is None else diagonal * weights


def _own(name: str, given: Any, shape: tuple[int, ...], system: System) -> Weight:
    size = int(np.prod(shape))
    if given is None:
        return Weight()
    if np.shape(given) == (size, size) != (1, 1):
        full = as_operator(given)
        weight = Weight(full=lambda batch: full.forward(batch).astype(system.dtype, copy=False))
        u, v = np.random.default_rng(0).standard_normal((2, 1, size)).astype(system.dtype)
        one, other, scale = system.dots(u, weight(v)), system.dots(v, weight(u)), weight.squares(system, u)
        if not abs(one - other) < 1e-4 * scale:
            raise InputError(f"{name} must be symmetric and positive definite.")
        return weight
    diagonal = finite_array(name, given, system.dtype)
    if diagonal.size not in (1, size):
        raise InputError(f"{name} has shape {diagonal.shape}. It must be {size} diagonal values or {size} × {size}.")
    if diagonal.min() < 0:
        raise InputError(f"The diagonal of {name} must not be negative.")
    return Weight(np.broadcast_to(diagonal.reshape(1, -1), (1, size)).copy())

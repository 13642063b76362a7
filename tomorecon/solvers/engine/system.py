"""The caller's arguments, checked once and put in the form that every solver works on."""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, finite_array, real_array, unmasked
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import spread
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.operators import as_operator
from tomorecon.solvers.rules.constraints import Constraint, Feasible

T = TypeVar("T")


class System:
    """The equations ``A x = b`` of one or more slices. Arrays are batches [slice, element].

    The volume of a cone beam is one slice. An array with one row, such as the usual `weights`, serves every slice.
    """

    def __init__(
        self,
        operator: Any,
        data: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        ray_weights: ArrayLike | None = None,
        constraint: Constraint = None,
    ) -> None:
        self.operator = as_operator(operator)
        self.dtype, self.threads = self.operator.dtype, self.operator.threads
        data, mask = unmasked(data)
        given = real_array("The data", data, self.dtype)
        on_grid = len(self.operator.image_shape) > 1
        if not on_grid and given.ndim == 2 and given.size == self.operator.shape[0] and 1 not in given.shape:
            self.operator.data_shape = given.shape  # a sinogram tells us which rows of a matrix form a view
        self.stacked = on_grid and given.ndim == len(self.operator.data_shape) + 1
        self.count = len(given) if self.stacked else 1
        if self.count == 0:
            raise InputError("The stack holds no slices.")
        flat = given.ndim == 1 and on_grid  # a Projector used as a LinearOperator
        self._image_shape = self.operator.shape[1:] if flat else self.operator.image_shape
        self.b = self._batch("data", given, self.operator.data_shape)
        self.weights = None if ray_weights is None else self._ray_weights(unmasked(ray_weights)[0])
        if mask is not None:
            self.weights = self.weighted(self._ray_weights(~mask))
        if self.weights is not None and not np.isfinite(self.b).all():
            self.b = np.where(self.weights > 0, self.b, 0)
        finite_array("The data", self.b, self.dtype, "Give such rays a weight of zero in ray_weights.")
        self.feasible = Feasible(constraint, self.as_images, self._image_shape, self.dtype)
        self.runs_callers_code = bool(self.feasible.functions)
        self._x0 = None if x0 is None else self.as_images("x0", finite_array("x0", x0))

    def as_images(self, name: str, values: Array) -> Array:
        """Return an image, or one for each slice, as a batch."""
        return self._batch(name, values, self.operator.image_shape)

    def shaped(self, images: Array) -> Array:
        """Return a batch of images in the shape that the caller expects."""
        return images.reshape((self.count, *self._image_shape) if self.stacked else self._image_shape)

    def by_slice(self, images: Array, data: Array) -> tuple[Array, Array]:
        """Return a batch of images and one of data with each slice in the shape that the caller knows."""
        data_shape = self.operator.data_shape if len(self._image_shape) > 1 else data.shape[1:]
        return images.reshape(len(images), *self._image_shape), data.reshape(len(data), *data_shape)

    def start(self, cold: bool = False) -> tuple[Array, Array]:
        """Return the first iterate, as a new array, and its residual, which must not be changed.

        A `cold` start is zero, whatever the caller gave.
        """
        x = np.zeros((self.count, self.operator.shape[1]), self.dtype)
        if cold or self._x0 is None:
            return x, self.b
        x[...] = self._x0
        return x, self.residual(x)

    @property
    def warm(self) -> bool:
        """Whether the caller gave a starting image."""
        return self._x0 is not None

    def residual(self, x: Array) -> Array:
        """Return ``b - A x``."""
        return vectors.subtract_from(self.b, self.operator.forward(x), self.threads)

    def weighted(self, data: Array) -> Array:
        """Return `data` times the ray weights. Without weights, this is `data` itself."""
        return data if self.weights is None else data * self.weights

    def dots(self, left: Array, right: Array, weights: Array | None = None) -> Array:
        """Return each slice's inner product, in float64."""
        return vectors.dots(left, right, weights, self.threads)

    def data_norms(self, data: Array) -> Array:
        """Return each slice's ``sqrt(Σ w data²)``."""
        return np.sqrt(self.dots(data, data, self.weights))

    def each_slice(self, task: Callable[[int], object], cost: float) -> None:
        """Call ``task(index)`` for every slice, on threads. `cost` is per pixel, in pixel updates."""

        def run(start: int, stop: int) -> None:
            for index in range(start, stop):
                task(index)

        threads = 1 if self.runs_callers_code else self.threads  # the caller's may not be thread-safe
        spread(run, self.count, threads, cost * self.count * self.operator.shape[1])

    def remember(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, which may depend on the operator, the ray weights and `key` alone."""
        if self.weights is not None and len(self.weights) > 1:
            return compute()
        return self.operator.remember(name, (key, self._weights_digest), compute)

    def with_weights(self, weights: Array | None) -> "System":
        """Return the same equations under other ray weights."""
        return self._copy(weights=weights)

    def subsets(self, count: int) -> list["System"]:
        """Split the views into `count` interleaved subsets, each far in angle from the ones before it."""
        order = self.operator.view_order()
        if check_integer("subsets", count) > len(order):
            raise InputError(f"There are {count} subsets, but only {len(order)} views. Use fewer subsets.")
        if count == 1:
            return [self]
        images = count * (1 if self.weights is None else len(self.weights)) * self.operator.shape[1]
        require_memory(images * self.dtype.itemsize, f"Normalising {count} subsets", "Use fewer subsets.")

        def pick(batch: Array, views: Array) -> Array:
            by_view = batch.reshape(len(batch) * math.prod(self.operator.data_shape[:-2]), len(order), -1)
            return np.take(by_view, views, axis=1).reshape(len(batch), -1)

        golden = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1  # each falls in the widest gap so far
        return [
            self._copy(
                operator=self.operator.select_views(views),
                b=pick(self.b, views),
                weights=None if self.weights is None else pick(self.weights, views),
            )
            for views in (order[first::count] for first in golden.argsort().argsort())
        ]

    def _copy(self, **changes: Any) -> "System":
        other = copy.copy(self)
        vars(other).update(changes)
        vars(other).pop("_weights_digest", None)
        return other

    @cached_property
    def _weights_digest(self) -> bytes | None:
        return None if self.weights is None else hashlib.sha256(self.weights.data).digest()

    def _ray_weights(self, values: ArrayLike) -> Array:
        weights = self._batch("ray_weights", finite_array("ray_weights", values, self.dtype), self.operator.data_shape)
        if weights.min() < 0:
            raise InputError(f"ray_weights must not be negative, but the smallest is {weights.min():g}.")
        return weights[:1].copy() if len(weights) > 1 and (weights == weights[0]).all() else weights

    def _batch(self, name: str, values: Array, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        one = values.size == size and (values.shape == shape or values.ndim == 1 or len(shape) == 1)
        if not one and not (self.stacked and values.shape == (self.count, *shape)):
            stack = f" or {(self.count, *shape)}" if self.stacked else ""
            swapped = values.ndim > 1 and values.shape[-2:] == shape[::-1] != shape
            hint = " Its last two axes seem to be swapped." if swapped else ""
            if len(shape) == 3 and values.shape == (shape[1], shape[0], shape[2]):
                hint = " Its first two axes seem to be swapped: data are [row, angle, ray]."
            raise InputError(f"The {name} has shape {values.shape}, but the operator needs {shape}{stack}.{hint}")
        # A read-only array is another type to Numba, and would compile every kernel a second time.
        return np.require(values, self.dtype, ("C", "A", "W")).reshape(-1, size)


def reciprocal(values: Array, negligible: float = 0.0) -> Array:
    """Return ``1 / values``, and zero wherever a value is at most `negligible` times its row's largest."""
    floor = np.maximum(negligible * values.max(axis=-1, keepdims=True), np.finfo(values.dtype).tiny)
    return np.divide(1, values, out=np.zeros_like(values), where=values > floor)


def ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, and zero wherever the denominator is not positive."""
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    return np.divide(numerator, denominator, out=np.zeros(shape, numerator.dtype), where=denominator > 0)

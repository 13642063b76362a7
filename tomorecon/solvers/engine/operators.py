"""One face for every kind of operator: it maps batches [slice, element] to batches."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.machine.memory import require_memory
from tomorecon.projection.fbp import fbp, has_fbp
from tomorecon.projection.fourier import FOURIER
from tomorecon.projection.projector import Projector, as_projector, overhangs, projector_rows, ray_lengths, select_views

T = TypeVar("T")

# Weights and norms outlive a run, so that the slabs of a volume and the runs of a study set up once.
_REMEMBERED: WeakKeyDictionary[Projector, dict[str, tuple[Hashable, Any]]] = WeakKeyDictionary()


class Operator:
    """A dense or sparse matrix, or any ``LinearOperator``. Products return new arrays."""

    threads = 1
    pixel_size: float | None = None
    accuracy = 0.0  # below this share of the largest, a product cannot be told from zero
    tomographic = False  # whether it takes views of an image or a volume, and so has `invert` and `views_within`
    image_shape: tuple[int, ...]  # of one slice's unknowns and data, as the caller sees them
    data_shape: tuple[int, ...]
    dtype: np.dtype

    def __init__(self, source: Any) -> None:
        self._source = source
        self.data_shape, self.image_shape = source.shape[:1], source.shape[1:]
        self.dtype = np.dtype(np.float32 if source.dtype == np.float32 else np.float64)

    @property
    def source(self) -> Any:
        """The projector, matrix or ``LinearOperator`` behind it."""
        return self._source

    @property
    def pixels(self) -> int:
        """The unknowns in one plane."""
        return math.prod(self.image_shape[-2:])

    @property
    def shape(self) -> tuple[int, int]:
        """(rays, pixels)."""
        return math.prod(self.data_shape), math.prod(self.image_shape)

    def forward(self, images: Array) -> Array:
        """Return ``A x`` for each row of `images`."""
        return self._product(self._source, images)

    def adjoint(self, data: Array) -> Array:
        """Return ``Aᵀ y`` for each row of `data`."""
        return self._product(self._transposed, data)

    def magnitude(self) -> "Operator":
        """Return the operator whose entries are ``|a_ij|``."""
        if isinstance(self._source, LinearOperator):
            # Reading every entry costs a product per row, so take the word of a few non-negative probes.
            probes = (np.random.default_rng(0).random((4, self.shape[1])) ** 8).astype(self.dtype)
            sums = self.forward(probes)
            if sums.min() >= -1e-6 * sums.max():
                return self
            return Operator(abs(self._entries))
        return self if self._source.min() >= 0 else Operator(abs(self._source))

    def squared_row_norms(self, column_weights: Array) -> Array:
        """Return ``Σ_j w_j a_ij²`` for each row of weights."""
        return self._product(self._entries.power(2), column_weights)

    def column_counts(self, rays: Array) -> Array:
        """Return the non-zeros in each column, among the rays marked 1 in each row of `rays`."""
        return self._product((self._entries != 0).T, rays)

    def rows(self, indices: Array) -> sparse.csr_array:
        """Return some rows of the matrix."""
        return self._entries[indices]

    def lengths(self) -> Array:
        """Return how long each ray is within the image, in any unit, as one row."""
        return self.magnitude().forward(np.ones((1, self.shape[1]), self.dtype))

    def view_order(self) -> Array:
        """Return the indices of the views, neighbours in angle together. In a plain vector each ray is a view."""
        return np.arange(self.data_shape[0])

    def cuts_the_object(self, data: Array) -> bool:
        """Say whether `data` show matter that lies above or below the volume."""
        return False

    def select_views(self, views: Array) -> "Operator":
        """Return the operator of ``data[views]``."""
        return Operator(self.rows(np.arange(self.shape[0]).reshape(self.data_shape)[views].ravel()))

    def invert(self, data: Array, weights: Array | None) -> Array:
        """Return a smooth, direct estimate of x for each row of `data`. Rays of next to no weight play no part."""
        raise NotImplementedError

    def views_within(self, widths: Array) -> Array:
        """Return the most views, at least 1, whose directions lie within each of these angles, in radians."""
        raise NotImplementedError

    def remember(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, or what it gave last time under this `name` and `key`, if that is safe."""
        return compute()  # the caller may have changed the entries since

    @cached_property
    def _transposed(self) -> Any:
        return self._source.T

    @cached_property
    def _entries(self) -> sparse.csr_array:
        if not isinstance(self._source, LinearOperator):
            entries = sparse.csr_array(self._source)
            if not entries.has_canonical_format:
                entries = entries.copy()
                entries.sum_duplicates()
            return entries
        blocks, n_rays = [], self.shape[0]
        for first in range(0, n_rays, 64):
            blocks.append(sparse.csr_array(self.adjoint(np.eye(min(64, n_rays - first), n_rays, first, self.dtype))))
            remedy = "Use the weighting 'landweber' or 'sart', which need only products."
            require_memory(24 * blocks[-1].nnz * (n_rays - first) / 64, "Reading the operator's entries", remedy)
        return sparse.vstack(blocks, format="csr")

    def _product(self, matrix: Any, batch: Array) -> Array:
        products = [matrix @ row for row in batch]
        return np.array(products, self.dtype, order="C").reshape(len(batch), -1)


class _ProjectorOperator(Operator):
    def __init__(self, projector: Projector) -> None:
        self._source, self.dtype, self.threads = projector, projector.dtype, projector.threads
        self.accuracy = 1e-2 if projector.model == FOURIER else self.accuracy
        self.image_shape, self.data_shape = projector.geometry.shape, projector.geometry.sinogram_shape
        self.tomographic, self.pixel_size = has_fbp(projector.geometry), projector.geometry.pixel_size

    def forward(self, images: Array) -> Array:
        return _flat(self._source.project(images.reshape(-1, *self.image_shape)))

    def adjoint(self, data: Array) -> Array:
        return _flat(self._source.backproject(data.reshape(-1, *self.data_shape)))

    def magnitude(self) -> Operator:
        return self

    def squared_row_norms(self, column_weights: Array) -> Array:
        return _flat(self._source.squared_row_norms(column_weights.reshape(-1, *self.image_shape)))

    def column_counts(self, rays: Array) -> Array:
        return _flat(self._source.column_counts(rays.reshape(-1, *self.data_shape)))

    def rows(self, indices: Array) -> sparse.csr_array:
        return projector_rows(self._source, indices)

    def lengths(self) -> Array:
        return self.remember("lengths", None, lambda: ray_lengths(self._source).reshape(1, -1))

    def view_order(self) -> Array:
        return np.argsort(self._source.geometry.angles_deg % 360, kind="stable")

    def cuts_the_object(self, data: Array) -> bool:
        return overhangs(self._source, data.reshape(-1, *self.data_shape))

    def select_views(self, views: Array) -> Operator:
        return _ProjectorOperator(select_views(self._source, views))

    def invert(self, data: Array, weights: Array | None) -> Array:
        stack = data.reshape(-1, *self.data_shape)
        if weights is not None:
            ignored = np.broadcast_to(weights <= 1e-6 * weights.max(axis=1, keepdims=True), data.shape)
            stack = np.ma.masked_array(np.where(ignored, 0, data), ignored.copy()).reshape(stack.shape)
        model = FOURIER if self._source.model == FOURIER else "linear"
        return _flat(
            fbp(self._source.geometry, stack, filter="hann", model=model, dtype=self.dtype, threads=self.threads)
        )

    def views_within(self, widths: Array) -> Array:
        angles = np.sort(np.radians(self._source.geometry.angles_deg % 180))
        around, counts = np.r_[angles, angles + np.pi], np.unique(np.geomspace(1, len(angles), 24).round().astype(int))
        spans = [(around[count : count + len(angles)] - angles).min() for count in counts]
        return np.interp(widths, spans, counts)

    def remember(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        store = _REMEMBERED.setdefault(self._source, {})
        entry = store.get(name)
        if entry is None or entry[0] != key:
            entry = store[name] = (key, compute())
        return entry[1]


def as_operator(source: Any) -> Operator:
    """Check what the caller passed as the operator, and wrap it."""
    if isinstance(source, Operator):
        return source
    if (projector := as_projector(source)) is not None:
        return _ProjectorOperator(projector)
    precision = np.float32 if getattr(source, "dtype", None) == np.float32 else np.float64
    if sparse.issparse(source):
        source = sparse.csr_array(source)
        finite_array("The matrix", source.data, precision)
        source = source.astype(precision, copy=False)
    elif hasattr(source, "matvec"):
        source = aslinearoperator(source)
        if np.dtype(source.dtype).kind == "c":
            raise InputError("The operator must be real, not complex.")
    elif np.ndim(source) == 2:
        source = finite_array("The matrix", source, precision)
    else:
        raise InputError(
            "The first argument must be a geometry, a Projector, a matrix or a LinearOperator, "
            f"not {type(source).__name__}."
        )
    if len(source.shape) != 2 or 0 in source.shape:
        raise InputError(f"The operator needs rows and columns, but has shape {source.shape}.")
    return Operator(source)


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1)

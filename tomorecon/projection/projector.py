"""The system matrix as an operator that stores no entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from tomorecon.arrays import Array, real_array, unmasked
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.geometry.base import Geometry, check_geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.rays import is_parallel, ray_chords
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.geometry.visibility import slices_under
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import thread_count
from tomorecon.projection.cone.models import ConeKernels
from tomorecon.projection.fourier import FOURIER, fourier_projector
from tomorecon.projection.kernels.banded import BandedProjector
from tomorecon.projection.kernels.layout import batches
from tomorecon.projection.kernels.quarters import QuarterProjector
from tomorecon.projection.kernels.rays import MODELS, Rays, describe
from tomorecon.projection.kernels.resampling import ResamplingProjector
from tomorecon.projection.matrix import matrix_rows

PROJECTOR_MODELS = {**MODELS, FOURIER: None}


class Projector(LinearOperator):
    """The operator of `system_matrix`, computed on the fly, with its exact adjoint.

    It is a SciPy ``LinearOperator`` on flattened images, and may be called from several threads at once.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        With a cone beam, an image is the volume, and a sinogram is all data: (n_rows, n_angles, n_rays).
        There, only the linear model in float32 is fast.
    model : {"linear", "line", "strip", "fourier"}
        The first three are those of `system_matrix`. "fourier" imitates "linear" for a parallel beam, through the
        Fourier slice theorem, and is far faster with many views. It gives products only: no entries, and so no
        norms or counts. Rays shorter than 1% of the longest give zero.
    dtype : {float32, float64}
        The precision of all results. Inputs are converted to it.
    threads : int, optional
        The default is every core that the process may use. Results do not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> import tomorecon as tr
    >>> A = tr.Projector(tr.ParallelBeam(angles_deg=range(0, 180, 10), n_rays=32))
    >>> sinogram = A.project(np.ones((32, 32)))
    >>> sinogram.shape, round(float(sinogram[0, 16]), 3)
    ((18, 32), 32.0)
    >>> A.backproject(sinogram).shape
    (32, 32)
    """

    def __init__(
        self,
        geometry: Geometry,
        model: str = "linear",
        *,
        dtype: DTypeLike = np.float32,
        threads: int | None = None,
    ) -> None:
        self.geometry, self.model, self.threads = check_geometry(geometry), model, thread_count(threads)
        super().__init__(check_precision(dtype), (math.prod(geometry.sinogram_shape), math.prod(geometry.shape)))
        choose("model", model, PROJECTOR_MODELS)
        self._cone = ConeKernels(as_solid(geometry), model, self.threads) if is_coupled(geometry) else None
        self._fourier = fourier_projector(geometry, self.dtype, self.threads) if model == FOURIER else None
        if not (self._fourier or self._cone):
            _ = self._rays  # checks that the model suits the geometry

    def __reduce__(self) -> tuple[Callable[..., Projector], tuple[object, ...]]:
        # Kernel tables suit this CPU alone, so a copy on another machine builds its own.
        return _rebuild, (self.geometry, self.model, self.dtype, self.threads)

    def __repr__(self) -> str:
        return f"Projector({self.geometry!r}, {self.model!r}, {self.dtype})"

    def project(self, image: ArrayLike) -> Array:
        """Return the line integrals ``A x``.

        Parameters
        ----------
        image : array_like, shape (rows, columns) or (slices, rows, columns)
            Attenuation per unit of length.

        Returns
        -------
        ndarray, shape (n_angles, n_rays) or (slices, n_angles, n_rays)
        """
        return self._apply("image", image, adjoint=False)

    def backproject(self, sinogram: ArrayLike) -> Array:
        """Return ``Aᵀ y``, the exact adjoint of `project`. It is not an inverse: see `fbp`.

        Parameters
        ----------
        sinogram : array_like, shape (n_angles, n_rays) or (slices, n_angles, n_rays)

        Returns
        -------
        ndarray, shape (rows, columns) or (slices, rows, columns)
        """
        return self._apply("sinogram", sinogram, adjoint=True)

    def squared_row_norms(self, column_weights: ArrayLike | None = None) -> Array:
        """Return ``Σ_j w_j a_ij²`` for each ray, as a sinogram. The weights ``w`` are an image, by default 1."""
        weights = np.ones(self.geometry.shape, self.dtype) if column_weights is None else column_weights
        return self._apply("column_weights", weights, adjoint=False, power=2)

    def column_counts(self, rays: ArrayLike | None = None) -> Array:
        """Return how many rays touch each pixel, as an image. `rays` masks the sinogram, by default not at all."""
        mask = np.ones(self.geometry.sinogram_shape, self.dtype) if rays is None else rays
        return self._apply("rays", mask, adjoint=True, power=0)

    @cached_property
    def _rays(self) -> Rays:
        return describe(self.geometry, self.model)

    @cached_property
    def _banded(self) -> BandedProjector:
        return BandedProjector(self._rays, self.threads)

    @cached_property
    def _single(self) -> ResamplingProjector | QuarterProjector | None:
        """A faster way for one slice, if there is one."""
        if is_parallel(self.geometry) and self.dtype == np.float32 and ResamplingProjector.suits(self._rays):
            return ResamplingProjector(self._rays, self.threads)
        return QuarterProjector.make(self.geometry, self.model, self.threads)

    def _apply(self, name: str, values: ArrayLike, adjoint: bool, power: int = 1) -> Array:
        shapes = (self.geometry.shape, self.geometry.sinogram_shape)
        source_shape, target_shape = shapes[::-1] if adjoint else shapes
        given = check_stack(name, real_array(name, unmasked(values)[0], self.dtype), source_shape)
        # A read-only array is another type to Numba, and would compile every kernel a second time.
        source = np.require(given, requirements=("A", "W")).reshape(-1, *source_shape)
        size = len(source) * math.prod(target_shape) * self.dtype.itemsize
        require_memory(size, f"A result of shape {(len(source), *target_shape)}", "Use fewer slices at a time.")
        target = np.empty((len(source), *target_shape), self.dtype)
        if self._cone:
            for one, result in zip(source, target, strict=True):
                (self._cone.backproject if adjoint else self._cone.project)(one, result, power)
        elif self._fourier and power == 1:
            (self._fourier.backproject if adjoint else self._fourier.project)(source, target)
        else:
            self._by_slice(source, target, adjoint, power)
        return target if given.ndim == target.ndim else target[0]

    def _by_slice(self, source: Array, target: Array, adjoint: bool, power: int) -> None:
        single = self._single if power == 1 else None
        # Part-filled lanes cost as much as full ones, so a short rest is faster slice by slice.
        for part, lanes in batches(len(source), fewest=8 if single else 3):
            if single and lanes == 1:
                (single.backproject if adjoint else single.project)(source[part.start], target[part.start])
            else:
                (self._banded.backproject if adjoint else self._banded.project)(
                    source[part], target[part], lanes, power
                )

    def _matmat(self, columns: Array) -> Array:
        images = np.asarray(columns).T.reshape(-1, *self.geometry.shape)
        return self.project(images).reshape(len(images), self.shape[0]).T

    def _rmatmat(self, columns: Array) -> Array:
        sinograms = np.asarray(columns).T.reshape(-1, *self.geometry.sinogram_shape)
        return self.backproject(sinograms).reshape(len(sinograms), self.shape[1]).T

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))


def as_projector(source: object) -> Projector | None:
    """Return `source` if it is a projector, the usual one if it is a geometry, and else None."""
    return Projector(source) if isinstance(source, Geometry) else source if isinstance(source, Projector) else None


def projector_rows(projector: Projector, indices: Array) -> csr_array:
    """Return some rows of the matrix, for methods that take one ray at a time."""
    if projector._cone:
        return projector._cone.rows(indices)
    return matrix_rows(projector._rays, indices, projector.threads)


def ray_lengths(projector: Projector) -> Array:
    """Return each ray's length within the grid, in any unit, as a sinogram."""
    if projector._cone:
        return projector.project(np.ones(projector.geometry.shape, projector.dtype))
    return ray_chords(projector.geometry)


def overhangs(projector: Projector, stack: Array) -> bool:
    """Say whether an outer row of a cone beam's data shows matter, on rays that leave through the volume's end."""
    geometry = projector.geometry
    if not (is_coupled(geometry) and is_circular(geometry)):
        return False
    levels = stack[:, :, :: -(-geometry.n_angles // 16)].mean(axis=(0, 2, 3))
    crossed = slices_under(as_solid(geometry), range(len(levels)), min(geometry.shape[1:]) * geometry.pixel_size / 2)
    beyond = np.array([crossed.start < -1, crossed.stop > geometry.shape[0] + 1])
    return bool(levels.max() > 0 and (beyond & (levels[[0, -1]] > 0.25 * levels.max())).any())


def select_views(projector: Projector, views: Array) -> Projector:
    """Return the projector of ``sinogram[views]``."""
    return _rebuild(projector.geometry.select_views(views), projector.model, projector.dtype, projector.threads)


def check_precision(dtype: DTypeLike) -> np.dtype:
    """Return `dtype` if the kernels can work in it."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
    return np.dtype(dtype)


def check_stack(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """Return `array` if it has `shape`, or is a stack of such."""
    if len(shape) == 3 and (array.ndim > 4 or array.shape[-3:] != shape):
        by_view = array.shape == (shape[1], shape[0], shape[2])
        hint = " Its first two axes seem to be swapped: data are [row, angle, ray]." if by_view else ""
        raise InputError(f"The {name} has shape {array.shape}, but the geometry needs {shape}.{hint}")
    if len(shape) == 2 and (array.ndim not in (2, 3) or array.shape[-2:] != shape):
        hint = " Its last two axes seem to be swapped." if array.shape[-2:] == shape[::-1] else ""
        raise InputError(
            f"The {name} has shape {array.shape}, but the geometry needs {shape} or (slices, {shape[0]}, "
            f"{shape[1]}).{hint}"
        )
    return array


def _rebuild(geometry: Geometry, model: str, dtype: DTypeLike, threads: int) -> Projector:
    return Projector(geometry, model, dtype=dtype, threads=threads)

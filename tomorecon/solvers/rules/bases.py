"""Orthonormal bases in which an image may be sparse."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer
from tomorecon.machine.threads import spread
from tomorecon.solvers.engine.system import System
from tomorecon.usercode.calling import UserCodeError, checked_image, name_of, running_user_code

DEFAULT_WAVELET = "sym4"
_PERIODIC = "periodization"
_WAVELET_NAMES = "'haar', 'db2' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'"


@dataclass(frozen=True)
class Wavelet:
    """An orthonormal wavelet basis, for images of any size.

    The transform is periodic. Where a level has an odd number of rows or columns, the last one passes through
    that direction's filter unchanged, so there are always as many coefficients as pixels.

    Parameters
    ----------
    name : str
        An orthogonal wavelet of PyWavelets, such as ``"haar"``, ``"db2"``, ``"sym4"`` or ``"coif1"``.
    levels : int, optional
        The most halvings. By default, and at most, halving goes on until a side is shorter than two filters.

    Examples
    --------
    A square of 64 pixels has only 4 coefficients in this basis.

    >>> import numpy as np
    >>> import tomorecon as tr
    >>> image, basis = np.pad(np.ones((8, 8)), 4), tr.Wavelet("haar", levels=2)
    >>> coefficients = basis.analyze(image)
    >>> int((abs(coefficients) > 1e-6).sum())
    4
    >>> np.allclose(basis.synthesize(coefficients), image)
    True
    """

    name: str = DEFAULT_WAVELET
    levels: int | None = None

    def __post_init__(self) -> None:
        if not _is_wavelet(self.name):
            raise InputError(f"{self.name!r} is not an orthogonal wavelet. Choose {_WAVELET_NAMES}.")
        if self.levels is not None:
            check_integer("levels", self.levels)

    def analyze(self, image: ArrayLike) -> Array:
        """Return the coefficients ``Ψᵀ x``, in the image's shape, with the coarsest at the top left."""
        return self._analyze(_plane(image))

    def synthesize(self, coefficients: ArrayLike) -> Array:
        """Return the image ``Ψ c``. This is both the inverse and the adjoint of `analyze`."""
        return self._synthesize(_plane(coefficients))

    def _analyze(self, planes: Array) -> Array:
        import pywt

        result = planes.copy()
        for block in self._blocks(result):
            for view in (block, block.swapaxes(-1, -2)):
                half = view.shape[-1] // 2
                view[..., :half], view[..., half : 2 * half] = pywt.dwt(view[..., : 2 * half], self.name, _PERIODIC)
        return result

    def _synthesize(self, planes: Array) -> Array:
        import pywt

        result = planes.copy()
        for block in reversed(self._blocks(result)):
            for view in (block.swapaxes(-1, -2), block):
                half = view.shape[-1] // 2
                view[..., : 2 * half] = pywt.idwt(view[..., :half], view[..., half : 2 * half], self.name, _PERIODIC)
        return result

    def _along_slices(self, volume: Array, inverse: bool) -> Array:
        import pywt

        count = len(volume)
        # Two levels at most, so that slabs which begin at multiples of four slices share their basis.
        levels = range(min((count // (2 * pywt.Wavelet(self.name).dec_len)).bit_length(), self.levels or 2, 2))
        for half in (count >> (level + 1) for level in (reversed(levels) if inverse else levels)):
            if inverse:
                volume[: 2 * half] = pywt.idwt(volume[:half], volume[half : 2 * half], self.name, _PERIODIC, axis=0)
            else:
                volume[:half], volume[half : 2 * half] = pywt.dwt(volume[: 2 * half], self.name, _PERIODIC, axis=0)
        return volume

    def _blocks(self, planes: Array) -> list[Array]:
        """Return the corner that each level transforms, finest first."""
        import pywt

        (rows, columns), taps = planes.shape[-2:], pywt.Wavelet(self.name).dec_len
        levels = (min(rows, columns) // (2 * taps)).bit_length()
        return [planes[..., : rows >> level, : columns >> level] for level in range(levels)][: self.levels]


@dataclass(frozen=True)
class DCT:
    """The orthonormal cosine basis (DCT-II) of the whole image.

    Examples
    --------
    A constant image has only one coefficient.

    >>> import numpy as np
    >>> import tomorecon as tr
    >>> coefficients = tr.DCT().analyze(np.ones((16, 16)))
    >>> np.argwhere(abs(coefficients) > 1e-6).tolist()
    [[0, 0]]
    """

    def analyze(self, image: ArrayLike) -> Array:
        """Return the coefficients ``Ψᵀ x``, in the image's shape, with the constant at the top left."""
        return self._analyze(_plane(image))

    def synthesize(self, coefficients: ArrayLike) -> Array:
        """Return the image ``Ψ c``. This is both the inverse and the adjoint of `analyze`."""
        return self._synthesize(_plane(coefficients))

    def _analyze(self, planes: Array) -> Array:
        from scipy.fft import dctn

        return dctn(planes, axes=(-2, -1), norm="ortho")

    def _synthesize(self, planes: Array) -> Array:
        from scipy.fft import idctn

        return idctn(planes, axes=(-2, -1), norm="ortho")

    def _along_slices(self, volume: Array, inverse: bool) -> Array:
        from scipy.fft import dct, idct

        return (idct if inverse else dct)(volume, axis=0, norm="ortho")


@runtime_checkable
class OwnBasis(Protocol):
    """A caller's orthonormal basis. It has as many coefficients as the image has pixels."""

    def analyze(self, image: Array, /) -> ArrayLike: ...

    def synthesize(self, coefficients: Array, /) -> ArrayLike: ...


Basis: TypeAlias = Wavelet | DCT | OwnBasis | str | None


class _CallersBasis:
    """An `OwnBasis` on flat vectors, once a probe has shown that it is orthonormal."""

    def __init__(self, basis: OwnBasis, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._basis = basis
        self._what = f"The basis {name_of(basis)}"
        self._shape = shape
        probe = np.random.default_rng(0).standard_normal(shape).astype(dtype)
        with running_user_code(self._what):
            self._coefficient_shape = np.shape(basis.analyze(probe.copy()))
        if math.prod(self._coefficient_shape) != probe.size:
            raise UserCodeError(
                f"{self._what} gave coefficients of shape {self._coefficient_shape} for an image of shape {shape}. "
                "It needs one for each pixel."
            )
        coefficients = self.apply(probe.ravel(), inverse=False)
        size = np.linalg.norm(probe)
        lost = np.linalg.norm(self.apply(coefficients, inverse=True) - probe.ravel())
        if not max(lost, abs(np.linalg.norm(coefficients) - size)) <= 1e-3 * size:
            raise UserCodeError(
                f"{self._what} is not orthonormal: analyze must keep the norm, and synthesize must undo it."
            )

    def apply(self, values: Array, inverse: bool) -> Array:
        with running_user_code(self._what):
            if inverse:
                returned = self._basis.synthesize(values.reshape(self._coefficient_shape).copy())
            else:
                returned = self._basis.analyze(values.reshape(self._shape).copy())
        return checked_image(self._what, returned, values.shape).astype(values.dtype)


class Transform:
    """The caller's `basis` and `shape`, made ready for one slice's flat vector.

    For pixels, both directions return their argument itself. In a volume, the basis applies to each
    plane, and along the slices.
    """

    def __init__(self, system: System, basis: Basis, shape: Any) -> None:
        known = shape is not None or len(system.operator.image_shape) > 1
        if basis is None:
            basis = DEFAULT_WAVELET if known else "pixels"
        self._basis: Wavelet | DCT | _CallersBasis | None
        if isinstance(basis, OwnBasis) and type(basis) not in (Wavelet, DCT):
            given_shape = image_shape(system, shape) if known else system.operator.image_shape
            self._basis = _CallersBasis(basis, given_shape, system.dtype)
        else:
            self._basis = _make_basis(basis)
        self.pixels = self._basis is None
        self.is_callers = isinstance(self._basis, _CallersBasis)
        self._threads = system.threads
        self.of_image = known or not (self.pixels or self.is_callers)  # otherwise the unknowns are a plain vector
        self._shape = image_shape(system, shape) if self.of_image else ()
        if self.is_callers:
            system.runs_callers_code = True

    def analyze(self, x: Array) -> Array:
        return x if self._basis is None else self._apply(self._basis, x, inverse=False)

    def synthesize(self, c: Array) -> Array:
        return c if self._basis is None else self._apply(self._basis, c, inverse=True)

    def _apply(self, basis: Wavelet | DCT | _CallersBasis, values: Array, inverse: bool) -> Array:
        if isinstance(basis, _CallersBasis):
            return basis.apply(values, inverse)
        planes, transform = values.reshape(-1, *self._shape[-2:]), basis._synthesize if inverse else basis._analyze
        if len(planes) == 1:
            return transform(planes[0]).ravel()
        result, (slices, rows, _) = np.empty_like(planes), planes.shape

        def in_planes(part: slice) -> None:
            result[part] = transform(planes[part])

        def along_slices(part: slice) -> None:  # the two commute
            result[:, part] = basis._along_slices(result[:, part], inverse)

        for step, count in ((in_planes, slices), (along_slices, rows)):
            most = max(2**17 * count // values.size, 1)  # so that a piece stays in cache
            parts = [slice(first, first + most) for first in range(0, count, most)]
            spread(partial(_each, step, parts), len(parts), self._threads, 100 * values.size)
        return result.ravel()


def _each(step: Callable[[slice], None], parts: list[slice], start: int, stop: int) -> None:
    for part in parts[start:stop]:
        step(part)


def image_shape(system: System, shape: Any) -> tuple[int, ...]:
    """Return the projector's shape, or else `shape`, or else a square."""
    own, size = system.operator.image_shape, system.operator.shape[1]
    if shape is None:
        if len(own) == 1 and math.isqrt(size) ** 2 != size:
            raise InputError(f"The operator's {size} columns are no square image. Give shape=(rows, columns).")
        return own if len(own) > 1 else (math.isqrt(size),) * 2
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (rows, columns), not {shape!r}.")
    given = tuple(check_integer("Each side of shape", side) for side in shape)
    if math.prod(given) != size or (len(own) > 1 and given != own):
        needed = f"is {own}" if len(own) > 1 else f"has {size} pixels"
        raise InputError(f"shape is {given}, but the operator's image {needed}.")
    return given


def _make_basis(basis: object) -> Wavelet | DCT | None:
    if isinstance(basis, Wavelet | DCT):
        return basis
    if isinstance(basis, str) and basis in ("pixels", "dct"):
        return DCT() if basis == "dct" else None
    if isinstance(basis, str) and _is_wavelet(basis):
        return Wavelet(basis)
    raise InputError(
        f"Unknown basis {basis!r}. Choose 'pixels', 'dct', Wavelet(...), an object with the methods analyze and "
        f"synthesize, or a wavelet: {_WAVELET_NAMES}."
    )


def _is_wavelet(name: object) -> bool:
    import pywt

    return any(name in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif"))


def _plane(values: ArrayLike) -> Array:
    single = getattr(values, "dtype", None) == np.float32
    plane = real_array("The image", values, np.float32 if single else np.float64)
    if plane.ndim != 2 or plane.size == 0:
        raise InputError(f"A basis transforms one image (rows, columns), not an array of shape {plane.shape}.")
    return plane

"""Projection and back-projection of parallel beams through the Fourier slice theorem, in N² log N steps."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.rays import is_parallel, ray_chords, view_directions
from tomorecon.machine.threads import spread
from tomorecon.projection.kernels.gridding import (
    BEFORE,
    BLOCK,
    OVERSAMPLING,
    SIGNS,
    TAPS,
    gridding_kernel,
    shading,
    weight_tables,
)
from tomorecon.projection.kernels.simd import aligned_empty

FOURIER = "fourier"
# Cycles a sample. Linear interpolation, which this imitates, lets through this much beyond the Nyquist limit.
BAND = 0.7
_LANES = 8  # slices: one cache line of complex numbers
_STRIP, _ROWS = 48, 8  # columns of the grid, and views or image rows, that are transformed at a time
_FFT_COST = 100  # per value, in pixel updates
_GAINS = 4096


class Gridder:
    """Maps views to images by ``x(r) = Re Σ_θ Σ_k gain_k P_θ(k) exp(2πi k t / period)``, and back by the adjoint.

    t is the bin on which r falls, and P a view's discrete Fourier transform of length `period`. The sample k of a
    view takes ``gains[k * rate]``. Each view is first multiplied by its `weights`.
    """

    def __init__(
        self, geometry: Geometry, period: int, gains: Array, rates: Array, count: int, weights: Array, threads: int
    ) -> None:
        if not is_parallel(geometry):
            raise InputError("The Fourier model needs a parallel beam. Use the model 'linear'.")
        self._shape, self._period, self._count, self._threads = geometry.shape, period, count, threads
        self._weights, self._dtype = np.broadcast_to(weights, geometry.sinogram_shape), weights.dtype
        self._complex = np.result_type(self._dtype, np.complex64)
        self._grid = [
            2 * fft.next_fast_len(max(math.ceil(OVERSAMPLING * side / 2), 8), real=True) for side in self._shape
        ]
        self._brighten = [
            (1 / shading(*each)).astype(self._dtype) for each in zip(self._shape, self._grid, strict=True)
        ]
        (cos, sin), scale = view_directions(geometry), geometry.pixel_size / geometry.ray_spacing / period
        down, right = (side // 2 - (side - 1) / 2 for side in self._shape)  # from the grid's origin to the image's
        turns = geometry.center / period + scale * (right * cos - down * sin)
        self._lines = np.column_stack(
            [scale * cos * self._grid[1], -scale * sin * self._grid[0], turns, rates + 0 * cos]
        )
        self._order = np.argsort((geometry.angles_deg + 90) % 180, kind="stable")
        self._gains = (
            gains / period
        )  # the real transforms count each sample twice, which is once too often for the first
        self._gains[0] /= 2
        self._columns = self._grid[1] // 2 + 1 + 2 * BEFORE  # from u = -BEFORE

    def backproject(self, views: Array, images: Array) -> None:
        """Overwrite `images` [slice, row, column] from `views` [slice, view, ray]."""
        self._in_batches(views, images, self._period // 2 + 1, (self._from_views, self._spread, self._to_images))

    def project(self, images: Array, views: Array) -> None:
        """Overwrite `views` with the adjoint of `backproject`."""
        self._in_batches(views, images, self._count, (self._from_images, self._gather, self._to_views))

    def _in_batches(self, views: Array, images: Array, samples: int, stages: tuple[Callable[..., None], ...]) -> None:
        # Part-filled lanes cost as much as full ones, so a short rest is faster slice by slice.
        packed = len(views) - (len(views) % _LANES if len(views) % _LANES < 4 else 0)
        for lanes, starts in ((_LANES, range(0, packed, _LANES)), (1, range(packed, len(views)))):
            if starts:
                spectra, half = (
                    self._empty(views.shape[1], samples, lanes),
                    self._empty(self._columns, self._shape[0], lanes),
                )
                for part in (slice(start, start + lanes) for start in starts):
                    for stage in stages:
                        stage(views[part], spectra, half, images[part])

    def _empty(self, *shape: int) -> Array:
        return aligned_empty(2 * math.prod(shape), self._dtype).view(self._complex).reshape(shape)

    def _each(self, count: int, step: int, size: int, task: Callable[[int, int], None]) -> None:
        """Call `task` on fixed blocks, whatever the threads, so that the rounding does not depend on them."""

        def run(start: int, stop: int) -> None:
            for first in range(start, stop, step):
                task(first, min(first + step, count))

        spread(run, count, self._threads, _FFT_COST * size, step)

    def _rows(self, length: int, lanes: int) -> int:
        return max(_ROWS, 2**17 // (length * lanes))

    def _from_views(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        count, n_views, n_rays = views.shape

        def task(start: int, stop: int) -> None:
            padded = np.zeros((stop - start, spectra.shape[2], self._period), self._dtype)
            np.multiply(
                views[:, start:stop].swapaxes(0, 1), self._weights[start:stop, None], out=padded[:, :count, :n_rays]
            )
            spectra[start:stop] = fft.rfft(padded.swapaxes(1, 2), axis=1)

        self._each(n_views, self._rows(self._period, spectra.shape[2]), spectra.size, task)

    def _to_views(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        count, n_views, n_rays = views.shape

        def task(start: int, stop: int) -> None:
            folded = _folded(spectra[start:stop].swapaxes(0, 1), 0, self._period)
            whole = fft.irfft(folded.T[:count], self._period, norm="forward")
            np.multiply(whole[..., :n_rays], self._weights[start:stop], out=views[:, start:stop])

        self._each(n_views, self._rows(self._period, spectra.shape[2]), spectra.size, task)

    def _to_images(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        def task(start: int, stop: int) -> None:
            folded = _folded(half[:, start:stop], -BEFORE, self._grid[1])
            rows = fft.irfft(folded.T[: len(images)], self._grid[1], norm="forward")
            factors = np.outer(self._brighten[0][start:stop], self._brighten[1])
            for inside, outside in _halves(self._shape[1], self._grid[1]):
                np.multiply(rows[..., outside], factors[:, inside], out=images[:, start:stop, inside])

        self._each(self._shape[0], self._rows(self._grid[1], half.shape[2]), half.size, task)

    def _from_images(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        def task(start: int, stop: int) -> None:
            padded = np.zeros((half.shape[2], stop - start, self._grid[1]), self._dtype)
            factors = np.outer(self._brighten[0][start:stop], self._brighten[1])
            for inside, outside in _halves(self._shape[1], self._grid[1]):
                np.multiply(images[:, start:stop, inside], factors[:, inside], out=padded[: len(images), :, outside])
            half[BEFORE:-BEFORE, start:stop] = rows = fft.rfft(padded.T, axis=0)
            half[:BEFORE, start:stop], half[-BEFORE:, start:stop] = (
                rows[BEFORE:0:-1].conj(),
                rows[-2 : -2 - BEFORE : -1].conj(),
            )

        self._each(self._shape[0], self._rows(self._grid[1], half.shape[2]), half.size, task)

    def _spread(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        period = self._grid[0]

        def task(start: int, stop: int) -> None:
            # A strip takes every sample that touches it, so that no two threads add to one column.
            strip = self._empty(stop - start + 2 * (TAPS - 1), (period // BLOCK + 2) * BLOCK, half.shape[2])
            strip.fill(0)
            self._run(True, strip, start - 2 * BEFORE, stop, spectra)
            own = strip[TAPS - 1 : 1 - TAPS, : period + TAPS - 1]
            own[:, period : period + BEFORE] += own[:, :BEFORE]
            own[:, BEFORE : 2 * BEFORE] += own[:, period + BEFORE :]
            columns = fft.ifft(own[:, BEFORE:-BEFORE], axis=1, norm="forward", overwrite_x=True)
            for inside, outside in _halves(self._shape[0], period):
                half[start:stop, inside] = columns[:, outside]

        self._each(self._columns, _STRIP, 3 * half.size, task)

    def _gather(self, views: Array, spectra: Array, half: Array, images: Array) -> None:
        period = self._grid[0]

        def task(start: int, stop: int) -> None:
            strip = self._empty(stop - start + TAPS - 1, period + TAPS - 1, half.shape[2])
            own, parts = strip[:, BEFORE:-BEFORE], _halves(self._shape[0], period)
            own[:, parts[1][1].stop : parts[0][1].start] = 0
            for inside, outside in parts:
                own[:, outside] = half[start : stop + TAPS - 1, inside]
            if not np.may_share_memory(done := fft.fft(own, axis=1, overwrite_x=True), own):
                own[...] = done
            strip[:, :BEFORE], strip[:, -BEFORE:] = own[:, -BEFORE:], own[:, :BEFORE]
            self._run(False, strip, start, stop, spectra)

        self._each(self._columns - 2 * BEFORE, _STRIP, 3 * half.size, task)

    def _run(self, adjoint: bool, strip: Array, low: int, high: int, spectra: Array) -> None:
        lanes, sizes = strip.shape[2], (self._grid[1], self._grid[0], self._period, self._count)
        signs = np.r_[np.tile([1, -1], SIGNS // 2), np.ones(SIGNS)].astype(self._dtype)
        tables = self._order, self._lines, self._gains, sizes, *weight_tables(self._dtype), signs
        gridding_kernel(lanes, adjoint)(strip.view(self._dtype), low, high, spectra.view(self._dtype), *tables)


def fourier_projector(geometry: Geometry, dtype: np.dtype, threads: int) -> Gridder:
    """Return the operator that imitates the linear model: a pixel's shadow is a triangle."""
    scale = geometry.pixel_size / geometry.ray_spacing
    # Copies of the image's shadow lie a period apart, and none may reach the detector.
    shadow = scale * (math.hypot(*geometry.shape) / 2 + 4)
    reach = shadow + min(max(geometry.center, geometry.n_rays - geometry.center), geometry.n_rays + shadow)
    period = 2 * fft.next_fast_len(math.ceil(max(reach, geometry.n_rays) / 2), real=True)
    count, steepness = math.floor(BAND * period / scale) + 1, np.maximum(*np.abs(view_directions(geometry)))
    size = max(_GAINS, 2 * count)  # so that only the first sample takes the first gain
    gains = geometry.pixel_size * scale * np.sinc(BAND * np.arange(size + 2) / size) ** 2
    # A ray that barely meets the grid would get only the error of the others, which solvers would magnify.
    chords = ray_chords(geometry)
    meets = (chords > 0.01 * chords.max()).astype(dtype)
    return Gridder(geometry, period, gains, steepness * scale / period * size / BAND, count, meets, threads)


def _halves(count: int, period: int) -> list[tuple[slice, slice]]:
    """Return where the pixels before and after the image's middle lie in the image, and on the periodic grid."""
    before = count // 2
    return [(slice(0, before), slice(period - before, period)), (slice(before, count), slice(0, count - before))]


def _folded(spectrum: Array, first: int, period: int) -> Array:
    """Return what `irfft` takes, for twice the real part of the waves from `first` on along the first axis."""
    half, stop = period // 2, first + len(spectrum)
    folded = np.zeros((half + 1, *spectrum.shape[1:]), spectrum.dtype)
    for start in range(first // half * half, stop, half):
        low, high = max(start, first), min(start + half, stop)
        part = spectrum[low - first : high - first]
        if start // half % 2:
            folded[half - (high - 1 - start) : half + 1 - (low - start)] += part[::-1].conj()
        else:
            folded[low - start : high - start] += part
    folded[::half] *= 2
    return folded


def suits_fourier(geometry: Geometry) -> bool:
    """Say whether the Fourier slice theorem holds in `geometry`."""
    return is_parallel(geometry)

"""Filtered back-projection."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import fft

from tomorecon.arrays import Array, finite_array, unmasked
from tomorecon.errors import choose
from tomorecon.geometry.base import Geometry, beam_of, check_geometry
from tomorecon.memory import require_memory
from tomorecon.projection.coverage import ray_coverage
from tomorecon.projection.fourier import BAND, FOURIER, Gridder
from tomorecon.projection.kernels.interpolation import Interpolator
from tomorecon.projection.kernels.layout import batches
from tomorecon.projection.projector import check_precision, check_stack
from tomorecon.signals.filling import fill_bad
from tomorecon.threads import spread, thread_count

# Windows on the ramp, as functions of the frequency in cycles per bin (0 to 1/2).
FILTERS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_FFT_ROWS = 32  # views transformed at a time, so that their spectra stay in cache
_FFT_COST = 60  # per sample, in pixel updates


def fbp(
    geometry: Geometry,
    sinogram: ArrayLike,
    *,
    filter: str = "ramp",
    model: str = "linear",
    dtype: DTypeLike = np.float32,
    threads: int | None = None,
) -> Array:
    """Reconstruct by filtered back-projection: ``f(x, y) = ∫ (p_θ * h)(x cos θ + y sin θ) dθ``.

    Views are weighted by their spacing, and lines that were measured twice are shared smoothly. So angles may
    be uneven or repeated, a full turn may have its axis near the detector's edge, and a fan beam may make a
    short scan. Beyond the detector the data are taken to be zero.

    Parameters
    ----------
    geometry : ParallelBeam or FanBeam
    sinogram : array_like, shape (n_angles, n_rays) or (slices, n_angles, n_rays)
        Line integrals. Masked ones are interpolated along the detector.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        The window on the ramp ``h``, from the sharpest to the smoothest.
    model : {"linear", "fourier"}
        Back-project by linear interpolation, or imitate that through the Fourier slice theorem. The second needs a
        parallel beam, and is far faster with many views.
    dtype : {float32, float64}
    threads : int, optional
        The default is every core that the process may use.

    Returns
    -------
    ndarray, shape (rows, columns) or (slices, rows, columns)
        Attenuation per unit of ``geometry.pixel_size``, as from the iterative methods.
    """
    window, dtype, threads = choose("filter", filter, FILTERS), check_precision(dtype), thread_count(threads)
    sinogram, mask = unmasked(sinogram)
    given = finite_array("The sinogram", sinogram, dtype, "Mask those rays with numpy.ma, or fill them in.")
    stack = check_stack("sinogram", given, check_geometry(geometry).sinogram_shape)
    stack = stack.reshape(-1, *geometry.sinogram_shape)
    if mask is not None:
        fill_bad(stack, mask.reshape(stack.shape))
    shape = (len(stack), *geometry.shape)
    require_memory(math.prod(shape) * dtype.itemsize, f"A result of shape {shape}", "Use a smaller grid.")

    ramp = _RampFilter(geometry, window, dtype, periodic=model == FOURIER)
    images = np.empty(shape, dtype)
    choose("model of FBP", model, FBP_MODELS)(geometry, ramp, stack, images, threads)
    return images if given.ndim == 3 else images[0]


def _by_interpolation(geometry: Geometry, ramp: "_RampFilter", stack: Array, images: Array, threads: int) -> None:
    interpolator = Interpolator(geometry, geometry.center + ramp.before, ramp.length, threads)
    for part, lanes in batches(len(stack), interpolator.fewest):
        interpolator.backproject(ramp.apply(stack[part], threads), images[part], lanes)


def _by_gridding(geometry: Geometry, ramp: "_RampFilter", stack: Array, images: Array, threads: int) -> None:
    # The views are padded as far as for the direct filter, so the ramp's tails do not wrap round and cup the image.
    band = BAND if ramp.size > 1024 else 0.9  # in a small image edges count for more, and time for less
    samples = np.arange(int(band * ramp.size) + 1)
    gains = ramp.response[np.minimum(samples, ramp.size - samples)] * np.sinc(samples / ramp.size) ** 2
    Gridder(geometry, ramp.size, gains, np.ones(1), len(samples), ramp.weights, threads).backproject(stack, images)


FBP_MODELS = {"linear": _by_interpolation, FOURIER: _by_gridding}


class _RampFilter:
    """Weights and filters views. The result reaches past the detector, as far as the grid's corners.

    Its negative tails out there are what brings the corners to zero and keeps the image's sum right.
    """

    def __init__(self, geometry: Geometry, window: Callable[[Array], Array], dtype: np.dtype, periodic: bool) -> None:
        beam, n_rays = beam_of(geometry), geometry.n_rays
        spacing = geometry.ray_spacing / beam.magnification  # work on a detector moved to the axis
        weights = ray_coverage(geometry) * beam.view().cos
        reach = beam.shadow(math.hypot(*geometry.shape) * geometry.pixel_size / 2)
        beyond = reach / spacing + np.array([-geometry.center, geometry.center - n_rays + 1])
        self.before, after = (
            int(side) + 2 for side in np.clip(beyond, 0, max(4 * n_rays, periodic * 2 * reach / spacing))
        )
        self.length = self.before + n_rays + after
        self.size = fft.next_fast_len(2 * (n_rays + max(self.before, after)), real=True)
        # Sampling the ramp in space, not in frequency, avoids an offset in the image.
        distance = np.abs(fft.fftfreq(self.size, 1 / self.size)).round()
        impulse = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, (distance == 0) / 4)
        response = fft.rfft(impulse).real * window(fft.rfftfreq(self.size))
        self.response, self.weights = response.astype(dtype), (weights / spacing).astype(dtype)

    def apply(self, stack: Array, threads: int) -> Array:
        count, n_views, n_rays = stack.shape
        filtered = np.empty((count, n_views, self.length), stack.dtype)
        blocks = -(-n_views // _FFT_ROWS)

        def task(start: int, stop: int) -> None:
            padded = np.zeros((_FFT_ROWS, self.size), stack.dtype)
            for index, block in (divmod(number, blocks) for number in range(start, stop)):
                rows = slice(block * _FFT_ROWS, (block + 1) * _FFT_ROWS)
                views, target = stack[index, rows], filtered[index, rows]
                np.multiply(views, self.weights[rows], out=padded[: len(views), self.before :][:, :n_rays])
                spectra = fft.rfft(padded[: len(views)])
                spectra *= self.response
                target[...] = fft.irfft(spectra, self.size, overwrite_x=True)[:, : self.length]
                target[:, 0] = target[:, -1] = 0

        spread(task, count * blocks, threads, filtered.size * _FFT_COST)
        return filtered

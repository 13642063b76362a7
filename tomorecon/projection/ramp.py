"""The filter of filtered back-projection."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry, magnification_of, source_distance_of
from tomorecon.geometry.rays import first_view, is_parallel, shadow_radius
from tomorecon.machine.threads import spread
from tomorecon.projection.coverage import ray_coverage

# Windows on the ramp, as functions of the frequency in cycles per bin (0 to 1/2).
FILTERS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_FFT_ROWS = 32  # views transformed at a time, so that their spectra stay in cache
FFT_COST = 60  # per sample, in pixel updates


class RampFilter:
    """Weights and filters views. The result reaches past the detector, as far as the grid's corners or `extent`.

    Its negative tails out there are what brings the corners to zero and keeps the image's sum right.
    """

    def __init__(
        self, geometry: Geometry, window: Callable[[Array], Array], dtype: np.dtype, periodic: bool, extent: float = 0.0
    ) -> None:
        n_rays = geometry.n_rays
        spacing = geometry.ray_spacing / magnification_of(geometry)  # work on a detector moved to the axis
        weights = ray_coverage(geometry) * ((1 if is_parallel(geometry) else first_view(geometry).cos) / spacing)
        self.weights = np.broadcast_to(weights.astype(dtype), geometry.sinogram_shape[-2:])
        shadow = shadow_radius(
            geometry,
            min(extent or math.hypot(*geometry.shape) * geometry.pixel_size / 2, 0.999 * source_distance_of(geometry)),
        )
        beyond = shadow / spacing + np.array([-geometry.center, geometry.center - n_rays + 1])
        self.before, after = (
            int(side) + 2 for side in np.clip(beyond, 0, max(4 * n_rays, periodic * 2 * shadow / spacing))
        )
        self.length = self.before + n_rays + after
        self.size = fft.next_fast_len(2 * (n_rays + max(self.before, after)), real=True)
        # Sampling the ramp in space, not in frequency, avoids an offset in the image.
        distance = np.abs(fft.fftfreq(self.size, 1 / self.size)).round()
        impulse = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, (distance == 0) / 4)
        response = fft.rfft(impulse).real * window(fft.rfftfreq(self.size))
        self.response = response.astype(dtype)

    def convolve(self, padded: Array) -> Array:
        """Filter weighted lines of `size` samples, in which the detector begins at `before`."""
        spectra = fft.rfft(padded)
        spectra *= self.response
        return fft.irfft(spectra, self.size, overwrite_x=True)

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
                target[...] = self.convolve(padded[: len(views)])[:, : self.length]
                target[:, 0] = target[:, -1] = 0

        spread(task, count * blocks, threads, filtered.size * FFT_COST)
        return filtered

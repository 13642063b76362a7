"""A warm start: FBP, which for SIRT is smoothed as far as its noise and streaks call for."""

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.filters.noise import noise_level
from tomorecon.filters.profiles import some_views
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.methods.transform import RayTransform, fbp_model
from tomorecon.projection.fbp import fbp

_RINGS = 128
_HANN = 0.25  # the cutoff of that window
_CUTOFFS = np.geomspace(0.02, 1, 60)  # cycles a bin


def best_cutoff(transform: RayTransform, sinogram: Array, model: str) -> float:
    """Return the cutoff of `start_image` with the least expected error.

    The even and the odd views give two images. What they share is signal, and their difference is noise and streaks.
    """
    geometry = transform.completion.geometry
    sinogram = transform.completion.apply(sinogram)
    if geometry.shape[0] != geometry.shape[1]:
        geometry = geometry.replace(shape=min(geometry.shape))
    order = np.argsort(geometry.angles_deg, kind="stable")
    sinogram = sinogram / (np.abs(sinogram).max() or 1)
    side = np.linspace(-1, 1, geometry.shape[0], dtype=np.float32)
    disc = np.clip(10 * (1 - np.hypot(side[:, None], side)), 0, 1) * np.float32(geometry.pixel_size)  # all views see it
    rings = (np.hypot(fft.fftfreq(len(side))[:, None], fft.rfftfreq(len(side))) * _RINGS).round().astype(int).ravel()
    per_bin = geometry.ray_spacing / magnification_of(geometry) / geometry.pixel_size
    passed = _window(np.arange(rings.max() + 1) / _RINGS * per_bin, _CUTOFFS[:, None])

    def spectrum(values: Array, views: Array) -> Array:
        image = fbp(geometry.select_views(views), values[views], model=fbp_model(model), threads=transform.threads)
        return fft.rfft2(disc * image)

    def best(whole: Array, noise: Array) -> float:
        total, unwanted = (np.bincount(rings, np.abs(part.ravel()) ** 2) for part in (whole, noise))
        return _CUTOFFS[np.argmin((1 - passed) ** 2 @ np.maximum(total - unwanted, 0) + passed**2 @ unwanted)]

    even, odd = spectrum(sinogram, order[::2]), spectrum(sinogram, order[1::2])
    white = np.random.default_rng(0).standard_normal(sinogram.shape, np.float32) * noise_level(some_views(sinogram))
    # Half of a few views streak far more than all do. Then only noise is reason to smooth more than Hann's window.
    by_halves, by_noise = best(even + odd, even - odd), best(even + odd, 2 * spectrum(white, order))
    cutoff = max(
        by_halves, _HANN * min(by_noise / _HANN, 1) ** 1.5, min(1.4 * by_halves, by_noise) * (by_noise > 2 * _HANN)
    )
    return float(f"{cutoff:.3g}")


def iterations_from_start(geometry: Geometry, cutoff: float, automatic: int) -> int:
    """Return how many accelerated steps to take from `start_image`, given those of the `automatic` stop.

    k steps reach a frequency that grows as k², and beyond the cutoff they add only noise. The automatic stop sees
    no signal in what FBP leaves, unless a missing wedge keeps it going for far longer.
    """
    unit = np.sqrt(geometry.shape[-1] * min(cutoff, 0.5))
    return automatic if automatic > 2.5 * unit else max(1, round(1.5 * unit))


def start_image(transform: RayTransform, sinograms: Array, model: str, cutoff: float | None) -> Array:
    """Return the FBP of a sinogram or a stack: with Hann's filter, or with half of the amplitude left at a `cutoff`.

    The cutoff is in cycles a bin.
    """
    if cutoff is None:
        return transform.fbp(sinograms, model)
    geometry = transform.completion.geometry
    spectra = fft.dct(transform.completion.apply(sinograms), workers=transform.threads)
    spectra *= _window(np.arange(geometry.n_rays) / (2 * geometry.n_rays), cutoff).astype(np.float32)
    smoothed = fft.idct(spectra, overwrite_x=True, workers=transform.threads)
    return fbp(geometry, smoothed, model=fbp_model(model), threads=transform.threads)


def _window(frequencies: Array, cutoff: float | Array) -> Array:
    return 1 / (1 + (frequencies / cutoff) ** 4)

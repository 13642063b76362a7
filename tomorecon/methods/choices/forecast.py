"""What FBP would make of a sinogram, from the spectra of its views alone.

By the Fourier slice theorem, the views' mean power spectrum P is that of the image. V directions sample an object of
D bins up to the frequency f₀ = V / (π D). Beyond f₀, each view's detail is smeared into streaks whose power is
(f / f₀ - 1) P. Noise is spread in the same way, at all frequencies. Beam hardening, scatter and truncation are smooth,
so they count as neither.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.calibration.extent import shadow_columns
from tomorecon.filters.noise import differences, robust_std
from tomorecon.filters.profiles import some_views
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.rays import period_of
from tomorecon.projection.coverage import detector_sides, field_radius, missing_share
from tomorecon.projection.ramp import FILTERS

_RUN = 64  # neighbouring views, whose differences show the noise
_BANDS = 24  # of frequencies
_LEEWAY = 1.25  # a robust measure understates noise that varies from ray to ray


class Forecast(NamedTuple):
    """Errors are relative to the image."""

    filter: str  # the one that gives the least error
    noise: float  # what it leaves of the noise, with the blur that this costs
    streaks: float  # what too few views add to that
    missing: float  # the share of the lines through the object that were never measured
    graininess: float  # the noise of the data over their detail, at the scale where the two are alike

    @property
    def error(self) -> float:
        return float(np.hypot(self.noise, self.streaks))


def forecast(geometry: Geometry, sinograms: Array) -> Forecast:
    """Return the forecast for finite `sinograms` [slice, view, ray] of one slice's `geometry`."""
    order, n_rays = np.argsort(geometry.angles_deg, kind="stable"), geometry.n_rays
    scale = max(float(np.abs(sinogram).max()) for sinogram in sinograms) or 1.0
    total, blank = np.mean([_spectra(sinogram[order] / scale) for sinogram in sinograms], axis=0)
    signal, frequencies = np.maximum(total - blank, 0), np.arange(n_rays) / (2 * n_rays)
    columns = np.concatenate([shadow_columns(some_views(sinogram)) for sinogram in sinograms])
    radius = min(np.abs(columns - geometry.center).max() + 0.5, field_radius(geometry))
    missing, width = missing_share(geometry, radius), 2 * field_radius(geometry)
    # Opposite views measure the same lines. They lower the noise, but only in a fan do they fill the gaps.
    period = period_of(geometry)
    distinct = len(np.unique(np.round(geometry.angles_deg % period, 2)))
    turns = np.clip(np.ptp(geometry.angles_deg), 180, period) / 180
    spread = np.pi * frequencies * (1 - missing)
    streaks = signal * np.maximum(spread * 2 * radius * turns**0.5 / distinct - 1, 0)
    noise = blank * spread * np.pi / 4 * width**2 / (geometry.n_angles * detector_sides(geometry).sum())
    # Linear interpolation blurs what it passes, and turns a part of it into a finer ripple.
    passed, rippled = np.sinc(frequencies) ** 2, (2 + np.cos(2 * np.pi * frequencies)) / 3
    size = np.mean([_image_energy(some_views(sinogram) / scale) for sinogram in sinograms]) or 1.0

    def energy(name: str, unwanted: Array) -> float:
        window = FILTERS[name](frequencies)
        error = (1 - 2 * window * passed) * (total - blank) + window**2 * rippled * (total - blank + unwanted)
        return float(frequencies @ error / size)

    best = min(FILTERS, key=lambda name: energy(name, noise + streaks))
    sharpest, noisy = (min(energy(name, each) for name in FILTERS) for each in (0 * noise, noise))
    wiener = signal / np.maximum(signal + noise, np.finfo(float).tiny)
    grain, detail = (float(frequencies**3 @ (wiener * each)) for each in (noise, signal))
    by_noise, by_streaks = (max(each, 0) ** 0.5 for each in (noisy - sharpest, energy(best, noise + streaks) - noisy))
    return Forecast(best, by_noise, by_streaks, missing, (grain / detail) ** 0.5 if detail else 1.0)


def _image_energy(views: Array) -> float:
    """Return Σ f P(f). Most of it lies at the lowest frequencies, which padding resolves."""
    length = 4 * views.shape[1]
    return float(fft.rfftfreq(length) @ np.mean(np.abs(fft.rfft(views, length)) ** 2, axis=0) * 2 / length)


def _spectra(sinogram: Array) -> tuple[Array, Array]:
    """Return the power of each cosine along the detector, and the part of it that is noise."""
    total = np.mean(fft.dct(some_views(sinogram), norm="ortho") ** 2, axis=0)
    if min(sinogram.shape) < 9:
        return total, 0 * total
    # Whichever of two measures is less: what changes from view to view, and what does so two bins apart. The first
    # also holds detail that the views sample too coarsely, and the second detail that is sharp.
    first = max(len(sinogram) - _RUN, 0) // 2
    changes = np.mean(fft.dct(differences(sinogram[first : first + _RUN], 4, axis=0), norm="ortho") ** 2, axis=0)
    steps = np.abs(differences(some_views(sinogram)[:, ::2], 4))
    white = np.mean([robust_std(part) ** 2 for part in np.array_split(steps, min(8, steps.shape[1]), axis=1)])
    bands = np.array_split(changes, min(_BANDS, len(total)))
    return total, np.minimum(np.concatenate([np.full(len(band), band.mean()) for band in bands]), _LEEWAY * white)

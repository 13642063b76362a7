"""Paganin's phase retrieval, for an object of one material."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.camera import DARKEST
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.formats.scan import stated_physics
from tomorecon.formats.stated import row_aspect, stated_ray_spacing
from tomorecon.geometry.base import magnification_of
from tomorecon.machine.threads import spread
from tomorecon.reporting.data_faults import NARROW_PHASE_FILTER
from tomorecon.reporting.decisions import Source
from tomorecon.settings.lengths import METRES, in_unit
from tomorecon.settings.values import flag

_KEV_METRES = 1.239841984e-9  # a photon's energy times its wavelength
_TAIL = 7  # widths after which the filter's kernel, which falls exponentially, is cut off
_NARROW = 0.2  # pixels. A narrower filter takes under a tenth from detail that is four pixels wide
_ABSURD = 0.02  # pixels. No real set-up gives a filter this narrow


@dataclass(frozen=True)
class Phase(Correction):
    """Divides each view's transmission spectrum by ``1 + π λ z (δ/β) f²``, which is ``1 + (2π width f)²``."""

    name = "phase"
    by_pixel = True
    phase_width: float = 0.0  # in bins along a row
    phase_aspect: float = 1.0  # the distance between rows, over that between bins

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        options, scan, asked = survey.settings.physics, survey.scan, survey.settings.geometry
        if options.delta_beta is None:
            for name in options.changed().keys() & {"energy", "propagation"}:
                raise InputError(f"{flag(name)} serves phase retrieval, so give --delta-beta too.")
            return cls()
        if not (asked.ray_spacing or asked.pixel_size or stated_ray_spacing(scan)):
            raise InputError(
                "Phase retrieval needs the width of a detector bin. Give --ray-spacing, in metres or with a unit."
            )
        if survey.sample.values.mean() + survey.sample.values.std() > DARKEST:
            raise InputError("Phase retrieval needs intensities, or minus their logarithm. Check --input-kind.")
        unit = scan.unit if scan.unit in METRES else "m"
        energy = options.energy or _stated(survey, "energy")
        distance = in_unit(options.propagation, unit) * METRES[unit] if options.propagation else None
        distance = distance or _stated(survey, "propagation")
        # A diverging beam acts as a parallel one over a shorter distance, seen at the object's own scale.
        zoom, wavelength = magnification_of(survey.detector), _KEV_METRES / energy
        pixel = survey.detector.ray_spacing / zoom * METRES[unit]
        width = math.sqrt(wavelength * distance / zoom * options.delta_beta / (4 * math.pi)) / pixel
        too_narrow = NARROW_PHASE_FILTER.given(
            width=width, energy=energy, distance=distance, pixel=pixel, unit="metres" if unit == "m" else unit
        )
        if not _ABSURD < width < scan.shape[-1]:
            raise InputError(f"{too_narrow.figures_and_phrases()['reason']}.")
        if width < _NARROW:
            survey.warn(too_narrow)
        delta_per_mu = options.delta_beta * wavelength / METRES[unit] / (4 * math.pi)
        survey.decide("phase_width", width, Source.USER, unit=unit, delta_per_mu=delta_per_mu)
        if asked.row_spacing:
            return cls(width, in_unit(asked.row_spacing, unit) / survey.detector.ray_spacing)
        return cls(width, row_aspect(scan))

    @property
    def active(self) -> bool:
        return self.phase_width > 0

    @property
    def halo(self) -> int:
        return math.ceil(_TAIL * self.phase_width / min(self.phase_aspect, 1)) + 4

    def apply(self, block: Block, rows: range) -> Block:
        (_, n_views, n_rays), halo = block.values.shape, self.halo
        # Mirrored edges keep the filter from wrapping round. Repeated ones would spread their fringes and noise.
        tall = halo if block.scan.shape[0] > 1 else 0
        numbers = np.arange(rows[0] - tall, rows[-1] + 1 + tall)
        shape = fft.next_fast_len(len(numbers)), fft.next_fast_len(n_rays + 2 * halo, real=True)
        response = _response(self.phase_width, self.phase_aspect, tall, shape)
        values = np.empty((len(rows), n_views, n_rays), np.float32)
        places = np.pad(np.arange(block.scan.shape[0]), tall, "symmetric")[numbers + tall] - block.rows[0]

        def task(start: int, stop: int) -> None:
            for view in range(start, stop):
                # Filtering the absorbed share keeps float32's precision for faint objects.
                absorbed = np.pad(
                    -np.expm1(-block.values[:, view]), ((0, 0), (halo, shape[1] - n_rays - halo)), "symmetric"
                )
                spectrum = fft.fft(fft.rfft(absorbed)[places], shape[0], axis=0, overwrite_x=True) * response
                kept = fft.ifft(spectrum, axis=0, overwrite_x=True)[tall : len(numbers) - tall : rows.step]
                absorbed = fft.irfft(kept, shape[1])[:, halo : halo + n_rays]
                values[:, view] = -np.log1p(-np.minimum(absorbed, np.float32(1 - 1e-6)))

        spread(task, n_views, block.threads, 200 * n_views * math.prod(shape))
        return replace(block.cropped(rows), values=values)


def _stated(survey: Survey, name: str) -> float:
    if (value := stated_physics(survey.scan).get(name)) is None:
        raise InputError(f"Phase retrieval needs {flag(name)}, since the file does not state it.")
    survey.decide(name, value, Source.FILE)
    return value


@lru_cache(maxsize=2)
def _response(width: float, aspect: float, halo: int, shape: tuple[int, int]) -> Array:
    """Return the filter for a spectrum of `shape`. Its kernel ends `halo` rows away, so slabs leave no seam."""
    down, across = fft.fftfreq(4 * halo + 1, aspect)[:, None], fft.rfftfreq(shape[1])
    whole = 1 / (1 + (2 * np.pi * width) ** 2 * (down**2 + across**2))
    offsets, kernel = np.arange(-halo, halo + 1), np.zeros((shape[0], len(across)))
    kernel[offsets] = fft.ifft(whole, axis=0).real[offsets]
    return (fft.fft(kernel, axis=0).real * (whole[0] / kernel.sum(axis=0))).astype(np.float32)

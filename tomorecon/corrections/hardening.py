"""Beam hardening: a broad spectrum makes thick paths look too thin."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.camera import DARKEST
from tomorecon.corrections.cupping import cupping
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.errors import InputError
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import SIGNIFICANT, noise_level
from tomorecon.filters.profiles import linearised, some_views
from tomorecon.formats.scan import is_simulated
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.rays import fan_angles, first_view
from tomorecon.projection.coverage import field_radius, missing_share
from tomorecon.reporting.data_faults import (
    HARDENING_FEW_VIEWS,
    HARDENING_NO_OBJECT,
    HARDENING_OFF_PLANE,
    HARDENING_ROUND,
    HARDENING_TRUNCATED,
    HARDENING_UNSURE,
    STRAIGHT_POLYNOMIAL,
)
from tomorecon.reporting.decisions import Source
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import CUPPING
from tomorecon.specimen.materials import fit_envelope
from tomorecon.specimen.outline import fit_circle

_BLOCKS = 24  # of neighbouring angles
_VISIBLE_CUPPING = 0.1  # a shading by less passes unnoticed beside an object's own contrast
_WEDGE = 0.05  # of the lines
_NEGLIGIBLE = 0.01  # of the thickest ray. A smaller correction does not show
_LARGEST_ERROR = 0.04  # of the correction to the thickest ray, as a share of that ray


@dataclass(frozen=True)
class Hardening(Correction):
    """Replaces each line integral p by ``a p + b p² + ...``."""

    name = "beam hardening"
    late = True
    hardening: list[float] = field(default_factory=list)  # a, b, ...

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        asked = survey.settings.physics.beam_hardening
        if asked is None:
            _check_cupping(survey)
            return cls()
        top = float(np.percentile(survey.sample.values, 99.9))
        if not isinstance(asked, str):
            slopes = Polynomial([0, *asked]).deriv()(np.linspace(0, top, 64))
            if slopes.min() <= 0:
                raise InputError(
                    f"The polynomial of --beam-hardening must rise with the line integral, which reaches {top:.3g}. "
                    "Give the coefficient of p first, as in 1,0.2."
                )
            if np.allclose(slopes, 1, atol=_NEGLIGIBLE):
                survey.warn(STRAIGHT_POLYNOMIAL.given(top=top))
            return cls(list(asked))
        found = _from_the_data(survey, top)
        if isinstance(found, Finding):
            survey.warn(found)
            return cls()
        terms, reason = found
        survey.decide("beam_hardening", terms, Source.DATA, reason if terms else "none")
        return cls(terms)

    @property
    def active(self) -> bool:
        return bool(self.hardening)

    def apply(self, block: Block, rows: range) -> Block:
        for sinogram in block.values:
            sinogram[...] = linearised(sinogram, self.hardening)
        return block


def _from_the_data(survey: Survey, top: float) -> tuple[list[float], str] | Finding:
    """Return the coefficients and how they were found, or else the reason why there are none."""
    rows = survey.sinograms()
    if not rows:
        return HARDENING_OFF_PLANE
    # The sums of a round object hardly vary. But its rays show the hardening against their chords.
    terms = _from_chords(rows.values, survey.detector)
    if terms is not None:
        return terms, "chords"
    square = _from_sums(rows.values, survey.detector, top)
    if isinstance(square, Finding):
        return square
    return [1.0, square] if square else [], "sums"


def _check_cupping(survey: Survey) -> None:
    """Warn if the image is cupped, and the automatic correction flattens it. A dense shell stays as it is."""
    top = float(np.percentile(survey.sample.values, 99.9))
    if is_simulated(survey.scan) or not 0 < top < DARKEST or survey.sample.values.shape[2] < 2 * FEWEST_RAYS:
        return
    rows = survey.sinograms()
    # A missing wedge raises parts of the rim too.
    if not rows or missing_share(survey.detector, field_radius(survey.detector)) > _WEDGE:
        return
    sinogram = rows.values[rows.values.sum(axis=(1, 2)).argmax()]
    before = cupping(sinogram, survey.detector)
    if before < _VISIBLE_CUPPING or isinstance(found := _from_the_data(survey, top), Finding) or not found[0]:
        return
    if abs(cupping(linearised(sinogram, found[0]), survey.detector)) < before / 2:
        survey.warn(CUPPING.given({"beam_hardening": "auto"}, share=before))


def _from_chords(sinograms: Array, detector: Geometry) -> list[float] | None:
    """Return the coefficients if the object is round and of one material, with or without holes."""
    sinogram = sinograms[sinograms.sum(axis=(1, 2)).argmax()]
    circle = fit_circle(detector, sinogram)
    found = fit_envelope(circle.chords(detector), sinogram) if circle and circle.is_round else None
    return found and found.hardening


def _from_sums(sinograms: Array, detector: Geometry, top: float) -> float | Finding:
    """Return the b for which parallel views of ``p + b p²`` have one sum, or else the reason why there is none."""
    edges = np.percentile(some_views(sinograms)[..., [0, -1]], 98, axis=1).max(axis=1)
    inside = edges < _LARGEST_ERROR * top + SIGNIFICANT * noise_level(some_views(sinograms))
    if not inside.any() or top <= 0:
        return HARDENING_TRUNCATED if top > 0 else HARDENING_NO_OBJECT
    first, second = (_parallel_sums((sinograms[inside] / top) ** power, detector) for power in (1, 2))
    if first.shape[1] < FEWEST_VIEWS:
        return HARDENING_FEW_VIEWS
    # Means over neighbouring angles keep the noise of p from correlating with that of p².
    first, second = (
        binned(sums - sums.mean(axis=1, keepdims=True), max(1, sums.shape[1] // _BLOCKS), 1) for sums in (first, second)
    )
    lever = float(np.sum(second**2))
    if lever < np.finfo("f4").eps * second.size * detector.n_rays:
        return HARDENING_ROUND
    square = -float(np.sum(first * second)) / lever
    residual = first + square * second
    # What is left changes slowly with the angle, so it counts as few independent values.
    slow = np.clip(np.sum(residual[:, 1:] * residual[:, :-1]) / (np.sum(residual**2) + 1e-30), 0, 0.8)
    error = np.sqrt(np.mean(residual**2) / lever * (1 + slow) / (1 - slow))
    if error > _LARGEST_ERROR * (1 + abs(square)) or square < -0.1:  # no beam gets softer
        return HARDENING_UNSURE
    least = max(2 * error, _NEGLIGIBLE)
    return float(f"{square / top:.4g}") if square > least else 0.0


def _parallel_sums(sinograms: Array, detector: Geometry) -> Array:
    """Return the sums [slice, angle] of parallel views, for the angles at which all their rays were measured."""
    order = np.argsort(detector.angles_deg, kind="stable")
    angles, fan = detector.angles_deg[order], np.rad2deg(fan_angles(detector))
    wanted = angles[(angles + fan[0] >= angles[0]) & (angles + fan[-1] <= angles[-1])]
    widths = np.gradient(first_view(detector).offset) / detector.ray_spacing * magnification_of(detector)
    return np.array(
        [
            sum(
                width * np.interp(wanted + turn, angles, column)
                for width, turn, column in zip(widths, fan, sinogram[order].T, strict=True)
            )
            for sinogram in sinograms
        ]
    )

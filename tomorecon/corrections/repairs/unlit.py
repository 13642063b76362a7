"""Pixels without signal: in a collimator's shadow, outside a round scintillator, or dead."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.noise import DIM, SIGNIFICANT
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.filters.profiles import running_median
from tomorecon.formats.frame_stacks import mean_frame
from tomorecon.formats.scan import exposures

_SCATTER = 0.1  # of the beam. That is the most that scatter brings into a collimator's shadow
_DEEP = 0.05  # of the beam. A scan is rarely exposed so that its object lets less through along a whole row
_OPAQUE = 0.02  # of the beam. An object that lets less through is taken for no object
_BRIGHT = 0.4  # of the beam. Even a vignetted beam has that much just inside a collimator
_PENUMBRA = 16  # a shadow's edge is no wider than the detector over this. Vignetting takes longer


def find_unlit(survey: Survey, frames: Block) -> Array:
    """Return which pixels [row, ray] have no signal. The `frames` are a few whole views, as line integrals."""
    if survey.scan.input_kind == "line-integrals":
        return np.zeros(survey.scan.shape[::2], bool)
    with np.errstate(over="ignore"):
        clearest = np.exp(-frames.values.min(axis=1, where=~frames.bad, initial=np.inf))
    # A dead pixel is dark in every view. So is a thick object about the axis, but that is dark beside the pixel too.
    opaque = clearest < _OPAQUE
    brightest = clearest.max(axis=1, keepdims=True)
    beside, above = running_median(clearest, 4) if opaque.any() else 0, running_median(brightest.T, 4).T
    dead = (opaque & (clearest < DIM * beside)) | (brightest < np.minimum(_OPAQUE, DIM * above))
    _, flats, darks = exposures(survey.scan)
    if flats is None or isinstance(survey.settings.reading.flat, float):
        return dead | _shadow_in_views(survey, clearest)
    flat, dark = (mean_frame(each, slice(None)) for each in (flats, darks))
    with np.errstate(invalid="ignore"):
        signal, noise = (
            np.nan_to_num(np.asarray(flat) - (0 if dark is None else dark), posinf=0, neginf=0),
            survey.noise,
        )
    half = np.percentile(signal, 98) / 2
    beam = float(np.median(signal[signal >= half])) if half > 0 else 0.0
    # In a scan that is dim all over, no pixel is significantly darker than the rest.
    dim = signal < min(_SCATTER * beam, beam - SIGNIFICANT * np.sqrt(noise.of_signal(beam) / flats.shape[1]))
    drowned = dim & (signal < SIGNIFICANT * np.sqrt(noise.of_signal(signal)))
    return dead | drowned | _with_sharp_edge(dim, signal / (beam or 1), whole_penumbra=False)


def _shadow_in_views(survey: Survey, clearest: Array) -> Array:
    """Return the shadow that shows without flats, from each pixel's highest transmission in a few views.

    A dense object is dark in every view too. So the shadow must run in from a side, at one level all the way.
    """
    sides = clearest[:, [0, -1]]
    if not (sides < DIM).any():
        return np.zeros(clearest.shape, bool)
    floor = float(np.median(sides[sides < DIM]))
    highest = 2 * floor + SIGNIFICANT * np.sqrt(survey.noise.of_signal(1)) / survey.noise.beam
    dark = clearest <= min(DIM, highest)
    left, right = np.minimum.accumulate(dark, axis=1), np.minimum.accumulate(dark[:, ::-1], axis=1)[:, ::-1]
    shadow = _with_sharp_edge(left | right, clearest, whole_penumbra=True)
    # Whole rows may instead cross an object that is wider than the view, unless they are darker still.
    return shadow if floor < _DEEP else shadow & ~shadow.all(axis=1, keepdims=True)


def _with_sharp_edge(dark: Array, light: Array, whole_penumbra: bool) -> Array:
    """Return those regions of `dark` that border on bright `light`, with their penumbra.

    A flat corrects the brighter half of the penumbra, so the `whole_penumbra` is needed only without one.
    """
    if not dark.any():
        return dark
    from scipy import ndimage

    window = 2 * max(max(dark.shape) // _PENUMBRA, 2) + 1
    nearby = ndimage.maximum_filter(np.minimum(light, 1), window)
    regions = ndimage.label(dark)[0]
    shadow = np.isin(regions, np.unique(regions[dark & (nearby > _BRIGHT)]))
    regions = ndimage.label(shadow | (ndimage.maximum_filter(shadow, window) & (light < nearby / 2)))[0]
    wider = np.isin(regions, np.unique(regions[shadow]))
    if whole_penumbra and (wider & ~shadow).any():  # its two halves are equally wide
        width = int(np.percentile(ndimage.distance_transform_cdt(~shadow)[wider & ~shadow], 90))
        return ndimage.maximum_filter(wider, 2 * width + 1)
    return wider

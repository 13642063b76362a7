"""Pixels without signal: in a collimator's shadow, outside a round scintillator, or dead."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.camera import DIM
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import SIGNIFICANT
from tomorecon.filters.profiles import running_median
from tomorecon.formats.frame_stacks import mean_frame
from tomorecon.formats.scan import exposures

_SCATTER = 0.1  # of the beam. That is the most that scatter brings into a collimator's shadow
_DEEP = 0.05  # of the beam. A scan is rarely exposed so that its object lets less through along a whole row
_OPAQUE = 0.02  # of the beam. An object that lets less through is taken for no object
_BRIGHT = 0.4  # of the beam. Even a vignetted beam has that much just inside a collimator
_STEADY = 0.02  # a line integral. The light that is scattered into a shadow changes by less
_PENUMBRA = 16  # a shadow's edge is no wider than the detector over this. Vignetting takes longer


class Unlit(NamedTuple):
    """Masks [row, ray] of the pixels that have no signal."""

    in_the_flats: Array  # that proves it
    in_the_views: Array  # these are dark in every view, as dense matter on the axis is too


def find_unlit(survey: Survey, frames: Block) -> Unlit:
    """Return which pixels have no signal. The `frames` are a few whole views, as line integrals."""
    none = np.zeros(survey.scan.shape[::2], bool)
    if survey.scan.input_kind == "line-integrals":
        return Unlit(none, none)
    with np.errstate(over="ignore"):
        clearest = np.exp(-frames.values.min(axis=1, where=~frames.bad, initial=np.inf))
    # A dead pixel is dark in every view. So is a thick object about the axis, but that is dark beside the pixel too.
    opaque = clearest < _OPAQUE
    brightest = clearest.max(axis=1, keepdims=True)
    beside, above = running_median(clearest, 4) if opaque.any() else 0, running_median(brightest.T, 4).T
    dead = (opaque & (clearest < DIM * beside)) | (brightest < np.minimum(_OPAQUE, DIM * above))
    _, flats, darks = exposures(survey.scan)
    if flats is None or isinstance(survey.settings.reading.flat, float):
        return Unlit(none, dead | _shadow_in_views(survey, frames, clearest))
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
    return Unlit(drowned | (dead & dim) | _with_sharp_edge(dim, signal / (beam or 1), whole_penumbra=False), dead)


def _shadow_in_views(survey: Survey, frames: Block, clearest: Array) -> Array:
    """Return the shadow that shows without flats, from each pixel's highest transmission in a few views.

    A dense object is dark in every view too. So the shadow must run in from a side, at one level all the way.
    """
    sides = clearest[:, [0, -1]]
    if not (sides < DIM).any():
        return np.zeros(clearest.shape, bool)
    floor = float(np.median(sides[sides < DIM]))
    highest = 2 * floor + SIGNIFICANT * np.sqrt(survey.noise.of_signal(1)) / survey.noise.beam
    dark = _from_the_sides(clearest <= min(DIM, highest))
    if _shows_an_object(survey, frames, dark & ~dark.all(axis=1, keepdims=True)):
        return np.zeros(clearest.shape, bool)
    shadow = _with_sharp_edge(dark, clearest, whole_penumbra=True)
    is_closed = shadow.all(axis=1, keepdims=True)
    # A jaw's edge has light beside it. Where a dark run ends at anything else, it may be a holder or the sample.
    jaws = np.zeros(shadow.shape, bool)
    for side in (np.s_[:, :], np.s_[:, ::-1]):
        run = np.minimum.accumulate(shadow[side], axis=1)
        beside = run.sum(axis=1, keepdims=True) + np.arange(_penumbra_width(run))
        light = np.take_along_axis(clearest[side], np.minimum(beside, run.shape[1] - 1), axis=1).max(axis=1)
        is_usual_column = run.mean(axis=0) > 0.5
        jaws[side] |= run & ((light > _BRIGHT)[:, None] | is_usual_column)
    # Whole rows may instead cross an object that is wider than the view, unless they are darker still.
    return jaws | is_closed if floor < _DEEP else jaws & ~is_closed


def _from_the_sides(mask: Array) -> Array:
    """Return the runs of `mask` [row, ray] that begin at the left or the right end of a row."""
    return np.minimum.accumulate(mask, axis=1) | np.minimum.accumulate(mask[:, ::-1], axis=1)[:, ::-1]


def _shows_an_object(survey: Survey, frames: Block, region: Array) -> bool:
    """Say whether most pixels of a `region` change as the object turns, by far more than noise and the flux do."""
    if not region.any():
        return False
    values = frames.values.swapaxes(1, 2)[region]
    changes = values - values.mean(axis=1, keepdims=True)
    changes -= np.median(changes, axis=0)
    allowed = SIGNIFICANT * survey.noise.variance(values.mean(axis=1)) + _STEADY**2
    return bool(np.mean(changes.var(axis=1) > allowed) > 0.5)


def _penumbra_width(mask: Array) -> int:
    return max(max(mask.shape) // _PENUMBRA, 2)


def _with_sharp_edge(dark: Array, light: Array, whole_penumbra: bool) -> Array:
    """Return those regions of `dark` that border on bright `light`, with their penumbra.

    A flat corrects the brighter half of the penumbra, so the `whole_penumbra` is needed only without one.
    """
    if not dark.any():
        return dark
    window = 2 * _penumbra_width(dark) + 1
    nearby = ndimage.maximum_filter(np.minimum(light, 1), window)
    regions = ndimage.label(dark)[0]
    shadow = np.isin(regions, np.unique(regions[dark & (nearby > _BRIGHT)]))
    regions = ndimage.label(shadow | (ndimage.maximum_filter(shadow, window) & (light < nearby / 2)))[0]
    wider = np.isin(regions, np.unique(regions[shadow]))
    if whole_penumbra and (wider & ~shadow).any():  # its two halves are equally wide
        width = int(np.percentile(ndimage.distance_transform_cdt(~shadow)[wider & ~shadow], 90))
        return ndimage.maximum_filter(wider, 2 * width + 1)
    return wider

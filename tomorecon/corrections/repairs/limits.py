"""Stored values at the detector's limits: marks for "no reading", saturation, and a dark that is not dark."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.camera import DIM
from tomorecon.corrections.steps import as_slice
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import SIGNIFICANT, clipped_std, differences
from tomorecon.filters.sentinels import find_sentinels
from tomorecon.formats.frame_stacks import mean_frame
from tomorecon.formats.scan import exposures
from tomorecon.reporting.data_faults import LIT_DARKS, SATURATION
from tomorecon.reporting.decisions import Source

_FAINT_LIGHT = 0.015  # of the beam. Less light in the darks hardly shows, and a camera may have as much of its own
_NEARBY = 4  # pixels, beyond the blur of a scintillator
_LIKELY = 3  # standard deviations
_SATURATED_SHARE = 0.01  # of the rays. Fewer do not show in the image
_WHITE = 2 / 3  # measures of white noise agree to this ratio. Those of an object's detail do not
_QUIETEST = 1e-3  # of the top count. No camera has less noise, but exact data that were rounded do
_FULL_SCALES = [(2**bits - 1) * 2**shift for bits in range(8, 33) for shift in range(13)]  # also of summed pixels


def choose_sentinels(survey: Survey) -> list[float]:
    """Return the stored values that are marks and no measurements."""
    frames = survey.raw.frames.values
    sentinels = sorted({*find_sentinels(survey.raw.sample.values), *find_sentinels(frames)})
    if sentinels:
        marked = np.isin(frames, sentinels)
        survey.blind(marked.sum(axis=1) > (~marked).sum(axis=1))
        survey.decide("sentinels", sentinels, Source.DATA, share=marked.mean())
    return sentinels


def check_saturation(survey: Survey, sentinels: list[float]) -> None:
    """Warn if many counts of the views or the flats are cut off at one value."""
    sample, (_, flats, darks) = survey.raw.sample, exposures(survey.scan)
    # A dark that is not one constant proves a camera, however much detail hides the noise of its views.
    is_camera = darks is not None and bool(np.ptp(darks.read(as_slice(sample.rows), slice(4))))
    parts = {"views": sample.values[:, survey.settings.preparing.views]}
    if flats is not None:
        parts["flats"] = flats.read(as_slice(sample.rows), slice(None, None, -(-flats.shape[1] // 4)))
    for name, values in parts.items():
        values = values[:, :: -(-values.shape[1] // 128)].astype(float)
        values[~np.isfinite(values) | np.isin(values, sentinels)] = 0
        top = np.quantile(values, 1 - _SATURATED_SHARE / 2, method="lower")  # hot pixels may read still more
        # Noise spreads a plateau, so its highest count is rarer than the next, unless the detector cuts it off.
        clipped, next_below = (np.count_nonzero(values == each) for each in (top, values[values < top].max(initial=0)))
        piled = clipped > max(_SATURATED_SHARE * values.size, SIGNIFICANT * (int(next_below) + 1))
        reached = np.any((values < top) & (values > (1 - DIM) * top))  # or else they are stuck pixels
        if piled and reached and (is_camera or _is_noisy(sample.values, top)):
            survey.warn(SATURATION.given(share=clipped / values.size, frames=name, level=top))
            return


def _is_noisy(counts: Array, top: float) -> bool:
    """Say whether the counts below `top` have noise. Exact data have a plateau of air too, which is no fault."""
    counts = np.where(counts[:, :512] < top, counts[:, :512], np.nan)
    levels = [clipped_std(differences(counts, order, axis)) for order, axis in ((4, 2), (4, 1), (6, 2))]
    # A camera's full scale is evidence in itself, so there the noise may be blurred.
    return min(levels) > (1 if top in _FULL_SCALES else max(_QUIETEST * top, _WHITE * max(levels)))


def check_darks(survey: Survey, used: list[int] | None) -> None:
    """Warn if the `used` darks hold light. It brings the pixels' differing sensitivities, and its own photon noise."""
    rows, (_, flats, darks) = as_slice(survey.raw.rows), exposures(survey.scan)
    if flats is None or darks is None:
        return
    with np.errstate(invalid="ignore"):
        dark = np.asarray(mean_frame(darks, rows, used), float)
        signal = mean_frame(flats, rows) - dark
        lit = (signal > DIM * survey.noise.beam) & (signal < survey.noise.beam / DIM)
        # Steps between nearby pixels are independent, which the slow changes of a dark and a flat are not.
        both = lit[:, _NEARBY:] & lit[:, :-_NEARBY]
        pattern, trace = ((each[:, _NEARBY:] - each[:, :-_NEARBY])[both] for each in (signal, dark))
    agree, several = np.sign(pattern) * np.sign(trace), darks.shape[1] > 1  # signs give hot pixels no say
    # The noise of several darks is a second witness, so then less is needed of this one.
    if agree.sum() <= (_LIKELY if several else SIGNIFICANT) * np.sqrt(agree.size):
        return
    clear = np.abs(pattern) >= np.median(np.abs(pattern[pattern != 0]))
    share, noise = float(np.median(trace[clear] / pattern[clear])), survey.noise
    if share > _FAINT_LIGHT and (not several or 2 * noise.read_noise**2 > noise.gain * share * noise.beam):
        survey.warn(LIT_DARKS.given(share=share / (1 + share)))

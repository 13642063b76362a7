"""Stored values at the detector's limits: marks for "no reading", and saturation."""

import numpy as np

from tomorecon.corrections.steps import as_slice
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import exposures
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import robust_std
from tomorecon.signals.sentinels import find_sentinels

SATURATION = Finding(
    "saturation",
    "The detector is saturated: {share:.0%} of the sampled {frames} are clipped at {level:.10g}, so "
    "thin parts and edges come out wrong. Expose for less time, or give another --flat.",
)
_SATURATED_SHARE = 0.01


def choose_sentinels(survey: Survey) -> list[float]:
    """Return the stored values that are marks and no measurements."""
    frames = survey.raw.frames.values
    sentinels = sorted({*find_sentinels(survey.raw.sample.values), *find_sentinels(frames)})
    if sentinels:
        marked = np.isin(frames, sentinels)
        survey.blind(marked.mean(axis=1) > 0.5)
        names = " or ".join(f"{value:.10g}" for value in sentinels)
        survey.repaired("sentinels", f"no weight for rays that read {names}, {marked.mean():.2%} of those sampled")
    return sentinels


def check_saturation(survey: Survey, sentinels: list[float]) -> None:
    """Warn if many counts of the views or the flats are cut off at one value."""
    sample, flats = survey.raw.sample, exposures(survey.scan).flats
    parts = {"views": sample.values}
    if flats is not None:
        parts["flats"] = flats.read(as_slice(sample.rows), slice(None, None, -(-flats.shape[1] // 4)))
    for name, values in parts.items():
        values = values[:, :: -(-values.shape[1] // 128)].astype(float)
        values[~np.isfinite(values) | np.isin(values, sentinels)] = 0
        top = values.max()
        # Exact data have a plateau of air too. Only in noisy ones is a plateau a fault.
        clipped, next_below = (np.count_nonzero(values == each) for each in (top, values[values < top].max(initial=0)))
        share = clipped / values.size
        reached = np.any((values < top) & (values > 0.8 * top))  # or else they are stuck pixels
        if share > _SATURATED_SHARE and clipped > 10 + 3 * next_below and reached and _is_noisy(sample.values, top):
            survey.warn(SATURATION.given(share=share, frames=name, level=top))
            return


def _is_noisy(counts: Array, top: float) -> bool:
    """Say whether the counts below `top` have white noise: the same from ray to ray as from view to view."""
    counts = counts[:, :512, :].astype(float)
    counts[~(counts < top)] = np.nan
    levels = []
    for axis, order, gain in ((2, 4, 70), (1, 4, 70), (2, 2, 6)):
        steps = np.diff(counts, order, axis=axis)
        if np.isfinite(steps).sum() < 100:
            return False
        levels.append(float(robust_std(steps[np.isfinite(steps)])) / np.sqrt(gain))
    full_scale = top % 1 == 0 and top > 254 and "0" not in f"{int(top):b}".rstrip("0") and int(top).bit_count() >= 8
    # Rounding alone gives 0.29. A camera's full scale is evidence in itself, and blur may colour its noise.
    return min(levels) > 1 if full_scale else min(levels) > max(1e-3 * top, 0.75 * max(levels))

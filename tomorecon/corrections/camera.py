"""The camera's noise, and how it grows with the signal."""

from dataclasses import dataclass

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import Block, as_slice
from tomorecon.filters.noise import SIGNIFICANT, clipped_std, differences
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.scan import exposures

DIM = 0.2  # of the brightest part of the beam. What gets less is not typical of the detector
DARKEST = 20  # the line integral beyond which no detector counts anything
_FRAMES, _VALUES, _CLASSES = 12, 2**17, 8  # how many frames, values and classes of brightness are enough
_FEWEST = 7  # views and rays, for the differences between them
_BLUR = 3  # pixels. Those that are this far apart share little of their noise


@dataclass(frozen=True)
class Noise:
    """A pixel that reads `signal` above its dark has the variance ``gain * signal + read_noise²``.

    For transmission and line integrals, the `beam` is 1.
    """

    gain: float = 0.0  # counts for each detected photon
    read_noise: float = 0.0  # counts
    beam: float = 1.0  # the signal of a typical lit pixel in air
    constant: float = 0.0  # the variance of line integrals whose noise does not grow with them

    def binned(self, count: int) -> "Noise":
        """Return the noise of a mean of `count` pixels."""
        return Noise(self.gain / count, self.read_noise / count**0.5, self.beam, self.constant / count)

    def of_signal(self, signal: Array | float) -> Array:
        """Return the variance of counts that are `signal` above the dark."""
        return self.gain * np.maximum(signal, 0) + self.read_noise**2

    def variance(self, line_integrals: Array | float) -> Array:
        """Return the variance of each ray's line integral, for a typical lit pixel and without binning."""
        signal = self.beam * np.exp(-np.clip(np.asarray(line_integrals, float), -DARKEST, DARKEST))
        # Where the signal drowns, the logarithm of the counts that remain above the dark scatters by about 1.
        return np.minimum(self.of_signal(signal) / signal**2, 1) + self.constant


def estimate_noise(sample: Block) -> Noise:
    """Return the noise that the flats and darks show, or else that of neighbouring views in a `sample` as stored."""
    scan, (_, flats, darks) = sample.scan, exposures(sample.scan)
    with np.errstate(all="ignore"):  # values that are no measurements end as NaN or as outliers, and are ignored
        views = sample.values[:, np.argsort(sample.angles_deg, kind="stable")]
        if scan.input_kind == "line-integrals":
            return noise_of_line_integrals(views)
        dark, floor = _some_frames(darks, sample.rows), np.zeros_like(views[:, :1], float)
        if dark is not None:
            floor = np.sort(dark, axis=1)[:, (dark.shape[1] - 1) // 2, None]
        read = (
            0.0
            if dark is None
            else _calmest([clipped_std(step) ** 2 / 2 for step in np.diff(dark, axis=1).swapaxes(0, 1)])
        )
        levels, variances = _among_views(views, floor)
        gain = _typical((np.maximum(variances - read, 0) / levels)[levels > 0])
        beam = float(levels.max(initial=0)) if scan.input_kind == "counts" else 1.0
        if (flat := _some_frames(flats, sample.rows)) is not None:
            flat -= floor
            usual = np.percentile(flat, 90, axis=1, method="lower")  # the shutter may be closed in most of them
            usual = np.where(np.isfinite(usual), usual, 0)
            lit = usual > max(DIM * np.percentile(usual, 90), 0)
            beam = max(_typical(usual[lit]), 0) or beam
            # The object's motion can only add to the views' scatter. Flats that scatter far more hold something.
            among_flats = _among_flats(flat.swapaxes(0, 1)[:, lit], read)
            gain = among_flats if 0 < among_flats < SIGNIFICANT * (gain or np.inf) else gain
    return Noise(gain, float(np.sqrt(read)), beam or 1.0)


def noise_of_line_integrals(views: Array) -> Noise:
    """Return the noise that neighbouring `views` [row, view, ray] show. They are in the order of their angles."""
    with np.errstate(all="ignore"):
        levels, variances = _among_views(views)
        growing = variances * np.exp(-np.clip(levels, -DARKEST, DARKEST))
        # The logarithms of counts are noisier behind the object. Scaled or emission data need not be.
        if len(levels) and levels.max() < DARKEST and np.log(growing).std() < np.log(variances).std():
            return Noise(gain=_typical(growing))
    return Noise(constant=_typical(variances))


def _some_frames(frames: Frames | None, rows: range) -> Array | None:
    return None if frames is None else frames.read(as_slice(rows), slice(_FRAMES)).astype(float)


def _among_flats(flats: Array, read_variance: float) -> float:
    """Return the gain from successive `flats` [frame, pixel], each scaled to the other so that flicker drops out."""
    gains, levels = [], flats.mean(axis=1) if flats.size else np.zeros(len(flats))
    for index in np.flatnonzero(np.minimum(levels[1:], levels[:-1]) > DIM * levels.max()):
        one, other, ratio = flats[index], flats[index + 1], levels[index] / levels[index + 1]
        signal = np.maximum(one + ratio * other, DIM * levels[index]) * (1 + ratio) / 2
        gains.append(clipped_std((one - ratio * other) / np.sqrt(signal)) ** 2 - 2 * read_variance / signal.mean())
    return _calmest(gains)


def _among_views(views: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Return classes of brightness, and the variance in each, from the differences of neighbouring views."""
    count = max(_VALUES // views[:, 0].size, _FRAMES)
    first = max(views.shape[1] - count, 0) // 2
    views = views[:, first : first + count].astype(float) - floor
    if min(views.shape[1:]) < _FEWEST:
        return np.zeros(0), np.zeros(0)
    # A fourth difference leaves little of the object's motion.
    changes = differences(views, 4, axis=1)
    levels = np.mean([views[:, at : at + changes.shape[1], _BLUR:-_BLUR] for at in range(5)], axis=0)
    # A second difference along the detector then removes flicker, and most of what motion is left.
    changes = (changes[..., : -2 * _BLUR] - 2 * changes[..., _BLUR:-_BLUR] + changes[..., 2 * _BLUR :]) / np.sqrt(6)
    levels, changes = (each[np.isfinite(changes + levels)] for each in (levels, changes))
    classes = [part for part in np.array_split(np.argsort(levels), _CLASSES) if len(part)]
    return np.array([np.median(levels[part]) for part in classes]), np.array(
        [clipped_std(changes[part]) ** 2 for part in classes]
    )


def _typical(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _calmest(variances: list[float]) -> float:
    """Return the lower quartile, since bad frames can only add to the scatter."""
    return float(np.percentile(variances, 25, method="lower")) if variances else 0.0

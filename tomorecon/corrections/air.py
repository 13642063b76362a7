"""The level of the air beside the object, in data that are line integrals already."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import is_simulated
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import noise_level, some_views


@dataclass(frozen=True)
class AirOffset(Correction):
    """Subtracts the line integral through air."""

    name = "air offset"
    air_offset: float = 0.0

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        if (given := survey.settings.preparing.air_offset) is not None:
            return cls(given)
        # A flat has already set the air to zero, and so has a simulation.
        scan = survey.scan
        offset = air_offset(survey.sample.values) if scan.input_kind != "counts" and not is_simulated(scan) else 0.0
        if offset:
            text = (
                f"{offset:.4g}, the level at both edges of the detector, is subtracted. If that is a container, give 0"
            )
            survey.assume("air offset", text, "--air-offset")
        return cls(offset)

    @property
    def active(self) -> bool:
        return self.air_offset != 0

    def apply(self, block: Block, rows: range) -> Block:
        block.values[...] -= np.float32(self.air_offset)
        return block


def air_offset(sinograms: Array) -> float:
    """Return the level of the air in line integrals, if it is plainly flat and not zero, and else 0.0.

    Both edges of the detector must show the same level, flat along the detector and steady from view to
    view, with the object rising above it. A level under 5% of the object's height counts as zero.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals of a few slices.
    """
    views = some_views(sinograms)
    widest = views.shape[-1] // 24
    if widest == 0:
        return 0.0
    noise = noise_level(views)
    low, high = np.percentile(views, [1, 99.5])
    # An object that nearly fills the detector leaves only narrow bands of air.
    halves = dict.fromkeys(max(1, widest // divisor) for divisor in (1, 2, 4))
    return next(filter(None, (_edge_level(views, half, half / widest, noise, low, high) for half in halves)), 0.0)


def _edge_level(views: Array, half: int, share: float, noise: float, low: float, high: float) -> float:
    """Return the level of the outer ``2 * half`` rays, which are `share` of the widest band, if it is plainly air."""
    # bands[side, slice, view, outer or inner half]
    bands = np.stack([views[..., : 2 * half], views[..., : -2 * half - 1 : -1]])
    bands = bands.reshape(*bands.shape[:-1], 2, half).mean(axis=-1)
    level = float(np.median(bands))
    error = noise / np.sqrt(bands.size * half)
    # A narrow band must be shown to be flat: noise must not hide the slope of a truncated object.
    allowance = 6 * error if share == 1 else -4 * min(error, bands.std() / np.sqrt(bands.size))
    height = high - level - 2 * noise
    left, right = bands.mean(axis=(1, 2, 3))
    outer, inner = bands.mean(axis=(0, 1, 2))
    plain = (
        height > 3 * noise
        and abs(level) > max(0.05 * height, 6 * error)
        and abs(left - right) < min(0.05 * height, 0.2 * abs(level))
        and abs(inner - outer) < share**2 * min(0.015 * height, 0.02 * abs(level)) + allowance
        and bands.std() < min(0.05 * height, 0.1 * abs(level)) + 1.5 * noise / np.sqrt(half)
        and level - low < 0.15 * height + 3 * noise
    )
    return level if plain else 0.0

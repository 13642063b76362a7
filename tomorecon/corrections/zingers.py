"""Finding zingers: detector readings spoilt by a stray hit, alone or in small spots."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.steps import Block, with_views
from tomorecon.corrections.survey import FEWEST_RAYS, FEWEST_VIEWS, Survey
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import SIGNIFICANT, differences, noise_level, robust_std
from tomorecon.filters.profiles import some_views
from tomorecon.formats.scan import is_simulated
from tomorecon.reporting.data_faults import TOO_SMALL_FOR_ZINGERS, ZINGERS

_VISIBLE = 0.02  # of the object's attenuation: the RMS of the lines that the zingers leave in an image
_TALLEST = 7  # spikes. By chance, that many of the tallest are all bright in less than one scan of a hundred
_SMALLEST = (3, 5)  # the views and rays that a spike and its neighbours take up
_WIDEST_SPOT = 6  # rays. A gamma ray in a scintillator lights a few pixels
_LEAST_SPOT = 0.05  # of the thickest ray
_TRACK = 0.4  # of a spike. A small object keeps that much of its height when it falls between two bins
_AROUND = np.array([(view, ray) for view in (-1, 0, 1) for ray in (-1, 0, 1) if view or ray]).T


@dataclass(frozen=True)
class Zingers(Correction):
    """Gives isolated spikes no weight if asked to, and otherwise warns if they would show in the image."""

    name = "zingers"
    by_sinogram, previewed = True, False
    zingers_removed: bool = False
    zinger_width: int = 1  # the most rays of one spot. Older runs resume with 1

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        wanted = survey.settings.preparing.remove_zingers
        if wanted and np.less(survey.scan.shape[1:], _SMALLEST).any():
            survey.warn(TOO_SMALL_FOR_ZINGERS)
        if not wanted and not is_simulated(survey.scan):
            sample = with_views(survey.sample, survey.selected(survey.sample.views))
            if share := _visible_share(sample):
                survey.warn(ZINGERS.given({"remove_zingers": True}, share=share))
        return cls(wanted, _WIDEST_SPOT)

    @classmethod
    def removing(cls) -> Self:
        """Return the step that --remove-zingers makes."""
        return cls(True, _WIDEST_SPOT)

    @property
    def active(self) -> bool:
        return self.zingers_removed

    def describe(self) -> dict[str, Any]:
        return {"zingers_removed": self.zingers_removed}

    def apply(self, block: Block, rows: range) -> Block:
        for one, lost in zip(block.values[:, None], block.bad[:, None], strict=True):
            if self.zinger_width > 1:
                lost |= _wide_spots(one[0], block.angles_deg, self.zinger_width)
                fill_bad(one, lost)
            lost |= find_zingers(one, block.angles_deg)
            fill_bad(one, lost)
        return block


@dataclass(frozen=True)
class Spikes(Correction):
    """Finds zingers within each view, where a later step would smear them before `Zingers` sees them."""

    name = "spikes"
    by_pixel = True
    spike_height: float = 0.0  # beyond the range of a pixel's eight neighbours

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        settings, views = survey.settings, some_views(survey.sample.values)
        smeared = settings.physics.delta_beta or any(step.late and step.active for step in survey.steps)
        if not (settings.preparing.remove_zingers and smeared):
            return cls()
        return cls(SIGNIFICANT * noise_level(views) + 0.005 * float(np.ptp(np.percentile(views, [1, 99]))))

    @property
    def active(self) -> bool:
        return self.spike_height > 0

    @property
    def halo(self) -> int:
        return 1

    def apply(self, block: Block, rows: range) -> Block:
        padded = np.pad(block.values, ((1, 1), (0, 0), (1, 1)), "reflect")
        n_rows, _, n_rays = block.values.shape
        pairs = [(row, ray) for row, ray in _AROUND.T + 1 if ray != 1 or block.scan.shape[0] > 1]
        around = [padded[row : row + n_rows, :, ray : ray + n_rays] for row, ray in pairs]
        low, high = reduce(np.minimum, around), reduce(np.maximum, around)
        # A stray hit is bright. A dark point may be a grain.
        block.bad[...] |= low - block.values > high - low + self.spike_height
        fill_bad(block.values, block.bad)
        return block.cropped(rows)


def _visible_share(sample: Block) -> float:
    """Return the share of the rays that are zingers, if they are proved and would show, and otherwise 0.0."""
    # A gap that opens for one view looks like a wide spot, so those are evidence only if they are brighter than air.
    cleaned = Zingers(True).apply(sample.copy(), sample.rows)
    wide = Zingers.removing().apply(sample.copy(), sample.rows)
    is_brighter_than_air = wide.bad & (sample.values < np.percentile(wide.values, 0.5) - _least_spot(wide.values))
    cleaned.values[is_brighter_than_air] = wide.values[is_brighter_than_air]
    cleaned.bad[is_brighter_than_air] = True
    spikes = (cleaned.values - sample.values)[cleaned.bad & ~sample.bad].astype(float)
    # A stray hit adds light. Noise and the object's finest detail give dark spikes at least as often as bright ones.
    hits, dark = spikes[spikes > 0], np.count_nonzero(spikes < 0)
    many, tall = (
        len(hits) - dark > SIGNIFICANT * np.sqrt(len(spikes)),
        np.sum(hits > -spikes.min(initial=0)) >= _TALLEST,
    )
    if not (many or tall) or np.less(sample.values.shape[1:], FEWEST_RAYS).any():
        return 0.0
    views, (_, n_views, n_rays) = some_views(cleaned.values), sample.values.shape
    scatter = np.sqrt(np.sum(hits**2) / sample.values.size)
    # FBP turns white errors of size σ into errors of σ π / √(12 views) in the image.
    shows = scatter * np.pi / np.sqrt(12 * n_views) > _VISIBLE * np.ptp(np.percentile(views, [1, 99])) / n_rays
    return len(hits) / sample.values.size if shows and scatter > noise_level(views) / 2 else 0.0


def find_zingers(sinograms: Array, angles_deg: Array) -> Array:
    """Mark isolated spikes of either sign in finite line integrals [slice, view, ray].

    A spike lies beyond all its eight neighbours, by more than their range plus five times the noise. It is
    spared if the views before and after both hold a like spike, as the track of a small object does.
    """
    mask, n_rays = np.zeros(sinograms.shape, bool), sinograms.shape[2]
    if np.less(sinograms.shape[1:], _SMALLEST).any():
        return mask
    order = np.argsort(angles_deg, kind="stable")
    travel = _travel(angles_deg, n_rays)
    for sinogram, found in zip(sinograms, mask, strict=True):
        view, ray = _spikes(sinogram[order], travel)
        found[order[view], ray] = True
    return mask


def _wide_spots(sinogram: Array, angles_deg: Array, widest: int) -> Array:
    """Mark spots of up to `widest` rays in one view that are far brighter than their sides and the views around them.

    A pore is bright too, but it is in the next views as well, within the distance that it can travel.
    """
    mask = np.zeros(sinogram.shape, bool)
    if len(sinogram) < FEWEST_VIEWS or sinogram.shape[1] < 3 * widest:
        return mask
    order = np.argsort(angles_deg, kind="stable")
    views = sinogram[order]
    sample = some_views(views)
    # A closing fills each dip that is no wider than a spot, and leaves all else as it is.
    # The views are continued level, because a slope that ends at the detector's edge is no dip.
    continued = np.pad(views, ((0, 0), (widest, widest)), mode="edge")
    dips = ndimage.grey_closing(continued, size=(1, widest + 1))[:, widest:-widest] - views
    least = _least_spot(views)
    view, ray = np.nonzero(dips > least)
    reach = _travel(angles_deg, views.shape[1])
    nearby = np.clip(ray[:, None] + np.arange(-reach, reach + 1), 0, views.shape[1] - 1)
    # At either end of the scan, the next view but one takes the place of the one that is lacking.
    before = np.where(view > 0, view - 1, 2)
    after = np.where(view < len(views) - 1, view + 1, len(views) - 3)
    depth = dips[view, ray]
    track = np.minimum(dips[before[:, None], nearby].max(axis=1), dips[after[:, None], nearby].max(axis=1))
    brightest = np.minimum(views[before[:, None], nearby].min(axis=1), views[after[:, None], nearby].min(axis=1))
    is_spot = (track < _TRACK * depth / 2) & (views[view, ray] < brightest - least / 2)
    # Nothing in the object is brighter than air, even if another spot lies in the next view.
    is_spot |= views[view, ray] < np.percentile(sample, 2) - least
    mask[order[view[is_spot]], ray[is_spot]] = True
    return mask


def _least_spot(sinograms: Array) -> float:
    """Return the depth from which a dip of several rays stands out of the noise and of the object's detail."""
    views = some_views(sinograms)
    return 2 * SIGNIFICANT * noise_level(views) + _LEAST_SPOT * float(np.ptp(np.percentile(views, [1, 99])))


def _travel(angles_deg: Array, n_rays: int) -> int:
    """Return the most bins that a point moves between views."""
    step = np.deg2rad(np.percentile(np.diff(np.sort(angles_deg)), 90))
    return int(min(step, 2) * n_rays / 2) + 1


def _spikes(sinogram: Array, travel: int) -> tuple[Array, Array]:
    """Return the views and rays of the zingers in one sinogram that is sorted by angle."""
    sample = some_views(sinogram)
    noise = np.pad(robust_std(differences(sample, 2), axis=0), 1, mode="edge")
    least = SIGNIFICANT * np.maximum(noise, np.median(noise)) + 0.005 * np.ptp(np.percentile(sample, [1, 99]))
    padded = np.pad(sinogram, ((1, 1), (2, 2)), mode="reflect")
    steps = np.abs(sinogram - padded[1:-1, 1:-3])
    view, ray = np.nonzero(steps > least.astype(sinogram.dtype))

    around = padded[view[:, None] + 1 + _AROUND[0], ray[:, None] + 2 + _AROUND[1]]
    low, high, value = around.min(axis=1), around.max(axis=1), sinogram[view, ray]
    excess = np.maximum(value - high, low - value)
    alone = excess > high - low + least[ray]
    view, ray, excess, sign = view[alone], ray[alone], excess[alone], np.sign(value - high)[alone, None]

    rays = np.clip(ray[:, None] + np.arange(-travel, travel + 1), 0, sinogram.shape[1] - 1) + 2
    tracked = np.ones(len(view), bool)
    for row in (view[:, None], view[:, None] + 2):
        rise, fall = (sign * (padded[row, rays] - padded[row, rays + side]) for side in (-2, 2))
        tracked &= np.minimum(rise, fall).max(axis=1) > _TRACK * excess
    return view[~tracked], ray[~tracked]

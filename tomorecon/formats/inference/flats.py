"""What the flats show about the views: whether each view has its own, and whether TIFF's WhiteIsZero is meant."""

from dataclasses import replace
from functools import partial

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.frame_stacks import Frames, mean_frame
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.inference.kind import guess_input_kind
from tomorecon.formats.inference.sampling import sample_frames, sample_rows
from tomorecon.formats.lazy_views import Converted
from tomorecon.formats.storage import Index, InMemory, Stored

_FRAMES = 64  # the most that are read for one test
_SPREAD = (32, 12)  # the sizes of the samples that are spread over the scan
_FEWEST_FRAMES = 6
_SIGNIFICANT = 4  # standard errors


def is_blank_scan(views: Frames, flats: Frames, darks: Frames | None) -> bool:
    """Tell whether each view has its own flat, as in a blank scan of PET, or the flats are repeated exposures.

    The count of frames cannot tell, but the views can. They share the changes of a blank scan from frame to frame,
    while the changes between repeated exposures are noise. Neighbouring frames show a fine pattern, and distant
    frames a smooth one.
    """
    count, rows = views.shape[1], sample_rows(views)
    if flats.shape[1] != count or count < _FEWEST_FRAMES:
        return False
    dark = 0 if (mean := mean_frame(darks, rows)) is None else mean[:, None]
    for part in (slice(_FRAMES), *(slice(None, None, -(-count // n_frames)) for n_frames in _SPREAD)):
        with np.errstate(all="ignore"):  # rays without counts give NaN, and get no vote
            seen, blank = (_changes(frames.read(rows, part).astype(float) - dark) for frames in (views, flats))
            if np.array_equal(seen, blank, equal_nan=True):  # the views were given as flats, for the sake of their mean
                return False
            # A ray votes for the blank scan if its flat explains part of its change. Large changes count most.
            votes, weights = np.sign(abs(seen) - abs(seen - blank)), blank**2
            pairs = np.nansum(votes * weights, axis=(0, 2)) / np.nansum(weights, axis=(0, 2))
        pairs = pairs[np.isfinite(pairs)]
        if len(pairs) >= _FEWEST_FRAMES - 1 and pairs.mean() > _SIGNIFICANT * pairs.std(ddof=1) / np.sqrt(len(pairs)):
            return True
    return False


def _changes(counts: Array) -> Array:
    """Return the relative change of [slice, frame, ray] from each frame to the next, which lies between -1 and 1."""
    counts = np.maximum(counts, 0)
    return np.diff(counts, axis=1) / (counts[:, 1:] + counts[:, :-1])


def with_one_flat(views: Oriented, blank: Oriented, darks: Oriented | None) -> tuple[Oriented, Oriented]:
    """Return views and one flat, such that dividing them gives each view divided by its own frame of `blank`."""
    # The one flat cancels out. A mean of the blank scan keeps the counts, and so their noise, near the true ones.
    picked = np.arange(0, blank.shape[1], -(-blank.shape[1] // _FRAMES))
    flat, dark = mean_frame(replace(blank, picked=picked), slice(None)), mean_frame(darks, slice(None))
    assert flat is not None
    dark = np.zeros((len(flat), 1), np.float32) if dark is None else dark
    rescaled = _Rescaled(views, blank, flat[:, None], dark[:, None])
    return Oriented(rescaled, BY_SLICE), Oriented(InMemory(flat, *blank.stored.files), ("slice", "ray"))


class _Rescaled(Stored):
    """The counts [slice, angle, ray] that the views would have had if each one's flat had been `flat`."""

    def __init__(self, views: Oriented, blank: Oriented, flat: Array, dark: Array) -> None:
        decoded = max(views.decoded_slices, blank.decoded_slices), max(views.decoded_frames, blank.decoded_frames)
        super().__init__(views.shape, np.float32, views.stored.files, (*decoded, views.shape[2]))
        self.views, self.blank, self.flat, self.dark = views, blank, flat, dark

    def read(self, index: Index) -> Array:
        slices, frames, rays = index
        dark = self.dark[slices]
        counts, beam = (np.subtract(each.read(slices, frames), dark, dtype="f4") for each in (self.views, self.blank))
        beam[~(beam > 0)] = np.nan  # a ray that the blank scan did not see is a bad ray
        with np.errstate(all="ignore"):
            counts /= beam
            counts *= self.flat[slices] - dark
            counts += dark
        return counts[..., rays]


def as_stored(frames: Oriented) -> Oriented:
    """Return `frames` without the inversion that WhiteIsZero called for, if there was one."""
    if (black := frames.stored.inverted_from) is None:
        return frames
    return replace(frames, stored=Converted(frames.stored, partial(np.subtract, black), frames.dtype))


def stored_as_counts(views: Oriented, flats: Oriented | None, kind: str | None) -> bool:
    """Tell whether inverted frames are counts as they are stored, so that their camera's tag only sets the display."""
    if kind not in (None, "counts") or all(each.stored.inverted_from is None for each in (views, flats or views)):
        return False
    sample = sample_frames(as_stored(views), _FRAMES // 4)
    if flats is not None:
        # The brightest parts of the views are at the level of the flats, or else below it.
        def misfit(seen: Array, flat: Oriented) -> tuple[bool, float]:
            level = sample_frames(flat, _FRAMES // 4).mean(dtype=float)
            return seen.mean(dtype=float) > level, abs(np.percentile(seen, 95) - level)

        return misfit(sample, as_stored(flats)) < misfit(sample_frames(views, _FRAMES // 4), flats)
    try:
        if guess_input_kind(sample).kind != "counts":
            return False
    except InputError:
        return False
    # Line integrals that were really inverted have their air at the end of the scale, which a camera avoids.
    return kind == "counts" or np.percentile(sample, 95) < 0.98 * (views.stored.inverted_from or 0)

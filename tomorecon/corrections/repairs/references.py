"""Choosing the flats and darks to use: those that agree, and for each view those taken around it."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.camera import DIM
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.filters.noise import SIGNIFICANT
from tomorecon.filters.profiles import running_median, some_views
from tomorecon.formats.scan import exposures, flat_places
from tomorecon.reporting.data_faults import SHADED_FLATS
from tomorecon.reporting.decisions import Source

FlatGroup: TypeAlias = dict[str, Any]  # "frames", and the "place": how many views were taken before them

_FLICKER = 0.06  # of the beam. Flats that differ by less are best averaged
_STRAY_LIGHT = 0.01  # of the beam. A dark that is brighter than the others by more was not taken in the dark
_HOT = 20  # times the usual beam. A tile that is brighter holds a hot pixel or a sentinel
_FEWEST_TILES = 5  # for a median that ignores stray ones
_FEW_FLATS = 5  # among so few, the sample may have moved between any two
_LEAST_DRIFT = 0.005  # of the beam. A smaller change between sets of flats is not worth their greater noise


def choose_frames(
    survey: Survey, use_flats: bool, view_doses: list[float], flat_doses: list[float]
) -> tuple[list[FlatGroup] | None, list[int] | None]:
    """Return the groups of flats and the darks. Each is None if the mean of all frames is right."""
    views, flats, darks = (
        None if each is None else np.nan_to_num(each.read(slice(None)), posinf=0, neginf=0).swapaxes(0, 1)
        for each in exposures(survey.raw.miniature)
    )
    assert views is not None
    flats, good_darks = flats if use_flats else None, None
    floor = np.zeros(views.shape[1:]) if darks is None else np.quantile(darks, 0.25, axis=0, method="lower")
    # What the stated doses explain is neither disagreement nor drift.
    views = (views - floor) / np.reshape(view_doses or 1, (-1, 1, 1))
    flats = None if flats is None else (flats - floor) / np.reshape(flat_doses or 1, (-1, 1, 1))
    beam = np.percentile(views, 90, axis=0) if flats is None else np.maximum(flats.max(axis=0), np.median(views, 0))
    seen = (beam > DIM * survey.noise.beam) & (beam < _HOT * survey.noise.beam)
    if seen.sum() < _FEWEST_TILES:
        return None, None
    if darks is not None and survey.may_repair("darks"):
        excess = np.percentile((darks - floor)[:, seen] / beam[seen], 90, axis=1)
        allowed = excess.min() + _STRAY_LIGHT + SIGNIFICANT * survey.noise.read_noise / survey.noise.beam
        good_darks = _report(survey, "darks", np.flatnonzero(excess <= allowed).tolist(), len(darks))
    if flats is None or not survey.may_repair("flats"):
        return None, good_darks
    flats, views = (np.log(np.maximum(each[:, seen] / beam[seen], np.finfo("f4").eps)) for each in (flats, views))
    return _flat_groups(survey, flats, views), good_darks


def _flat_groups(survey: Survey, flats: Array, views: Array) -> list[FlatGroup] | None:
    """Return the groups to use. Frames are the logarithms of the lit tiles' signals, [frame, tile]."""
    level, count = np.percentile(flats, 90, axis=1), max(1, len(views) // 20)
    lit = np.flatnonzero(level >= level.max() + np.log(DIM))
    first, last, places = views[:count].mean(axis=0), views[-count:].mean(axis=0), flat_places(survey.scan)
    places = _places_from_views(flats, lit, first, last) * len(views) if places is None else places
    # A shadow matters from a quarter of the object's own on, even if a flicker of that size would not.
    noise = float(np.sqrt(survey.noise.variance(0) / survey.raw.width))
    tolerance = min(_FLICKER, _shadow(first - flats[lit].max(axis=0)) / 4) + SIGNIFICANT * noise
    groups = {
        place: _agreeing(flats, lit[places[lit] == place], tolerance) for place in np.unique(places[lit]).tolist()
    }
    means = {place: flats[frames].mean(axis=0) for place, frames in groups.items()}
    brightest = max(means, key=lambda place: means[place].mean())
    for place, mean in means.items():
        # A beam that has changed shows in the views taken at that time too. A sample in the flats does not.
        ours, theirs = (views[max(min(at, len(views)) - count, 0) : at + count].mean() for at in (place, brightest))
        loss, shown = mean - means[brightest], abs(ours - theirs)
        if _shadow(loss) > max(tolerance, _FLICKER) and -loss.mean() > max(_LEAST_DRIFT, 2 * shown):
            del groups[place]
    used = sorted(frame for frames in groups.values() for frame in frames)
    left_out = _report(survey, "flats", used, len(flats))
    drift = max((_drift(flats[one], flats[other], noise) for one, other in pairwise(groups.values())), default=0)
    if drift < _LEAST_DRIFT:
        return [{"place": 0, "frames": used}] if left_out else None
    survey.decide("flats", len(groups), Source.DATA, "drift", drift=drift)
    return [{"place": place, "frames": frames} for place, frames in groups.items()]


def _shadow(difference: Array) -> float:
    """Return how uneven a `difference` of two frames is. Flicker and a few stray tiles do not count."""
    return float(np.ptp(np.percentile(running_median(difference, 2)[2:-2], [0.5, 99.5])))


def _agreeing(flats: Array, members: Array, tolerance: float) -> list[int]:
    """Return the `members` that hold no shadow and have the usual brightness."""
    # Matter only ever darkens a flat. So the clearest one is most like the brightest reading of each tile.
    frames, brightest = flats[members], flats[members].max(axis=0)
    clearest = frames[
        np.argmin([_shadow(frame - brightest) + _FLICKER * np.mean(brightest - frame) for frame in frames])
    ]
    if len(frames) > _FEW_FLATS:  # a beam may change its shape from each frame to the next
        wobble = np.percentile([_shadow(step) for step in np.diff(frames, axis=0)], 25)
        tolerance = max(tolerance, SIGNIFICANT * (wobble - tolerance / 2))
    members = members[[_shadow(frame - clearest) <= tolerance for frame in frames]]
    levels = np.median(flats[members] - clearest, axis=1)
    off = np.abs(levels - np.percentile(levels, 50, method="higher"))
    return members[off <= max(_FLICKER, SIGNIFICANT * np.percentile(off, 50, method="lower"))].tolist()


def _drift(one: Array, other: Array, noise: float) -> float:
    """Return the root mean square difference between two groups, beyond what twice their `noise` explains."""
    variance = max(noise**2, *(np.var(each, axis=0).mean() for each in (one, other))) * (1 / len(one) + 1 / len(other))
    return float(np.sqrt(max(np.mean((one.mean(axis=0) - other.mean(axis=0)) ** 2) - 4 * variance, 0)))


def _places_from_views(flats: Array, lit: Array, first: Array, last: Array) -> Array:
    """Return 1 for the flats taken after the scan, if they are two sets that match the `first` and `last` views."""
    places, (start, end) = np.zeros(len(flats), int), flats[lit[[0, -1]]]
    later = np.abs(flats[lit] - end).mean(axis=1) < np.abs(flats[lit] - start).mean(axis=1)
    if later.any():
        expected = np.median(flats[lit[later]], axis=0) - np.median(flats[lit[~later]], axis=0)
        # Whichever set came first, air is as bright as one of them at the start and as the other at the end.
        clear = (first + last - start - end) / 2
        clearest = np.percentile(clear, 97)
        air = clear >= clearest - _FLICKER
        for sign, after in ((1, lit[later]), (-1, lit[~later])):
            places[after] = np.abs(last - first - sign * expected)[air].sum() < np.abs(expected[air]).sum() / 2
    return places


def _report(survey: Survey, what: str, used: list[int], count: int) -> list[int] | None:
    """Return `used`, and say so in the summary, unless that is all frames."""
    if left_out := sorted(set(range(count)) - set(used)):
        survey.decide(what, left_out, Source.DATA, "left out", count=len(left_out), total=count)
    return used if left_out else None


def check_flats(survey: Survey, tiles: Block) -> bool:
    """Warn, and return True, if a wide part of the views is brighter than both the flats and the air at the edges."""
    if exposures(survey.scan).flats is None or not (chosen := survey.selected(tiles.views)).any():
        return False
    values = running_median(some_views(tiles.values[:, chosen], 32), max(2, tiles.values.shape[2] // 32))
    air = np.minimum(np.median(values[..., [0, -1]], axis=0).min(axis=1), 0)
    depth = float(np.percentile(air - np.percentile(values, 1, axis=(0, 2)), 75))
    noise = np.sqrt(survey.noise.variance(0) / survey.raw.width)
    if shaded := bool(depth > max(_FLICKER, DIM * values.max()) + SIGNIFICANT * noise):
        survey.warn(SHADED_FLATS.given(excess=np.expm1(depth)))
    return shaded

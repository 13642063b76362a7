"""Choosing the flats and darks to use: those that agree, and for each view those taken around it."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import exposures, flat_places
from tomorecon.settings.values import runs
from tomorecon.signals.arrays import Array

FlatGroup: TypeAlias = dict[str, Any]  # "frames", and the "place": how many views were taken before them

_FLAT_TOLERANCE = 0.06  # of the beam. A source that flickers by less is best averaged
_DARK_TOLERANCE = 0.01
_LEAST_DRIFT = 0.005


def choose_frames(
    survey: Survey, use_flats: bool, view_doses: list[float], flat_doses: list[float]
) -> tuple[list[FlatGroup] | None, list[int] | None]:
    """Return the groups of flats and the darks. Each is None if the mean of all frames is right."""
    views, flats, darks = (
        None if each is None else each.read(slice(None)).transpose(1, 0, 2).reshape(each.shape[1], -1).astype(float)
        for each in exposures(survey.raw.miniature)
    )
    assert views is not None
    flats = flats if use_flats else None
    if flats is None and darks is None:
        return None, None
    with np.errstate(all="ignore"):  # tiles that hold no measurement are left out below
        floor = 0 if darks is None else _finite(darks).min(axis=0)
        # What the stated doses explain is neither disagreement nor drift.
        if view_doses:
            views = (views - floor) / np.array(view_doses)[:, None] + floor
        if flat_doses and flats is not None:
            flats = (flats - floor) / np.array(flat_doses)[:, None] + floor
        lit = np.percentile(_finite(views), 90, axis=0) - floor
        beam = lit if flats is None else np.maximum(np.percentile(_finite(flats), 90, axis=0) - floor, lit)
        usual = np.median(beam)
        seen = (beam > 0.2 * usual) & (beam < 20 * usual)
        if usual <= 0 or seen.sum() < 4:
            return None, None
        good_darks = None
        if darks is not None:
            darks = (_finite(darks) - floor)[:, seen] / beam[seen]
            good_darks = _agreeing(darks, np.flatnonzero(np.median(darks, axis=1) < 0.2), _DARK_TOLERANCE, np.argmin)
            good_darks = _report(survey, "darks", good_darks, len(darks))
        if flats is None:
            return None, good_darks
        flats, views = ((_finite(each) - floor)[:, seen] / beam[seen] for each in (flats, views))
        return _flat_groups(survey, flats, views), good_darks


def _flat_groups(survey: Survey, flats: Array, views: Array) -> list[FlatGroup] | None:
    """Return the groups to use. Frames are [frame, tile], above the dark and relative to the beam."""
    level = np.median(flats, axis=1)
    lit = np.flatnonzero(level >= 0.2 * min(level.max(), np.median(np.percentile(views, 90, axis=0))))
    if level.max() <= 0:
        return None
    places = flat_places(survey.scan)
    places = _places_from_views(flats, lit, views) if places is None else places
    groups = {}
    for place in np.unique(places[lit]).tolist():
        members = lit[places[lit] == place]
        groups[place] = _agreeing(flats / np.median(level[members]), members, _FLAT_TOLERANCE, np.argmax)
    used = sorted(frame for frames in groups.values() for frame in frames)
    left_out = _report(survey, "flats", used, len(flats))
    drift = _drift([flats[frames] for frames in groups.values()])
    if drift < _LEAST_DRIFT:
        return [{"place": 0, "frames": used}] if left_out else None
    text = f"each view gets its own from the {len(groups)} sets taken around it, which differ by {drift:.1%}"
    survey.repaired("flats", text)
    return [{"place": place, "frames": frames} for place, frames in groups.items()]


def _agreeing(frames: Array, members: Array, tolerance: float, prefer: Any) -> list[int]:
    """Return the `members` that are like the most typical of them. Between two camps, `prefer` picks by level."""
    if len(members) < 2:
        return members.tolist() or list(range(len(frames)))
    frames = frames[members]
    trials = frames[:: -(-len(frames) // 16)]
    distances = np.array([_distance(frames - trial) for trial in trials])
    crowding = np.quantile(distances, 0.5, axis=1, method="lower")
    rivals = np.flatnonzero(crowding <= crowding.min() + tolerance)
    distance = distances[rivals[prefer(trials[rivals].mean(axis=1))]]
    near = np.sort(distance)[(len(distance) - 1) // 2]
    return members[distance <= max(tolerance, 4 * near)].tolist()


def _distance(differences: Array) -> Array:
    """Return how far apart frames are where they differ most, beyond their noise. A few stray tiles do not count."""
    noise = 1.05 * np.median(np.abs(np.diff(differences)), axis=1)
    count = differences.shape[1] // 4 or 1
    patches = differences[:, : 4 * count].reshape(len(differences), count, -1)
    return np.maximum(np.percentile(np.abs(np.median(patches, axis=2)), 97, axis=1) - 2 * noise, 0)


def _drift(groups: list[Array]) -> float:
    """Return the largest root mean square difference between neighbouring groups that noise does not explain."""
    drifts = [0.0]
    for one, other in pairwise(groups):
        change = np.clip((other.mean(axis=0) - one.mean(axis=0)) / np.median(one), -2, 2)
        squares = sum(np.clip(each.var(axis=0), 0, 1).mean() * len(each) for each in (one, other)) / np.median(one) ** 2
        freedom = len(one) + len(other) - 2
        noise = squares / freedom * (1 / len(one) + 1 / len(other)) if freedom else np.mean(np.diff(change) ** 2) / 2
        drifts.append(np.sqrt(max(np.mean(change**2) - 2 * noise, 0)))
    return max(drifts)


def _places_from_views(flats: Array, lit: Array, views: Array) -> Array:
    """Return each flat's place, if the frames are two sets and the views change from the one to the other."""
    places, count = np.zeros(len(flats), int), max(1, len(views) // 20)
    if len(lit) < 2 or len(views) < 4:
        return places
    apart = _distance(flats[lit] - flats[lit[0]]) - _distance(flats[lit] - flats[lit[-1]])
    split = int(np.clip(np.count_nonzero(apart < 0), 1, len(lit) - 1))
    expected = np.log(np.median(flats[lit[split:]], axis=0) / np.median(flats[lit[:split]], axis=0))
    observed = np.log(views[-count:].mean(axis=0) / views[:count].mean(axis=0))
    # Whichever set came first, air is as bright as one of them at the start and as the other at the end.
    clear = np.sqrt(views[:count].mean(axis=0) * views[-count:].mean(axis=0) / (flats[lit[0]] * flats[lit[-1]]))
    air = np.nan_to_num(clear) >= 0.9 * np.percentile(np.nan_to_num(clear), 97)
    air &= np.isfinite(expected) & np.isfinite(observed)
    for sign, after in ((1, lit[split:]), (-1, lit[:split])):
        if np.abs(observed - sign * expected)[air].sum() < 0.4 * np.abs(expected[air]).sum():
            places[after] = len(views)
    return places


def _report(survey: Survey, what: str, used: list[int], count: int) -> list[int] | None:
    """Return `used`, and say so in the summary, unless that is all frames."""
    if len(used) == count:
        return None
    left_out = sorted(set(range(count)) - set(used))
    survey.repaired(what, f"{len(left_out)} of {count} disagree with the others and are left out: {runs(left_out)}")
    return used


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)

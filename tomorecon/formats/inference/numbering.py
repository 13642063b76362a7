"""What the numbers in the names of a series say: each view's angle, and which views are missing."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.inference.names import Slot, roles, slots
from tomorecon.formats.inference.spacing import even_step, fills_a_turn, is_golden
from tomorecon.reporting.guesses import Suspect

_UNIT = re.compile(r"[_ ]?(°|deg(?:rees?|s)?|rad(?:ians?)?)(?![a-z])(?![_ ]?[cfk](?![a-z]))", re.IGNORECASE)
_FEWEST_VIEWS = 16  # a number that starts again sooner counts repeats of a view
_MOST_MISSING = 0.2  # beyond that, a jump is more likely a new block of numbers


class NamedAngles(NamedTuple):
    """The angles in the files' names."""

    values: Array
    unit: str
    marked: bool  # by a unit or a word such as "angle"
    uncertain: bool = False


def angles_in_names(files: Sequence[Path]) -> NamedAngles | None:
    """Return the angles in the names. Of several numbers, prefer one that is marked as an angle, and then the last."""
    found = [*_candidates(slots(files))] if len(files) > 1 else []
    return max(reversed(found), key=lambda angles: (angles.marked, not angles.uncertain), default=None)


def _candidates(numbers: list[Slot]) -> Iterator[NamedAngles]:
    decimals = {place + 1: _as_decimal(*pair, numbers) for place, pair in enumerate(pairwise(numbers))}
    for place, slot in enumerate(numbers):
        unit = match[1].lower() if (match := _UNIT.match(slot.after)) else None
        word = re.search(r"[A-Z]?[a-z]+[\W_]*$|[A-Z]+[\W_]*$", slot.before)
        named = word is not None and ("angle" in roles(word[0]) or word[0].lower().strip("_ =") == "deg")
        values = slot.values
        if (pair := decimals.get(place)) is not None:
            yield NamedAngles(pair, "degrees", unit is not None)
        elif np.ptp(values) == 0 or not np.all(abs(values) < 1e9) or decimals.get(place + 1) is not None:
            continue
        elif unit:
            # In 12_5deg, the 5 may be the angle or its fraction.
            split = place > 0 and slot.before == "_" and not slot.decimal and len(set(values)) <= len(values) / 2
            if not split or fills_a_turn(values):
                yield NamedAngles(values, unit, True)
        elif slot.after[:1].isalpha():  # another unit, as in 12.5s
            continue
        elif named and (slot.decimal or values.min() < 0 or (fills_a_turn(values) and not _is_counter(values))):
            yield NamedAngles(values, "", True)
        elif is_golden(values) and (slot.decimal or values.max() <= 360):
            yield NamedAngles(values, "degrees", False)
        elif (slot.decimal or values.min() < 0) and 20 <= np.ptp(values) <= 361 and abs(values).max() <= 720:
            # Times and positions look the same, unless these fill a turn or lie on both sides of zero.
            usual = fills_a_turn(values) or values.min() < 0 < values.max() or _is_shuffled_turn(values)
            yield NamedAngles(values, "degrees", False, not usual)


def _as_decimal(whole: Slot, part: Slot, numbers: list[Slot]) -> Array | None:
    """Read names such as ``rod_012_500`` as 12.5°, unless the two numbers look like separate counters."""
    widths = {len(text) for text in part.digits}
    if part.before != "_" or whole.decimal or part.decimal or part.values.min() < 0 or len(widths) > 1:
        return None
    values = np.copysign(abs(whole.values) + part.values / 10.0 ** max(widths), whole.values)
    if _is_counter(whole.values):  # then the second number may be the angle, a time or a repeat
        others = any(_is_counter(slot.values) for slot in numbers if slot is not whole and slot is not part)
        rises = np.all(np.diff(part.values[np.argsort(whole.values)]) > 0)
        fine = np.ptp(np.diff(np.sort(values))) < 0.02 and np.ptp(part.values) > 0
        if rises or fills_a_turn(part.values) or not (fine or (others and not part.values.any())):
            return None
    step = even_step(values)
    tilts = step is not None and values.min() < 0 < values.max()
    # If the second number counts repeats, as in _012_001 and _012_002, all the fractions lie close to zero.
    repeats = part.values.any() and part.values.max() < 0.2 * 10.0 ** max(widths)
    return values if not repeats and (fills_a_turn(values) or tilts) else None


def _is_counter(values: Array) -> bool:
    steps = np.diff(np.sort(values))
    return bool(steps.min() == 1 and np.median(steps) == 1 and values.min() >= 0)


def _is_shuffled_turn(values: Array) -> bool:
    """Tell whether values go back and forth over a half or a whole turn, as those of an interlaced scan do."""
    return bool(np.diff(values).min() < 0 < np.diff(values).max()) and any(
        0.9 * turn < np.ptp(values) <= turn for turn in (180, 360)
    )


def missing_views(files: Sequence[Path], others: Sequence[Path]) -> tuple[Array | None, list[Suspect]]:
    """Return each file's place in a series whose even numbers have holes, if that is plain, and any warning.

    `others` are the flats and darks, which may have been numbered along with the views.
    """
    if len(files) < 3:
        return None, []
    named = angles_in_names(files)
    series = [named.values] if named else [slot.values for slot in reversed(slots(files))]
    rising = [values for values in series if np.all(values < 1e15) and np.diff(values).min() > 0]
    if not rising:
        return None, [] if named else _restarts(files, series)
    numbers = min(rising, key=lambda values: not _is_counter(values))
    steps = np.diff(numbers) / np.quantile(np.diff(numbers), 0.5, method="lower")
    if steps.max() < 1.8 or np.mean(abs(steps - 1) < 0.2) < 0.5:
        return None, []
    places = np.append(0, np.cumsum(np.maximum(np.rint(steps), 1))).astype(np.int64)
    count = int(places[-1]) + 1 - len(files)
    taken = {float(found[-1]) for file in others if (found := re.findall(r"\d+", file.stem))}
    if taken.isdisjoint(numbers) and sum(numbers[0] < number < numbers[-1] for number in taken) == count:
        return None, []
    jump = f"the numbers jump after {files[int(np.argmax(steps >= 1.8))].name}, and {count} in all are missing"
    if count > _MOST_MISSING * (places[-1] + 1) or abs(steps - np.rint(steps)).max() > 0.25:
        return None, [Suspect("projections", f"consecutive views, although {jump}", "--angles")]
    return places, [
        Suspect("projections", f"each at the angle that its number gives it, because {jump}", "--angles FILE")
    ]


def _restarts(files: Sequence[Path], series: list[Array]) -> list[Suspect]:
    """Warn of a last number that counts many views and then starts again, as when two scans differ only in a date."""
    counter = next((values for values in series if np.ptp(values) > 0), np.zeros(1))
    starts = np.flatnonzero(np.diff(counter) < 0) + 1
    seconds = 50 <= counter.max() < 60  # of a time stamp
    if seconds or not 0 < len(starts) < len(files) / _FEWEST_VIEWS:
        return []
    text = f"one scan, although their numbers start again at {files[starts[0]].name}"
    return [Suspect("projections", text, "series, as a pattern in quotes")]

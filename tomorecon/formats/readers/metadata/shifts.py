"""The shift of each view that a Data Exchange file states."""

import math

import h5py
import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.contents import Length
from tomorecon.formats.frames import Oriented
from tomorecon.formats.readers.hdf5.datasets import read_numbers
from tomorecon.reporting.guesses import Guess, Suspect
from tomorecon.settings.lengths import METRES, length_unit

_PAIRS = 12
_DECODED_VALUES = 2**28


def read_shifts(group: h5py.Group, views: Oriented, width: Length | None) -> tuple[Array | None, list[Guess]]:
    """Return the pixels by which each view lies to the right of its place and below it, and what was assumed."""
    n_slices, n_views, n_rays = views.shape
    shifts, notes, sign = np.zeros((n_views, 2)), list[Guess](), 1
    for column, (name, length, way) in enumerate(
        (("data_shift_x", n_rays, "right"), ("data_shift_y", n_slices, "down"))
    ):
        log = read_numbers(group, name)
        if log is None or length == 1 or not np.nan_to_num(log.values).any():
            continue
        values = log.values
        if views.picked is not None and len(values) == views.stored.shape[views.axes.index("angle")]:
            values = values[views.picked]
        if (unit := length_unit(log.unit)) in METRES:
            values = values * (METRES[unit] / (width.value * METRES[width.unit]) if width else np.nan)
        if len(values) != n_views or not np.all(np.abs(values) < length):
            text = f"unshifted, since {name} does not give each of them a shift in pixels within the detector"
            notes.append(Suspect("views", text, "shifts in the file, or use --align"))
            continue
        shown = _sign(views, values, column)
        sign = shown or sign
        shifts[:, column] = sign * values
        meaning = f"how far each view {'has moved' if sign > 0 else 'must be moved'} {way}"
        reason = "as the views show" if shown else "though the views do not show its sign"
        notes.append(Guess(name, f"{meaning}, {reason}", "--align"))
    return shifts if shifts.any() else None, notes


def _sign(views: Oriented, shifts: Array, column: int) -> int:
    """Return the sign with which `shifts` make neighbouring views plainly more alike, or 0. The format names none."""
    n_slices, _, n_rays = views.shape
    if _PAIRS * views.decoded_frames * n_slices * n_rays > _DECODED_VALUES:
        return 0
    misfits, steps = {1: 0.0, -1: 0.0}, np.diff(shifts)
    for first in np.argsort(-np.abs(steps))[:_PAIRS].tolist():
        pair = views.read(slice(None), slice(first, first + 2))
        pair = np.nan_to_num(pair, posinf=0, neginf=0).mean(axis=2 * column, dtype=float)
        one, other = pair.T if column else pair
        places, margin = np.arange(len(one)), math.ceil(abs(steps[first]))
        inside = places[margin : len(one) - margin]
        for sign in misfits if len(inside) > 1 else ():
            misfits[sign] += np.var(np.interp(inside + sign * steps[first], places, other) - one[inside])
    return next((sign for sign in misfits if misfits[sign] < 0.5 * misfits[-sign]), 0)

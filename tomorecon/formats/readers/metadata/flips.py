"""A detector that NXtomo says is mirrored, by its flags or by half turns among its transformations."""

import re

import h5py
import numpy as np

from tomorecon.formats.contents import is_radians
from tomorecon.formats.lazy_views import Flipped
from tomorecon.formats.readers.hdf5.datasets import find, read_numbers, texts
from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Guess, Suspect

_DETECTOR = "instrument/detector/"
_WORDS = {"ray": "left to right", "slice": "top to bottom"}
# What a half turn about x, y or z reverses. NeXus has the beam along z and y up; ESRF had it along x and z up.
_NEXUS = ({"slice"}, {"ray"}, {"ray", "slice"})
_ESRF = ({"ray", "slice"}, {"slice"}, {"ray"})
_SLIGHT_DEG = 2  # a tilt that the data show better


class _Unmirrored(Flipped):
    """Frames whose axes are `order`, with those in `names` reversed."""

    def __init__(self, stored: Stored, order: tuple[str, ...], names: set[str]) -> None:
        super().__init__(stored, [axis for axis, name in enumerate(order) if name in names])
        self.names = names

    def matched(self, reference: Stored, axes: tuple[str, ...]) -> Stored:
        # Flats and darks from elsewhere came off the same detector.
        return reference if isinstance(reference, _Unmirrored) else _Unmirrored(reference, axes, self.names)


def unmirrored(data: Stored, entry: h5py.Group) -> Stored:
    """Return the frames of `entry` as a detector that is not flipped would have taken them."""
    flags = {"ray": find(entry, _DETECTOR + "x_flipped"), "slice": find(entry, _DETECTOR + "y_flipped")}
    names = {name for name, flag in flags.items() if _is_set(flag)}
    source = "x_flipped and y_flipped"
    if not names:  # flags and transformations describe the same flip, so only one of them is applied
        names, source = _half_turns(data, entry), "transformations"
    if not names:
        return data
    order = ("angle", "ray") if len(data.shape) == 2 else (*["angle"] * (len(data.shape) - 2), "slice", "ray")
    ways = " and ".join(_WORDS[name] for name in sorted(names))
    text = f"mirrored {ways}, as the detector's {source} say; columns and slices are counted after that"
    return _Unmirrored(data, order, names).note(Guess("frames", text, f"the file's {source}"))


def _is_set(flag: object) -> bool:
    return isinstance(flag, h5py.Dataset) and any(text.lower() in ("true", "1", "1.0", "yes") for text in texts(flag))


def _half_turns(data: Stored, entry: h5py.Group) -> set[str]:
    """Return the axes that the detector's transformations reverse. What is left open is noted on `data`."""
    group = find(entry, _DETECTOR + "transformations")
    if not isinstance(group, h5py.Group):
        return set()
    turns, up = [], None
    for name in group:
        if (log := read_numbers(group, name)) is None:
            continue
        vector = np.abs(np.array(texts(group[name].attrs.get("vector")), float))
        if vector.shape != (3,) or not vector.any():
            continue
        if name == "gravity":
            up = int(vector.argmax())
        elif texts(group[name].attrs.get("transformation_type")) in (["rotation"], []) and np.isfinite(log.values[0]):
            angle = np.rad2deg(log.values[0]) if is_radians(log.unit) else log.values[0]
            off = abs((angle + 180) % 360 - 180)
            if off > 180 - _SLIGHT_DEG and vector.max() > 0.999 * np.linalg.norm(vector):
                turns.append(int(vector.argmax()))
            elif off > _SLIGHT_DEG and "transformation_type" in group[name].attrs:
                text = f"stored, although the detector's transformation {name} turns it by {angle:g}°"
                data.note(Suspect("views", text, "--axes or --tilt"))
    if not turns:
        return set()
    system, version = ("".join(texts(entry.attrs.get(key))).lower() for key in ("NeXus_Coordinate_System", "version"))
    if system:
        up = 1 if system == "mcstas" else 2
    elif re.fullmatch(r"\d\.\d+", version):  # ESRF's tools changed over at their version 2.0
        up = 1 if float(version) >= 2 else 2
    elif up is None and {"ry", "rz"} <= set(group) and "rx" not in group:  # the pair that ESRF's tools wrote
        up = 2
    elif up is None:
        up = 2 if 2 in turns else 1
        if turns != [0]:  # ESRF never turned about the beam (its x), so a half turn about x alone is NeXus
            text = f"having {'xyz'[up]} upwards, since the file does not name its coordinate system"
            data.note(Suspect("detector's transformations", text, "x_flipped and y_flipped in the file"))
    names: set[str] = set()
    for axis in turns:
        names ^= (_ESRF if up == 2 else _NEXUS)[axis]
    return names

"""What the whole numbers of an MRC file stand for, and what its labels and its ``.mdoc`` say of the tilts."""

import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles
from tomorecon.formats.inference.names import beside
from tomorecon.formats.lazy_views import Lens
from tomorecon.formats.storage import Index, InMemory, RawBytes, Stored
from tomorecon.reporting.guesses import Guess, Suspect
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number
from tomorecon.textfiles.sections import parse_sections

_IMOD_STAMP = 1146047817
_OPTION = "a copy in MRC mode 2"
_ROUNDING_DEG = 0.11  # titles round an angle to one or two places
_FAR_BELOW_ZERO = -1000  # more than a camera's noise


class _Words(Lens):
    """The signed words of mode 1, which are counts minus 32768 if `raised`."""

    def __init__(self, stored: Stored, raised: bool) -> None:
        super().__init__(stored)
        self.raised, self.dtype = raised, np.dtype(np.uint16 if raised else np.int16)

    def read(self, index: Index) -> Array:
        values = self.stored.read(index)
        return values.view(np.uint16) ^ np.uint16(32768) if self.raised else values

    def matched(self, reference: Stored, axes: tuple[str, ...]) -> Stored:
        # Flats and darks share the offset of the views, since their own values may not show whether they have one.
        return _Words(reference.stored, self.raised) if isinstance(reference, _Words) else reference


def unsigned(data: RawBytes, header: Any, order: str) -> Stored:
    """Return `data` as unsigned numbers, if that is what its writer put into a signed mode."""
    if data.dtype.kind != "i":
        return data
    stamp, flags = struct.unpack_from(order + "2i", header.tobytes(), 152)
    size, largest = data.dtype.itemsize, 2 ** (8 * data.dtype.itemsize - 1) - 1
    if size == 1 and stamp == _IMOD_STAMP:
        reason = None if flags & 1 else "IMOD's flags say so"
    elif header.dmin >= 0 and largest < header.dmax <= 2 * largest + 1:
        reason = f"the header's range reaches {header.dmax:g}"
    elif size == 1 and header.nversion not in (20140, 20141) and not header.dmin < min(header.dmax, 0):
        sample = _sample(data)
        signed, plain = (np.abs(np.diff(each.astype(float))).sum() for each in (sample, sample.view(np.uint8)))
        reason = "the file is old, and they are smoother so" if plain < signed else None
    else:
        reason = None
    if reason is None:
        return data
    stored = RawBytes(data.files[0], data.offset, data.shape, f"{order}u{size}")
    return stored.note(Guess("values", f"unsigned, because {reason}", _OPTION))


def counted_from_zero(data: Stored) -> Stored:
    """Return `data` plus 32768, if they are counts that were lowered to fit mode 1. No header says so."""
    if data.dtype != np.int16:
        return data
    sample = _sample(data)
    low, middle, high = np.percentile(sample, [0.5, 50, 99.5])
    rim = max(np.median(sample[:, :, [0, -1]]), np.median(sample[:, [0, -1]]))
    plain = high < 0 or (low < -30000 and middle < -8192)
    # Signed line integrals are lowest at the edges. A shadow on a bright field is an intensity.
    shadow = rim > (low + high) / 2 and low < -0.05 * high
    if low > _FAR_BELOW_ZERO or not (plain or shadow):
        return _Words(data, raised=False)
    text = f"counts stored as signed numbers minus 32768, because they run from {low:.0f} to {high:.0f}"
    return _Words(data, raised=True).note(
        Guess("values", text, _OPTION) if plain else Suspect("values", text, f"values in {_OPTION}")
    )


def _sample(data: Stored) -> Array:
    """Return a few whole rows of a few sections."""
    sections, rows, _ = data.shape
    return data.read((slice(None, None, -(-sections // 8)), slice(None, None, -(-rows // 32)), slice(None)))


def _mdoc(path: Path) -> list[Path]:
    # SerialEM adds .mdoc to the stack's name, which keeps the old suffix if the stack is renamed later.
    stems = [path.name, path.stem, *(path.stem + suffix for suffix in (".mrc", ".st", ".mrcs"))]
    return beside(path, *(f"{stem}.mdoc" for stem in stems))[:1]


class AxisAngle(NamedTuple):
    """What is stated of the tilt axis."""

    degrees: float | None = None  # anticlockwise from y. An MRC file's row 0 is its bottom, so that is our sign of tilt
    reason: str | None = None  # why the views need not be transposed, as a clause that can follow "because"
    files: tuple[Path, ...] = ()
    suspects: tuple[Guess, ...] = ()


def axis_angle(path: Path, labels: str) -> AxisAngle:
    """Return the angle of the tilt axis from the stack's `labels`, or else from a ``.mdoc`` beside it."""
    name = path.name.lower()
    if re.search(r"[._]ali(gned)?([._]|$)", name):  # it keeps the labels of the raw stack, and lies beside its .mdoc
        return AxisAngle()
    found = _stated_axis(path, labels)
    # IMOD's coarse alignment transforms the views too, but only shifts them.
    if found.degrees and "transformed" in labels.lower() and "preali" not in name:
        text = f"upright, because a label says that they were transformed since their axis lay at {found.degrees:g}°"
        return AxisAngle(suspects=(Suspect("views", text, "--tilt"),))
    return found


def _stated_axis(path: Path, labels: str) -> AxisAngle:
    if (degrees := _number_after("tilt axis angle", labels)) is not None:
        return AxisAngle(_within_a_turn(degrees), "a label states the angle of the tilt axis")
    for mdoc in _mdoc(path):
        text = read_text(mdoc)
        degrees = _number_after("tilt axis angle", text)
        if degrees is None and (title := _number_after("TiltAxisAngle", text)) is not None:
            degrees = _thermo_fisher_axis(title, _number_after("RotationAngle", text))
            if degrees is None:
                reason = f"upright, because no RotationAngle in {mdoc.name} bears out its TiltAxisAngle of {title:g}°"
                return AxisAngle(files=(mdoc,), suspects=(Suspect("views", reason, "--tilt"),))
        if degrees is not None:
            return AxisAngle(_within_a_turn(degrees), "the .mdoc states the angle of the tilt axis", (mdoc,))
    return AxisAngle()


def _thermo_fisher_axis(title: float, rotation: float | None) -> float | None:
    """Return the axis that IMOD would take. The title's meaning differs between versions, and the rotation tells."""
    if rotation is None:
        return None
    for expected, axis in ((-(rotation + 90), rotation), (rotation - 90, title), (90 - rotation, -title)):
        if abs(_within_a_turn(title - expected)) < _ROUNDING_DEG:
            return axis
    return None


def _number_after(key: str, text: str) -> float | None:
    match = re.search(rf"{key}\s*=\s*([-+]?[0-9]{{1,3}}(\.[0-9]*)?)", text, re.IGNORECASE)
    return float(match[1]) if match else None


def _within_a_turn(degrees: float) -> float:
    return (degrees + 180) % 360 - 180


def mdoc_tilts(path: Path) -> Angles | None:
    """Return the tilt of each section, if a ``.mdoc`` beside `path` bears its name."""
    if not (found := _mdoc(path)):
        return None
    mdoc, tilts = found[0], {}
    for name, keys in parse_sections(read_text(mdoc)).items():
        if match := re.fullmatch(r"zvalue ?= ?([0-9]{1,9})", name):
            tilts[int(match[1])] = parse_number(keys.get("tiltangle", ""))
    if all(tilt is None for tilt in tilts.values()):
        return None
    values = [tilts.get(section) for section in range(len(tilts))]
    if None in values:
        raise InputError(f"{mdoc} has no TiltAngle for section {values.index(None)}. Give the tilts with --angles.")
    return Angles(InMemory(np.array(values), mdoc), "degrees", mdoc.name, guessed=True)

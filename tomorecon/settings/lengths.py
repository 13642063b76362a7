"""Lengths that carry their unit, such as ``6.5um``."""

import re
from typing import Self

from tomorecon.errors import InputError

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}
_SPELLINGS = {"micron": "um", "µm": "um", "μm": "um", "\\u00b5m": "um", "å": "angstrom", "ångström": "angstrom"}
_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_WITH_UNIT = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*((?:[^\W\d_]|[°%\"']).*?)\s*")


class Measured(float):
    """A length whose unit was given. As a number, it counts in that unit."""

    unit: str

    def __new__(cls, value: float, unit: str) -> Self:
        length = super().__new__(cls, value)
        length.unit = unit
        return length

    def __reduce__(self) -> tuple[type[Self], tuple[float, str]]:
        return type(self), (float(self), self.unit)

    def spelt(self) -> str:
        """Return the text from which it is read again."""
        return f"{float(self)!r}{self.unit}"


def length_unit(unit: str | None) -> str:
    """Return a unit as `METRES` spells it, if it is one of those."""
    name = (unit or "").strip().lower().removesuffix("s")
    if name.endswith(("meter", "metre")):
        name = _PREFIXES.get(name[:-5], name)
    return _SPELLINGS.get(name, name)


def parse_measured(name: str, text: str) -> Measured | None:
    """Return the length in `text`, or None if it is not a number followed by a word."""
    if not (match := _WITH_UNIT.fullmatch(text)) or re.fullmatch(r"[eE][-+]?[0-9]+", match[2]):
        return None
    unit = length_unit(match[2])
    # A file's "mms" may pass for a plural, but a typed "ms" is a time.
    if unit not in METRES or match[2].lower() in ("ms", "mms", "ums", "nms", "cms"):
        raise InputError(f"{name} is a length, but {match[2]!r} is no unit of length. Use one of: {', '.join(METRES)}.")
    return Measured(float(match[1]), unit)


def in_unit(length: float, unit: str) -> float:
    """Return a `length` as a plain number of `unit`. One that carries no unit is taken to be in it already."""
    if not isinstance(length, Measured) or length.unit == unit:
        return float(length)
    return float(f"{length * METRES[length.unit] / METRES[unit]:.15g}")  # 3.2 cm is 32 mm, to the last digit

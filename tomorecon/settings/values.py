"""Reading an option's value, whether it comes from Python, the command line or a study file."""

import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass
from itertools import groupby
from typing import Any, Self, TypeAlias

from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number, unknown
from tomorecon.settings.lengths import Measured, parse_measured

Parser: TypeAlias = Callable[[str, Any], Any]  # (the option's name, what was given) to its value


def option(parse: Parser, help: str, metavar: str = "", default: Any = None) -> Any:
    """Declare a field of an `Options` class. The command line builds its flag and its help from this."""
    return field(default=default, metadata={"parse": parse, "help": help, "metavar": metavar})


def switch(help: str, default: bool | None = False) -> Any:
    """Declare an option that is on or off."""
    return option(boolean, help, default=default)


@dataclass(frozen=True)
class Options:
    """A group of options. Subclasses are frozen dataclasses whose fields are made by `option`, or are groups."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if not _is_group(entry) and (value := getattr(self, entry.name)) is not None:
                object.__setattr__(self, entry.name, entry.metadata["parse"](entry.name, value))

    @classmethod
    def declared(cls) -> dict[str, Field[Any]]:
        """Return the field of each option, those of inner groups included."""
        found: dict[str, Field[Any]] = {}
        for entry in fields(cls):
            found |= entry.type.declared() if _is_group(entry) else {entry.name: entry}  # type: ignore[union-attr]
        return found

    @classmethod
    def parse(cls, given: Mapping[str, Any], what: str = "option") -> Self:
        """Check what a caller gave, and return it as settings. None means the default."""
        check_names(given, cls, what=what)
        return cls.pick(given)

    @classmethod
    def pick(cls, given: Mapping[str, Any]) -> Self:
        """Like `parse`, and pass over names that belong elsewhere."""
        groups = {entry.name: entry.type.pick(given) for entry in fields(cls) if _is_group(entry)}  # type: ignore[union-attr]
        own = {entry.name: given[entry.name] for entry in fields(cls) if given.get(entry.name) is not None}
        return cls(**own | groups)

    def values(self) -> dict[str, Any]:
        """Return the value of each option, for a record."""
        found: dict[str, Any] = {}
        for name, value in vars(self).items():
            found |= value.values() if isinstance(value, Options) else {name: value}
        return found

    def changed(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        defaults = self.pick({}).values()
        return {
            name: value
            for name, value in self.values().items()
            if value is not None and (defaults[name] is None or value != defaults[name])
        }


def _is_group(entry: Field[Any]) -> bool:
    return "parse" not in entry.metadata


def check_names(given: Mapping[str, Any], *groups: type[Options], what: str = "option") -> None:
    """Refuse a name that none of the groups has, and suggest the nearest."""
    known = {name: None for group in groups for name in group.declared()}
    for name in given:
        if name not in known:
            raise unknown(what, name, known)


def flag(name: str) -> str:
    """Return an option's name as the command line spells it."""
    return "--" + name.replace("_", "-")


def json_safe(value: Any) -> Any:
    """Return an option's value as JSON can hold it."""
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop, value.step))
    if isinstance(value, Measured):
        return value.spelt()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, tuple | list):
        return [json_safe(item) for item in value]
    if isinstance(value, float) and abs(value) == float("inf"):
        return str(value)
    if isinstance(value, numbers.Real) and hasattr(value, "item"):  # one of NumPy's
        return value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    return repr(value) if is_dataclass(value) else f"<{type(value).__name__}>"


def _as_number(value: Any) -> Any:
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
    return value


def anything(name: str, value: Any) -> Any:
    return value


def boolean(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}.")
    return value


def name_or_function(name: str, value: Any) -> Any:
    if not (isinstance(value, str) or callable(value)):
        raise InputError(f"{name} must be a name or a function, not {value!r}.")
    return value


def whole(minimum: int = 1) -> Parser:
    return lambda name, value: check_integer(name, _as_number(value), minimum)


def number(above: float | None = None, minimum: float | None = None) -> Parser:
    return lambda name, value: check_number(name, _as_number(value), above=above, minimum=minimum)


def length(above: float | None = 0) -> Parser:
    """Return the parser of a length, which may carry a unit."""

    def parse(name: str, value: Any) -> float:
        if isinstance(value, str) and (measured := parse_measured(name, value)) is not None:
            value = measured
        checked = number(above)(name, value)
        return value if isinstance(value, Measured) else checked

    return parse


def within(low: float, high: float) -> Parser:
    def parse(name: str, value: Any) -> float:
        if not low <= (found := number()(name, value)) <= high:
            raise InputError(f"{name} must be from {low:g} to {high:g}, not {found:g}. Check its unit.")
        return found

    return parse


def coefficients(name: str, value: Any) -> tuple[float, ...]:
    """Return those of a polynomial through zero, from the linear term up. A constant term of 0 may come first."""
    found = [number()(name, item) for item in several(name, value.tolist() if hasattr(value, "tolist") else value)]
    found = found[1:] if found[0] == 0 else found
    if not found or found[0] <= 0:
        raise InputError(f"{name} must be auto, or coefficients such as 1,0.2 for p + 0.2 p², not {value!r}.")
    return tuple(found)


def auto_or(parse: Parser) -> Parser:
    return lambda name, value: value if isinstance(value, str) and value == "auto" else parse(name, value)


def number_or_other(name: str, value: Any) -> Any:
    """Return a float if `value` spells one, and else `value`, such as a rule's name or a path."""
    value = _as_number(value)
    return check_number(name, value) if isinstance(value, numbers.Real) else value


def bounds(name: str, value: Any) -> tuple[float, float]:
    ends = [_as_number(end) for end in value] if isinstance(value, tuple | list) else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends):
        raise InputError(f"{name} must be two numbers, the lower and the upper bound, not {value!r}.")
    if not ends[0] <= ends[1]:
        raise InputError(f"The lower bound {ends[0]:g} of {name} is above the upper bound {ends[1]:g}.")
    return float(ends[0]), float(ends[1])


def interval(name: str, value: Any) -> tuple[float, float]:
    """Like `bounds`, for ends that differ and that float32 can hold."""
    low, high = bounds(name, value.tolist() if hasattr(value, "tolist") else value)
    if not -3e38 < low < high < 3e38:
        raise InputError(f"{name} must be two finite numbers that differ, the lower first, not {low:g} and {high:g}.")
    return low, high


def number_type(name: str, value: Any) -> str:
    """Return the name of a type for pixels, which may be given as NumPy's type."""
    found = getattr(value, "__name__", str(value))
    if found not in ("float32", "uint16", "uint8"):
        raise InputError(f"{name} must be float32, uint16 or uint8, not {found}.")
    return found


def selection(name: str, value: Any) -> slice:
    """Return the slice that ``"A:B:STEP"`` or a single index stands for."""
    index = _as_number(value)
    if isinstance(index, numbers.Integral):
        return slice(int(index), int(index) + 1 or None)
    try:
        chosen = (
            value
            if isinstance(value, slice)
            else slice(*(int(end) if end.strip() else None for end in value.split(":")))
        )
        step = chosen.indices(0)[2]
    except (AttributeError, TypeError, ValueError):
        step = 0
    if step < 1:
        raise InputError(f"{name} must be like 5, 10:20 or ::8, with a positive step, not {value!r}.")
    return chosen


def several_views(name: str, value: Any) -> slice:
    """Like `selection`. A single number is refused, since elsewhere it means how many views there are."""
    if isinstance(_as_number(value), numbers.Integral):
        raise InputError(f"{name} selects from a scan by A:B:STEP, such as ::8 for every eighth, not by a count.")
    return selection(name, value)


def several(name: str, value: Any) -> tuple[Any, ...]:
    """Return the items of a list, or of text with commas between them."""
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, tuple | list) else [value]
    if not items:
        raise InputError(f"{name} must not be empty.")
    return tuple(item.strip() if isinstance(item, str) else item for item in items)


def selections(name: str, value: Any) -> tuple[slice, ...] | None:
    """Return the slices that a list of indices and ranges stands for."""
    value = value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, range) else value
    if isinstance(value, list | tuple) and not value:
        return None
    if any(isinstance(item, bool) for item in several(name, value)):
        raise InputError(f"{name} must list numbers such as 7,40:45, not true or false.")
    return tuple(selection(name, item) for item in several(name, value))


def region(name: str, value: Any) -> tuple[slice, slice]:
    """Return the rows and the columns that ``"A:B,C:D"``, or a pair of slices, stands for."""
    parts = [selection(name, item) for item in several(name, value)]
    if len(parts) != 2 or any(part.step not in (None, 1) for part in parts):
        raise InputError(f"{name} must be rows and columns without a step, such as 10:-10,20:600, not {value!r}.")
    return parts[0], parts[1]


def runs(indices: Iterable[int], most: int = 8) -> str:
    """Write rising indices for a message, as `selections` reads them."""
    groups = [
        [int(index) for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    ]
    texts = [f"{group[0]}:{group[-1] + 1}" if len(group) > 1 else str(group[0]) for group in groups]
    return ",".join(texts[:most]) + " and more" * (len(texts) > most)

"""Which values of an option are swept, what each is called in a table, and how it is known again."""

import itertools
import math
import numbers
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.planning.identity import UNKNOWN_CONTENT, by_content
from tomorecon.settings.values import json_safe
from tomorecon.solvers.rules.constraints import Box, NonNegative, Support
from tomorecon.usercode.calling import name_of

SEEDS = ("seed", "phantom_seed")  # their values repeat a case, and are no cases of their own

_LISTS = ("skip_views", "beam_hardening", "axes", "raw_shape", "angles")  # one value of these may be a list
_ARRAYS = ("input", "flat", "dark", "support", "phantom", "vectors")  # one value of these may be any array
_LONGEST_LIST = 8  # that a cell shows


def values_of(name: str, given: Any) -> Sequence[Any]:
    """Return the values to sweep over: those of a list, a range, a vector, or for seeds ``"A:B"``."""
    if name in SEEDS and isinstance(given, str) and ":" in given:
        given = _range_of(name, given)
    if isinstance(given, np.ndarray) and name not in _ARRAYS:
        if name == "angles" and given.ndim == 2:
            return list(given)
        if (given.ndim == 1 and name not in _LISTS) or name == "box":
            given = given.tolist()
    if not isinstance(given, list | tuple | range):
        return [given]
    if not given and name != "skip_views":
        raise InputError(f"The list of values for {name} is empty.")
    return [given] if _is_one_value(name, given) else given


def _range_of(name: str, text: str) -> range:
    try:
        return range(*(int(end or 0) for end in text.split(":")))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, a list, or a range such as 0:30, not {text!r}.") from None


def _is_one_value(name: str, given: Sequence[Any]) -> bool:
    """Say whether a list is one value of an option, and so begins no sweep."""
    if name == "box":
        return not isinstance(given[0], list | tuple | np.ndarray)
    if name == "weighting":  # a pair (M, S). An operator has a shape, and a function of A has none
        return len(given) == 2 and all(_is_weight(item) for item in given)
    if name not in _LISTS:
        return False
    return isinstance(given, range) or all(_is_part(name, item) for item in given)


def _is_weight(item: Any) -> bool:
    if isinstance(item, list):  # a diagonal, unless it is itself a pair
        return len(item) != 2
    return item is None or isinstance(item, numbers.Real) or hasattr(item, "shape")


def _is_part(name: str, item: Any) -> bool:
    if isinstance(item, str):
        return name in ("skip_views", "axes") and "," not in item
    return isinstance(item, numbers.Real | slice)


def swept_options(table: Mapping[str, Any]) -> list[str]:
    """Return the options that take several values."""
    return [name for name, given in table.items() if len(values_of(name, given)) > 1]


def count_of(table: Mapping[str, Any]) -> int:
    """Return the number of a table's combinations, without making them."""
    return math.prod(len(values_of(name, given)) for name, given in table.items())


def combinations(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return each combination of a table's values. Its last option changes fastest."""
    lists = [values_of(name, given) for name, given in table.items()]
    return [dict(zip(table, values, strict=True)) for values in itertools.product(*lists)]


class Catalogue:
    """The values of one study. Two different values of an option never get the same cell, or the same content."""

    def __init__(self) -> None:
        self.unknown: dict[str, None] = {}  # the options with a value whose content cannot be known
        self._cells: dict[tuple[str, Any], str] = {}
        self._taken: set[tuple[str, str]] = set()
        self._contents: dict[int, Any] = {}
        self._kept: list[object] = []  # so that no id is used twice

    def reserve(self, option: str, values: Iterable[Any]) -> None:
        """Keep the names among `values` from being given to a function."""
        self._taken.update((option, value) for value in values if isinstance(value, str))

    def cell(self, option: str, value: Any, between: str = ":") -> Any:
        """Return a value as a table holds it. A list has `between` between its items."""
        if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
            value = value.item()
        if _is_plain(value):
            return json_safe(value)
        if isinstance(value, list | tuple | range) and len(value) <= _LONGEST_LIST:
            if all(map(_is_plain, value)):
                return between.join(str(json_safe(item)) for item in value)
            if option in ("stop", "constraint"):
                return " + ".join(str(self.cell(option, item)) for item in value)
        self._kept.append(value)
        return self.named(option, id(value), _own_name(value))

    def named(self, option: str, key: Any, wanted: str | None) -> str:
        """Return the cell of the value with this `key`: the `wanted` name, or one with a number."""
        if (option, key) not in self._cells:
            numbered = (f"{wanted or option} {number}" for number in itertools.count(2 if wanted else 1))
            names = itertools.chain([wanted] if wanted else [], numbered)
            self._cells[option, key] = next(name for name in names if (option, name) not in self._taken)
            self._taken.add((option, self._cells[option, key]))
        return self._cells[option, key]

    def content(self, option: str, value: Any) -> Any:
        """Return what a value is known by. One that cannot be known is unlike any value of an earlier study."""
        if _is_plain(value):
            return json_safe(value)
        if id(value) not in self._contents:
            content = by_content(value)
            if content == UNKNOWN_CONTENT:
                content = f"unknown {uuid.uuid4()}"
                self.unknown[option] = None
            self._kept.append(value)
            self._contents[id(value)] = content
        return self._contents[id(value)]


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | os.PathLike | numbers.Real | np.bool_ | slice)


def _own_name(value: Any) -> str | None:
    """Return the name that a value brings with it, if it has one."""
    if isinstance(value, NonNegative):
        return "nonneg"
    if isinstance(value, Box):
        return "box" if value.lower.ndim or value.upper.ndim else f"box:{value.lower:g}:{value.upper:g}"
    if isinstance(value, Support):
        return "support"
    if hasattr(value, "analyze"):
        return getattr(value, "name", None) if isinstance(getattr(value, "name", None), str) else name_of(value)
    if callable(value) and not hasattr(value, "shape") and name_of(value) != "<lambda>":
        return name_of(value)
    return None

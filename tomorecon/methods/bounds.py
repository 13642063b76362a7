"""The option `constraint`, and the one constraint that a method's function gets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.settings.values import bounds
from tomorecon.solvers.rules.constraints import Box, Constraint, NonNegative, Support, intersection
from tomorecon.usercode.calling import image_from, name_of

CONSTRAINT_NAMES = ("none", "nonneg", "box:LO:HI")


def spelt_as_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with all of `constraint` that `nonneg`, `box` and `support` can say moved to those.

    They are known to the grid's margin, to slabs and to metal, and they go into a record.
    """
    options = dict(given)
    constraint = options.pop("constraint")
    rest = []
    for part in map(_parsed, constraint if isinstance(constraint, list | tuple) else [constraint]):
        is_plain_box = isinstance(part, Box) and part.lower.ndim == part.upper.ndim == 0
        if is_plain_box and part.lower == 0 and part.upper == np.inf:
            options["nonneg"] = True
        elif is_plain_box and "box" not in options:
            options["box"] = (float(part.lower), float(part.upper))
        elif isinstance(part, Support) and "support" not in options:
            options["support"] = part.mask
        elif part is not None:
            rest.append(part)
    return options | {"constraint": rest or None}


def _parsed(part: Any) -> Any:
    if part is None or (callable(part) and not isinstance(part, type)):
        return part
    if not isinstance(part, str):
        raise InputError(f"A constraint must be a name, NonNegative(), Box(...), Support(...) or a function: {part!r}.")
    if part.startswith("box:"):
        return Box(*bounds("box", part.split(":")[1:]))
    if part not in ("none", "nonneg"):
        raise unknown("constraint", part, CONSTRAINT_NAMES)
    return NonNegative() if part == "nonneg" else None


def constraint_of(given: Mapping[str, Any], inside: Array | None, as_one_function: bool) -> Constraint:
    """Return the bounds, the support and the user's own sets. A user's method needs them `as_one_function`."""
    simple: list[Box | Support] = []
    if given.get("nonneg"):
        simple.append(NonNegative())
    if "box" in given:
        simple.append(Box(*given["box"]))
    if inside is not None:
        simple.append(Support(inside))
    functions: list[Callable[[Array], Array]] = []
    for part in given.get("constraint", ()):
        if isinstance(part, Box | Support):
            simple.append(part)
        else:
            functions.append(_UsersSet(part))
    if not as_one_function:
        return [*simple, *functions] or None
    parts = [intersection(simple), *functions] if simple else functions
    if len(parts) > 1:
        return _InTurn(parts)
    return parts[0] if parts else None


class _UsersSet:
    """A user's projection, whose failures name it."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function
        self.__name__ = name_of(function)

    def __call__(self, x: Array) -> Array:
        return image_from(f"The constraint {self.__name__}", self._function, np.asarray(x))


class _InTurn:
    """Several projections, one after the other."""

    def __init__(self, parts: Sequence[Callable[[Array], Array]]) -> None:
        self._parts = parts

    def __call__(self, x: Array) -> Array:
        for part in self._parts:
            x = part(x)
        return x

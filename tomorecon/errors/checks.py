"""The checks of arguments that every layer shares."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from tomorecon.errors import InputError

T = TypeVar("T")


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, with the nearest valid one."""
    names = list(choices)
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean '{near[0]}'?" if near else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names)}.")


def unsupported_release(library: str, version: str, missing: str) -> InputError:
    """Return the error for a release of a dependency that lacks something on which tomorecon relies."""
    return InputError(
        f"tomorecon cannot use {library} {version}, which lacks {missing}. "
        f'Upgrade tomorecon, or go back to an earlier release: pip install "{library}<{version}"'
    )


def choose(what: str, name: object, table: Mapping[str, T]) -> T:
    """Return ``table[name]``, or raise the error of `unknown`."""
    if not isinstance(name, str) or name not in table:
        raise unknown(what, name, table)
    return table[name]


def _scalar(value: Any) -> Any:
    """Unwrap a 0-d array, which is how .npz and HDF5 files hand back a number."""
    return value.item() if getattr(value, "shape", None) == () else value


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, *, above: float | None = None, minimum: float | None = None) -> float:
    """Return `value` as a finite float, greater than `above` and no less than `minimum`."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}.")
    if minimum is not None and number < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {number:g}.")
    return number

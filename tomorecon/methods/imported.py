"""Putting the functions of ``--import`` in the place of their names."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.methods.bounds import CONSTRAINT_NAMES
from tomorecon.methods.table import AUTO, METHODS
from tomorecon.settings.values import flag
from tomorecon.solvers.rules.relaxation import FALLING, RULES
from tomorecon.solvers.rules.stopping import STOP_RULES
from tomorecon.solvers.rules.weighting import WEIGHTINGS

Functions: TypeAlias = Mapping[str, Callable[..., Any]]

# The options that can name an imported function, each with the names that are ours.
OPTIONS_FOR_CODE: dict[str, list[str]] = {
    "method": [AUTO, "default", *METHODS],
    "relaxation": [*RULES, FALLING],
    "stop": list(STOP_RULES),
    "weighting": list(WEIGHTINGS),
    "constraint": list(CONSTRAINT_NAMES),
    "basis": ["pixels", "dct"],
    "prox": [],
    "metrics": [],
}


def resolved(option: str, value: Any, functions: Functions) -> Any:
    """Return the `value` of an option with each name of an imported function replaced by that function."""
    if not functions or option not in OPTIONS_FOR_CODE:
        return value
    if isinstance(value, list | tuple):
        return type(value)(resolved(option, item, functions) for item in value)
    if isinstance(value, Mapping):
        return {name: resolved(option, item, functions) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    names = [name.strip() for name in value.split(",")]
    if len(names) > 1:
        return resolved(option, names, functions) if functions.keys() & names else value
    ours = OPTIONS_FOR_CODE[option]
    if value in functions and value in ours:
        raise InputError(
            f"{flag(option)} {value} could mean the imported function, or tomorecon's. Rename the function."
        )
    if option in ("method", "prox", "metrics") and value not in functions and value not in ours:
        raise unknown(option.removesuffix("s"), value, [*functions, *ours])
    return functions.get(value, value)

"""Showing a workflow's options to `help`, to completion and to the manual."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import Field
from typing import Any, TypeVar

from tomorecon.settings.values import Options

Function = TypeVar("Function", bound=Callable[..., Any])


def takes(*groups: type[Options]) -> Callable[[Function], Function]:
    """Put each option of `groups` in the place of ``**options``, in a function's signature and in its docstring."""

    def decorate(function: Function) -> Function:
        written = inspect.signature(function)
        own = written.parameters.values()
        parameters = [each.replace(annotation=each.empty) for each in own if each.kind is not each.VAR_KEYWORD]
        lines = []
        for name, entry, kind, text in _keywords(*groups):
            default = None if isinstance(entry.default, str) and entry.default == ":" else entry.default
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
            lines.append(f"{name} : {kind}")
            lines += ["    " + line for line in textwrap.wrap(text, 108, break_on_hyphens=False)]
        vars(function).update(__signature__=inspect.Signature(parameters), _written=written)
        function.__doc__ = (inspect.getdoc(function) or "").replace("\n**options", "\n" + "\n".join(lines))
        return function

    return decorate


def _keywords(*groups: type[Options]) -> Iterator[tuple[str, Field[Any], str, str]]:
    """Yield each option's name, its field, the types that a caller may give, and its help in Python's words."""
    found: dict[str, list[Field[Any]]] = {}
    for group in groups:
        for name, entry in group.declared().items():
            found[name] = [*found.get(name, []), entry] if entry not in found.get(name, []) else found[name]
    for name, entries in found.items():
        kinds = dict.fromkeys(kind for entry in entries for kind in _kinds(entry))
        text = " Or: ".join(entry.metadata["help"] for entry in entries)
        text = re.sub(r"--([a-z-]+)", lambda match: f"`{match[1].replace('-', '_')}`", text)
        text = text.replace("(A, b, **options)", "``(A, b, **options)``")
        yield name, entries[0], "Any" if "Any" in kinds else " | ".join(kinds), text


def _kinds(entry: Field[Any]) -> list[str]:
    """Return the types that an option's parser accepts, from the type that it gives."""
    text = entry.type.__name__ if isinstance(entry.type, type) else str(entry.type).replace("typing.", "")
    if entry.metadata["metavar"] == "LENGTH":  # it may carry a unit
        return ["float", "str"]
    if "tuple" in text:
        return ["Sequence[float]"] if "float, float" in text else ["Any"]
    return ["slice", "str", "int"] if text == "slice" else [kind for kind in text.split(" | ") if kind != "None"]

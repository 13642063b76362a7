"""Turning groups of options into a command's flags."""

import inspect
from collections.abc import Callable
from typing import Any

import typer

from tomorecon.settings import values

Command = Callable[..., None]


def with_options(*groups: type[values.Options], **helps: str) -> Callable[[Command], Command]:
    """Give a command that takes ``**options`` a flag for each option, with its own text for those in `helps`.

    Values reach it as typed, and None if absent: the workflow checks them, as it does for Python callers.
    """

    def decorate(command: Command) -> Command:
        parameters = {
            name: parameter
            for name, parameter in inspect.signature(command).parameters.items()
            if parameter.kind is not parameter.VAR_KEYWORD
        }
        for group in groups:
            for entry in group.declared().values():
                parameters.setdefault(entry.name, _flag(entry, helps.get(entry.name)))
        command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        command.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
        return command

    return decorate


def _flag(entry: Any, help: str | None) -> inspect.Parameter:
    kinds: dict[Any, Any] = {values.boolean: bool | None}
    kinds |= dict.fromkeys([values.bounds, values.interval], tuple[float, float] | None)
    name = values.flag(entry.name)
    if entry.name == "momentum":  # the one switch whose default can be on
        name = "--momentum/--no-momentum"
    text = help or entry.metadata["help"]
    if entry.default not in (None, False, ":"):
        text += f" Default: {entry.default}."
    option = typer.Option(None, name, help=text, metavar=entry.metadata["metavar"] or None, show_default=False)
    annotation = kinds.get(entry.metadata["parse"], str | None)
    return inspect.Parameter(entry.name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=annotation)

"""The flags that commands share, and turning groups of options into flags."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from tomorecon.settings import values

Command = Callable[..., None]
Input = Annotated[str, typer.Argument(metavar="INPUT", help="A file, a folder of projections, or a pattern.")]
Json = Annotated[bool, typer.Option("--json", help="Print the record as JSON, instead of a summary.")]


def output_flag(help: str, metavar: str = "FILE") -> Any:
    return typer.Option("--output", "-o", help=help, metavar=metavar)


def passed(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given. Unlike a Python caller, a command is not quiet unless asked."""
    return {name: value for name, value in options.items() if value is not None} | {"quiet": bool(options["quiet"])}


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

"""``--import FILE.py``: the names of a user's functions, and the flags of a user's method."""

import ast
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import typer
import typer.core

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.settings.values import flag

_OWN_OPTIONS = "tomorecon.own_options"

Import = Annotated[
    list[str] | None,
    typer.Option(
        "--import",
        metavar="FILE.py",
        help="Run this file, so that --method and --relaxation can name its functions. "
        "A method's own options become flags, such as --step 0.5.",
    ),
]


class CommandWithOwnCode(typer.core.TyperCommand):
    """A command whose options hold the imported functions in place of their names."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        files = _values_of("--import", args)
        if not files or {"--help", "-h"} & set(args):
            return super().parse_args(ctx, args)
        from tomorecon.usercode.importing import import_functions

        functions = import_functions(files)
        names = _values_of("--method", args)
        method = _resolved("method", names[-1] if names else None, functions)
        own: dict[str, Any] = {}
        if callable(method):
            args, own = _take_own_flags(args, method)
        rest = super().parse_args(ctx, args)
        ctx.params["relaxation"] = _resolved("relaxation", ctx.params["relaxation"], functions)
        ctx.params["method"] = method
        ctx.meta[_OWN_OPTIONS] = own
        return rest


def own_options(context: typer.Context) -> dict[str, Any]:
    """Return the values of the flags that belong to the user's method."""
    return context.meta.get(_OWN_OPTIONS, {})


def _resolved(option: str, name: str | None, functions: Mapping[str, Callable[..., Any]]) -> Any:
    """Return the imported function of that `name`, or else the name."""
    from tomorecon.methods.table import AUTO, METHODS
    from tomorecon.solvers.rules.relaxation import RULES

    ours = [AUTO, *METHODS] if option == "method" else list(RULES)
    if name in functions and name in ours:
        raise InputError(
            f"{flag(option)} {name} could mean the imported function, or tomorecon's. Rename the function."
        )
    if option == "method" and name is not None and name not in functions and name not in ours:
        raise unknown("method", name, [*functions, *ours])
    return functions.get(name or "", name)


def _values_of(wanted: str, arguments: Sequence[str]) -> list[str]:
    """Return the value after each use of a flag."""
    values = []
    for word, following in itertools.pairwise([*arguments, None]):
        name, equals, value = str(word).partition("=")
        if name == wanted and (equals or following is not None):
            values.append(value if equals else str(following))
    return values


def _take_own_flags(arguments: Sequence[str], method: Callable[..., Any]) -> tuple[list[str], dict[str, Any]]:
    """Return the `arguments` without the flags of the method's own parameters, and the values of those."""
    from tomorecon.methods.own import own_parameters

    parameters = {flag(name): parameter for name, parameter in own_parameters(method).items()}
    waiting = list(arguments)
    rest: list[str] = []
    own: dict[str, Any] = {}
    while waiting:
        word = waiting.pop(0)
        name, equals, text = word.partition("=")
        parameter = parameters.get(name)
        if parameter is None:
            rest.append(word)
        elif equals:
            own[parameter.name] = _python_value(text, parameter.default)
        elif isinstance(parameter.default, bool):
            own[parameter.name] = True
        elif waiting:
            own[parameter.name] = _python_value(waiting.pop(0), parameter.default)
        else:
            raise InputError(f"{name} needs a value.")
    return rest, own


def _python_value(text: str, default: Any) -> Any:
    """Return the number, list or truth value that `text` spells, unless the parameter's `default` is text too."""
    if isinstance(default, str) and default != "auto":
        return text
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text

"""``--import FILE.py``: the names of a user's functions, and the flags of a user's method."""

import ast
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any

import typer
import typer.core

from tomorecon.errors import InputError
from tomorecon.settings.values import flag

_OWN_OPTIONS = "tomorecon.own_options"
_FUNCTIONS = "tomorecon.functions"

Import = Annotated[
    list[str] | None,
    typer.Option(
        "--import",
        metavar="FILE.py",
        help="Run this file, so that a method, a rule, a prox or a metric can be one of its functions, by name. "
        "A method's own options become flags, such as --step 0.5.",
    ),
]


class CommandWithOwnCode(typer.core.TyperCommand):
    """A command whose options hold the imported functions in place of their names."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        files = _values_of("--import", args)
        if not files or {"--help", "-h"} & set(args):
            return super().parse_args(ctx, args)
        from tomorecon.methods.imported import resolved
        from tomorecon.usercode.importing import import_functions

        functions = import_functions(files)
        names = _values_of("--method", args)
        methods = resolved("method", names[-1] if names else None, functions)
        own_methods = filter(callable, methods if isinstance(methods, list) else [methods])
        args, own = _take_own_flags(args, own_methods)
        rest = super().parse_args(ctx, args)
        ctx.params.update({name: resolved(name, value, functions) for name, value in ctx.params.items()})
        ctx.meta[_OWN_OPTIONS] = {name: resolved(name, value, functions) for name, value in own.items()}
        ctx.meta[_FUNCTIONS] = functions
        return rest


def own_options(context: typer.Context) -> dict[str, Any]:
    """Return the values of the flags that belong to the user's methods."""
    return context.meta.get(_OWN_OPTIONS, {})


def imported_functions(context: typer.Context) -> dict[str, Callable[..., Any]]:
    """Return all that ``--import`` has made usable, by name."""
    return context.meta.get(_FUNCTIONS, {})


def _values_of(wanted: str, arguments: Sequence[str]) -> list[str]:
    """Return the value after each use of a flag."""
    values = []
    for word, following in itertools.pairwise([*arguments, None]):
        name, equals, value = str(word).partition("=")
        if name == wanted and (equals or following is not None):
            values.append(value if equals else str(following))
    return values


def _take_own_flags(
    arguments: Sequence[str], methods: Iterable[Callable[..., Any]]
) -> tuple[list[str], dict[str, Any]]:
    """Return the `arguments` without the flags of the methods' own parameters, and the values of those."""
    from tomorecon.methods.own import own_parameters

    parameters = {flag(name): parameter for method in methods for name, parameter in own_parameters(method).items()}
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

"""The command that repeats a run."""

import os
import shlex
from collections.abc import Mapping
from typing import Any

from tomorecon.settings.values import flag, json_safe

_PAIRS = ("box", "window")  # these take two words


def command_line(source: Any, output: str, options: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Return a command with these `options`, and the names of whatever only Python can give, such as an array."""
    lacking = []
    if isinstance(source, str | os.PathLike):
        words = ["tomorecon", "reconstruct", _as_path(os.fspath(source))]
    else:
        words = ["tomorecon", "reconstruct", "INPUT"]
        lacking.append("input")
    words += ["-o", _as_path(output)]
    for name, value in options.items():
        spelt = _words(name, json_safe(value))
        if spelt is None:
            lacking.append(name)
        else:
            words += spelt
    return shlex.join(words), lacking


def _as_path(name: str) -> str:
    return f"./{name}" if name.startswith("-") else name


def _words(name: str, value: Any) -> list[str] | None:
    if isinstance(value, bool):
        if name == "momentum" and not value:
            return ["--no-momentum"]
        return [flag(name)] if value else []
    items = value if isinstance(value, list) else [value]
    is_object = any(isinstance(item, list) or str(item).startswith("<") for item in items)
    if is_object or (name == "angles" and isinstance(value, list)):
        return None
    if name in _PAIRS:
        return [flag(name), *map(str, items)]
    return [flag(name), ",".join(str(item).removesuffix(":") or ":" for item in items)]

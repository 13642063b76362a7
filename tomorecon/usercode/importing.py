"""``--import FILE.py``: the only way in which a file that the user names runs as code."""

import os
import sys
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.usercode.calling import running_user_code


def import_functions(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Callable[..., Any]]:
    """Run each file, and return the functions, other callables and bases that it holds, by name."""
    functions: dict[str, Callable[..., Any]] = {}
    for path in map(Path, paths):
        for name, value in vars(_run_file(path)).items():
            if _is_usable(value) and not name.startswith("_") and not _is_ours(value):
                functions[name] = value
    return functions


def _run_file(path: Path) -> types.ModuleType:
    if path.suffix.lower() != ".py":
        raise InputError(f"--import takes a Python file, whose name ends in .py, not {path}.")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--import cannot read {path}: {error.strerror}.") from None
    path = path.resolve()
    # The prefix keeps a file such as numpy.py or test.py from taking a library's place.
    module = types.ModuleType(f"imported_{path.stem.replace('.', '_')}")
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:  # so that it can import the files beside it
        sys.path.append(str(path.parent))
    sys.modules[module.__name__] = module  # dataclasses, pickle and Numba look a module up there
    with running_user_code(f"Importing {path.name}"):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _is_usable(value: object) -> bool:
    """Say whether an option could name `value`: a function, or a basis."""
    return callable(value) or (hasattr(value, "analyze") and hasattr(value, "synthesize"))


def _is_ours(value: object) -> bool:
    """Say whether a file has merely imported `value` from tomorecon."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "tomorecon"

"""Calling a user's function, so that a failure names it."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from tomorecon.errors import InputError
from tomorecon.usercode.modules import is_library


class UserCodeError(InputError):
    """A user's function has raised an exception. `trace` is the traceback within the user's code."""

    trace = ""


def name_of(function: Any) -> str:
    """Return the name of a function, of the function behind a ``partial``, or of a callable object's class."""
    if isinstance(function, partial):
        return getattr(function, "__name__", None) or name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


@contextmanager
def running_user_code(what: str) -> Iterator[None]:
    """Turn an exception into a `UserCodeError` that begins with `what`, such as "The method mine"."""
    try:
        yield
    except (MemoryError, UserCodeError):
        raise
    except Exception as error:
        failure = UserCodeError(f"{what} raised {type(error).__name__}: {error}")
        failure.trace = _trace_from_user_code(error)
        raise failure from error


def _trace_from_user_code(error: Exception) -> str:
    """Return the traceback of `error`, from the first frame that is not tomorecon's."""
    frames = error.__traceback__
    while frames is not None and is_library(frames.tb_frame.f_globals.get("__name__")):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))

"""Calling a user's function, so that a failure names it."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import TracebackType
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.usercode.modules import is_library


class UserCodeError(InputError):
    """A user's function has raised an exception, or given nonsense. `trace` is the traceback within the user's code."""

    trace = ""
    rows: Sequence[Mapping[str, Any]] = ()

    def keep(self, rows: Sequence[Mapping[str, Any]], where: str) -> None:
        """Hold the `rows` of the runs that were finished, and add to the message `where` they are."""
        self.rows = rows
        if rows:
            where = where or "are in this error's attribute rows"
            self.args = (f"{str(self).rstrip('.')}. The finished runs ({len(rows)}) {where}.",)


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


@contextmanager
def blaming_user_code() -> Iterator[None]:
    """Like `running_user_code`, around our own code. Only an exception that came through a user's function changes."""
    try:
        yield
    except (MemoryError, UserCodeError):
        raise
    except Exception as error:
        frames = _first_user_frame(error)
        if frames is None:
            raise
        with running_user_code(f"The function {frames.tb_frame.f_code.co_qualname.rpartition('<locals>.')[2]}"):
            raise


def image_from(what: str, function: Callable[..., Any], x: Any, *arguments: Any) -> Any:
    """Return ``function(x, *arguments)`` in the shape of `x`. `what` names the function, such as "The prox mine"."""
    with running_user_code(what):
        returned = function(x, *arguments)
    return checked_image(what, returned, x.shape)


def checked_image(what: str, returned: Any, shape: tuple[int, ...]) -> Any:
    """Return what a user's function gave as an array of this `shape`. It may have given it flat."""
    if returned is None or isinstance(returned, tuple):
        raise UserCodeError(f"{what} returned {'nothing' if returned is None else 'a tuple'}, and not an image.")
    with running_user_code(f"Making an array of what {what[0].lower()}{what[1:]} returned"):
        image = np.asarray(returned)
    if image.dtype.kind not in "biuf":
        raise UserCodeError(f"{what} returned values of type {image.dtype}, but an image holds real numbers.")
    is_either_flat = image.ndim == 1 or len(shape) == 1
    if image.shape != shape and not (is_either_flat and image.size == math.prod(shape)):
        raise UserCodeError(f"{what} returned shape {image.shape}, but the image has shape {shape}.")
    return image.reshape(shape)


def _first_user_frame(error: Exception) -> TracebackType | None:
    frames = error.__traceback__
    while frames is not None and is_library(frames.tb_frame.f_globals.get("__name__")):
        frames = frames.tb_next
    return frames


def _trace_from_user_code(error: Exception) -> str:
    """Return the traceback of `error`, from the first frame that is not tomorecon's."""
    return "".join(traceback.format_exception(type(error), error, _first_user_frame(error)))

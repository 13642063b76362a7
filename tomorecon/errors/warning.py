"""Giving and silencing warnings, safely from several threads.

Python's warning filters belong to the whole process. Two threads that change them at once leave filters behind.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from tomorecon.errors import TomoreconWarning

_MUTED: ContextVar[frozenset[str]] = ContextVar("muted", default=frozenset())
_FILTERS = threading.RLock()


def warn(message: object, stacklevel: int, kind: str = "") -> None:
    """Give a `TomoreconWarning`, unless this thread has muted its `kind`."""
    if kind not in _MUTED.get():
        with _FILTERS:
            warnings.warn(str(message), TomoreconWarning, stacklevel=stacklevel + 1)


def warn_caller(message: object) -> None:
    """Give a `TomoreconWarning` that points at the line which called the package, however deep this is."""
    package = str(Path(__file__).parents[1]) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warn(message, stacklevel=level)


@contextmanager
def muted(*kinds: str) -> Iterator[None]:
    """Keep `warn` silent about some `kinds`, in this thread alone."""
    token = _MUTED.set(_MUTED.get() | set(kinds))
    try:
        yield
    finally:
        _MUTED.reset(token)


@contextmanager
def quiet_library() -> Iterator[None]:
    """Ignore the warnings of another library. Threads take turns, and our own warnings wait until it is over."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield

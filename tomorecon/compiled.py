"""The two ways in which a function is compiled.

Neither may allocate. Reference counting is off, which keeps it out of inner loops and shortens compilation.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written to
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it. Constant arguments stay constants."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)

"""The ways in which a function is compiled.

It may not allocate. Reference counting is off, which keeps it out of inner loops and shortens compilation.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written to
        return numba.njit(**_OPTIONS, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, and let the compiler reorder a sum so that it can use vector lanes."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it. Constant arguments stay constants."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)

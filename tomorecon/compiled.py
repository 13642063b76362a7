"""The ways in which a function is compiled.

It may not allocate. Reference counting is off, which keeps it out of inner loops and shortens compilation.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_IMPORT = re.compile(rb"^from ([\w.]+) import (\w*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError, OSError):  # no source, or neither the install nor the user's cache can be written to
        compiled._cache = _Cache(function)
    return compiled


class _Cache(FunctionCache):
    """Numba watches only a kernel's own file. This also watches those whose helpers and constants it may inline."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, _stamp(function.__module__))


@cache
def _stamp(module: str) -> str:
    """Return a digest of a module's source, and of all in its package that it imports from, at any remove."""
    package, digest, modules = module.partition(".")[0], hashlib.sha256(), [module]
    for name in modules:
        source = Path(sys.modules[name].__file__ or "").read_bytes()
        digest.update(source)
        for origin, first in _IMPORT.findall(source):
            for other in (origin.decode(), f"{origin.decode()}.{first.decode()}"):
                if other.startswith(f"{package}.") and other in sys.modules and other not in modules:
                    modules.append(other)
    return digest.hexdigest()


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, and let the compiler reorder a sum so that it can use vector lanes."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it. Constant arguments stay constants."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)

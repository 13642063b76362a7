"""The ways in which a function is compiled.

It may not allocate. Reference counting is off, which keeps it out of inner loops and shortens compilation.

The disk cache and some options rest on private parts of Numba. With a release that has changed them, the kernels
still work, but they are compiled in every process and may be slower.
"""

import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

try:
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps
except ImportError:
    FunctionCache = object  # `_Cache` then cannot be made, and `kernel` does without it


def _accepted(**options: bool) -> dict[str, bool]:
    """Return those of some undocumented options that this release of Numba is known to accept."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_OPTIONS = {"nogil": True, "error_model": "numpy", **_accepted(_nrt=False, no_cfunc_wrapper=True)}
_INLINE = _accepted(forceinline=True, no_cpython_wrapper=True)
_IMPORT = re.compile(rb"^from ([\w.]+) import (\w*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(Exception):  # there is no source, no folder that can be written to, or Numba's cache has changed
        compiled._cache = _Cache(function)
    return compiled


class _Cache(FunctionCache):
    """Whatever goes wrong with it costs a compilation, and no more."""

    _cache_file: "_Entries"

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        del self._cache_file  # fails if Numba keeps its index elsewhere, where it would not notice stale code
        self._cache_file = _Entries(Path(self.cache_path, self._impl.filename_base), _stamp(function.__module__))

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):  # such as a full disk, or a file that Windows holds open
            super().save_overload(*arguments, **keywords)


class _Entries:
    """A file for each signature and CPU, named by them and sealed by a checksum.

    Numba's own index hands out numbers with no lock, so processes that share a folder can take each other's code.
    """

    def __init__(self, base: Path, stamp: str) -> None:
        self._base, self._stamp = base, stamp

    def load(self, key: object) -> Any:
        content = self._path(key).read_bytes()
        seal, payload = content[:32], content[32:]
        return pickle.loads(payload) if seal == self._seal(key, payload) else None

    def save(self, key: object, data: object) -> None:
        path, payload = self._path(key), dumps(data)
        draft = path.with_name(f"{uuid.uuid4().hex[:16]}.draft")
        try:
            draft.write_bytes(self._seal(key, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._base.parent.glob(f"{self._base.name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return Path(f"{self._base}.{hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()[:16]}.nbc")

    def _seal(self, key: object, payload: bytes) -> bytes:
        return hashlib.sha256(repr((key, numba.__version__, self._stamp)).encode() + payload).digest()


@cache
def _stamp(module: str) -> str:
    """Return a digest of a module's source, and of all in its package that it imports from, at any remove.

    Numba watches only a kernel's own file, but the kernel may inline helpers and constants from the others.
    """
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
    return numba.njit(**_INLINE, **_OPTIONS)(function)

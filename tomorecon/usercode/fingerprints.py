"""Knowing a function or an object by its content, so that a resumed run can tell whether it is still the same.

A function's content is its code, its defaults, and every value that it takes from a closure or a module. The user's
other functions count by their content too, and those of installed libraries by their name and version.
"""

import copyreg
import dis
import hashlib
import importlib.metadata
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tomorecon.usercode.modules import is_library, library_version

# A function that calls one of these depends on a file, whose content we cannot follow.
_FILE_READERS = frozenset(
    {"load", "loadtxt", "genfromtxt", "fromfile", "imread", "loadmat", "memmap", "read_csv", "read_text", "File"}
)
_SIMPLE = (type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis))
_CLASS_BOOKKEEPING = (
    "__dict__",
    "__weakref__",
    "__doc__",
    "__module__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
)


class _UnknownContentError(Exception):
    """Something that the value depends on cannot be inspected."""


def fingerprint(value: object) -> str | None:
    """Return a digest of all that `value` depends on, or None if that cannot be known."""
    content = _Content()
    try:
        content.add(value)
    except (_UnknownContentError, RecursionError):
        return None
    return content.digest.hexdigest()[:16]


class _Content:
    """Walks through a value and all that it refers to, and feeds a digest."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}  # the objects are kept, so that no id is used twice

    def add(self, value: Any) -> None:
        if isinstance(value, _SIMPLE):
            self._write(type(value).__name__, value)
        elif type(value) in (tuple, list):
            self._write(type(value).__name__, len(value))
            for item in value:
                self.add(item)
        elif id(value) in self._seen:
            self._write("seen", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = (len(self._seen), value)
            self._add_object(value)

    def _write(self, *parts: object) -> None:
        self.digest.update(ascii(parts).encode())

    def _add_object(self, value: Any) -> None:
        if type(value) is dict:
            self.add(list(value.items()))
        elif isinstance(value, set | frozenset):
            self._add_set(value)
        elif type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            self._write("array", value.dtype.str, value.shape)
            self.digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif isinstance(value, types.ModuleType):
            self._write("module", value.__name__, library_version(value.__name__))
        elif isinstance(value, types.CodeType):
            self._add_code(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, types.MethodType):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, cached_property):
            self.add(value.func)
        elif callable(value) and hasattr(value, "py_func"):  # compiled by Numba
            self.add(value.py_func)
        elif hasattr(value, "__wrapped__"):  # cached, or a static or class method
            self.add(value.__wrapped__)
        else:
            self._add_state(value)

    def _add_set(self, items: Iterable[object]) -> None:
        # The order of a set changes from one process to the next.
        digests = [fingerprint(item) for item in items]
        if None in digests:
            raise _UnknownContentError
        self._write("set", sorted(map(str, digests)))

    def _add_code(self, code: types.CodeType) -> None:
        # File names and line numbers are left out, so that moving a function or adding a comment changes nothing.
        self._write(code.co_code, code.co_names, code.co_varnames, code.co_argcount, code.co_kwonlyargcount)
        self.add(code.co_consts)

    def _add_function(self, function: types.FunctionType) -> None:
        home = function.__globals__.get("__name__")
        if is_library(home):
            self._write("library", home, function.__qualname__, library_version(str(home)))
            if function.__closure__ and ("<locals>" in function.__code__.co_qualname):  # it may hold the user's values
                self._add_closure(function, ())
            return
        names = list(dict.fromkeys(_names_in(function.__code__)))
        if _FILE_READERS.intersection(names) or not all(map(_is_installed, _imports_in(function.__code__))):
            raise _UnknownContentError
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)))
        self._add_closure(function, names)
        for name in names:
            if name in function.__globals__:
                self._add_reference(function.__globals__[name], names)

    def _add_closure(self, function: types.FunctionType, names: Sequence[str]) -> None:
        for cell in function.__closure__ or ():
            try:
                value = cell.cell_contents
            except ValueError:  # it has not been assigned yet
                continue
            self._add_reference(value, names)

    def _add_reference(self, value: object, names: Sequence[str], visited: tuple[object, ...] = ()) -> None:
        """Add a value that a function refers to. Of the user's own module, add the attributes that it `names`."""
        self.add(value)
        if isinstance(value, types.ModuleType) and not is_library(value.__name__) and value not in visited:
            for name in names:
                if name in vars(value):
                    self._add_reference(vars(value)[name], names, (*visited, value))

    def _add_class(self, kind: type) -> None:
        if is_library(kind.__module__):
            self._write("library", kind.__module__, kind.__qualname__, library_version(kind.__module__))
            return
        self.add(kind.__bases__)
        for name, member in vars(kind).items():
            is_slot = isinstance(member, types.MemberDescriptorType)
            if not (name in _CLASS_BOOKKEEPING or name.startswith("__dataclass_") or is_slot):
                self.add((name, member))

    def _add_state(self, value: Any) -> None:
        """Add any other object by what pickling it would store."""
        if type(value).__module__.startswith("torch") and hasattr(value, "numpy"):  # its pickle holds an address
            self.add(value.detach().cpu().numpy())
            return
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(2)
        except Exception:  # an object may refuse in any way
            raise _UnknownContentError from None
        if isinstance(reduced, str):
            self._write("named", getattr(value, "__module__", None), reduced)
            return
        for part in reduced:
            self.add(list(part) if isinstance(part, Iterator) else part)


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield `code` and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)


def _names_in(code: types.CodeType) -> Iterator[str]:
    for each in _codes_in(code):
        yield from each.co_names


def _imports_in(code: types.CodeType) -> Iterator[str]:
    for each in _codes_in(code):
        for instruction in dis.get_instructions(each):
            if instruction.opname == "IMPORT_NAME":
                yield instruction.argval


def _is_installed(module: str) -> bool:
    """Say whether a module that a function imports as it runs is a library's. It need not have been imported yet."""
    package = module.partition(".")[0]
    if package in sys.modules:
        return is_library(package)
    return package in sys.stdlib_module_names or package in importlib.metadata.packages_distributions()

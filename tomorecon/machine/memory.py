"""How much memory there is, and refusing work that cannot fit."""

import re

import psutil

from tomorecon.errors import InputError, TooLargeError
from tomorecon.machine.limits import address_room, memory_room

_UNITS = "BKMGTP"


def available_memory() -> int:
    """Return the bytes that this process may still take, within the limits of its container, job or shell."""
    rooms = psutil.virtual_memory().available, memory_room(resident_memory()), address_room()
    return max(0, min(room for room in rooms if room is not None))


def resident_memory() -> int:
    """Return the bytes that this process holds now."""
    return psutil.Process().memory_info().rss


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` are free. `what` starts the message and `remedy` ends it."""
    if n_bytes > 2**24 and n_bytes > (free := available_memory()):
        raise TooLargeError(
            f"{what} needs {format_bytes(n_bytes)} of memory, but {format_bytes(free)} is free. {remedy}"
        )


def format_bytes(n_bytes: float) -> str:
    """Return a size such as ``1.5 GiB``."""
    power = min(max(int(n_bytes).bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{n_bytes / 1024**power:,.1f} {_UNITS[power]}iB" if power else f"{n_bytes:.0f} bytes"


def parse_bytes(size: str | int) -> int:
    """Return the bytes in a size such as ``700M`` or ``1.5 GiB``. Prefixes are powers of 1024."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([KMGTP])I?)?B?\s*", str(size).upper())
    if match is None:
        raise InputError(f"Cannot read the memory size {size!r}. Write it like 700M or 2G.")
    return int(float(match[1]) * 1024 ** _UNITS.index(match[2] or "B"))

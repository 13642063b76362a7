"""What a container, a batch job or a shell allows this process, by Linux's control groups and by ``ulimit``."""

import math
from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cpu_quota() -> int | None:
    """Return how many cores the tightest quota keeps busy, if there is one."""
    shares = []
    for folder in _groups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            shares.append(math.ceil(int(words[0]) / int(words[1])))
    return min(shares, default=None)


def memory_room(own: int) -> int | None:
    """Return the bytes that are left under the tightest limit, if there is one.

    All processes of a group count against its limit, but cached files do not. Where a group does not report how much
    it uses, the `own` bytes of this process are counted instead.
    """
    rooms = []
    for folder in _groups("memory"):
        limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        if limits:
            words = _words(folder / "memory.stat")
            counts = dict(zip(words[::2], words[1::2], strict=False))
            cached = sum(
                int(counts.get(f"total_{kind}_file", counts.get(f"{kind}_file", 0))) for kind in ("active", "inactive")
            )
            used = _numbers(folder, "memory.current", "memory.usage_in_bytes")
            rooms.append(min(limits) - (max(used[0] - cached, 0) if used else own))
    return min(rooms, default=None)


def address_room() -> int | None:
    """Return the bytes that are left under ``ulimit -v`` and ``ulimit -d``, if either is set and enforced here."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return None
    process = psutil.Process()
    usage = process.memory_info()  # both limits count what is mapped, whether or not it is in use
    limits = (process.rlimit(psutil.RLIMIT_AS)[0], usage.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], usage.data)
    return min((limit - used for limit, used in limits if limit != psutil.RLIM_INFINITY), default=None)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, in both versions of control groups."""
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if not controllers or controller in controllers.split(","):
            # A container may see only its own group, at the top.
            leaf = Path(group.lstrip("/"))
            for mount in {controllers, controller * bool(controllers)}:
                yield from (_ROOT / mount / folder for folder in (leaf, *leaf.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(folder: Path, *names: str) -> list[int]:
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]  # not "max"

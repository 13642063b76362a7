"""Clocks and scales for the benchmarks."""

import os
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

COMMAND = [sys.executable, "-m", "tomorecon"]


def best_time(run: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest of several warm runs, in seconds."""
    run()
    return min(once(run) for _ in range(repeats))


def once(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def peak_bytes(run: Callable[[], object]) -> int:
    """Return the most memory that a warm run allocates. Kernels allocate none, so NumPy's is all of it."""
    run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(arguments: Sequence[object], **environment: str) -> tuple[float, int]:
    """Run ``tomorecon`` in a process of its own. Return its seconds, and its peak resident bytes."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | environment,
    )
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(errors.decode())
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def hardware() -> tuple[str, float]:
    """Return a description of the CPU, and its limit in updates a second.

    An update is two multiply-adds. A core is taken to do 16 of those in float32 in each cycle, at its base clock.
    """
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in info.splitlines())}
    vectors = next((name for name in ("avx512f", "avx2") if name in facts.get("flags", "").split()), "no AVX2")
    hertz = psutil.cpu_freq().current * 1e6
    name = facts.get("model name", platform.processor())
    return f"{name}, {cores()} cores at {hertz / 1e9:.2f} GHz, {vectors}", cores() * hertz * 8

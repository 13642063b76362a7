"""Spreading a loop over threads.

Kernels release the GIL and run on a plain thread pool. Numba's own ``parallel=True`` compiles several times
more slowly, and its portable threading layer aborts when two threads call it at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache

from tomorecon.errors.checks import check_integer
from tomorecon.machine.limits import cpu_quota

# Work is counted in pixel updates, of which a core does a few thousand in a microsecond.
_SMALLEST_SHARE = 3_000_000  # on a virtual machine, waking a thread can take as long as this
_SMALLEST_PIECE = 2_000_000  # keeps the time spent in Python, under the GIL, to a few percent

_quota = cache(cpu_quota)


def thread_count(threads: int | None = None) -> int:
    """Return `threads`, or else the cores that this process may keep busy, at most ``NUMBA_NUM_THREADS``."""
    if threads is not None:
        return check_integer("threads", threads)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, _quota() or cores)
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


def spread(task: Callable[[int, int], object], count: int, threads: int, work: float, step: int = 1) -> None:
    """Call ``task(start, stop)`` on pieces that cover ``range(count)`` and start at multiples of `step`.

    `work` is the whole loop's cost in pixel updates. Results must not depend on how the range is cut.
    """
    steps = -(-count // step)
    threads = min(threads, steps, int(work // _SMALLEST_SHARE))
    if threads <= 1:
        task(0, count)
        return
    # Pieces shrink towards the end, so that the threads finish together even if one is held up.
    cuts, smallest = [0], max(1, int(steps * _SMALLEST_PIECE / work))
    while cuts[-1] < steps:
        cuts.append(cuts[-1] + max(smallest, (steps - cuts[-1]) // (2 * threads)))
    pieces = iter([(cuts[i] * step, min(cuts[i + 1] * step, count)) for i in range(len(cuts) - 1)])

    def drain() -> None:
        for start, stop in pieces:
            task(start, stop)

    helpers = []
    with suppress(RuntimeError):  # once the main thread has ended, a pool takes no work, and this thread does it all
        for _ in range(threads - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        for _ in pieces:  # after an error or Ctrl-C, leave the helpers nothing more to start
            pass
        running = [helper for helper in helpers if not helper.cancel()]
        wait(running)
    for helper in running:
        helper.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="tomorecon")  # started only on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool without its threads

"""Running tasks on a Dask cluster. Dask is imported only when one is asked for."""

import logging
import pickle
import queue
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.running.workers import glance, limits, release
from tomorecon.usercode.modules import pickled_with_code

Item = TypeVar("Item")
Value = TypeVar("Value")

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 60
_NO_WORKER_SECONDS = 300


class Cluster:
    """A connected client. Each task takes one of a worker's threads, so workers keep to their thread count.

    Only workers that have this very release, and see the same files, get work. Those that join later are checked too.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._paths: list[str] = []
        self._faults: dict[str, str | None] = {}  # of each worker that has been checked
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError("The scheduler has no workers. Start some with `dask worker ADDRESS`.") from None
        with _failing_clearly():
            self._faults = self._check(list(client.nthreads()), [])
        if fault := next(filter(None, self._faults.values()), None):
            raise InputError(fault)

    def memory_per_task(self, overhead: int) -> int | None:
        """Return the memory that the most cramped worker has for each thread, beyond a process's `overhead`."""
        with _failing_clearly():
            found = self._client.run(limits, workers=list(self._staff()), on_error="ignore").values()
        # Dask pauses a worker at 80% of its limit.
        return min((int(0.75 * limit - overhead) // threads for limit, threads in found if limit), default=None)

    def threads(self) -> int:
        """Return how many tasks can run at once."""
        with _failing_clearly():
            return max(sum(self._staff().values()), 1)

    def unseen(self, paths: Sequence[Path]) -> str | None:
        """Return a sentence about the first of `paths` that some worker cannot see. If all can, later ones must."""
        with _failing_clearly():
            faults = self._check(list(self._staff()), names := [str(path) for path in paths])
        fault = next(filter(None, faults.values()), None)
        self._paths += [] if fault else names
        return fault

    def map(self, job: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Yield ``job(item)`` for each item as it finishes, with a bounded number in flight."""
        waiting, staffed = deque(items), time.monotonic()
        flying: dict[Any, tuple[Item, set[str]]] = {}  # each task's item, and the workers that may take it
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        shared, keepers = None, set[str]()
        pickled = pickled_with_code(job)
        try:
            while waiting or flying:
                with _failing_clearly():
                    staff = self._staff()
                    staffed = time.monotonic() if staff else staffed
                    if time.monotonic() - staffed > _NO_WORKER_SECONDS:
                        raise InputError("All workers have gone. Start new ones, and continue with --resume.")
                    # A task whose workers have all gone would wait for ever.
                    for future, (item, allowed) in list(flying.items()):
                        if not (staff.keys() & allowed and staff.keys() & keepers):
                            waiting.appendleft(item)
                            del flying[future]
                            future.release()
                    if staff and not staff.keys() & keepers:
                        # Unlike scattered data, a task's result is made again if its worker dies.
                        shared = self._client.submit(pickle.loads, pickled, pure=False, workers=list(staff))
                        keepers = set(staff)
                    while waiting and len(flying) < 2 * sum(staff.values()):
                        future = self._client.submit(_call, shared, waiting[0], pure=False, workers=list(staff))
                        flying[future] = waiting.popleft(), set(staff)
                        future.add_done_callback(landed.put)
                    try:
                        future = landed.get(timeout=2)
                    except queue.Empty:
                        continue
                    if future not in flying:
                        continue
                    value = future.result()
                del flying[future]
                future.release()
                yield value
                del value
        finally:
            for future in filter(None, (*flying, shared)):
                future.release()

    def _staff(self) -> dict[str, int]:
        """Return the threads of each worker that may get work."""
        threads = self._client.nthreads()
        fresh = self._check([worker for worker in threads if worker not in self._faults], self._paths)
        self._faults = {worker: fault for worker, fault in (self._faults | fresh).items() if worker in threads}
        staff = {worker: threads[worker] for worker, fault in self._faults.items() if fault is None}
        if self._faults and not staff:
            raise InputError(f"No worker that is left can be used. {next(iter(self._faults.values()))}")
        for fault in filter(None, fresh.values()):
            warn(f"{fault} It gets no work.", stacklevel=2)
        return staff

    def _check(self, workers: list[str], names: list[str]) -> dict[str, str | None]:
        """Return what is wrong with each of the `workers` that answer."""
        if not workers:
            return {}
        faults: dict[str, str | None] = {}
        for worker, found in self._client.run(release, workers=workers, on_error="return").items():
            if not isinstance(found, OSError):
                has = f"tomorecon {found}" if isinstance(found, str) else "no working copy of this release of tomorecon"
                faults[worker] = (
                    f"The worker {worker} has {has}. Install {release()} there." if found != release() else None
                )
        sound, own = [worker for worker, fault in faults.items() if not fault], glance(names) if names else []
        answers = self._client.run(glance, names, workers=sound, on_error="return") if sound and names else {}
        for worker, looks in answers.items():
            if isinstance(looks, Exception):
                del faults[worker]
            elif looks != own:
                name, look = next(
                    (name, look) for name, look, mine in zip(names, looks, own, strict=True) if look != mine
                )
                what = f"cannot see {name}" if look is None else f"cannot see {name}, but another file of that name"
                faults[worker] = f"The worker {worker} {what}. Put it on a disk that all workers share."
        return faults


@contextmanager
def _failing_clearly() -> Iterator[None]:
    import distributed
    from distributed.client import ClosedClientError

    try:
        yield
    except distributed.KilledWorker as error:
        raise InputError(
            "Workers keep dying on one task, most likely for lack of memory. Give them more, or lower --memory."
        ) from error
    except (OSError, distributed.CancelledError, ClosedClientError) as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"The cluster failed ({reason}). Check it, and continue with --resume.") from error


@contextmanager
def connect(scheduler: Any) -> Iterator[Cluster | None]:
    """Yield the cluster at an address or behind a ``Client``, or None if `scheduler` is None."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install tomorecon with its `cluster` extra.") from None
    if isinstance(scheduler, Client):
        yield Cluster(scheduler)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address or a distributed.Client, not {scheduler!r}.")
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # its tracebacks would bury our one message
    try:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a scheduler at {scheduler}. Check the address, and that `dask scheduler` runs there."
            ) from error
        try:
            yield Cluster(client)
        finally:
            client.close()
    finally:
        logger.setLevel(level)


def _call(job: Callable[[Item], Value], item: Item) -> Value:
    return job(item)

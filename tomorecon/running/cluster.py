"""Running tasks on a Dask cluster. Dask is imported only when one is asked for."""

import itertools
import logging
import queue
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tomorecon._version import __version__
from tomorecon.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 60
_NO_WORKER_SECONDS = 300


class Cluster:
    """A connected client. Each task takes one of a worker's threads, so workers keep to their thread count."""

    def __init__(self, client: Any) -> None:
        self._client = client
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError("The scheduler has no workers. Start some with `dask worker ADDRESS`.") from None
        for worker, version in client.run(_version, on_error="return").items():
            if not isinstance(version, OSError) and version != __version__:
                found = version if isinstance(version, str) else "no working copy"
                raise InputError(f"The worker {worker} has {found} of tomorecon. Install {__version__} there.")

    def memory_per_task(self, overhead: int) -> int | None:
        """Return the memory that the most cramped worker has for each thread, beyond a process's `overhead`."""
        workers = self._client.run(_limits, on_error="ignore").values()
        # Dask pauses a worker at 80% of its limit.
        return min((int(0.75 * limit - overhead) // threads for limit, threads in workers if limit), default=None)

    def unseen(self, paths: Sequence[Path]) -> str | None:
        """Return a sentence about the first of `paths` that some worker cannot see."""
        sizes = {str(path): None if path.is_dir() else path.stat().st_size for path in paths}
        for worker, missing in self._client.run(_first_unseen, sizes, on_error="ignore").items():
            if missing:
                return f"The worker {worker} cannot see {missing}. Put it on a disk that all workers share."
        return None

    def map(self, job: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Yield ``job(item)`` for each item as it finishes, with a bounded number in flight."""
        import distributed

        client, waiting = self._client, iter(items)
        # Unlike scattered data, a task's result is made again if its worker dies.
        shared = client.submit(_same, job, pure=False)
        flying: set[Any] = set()
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        staffed = time.monotonic()
        try:
            while True:
                threads = sum(client.nthreads().values())
                staffed = time.monotonic() if threads else staffed
                if time.monotonic() - staffed > _NO_WORKER_SECONDS:
                    raise InputError("All workers have gone. Start new ones, and continue with --resume.")
                for item in itertools.islice(waiting, max(0, max(2 * threads, 1) - len(flying))):
                    flying.add(future := client.submit(_call, shared, item, pure=False))
                    future.add_done_callback(landed.put)
                if not flying:
                    return
                try:
                    future = landed.get(timeout=2)
                except queue.Empty:
                    continue
                yield future.result()
                flying.remove(future)
                future.release()
        except distributed.KilledWorker as error:
            raise InputError(
                "Workers keep dying on one task, most likely for lack of memory. Give them more, or lower --memory."
            ) from error
        except (OSError, distributed.CancelledError) as error:
            raise InputError(f"The cluster failed ({error!r}). Check it, and continue with --resume.") from error
        finally:
            for future in (*flying, shared):
                future.release()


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


def _same(value: Value) -> Value:
    return value


def _call(job: Callable[[Item], Value], item: Item) -> Value:
    return job(item)


def _version() -> str:
    return __version__


def _limits(dask_worker: Any) -> tuple[int | None, int]:
    return dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads


def _first_unseen(sizes: dict[str, int | None]) -> str | None:
    for name, size in sizes.items():
        path = Path(name)
        if not path.exists() or size not in (None, path.stat().st_size):
            return name
    return None

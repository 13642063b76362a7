"""Work off the interface's thread, of which only the latest request counts."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject, Signal

from tomorecon.running.progress import Progress

Job = Callable[[Progress], Iterable[Any]]


class _Dropped(BaseException):
    """Ends a job from within. Like Ctrl-C, it passes through handlers of errors."""


class Worker(QObject):
    """Runs one job at a time on a thread of its own. Its signals arrive on the interface's thread.

    A job that is dropped stops at its next report of progress, and nothing more is heard of it.
    """

    gave = Signal(object)  # each thing that the job yields
    failed = Signal(object)
    progressed = Signal(object)  # the task, and the share of it that is done
    idle = Signal()  # every job has ended, dropped ones too
    _sent = Signal(object, str, object)

    def __init__(self) -> None:
        super().__init__()
        self._pool, self._latest, self._unfinished = ThreadPoolExecutor(1), object(), 0
        self._sent.connect(self._deliver)

    @property
    def busy(self) -> bool:
        return self._unfinished > 0

    def start(self, job: Job) -> None:
        """Drop the earlier job, and run this one."""
        self.drop()
        self._unfinished += 1
        self._pool.submit(self._run, job, self._latest)

    def drop(self) -> None:
        self._latest = object()

    def _run(self, job: Job, ticket: object) -> None:
        def report(task: str, share: float) -> None:
            if ticket is not self._latest:
                raise _Dropped
            self._sent.emit(ticket, "progressed", (task, share))

        try:
            with suppress(_Dropped):
                report("Starting", 0)
                for result in job(_Relay(report)):
                    self._sent.emit(ticket, "gave", result)
        except Exception as error:
            self._sent.emit(ticket, "failed", error)
        finally:
            self._sent.emit(ticket, "ended", None)

    def _deliver(self, ticket: object, signal: str, value: Any) -> None:
        if signal == "ended":
            self._unfinished -= 1
            if not self.busy:
                self.idle.emit()
        elif ticket is self._latest:  # checked here, since a newer request may have come while this one was queued
            getattr(self, signal).emit(value)


class _Relay(Progress):
    def __init__(self, report: Callable[[str, float], None]) -> None:
        self._report = report

    def update(self, task: str, done: float, total: float) -> None:
        self._report(task, done / total)

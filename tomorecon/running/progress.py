"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

from numba.core import event

_LOG_SECONDS = 10


class Progress:
    """Shows nothing. `showing` yields one that does."""

    def update(self, task: str, done: float, total: float) -> None:
        """Report that `done` of `total` parts of `task` are finished."""

    def say(self, text: str) -> None:
        """Show one line."""


class _Log(Progress):
    def __init__(self) -> None:
        self._task, self._began, self._first, self._shown = "", 0.0, 0.0, 0.0

    def update(self, task: str, done: float, total: float) -> None:
        now, fresh = time.monotonic(), task != self._task
        if fresh:
            self._task, self._began, self._first = task, now, done
        left = ""
        if done > self._first and done < total:
            seconds = (now - self._began) * (total - done) / (done - self._first)
            left = f"{timedelta(seconds=round(seconds))} left"
        self.show(task, done / total, left, fresh or done == total or now - self._shown > _LOG_SECONDS)

    def show(self, task: str, share: float, left: str, due: bool) -> None:
        if due:
            self._shown = time.monotonic()
            self.say(f"{task}: {share:.0%}" + (f", {left}" if left else ""))

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)


class _Bar(_Log):
    def __init__(self, stack: ExitStack) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}")
        self._bar = stack.enter_context(progress.Progress(*columns, console=Console(stderr=True), transient=True))
        self._id = self._bar.add_task("Starting", total=1, left="")

    def show(self, task: str, share: float, left: str, due: bool) -> None:
        self._bar.update(self._id, description=task, completed=share, left=left)

    def say(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False)


class _CompileNotice(event.Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress: Progress | None = progress

    def on_start(self, _: Any) -> None:
        if self._progress:
            self._progress.say("Compiling kernels for this CPU. This takes some seconds, the first time only.")
            self._progress = None

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def showing(quiet: bool | None) -> Iterator[Progress]:
    """Yield a `Progress`. It is visible only if `quiet` is False, which the command line passes."""
    if quiet is not False:
        yield Progress()
        return
    with ExitStack() as stack:
        progress = _Bar(stack) if sys.stderr.isatty() else _Log()
        stack.enter_context(event.install_listener("numba:compile", _CompileNotice(progress)))
        yield progress

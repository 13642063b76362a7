"""Progress: a bar on a terminal, and a line now and then in a log. A notebook gets a bar of its own."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from html import escape
from typing import Any

_LOG_SECONDS, _REDRAW_SECONDS = 10, 0.2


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


class _Widget(_Log):
    """One output of a notebook's cell, which is redrawn and in the end emptied. A quick call shows none."""

    def __init__(self, stack: ExitStack, patience: float) -> None:
        super().__init__()
        self._due, self._handle, self._note, self._bar = time.monotonic() + patience, None, "", ""
        stack.callback(lambda: self._handle and self._draw(""))

    def show(self, task: str, share: float, left: str, due: bool) -> None:
        self._bar = f'{escape(task)} <progress value="{share:.3f}"></progress> {share:.0%} {escape(left)}'
        if time.monotonic() >= self._due:
            self._draw(self._bar + self._note)

    def say(self, text: str) -> None:
        self._note = f"<br><small>{escape(text)}</small>"
        if threading.current_thread() is threading.main_thread():  # another's output may land in another cell
            self._draw(self._bar + self._note)

    def _draw(self, html: str) -> None:
        from IPython.display import display

        content = {"text/html": html, "text/plain": ""}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
        self._due = time.monotonic() + _REDRAW_SECONDS


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _announce_compilation(stack: ExitStack, progress: Progress) -> None:
    """Say once that kernels are being compiled. Nothing is said if this release of Numba does not report it."""
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        from numba.core import event

        class Notice(event.Listener):
            said = False

            def on_start(self, _: Any) -> None:
                if not self.said:
                    self.said = True
                    progress.say("Compiling kernels for this CPU. This takes some seconds, once for each kind of job.")

            def on_end(self, _: Any) -> None:
                pass

        stack.enter_context(event.install_listener("numba:compile", Notice()))


_WATCHER: ContextVar[Progress | None] = ContextVar("watcher", default=None)


@contextmanager
def reporting_to(progress: Progress) -> Iterator[None]:
    """Send this thread's progress to a window. An exception from `progress` ends the run as Ctrl-C would."""
    token = _WATCHER.set(progress)
    try:
        yield
    finally:
        _WATCHER.reset(token)


@contextmanager
def showing(quiet: bool | None) -> Iterator[Progress]:
    """Yield a `Progress`. It is visible if `quiet` is False, as from the command line, and by default in a notebook."""
    if quiet or (quiet is None and not _in_notebook()):
        yield _WATCHER.get() or Progress()
        return
    with ExitStack() as stack:
        terminal = getattr(sys.stderr, "isatty", bool)()
        progress = _Widget(stack, float(quiet is None)) if _in_notebook() else _Bar(stack) if terminal else _Log()
        _announce_compilation(stack, progress)
        yield progress

"""The command line: parse, call one workflow, print."""

import errno
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from tomorecon.errors import InputError, TomoreconWarning

_INTERRUPTED = 130
_OUTPUT_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE)  # the workflows report those of their files


def run() -> NoReturn:
    """Be the ``tomorecon`` program."""
    # Importing makes many objects and no garbage. Searching them, then and at exit, is a fifth of a short run.
    gc.set_threshold(100_000)
    sys.unraisablehook = _keep_an_interruption
    try:
        _limit_blas_threads()
        status = main()
    except KeyboardInterrupt:
        status = _interrupted()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the work is over, and Python's own tidying must not print a trace
    try:
        sys.stdout.flush()
    except (OSError, AttributeError):  # `main` has reported it. Python would try again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0 if done, 2 for bad input or usage, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):  # a console that lacks ° or × must not end a finished run
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # batch systems end a job this way
    try:
        status = _run_command(arguments)
        if sys.stdout is not None:
            sys.stdout.flush()
    except InputError as error:
        _say(getattr(error, "trace", ""), end="")  # if a user's own function has failed
        return _fail(str(error))
    except MemoryError as error:
        return _fail(f"Out of memory. {error} Use a smaller --memory, a smaller --size, or --bin.")
    except Exception as error:
        if _stems_from_an_interruption(error):  # a library may turn one into another error, above all as it is imported
            return _interrupted()
        if isinstance(error, OSError) and error.filename is None and error.errno in _OUTPUT_FAILURES:
            return _fail(f"Cannot write to the standard output: {error.strerror}. Files that were finished are whole.")
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
    return _interrupted() if status == _INTERRUPTED else status


def _run_command(arguments: Sequence[str] | None) -> int:
    from tomorecon.cli.commands import app  # here, so that Ctrl-C during the import is caught

    with warnings.catch_warnings():
        warnings.simplefilter("default", TomoreconWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="tomorecon", windows_expand_args=False)  # a pattern is one input
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


def _limit_blas_threads() -> None:
    """BLAS counts the machine's cores, whatever a container's quota, and its idle threads spin."""
    from tomorecon.machine.threads import thread_count

    if not os.environ.keys() & {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"}:
        os.environ["OPENBLAS_NUM_THREADS"] = str(thread_count())


def _stems_from_an_interruption(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _keep_an_interruption(unraisable: Any) -> None:
    """Python prints and then forgets a Ctrl-C that lands in a destructor or a library's callback. Send it again."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(unraisable)


def _interrupted() -> int:
    _say("Interrupted. With reconstruct and study, --resume keeps what was finished.")
    return _INTERRUPTED


def _fail(message: str) -> int:
    _say(f"Error: {message}")
    return 2


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say(f"Warning: {message}")


def _say(text: str, end: str = "\n") -> None:
    with suppress(OSError):  # there is nowhere else to say that this failed
        print(text, file=sys.stderr, end=end)

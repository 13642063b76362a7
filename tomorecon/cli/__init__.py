"""The command line: parse, call one workflow, print."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from tomorecon.cli.commands import app
from tomorecon.errors import InputError, TomoreconWarning
from tomorecon.machine.threads import thread_count


def run() -> NoReturn:
    """Be the ``tomorecon`` program."""
    # Importing makes many objects and no garbage. Searching them, then and at exit, is a fifth of a short run.
    gc.set_threshold(100_000)
    # BLAS counts the machine's cores, whatever a container's quota, and its idle threads spin.
    if not os.environ.keys() & {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"}:
        os.environ["OPENBLAS_NUM_THREADS"] = str(thread_count())
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0 if done, 2 for bad input or usage, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):  # a console that lacks ° or × must not end a finished run
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # batch systems end a job this way
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", TomoreconWarning)
            warnings.showwarning = _show_warning
            app(arguments, prog_name="tomorecon", windows_expand_args=False)  # a pattern is one input
    except SystemExit as stop:
        if stop.code == 130:
            print("Interrupted. With reconstruct and study, --resume keeps what was finished.", file=sys.stderr)
        return int(stop.code or 0)
    except InputError as error:
        return _fail(str(error))
    except MemoryError as error:
        return _fail(f"Out of memory. {error} Use a smaller --memory, a smaller --size, or --bin.")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _fail(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)

"""Writing safely: nothing is replaced unasked, and a final name appears only when its content is whole."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from tomorecon.errors import InputError
from tomorecon.memory import format_bytes

PathLike = str | os.PathLike[str]


def check_output(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a `path` that is a folder, one of the `inputs`, or already there unless `overwrite`."""
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Name a file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"The output {path} is also an input. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists. Give --overwrite to replace it, or choose another name.")


def require_space(folder: Path, n_bytes: int, what: str) -> None:
    """Refuse at the start what the disk could not hold at the end. HDF5 can crash if it meets a full disk."""
    n_bytes += 2**16  # for headers
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs {format_bytes(n_bytes)} of disk space in {folder}, but {format_bytes(free)} is free."
        )
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.truncate(n_bytes)  # fails if there is a limit on one file's size


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = os.strerror(error.errno) if error.errno else str(error)
        cure = "Make room on the disk." if full else "Choose a place where you may write."
        raise InputError(
            " ".join([f"Cannot write {path}: {reason}.", cure, *getattr(error, "__notes__", ())])
        ) from error


@contextmanager
def staged(folder: Path, last: str = "") -> Iterator[Path]:
    """Yield a scratch folder. If all goes well its files move to `folder`, the one named `last` after the rest."""
    with writing(folder / last):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".tomorecon-", dir=folder) as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir(), key=lambda file: file.name == last):
                file.replace(folder / file.name)


@contextmanager
def exclusive(lock: Path, what: Path) -> Iterator[None]:
    """Keep other runs from writing `what`. The system frees the lock even if this process is killed."""
    guard = FileLock(lock)
    try:
        guard.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing {what}. Wait for it, or choose another output.") from None
    try:
        yield
    finally:
        guard.release()


def sync(file: IO[Any]) -> None:
    """Return once what was written to `file` would survive a power cut."""
    file.flush()
    os.fsync(file.fileno())


def write_json(path: Path, content: Any) -> None:
    """Replace `path` in one step."""
    draft = path.with_name(path.name + ".draft")
    with draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps(content, indent=1) + "\n")
        sync(file)
    draft.replace(path)


class Journal:
    """A list of JSON objects on disk, one a line, that a crash can cut short but never spoil."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> list[dict[str, Any]]:
        """Return the entries, and drop a last line that was only half written."""
        entries, length = [], 0
        for line in self._path.read_bytes().splitlines(keepends=True) if self._path.exists() else ():
            try:
                entry = json.loads(line) if line.endswith(b"\n") else None
            except ValueError:
                entry = None
            if not isinstance(entry, dict):
                os.truncate(self._path, length)
                break
            entries.append(entry)
            length += len(line)
        return entries

    def append(self, entry: dict[str, Any]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")
            sync(file)

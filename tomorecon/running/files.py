"""Writing safely: nothing is replaced without --overwrite, and a final name appears only when its content is whole."""

import errno
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from tomorecon.errors import InputError
from tomorecon.machine.memory import format_bytes

PathLike = str | os.PathLike[str]

_PAUSES = (0.05, 0.2, 0.5, 1.0)  # seconds between attempts to rename on Windows


def check_output(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a `path` that is a folder, one of the `inputs`, or already there unless `overwrite`."""
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Name a file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"The output {path} is also an input. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists. Give --overwrite to replace it, or choose another name.")


def require_space(folder: Path, n_bytes: int, what: str, largest: int | None = None) -> None:
    """Refuse at the start what the disk could not hold at the end. HDF5 can crash if it meets a full disk.

    The bytes are one file, unless the size of the `largest` is given.
    """
    n_bytes += 2**16  # for headers
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs {format_bytes(n_bytes)} of disk space in {folder}, but {format_bytes(free)} is free."
        )
    if sys.platform != "win32":  # which would write all those zeros
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.truncate(n_bytes if largest is None else largest + 2**16)  # fails at a limit on one file's size


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Make room on the disk." if full else "Choose a place where you may write."
        raise InputError(
            " ".join([f"Cannot write {path}: {reason}.", remedy, *getattr(error, "__notes__", ())])
        ) from error


@contextmanager
def staged(folder: Path, last: str = "") -> Iterator[Path]:
    """Yield a scratch folder. If all goes well its files move to `folder`, the one named `last` after the rest."""
    with writing(folder / last):
        make_folder(folder)
        with tempfile.TemporaryDirectory(prefix=".tomorecon-", dir=folder, ignore_cleanup_errors=True) as scratch:
            yield Path(scratch)
            sync_tree(Path(scratch))
            for file in sorted(Path(scratch).iterdir(), key=lambda file: file.name == last):
                move(file, folder / file.name)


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
    _sync_descriptor(file.fileno())


def _sync_descriptor(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the names in `folder` survive a power cut, where the system has a way to."""
    if sys.platform == "win32":  # it cannot open a folder
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync_descriptor(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # some network disks refuse, and a folder may be writable but not readable
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM):
            raise


def sync_tree(path: Path) -> None:
    """Sync a closed file, or a folder with all that is in it."""
    if path.is_dir():
        for entry in path.iterdir():
            sync_tree(entry)
        sync_folder(path)
    else:
        with path.open("rb+") as file:  # Windows syncs only what is open for writing
            sync(file)


def make_folder(folder: Path) -> None:
    """Make `folder` and those above it, so that they survive a power cut."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in missing:
        sync_folder(each.parent)


def move(source: Path, target: Path) -> None:
    """Rename in one step, over any file at `target`, and return once that would survive a power cut."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        try:
            source.replace(target)
            return
        except PermissionError:  # virus scanners and indexers hold a new file open for a moment
            time.sleep(pause)
    source.replace(target)
    for folder in dict.fromkeys([target.parent, source.parent]):
        sync_folder(folder)


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    """Replace `path` in one step."""
    draft = path.with_name(path.name + ".draft")
    with draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps(content, indent=1) + "\n")
        sync(file)
    move(draft, path)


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
        new = not self._path.exists()
        with self._path.open("a", encoding="utf-8", newline="\n") as file:
            file.write(json.dumps(entry) + "\n")
            sync(file)
        if new:
            sync_folder(self._path.parent)

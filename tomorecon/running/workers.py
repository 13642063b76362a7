"""What is asked of each worker of a cluster before it gets work."""

import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from tomorecon._version import __version__

_PIECE, _MOST_READ = 2**16, 32  # bytes at each of three places, in this many files


@cache
def release() -> str:
    """Return the version, and a digest of the source. Two checkouts can differ under one number."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (source {digest.hexdigest()[:8]})"


def glance(names: Sequence[str]) -> list[str | None]:
    """Return what each path looks like from here, or None if it cannot be read. Copies of a file look alike."""
    step = -(-len(names) // _MOST_READ)
    return [_look(Path(name), index % step == 0) for index, name in enumerate(names)]


def limits(dask_worker: Any) -> tuple[int | None, int]:
    """Return a worker's memory limit and its threads."""
    return dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads


def _look(path: Path, closely: bool) -> str | None:
    try:
        if path.is_dir():  # another machine's own disk may have a folder of the same name
            return str([_look(file, True) for file in sorted(path.glob("*.json"))[:1]])
        size, digest = path.stat().st_size, hashlib.sha256()
        with path.open("rb") as file:
            for place in (0, size // 2, max(size - _PIECE, 0)) if closely else ():
                file.seek(place)
                digest.update(file.read(_PIECE))
    except OSError:
        return None
    return f"{size} {digest.hexdigest()}"

"""OLE2 compound files. olefile reads the directory; it can only fetch whole streams, so rows are fetched here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import unsupported_release
from tomorecon.formats.storage import Index, InMemory, Stored, reading, truncated

SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"

# The parts of olefile that are used here and that it does not document.
_METHODS = ("loadfat", "loadfat_sect", "sect2array", "getsect")
_ATTRIBUTES = (
    *("root", "fat", "nb_sect", "sectorsize", "minisectorsize", "minisectorcutoff", "first_difat_sector"),
    *("num_fat_sectors", "num_difat_sectors", "num_mini_fat_sectors", "kids", "name", "size", "isectStart"),
)


class Compound:
    """An open compound file. `streams` holds its entries by their paths in lower case."""

    def __init__(self, path: Path, ole: Any) -> None:
        self.path, self.ole = path, ole
        self.streams = dict(_walk(ole.root, ""))
        self.following = np.frombuffer(ole.fat, np.uint32)
        # A stream mostly runs on into the next sector, so it is traced from one jump to the next.
        jumps = self.following[:-1] != np.arange(1, len(self.following), dtype=np.uint32)
        self.jumps = np.flatnonzero(np.append(jumps, True))

    def values(self, name: str, dtype: DTypeLike) -> Array:
        """Return the numbers in a stream, which are none if it is absent."""
        entry = self.streams.get(name.lower())
        if entry is None:
            return np.empty(0, dtype)
        if entry.size > self.path.stat().st_size:
            raise truncated(self.path, entry.size)
        data = self.ole.openstream(name).read()
        return np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize)

    def image(self, name: str, shape: tuple[int, int], dtype: DTypeLike) -> Stored:
        """Return a stream that holds just the raw rows of an image."""
        entry, sector_size = self.streams[name.lower()], self.ole.sectorsize
        if entry.size < self.ole.minisectorcutoff:  # small streams are packed together elsewhere
            return InMemory(self.values(name, dtype).reshape(shape), self.path)
        file_size = self.path.stat().st_size
        if entry.size > file_size:
            raise truncated(self.path, entry.size)
        offsets, starts, sector = [], [0], entry.isectStart
        while starts[-1] < entry.size:
            if sector >= len(self.following):
                raise InputError(f"{self.path} is truncated or damaged: {name} breaks off. Copy it again.")
            last = int(self.jumps[self.jumps.searchsorted(sector)])
            length = min((last - sector + 1) * sector_size, entry.size - starts[-1])
            offsets.append((sector + 1) * sector_size)
            starts.append(starts[-1] + length)
            if offsets[-1] + length > file_size:
                raise truncated(self.path, offsets[-1] + length)
            sector = int(self.following[last])
        if len(set(offsets)) < len(offsets):
            raise InputError(f"{self.path} is damaged: {name} runs in a circle. Copy it again.")
        return _Scattered(self.path, shape, dtype, offsets, starts)


@contextmanager
def open_compound(path: Path) -> Iterator[Compound]:
    """Open `path` for as long as its directory is needed."""
    import olefile

    for name in _METHODS:
        if not hasattr(olefile.OleFileIO, name):
            raise unsupported_release("olefile", olefile.__version__, f"the method {name}")

    class File(olefile.OleFileIO):
        def loadfat(self, header: bytes) -> None:
            # olefile trusts these counts, and would follow a damaged file's chains without end.
            tables = self.num_fat_sectors + self.num_difat_sectors + self.num_mini_fat_sectors
            if self.sectorsize not in (512, 4096) or self.minisectorsize != 64 or tables > self.nb_sect:
                raise InputError(f"{path} is truncated, or its first bytes are damaged. Copy it again.")
            if self.num_difat_sectors and self.first_difat_sector >= self.nb_sect:
                raise truncated(path, (self.first_difat_sector + 2) * self.sectorsize)
            super().loadfat(header)

        def loadfat_sect(self, sect: Any) -> None:
            # olefile copies the whole table for each sector of it, which takes minutes for gigabytes.
            for sector in self.sect2array(sect) if isinstance(sect, bytes) else sect:
                if sector in (olefile.ENDOFCHAIN, olefile.FREESECT):
                    break
                if sector >= self.nb_sect:
                    raise truncated(path, (sector + 2) * self.sectorsize)
                self.fat.extend(self.sect2array(self.getsect(sector)))

    with reading(path), path.open("rb") as file:
        try:
            with File(file) as ole:
                if ole.root.size > path.stat().st_size:
                    raise truncated(path, ole.root.size)
                yield Compound(path, ole)
        except AttributeError as error:
            if error.name in _ATTRIBUTES and error.obj is not None:  # a damaged file can leave an entry as None
                raise unsupported_release("olefile", olefile.__version__, f"the attribute {error.name}") from error
            raise


def _walk(storage: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for entry in storage.kids:
        if entry.kids:
            yield from _walk(entry, f"{prefix}{entry.name.lower()}/")
        else:
            yield prefix + entry.name.lower(), entry


class _Scattered(Stored):
    """Raw rows in pieces. Piece i lies at ``offsets[i]`` in the file, and starts at ``starts[i]`` in the image."""

    def __init__(
        self, path: Path, shape: tuple[int, int], dtype: DTypeLike, offsets: Sequence[int], starts: Sequence[int]
    ) -> None:
        super().__init__(shape, dtype, [path], (1, shape[1]))
        self.stored_dtype, self.offsets, self.starts = np.dtype(dtype), np.array(offsets), np.array(starts)

    def read(self, index: Index) -> Array:
        rows = range(self.shape[0])[index[0]]
        out = np.empty((len(rows), self.shape[1]), self.stored_dtype)
        row_bytes = self.shape[1] * self.dtype.itemsize
        with reading(self.files[0]), self.files[0].open("rb") as file:
            for row, values in zip(rows, [out] if rows.step == 1 else out, strict=False):
                self._fill(file, row * row_bytes, values.reshape(-1).view(np.uint8))
        return np.ascontiguousarray(out[:, index[1]], self.dtype)

    def _fill(self, file: IO[bytes], start: int, target: Array) -> None:
        piece = int(self.starts.searchsorted(start, "right")) - 1
        while len(target):
            length = min(len(target), int(self.starts[piece + 1]) - start)
            offset = int(self.offsets[piece] + start - self.starts[piece])
            file.seek(offset)
            if len(data := file.read(length)) < length:
                raise truncated(self.files[0], offset + length)
            target[:length] = np.frombuffer(data, np.uint8)
            target, start, piece = target[length:], start + length, piece + 1

"""Arrays that stay in their file, in the file's own axis order, until a part of them is read."""

import gzip
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Self, cast

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError, TooLargeError
from tomorecon.machine.memory import format_bytes, require_memory
from tomorecon.reporting.guesses import Guess

Index = tuple[slice, ...]
GZIP_SIGNATURE = b"\x1f\x8b\x08"
_GZIP_MEMBER = "<gzip>"  # stands for the one nameless member of a gzipped file
_READ_BYTES = 2**22


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"{path} asks for more memory than there is. It may be damaged.") from error
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing. Check that it has not been moved or deleted.") from error
    except PermissionError as error:
        raise InputError(f"No permission to read {path}. Change its permissions.") from error
    except Exception as error:  # decoders raise every type there is
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"Cannot read {path}: {cause}. It may be damaged; copy it again.") from error


def truncated(path: Path, needed: int, size: int | None = None) -> InputError:
    """Return the error for a file that ends before its header says. `size` is that of its unpacked content."""
    return InputError(
        f"{path} is truncated: its header calls for {format_bytes(needed)}, but it holds "
        f"{format_bytes(size or path.stat().st_size)}. Copy it again."
    )


def open_unpacked(path: Path) -> IO[bytes]:
    """Open a file's content, which is unpacked on the way if the file is gzipped."""
    with path.open("rb") as file:
        packed = file.read(len(GZIP_SIGNATURE)) == GZIP_SIGNATURE
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def member_of(file: IO[bytes]) -> str | None:
    """Return the `member` by which `RawBytes` reads a file that `open_unpacked` opened."""
    return _GZIP_MEMBER if isinstance(file, gzip.GzipFile) else None


def skip_to(path: Path, file: IO[bytes], end: int) -> None:
    """Move to `end` in a file that `open_unpacked` opened, or raise if it is shorter."""
    # A gzipped file tells its length only by being unpacked, and a seek in it stops at its end.
    if (size := file.seek(min(end, 2**62)) if member_of(file) else path.stat().st_size) < end:
        raise truncated(path, end, size)
    file.seek(end)


class Stored(ABC):
    """An array of real numbers that can be read in parts. It holds no open file and can be pickled.

    `decoded` gives, for each axis, how many entries must be fetched in order to get one.
    """

    notes: tuple[Guess, ...] = ()  # how the file's numbers were changed. They follow an image into a stack
    inverted_from: int | None = None  # the values are this number minus the stored ones, as TIFF's WhiteIsZero asks

    def __init__(
        self, shape: Sequence[int], dtype: DTypeLike, files: Sequence[Path], decoded: Sequence[int] = ()
    ) -> None:
        self.shape = tuple(int(length) for length in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.files = tuple(dict.fromkeys(files))
        self.decoded = tuple(decoded) or (1,) * len(self.shape)
        if self.dtype.kind not in "biuf":
            holder = self.files[0] if self.files else "The array"
            raise InputError(f"{holder} holds values of type {self.dtype}. Save them as real numbers.")

    @abstractmethod
    def read(self, index: Index) -> Array:
        """Return ``array[index]``, for one slice of positive step along each axis, as a new array."""

    def note(self, guess: Guess) -> Self:
        """Add `guess` to the `notes`."""
        self.notes = (*self.notes, guess)
        return self

    def matched(self, reference: "Stored", axes: tuple[str, ...]) -> "Stored":
        """Return flats or darks, whose axes are `axes`, changed in whatever way they must share with these views."""
        return reference

    def read_all(self) -> Array:
        """Return the whole array."""
        require_memory(math.prod(self.shape) * 8, f"An array of shape {self.shape}", "Check the file.")
        return self.read((slice(None),) * len(self.shape))


class InMemory(Stored):
    """An array that is already read."""

    def __init__(self, array: Array, *files: Path) -> None:
        super().__init__(array.shape, array.dtype, files)
        self.array = array

    def read(self, index: Index) -> Array:
        return np.array(self.array[index], order="C")


class RawBytes(Stored):
    """Up to three axes in C order at `offset` in a file, or in the compressed `member` of a zip or gzip file.

    It uses plain reads, because the touched pages of a memory map count as resident memory.
    """

    def __init__(
        self, path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, member: str | None = None
    ) -> None:
        super().__init__(shape, dtype, [path], shape if member else (*[1] * (len(shape) - 1), *shape[-1:]))
        self.offset, self.stored_dtype, self.member = offset, np.dtype(dtype), member
        self.end = offset + math.prod(self.shape) * self.dtype.itemsize
        if member is None and self.end > path.stat().st_size:
            raise truncated(path, self.end)

    def read(self, index: Index) -> Array:
        padding = 3 - len(self.shape)
        shape, index = (1,) * padding + self.shape, (slice(None),) * padding + index
        planes, rows, columns = (range(length)[part] for length, part in zip(shape, index, strict=True))
        out = np.empty((len(planes), len(rows), len(columns)), self.dtype)
        row_bytes = shape[2] * self.dtype.itemsize
        block = max(1, _READ_BYTES // max(row_bytes, 1)) if rows.step == 1 else 1
        with reading(self.files[0]), self._open() as file:
            for plane, values in zip(planes, out, strict=True):
                for start in range(0, len(rows), block):
                    count = min(block, len(rows) - start)
                    file.seek(self.offset + (plane * shape[1] + rows[start]) * row_bytes)
                    data = file.read(count * row_bytes)
                    if len(data) < count * row_bytes:
                        raise truncated(self.files[0], self.end)
                    whole_rows = np.frombuffer(data, self.stored_dtype).reshape(count, shape[2])
                    values[start : start + count] = whole_rows[:, index[2]]
        return out.reshape(out.shape[padding:])

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(self.files[0].open("rb"))
            if self.member == _GZIP_MEMBER:
                file = cast(IO[bytes], stack.enter_context(gzip.open(file)))
            elif self.member is not None:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self.member))
            yield file


class Stack(Stored):
    """Images, or stacks of images, one after the other along a first axis."""

    def __init__(self, parts: Sequence[Stored]) -> None:
        first = parts[0]
        for part in parts:
            if len(part.shape) not in (2, 3) or part.shape[-2:] != first.shape[-2:]:
                raise InputError(
                    f"The images differ in size: {first.shape} in {first.files[0]}, but {part.shape} in "
                    f"{part.files[0]}. Keep only the images of one scan together."
                )
        self.planes = [
            (part, (slice(plane, plane + 1),) if len(part.shape) == 3 else ())
            for part in parts
            for plane in range(math.prod(part.shape[:-2]))
        ]
        super().__init__(
            (len(self.planes), *first.shape[-2:]),
            np.result_type(*{part.dtype for part in parts}),
            [file for part in parts for file in part.files],
            (1, *(max(part.decoded[axis] for part in parts) for axis in (-2, -1))),
        )
        self.notes = tuple({(type(note), note.what): note for part in parts[::-1] for note in part.notes}.values())
        self.inverted_from = first.inverted_from if len({part.inverted_from for part in parts}) == 1 else None

    def read(self, index: Index) -> Array:
        shape = [len(range(length)[part]) for length, part in zip(self.shape, index, strict=True)]
        out = np.empty(shape, self.dtype)
        for values, (part, plane) in zip(out, self.planes[index[0]], strict=True):
            values[...] = part.read(plane + index[1:])
        return out

"""What the package needs of a stack of detector frames, wherever it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tomorecon.arrays import Array

_ALL = slice(None)
_BLOCK_VALUES = 2**21


class Frames(Protocol):
    """Detector frames on disk, seen as [slice, frame, ray]. They hold no open file and can be pickled."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def decoded_slices(self) -> int:
        """How many slices the file makes us decode in order to get one: 1 if raw, all if by projection."""

    @property
    def decoded_frames(self) -> int:
        """The same for frames."""

    def read(self, slices: slice, frames: slice = ...) -> Array:
        """Return ``[slices, frames, :]`` in the file's own number type. Steps must be positive."""


@dataclass(frozen=True)
class CroppedFrames:
    """Some neighbouring rows and columns of `Frames`."""

    whole: Frames
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), self.whole.shape[1], len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    @property
    def decoded_slices(self) -> int:
        return min(self.whole.decoded_slices, len(self.rows))

    @property
    def decoded_frames(self) -> int:
        return self.whole.decoded_frames

    def read(self, slices: slice, frames: slice = _ALL) -> Array:
        rows = self.rows[slices]
        values = self.whole.read(slice(rows.start, rows.stop, rows.step), frames)
        return np.ascontiguousarray(values[..., self.columns.start : self.columns.stop])


@dataclass(frozen=True)
class AbsentFrames:
    """The shape and the type of `Frames` that are never read again."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    decoded_slices: int = 1
    decoded_frames: int = 1

    def read(self, slices: slice, frames: slice = _ALL) -> Array:
        raise RuntimeError("These frames were not kept.")


def mean_frame(frames: Frames | None, slices: slice, picked: Sequence[int] | None = None) -> Array | None:
    """Return the mean of `frames`, or of those `picked`, as float32 [slice, ray]."""
    if frames is None:
        return None
    count = frames.shape[1]
    used = np.ones(count, bool) if picked is None else np.isin(np.arange(count), picked)
    total = np.zeros((len(range(frames.shape[0])[slices]), frames.shape[2]))
    block = max(1, _BLOCK_VALUES // max(total.size, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # bad pixels stay bad, and are counted later
        for part in (slice(1), *(slice(start, start + block) for start in range(1, count, block))):
            values = frames.read(slices, part)
            total += (values if used[part].all() else values[:, used[part]]).sum(axis=1, dtype=np.float64)
        return (total / used.sum()).astype(np.float32)

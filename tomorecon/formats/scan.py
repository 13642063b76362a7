"""A scan as the rest of the package sees it, whatever file it came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from tomorecon.arrays import Array


@dataclass(frozen=True)
class Guess:
    """Something that was assumed, and the option that overrides it."""

    what: str  # "angles"
    value: str  # "0° to 180°, evenly spaced, because the file holds none"
    option: str  # "--angles"

    def __str__(self) -> str:
        return f"{self.what}: {self.value} (override with {self.option})"


class Frames(Protocol):
    """Detector frames on disk, seen as [slice, frame, ray]. They hold no open file and can be pickled."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def decoded_slices(self) -> int:
        """How many slices the file makes us decode in order to get one: 1 if raw, all if by projection."""

    def read(self, slices: slice, frames: slice = ...) -> Array:
        """Return ``[slices, frames, :]`` in the file's own number type. Steps must be positive."""


@dataclass(frozen=True)
class Scan:
    """An opened scan. Its pixels stay on disk until they are asked for."""

    path: Path
    format: str
    angles_deg: Array = field(repr=False)
    input_kind: str  # "counts", "transmission" or "line-integrals"
    _views: Frames = field(repr=False)
    _flats: Frames | None = field(default=None, repr=False)
    _darks: Frames | None = field(default=None, repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)  # every file that the scan draws on
    guesses: tuple[Guess, ...] = ()
    # What the file says of its geometry, if anything. Lengths are in `unit`.
    center: float | None = None
    ray_spacing: float | None = None
    pixel_size: float | None = None
    size: int | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    unit: str | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(slices, angles, rays)``."""
        return self._views.shape

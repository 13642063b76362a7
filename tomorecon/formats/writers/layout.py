"""What a writer is told of a volume, and what every format of volumes answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.settings.lengths import METRES, length_unit

Rows: TypeAlias = Callable[[int, slice], Array]  # (a slice's number, some of its rows) to their pixels


class VolumeLayout(NamedTuple):
    shape: tuple[int, ...]  # a single slice has two axes, and a time series four
    pixel_size: float = 1.0
    slice_spacing: float = 1.0
    unit: str | None = None
    dtype: str = "float32"
    window: tuple[float, float] | None = None  # the values that the ends of an integer type stand for
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the (x, y, z) of the middle

    @property
    def corner(self) -> Array:
        """The place of the first voxel's centre, along the slices, the rows and the columns, as viewers count them."""
        counts = np.array([self.depth, *self.shape[-2:]])
        return np.multiply(self.origin[::-1], (-1, -1, 1)) - (counts - 1) / 2 * self.voxel

    @property
    def is_series(self) -> bool:
        return len(self.shape) == 4

    @property
    def depth(self) -> int:
        """The slices of one time frame."""
        return math.prod(self.shape[-3:-2])

    @property
    def slices(self) -> int:
        """The slices of all time frames together."""
        return math.prod(self.shape[:-2])

    @property
    def pixel(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def voxel(self) -> tuple[float, float, float]:
        """The lengths along z, y and x."""
        return self.slice_spacing, self.pixel_size, self.pixel_size

    @property
    def metres(self) -> float | None:
        """The unit's length, if it is known."""
        return METRES.get(length_unit(self.unit))

    def calibration(self) -> dict[str, float]:
        """Return how a stored integer n turns into attenuation: ``add_offset + scale_factor * n``."""
        if self.window is None:
            return {}
        low, high = self.window
        return {"add_offset": low, "scale_factor": (high - low) / np.iinfo(self.dtype).max}


class VolumeFormat(ABC):
    @abstractmethod
    def size(self, layout: VolumeLayout) -> int:
        """Return the bytes that the volume may take on a disk."""

    @abstractmethod
    def write(self, path: Path, layout: VolumeLayout, rows: Rows) -> int | None:
        """Write a volume, reading each pixel once. Return the byte at which the pixels start, if they are one block."""

    @abstractmethod
    def embed(self, path: Path, record: str) -> None:
        """Complete the volume, with its record if there is room for one."""

    @abstractmethod
    def checksum(self, path: Path, layout: VolumeLayout, offset: int | None) -> int:
        """Return a number that is quick to find, and that changes if the volume is replaced or loses a part."""

    @abstractmethod
    def open(self, path: Path, layout: VolumeLayout, offset: int | None) -> Any:
        """Return the stored pixels as a read-only array that reads only what is asked of it."""

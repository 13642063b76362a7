"""A folder with a TIFF for each slice."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.record import FORMAT_VERSION, RECORD_KEY
from tomorecon.formats.writers.folders import FolderFormat, files_in
from tomorecon.formats.writers.imagej import tiff_options
from tomorecon.formats.writers.layout import Rows, VolumeLayout

_HEADER_BYTES = 4096


def _name(index: int, layout: VolumeLayout) -> str:
    return f"slice_{index:0{max(5, len(str(layout.slices - 1)))}d}.tif"  # of one length, so that they sort


class SliceFiles:
    """The slices in a folder, indexed like an array. Only those that are asked for are read."""

    def __init__(self, folder: Path, layout: VolumeLayout) -> None:
        self._folder, self._layout = folder.absolute(), layout
        self.shape, self.dtype, self.ndim = layout.shape, layout.pixel, len(layout.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} slices of shape {self.shape} in {self._folder}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> Any:
        if self.ndim == 2:
            return self._read(0)[key]
        keys = key if isinstance(key, tuple) else (key,)
        if not keys or (keys[0] is Ellipsis and len(keys) <= self.ndim):
            keys = (slice(None),) * (self.ndim - len(keys[1:])) + keys[1:]
        first: Any = keys[0]
        rest = keys[1:]
        plain = all(part is Ellipsis or isinstance(part, int | np.integer | slice) for part in rest)
        if not plain or first is None or first is Ellipsis or np.ndim(first) > 1:
            raise IndexError("Index these slices by numbers and ranges, or load them with numpy.asarray.")
        chosen = np.arange(len(self))[first]
        if chosen.ndim == 0:
            return self._read(int(chosen))[rest]
        found = np.empty((len(chosen), *np.broadcast_to(0, self.shape[1:])[rest].shape), self.dtype)
        for place, index in enumerate(chosen):
            found[place] = self._read(index)[rest]
        return found

    def _read(self, index: int) -> Array:
        import tifffile

        return tifffile.imread(self._folder / _name(index, self._layout)).reshape(self.shape[-2:])


class SliceFolder(FolderFormat):
    def size(self, layout: VolumeLayout) -> int:
        return math.prod(layout.shape) * layout.pixel.itemsize + 2 * _HEADER_BYTES * layout.slices

    def write(self, path: Path, layout: VolumeLayout, rows: Rows) -> None:
        import tifffile

        path.mkdir()
        # The whole record grows with the slices, so each holds only enough to be known as a result.
        mark = json.dumps({"format_version": FORMAT_VERSION, "kind": "result"})
        options = tiff_options(layout._replace(shape=layout.shape[-2:]), **{RECORD_KEY: mark})
        for index in range(layout.slices):
            tifffile.imwrite(path / _name(index, layout), rows(index, slice(None)), **options)

    def embed(self, path: Path, record: str) -> None:
        """Add nothing: viewers take every file in the folder for a slice."""

    def open(self, path: Path, layout: VolumeLayout, offset: int | None) -> SliceFiles:
        return SliceFiles(path, layout)

    def holds_pixels(self, name: str) -> bool:
        return bool(re.fullmatch(r"slice_\d+\.tif", name))

    def strangers(self, path: Path) -> list[str]:
        return [name for name in files_in(path) if not (self.holds_pixels(name) and _is_marked(path / name))]


def _is_marked(path: Path) -> bool:
    with path.open("rb") as file:
        return f"\n{RECORD_KEY}=".encode() in file.read(_HEADER_BYTES)

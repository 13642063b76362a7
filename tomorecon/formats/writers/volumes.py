"""Volume files. In each, the pixels are one plain block at a known offset.

Slabs are written straight into that block, so no library has the file open when a run is killed.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.record import RECORD_KEY
from tomorecon.formats.writers.imagej import create_tiff, embed_tiff
from tomorecon.formats.writers.layout import Rows, VolumeFormat, VolumeLayout
from tomorecon.formats.writers.mrc import BYTE, complete_mrc, create_mrc
from tomorecon.formats.writers.nrrd import create_nrrd

PIXEL = np.dtype("<f4")
DATASET = "reconstruction"


@dataclass(frozen=True)
class BlockFormat(VolumeFormat):
    creating: Callable[[Path, VolumeLayout], int]
    embedding: Callable[[Path, str], None]  # may change the bytes before the block, and add bytes at the end
    byte: str = "uint8"  # the type in which it keeps uint8

    def _pixel(self, layout: VolumeLayout) -> np.dtype:
        return layout._replace(dtype=self.byte).pixel if layout.dtype == "uint8" else layout.pixel

    def create(self, path: Path, layout: VolumeLayout) -> int:
        """Make a file with room for the pixels, and return the byte at which they start."""
        return self.creating(path, layout)

    def size(self, layout: VolumeLayout) -> int:
        return math.prod(layout.shape) * self._pixel(layout).itemsize

    def write(self, path: Path, layout: VolumeLayout, rows: Rows) -> int:
        offset = self.create(path, layout)
        with path.open("rb+") as file:
            file.seek(offset)
            for index in range(layout.slices):
                file.write(np.ascontiguousarray(rows(index, slice(None)), self._pixel(layout)).data)
        return offset

    def embed(self, path: Path, record: str) -> None:
        self.embedding(path, record)

    def checksum(self, path: Path, layout: VolumeLayout, offset: int | None) -> int:
        """Return the CRC-32 of the last slice, which also shows a file that was cut short."""
        last = self.size(layout) // layout.slices
        with path.open("rb") as file:
            file.seek((offset or 0) + self.size(layout) - last)
            return zlib.crc32(file.read(last))

    def open(self, path: Path, layout: VolumeLayout, offset: int | None) -> Array:
        return np.memmap(path, self._pixel(layout), "r", offset or 0, layout.shape)


def _create_npy(path: Path, layout: VolumeLayout) -> int:
    header = {"descr": layout.pixel.str, "fortran_order": False, "shape": layout.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
        file.truncate(offset + math.prod(layout.shape) * layout.pixel.itemsize)
    return offset


def _create_hdf5(path: Path, layout: VolumeLayout) -> int:
    storage = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    storage.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    storage.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w") as file:
        space = h5py.h5s.create_simple(layout.shape)
        h5py.h5d.create(file.id, DATASET.encode(), h5py.h5t.py_create(layout.pixel), space, storage).close()
        scale = {"pixel_size": layout.pixel_size, "voxel_size": layout.voxel, "unit": layout.unit or ""}
        file[DATASET].attrs.update(scale | {"origin": layout.origin} | layout.calibration())
        return int(file[DATASET].id.get_offset())


def _embed_hdf5(path: Path, record: str) -> None:
    with h5py.File(path, "r+") as file:
        file.attrs[RECORD_KEY] = record


NPY = BlockFormat(_create_npy, lambda path, record: None)
_HDF5, _TIFF = BlockFormat(_create_hdf5, _embed_hdf5), BlockFormat(create_tiff, embed_tiff)
_MRC = BlockFormat(create_mrc, complete_mrc, BYTE)
_NRRD = BlockFormat(create_nrrd, lambda path, record: None)
BLOCK_FORMATS = {".tif": _TIFF, ".tiff": _TIFF, ".h5": _HDF5, ".hdf5": _HDF5, ".npy": NPY, ".mrc": _MRC, ".nrrd": _NRRD}

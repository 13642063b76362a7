"""MRC2014 volumes."""

import math
from pathlib import Path

import numpy as np

from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.settings.lengths import length_unit

# MRC's own bytes are signed to some programs and unsigned to others, which would fold the grey scale over.
BYTE = "uint16"
_ANGSTROM = 1e-10
_VOLUME_STACK = 401  # the space group by which a file holds one volume after another


def create_mrc(path: Path, layout: VolumeLayout) -> int:
    import mrcfile

    labels = [f"tomorecon: attenuation per {length_unit(layout.unit) if layout.metres else 'unit of the voxel size'}"]
    if layout.metres is None:
        labels.append("The scan states no known unit, so the voxel size is not in angstroms")
    if line := layout.calibration():
        labels.append(f"attenuation = {line['add_offset']:.9g} + {line['scale_factor']:.9g} * value")
    pixel = np.dtype(BYTE) if layout.dtype == "uint8" else layout.pixel
    # The library makes the header for one voxel, since it would hold or map all of a larger volume.
    with mrcfile.new(path, np.zeros((1, 1, 1), pixel), overwrite=True) as file:
        header = file.header.copy()
    counts = (layout.depth, *layout.shape[-2:])
    header.mz, header.my, header.mx = counts
    header.nz, header.ny, header.nx = layout.slices, *layout.shape[-2:]
    if layout.is_series:
        header.ispg = _VOLUME_STACK
    factor = 1 if layout.metres is None else layout.metres / _ANGSTROM
    header.cella = tuple(count * length * factor for count, length in zip(counts, layout.voxel, strict=True))[::-1]
    header.origin = tuple(layout.corner[::-1] * factor)
    header.label[: len(labels)], header.nlabl = labels, len(labels)
    with path.open("wb") as raw:
        raw.write(header.tobytes())
        raw.truncate(header.nbytes + math.prod(layout.shape) * pixel.itemsize)
    return int(header.nbytes)


def complete_mrc(path: Path, record: str) -> None:
    """Put the statistics into the header, from which viewers take their contrast. It has no room for the record."""
    from mrcfile.dtypes import HEADER_DTYPE
    from mrcfile.utils import data_dtype_from_header

    with path.open("rb+") as file:
        header = np.frombuffer(bytearray(file.read(HEADER_DTYPE.itemsize)), HEADER_DTYPE).reshape(()).view(np.recarray)
        dtype, size = data_dtype_from_header(header), int(header.nx) * int(header.ny)
        images = (np.frombuffer(file.read(size * dtype.itemsize), dtype) for _ in range(int(header.nz)))
        lows, highs, means, variances = np.transpose(
            [(image.min(), image.max(), image.mean(dtype=float), image.var(dtype=float)) for image in images]
        )
        header["dmin"], header["dmax"], header["dmean"] = lows.min(), highs.max(), means.mean()
        header["rms"] = math.sqrt(variances.mean() + means.var())
        file.seek(0)
        file.write(header.tobytes())

"""Uncompressed NRRD, which 3D Slicer and ParaView open."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.settings.lengths import METRES, length_unit

_TYPES = {"float32": "float", "uint16": "uint16", "uint8": "uint8"}


def create_nrrd(path: Path, layout: VolumeLayout) -> int:
    """Write the header, and make room for the pixels. Return the byte at which they start."""
    # Slicer takes every length for millimetres, whatever the header says.
    factor = 1 if layout.metres is None else layout.metres / METRES["mm"]
    sizes = [*layout.shape[:-3:-1], layout.depth]
    directions = [_vector(row) for row in np.diag(layout.voxel[::-1]) * factor]
    kinds = ["domain"] * 3
    if layout.is_series:
        sizes.append(layout.shape[0])
        directions.append("none")
        kinds.append("list")
    lines = [
        "NRRD0004",
        f"type: {_TYPES[layout.dtype]}",
        f"dimension: {len(sizes)}",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, sizes))}",
        f"space directions: {' '.join(directions)}",
        f"kinds: {' '.join(kinds)}",
        "endian: little",
        "encoding: raw",
        f"space origin: {_vector(layout.corner[::-1] * factor)}",
    ]
    if layout.metres is not None:
        lines += ['space units: "mm" "mm" "mm"', f"attenuation_per:={length_unit(layout.unit)}"]
    lines += [f"{name}:={value:.9g}" for name, value in layout.calibration().items()]
    header = ("\n".join(lines) + "\n\n").encode("ascii")
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + math.prod(layout.shape) * layout.pixel.itemsize)
    return len(header)


def _vector(values: Iterable[float]) -> str:
    return "(" + ",".join(f"{value + 0.0:.12g}" for value in values) + ")"

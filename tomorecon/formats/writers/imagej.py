"""TIFF files as ImageJ writes them, with its scale and its calibration of grey values."""

from pathlib import Path
from typing import Any

from tomorecon.errors.warning import quiet_library
from tomorecon.formats.record import RECORD_KEY
from tomorecon.formats.writers.layout import VolumeLayout

_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1 * n


def tiff_options(layout: VolumeLayout, **entries: str) -> dict[str, Any]:
    """Return the keywords for ``tifffile.imwrite``, with further `entries` in the description."""
    # TIFF stores pixels per unit as a fraction of 32-bit integers.
    factor, unit = (1e6, "um") if layout.unit == "m" else (1, layout.unit)
    metadata = {
        "axes": "TZYX"[-len(layout.shape) :],
        "spacing": layout.slice_spacing * factor,
        "unit": _ascii(unit or "pixel"),
    }
    metadata |= {f"{axis}origin": float(at) for axis, at in zip("zyx", 0 - layout.corner / layout.voxel, strict=True)}
    if line := layout.calibration():
        metadata |= {"cf": _STRAIGHT_LINE, "c0": line["add_offset"], "c1": line["scale_factor"]}
        metadata["vunit"] = f"1/{_ascii(layout.unit)}" if layout.unit else "attenuation"
    resolution = (min(max(1 / (layout.pixel_size * factor), 1e-9), 4e9),) * 2
    return {"byteorder": "<", "imagej": True, "resolution": resolution, "metadata": metadata | entries}


def create_tiff(path: Path, layout: VolumeLayout) -> int:
    import tifffile

    # Past 4 GiB, tifffile warns that ImageJ's own convention applies: one directory entry, and the slices back to back.
    with quiet_library():
        offset, _ = tifffile.imwrite(
            path, shape=layout.shape, dtype=layout.pixel, returnoffset=True, **tiff_options(layout)
        )
    return int(offset)


def embed_tiff(path: Path, record: str) -> None:
    import tifffile

    line = f"{RECORD_KEY}=" + record.replace("=", "\\u003d") + "\n"  # ImageJ's description is lines of key=value
    if path.stat().st_size + 2 * len(line) + 2**12 < 2**32:  # else it would lie beyond the reach of an offset
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).rstrip() + "\n" + line)


def _ascii(unit: str) -> str:
    unit = unit.replace("µ", "u").replace("Å", "angstrom")
    return "".join(letter for letter in unit if letter.isascii() and letter.isalnum()) or "unit"

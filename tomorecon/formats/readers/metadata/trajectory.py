"""Scans that are no plain circle: the motion that files log, and the refusal that all readers share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents, Length
from tomorecon.formats.readers.hdf5.datasets import read_numbers
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.reporting.guesses import Suspect
from tomorecon.settings.lengths import METRES, length_unit

_USUAL_PIXEL = Length(5.0, "um")  # to judge motion by, where a file states no pixel size
_STEADY = 0.01  # of the travel. A helix strays from its line by less
_HARMLESS_PIXELS, _DRIFT_PIXELS = 1, 2  # less than the first blurs nothing; steady travel beyond the second is meant


def not_circular(path: Path, kind: str, evidence: str) -> InputError:
    """Return the error for a `kind` of scan that cannot be reconstructed."""
    return InputError(
        f"{path} is {kind}: {evidence}. tomorecon reads only circular scans with one detector position from such a "
        "file. Give the views as images, with --pitch or --vectors, or use the scanner's own software."
    )


def steady_travel(positions: Array) -> float:
    """Return how far a stage travels in one direction during the scan, or 0 if it only goes to and fro."""
    half = len(positions) // 2
    travel = 2 * abs(np.median(positions[:half]) - np.median(positions[half:]))
    return float(min(travel, np.ptp(positions))) if travel > np.ptp(positions) / 2 else 0.0


def with_pitch(path: Path, contents: Contents, angles_deg: Array, geometry: Mapping[str, Any]) -> ScannerPose:
    """Return the pose, with both signs of the pitch if the stage climbs. No maker states which way is up."""
    if contents.travel is None:
        return contents.pose
    (heights, evidence), metres = contents.travel, METRES.get(length_unit(geometry.get("unit")))
    if len(heights) == len(angles_deg) and metres and np.ptp(angles_deg):
        slope, start = np.polyfit(angles_deg, heights, 1)
        if np.std(heights - start - slope * angles_deg) < _STEADY * np.ptp(heights):
            pitch = float(f"{360 * slope / metres:.6g}")
            return contents.pose._replace(poses=({"pitch": -pitch}, {"pitch": pitch}), pose_source=evidence)
    raise not_circular(path, "no plain helical scan, but its sample is translated", evidence)


def check_translations(path: Path, entry: h5py.Group, key: Array, pixel: Length | None, contents: Contents) -> None:
    """Note in `contents` if the sample of an NXtomo entry travels during the views, or moves a little.

    NeXus and ESRF's older files disagree on which of x, y and z is the rotation axis, so all are treated alike. A
    steady travel is taken for a helix, and is refused later unless the views bear that out.
    """
    size, n_rays = pixel or _USUAL_PIXEL, max(contents.data.shape[-1:], default=0)
    for name in ("sample/x_translation", "sample/y_translation", "sample/z_translation"):
        if (log := read_numbers(entry, name)) is None:
            continue
        values = log.values[key == 0] if len(log.values) == len(key) else log.values
        if len(log.values) not in (len(key), np.count_nonzero(key == 0)) or np.isfinite(values).sum() < 2:
            continue
        values, unit = values[np.isfinite(values)], length_unit(log.unit)
        pixels = values * METRES.get(unit, METRES["mm"]) / (size.value * METRES[size.unit])
        # The percentiles pass over a stray reading, such as one logged on the way back from the flats.
        low, high = np.percentile(pixels, [2, 98], method="nearest")
        travel = steady_travel(np.clip(pixels, low, high))
        evidence = f"{name} changes by {np.ptp(values):.3g} {unit or '(no unit)'} during the views"
        if travel > _DRIFT_PIXELS and pixel and unit in METRES and contents.travel is None:
            contents.travel = values * METRES[unit], evidence
        elif travel > _DRIFT_PIXELS or (pixel and high - low > max(n_rays / 4, _DRIFT_PIXELS)):
            raise not_circular(path, "a helical scan, or another in which the sample is translated", evidence)
        elif high - low > _HARMLESS_PIXELS or (travel and unit not in METRES):
            text = f"those of a circular scan, although {evidence}"
            contents.guesses.append(Suspect("views", text, "positions in the file, or use --align"))

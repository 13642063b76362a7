"""Turning a scan that is compressed by projection into one that can be read by slice."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import as_slice, widened
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.scan import Frames, exposures, with_exposures
from tomorecon.formats.storage import RawBytes
from tomorecon.planning.plan import Plan
from tomorecon.running.files import require_space, sync
from tomorecon.running.progress import Progress

NAMES = ("views", "flats", "darks")


@dataclass(frozen=True)
class _Copy:
    """`Frames` of which only `rows` were copied. They keep their numbers."""

    copied: Frames
    rows: range
    shape: tuple[int, int, int]
    dtype: np.dtype
    decoded_slices: int = 1
    decoded_frames: int = 1

    def read(self, slices: slice, frames: slice = slice(None)) -> Array:
        wanted = range(self.shape[0])[slices]
        first, last = self.rows.index(wanted[0]), self.rows.index(wanted[-1])
        return self.copied.read(slice(first, last + 1, max(wanted.step // self.rows.step, 1)), frames)


def needs_spool(plan: Plan, slab: int) -> bool:
    """Say whether reading slab by slab would decode the same bytes more than twice."""
    return min(exposures(plan.scan).views.decoded_slices, len(plan.slices)) > 2 * slab


def spool(plan: Plan, folder: Path, room: int, progress: Progress, reach: int = 0) -> Plan:
    """Decode each frame once into `folder`, within `room` bytes, and return the plan that reads the copy.

    The copy includes the `reach` slices that the method needs around the selected ones.
    """
    rows = plan.rows(widened(plan.slices, reach, plan.scan.shape[0]))
    copies = [
        frames and _copy(frames, rows, folder.resolve() / f"{name}.raw", room, progress)
        for name, frames in zip(NAMES, exposures(plan.scan), strict=True)
    ]
    return replace(plan, scan=with_exposures(plan.scan, *copies))


def _copy(frames: Frames, rows: range, path: Path, room: int, progress: Progress) -> Frames:
    shape, line = (len(rows), *frames.shape[1:]), frames.shape[2] * frames.dtype.itemsize
    if not path.exists():  # a resumed run finds it complete or not at all
        unfinished = path.with_suffix(".unfinished")
        unfinished.unlink(missing_ok=True)
        require_space(path.parent, math.prod(shape[:2]) * line, "A copy of the scan, sorted by slice,")
        block = max(1, room // (3 * shape[0] * line))
        with unfinished.open("wb") as file:
            for first in range(0, shape[1], block):
                progress.update(f"Sorting the {path.stem} by slice", first, shape[1])
                for index, values in enumerate(frames.read(as_slice(rows), slice(first, first + block))):
                    file.seek((index * shape[1] + first) * line)
                    file.write(values.data)
            sync(file)
        unfinished.replace(path)
    return _Copy(Oriented(RawBytes(path, 0, shape, frames.dtype, None), BY_SLICE), rows, frames.shape, frames.dtype)

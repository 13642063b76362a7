"""Turning a scan that is compressed by projection into one that can be read by slice."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.scan import exposures, with_exposures
from tomorecon.formats.storage import RawBytes
from tomorecon.planning.plan import Plan
from tomorecon.planning.reading import chunk_shape
from tomorecon.running.files import move, require_space, sync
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


def needs_spool(plan: Plan) -> bool:
    """Say whether reading slab by slab would decode the same bytes more than twice."""
    scan_plan = plan.scan_plan
    views = exposures(scan_plan.scan).views
    rows, frames = chunk_shape(scan_plan, plan.slab(0, plan.slab_size), 1)
    tolerated = 8 if frames < views.shape[1] else 2  # streamed slabs are few, and a copy costs more than they do
    rows_decoded = min(views.decoded_slices, len(_rows(plan)))
    rows_used = rows * (views.shape[0] // scan_plan.slicing.n_rows)
    return rows_decoded > tolerated * rows_used or views.decoded_frames > 2 * frames


def _rows(plan: Plan) -> range:
    """Return the detector rows that the whole run reads."""
    scan_plan = plan.scan_plan
    whole = plan.slab(0, len(scan_plan.slices))
    return scan_plan.rows_read(scan_plan.slicing.measured(whole.rows))


def spool(plan: Plan, folder: Path, room: int, progress: Progress, reserved: int = 0) -> Plan:
    """Decode each frame once into `folder`, within `room` bytes, and return the plan that reads the copy.

    The copy includes what the method needs around the selected slices. It leaves `reserved` bytes of disk.
    """
    scan = plan.scan_plan.scan
    rows = _rows(plan)
    copies = [
        frames and _copy(frames, rows, folder.resolve() / f"{name}.raw", room, progress, reserved)
        for name, frames in zip(NAMES, exposures(scan), strict=True)
    ]
    return replace(plan, scan_plan=replace(plan.scan_plan, scan=with_exposures(scan, *copies)))


def _copy(frames: Frames, rows: range, path: Path, room: int, progress: Progress, reserved: int) -> Frames:
    shape, line = (len(rows), *frames.shape[1:]), frames.shape[2] * frames.dtype.itemsize
    if not path.exists():  # a resumed run finds it complete or not at all
        unfinished = path.with_suffix(".unfinished")
        unfinished.unlink(missing_ok=True)
        size, what = math.prod(shape[:2]) * line, "A copy of the scan, sorted by slice,"
        require_space(path.parent, size + reserved, what + " with the volume," * bool(reserved), largest=size)
        # Blocks follow the way in which the file is compressed.
        band = max(1, room // (3 * shape[1] * line)) if frames.decoded_frames > frames.decoded_slices else shape[0]
        block = max(1, room // (3 * min(band, shape[0]) * line))
        with unfinished.open("wb") as file:
            for top, first in itertools.product(range(0, shape[0], band), range(0, shape[1], block)):
                progress.update(f"Sorting the {path.stem} by slice", top + first * band / shape[1], shape[0])
                part = frames.read(as_slice(rows[top : top + band]), slice(first, first + block))
                for index, values in enumerate(part, top):
                    file.seek((index * shape[1] + first) * line)
                    file.write(values.data)
            sync(file)
        move(unfinished, path)
    return _Copy(Oriented(RawBytes(path, 0, shape, frames.dtype, None), BY_SLICE), rows, frames.shape, frames.dtype)

"""Turning a scan that is compressed by projection into one that can be read by slice."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.frames import BY_SLICE, Oriented
from tomorecon.formats.storage import RawBytes
from tomorecon.workflows.files import require_space, sync
from tomorecon.workflows.plan import Plan
from tomorecon.workflows.progress import Progress


def needs_spool(plan: Plan, slab: int) -> bool:
    """Say whether reading slab by slab would decode the same bytes more than twice."""
    return min(plan.scan._views.decoded_slices, len(plan.rows)) > 2 * slab


def spool(plan: Plan, folder: Path, room: int, progress: Progress) -> Plan:
    """Decode each view once into `folder`, within `room` bytes, and return the plan that reads the copy."""
    scan, rows = plan.scan, slice(plan.rows.start, plan.rows.stop, plan.rows.step)
    shape = (len(plan.rows), *scan.shape[1:])
    path, line = folder.resolve() / "views.raw", shape[2] * scan.dtype.itemsize
    if not path.exists():  # a resumed run finds it complete or not at all
        unfinished = path.with_suffix(".unfinished")
        unfinished.unlink(missing_ok=True)
        require_space(folder, math.prod(shape[:2]) * line, "A copy of the scan, sorted by slice,")
        block = max(1, room // (3 * shape[0] * line))
        with unfinished.open("wb") as file:
            for first in range(0, shape[1], block):
                progress.update("Sorting the views by slice", first, shape[1])
                for index, views in enumerate(scan.read(rows, slice(first, first + block))):
                    file.seek((index * shape[1] + first) * line)
                    file.write(views.data)
            sync(file)
        unfinished.replace(path)
    copy = replace(
        scan,
        _views=Oriented(RawBytes(path, 0, shape, scan.dtype, None), BY_SLICE),
        _flats=_stored(scan.read_flat(rows), path.with_name("flat.raw")),
        _darks=_stored(scan.read_dark(rows), path.with_name("dark.raw")),
    )
    return replace(plan, scan=copy, rows=range(shape[0]))


def _stored(mean: Array | None, path: Path) -> Oriented | None:
    if mean is None:
        return None
    mean.tofile(path)
    return Oriented(RawBytes(path, 0, mean.shape, np.dtype(np.float32), None), ("slice", "ray"))

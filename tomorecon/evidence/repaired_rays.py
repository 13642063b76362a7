"""A view and a sinogram as they are stored, and which of their rays the run has repaired."""

from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.repairs.pixels import DeadPixels
from tomorecon.corrections.steps import corrected
from tomorecon.planning.scan_plan import ScanPlan


class MarkedRays(NamedTuple):
    """Stored values [row, ray] of one view, or [view, ray] of one row."""

    values: Array
    repaired: Array  # of the same shape: the rays that are interpolated or get no weight
    number: int  # of the view or of the row


def marked_view(plan: ScanPlan) -> MarkedRays:
    """Return the middle one of the views that are used."""
    view = int(plan.used_views[len(plan.used_views) // 2])
    views = slice(view, view + 1)
    # The late steps resample the view, and their marks would no longer lie on the stored pixels.
    steps = [step for step in plan.corrections if not (step.late or step.by_sinogram)]
    repaired = corrected(plan.scan, steps, range(plan.scan.shape[0]), views=views).bad[:, 0]
    repaired[_dead_rows(plan)] = True
    return MarkedRays(plan.scan.read(views=views)[:, 0], repaired, view)


def marked_sinogram(plan: ScanPlan, row: int) -> MarkedRays:
    """Return one row of all views. A view that was left out counts as repaired."""
    block = corrected(plan.scan, [step for step in plan.corrections if not step.late], range(row, row + 1))
    repaired = np.ones(plan.scan.shape[1:], bool)
    repaired[block.views] = block.bad[0] | (row in _dead_rows(plan))
    return MarkedRays(plan.scan.read(slice(row, row + 1))[0], repaired, row)


def _dead_rows(plan: ScanPlan) -> list[int]:
    pixels = next(step for step in plan.corrections if isinstance(step, DeadPixels))
    return [row for top, bottom in pixels.dead_rows for row in range(top, bottom)]

"""Three planes through a result, from a finished volume or by FBP of those planes alone."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.methods.request import make_request
from tomorecon.planning.budget import Limits
from tomorecon.planning.plan import make_plan
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.plotting.drawing import three_planes
from tomorecon.projection.fbp import has_fbp
from tomorecon.running.slabs import SlabJob
from tomorecon.settings.method_options import SolverSettings

_MOST_SLICES = 256  # that are reconstructed for the vertical planes, if each slice has a row of its own
_QUICK_FBP = {"method": "fbp", "filter": "shepp-logan"}
_WITHOUT_AN_ORBIT = {"method": "cgls", "iterations": 10}


class Plane(NamedTuple):
    """A picture of a plane, and where it lies."""

    values: Array
    title: str
    axes: tuple[str, str]  # the names of the coordinates that grow to the right and upwards
    extent: tuple[float, float, float, float]  # left, right, bottom and top, in the unit of length


def planes_of_volume(plan: ScanPlan, volume: Any, window: list[float] | None) -> list[Plane]:
    """Return the three planes of a finished `volume`. Integers stand for the values in `window`."""
    if len(plan.slices) == 1:
        pictures = [np.asarray(volume[:])]
    else:
        pictures = three_planes(lambda index: np.asarray(volume[index]), len(plan.slices))
        pictures[0] = np.asarray(volume[plan.slices.index(slice_with_the_object(plan))])
    if window:
        low, high = window
        pictures = [low + picture * ((high - low) / np.iinfo(picture.dtype).max) for picture in pictures]
    return _placed(plan, pictures)


def planes_by_fbp(plan: ScanPlan, limits: Limits) -> list[Plane]:
    """Return the three planes of the result, without reconstructing the rest of it."""
    pictures = [quick_slice(plan, limits, slice_with_the_object(plan))]
    if len(plan.slices) == 1:
        return _placed(plan, pictures)
    step = 1 if plan.slicing.coupled else math.ceil(len(plan.slices) / _MOST_SLICES)
    slices = plan.slices[::step]
    rows, columns = (
        range(part.start - pad, part.stop - pad) for part, pad in zip(plan.window, plan.grid.pads, strict=True)
    )
    middle_row = rows[len(rows) // 2 :][:1]
    middle_column = columns[len(columns) // 2 :][:1]
    front = _quick_images(_part(plan, slices, (middle_row, columns)), limits)[:, 0]
    side = _quick_images(_part(plan, slices, (rows, middle_column)), limits)[:, ::-1, 0]
    pictures += [np.repeat(picture, step, axis=0)[: len(plan.slices)] for picture in (front, side)]
    return _placed(plan, pictures)


def slice_with_the_object(plan: ScanPlan) -> int:
    """Return the wanted slice that is nearest to the row in which the survey saw the object most clearly."""
    row = plan.clearest_row // plan.rows_per_bin
    home = int(plan.slicing.home_slices(range(row, row + 1))[0])
    # The ends of a cone, which not every view sees, would give a poor picture of the volume.
    whole = plan.slicing.whole_slices(plan.grid.size * plan.geometry.pixel_size)
    return min(plan.slices, key=lambda index: (index not in whole, abs(index - home)))


def quick_slice(plan: ScanPlan, limits: Limits, index: int, **options: Any) -> Array:
    """Return the slice of that `index` by FBP, with any further `options` of the method."""
    return _quick_images(_part(plan, range(index, index + 1)), limits, **options)[0]


def _quick_images(plan: ScanPlan, limits: Limits, **options: Any) -> Array:
    method = _QUICK_FBP if has_fbp(plan.geometry) else _WITHOUT_AN_ORBIT
    request = make_request(SolverSettings.pick(method | options))
    whole = make_plan(plan, request, limits, limits.threads)
    job = SlabJob(whole, limits.threads)
    count = len(plan.slices)
    spans = [(start, min(start + whole.slab_size, count)) for start in range(0, count, whole.slab_size)]
    try:
        return np.concatenate([job(span)[0] for span in spans])
    finally:
        job.close()


def _part(plan: ScanPlan, slices: range, region: tuple[range, range] | None = None) -> ScanPlan:
    """Return the plan for other slices, and perhaps for another region of them."""
    roi = plan.settings.preparing.roi if region is None else (as_slice(region[0]), as_slice(region[1]))
    preparing = replace(plan.settings.preparing, slices=as_slice(slices), roi=roi)
    return replace(plan, settings=replace(plan.settings, preparing=preparing))


def _placed(plan: ScanPlan, pictures: list[Array]) -> list[Plane]:
    rows, columns = pictures[0].shape
    pixel = plan.geometry.pixel_size
    sizes = (columns * pixel, rows * pixel, len(plan.slices) * plan.slice_spacing)
    x, y, z = ((middle - size / 2, middle + size / 2) for middle, size in zip(plan.origin, sizes, strict=True))
    planes = [Plane(pictures[0], f"slice {slice_with_the_object(plan)}", ("x", "y"), (*x, *y))]
    if len(pictures) > 1:
        planes.append(Plane(pictures[1], f"image row {rows // 2}", ("x", "z"), (*x, *z)))
        planes.append(Plane(pictures[2], f"image column {columns // 2}", ("y", "z"), (*y, *z)))
    return planes

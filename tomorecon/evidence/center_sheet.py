"""A sheet of trial centres of rotation, fine enough and enlarged enough to choose among them by eye."""

import math

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.evidence.pictures import object_window
from tomorecon.formats.scan import cropped_corner
from tomorecon.planning.plan import sample_of
from tomorecon.planning.scan_plan import ScanPlan

_TRIALS = 7  # in each row of the sheet
_FINEST_STEP = 0.25  # columns
_ROW_FACTOR = 4  # from the step of one row to that of the next
_DETAIL = 128  # pixels across the enlarged region
_INCHES = 3.0  # of a panel


def center_sheet(plan: ScanPlan) -> Figure:
    """Draw one slice for rows of trial centres. The first row covers the estimate's error, and each next is finer."""
    sample = sample_of(plan, None)
    plane = sample.geometry
    factor = plan.settings.preparing.bin
    center = (plane.center + 0.5) * factor - 0.5 + cropped_corner(plan.scan)[1]

    def image_at(offset: float) -> Array:
        trial = plane.replace(center=plane.center + offset / factor)
        return plan.crop(sample.transform.of(trial).fbp(sample.values[0]))

    whole = image_at(0.0)
    window = object_window([whole])
    steps = _steps(plan)
    figure = Figure((_TRIALS * _INCHES, len(steps) * (_INCHES + 0.3) + 0.5), 100, layout="constrained")
    for panels, step in zip(figure.subplots(len(steps), _TRIALS, squeeze=False), steps, strict=True):
        # A wrong centre draws arcs of its own size, so a coarser row needs a wider view.
        region = _busiest_region(np.clip(whole, *window), max(_DETAIL, round(40 * step / factor)))
        for panel, offset in zip(panels, step * (np.arange(_TRIALS) - _TRIALS // 2), strict=True):
            panel.imshow(image_at(offset)[region], cmap="gray", vmin=window[0], vmax=window[1])
            panel.set_title(f"--center {center + offset:.2f}", fontweight="normal" if offset else "bold")
            panel.set_axis_off()
    title = f"A part of one slice of {plan.scan.path.name}. The right centre leaves no arcs and no double edges."
    figure.suptitle(title, parse_math=False)
    return figure


def _steps(plan: ScanPlan) -> list[float]:
    """Return the step of each row. The coarsest reaches three standard errors to each side."""
    errors = [estimate.error for estimate in plan.estimates if estimate.name == "center"]
    error = min([*errors, plan.scan.shape[2] / 20])
    finest = _FINEST_STEP * plan.settings.preparing.bin
    count = 1 + max(math.ceil(math.log(max(error, finest) / finest, _ROW_FACTOR)), 1)
    return [finest * _ROW_FACTOR**row for row in reversed(range(count))]


def _busiest_region(image: Array, side: int) -> tuple[slice, slice]:
    """Return the square that holds the most edges."""
    edges = ndimage.gaussian_gradient_magnitude(image, 2.5) ** 2
    middle = np.unravel_index(ndimage.uniform_filter(edges, side, mode="constant").argmax(), image.shape)
    parts = []
    for place, length in zip(middle, image.shape, strict=True):
        first = int(np.clip(place - side // 2, 0, max(length - side, 0)))
        parts.append(as_slice(range(first, first + side)))
    return parts[0], parts[1]

"""Taking back the repair of pixels that may show the sample.

Whatever stands on the axis casts the same shadow in every view, as a dead patch does. The views cannot tell the two
apart, and only once the axis is known can they tell which patches are in question.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.repairs.pixels import DeadPixels, note_pixels, rectangles_of
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import cropped_corner
from tomorecon.reporting.data_faults import PATCH_ON_THE_AXIS

_NEAR_THE_AXIS = 1.0  # columns
_ROWS_TO_SEE_A_POINT = 3


def spare_the_axis(survey: Survey, tilt_deg: float) -> None:
    """Leave unrepaired each patch that lies on the axis and that only the views speak against, and say so."""
    repaired = [pixels for pixels in survey.repaired_pixels.values() if pixels.any()]
    if not repaired:
        return
    every = np.logical_or.reduce(repaired)
    spared = _patches_on_the_axis(survey.suspect_pixels & every, survey.geometry.center, tilt_deg)
    if not spared.any():
        return
    step = next(step for step in survey.steps if isinstance(step, DeadPixels))
    survey.revise(step, replace(step, dead_pixels=rectangles_of(every & ~spared)))
    survey.repaired_pixels = {reason: pixels & ~spared for reason, pixels in survey.repaired_pixels.items()}
    note_pixels(survey)
    row, column = np.argwhere(spared)[0] + cropped_corner(survey.scan)
    survey.warn(PATCH_ON_THE_AXIS.given(count=spared.sum(), row=row, column=column))


def _patches_on_the_axis(pixels: Array, center: float, tilt_deg: float) -> Array:
    """Return the runs of `pixels` [row, ray] that meet the axis in their row."""
    n_rows, n_rays = pixels.shape
    if n_rows >= _ROWS_TO_SEE_A_POINT:  # the detector blurs any object over more than one pixel
        pixels = pixels & (ndimage.correlate(pixels.view(np.uint8), np.ones((3, 3), np.uint8), mode="constant") > 1)
    axis = center + ((n_rows - 1) / 2 - np.arange(n_rows)) * math.tan(math.radians(tilt_deg))
    meets = pixels & (np.abs(np.arange(n_rays) - axis[:, None]) <= _NEAR_THE_AXIS)
    runs = ndimage.label(pixels, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    return np.isin(runs, runs[meets])

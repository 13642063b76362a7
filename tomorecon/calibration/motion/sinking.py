"""The linear test of a slow drift along the axis, where each row is a slice of its own.

Turning keeps the sum of each row. So all that an image can explain of those sums is their mean over the views.
"""

import math

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.acting import FITTED_SIGMAS, VISIBLE_SHIFT
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.motion.drift import slow_terms
from tomorecon.calibration.motion.jitter import rows_keep_their_sums
from tomorecon.calibration.regression import regress
from tomorecon.corrections.steps import by_angle, with_views
from tomorecon.corrections.survey import FEWEST_VIEWS, Survey

_FEWEST_ROWS = 16
_CURVES = 6
_BLUR = 1 / 16  # of the rows. The signature holds for shifts of up to about that


def find_sinking(survey: Survey) -> float:
    """Return the RMS of a slow drift along the axis, in rows, if it is significant and visible. Otherwise it is 0."""
    if len(survey.raw.rows) < _FEWEST_ROWS or not rows_keep_their_sums(survey):
        return 0.0
    tiles = survey.tiles()
    tiles = by_angle(with_views(tiles, survey.selected(tiles.views)))
    n_rows, n_views, n_tiles = tiles.values.shape
    if n_rows < len(survey.raw.rows) or n_views < 2 * FEWEST_VIEWS or any(is_truncated(tiles.values[:: n_rows // 8])):
        return 0.0
    margin = math.ceil(2 * _BLUR * n_rows)  # the blur is one-sided there

    def slopes(weights: Array, order: int) -> Array:
        """The derivative of weighted sums from row to row, [1, view, row]. A change of flux drops out of it."""
        sums = (tiles.values @ weights).T
        return ndimage.gaussian_filter1d(sums, _BLUR * n_rows, order=order, mode="nearest")[None, :, margin:-margin]

    ones = np.ones(n_tiles)
    residual, moments = (
        slopes(weights, order) for weights, order in ((ones, 1), (np.arange(n_tiles) - n_tiles / 2, 2))
    )
    # Hardening scales a view's sums, and a tilt carries matter from row to row by the slope of their first moments.
    free = [residual.mean(axis=1, keepdims=True) * np.linalg.norm(residual, axis=2, keepdims=True), moments]
    residual, *free = (each - each.mean(axis=1, keepdims=True) for each in (residual, *free))
    curves = slow_terms(tiles.views)[:, 1 : 1 + _CURVES]
    curves -= curves.mean(axis=0)
    bend = slopes(ones, 2).mean(axis=1, keepdims=True)
    sizes = []
    for place in range(curves.shape[1]):
        signatures = [-curve[:, None] * bend for curve in np.roll(curves.T, -place, axis=0)]
        sizes.append(regress(residual, signatures[0], [*signatures[1:], *free], float(residual.var())))
    shift = survey.raw.rows.step * float(np.std(curves @ [each.size for each in sizes]))
    is_significant = math.hypot(*(each.significance for each in sizes)) > FITTED_SIGMAS + math.sqrt(_CURVES)
    return shift if is_significant and shift > VISIBLE_SHIFT else 0.0

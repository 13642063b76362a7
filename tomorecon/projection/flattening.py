"""Resampling the views of an arc onto a flat detector, for which FBP is written."""

import numpy as np
from scipy.sparse import csr_array

from tomorecon.arrays import Array
from tomorecon.filters.warp import cubic_weights
from tomorecon.geometry.arc import angular_step, flattened
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.solid import Solid

_BLOCK_VALUES = 2**22  # that are resampled at a time, which bounds the copies


class Flattening:
    """The cubic interpolation of data [row, view, ray] onto the detector of `geometry`, and its transpose.

    The flat detector's rays are nowhere further apart than the arc's, so no detail is skipped.
    """

    def __init__(self, arc: Geometry, dtype: np.dtype) -> None:
        self.geometry = flat = flattened(arc)
        step = angular_step(arc)
        fan = np.arctan((np.arange(flat.n_rays) - flat.center) * step)
        rays = arc.center + fan / step
        self._along_rows = _interpolation(rays[None], arc.n_rays, dtype)
        self._along_columns = None
        if isinstance(arc, Solid):  # a level line of the flat detector bends towards the arc's central row
            heights = np.arange(arc.n_rows) - arc.center_row
            self._along_columns = _interpolation(arc.center_row + np.outer(np.cos(fan), heights), arc.n_rows, dtype)

    def apply(self, data: Array) -> Array:
        result = np.empty((*data.shape[:2], self.geometry.n_rays), data.dtype)
        block = max(_BLOCK_VALUES // result[:, 0].size, 1)
        for first in range(0, data.shape[1], block):
            views = slice(first, first + block)
            values = _times(self._along_rows, data[:, views].transpose(2, 0, 1))
            if self._along_columns is not None:
                values = _times(self._along_columns, values.reshape(-1, values.shape[2])).reshape(values.shape)
            result[:, views] = values.transpose(1, 2, 0)
        return result

    def transpose(self, data: Array) -> Array:
        values = data.transpose(2, 0, 1)
        if self._along_columns is not None:
            values = _times(self._along_columns.T, values.reshape(-1, values.shape[2])).reshape(values.shape)
        return _times(self._along_rows.T, values).transpose(1, 2, 0)


def _times(matrix: csr_array, values: Array) -> Array:
    """Apply `matrix` along the first axis."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _interpolation(places: Array, length: int, dtype: np.dtype) -> csr_array:
    """Return the matrix that takes lines of `length` values to their `places` [line, place]. Their ends go on."""
    below = np.floor(places)
    weights = np.stack(cubic_weights.py_func(places - below), axis=-1)  # type: ignore[attr-defined]
    columns = np.clip(below.astype(int)[..., None] + np.arange(-1, 3), 0, length - 1)
    columns += length * np.arange(len(places))[:, None, None]
    starts = 4 * np.arange(places.size + 1)
    return csr_array((weights.ravel().astype(dtype), columns.ravel(), starts), (places.size, len(places) * length))

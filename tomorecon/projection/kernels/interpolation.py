"""FBP's back-projection: each pixel sums the views, interpolated linearly at its shadow."""

from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry, magnification_of, source_distance_of
from tomorecon.geometry.rays import is_parallel, view_directions
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.kernels.layout import deinterleave, interleave
from tomorecon.projection.kernels.rays import BUNDLE
from tomorecon.projection.kernels.resampling import LARGEST_RATIO, Course, Resampler
from tomorecon.projection.kernels.simd import aligned_empty, convert, floor, load, maximum, minimum, ramp, store
from tomorecon.projection.kernels.sweep import BAND, gather, interpolate

_TILE = BUNDLE  # pixels each way whose shadows in `BAND` views fit the first-level cache


class Interpolator:
    """Back-projects views of `length` bins whose axis is at `center`, and whose first and last bins are 0.

    The image's middle lies at `middle`, which is (x, y) in pixels.
    """

    def __init__(
        self, geometry: Geometry, center: float, length: int, threads: int, middle: tuple[float, float]
    ) -> None:
        self._threads, self._length = threads, length
        rows, columns = geometry.shape
        cos, sin = view_directions(geometry)
        scale = geometry.pixel_size / geometry.ray_spacing * magnification_of(geometry)
        depth, self._fan = geometry.pixel_size / source_distance_of(geometry), not is_parallel(geometry)
        # The shadow of pixel (x, y) is at center + (x cos + y sin) * scale / (1 + (y cos - x sin) * depth).
        self._constants = (center, scale, depth, *middle)
        self._directions = np.column_stack([cos, sin])
        self._resampler = None
        if not self._fan and scale <= LARGEST_RATIO and abs(center) < 1e6:
            start = center + scale * ((middle[1] + (rows - 1) / 2) * sin + (middle[0] - (columns - 1) / 2) * cos)
            one = np.ones_like(cos)
            self._resampler = Resampler(Course(start, -scale * sin, scale * cos), one, one, one, forward=False)
        # Part-filled lanes cost as much as full ones, so a short rest is faster slice by slice.
        self.fewest = 8 if self._resampler else 3

    def backproject(self, views: Array, images: Array, lanes: int) -> None:
        """Overwrite `images` [slice, row, column] with the sum over `views` [slice, view, bin]."""
        if lanes == 1 and self._resampler and views.dtype == np.float32:
            self._resampler.backproject(views[0], images[0], False, False, self._threads)
            return
        packed, n_views = interleave(views, lanes, self._threads), views.shape[1]
        rows, columns = images.shape[1:]
        accumulate = _interpolation_kernel(lanes, self._fan)
        index_type = np.int32 if packed.size < 2**31 else np.int64

        def task(start: int, stop: int) -> None:
            sums = aligned_empty(_TILE * columns * lanes, views.dtype)
            scratch = (aligned_empty(2 * _TILE * BAND, views.dtype), aligned_empty(_TILE * BAND, index_type))
            for top in range(start, stop, _TILE):
                bottom = min(top + _TILE, stop)
                sums.fill(0)
                window = (top, bottom, rows, columns)
                accumulate(sums, window, packed, self._length, self._directions, self._constants, *scratch)
                deinterleave(sums, lanes, images, top * columns, bottom * columns)

        spread(task, rows, self._threads, n_views * rows * columns * max(lanes, 4), _TILE)


@cache
def _interpolation_kernel(lanes: int, fan: bool) -> Callable[..., None]:
    @kernel
    def accumulate(
        sums: Array,
        window: tuple[int, int, int, int],
        views: Array,
        length: int,
        directions: Array,
        constants: tuple[float, float, float, float, float],
        weights: Array,
        places: Array,
    ) -> None:
        top, bottom, rows, columns = window
        center, scale, depth, right, up = constants
        for first in range(0, len(directions), BAND):
            for left in range(0, columns, _TILE):
                x = ramp(_TILE) + (left - (columns - 1) / 2 + right)
                for row in range(top, bottom):
                    y = (rows - 1) / 2 - row + up
                    for member in range(BAND):
                        view = min(first + member, len(directions) - 1)
                        cos, sin = directions[view, 0], directions[view, 1]
                        shadow = x * (cos * scale) + y * sin * scale
                        if fan:
                            zoom = 1.0 / (x * (-sin * depth) + (1.0 + y * cos * depth))
                            shadow = shadow * zoom
                        # Beyond the last view, every pixel looks at a first bin, which is zero.
                        shadow = minimum(maximum(shadow + center, 0.0), length - 1 if view == first + member else 0)
                        below = minimum(floor(shadow), length - 2)
                        share = convert(shadow - below, weights)
                        if fan:
                            weight = convert(zoom * zoom, weights)
                            store(weights, 2 * member * _TILE, weight - weight * share)
                            store(weights, (2 * member + 1) * _TILE, weight * share)
                        else:
                            store(weights, member * _TILE, share)
                        store(places, member * _TILE, (convert(below, places) + view * length) * lanes)
                    for pixel in range(min(_TILE, columns - left)):
                        at = ((row - top) * columns + left + pixel) * lanes
                        if fan:
                            found = gather(views, lanes, places, weights, pixel, 2, lanes)
                        else:
                            found = interpolate(views, lanes, places, weights, pixel, lanes)
                        store(sums, at, load(sums, at, lanes) + found)

    return accumulate

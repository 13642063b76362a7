"""Filtered back-projection for a cone beam, after Feldkamp, Davis and Kress."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from tomorecon.geometry.cone import Cone
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.columns import MARGIN, blank_columns, gather, tile_side
from tomorecon.projection.kernels.layout import transpose
from tomorecon.projection.ramp import FFT_COST, RampFilter
from tomorecon.signals.arrays import Array
from tomorecon.signals.warp import upright_maps, warp

BATCH_VALUES = 2**26  # of the filtered views that are added in one pass over the volume
_FFT_ROWS = 64


def fdk(cone: Cone, chunks: Iterable[Array], window: Callable[[Array], Array], volume: Array, threads: int) -> None:
    """Overwrite the float32 `volume`. `chunks` give all views in order, each as [row, view, ray].

    Above and below the detector, its outer rows go on. That is exact for a sample that goes on unchanged.
    """
    batch = _Batch(cone, window, threads)
    done, fresh = 0, True
    for chunk in chunks:
        while chunk.shape[1]:
            count = min(chunk.shape[1], batch.room - batch.count)
            batch.add(chunk[:, :count], done)
            chunk, done = chunk[:, count:], done + count
            if batch.count == batch.room or done == cone.geometry.n_angles:
                batch.backproject(volume, done - batch.count, fresh)
                fresh = False


def batch_values(cone: Cone) -> int:
    """Return about how many values `fdk` holds beside its volume and its chunk."""
    rows, views, rays = cone.geometry.sinogram_shape
    each = (rows + 3 * MARGIN) * max(2 * rays, 2 * max(cone.geometry.shape[1:]))
    return min(views * each, max(BATCH_VALUES, 8 * each))


def elevation_cosines(cone: Cone) -> Array:
    """Return the cosine of the angle between each upright ray [row, ray] and the source's plane."""
    flat = np.hypot(cone.positions(), cone.geometry.detector_distance)
    return flat / np.hypot(flat, cone.heights()[:, None])


class _Batch:
    """Filtered views, as columns."""

    def __init__(self, cone: Cone, window: Callable[[Array], Array], threads: int) -> None:
        geometry, self._cone, self._threads = cone.geometry, cone, threads
        self._ramp = ramp = RampFilter(cone.plane(), window, np.dtype(np.float32), periodic=False)
        self._cosines = elevation_cosines(cone).astype(np.float32)
        self._map = upright_maps(*cone.tilt(), np.zeros((1, 2))) if geometry.tilt_deg else None
        most = max(BATCH_VALUES // (ramp.length * (geometry.n_rows + 3 * MARGIN)), 8)
        self.room, self.count = math.ceil(geometry.n_angles / math.ceil(geometry.n_angles / most)), 0
        self._columns, self._pitch = blank_columns(self.room * ramp.length, geometry.n_rows, margins=2)
        self._directions = np.column_stack(cone.directions())

    def add(self, views: Array, first: int) -> None:
        """Filter `views`, whose numbers begin with `first`."""
        ramp, pitch, (n_rows, count, n_rays) = self._ramp, self._pitch, views.shape

        def task(start: int, stop: int) -> None:
            padded = np.zeros((_FFT_ROWS, ramp.size), np.float32)
            for index in range(start, stop):
                view, at = views[:, index], MARGIN + (self.count + index) * ramp.length * pitch
                if self._map is not None:
                    view = warp(view[:, None], None, 0, self._map, range(n_rows))[0][:, 0]
                weights = ramp.weights[first + index] * self._cosines
                for top in range(0, n_rows, _FFT_ROWS):
                    part, height = slice(top, top + _FFT_ROWS), min(_FFT_ROWS, n_rows - top)
                    np.multiply(view[part], weights[part], out=padded[:height, ramp.before :][:, :n_rays])
                    lines, shape = ramp.convolve(padded[:height]).reshape(-1), (1, ramp.length, height)
                    transpose(self._columns, (at + top, 0, pitch), lines, (0, 0, ramp.size), shape, False)
                _continue_ends(self._columns, at, ramp.length, pitch, n_rows)

        spread(task, count, self._threads, count * n_rows * ramp.length * FFT_COST)
        self.count += count

    def backproject(self, volume: Array, first: int, fresh: bool) -> None:
        """Add the batch, whose numbers begin with `first`, to `volume`, or overwrite it if it is `fresh`."""
        cone, geometry, (slices, rows, columns) = self._cone, self._cone.geometry, volume.shape
        side, zoom = tile_side(slices), geometry.detector_distance
        tiles = [(top, left) for top in range(0, rows, side) for left in range(0, columns, side)]
        detector = (self._ramp.length, geometry.n_rows, self._pitch)
        places = (geometry.source_distance / geometry.pixel_size, cone.source_slice)
        rays = (zoom / geometry.ray_spacing, geometry.center + self._ramp.before)
        heights = (zoom / geometry.row_spacing, geometry.center_row)
        directions, flat = self._directions[first : first + self.count], volume.reshape(-1)

        def task(start: int, stop: int) -> None:
            sums, stride = blank_columns(side * side, slices, margins=0)
            for top, left in tiles[start:stop]:
                high, wide = min(side, rows - top), min(side, columns - left)
                there, here = (top * columns + left, columns, rows * columns), (MARGIN, wide * stride, stride)
                sums[:] = 0
                corner, shape = (left - (columns - 1) / 2, (rows - 1) / 2 - top), (slices, high, wide)
                _backproject(sums, stride, shape, corner, self._columns, detector, directions, places, rays, heights)
                transpose(flat, there, sums, here, (high, slices, wide), not fresh)

        spread(task, len(tiles), self._threads, self.count * rows * columns * (slices + 64))
        self.count = 0


@kernel
def _continue_ends(columns: Array, at: int, count: int, pitch: int, length: int) -> None:
    for start in range(at, at + count * pitch, pitch):
        above, below = columns[start - MARGIN : start], columns[start + length : start + pitch - MARGIN]
        top, bottom = columns[start], columns[start + length - 1]
        for i in range(len(above)):
            above[i] = top
        for i in range(len(below)):
            below[i] = bottom


@kernel
def _backproject(
    sums: Array, stride: int, shape: tuple[int, int, int], corner: tuple[float, float], views: Array,
    detector: tuple[int, int, int], directions: Array, places: tuple[float, float], rays: tuple[float, float],
    heights: tuple[float, float],
) -> None:  # fmt: skip
    """Add `views` to a tile of voxel columns. `rays` and `heights` hold the bins for a tangent of 1, and the centre."""
    (slices, high, wide), (n_rays, n_rows, pitch), (radius, source_slice) = shape, detector, places
    for view in range(len(directions)):
        cos, sin = directions[view, 0], directions[view, 1]
        for row in range(high):
            for column in range(wide):
                x, y = corner[0] + column, corner[1] - row
                nearness = 1 / (radius - x * sin + y * cos)
                position = (x * cos + y * sin) * nearness * rays[0] + rays[1]
                if not 0 <= position < n_rays - 1:
                    continue
                before, weight, step = int(position), (radius * nearness) ** 2, nearness * heights[0]
                one, weights = MARGIN + (view * n_rays + before) * pitch, (before + 1 - position, position - before)
                gather(
                    sums, MARGIN + (row * wide + column) * stride, slices, views, one, one + pitch, n_rows,
                    (weights[0] * weight, weights[1] * weight), heights[1] - source_slice * step, step, 1, True,
                )  # fmt: skip

"""Filtered back-projection for a cone beam, after Feldkamp, Davis and Kress."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.warp import warp
from tomorecon.geometry.arc import flattened, is_arc
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import Solid, as_solid
from tomorecon.geometry.trajectory import helix_climb
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.columns import MARGIN, blank_columns, gather_split, tile_side
from tomorecon.projection.cone.upright import NO_HELIX, UNSEEN, Helix, Upright, opposite_degree
from tomorecon.projection.flattening import Flattening
from tomorecon.projection.kernels.layout import transpose
from tomorecon.projection.ramp import FFT_COST

BATCH_VALUES = 2**26  # of the filtered views that are added in one pass over the volume
_FFT_ROWS = 64
_SPARE = 6 * MARGIN  # values in a column beside its rows, at most


def fdk(
    geometry: Solid, chunks: Iterable[Array], window: Callable[[Array], Array], volume: Array, threads: int
) -> None:
    """Overwrite the float32 `volume`. `chunks` give all views in order, each as [row, view, ray].

    Above and below the detector, its outer rows go on. That is exact for a sample that goes on unchanged.
    """
    if is_arc(geometry):
        flattening = Flattening(geometry, volume.dtype)
        geometry, chunks = as_solid(flattening.geometry), map(flattening.apply, chunks)
    batch = _Batch(geometry, window, threads)
    done, fresh = 0, True
    for chunk in chunks:
        while chunk.shape[1]:
            count = min(chunk.shape[1], batch.room - batch.count)
            batch.add(chunk[:, :count], done)
            chunk, done = chunk[:, count:], done + count
            if batch.count == batch.room or done == geometry.n_angles:
                batch.backproject(volume, done - batch.count, fresh)
                fresh = False


def batch_values(geometry: Solid) -> int:
    """Return about how many values `fdk` holds beside its volume and its chunk."""
    if is_arc(geometry):  # the resampled chunk is held too
        return 2 * batch_values(flattened(geometry))
    rows, views, rays = geometry.sinogram_shape
    each = (rows + _SPARE) * 2 * max(rays, *geometry.shape[1:]) * (1 if is_circular(geometry) else 2)
    return min(views * each, max(BATCH_VALUES, 8 * each)) + 6 * views * geometry.shape[0] * bool(helix_climb(geometry))


class _Batch:
    """Filtered views, as columns. Each is split into its even and its odd rows."""

    def __init__(self, geometry: Solid, window: Callable[[Array], Array], threads: int) -> None:
        self._upright = upright = Upright(geometry, window, np.dtype(np.float32))
        self._threads, n_views, ramp = threads, geometry.n_angles, upright.ramp
        self._cosines = upright.elevation_cosines(0).astype(np.float32) if np.ptp(upright.views[:, 4]) < 1e-3 else None
        most = max(BATCH_VALUES // (ramp.length * (upright.n_rows + _SPARE)), 8)
        self.room, self.count = math.ceil(n_views / math.ceil(n_views / most)), 0
        self._columns, self._half = blank_columns(2 * self.room * ramp.length, (upright.n_rows + 1) // 2, margins=2)

    def add(self, views: Array, first: int) -> None:
        """Filter `views`, whose numbers begin with `first`."""
        upright, half, count = self._upright, self._half, views.shape[1]
        ramp, n_rows, n_rays = upright.ramp, upright.n_rows, upright.n_rays

        def task(start: int, stop: int) -> None:
            padded = np.zeros((_FFT_ROWS, ramp.size), np.float32)
            for index, number in enumerate(range(first + start, first + stop), start):
                view, at = views[:, index], MARGIN + (self.count + index) * ramp.length * 2 * half
                if upright.maps is not None:
                    view = warp(view[:, None], None, 0, upright.maps[[number]], range(n_rows), 1, n_rays)[0][:, 0]
                cosines = upright.elevation_cosines(number) if self._cosines is None else self._cosines
                weights = ramp.weights[number] * cosines
                for top in range(0, n_rows, _FFT_ROWS):
                    part, height = slice(top, top + _FFT_ROWS), min(_FFT_ROWS, n_rows - top)
                    np.multiply(view[part], weights[part], out=padded[:height, ramp.before :][:, :n_rays])
                    lines = ramp.convolve(padded[:height]).reshape(-1)
                    for odd in (0, 1):
                        there, here = (at + odd * half + top // 2, 0, 2 * half), (odd * ramp.size, 0, 2 * ramp.size)
                        transpose(self._columns, there, lines, here, (1, ramp.length, (height + 1 - odd) // 2), False)
                _continue_ends(self._columns, at, ramp.length, half, n_rows)

        spread(task, count, self._threads, count * n_rows * ramp.length * FFT_COST)
        self.count += count

    def backproject(self, volume: Array, first: int, fresh: bool) -> None:
        """Add the batch, whose numbers begin with `first`, to `volume`, or overwrite it if it is `fresh`."""
        upright, (slices, rows, columns), own = self._upright, volume.shape, slice(first, first + self.count)
        side, flat, (_, axis_row, axis_column) = tile_side(slices), volume.reshape(-1), upright.axis_place
        tiles = [(top, left) for top in range(0, rows, side) for left in range(0, columns, side)]
        detector = (upright.ramp.length, (upright.n_rows + 1) // 2, self._half)
        scales = (upright.radius, 1 / upright.pitch, upright.center + upright.ramp.before, 1 / upright.drop)
        helix = upright.helix or NO_HELIX
        helix, add = helix._replace(own=helix.own[own], spans=helix.spans[own]), _backprojection(bool(upright.helix))

        def task(start: int, stop: int) -> None:
            sums, stride = blank_columns(side * side + 1, slices, margins=0)  # the last one is scratch
            for top, left in tiles[start:stop]:
                high, wide = min(side, rows - top), min(side, columns - left)
                there, here = (top * columns + left, columns, rows * columns), (MARGIN, wide * stride, stride)
                sums[:] = 0
                corner, shape = (left - axis_column, axis_row - top), (slices, high, wide)
                add(sums, stride, shape, corner, self._columns, detector, upright.views[own], scales, helix)
                transpose(flat, there, sums, here, (high, slices, wide), not fresh)

        spread(task, len(tiles), self._threads, self.count * rows * columns * (slices + 64))
        self.count = 0


@kernel
def _continue_ends(columns: Array, at: int, count: int, half: int, n_rows: int) -> None:
    for even in range(at, at + 2 * count * half, 2 * half):
        top, bottom = columns[even], columns[even + (n_rows - 1) % 2 * half + (n_rows - 1) // 2]
        for start, length in ((even, (n_rows + 1) // 2), (even + half, n_rows // 2)):
            above, below = columns[start - MARGIN : start], columns[start + length : start + half - MARGIN]
            for i in range(len(above)):
                above[i] = top
            for i in range(len(below)):
                below[i] = bottom


@cache
def _backprojection(helical: bool) -> Callable[..., None]:
    @kernel
    def add(
        sums: Array, stride: int, shape: tuple[int, int, int], corner: tuple[float, float], views: Array,
        detector: tuple[int, int, int], poses: Array, scales: tuple[float, float, float, float], helix: Helix,
    ) -> None:  # fmt: skip
        """Add `views` to a tile of voxel columns. The `poses` are `Upright.views`."""
        (slices, high, wide), (n_rays, length, half), (usual_radius, rays, center, rows) = shape, detector, scales
        scratch = MARGIN + high * wide * stride
        for view in range(len(poses)):
            cos, sin, radius = poses[view, 0], poses[view, 1], poses[view, 2]
            level, level_row = poses[view, 3], poses[view, 4]
            first, end = (helix.spans[view, 0], helix.spans[view, 1]) if helical else (0, slices)
            for row in range(high if end > first else 0):
                for column in range(wide):
                    x, y = corner[0] + column, corner[1] - row
                    nearness = 1 / (radius - x * sin + y * cos)
                    tangent = (x * cos + y * sin) * nearness
                    position = tangent * rays + center
                    if not 0 <= position < n_rays - 1:
                        continue
                    before, weight, step = int(position), radius * usual_radius * nearness**2, nearness * rows
                    one, to = MARGIN + (view * n_rays + before) * 2 * half, MARGIN + (row * wide + column) * stride
                    weights = (before + 1 - position) * weight, (position - before) * weight
                    start, into = level_row + (first - level) * step, scratch if helical else to
                    gather_split(sums, into, end - first, views, one, half, length, weights, start, step)
                    if helical:
                        opposite = opposite_degree(poses[view, 5], tangent)
                        seen, other = helix.seen[round(poses[view, 5]) % 360, first:], helix.seen[opposite, first:]
                        own, values, target = (
                            helix.own[view, first:end],
                            sums[scratch : scratch + stride],
                            sums[to + first :],
                        )
                        for k in range(len(own)):
                            target[k] += values[k] * own[k] / (seen[k] + other[k] + np.float32(UNSEEN))
                        for k in range(min(len(own) + MARGIN, stride)):  # whole vectors were written
                            values[k] = 0

    return add

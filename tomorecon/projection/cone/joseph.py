"""The fast projector for a cone beam: the linear model in float32.

A ray crosses each line of voxel columns once, and there takes the bilinear mean of four voxels. The grid is swept in
tiles that stay in cache. Threads share out the views of a projection and the tiles of a back-projection, so each
sum is taken in one order.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.machine.compiled import inlined, kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.columns import MARGIN, blank_columns, gather, scatter, tile_side
from tomorecon.projection.cone.orbit import Orbit, course, secants
from tomorecon.projection.kernels.layout import COPY_COST, transpose
from tomorecon.projection.kernels.rays import NEGLIGIBLE
from tomorecon.signals.arrays import Array

_GROUP_VALUES = 2**22  # of the views that are projected in one pass over the volume


class JosephProjector:
    """With a tilt, it gives products only. Without, also those of the entries' squares and counts."""

    def __init__(self, orbit: Orbit, threads: int) -> None:
        self._orbit, self._threads = orbit, threads
        self._lengths = (secants(orbit) * orbit.pixel_size).astype(np.float32)
        self._side = tile_side(orbit.shape[0])
        _, rows, columns = orbit.shape
        self._tiles = np.array(
            [
                (top, min(top + self._side, rows), left, min(left + self._side, columns))
                for top in range(0, rows, self._side)
                for left in range(0, columns, self._side)
            ]
        )
        self._work = len(orbit.views) * rows * columns * (orbit.shape[0] + 64)

    def project(self, volume: Array, data: Array, power: int = 1) -> None:
        """Overwrite `data` [row, view, ray] with the projection of `volume`."""
        orbit, sweep, lengths = self._orbit, _sweep_kernel(False, power), self._lengths**power
        (slices, rows, columns), n_views = orbit.shape, len(orbit.views)
        voxels, stride = blank_columns((rows + 2) * (columns + 2), slices)  # with a border of empty columns
        walk = (MARGIN + (columns + 3) * stride, (columns + 2) * stride, stride)
        lines = voxels[MARGIN : MARGIN + (rows + 2) * walk[1]].reshape(rows + 2, -1)
        lines[0] = lines[-1] = 0

        def pack(start: int, stop: int) -> None:
            for row in range(start, stop):
                lines[row + 1] = 0
                to, at = (walk[0] + row * walk[1], 0, stride), (row * columns, 0, rows * columns)
                transpose(voxels, to, volume.reshape(-1), at, (1, columns, slices), False)

        most = max(_GROUP_VALUES // lengths.size, 8)
        groups = min(-(-n_views // (2 * self._threads * most)) * 2 * self._threads, n_views)
        cuts = np.arange(groups + 1) * n_views // groups

        def task(start: int, stop: int) -> None:
            sums, pitch = blank_columns(-(-n_views // groups) * orbit.n_columns, orbit.n_rows)
            upright = np.empty_like(lengths)
            for first, end in zip(cuts[start:stop], cuts[start + 1 : stop + 1], strict=True):
                sums[:] = 0
                sweep(orbit, self._tiles, voxels, walk, sums, pitch, first, end)
                for view in range(first, end):
                    at = (MARGIN + (view - first) * orbit.n_columns * pitch, 0, pitch)
                    transpose(upright.reshape(-1), (0, 0, orbit.n_columns), sums, at, (1, *upright.shape), False)
                    _to_pixels(data, view, upright, lengths, orbit.shifts)

        spread(pack, rows, self._threads, COPY_COST * volume.size)
        spread(task, groups, self._threads, self._work)

    def backproject(self, data: Array, volume: Array, power: int = 1) -> None:
        """Overwrite `volume` with the back-projection of `data`."""
        orbit, sweep, lengths = self._orbit, _sweep_kernel(True, power), self._lengths**power
        (slices, rows, columns), n_views, side = orbit.shape, len(orbit.views), self._side
        views, pitch = blank_columns(n_views * orbit.n_columns, orbit.n_rows)

        def pack(start: int, stop: int) -> None:
            upright, size = np.empty_like(lengths), orbit.n_columns * pitch
            for view in range(start, stop):
                _from_pixels(data, view, upright, lengths, orbit.shifts)
                views[MARGIN + view * size :][:size] = 0
                at, shape = (0, 0, orbit.n_columns), (1, *upright.shape[::-1])
                transpose(views, (MARGIN + view * size, 0, pitch), upright.reshape(-1), at, shape, False)

        def task(start: int, stop: int) -> None:
            sums, stride = blank_columns((side + 2) ** 2, slices)  # the border takes what belongs to other tiles
            inside = (MARGIN + (side + 3) * stride, (side + 2) * stride, stride)
            for index in range(start, stop):
                top, bottom, left, right = self._tiles[index].tolist()
                sums[:] = 0
                walk = (inside[0] - top * inside[1] - left * stride, *inside[1:])
                sweep(orbit, self._tiles[index : index + 1], sums, walk, views, pitch, 0, n_views)
                to, shape = (top * columns + left, columns, rows * columns), (bottom - top, slices, right - left)
                transpose(volume.reshape(-1), to, sums, inside, shape, False)

        spread(pack, n_views, self._threads, COPY_COST * data.size)
        spread(task, len(self._tiles), self._threads, self._work)


@kernel
def _to_pixels(data: Array, view: int, upright: Array, lengths: Array, shifts: Array) -> None:
    for row in range(len(upright)):
        whole = int(shifts[row])
        share, pixels = np.float32(shifts[row] - whole), data[row, view]
        sums, scale, next_sums, next_scale = (
            upright[row, whole:],
            lengths[row, whole:],
            upright[row, whole + 1 :],
            lengths[row, whole + 1 :],
        )
        for ray in range(len(pixels)):
            pixels[ray] = (np.float32(1) - share) * sums[ray] * scale[ray] + share * next_sums[ray] * next_scale[ray]


@kernel
def _from_pixels(data: Array, view: int, upright: Array, lengths: Array, shifts: Array) -> None:
    for row in range(len(upright)):
        whole = int(shifts[row])
        share, pixels, line = np.float32(shifts[row] - whole), data[row, view], upright[row]
        own, beside, scale = line[whole:], line[whole + 1 :], lengths[row]
        for column in range(len(line)):
            line[column] = 0
        for ray in range(len(pixels)):
            own[ray] = (np.float32(1) - share) * pixels[ray]
        for ray in range(len(pixels)):
            beside[ray] += share * pixels[ray]
        for column in range(len(line)):
            line[column] *= scale[column]


@inlined
def _shadow(orbit: Orbit, view: int, top: int, bottom: int, left: int, right: int) -> tuple[int, int]:
    """Return the first and the end of the upright columns whose rays may touch a tile."""
    cos, sin = orbit.views[view, 0], orbit.views[view, 1]
    low, high = math.inf, -math.inf
    for row in (top - 1, bottom):
        for column in (left - 1, right):
            x, y = column - (orbit.shape[2] - 1) / 2, (orbit.shape[1] - 1) / 2 - row
            depth = orbit.radius - x * sin + y * cos
            if depth < 1e-3:
                return 0, orbit.n_columns
            place = ((x * cos + y * sin) / depth - orbit.left) / orbit.pitch
            low, high = min(low, place), max(high, place)
    return int(min(max(low, 0.0), orbit.n_columns)), int(max(min(high + 1, orbit.n_columns), 0.0))


@cache
def _sweep_kernel(adjoint: bool, power: int) -> Callable[..., None]:
    @kernel
    def sweep(
        orbit: Orbit, tiles: Array, voxels: Array, walk: tuple[int, int, int], views: Array, pitch: int,
        first_view: int, end_view: int,
    ) -> None:  # fmt: skip
        slices, rows, columns = orbit.shape
        for tile in range(len(tiles)):
            top, bottom, left, right = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3]
            for view in range(first_view, end_view):
                first, end = _shadow(orbit, view, top, bottom, left, right)
                for upright in range(first, end):
                    across = orbit.left + upright * orbit.pitch
                    steep, start, slope, depth, deepening = course(orbit, view, across)
                    lines, low, high = ((top, bottom), left, right) if steep else ((left, right), top, bottom)
                    along, beside = (walk[1], walk[2]) if steep else (walk[2], walk[1])
                    if not adjoint and high < (columns if steep else rows):
                        high -= 1  # a crossing between two tiles is read once, by the second
                    at = MARGIN + ((view - first_view) * orbit.n_columns + upright) * pitch
                    up, length = orbit.top + across * orbit.lean, abs(deepening)
                    for line in range(lines[0], lines[1]):
                        position, distance = start + line * slope, depth + line * deepening
                        if not (low - 1 <= position < high and distance > 1e-3):
                            continue
                        before = math.floor(position)
                        near, far = before + 1 - position, position - before
                        if power == 0:
                            weights = (1.0 * (near > NEGLIGIBLE), 1.0 * (far > NEGLIGIBLE))
                        else:
                            weights = ((near * length) ** power, (far * length) ** power)
                        one = walk[0] + line * along + before * beside
                        level, step = orbit.source_slice - distance * up, distance * orbit.drop
                        if adjoint:
                            scatter(
                                voxels, one, one + beside, slices, views, at, orbit.n_rows, weights, level, step, power
                            )
                        else:
                            gather(
                                views, at, orbit.n_rows, voxels, one, one + beside, slices, weights, level, step,
                                power, False,
                            )  # fmt: skip

    return sweep

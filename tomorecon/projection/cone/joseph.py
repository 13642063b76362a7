"""The fast projector for a cone beam: the linear model in float32.

A ray crosses each line of voxel columns once, and there takes the bilinear mean of four voxels. The grid is swept in
tiles that stay in cache. Threads share out the views of a projection and the tiles of a back-projection, so each
sum is taken in one order.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.columns import MARGIN, blank_columns, gather, scatter, tile_side
from tomorecon.projection.cone.orbit import (
    COLUMN,
    COS,
    DROP,
    LEFT,
    PITCH,
    ROW,
    SIN,
    SLICE,
    TOP,
    Orbit,
    column_tangent,
    course,
    virtual_place,
)
from tomorecon.projection.kernels.layout import COPY_COST, transpose
from tomorecon.projection.kernels.rays import NEGLIGIBLE

_GROUP_VALUES = 2**22  # of the views that are projected in one pass over the volume


class JosephProjector:
    """It gives products. Where no pixel is interpolated, it also gives those of the entries' squares and counts."""

    def __init__(self, orbit: Orbit, threads: int) -> None:
        self._orbit, self._threads = orbit, threads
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
        orbit, sweep = self._orbit, _sweep_kernel(False, power)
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

        most = max(_GROUP_VALUES // (orbit.virtual_rows * orbit.virtual_columns), 8)
        groups = min(-(-n_views // (2 * self._threads * most)) * 2 * self._threads, n_views)
        cuts = np.arange(groups + 1) * n_views // groups

        def task(start: int, stop: int) -> None:
            sums, pitch = blank_columns(-(-n_views // groups) * orbit.virtual_columns, orbit.virtual_rows)
            upright = np.empty((orbit.virtual_rows, orbit.virtual_columns), np.float32)
            for first, end in zip(cuts[start:stop], cuts[start + 1 : stop + 1], strict=True):
                sums[:] = 0
                sweep(orbit, self._tiles, voxels, walk, sums, pitch, first, end)
                for view in range(first, end):
                    at = (MARGIN + (view - first) * orbit.virtual_columns * pitch, 0, pitch)
                    transpose(upright.reshape(-1), (0, 0, orbit.virtual_columns), sums, at, (1, *upright.shape), False)
                    _lengthen(orbit, view, upright, power)
                    _exchange_kernel(False)(orbit, view, data, upright)

        spread(pack, rows, self._threads, COPY_COST * volume.size)
        spread(task, groups, self._threads, self._work)

    def backproject(self, data: Array, volume: Array, power: int = 1) -> None:
        """Overwrite `volume` with the back-projection of `data`."""
        orbit, sweep = self._orbit, _sweep_kernel(True, power)
        (slices, rows, columns), n_views, side = orbit.shape, len(orbit.views), self._side
        views, pitch = blank_columns(n_views * orbit.virtual_columns, orbit.virtual_rows)

        def pack(start: int, stop: int) -> None:
            upright, size = (
                np.empty((orbit.virtual_rows, orbit.virtual_columns), np.float32),
                orbit.virtual_columns * pitch,
            )
            for view in range(start, stop):
                upright.fill(0)
                _exchange_kernel(True)(orbit, view, data, upright)
                _lengthen(orbit, view, upright, power)
                views[MARGIN + view * size :][:size] = 0
                at, shape = (0, 0, orbit.virtual_columns), (1, *upright.shape[::-1])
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
def _lengthen(orbit: Orbit, view: int, upright: Array, power: int) -> None:
    """Multiply each virtual ray by its length for a step along the central ray, to the `power`."""
    left, pitch, size = (
        np.float32(orbit.views[view, LEFT]),
        np.float32(orbit.views[view, PITCH]),
        np.float32(orbit.pixel_size),
    )
    if orbit.curved:  # the sweep has given each column its secant
        left = pitch = np.float32(0)
    for row in range(len(upright) if power else 0):
        line, up = upright[row], np.float32(orbit.views[view, TOP] - row * orbit.views[view, DROP])
        for column in range(len(line)):
            across = left + np.float32(np.int32(column)) * pitch
            rise = up + across * np.float32(orbit.lean)
            length = size * np.sqrt(np.float32(1) + across * across + rise * rise)
            line[column] *= length * length if power == 2 else length


@cache
def _exchange_kernel(adjoint: bool) -> Callable[..., None]:
    """Return the kernel that interpolates a view's pixels from the virtual detector, or adds them to it."""

    @kernel
    def exchange(orbit: Orbit, view: int, data: Array, upright: Array) -> None:
        (n_rows, n_columns), maps = upright.shape, orbit.maps
        shifted = maps[view, 0, 2] == 0 and maps[view, 1, 2] == 1 and maps[view, 2, 2] == 0 and maps[view, 2, 1] == 0
        shifted = shifted and orbit.bend.step == 0
        for row in range(orbit.n_rows):
            pixels, (down, right) = data[row, view], virtual_place(orbit, view, row, 0)
            if shifted and down % 1 == 0 and 0 <= down < n_rows and 0 <= right < n_columns - len(pixels):
                far = np.float32(right % 1)  # the whole row is only moved sideways, which vector lanes can do
                near, own, beside = (
                    np.float32(1) - far,
                    upright[int(down), int(right) :],
                    upright[int(down), int(right) + 1 :],
                )
                for ray in range(len(pixels)):
                    if adjoint:
                        own[ray] += near * pixels[ray]
                    else:
                        pixels[ray] = near * own[ray] + far * beside[ray]
                for ray in range(len(pixels) if adjoint else 0):
                    beside[ray] += far * pixels[ray]
                continue
            for ray in range(len(pixels)):
                (down, right), total = virtual_place(orbit, view, row, ray), np.float32(0)
                if 0 <= down <= n_rows - 1 and 0 <= right <= n_columns - 1:
                    i, j = int(down), int(right)
                    low, far = np.float32(down - i), np.float32(right - j)
                    for line, share in ((i, np.float32(1) - low), (min(i + 1, n_rows - 1), low)):
                        one, other = (
                            np.uint64(line * n_columns + j),
                            np.uint64(line * n_columns + min(j + 1, n_columns - 1)),
                        )
                        if adjoint:
                            upright.flat[one] += share * (np.float32(1) - far) * pixels[ray]
                            upright.flat[other] += share * far * pixels[ray]
                        else:
                            total += share * (upright.flat[one] + far * (upright.flat[other] - upright.flat[one]))
                if not adjoint:
                    pixels[ray] = total

    return exchange


@inlined
def _shadow(orbit: Orbit, view: int, top: int, bottom: int, left: int, right: int) -> tuple[int, int]:
    """Return the first and the end of the virtual columns whose rays may touch a tile."""
    cos, sin, count = orbit.views[view, COS], orbit.views[view, SIN], orbit.virtual_columns
    low, high = math.inf, -math.inf
    for row in (top - 1, bottom):
        for column in (left - 1, right):
            x, y = column - orbit.views[view, COLUMN], orbit.views[view, ROW] - row
            depth = y * cos - x * sin
            if depth < 1e-3:
                return 0, count
            across = (x * cos + y * sin) / depth
            if orbit.curved:
                across = math.atan(across)
            place = (across - orbit.views[view, LEFT]) / orbit.views[view, PITCH]
            low, high = min(low, place), max(high, place)
    return int(min(max(low, 0.0), count)), int(max(min(high + 1, count), 0.0))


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
                source = orbit.views[view, SLICE]
                for upright in range(first, end):
                    across, secant = column_tangent(orbit, view, upright)
                    drop = orbit.views[view, DROP] * secant
                    steep, start, slope, depth, deepening = course(orbit, view, across)
                    lines, low, high = ((top, bottom), left, right) if steep else ((left, right), top, bottom)
                    along, beside = (walk[1], walk[2]) if steep else (walk[2], walk[1])
                    if not adjoint and high < (columns if steep else rows):
                        high -= 1  # a crossing between two tiles is read once, by the second
                    at = MARGIN + ((view - first_view) * orbit.virtual_columns + upright) * pitch
                    up, length = orbit.views[view, TOP] * secant + across * orbit.lean, abs(deepening) * secant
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
                        level, step = source - distance * up, distance * drop
                        if adjoint:
                            scatter(
                                voxels,
                                one,
                                one + beside,
                                slices,
                                views,
                                at,
                                orbit.virtual_rows,
                                weights,
                                level,
                                step,
                                power,
                            )
                        else:
                            gather(
                                views, at, orbit.virtual_rows, voxels, one, one + beside, slices, weights, level, step,
                                power
                            )  # fmt: skip

    return sweep

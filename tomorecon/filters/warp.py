"""Resampling views, so that the axis stands upright and still."""

import math

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.machine.threads import spread


def upright_maps(pivot: tuple[float, float], tilt_deg: float, aspect: float, shifts: Array) -> Array:
    """Return where each view holds the upright pixel (row, ray): ``maps[view] @ (1, row, ray)``, shape (n, 2, 3).

    The axis passes through the `pivot` (row, ray). `shifts` say how far each picture lies to the right and down.
    A pixel is `aspect` times as high as it is wide.
    """
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    maps = np.empty((len(shifts), 2, 3))
    maps[:, :, 1:] = turn = np.array([[cos, sin / aspect], [-sin * aspect, cos]])
    maps[:, :, 0] = pivot - turn @ pivot + shifts[:, ::-1]
    return maps


def with_divisor(maps: Array) -> Array:
    """Return `maps` as homographies, shape (n, 3, 3)."""
    return np.concatenate([maps, np.broadcast_to([1.0, 0, 0], (len(maps), 1, 3))], axis=1)[:, :3].copy()


def warp(
    values: Array, bad: Array | None, first_row: int, maps: Array, rows: range, threads: int = 1, n_rays: int = 0
) -> tuple[Array, Array]:
    """Interpolate `rows` of each view by cubic convolution. `values` and `bad` are [row, view, ray] from `first_row`.

    A map with a third line is a homography: that line gives the divisor of the other two.
    A pixel is bad if it lies near a bad one, or well beyond the sides. Above and below, the last rows go on.
    """
    shape, maps = (len(rows), values.shape[1], n_rays or values.shape[2]), with_divisor(maps)
    result, marks = np.empty(shape, np.float32), np.empty(shape, bool)
    sources = (
        np.ascontiguousarray(values, np.float32),
        np.zeros(values.shape, bool) if bad is None else np.ascontiguousarray(bad),
    )

    def task(start: int, stop: int) -> None:
        _warp(result, marks, *sources, maps, first_row, rows.start, rows.step, start, stop)

    spread(task, shape[1], threads, 60 * result.size)
    return result, marks


@inlined
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Keys's kernel, which is exact for parabolas."""
    u = 1 - t
    return -0.5 * t * u * u, 1 + t * t * (1.5 * t - 2.5), 1 + u * u * (1.5 * u - 2.5), -0.5 * u * t * t


@kernel
def _warp(
    result: Array,
    marks: Array,
    values: Array,
    bad: Array,
    maps: Array,
    first_row: int,
    top: int,
    step: int,
    start: int,
    stop: int,
) -> None:
    last_row, last_ray = values.shape[0] - 1, values.shape[2] - 1
    for view in range(start, stop):
        for index in range(len(result)):
            row = top + index * step
            for ray in range(result.shape[2]):
                scale = 1 / max(maps[view, 2, 0] + maps[view, 2, 1] * row + maps[view, 2, 2] * ray, 1e-12)
                y = (maps[view, 0, 0] + maps[view, 0, 1] * row + maps[view, 0, 2] * ray) * scale
                x = (maps[view, 1, 0] + maps[view, 1, 1] * row + maps[view, 1, 2] * ray) * scale
                y, x = min(max(y, -1e9), 1e9), min(max(x, -1e9), 1e9)
                i, j = math.floor(y), math.floor(x)
                down, across = cubic_weights(y - i), cubic_weights(x - j)
                total, spoilt = 0.0, 0.0
                for k in range(4):
                    source = np.uint64(min(max(i + k - 1 - first_row, 0), last_row))
                    for m in range(4):
                        column, weight = np.uint64(min(max(j + m - 1, 0), last_ray)), down[k] * across[m]
                        total += weight * values[source, view, column]
                        spoilt += weight * bad[source, view, column]
                result[index, view, ray] = total
                marks[index, view, ray] = spoilt > 0.2 or not -2 < x < last_ray + 2

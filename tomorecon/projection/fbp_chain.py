"""FBP as a chain of linear steps, each with its transpose. That gives its adjoint, and FDK in float64.

`fbp` is the fast way through the same steps, and a test holds the two together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tomorecon.arrays import Array
from tomorecon.errors.checks import choose
from tomorecon.filters.warp import cubic_weights
from tomorecon.geometry.arc import is_arc
from tomorecon.geometry.base import Geometry, magnification_of, source_distance_of
from tomorecon.geometry.rays import view_directions
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.upright import NO_HELIX, UNSEEN, Helix, Upright, opposite_degree
from tomorecon.projection.fbp import fbp
from tomorecon.projection.flattening import Flattening
from tomorecon.projection.ramp import FFT_COST, FILTERS, RampFilter


class LinearMap(NamedTuple):
    """A linear map of data [row, view, ray]. Neither direction changes its argument."""

    apply: Callable[[Array], Array]
    transpose: Callable[[Array], Array]


class FbpChain:
    """FBP with the linear model and its adjoint, on stacks of the geometry's sinograms and images, in `dtype`."""

    def __init__(self, geometry: Geometry, filter: str, dtype: np.dtype, threads: int) -> None:
        self._geometry, self._filter, self._dtype, self._threads = geometry, filter, dtype, threads
        window, self._coupled = choose("filter", filter, FILTERS), is_coupled(geometry)
        flattening = Flattening(geometry, dtype) if is_arc(geometry) else None
        geometry = flattening.geometry if flattening else geometry
        upright = Upright(as_solid(geometry), window, dtype) if self._coupled else None
        ramp = upright.ramp if upright else RampFilter(geometry, window, dtype, False)
        self._steps = [
            *([LinearMap(flattening.apply, flattening.transpose)] if flattening else []),
            *(_before_the_filter(upright, geometry.sinogram_shape, dtype) if upright else []),
            _weighting(ramp.weights),
            _filtering(ramp, (upright or geometry).n_rays, not upright, threads),
            _backprojection(geometry, upright, ramp, threads),
        ]

    def apply(self, sinograms: Array) -> Array:
        if self._coupled and self._dtype == np.float64:  # `fbp` would compute in float32
            return self._through([step.apply for step in self._steps], sinograms)
        return fbp(self._geometry, sinograms, filter=self._filter, dtype=self._dtype, threads=self._threads)

    def transpose(self, images: Array) -> Array:
        return self._through([step.transpose for step in reversed(self._steps)], images)

    def _through(self, maps: list[Callable[[Array], Array]], stack: Array) -> Array:
        if stack.ndim == 4:
            return np.stack([self._through(maps, one) for one in stack])
        for linear in maps:  # a stack of slices passes as the rows of one problem
            stack = linear(stack)
        return np.ascontiguousarray(stack)


def _before_the_filter(upright: Upright, shape: tuple[int, ...], dtype: np.dtype) -> list[LinearMap]:
    """Return the steps that FDK adds: the views are turned upright, and each ray is weighted by its elevation."""
    views = range(shape[1] if np.ptp(upright.views[:, 4]) else 1)
    steps = [_weighting(np.stack([upright.elevation_cosines(view).astype(dtype) for view in views], axis=1))]
    if (maps := upright.maps) is None:
        return steps
    pixels = np.stack([np.ones((upright.n_rows, upright.n_rays)), *np.indices((upright.n_rows, upright.n_rays))])

    def resampling(view: int) -> LinearMap:
        places = np.tensordot(maps[view], pixels, 1)
        return _resampling(np.clip(places[:2] / np.maximum(places[2], 1e-12), -1e9, 1e9), shape[::2], dtype)

    def by_view(direction: int) -> Callable[[Array], Array]:
        return lambda data: np.hstack([resampling(view)[direction](data[:, [view]]) for view in range(shape[1])])

    return [resampling(0) if np.allclose(maps, maps[0], 0, 1e-12) else LinearMap(by_view(0), by_view(1)), *steps]


def _resampling(places: Array, shape: tuple[int, ...], dtype: np.dtype) -> LinearMap:
    """Interpolate each view, of `shape`, as `warp` does. `places` [2, row, ray] hold each new pixel's row and ray."""
    below, count = np.floor(places.reshape(2, -1)), places[0].size
    down, across = np.stack(cubic_weights.py_func(places.reshape(2, -1) - below), axis=-1)  # type: ignore[attr-defined]
    rows, rays = np.clip(below.astype(int)[..., None] + np.arange(-1, 3), 0, np.reshape(shape, (2, 1, 1)) - 1)
    entries, columns = down[:, :, None] * across[:, None], rows[:, :, None] * shape[1] + rays[:, None]
    matrix = csr_array(
        (entries.ravel().astype(dtype), columns.ravel(), 16 * np.arange(count + 1)), (count, shape[0] * shape[1])
    )

    def by(matrix: csr_array, result: tuple[int, ...]) -> Callable[[Array], Array]:
        return lambda data: (
            (matrix @ data.swapaxes(1, 2).reshape(matrix.shape[1], -1)).reshape(*result, -1).swapaxes(1, 2)
        )

    return LinearMap(by(matrix, places.shape[1:]), by(matrix.T, shape))


def _weighting(weights: Array) -> LinearMap:
    return LinearMap(lambda data: data * weights, lambda data: data * weights)


def _filtering(ramp: RampFilter, n_rays: int, zero_ends: bool, threads: int) -> LinearMap:
    """Convolve each line with the ramp, which is symmetric. The result reaches past the detector."""
    detector, reached = slice(ramp.before, ramp.before + n_rays), slice(int(zero_ends), ramp.length - zero_ends)

    def convolve(data: Array, source: slice, target: slice) -> Array:
        result = np.empty((*data.shape[:2], target.stop - target.start), data.dtype)

        def task(start: int, stop: int) -> None:
            padded = np.zeros((data.shape[1], ramp.size), data.dtype)
            for row in range(start, stop):
                padded[:, source] = data[row]
                result[row] = ramp.convolve(padded)[:, target]

        spread(task, len(data), threads, result.size * FFT_COST)
        return result

    return LinearMap(
        lambda data: np.pad(convolve(data, detector, reached), [(0, 0), (0, 0), (reached.start,) * 2]),
        lambda data: convolve(data[..., reached], reached, detector),
    )


def _matrices(geometry: Geometry, upright: Upright | None, before: int) -> Array:
    """Return [view, 3, 4]: from a voxel's (column, row, slice, 1) to (ray, row, 1) of its shadow, times its depth.

    The depth is the distance from the source over that of the axis. Rays are counted on the filtered line.
    """
    pixel = geometry.pixel_size
    row, column = upright.axis_place[1:] if upright else (np.array(geometry.shape) - 1) / 2
    x, y, z, one = np.array([[1, 0, 0, -column], [0, -1, 0, row], [0, 0, 1, 0], [0, 0, 0, 1]])
    if upright is None:
        cos, sin = (part[:, None] for part in view_directions(geometry))
        depth = one + (y * cos - x * sin) * pixel / source_distance_of(geometry)
        ray = (x * cos + y * sin) * pixel * magnification_of(geometry) / geometry.ray_spacing + (
            geometry.center + before
        ) * depth
        return np.stack([ray, 0 * depth, depth], axis=1)
    cos, sin, radius, level, level_row = upright.views.T[:5, :, None]
    depth = radius * one + y * cos - x * sin
    ray = (x * cos + y * sin) / upright.pitch + (upright.center + before) * depth
    rows = (z - level * one) / upright.drop + level_row * depth
    return np.stack([ray, rows, depth], axis=1) / np.sqrt(radius * upright.radius)[..., None]


def _backprojection(geometry: Geometry, upright: Upright | None, ramp: RampFilter, threads: int) -> LinearMap:
    """Give each voxel the sum of the views at its shadow, over the square of its depth. The detector is upright."""
    matrices, shape, coupled = _matrices(geometry, upright, ramp.before), geometry.shape, bool(upright)
    n_views, rows, helix = len(matrices), shape[-2], (upright and upright.helix) or NO_HELIX
    angles, (zero, pitch) = (
        np.array(geometry.angles_deg),
        (upright.center + ramp.before, upright.pitch) if upright else (0, 0),
    )

    def run(volume: Array, views: Array, transposed: bool) -> None:
        # Each thread has its own part of the result: some views, or some rows of the image.
        def task(start: int, stop: int) -> None:
            window = (start, stop, 0, rows) if transposed else (0, n_views, start, stop)
            _exchange(volume, views, matrices, window, coupled, transposed, helix, angles, (float(zero), float(pitch)))

        spread(task, n_views if transposed else rows, threads, 8 * n_views * volume.size)

    def apply(data: Array) -> Array:
        volume = np.zeros((*shape[-2:], shape[0] if coupled else len(data)), data.dtype)
        run(volume, np.moveaxis(data, 0, 2).copy(), False)
        return np.moveaxis(volume, 2, 0)

    def transpose(volume: Array) -> Array:
        views = np.zeros((n_views, ramp.length, upright.n_rows if upright else len(volume)), volume.dtype)
        run(np.moveaxis(volume, 0, 2).copy(), views, True)
        return np.moveaxis(views, 2, 0)

    return LinearMap(apply, transpose)


@kernel
def _exchange(
    volume: Array, views: Array, matrices: Array, window: tuple[int, int, int, int], coupled: bool, transposed: bool,
    helix: Helix, angles: Array, tangents: tuple[float, float],
) -> None:  # fmt: skip
    """Add `views` [view, ray, row] to `volume` [row, column, slice], or the other way round with the same weights."""
    (_, columns, slices), (_, length, n_rows) = volume.shape, views.shape
    for view in range(window[0], window[1]):
        to_ray, to_row, to_depth = matrices[view, 0], matrices[view, 1], matrices[view, 2]
        for y in range(window[2], window[3]):
            for x in range(columns):
                nearness = 1 / (to_depth[0] * x + to_depth[1] * y + to_depth[3])
                place = (to_ray[0] * x + to_ray[1] * y + to_ray[3]) * nearness
                if not 0 <= place < length - 1:
                    continue
                ray = int(place)
                near, far = (ray + 1 - place) * nearness**2, (place - ray) * nearness**2
                voxels, left, right = volume[y, x], views[view, ray], views[view, ray + 1]
                if not coupled:
                    for z in range(slices):
                        if transposed:
                            left[z] += near * voxels[z]
                            right[z] += far * voxels[z]
                        else:
                            voxels[z] += near * left[z] + far * right[z]
                    continue
                top, step = (to_row[0] * x + to_row[1] * y + to_row[3]) * nearness, to_row[2] * nearness
                same, opposite = (
                    round(angles[view]) % 360,
                    opposite_degree(angles[view], (place - tangents[0]) * tangents[1]),
                )
                for z in range(slices):
                    if len(helix.own):
                        weight = (
                            helix.own[view, z] / (helix.seen[same, z] + helix.seen[opposite, z] + UNSEEN) * nearness**2
                        )
                        near, far = (ray + 1 - place) * weight, (place - ray) * weight
                    height = min(max(top + z * step, 0.0), n_rows - 1.0)  # beyond the detector, its outer rows go on
                    above = int(height)
                    for row, share in ((above, above + 1 - height), (min(above + 1, n_rows - 1), height - above)):
                        if transposed:
                            left[row] += share * near * voxels[z]
                            right[row] += share * far * voxels[z]
                        else:
                            voxels[z] += share * (near * left[row] + far * right[row])

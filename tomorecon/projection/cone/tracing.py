"""A cone beam ray by ray. It gives the matrix, and whatever the fast projector cannot: any model, type or power."""

import math

import numpy as np
from scipy.sparse import csr_array

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.cone.orbit import DROP, SLICE, TOP, Orbit, column_tangent, course, virtual_place
from tomorecon.projection.kernels.rays import NEGLIGIBLE

_ENTRY_COST = 60  # in pixel updates
_THIN = 1e-7  # of a voxel: the width given to a ray along a face, so that each side gets half


class Tracer:
    """The `exact` lengths of the line model, or else the linear model."""

    def __init__(self, orbit: Orbit, exact: bool, threads: int) -> None:
        self._orbit, self._exact, self._threads = orbit, exact, threads
        self._n_rays = orbit.n_rows * len(orbit.views) * orbit.n_rays
        self._ray_work = 4 * max(orbit.shape[1:]) * _ENTRY_COST

    def project(self, volume: Array, data: Array, power: int = 1) -> None:
        """Overwrite `data` [row, view, ray] with the projection of `volume`."""

        def task(start: int, stop: int) -> None:
            _project(
                self._orbit, self._exact, self._scratch(), volume.reshape(-1), data.reshape(-1), start, stop, power
            )

        spread(task, self._n_rays, self._threads, self._n_rays * self._ray_work)

    def backproject(self, data: Array, volume: Array, power: int = 1) -> None:
        """Overwrite `volume` with the back-projection of `data`. Each thread fills slices of its own."""
        parts = min(self._threads, len(volume))

        def task(start: int, stop: int) -> None:
            own = (start * len(volume) // parts, stop * len(volume) // parts)
            volume[slice(*own)] = 0
            _backproject(self._orbit, self._exact, self._scratch(), volume.reshape(-1), data.reshape(-1), own, power)

        spread(task, parts, self._threads, self._n_rays * self._ray_work)

    def rows(self, wanted: Array) -> csr_array:
        """Return the rows of the matrix whose indices are `wanted`, with sorted columns."""
        starts, n_columns = np.zeros(len(wanted) + 1, np.int64), math.prod(self._orbit.shape)

        def run(indices: Array, values: Array) -> None:
            def task(start: int, stop: int) -> None:
                _fill(self._orbit, self._exact, self._scratch(), wanted[start:stop], starts[start:], indices, values)

            spread(task, len(wanted), self._threads, len(wanted) * self._ray_work)

        run(np.empty(0, np.int32), np.empty(0))  # counts
        np.cumsum(starts, out=starts)
        index_type = np.int32 if max(starts[-1], n_columns) < 2**31 else np.int64
        indices, values = np.empty(starts[-1], index_type), np.empty(starts[-1])
        if len(values):
            run(indices, values)
        matrix = csr_array((values, indices, starts.astype(index_type)), shape=(len(wanted), n_columns))
        matrix.sort_indices()
        return matrix

    def _scratch(self) -> tuple[Array, Array, Array]:
        room = 16 * max(self._orbit.shape[1:]) + 2 * self._orbit.shape[0] + 8
        return np.empty(room, np.int64), np.empty(room), np.empty(1 << (2 * room).bit_length(), np.int32)


@inlined
def _between(value: float) -> float:
    return min(max(value, 0.0), 1.0)


@kernel
def _follow(
    orbit: Orbit, exact: bool, view: int, row: float, upright: float, share: float, own: tuple[int, int],
    indices: Array, weights: Array, count: int,
) -> int:  # fmt: skip
    """Append `share` times the entries that one ray has in the `own` slices, and return the new `count`."""
    _, rows, columns = orbit.shape
    across, secant = column_tangent(orbit, view, upright)
    up = (orbit.views[view, TOP] - row * orbit.views[view, DROP]) * secant + across * orbit.lean
    steep, start, slope, depth, deepening = course(orbit, view, across)
    length = share * orbit.pixel_size * abs(deepening) * math.sqrt(1 + across * across + up * up)
    lines, width, along, beside = (rows, columns, columns, 1) if steep else (columns, rows, 1, columns)
    level, fall = orbit.views[view, SLICE] - depth * up, -deepening * up
    if min(level - fall, level + lines * fall) > own[1] or max(level - fall, level + lines * fall) < own[0] - 1:
        return count
    for line in range(lines):
        position, middle = start + line * slope, level + line * fall
        if not (-1 <= position < width and depth + line * deepening > 1e-3):
            continue
        before = math.floor(position)
        far = _between((position - before - 0.5) / max(abs(slope), _THIN) + 0.5) if exact else position - before
        for side in range(2):
            part = far if side else 1 - far
            if part <= NEGLIGIBLE or not 0 <= before + side < width:
                continue
            # The ray spreads its length evenly over a stretch of slices: the one that it covers, or one voxel.
            stretch, centre = 1.0, middle
            if exact:
                stretch = max(abs(fall) * part, _THIN)
                centre += fall * (1 - part) / 2 * (1 if (slope >= 0) == (side == 1) else -1)
            top = centre + 0.5 - stretch / 2
            for k in range(max(math.floor(top), own[0]), min(math.floor(top + stretch) + 1, own[1])):
                inside = part * (_between((k + 1 - top) / stretch) - _between((k - top) / stretch))
                if inside > NEGLIGIBLE:
                    indices[count] = k * rows * columns + line * along + (before + side) * beside
                    weights[count] = inside * length
                    count += 1
    return count


@kernel
def _trace(orbit: Orbit, exact: bool, scratch: tuple[Array, Array, Array], ray: int, own: tuple[int, int]) -> int:
    """Put one row of the matrix into `scratch`, and return its length."""
    indices, weights, table = scratch
    row, view = divmod(ray // orbit.n_rays, len(orbit.views))
    down, right = virtual_place(orbit, view, row, ray % orbit.n_rays)
    if not (0 <= down <= orbit.virtual_rows - 1 and 0 <= right <= orbit.virtual_columns - 1):
        return 0
    low, far, count = 0.0 if exact else down % 1, 0.0 if exact else right % 1, int(np.int64(0))
    for node in range(4):
        share = (low if node >> 1 else 1 - low) * (far if node & 1 else 1 - far)
        if share > 0:
            place = down - low + (node >> 1), right - far + (node & 1)
            count = _follow(orbit, exact, view, *place, share, own, indices, weights, count)
    if low == 0 and far == 0:
        return count
    both, count = count, 0
    for slot in range(len(table) if both else 0):
        table[slot] = -1
    for entry in range(both):  # neighbouring virtual rays share most of their voxels
        index = indices[entry]
        slot = (index * 2654435761 >> 16) & (len(table) - 1)
        while table[slot] >= 0 and indices[table[slot]] != index:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] >= 0:
            weights[table[slot]] += weights[entry]
        else:
            table[slot], indices[count], weights[count] = count, index, weights[entry]
            count += 1
    return count


@inlined
def _raised(weight: float, power: int) -> float:
    return weight if power == 1 else weight * weight if power == 2 else 1.0


@kernel
def _project(
    orbit: Orbit, exact: bool, scratch: tuple[Array, Array, Array], volume: Array, data: Array,
    start: int, stop: int, power: int,
) -> None:  # fmt: skip
    for ray in range(start, stop):
        total = 0.0
        for entry in range(_trace(orbit, exact, scratch, ray, (np.int64(0), orbit.shape[0]))):
            total += _raised(scratch[1][entry], power) * volume[scratch[0][entry]]
        data[ray] = total


@kernel
def _backproject(
    orbit: Orbit, exact: bool, scratch: tuple[Array, Array, Array], volume: Array, data: Array,
    own: tuple[int, int], power: int,
) -> None:  # fmt: skip
    for ray in range(len(data)):
        for entry in range(_trace(orbit, exact, scratch, ray, own)):
            volume[scratch[0][entry]] += _raised(scratch[1][entry], power) * data[ray]


@kernel
def _fill(
    orbit: Orbit, exact: bool, scratch: tuple[Array, Array, Array], wanted: Array, starts: Array,
    indices: Array, values: Array,
) -> None:  # fmt: skip
    """Write the `wanted` rows from their `starts`. With no room for `values`, only count them."""
    for row in range(len(wanted)):
        count = _trace(orbit, exact, scratch, wanted[row], (np.int64(0), orbit.shape[0]))
        if len(values) == 0:
            starts[row + 1] = count
            continue
        for entry in range(count):
            indices[starts[row] + entry], values[starts[row] + entry] = scratch[0][entry], scratch[1][entry]

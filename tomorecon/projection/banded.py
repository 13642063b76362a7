"""The general projector: any geometry, model and precision, on one slice or on `LANES` at once.

The image is cut into bands of `BAND` lines and stored as [band, position, line, lane]. For each ray, one
vector computation gives its weights in a whole band, and each weight then serves all the slices, which lie
side by side in the lanes. Projection gathers with those weights and back-projection scatters with the very
same ones, so the adjoint is exact. A thread owns its rays in one direction and its bands in the other, so
there are no atomics, and the sums do not depend on the number of threads.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.compiled import inlined, kernel
from tomorecon.projection.layout import COPY_COST, deinterleave, interleave, transpose
from tomorecon.projection.rays import BAND, STRIP, Rays, course, footprint
from tomorecon.projection.simd import Lanes, aligned_empty, item, load, ramp, store, zeros
from tomorecon.threads import spread

_GROUP = 8  # views that visit a block of pixels while it is in the first-level cache
_CHUNK = 32  # rays whose weights are tabulated before any of them is used


class _Frame(NamedTuple):
    """The grid as steep rays see it (lines are rows) or as flat rays do (lines are columns)."""

    steep: bool
    lines: int
    width: int
    reach: int  # a ray this far outside the grid at a band's middle touches none of the band's pixels
    runs: Array  # (n, 3): view, first ray and end of each run of neighbouring rays of this kind

    @property
    def bands(self) -> int:
        return -(-self.lines // BAND)

    def band_size(self, lanes: int) -> int:
        # A margin of 2 * reach on each side spares the inner loops every test for the grid's edge.
        return (self.width + 4 * self.reach) * BAND * lanes


class BandedProjector:
    """Applies the matrix entries, raised to a `power`, to stacks [slice, ...] of at most `lanes` slices."""

    def __init__(self, rays: Rays, threads: int, views: Array | None = None) -> None:
        self._rays, self._threads = rays, threads
        reach = BAND // 2 + rays.taps
        hits = abs(rays.bins[:, 2]) < math.hypot(*rays.shape) / 2 + reach
        cos, sin = rays.views.astype(float).T
        x, y = rays.bins[:, 0], rays.bins[:, 1]
        # A normal at the angle φ belongs to a steep ray where cos 2φ >= 0.
        steep = np.outer(cos * cos - sin * sin, x * x - y * y) >= np.outer(4 * cos * sin, x * y)
        wanted = hits if views is None else hits & views[:, None]
        frames = [
            _Frame(True, *rays.shape, reach, _runs(steep & wanted)),
            _Frame(False, *rays.shape[::-1], reach, _runs(~steep & wanted)),
        ]
        self._frames = [frame for frame in frames if len(frame.runs)]

    def project(self, images: Array, sinograms: Array, lanes: int, power: int = 1) -> None:
        """Overwrite `sinograms` with the projection of `images`."""
        packed = sinograms.reshape(-1) if lanes == 1 else aligned_empty(sinograms[0].size * lanes, images.dtype)
        work = COPY_COST * packed.size
        spread(lambda start, stop: packed[start:stop].fill(0), packed.size, self._threads, work)
        for frame in self._frames:
            self._project_frame(frame, images, packed, lanes, power)
        if lanes > 1:

            def unpack(start: int, stop: int) -> None:
                deinterleave(packed[start * lanes :], lanes, sinograms, start, stop)

            spread(unpack, sinograms[0].size, self._threads, work, BAND)

    def backproject(self, sinograms: Array, images: Array, lanes: int, power: int = 1, add: bool = False) -> None:
        """Overwrite `images` with the back-projection of `sinograms`, or add it to them."""
        packed = interleave(sinograms, lanes, self._threads)
        if not self._frames and not add:
            images.fill(0)
        for frame in self._frames:
            self._backproject_frame(frame, packed, images, lanes, power, add)
            add = True

    def _project_frame(self, frame: _Frame, images: Array, packed: Array, lanes: int, power: int) -> None:
        size = frame.band_size(lanes)
        bands = aligned_empty(frame.bands * size, images.dtype)

        def pack(start: int, stop: int) -> None:
            for band in range(start, stop):
                target = bands[band * size : (band + 1) * size]
                target.fill(0)
                _move_band(frame, band, images, target, lanes, None)

        def trace(start: int, stop: int) -> None:
            self._sweep(frame, frame.runs[start:stop], bands, 0, packed, lanes, power, adjoint=False)

        spread(pack, frame.bands, self._threads, COPY_COST * bands.size)
        spread(trace, len(frame.runs), self._threads, self._work(frame, lanes), _GROUP // 2)

    def _backproject_frame(
        self, frame: _Frame, packed: Array, images: Array, lanes: int, power: int, add: bool
    ) -> None:
        def task(start: int, stop: int) -> None:
            sums = aligned_empty(frame.band_size(lanes), images.dtype)
            for band in range(start, stop):
                sums.fill(0)
                self._sweep(frame, frame.runs, sums, band, packed, lanes, power, adjoint=True)
                _move_band(frame, band, images, sums, lanes, add)

        spread(task, frame.bands, self._threads, self._work(frame, lanes))

    def _work(self, frame: _Frame, lanes: int) -> int:
        return len(frame.runs) * frame.lines * frame.width * max(lanes, 4)

    def _sweep(
        self,
        frame: _Frame,
        runs: Array,
        bands: Array,
        first: int,
        rays: Array,
        lanes: int,
        power: int,
        adjoint: bool,
    ) -> None:
        weights = aligned_empty(_CHUNK * self._rays.taps * BAND, bands.dtype)
        scratch = (weights, aligned_empty(_CHUNK * BAND, np.int32), np.empty((_GROUP, 3), np.int64))
        sweep = _sweep_kernel(lanes, self._rays.model == STRIP, adjoint)
        sweep(self._rays, frame.steep, frame.width, frame.reach, runs, bands, first, rays, power, *scratch)


def _runs(chosen: Array) -> Array:
    """Return (row, start, stop) for each run of True in the rows of `chosen`."""
    rows, edges = np.nonzero(np.diff(chosen, axis=1, prepend=False, append=False))
    return np.column_stack([rows[::2], edges[::2], edges[1::2]])


def _move_band(frame: _Frame, band: int, images: Array, packed: Array, lanes: int, add: bool | None) -> None:
    """Copy one band of `images` into `packed` (`add` is None), or back out of it."""
    count, lines, plane = len(images), min(BAND, frame.lines - band * BAND), images[0].size
    margin, columns = 2 * frame.reach * BAND * lanes, images.shape[2]
    # Each block is [slice, a stretch of one image row], transposed so that the slices become lanes.
    if frame.steep:
        blocks, stretch = lines, frame.width
        inside, outside = (margin, lanes, BAND * lanes), (band * BAND * columns, columns, plane)
    else:
        blocks, stretch = frame.width, lines
        inside, outside = (margin, BAND * lanes, lanes), (band * BAND, columns, plane)
    if add is None:
        transpose(packed, inside, images.reshape(-1), outside, (blocks, stretch, count), False)
    else:
        transpose(images.reshape(-1), outside, packed, inside, (blocks, count, stretch), add)


@inlined
def gather(source: Array, step: int, places: Array, weights: Array, row: int, taps: int, lanes: int) -> Lanes:
    """Return the sum over one `row` of the tables of ``weight * source[place + tap * step]``."""
    total = zeros(source, lanes)
    for tap in range(0, taps, 2):
        # Four running sums, because a multiply-add takes four cycles to deliver its result.
        a = b = c = d = zeros(source, lanes)
        at = (row * taps + tap) * BAND
        for line in range(0, BAND, 2):
            first = item(places, row * BAND + line) + tap * step
            second = item(places, row * BAND + line + 1) + tap * step
            a = a + item(weights, at + line) * load(source, first, lanes)
            b = b + item(weights, at + line + 1) * load(source, second, lanes)
            if tap + 1 < taps:
                c = c + item(weights, at + BAND + line) * load(source, first + step, lanes)
                d = d + item(weights, at + BAND + line + 1) * load(source, second + step, lanes)
        total = total + ((a + b) + (c + d))
    return total


@inlined
def _scatter(
    target: Array, step: int, places: Array, weights: Array, row: int, taps: int, value: Lanes, lanes: int
) -> None:
    """The transpose of `gather`: add ``weight * value`` at each place."""
    for line in range(BAND):
        place = item(places, row * BAND + line)
        for tap in range(taps):
            weight = item(weights, (row * taps + tap) * BAND + line)
            store(target, place + tap * step, load(target, place + tap * step, lanes) + weight * value)


@cache
def _sweep_kernel(lanes: int, strip: bool, adjoint: bool) -> Callable[..., None]:
    """Return the kernel for one combination. The three arguments are constants in its machine code."""
    step = BAND * lanes  # from one position to the next within a band
    block = 16 if lanes > 1 else 256  # positions that fit the first-level cache with their margins

    @kernel
    def sweep(
        rays: Rays,
        steep: bool,
        width: int,
        reach: int,
        runs: Array,
        bands: Array,
        first_band: int,
        sinogram: Array,
        power: int,
        weights: Array,
        places: Array,
        cursors: Array,
    ) -> None:
        taps = rays.taps if strip else 2
        size = (width + 4 * reach) * step
        lane_places = ramp(BAND) * lanes + 2 * reach * step
        for group in range(0, len(runs), _GROUP):
            members = min(_GROUP, len(runs) - group)
            for band in range(len(bands) // size):
                pixels = bands[band * size : (band + 1) * size]
                top = (first_band + band) * BAND
                middle = top + (BAND - 1) / 2
                # Rays keep their order within a band. Each run gets a cursor that walks it left to right.
                for member in range(members):
                    view, low, high = (
                        runs[group + member, 0],
                        runs[group + member, 1],
                        runs[group + member, 2],
                    )
                    one, other = course(rays, view, low, steep), course(rays, view, high - 1, steep)
                    rising = one[0] + middle * one[1] <= other[0] + middle * other[1]
                    cursors[member, 0] = low if rising else high - 1
                    cursors[member, 1] = high if rising else low - 1
                    cursors[member, 2] = 1 if rising else -1
                for left in range(-reach, width + reach, block):
                    right = min(left + block, width - 1 + reach)
                    for member in range(members):
                        view = runs[group + member, 0]
                        ray, end, direction = cursors[member, 0], cursors[member, 1], cursors[member, 2]
                        count = _CHUNK
                        while count == _CHUNK:
                            count = 0
                            while ray != end and count < _CHUNK:
                                start, slope, secant = course(rays, view, np.uint64(ray), steep)
                                crossing = start + middle * slope
                                if crossing >= right or (count > 0 and crossing <= -reach):
                                    break
                                if crossing > -reach:
                                    at, start = count * taps * BAND, start + top * slope
                                    first = footprint(rays, strip, start, slope, secant, power, weights, at)
                                    store(places, count * BAND, first * step + lane_places)
                                    count += 1
                                ray += direction
                            for row in range(count):
                                at = (view * len(rays.bins) + ray - (count - row) * direction) * lanes
                                value = load(sinogram, at, lanes)
                                if adjoint:
                                    _scatter(pixels, step, places, weights, row, taps, value, lanes)
                                else:
                                    found = gather(pixels, step, places, weights, row, taps, lanes)
                                    store(sinogram, at, value + found)
                        cursors[member, 0] = ray

    return sweep

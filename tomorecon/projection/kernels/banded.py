"""The general projector: any geometry, model and precision, on one slice or on `LANES` at once.

The image is cut into bands of `BAND` lines and stored as [band, position, line, lane], where `sweep` works on it.
A thread owns its rays in projection and its bands in back-projection, so there are no atomics, and the sums do
not depend on the number of threads.
"""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.threads import spread
from tomorecon.projection.kernels.layout import COPY_COST, deinterleave, interleave, transpose
from tomorecon.projection.kernels.rays import Rays
from tomorecon.projection.kernels.simd import aligned_empty
from tomorecon.projection.kernels.sweep import BAND, GROUP, cell_size, sweep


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
        x, y, offset = rays.bins[:, : rays.n_rays]
        hits = abs(offset) < math.hypot(*rays.shape) / 2 + reach
        cos, sin = rays.views.T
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
        size = frame.band_size(cell_size(self._rays, lanes, power))
        bands = aligned_empty(frame.bands * size, images.dtype)

        def pack(start: int, stop: int) -> None:
            for band in range(start, stop):
                target = bands[band * size : (band + 1) * size]
                target.fill(0)
                _move_band(frame, band, images, target, lanes, None)

        def trace(start: int, stop: int) -> None:
            self._sweep(frame, frame.runs[start:stop], bands, 0, packed, lanes, power, adjoint=False)

        spread(pack, frame.bands, self._threads, COPY_COST * bands.size)
        spread(trace, len(frame.runs), self._threads, self._work(frame, lanes), GROUP)

    def _backproject_frame(
        self, frame: _Frame, packed: Array, images: Array, lanes: int, power: int, add: bool
    ) -> None:
        def task(start: int, stop: int) -> None:
            # One band of a stack fills the cache. Those of one slice are small, and cheaper in a single call.
            together = 1 if lanes > 1 else stop - start
            sums = aligned_empty(together * frame.band_size(cell_size(self._rays, lanes, power)), images.dtype)
            for first in range(start, stop, together):
                sums.fill(0)
                self._sweep(frame, frame.runs, sums, first, packed, lanes, power, adjoint=True)
                for band, part in enumerate(sums.reshape(together, -1), first):
                    _move_band(frame, band, images, part, lanes, add)

        spread(task, frame.bands, self._threads, self._work(frame, lanes))

    def _work(self, frame: _Frame, lanes: int) -> int:
        return (len(frame.runs) * max(lanes, 8) + COPY_COST * lanes) * frame.lines * frame.width

    def _sweep(
        self, frame: _Frame, runs: Array, bands: Array, first: int, rays: Array, lanes: int, power: int, adjoint: bool
    ) -> None:
        sweep(self._rays, (frame.steep, frame.width, frame.reach), runs, bands, first, rays, lanes, power, adjoint)


def _runs(chosen: Array) -> Array:
    """Return (row, start, stop) for each run of True in the rows of `chosen`."""
    rows, edges = np.nonzero(np.diff(chosen, axis=1, prepend=False, append=False))
    return np.column_stack([rows[::2], edges[::2], edges[1::2]])


def _move_band(frame: _Frame, band: int, images: Array, packed: Array, lanes: int, add: bool | None) -> None:
    """Copy one band of `images` into `packed` (`add` is None), or back out of it."""
    count, lines, plane = len(images), min(BAND, frame.lines - band * BAND), images[0].size
    margin, columns = 2 * frame.reach * BAND * lanes, images.shape[2]
    # Each block is [slice, a stretch of one image row], transposed so that the slices become lanes.
    corner = band * BAND * (columns if frame.steep else 1)
    if frame.steep and lanes == 1:  # the lines take the place of the slices, which makes whole tiles
        blocks, stretch, count = 1, frame.width, lines
        inside, outside = (margin, 0, BAND), (corner, 0, columns)
    elif frame.steep:
        blocks, stretch = lines, frame.width
        inside, outside = (margin, lanes, BAND * lanes), (corner, columns, plane)
    else:
        blocks, stretch = frame.width, lines
        inside, outside = (margin, BAND * lanes, lanes), (corner, columns, plane)
    pairs = packed.reshape(-1, 2) if len(packed) > frame.band_size(lanes) else None
    if pairs is not None:  # each cell also holds the next position's pixel
        packed = pairs[:, 0].copy()
        packed[BAND:] += pairs[:-BAND, 1]
    if add is None:
        transpose(packed, inside, images.reshape(-1), outside, (blocks, stretch, count), False)
        if pairs is not None:
            pairs[:, 0], pairs[:-BAND, 1] = packed, packed[BAND:]
    else:
        transpose(images.reshape(-1), outside, packed, inside, (blocks, count, stretch), add)

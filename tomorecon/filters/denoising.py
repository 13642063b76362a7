"""Removing noise from an image or a volume, given a sample of that noise. There is nothing to tune.

Each patch is taken to its cosine coefficients, and the sample gives each coefficient's variance in that region. A first
pass zeroes what is lost in the noise. A second is a Wiener filter, with the first's result as the signal. Patches
overlap, and are averaged by the inverse of the noise that remains in them.

For the first pass, see G. Yu and G. Sapiro, "DCT image denoising: a simple and effective image denoising algorithm",
*Image Processing On Line* 1 (2011), 292–296.
"""

import math

import numpy as np
from scipy import fft, ndimage

from tomorecon.arrays import Array
from tomorecon.machine.threads import spread

_SIDE = 8  # pixels of a patch
_DEPTH = 4  # slices of a patch
_THRESHOLD = 2.7  # standard deviations
_REGION = 7  # patches across the region whose noise counts as one
HALO = 2 * (_DEPTH - 1)  # the slices on each side that the two passes reach

# The corners of the patches' grids: slice, row and column. They are spread evenly over a patch.
_GRIDS_OF_A_VOLUME = [(step % _DEPTH, step, 3 * step % _SIDE) for step in range(_SIDE)]
_GRIDS_OF_AN_IMAGE = [(0, step % _SIDE, (3 * step + 4 * (step // _SIDE)) % _SIDE) for step in range(2 * _SIDE)]


def denoised(images: Array, noise: Array, first_slice: int | None, threads: int = 1) -> Array:
    """Return `images` [slice, row, column] without noise of the kind that `noise`, of the same shape, is a sample of.

    The slices are neighbours in a volume, and begin at the index `first_slice`. If that is None they are unrelated.
    """
    is_volume = first_slice is not None and len(images) > 1
    scale = np.float32(np.abs(noise).max())
    if not scale:
        return images
    passes = _Passes(images / scale, noise / scale, first_slice if is_volume else None, threads)
    rough = passes.run(None)
    return passes.run(rough) * scale


class _Passes:
    def __init__(self, images: Array, noise: Array, first_slice: int | None, threads: int) -> None:
        self._shape = images.shape
        self._images = _padded(images)
        self._noise = _padded(noise)
        self._first = first_slice or 0
        self._depth = 1 if first_slice is None else _DEPTH
        self._grids = _GRIDS_OF_AN_IMAGE if first_slice is None else _GRIDS_OF_A_VOLUME
        self._threads = threads
        self._across = np.kron(*[_cosines(_SIDE)] * 2)
        self._along = _cosines(self._depth)

    def run(self, guide: Array | None) -> Array:
        """Return the result of thresholding, or with a `guide` of the Wiener filter."""
        guide = None if guide is None else _padded(guide)
        total = np.zeros(self._images.shape, np.float32)
        weights = np.zeros(self._images.shape, np.float32)
        count, rows, columns = self._shape
        for offset in sorted({grid[0] for grid in self._grids}):
            # The layers lie where they would in the whole volume, so that slabs leave no seam.
            starts = range(-((self._first - offset) % self._depth), count, self._depth)
            corners = [grid[1:] for grid in self._grids if grid[0] == offset]

            def task(first: int, stop: int, starts: range = starts, corners: list[tuple[int, int]] = corners) -> None:
                for start in starts[first:stop]:
                    self._add_layer(start, corners, guide, total, weights)

            spread(task, len(starts), self._threads, 200 * total.size)
        inner = np.s_[:, _SIDE : _SIDE + rows, _SIDE : _SIDE + columns]
        return total[inner] / weights[inner]

    def _add_layer(
        self, start: int, corners: list[tuple[int, int]], guide: Array | None, total: Array, weights: Array
    ) -> None:
        """Filter the patches that begin in the slice `start`, and add them to the sums."""
        count = self._shape[0]
        places = np.arange(start, start + self._depth)
        inside = (places >= 0) & (places < count)
        # Beyond its ends the volume is mirrored.
        slices = np.minimum(places % (2 * count), 2 * count - 1 - places % (2 * count))
        own = slice(places[inside][0], places[inside][-1] + 1)
        images = self._images[slices]
        signal = None if guide is None else guide[slices]
        squares = self._coefficients(self._noise[slices], corners[0]) ** 2
        variances = ndimage.uniform_filter(squares, (1, _REGION, _REGION, 1), mode="reflect")
        variances = np.maximum(variances, np.float32(1e-12))
        for corner in corners:
            coefficients = self._coefficients(images, corner)
            if signal is None:
                gains = (coefficients**2 > np.float32(_THRESHOLD**2) * variances).astype(np.float32)
            else:
                power = self._coefficients(signal, corner) ** 2
                gains = power / (power + variances)
            gains[0, ..., 0] = 1  # the mean of a patch is kept
            weight = 1 / np.einsum("zyxk,zyxk,zyxk->yx", gains, gains, variances)
            coefficients *= gains
            coefficients *= weight[..., None]
            _patches(total[own], corner)[...] += self._values(coefficients)[inside]
            _patches(weights[own], corner)[...] += weight[:, :, None, None]

    def _coefficients(self, layer: Array, corner: tuple[int, int]) -> Array:
        """Return [frequency along the axis, patch's row, patch's column, frequency in the plane]."""
        patches = _patches(layer, corner)
        in_plane = patches.reshape(-1, _SIDE**2) @ self._across.T
        return (self._along @ in_plane.reshape(self._depth, -1)).reshape(*patches.shape[:3], -1)

    def _values(self, coefficients: Array) -> Array:
        in_plane = (self._along.T @ coefficients.reshape(self._depth, -1)).reshape(-1, _SIDE**2)
        return (in_plane @ self._across).reshape(*coefficients.shape[:3], _SIDE, _SIDE)


def _padded(images: Array) -> Array:
    """Return `images` with a mirrored border, so that every grid of patches covers them."""
    pads = [(_SIDE, _SIDE * (math.ceil(side / _SIDE) + 1) - side) for side in images.shape[1:]]
    return np.pad(images.astype(np.float32, copy=False), [(0, 0), *pads], mode="symmetric")


def _patches(padded: Array, corner: tuple[int, int]) -> Array:
    """Return a view [slice, patch's row, patch's column, row, column] of the grid that begins at `corner`."""
    windows = np.lib.stride_tricks.sliding_window_view(padded, (_SIDE, _SIDE), axis=(1, 2), writeable=True)
    rows, columns = (side // _SIDE - 1 for side in padded.shape[1:])
    return windows[:, corner[0] :: _SIDE, corner[1] :: _SIDE][:, :rows, :columns]


def _cosines(size: int) -> Array:
    return fft.dct(np.eye(size), axis=0, norm="ortho").astype(np.float32)

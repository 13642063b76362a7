"""The fast projector for one float32 slice in a parallel beam.

With parallel rays, both directions are the same operation. Projection resamples each line of the image at
evenly spaced positions and adds it to a view. Back-projection resamples each view at evenly spaced positions
and adds it to a line of the image. Neighbouring outputs read neighbouring inputs, so a whole vector of them
needs one load and a permute, where other projectors gather.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tomorecon.arrays import Array
from tomorecon.compiled import kernel
from tomorecon.projection import simd
from tomorecon.projection.banded import BandedProjector
from tomorecon.projection.layout import COPY_COST, transpose
from tomorecon.projection.rays import LINE, STRIP, Rays
from tomorecon.projection.simd import aligned_empty, bits_as_float, load, lookup, maximum, minimum, store
from tomorecon.threads import spread

WIDTH = simd.PERMUTE_WIDTH or 4
LARGEST_RATIO = 4  # of ray spacing to pixel size, or the reverse; beyond it footprints grow too wide

# Positions are fixed-point numbers with the 23 fraction bits of a float32. A shift gives the index, and
# setting the exponent bits turns the fraction f into the float 1 + f, with no conversion or rounding.
_BITS = 23
_FRACTION = 2**_BITS - 1
_ONE = 0x3F800000
_GROUP = 4  # outputs that share an input line while it is in the first-level cache
_STEEPEST_EDGE = 1000  # a sharper footprint would magnify the rounding of those 23 bits too much


class Resampler:
    """Adds up resampled lines: ``output[n] += Σ_k φ(start + row * slope + n * step - k) * line[k]``.

    ``φ(d) = height * clip((radius - |d|) * sharpness, 0, 1)``, a triangle or a trapezoid. Each argument
    holds one value for each view. The views are the outputs if `forward`, and otherwise the input lines.
    """

    def __init__(
        self,
        start: Array,
        slope: Array,
        step: Array,
        radius: Array,
        sharpness: Array,
        height: Array,
        forward: bool,
    ) -> None:
        offsets = np.rint(np.outer(step, np.arange(WIDTH)) * 2**_BITS)
        lowest = offsets.min(axis=1)  # of the last lane, where the step is negative
        self._offsets = (offsets - lowest[:, None]).astype(np.int32)
        per_step = 1 / np.where(abs(step) < 1e-12, 1e-12, step)
        self._courses = np.column_stack([start, slope, step, per_step, lowest / 2**_BITS])
        rate = height * sharpness
        self._footprints = np.column_stack([rate * radius, rate, height]).astype(np.float32)
        taps = 2 * math.ceil(radius.max() - 1e-9)
        span = (int(self._offsets.max()) + _FRACTION) >> _BITS
        windows = 0 if not simd.PERMUTE_WIDTH else 1 if span < WIDTH else 2 if span + taps <= 2 * WIDTH else 0
        self._kernel = _resample_kernel(forward, taps, windows, bool((radius * sharpness).max() > 1 + 1e-9))
        # Zeros beside each input line spare the inner loop every test for its ends.
        self.margin = -(-(span + taps + 2 * WIDTH + 2) // 16) * 16

    def blank_lines(self, count: int, length: int) -> tuple[Array, Array]:
        """Return input lines with zero margins, and the part of them that the caller must fill."""
        stride = _odd_lines(length + 2 * self.margin)
        lines = aligned_empty(count * stride, np.float32).reshape(count, stride)
        lines[:, : self.margin] = lines[:, self.margin + length :] = 0
        return lines, lines[:, self.margin : self.margin + length]

    def sums(self, lines: Array, length: int, start: int, stop: int, n_outputs: int) -> Array:
        """Return the outputs from `start` to `stop`. Only their first `n_outputs` columns have meaning."""
        stride = _odd_lines(n_outputs)
        sums = aligned_empty((stop - start) * stride, np.float32).reshape(stop - start, stride)
        self._kernel(sums, start, n_outputs, lines, self.margin, length, self._courses, self._footprints, self._offsets)
        return sums

    def backproject(self, views: Array, image: Array, transposed: bool, add: bool, threads: int) -> None:
        """Resample `views` [view, ray] onto the rows of `image`, or onto its columns."""
        count, length = views.shape
        lines, inside = self.blank_lines(count, length)
        inside[...] = views
        n_lines, width = image.shape[::-1] if transposed else image.shape

        def task(start: int, stop: int) -> None:
            sums = self.sums(lines, length, start, stop, width)
            if transposed:
                walk, shape = (0, 0, sums.shape[1]), (1, width, stop - start)
                transpose(image.reshape(-1), (start, 0, n_lines), sums.reshape(-1), walk, shape, add)
            elif add:
                image[start:stop] += sums[:, :width]
            else:
                image[start:stop] = sums[:, :width]

        spread(task, n_lines, threads, (count + COPY_COST) * image.size, simd.TILE if transposed else _GROUP)


class ResamplingProjector:
    """Applies the line or linear model of a parallel beam to one float32 slice."""

    @staticmethod
    def suits(rays: Rays) -> bool:
        """Say whether this projector can stand in for the general one on parallel `rays`."""
        return rays.model != STRIP and 1 / LARGEST_RATIO <= rays.bin_width <= LARGEST_RATIO

    def __init__(self, rays: Rays, threads: int) -> None:
        self._threads = threads
        cos, sin = rays.views.T
        steep = abs(cos) >= abs(sin)
        across, along = np.where(steep, cos, -sin), np.where(steep, sin, -cos)
        lines, width = np.where(steep[:, None], rays.shape, rays.shape[::-1]).T
        slope, step, length = along / across, rays.bin_width / across, rays.pixel_size / abs(across)
        start = (width - 1) / 2 + rays.bins[0, 2] / across - (lines - 1) / 2 * slope
        spread_width = abs(slope) if rays.model == LINE else np.ones_like(slope)
        self._axial = spread_width < 1 / _STEEPEST_EDGE
        self._general = BandedProjector(rays, threads, self._axial) if self._axial.any() else None
        radius, sharpness = (1 + spread_width) / 2, 1 / np.maximum(spread_width, 1 / _STEEPEST_EDGE)
        forward = (start, slope, step, radius, sharpness, length)
        # The same footprint, with positions and distances counted in bins instead of pixels.
        backward = (-start / step, -slope / step, 1 / step, radius / abs(step), sharpness * abs(step), length)
        self._passes = []
        for transposed in (False, True):
            views = np.flatnonzero((steep != transposed) & ~self._axial)
            if len(views):
                there = Resampler(*(column[views] for column in forward), forward=True)  # type: ignore[misc]
                back = Resampler(*(column[views] for column in backward), forward=False)  # type: ignore[misc]
                self._passes.append((transposed, views, there, back))

    def project(self, image: Array, sinogram: Array) -> None:
        """Overwrite `sinogram` [angle, ray] with the projection of `image` [row, column]."""
        if self._general:
            self._general.project(image[None], sinogram[None], 1)
        for transposed, views, resampler, _ in self._passes:
            self._project_views(image, sinogram, transposed, views, resampler)

    def backproject(self, sinogram: Array, image: Array) -> None:
        """Overwrite `image` with the back-projection of `sinogram`."""
        for index, (transposed, views, _, resampler) in enumerate(self._passes):
            resampler.backproject(sinogram[views], image, transposed, index > 0, self._threads)
        if self._general:
            self._general.backproject(sinogram[None], image[None], 1, add=bool(self._passes))

    def _project_views(
        self, image: Array, sinogram: Array, transposed: bool, views: Array, resampler: Resampler
    ) -> None:
        count, length = image.shape[::-1] if transposed else image.shape
        lines, inside = resampler.blank_lines(count, length)
        if transposed:
            walk = (resampler.margin, 0, lines.shape[1])
            transpose(lines.reshape(-1), walk, image.reshape(-1), (0, 0, count), (1, count, length), False)
        else:
            inside[...] = image
        n_rays = sinogram.shape[1]

        def task(start: int, stop: int) -> None:
            sinogram[views[start:stop]] = resampler.sums(lines, length, start, stop, n_rays)[:, :n_rays]

        spread(task, len(views), self._threads, len(views) * image.size)


def _odd_lines(length: int) -> int:
    """Round up to an odd number of cache lines. Rows a power of two apart would evict each other."""
    return (-(-length // 16) | 1) * 16


@cache
def _resample_kernel(forward: bool, taps: int, windows: int, flat_top: bool) -> Callable[..., None]:
    """Return the kernel for one combination. The arguments are constants in its machine code."""
    before = taps // 2 - 1  # taps that lie before the sample just below the position

    @kernel
    def resample(
        sums: Array,
        first_output: int,
        n_outputs: int,
        lines: Array,
        margin: int,
        length: int,
        courses: Array,
        footprints: Array,
        offsets: Array,
    ) -> None:
        for at in range(0, sums.size, WIDTH):
            store(sums, at, simd.zeros(sums, WIDTH))
        for group in range(0, len(sums), _GROUP):
            for line in range(len(lines)):
                for output in range(group, min(group + _GROUP, len(sums))):
                    view = np.uint64(first_output + output if forward else line)
                    row = line if forward else first_output + output
                    start, step = courses[view, 0] + row * courses[view, 1], courses[view, 2]
                    # Skip the outputs whose footprint misses the line altogether.
                    one = (-taps / 2 - start) * courses[view, 3]
                    other = (length - 1 + taps / 2 - start) * courses[view, 3]
                    low, high = max(min(one, other), 0.0), min(max(one, other), n_outputs - 1.0)
                    if low > high:
                        continue
                    first = int(low) & -WIDTH
                    position = int((start + first * step + courses[view, 4] + (margin - before)) * 2.0**32)
                    advance = int(step * (WIDTH * 2.0**32))
                    lane_offsets = load(offsets, view * WIDTH, WIDTH)
                    peak, rate, height = footprints[view, 0], footprints[view, 1], footprints[view, 2]
                    base = output * sums.shape[1]
                    for at in range(base + first, base + int(high) + 1, WIDTH):
                        window = line * lines.shape[1] + (position >> 32)
                        fixed = lane_offsets + ((position >> (32 - _BITS)) & _FRACTION)
                        index, one_plus = fixed >> _BITS, bits_as_float((fixed & _FRACTION) | _ONE)
                        total = load(sums, at, WIDTH)
                        for tap in range(taps):
                            signed = rate if tap > before else -rate
                            weight = maximum(one_plus * signed + (peak - signed * np.float32(tap - before + 1)), 0.0)
                            if flat_top:
                                weight = minimum(weight, height)
                            if windows == 2:  # shift the index, so that the taps share their two loads
                                total = total + weight * lookup(lines, window, index + tap, windows)
                            else:
                                total = total + weight * lookup(lines, window + tap, index, windows)
                        store(sums, at, total)
                        position += advance

    return resample

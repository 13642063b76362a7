"""The fast projector for one float32 slice in a parallel beam.

With parallel rays, both directions are the same operation. Projection resamples each line of the image at
evenly spaced positions and adds it to a view. Back-projection resamples each view at evenly spaced positions
and adds it to a line of the image. Neighbouring outputs read neighbouring inputs, so a whole vector of them
needs one load and a permute, where other projectors gather.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.kernels import simd
from tomorecon.projection.kernels.banded import BandedProjector
from tomorecon.projection.kernels.layout import COPY_COST, odd_lines, transpose
from tomorecon.projection.kernels.rays import LINE, LINEAR, STRIP, Rays, trapezoid_share
from tomorecon.projection.kernels.simd import aligned_empty, bits_as_float, load, lookup, maximum, minimum, store

WIDTH = simd.PERMUTE_WIDTH or 4
LARGEST_RATIO = 4  # of ray spacing to pixel size, or the reverse; beyond it footprints grow too wide

# Positions are fixed-point numbers with the 23 fraction bits of a float32. A shift gives the index, and
# setting the exponent bits turns the fraction f into the float 1 + f, with no conversion or rounding.
BITS = 23
FRACTION = 2**BITS - 1
ONE = 0x3F800000
_TRIANGLE, _TRAPEZOID, _SMEARED = range(3)
_GROUP = 4  # outputs that share an input line while it is in the first-level cache
_STEEPEST_EDGE = 100  # a sharper footprint would magnify the rounding of those 23 bits too much


class Course(NamedTuple):
    """Output n reads line `row` about the position ``start + row * slope + n * step``. One value for each view."""

    start: Array
    slope: Array
    step: Array


class Resampler:
    """Adds up resampled lines: ``output[n] += height * Σ_k φ(position - k) * line[k]``.

    φ is a box of width `wide` and height 1, smeared over the width `narrow`: a triangle or a trapezoid. If
    `smeared`, it is instead that shape with area 1, summed over the width of a sample. Each argument holds one
    value for each view. The views are the outputs if `forward`, and otherwise the input lines.
    """

    def __init__(
        self, course: Course, wide: Array, narrow: Array, height: Array, forward: bool, smeared: bool = False
    ) -> None:
        start, slope, step = course
        offsets = np.rint(np.outer(step, np.arange(WIDTH)) * 2**BITS)
        lowest = offsets.min(axis=1)  # of the last lane, where the step is negative
        self._offsets = (offsets - lowest[:, None]).astype(np.int32)
        narrow, radius = np.maximum(narrow, 1e-12), (wide + narrow) / 2
        if smeared:
            shape, taps = _SMEARED, math.ceil(2 * radius.max() - 1e-9) + 1
            start, footprints = start + 0.5 - radius, [wide, narrow, height / wide, 0.5 / narrow]
        else:
            shape, taps = _TRIANGLE if (wide == narrow).all() else _TRAPEZOID, 2 * math.ceil(radius.max() - 1e-9)
            start, footprints = start - (taps // 2 - 1), [height * radius / narrow, height / narrow, height, height]
        # From here on a position is that of the first tap, rounded down.
        per_step = 1 / np.where(abs(step) < 1e-12, 1e-12, step)
        self._courses = np.column_stack([start, slope, step, per_step, lowest / 2**BITS])
        self._footprints = np.column_stack(footprints).astype(np.float32)
        span = (int(self._offsets.max()) + FRACTION) >> BITS
        windows = 0 if not simd.PERMUTE_WIDTH else 1 if span < WIDTH else 2 if span + taps <= 2 * WIDTH else 0
        self._kernel = _resample_kernel(forward, taps, windows, shape)
        # Zeros beside each input line spare the inner loop every test for its ends.
        self.margin = -(-(span + taps + 2 * WIDTH + 2) // 16) * 16

    def blank_lines(self, count: int, length: int) -> tuple[Array, Array]:
        """Return input lines with zero margins, and the part of them that the caller must fill."""
        stride = odd_lines(length + 2 * self.margin)
        lines = aligned_empty(count * stride, np.float32).reshape(count, stride)
        lines[:, : self.margin] = lines[:, self.margin + length :] = 0
        return lines, lines[:, self.margin : self.margin + length]

    def sums(self, lines: Array, length: int, start: int, stop: int, n_outputs: int) -> Array:
        """Return the outputs from `start` to `stop`. Only their first `n_outputs` columns have meaning."""
        stride = odd_lines(n_outputs)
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
    """Applies any model of a parallel beam to one float32 slice."""

    @staticmethod
    def suits(rays: Rays) -> bool:
        """Say whether this projector can stand in for the general one on parallel `rays`."""
        return 1 / LARGEST_RATIO <= rays.bin_width <= LARGEST_RATIO

    def __init__(self, rays: Rays, threads: int) -> None:
        self._threads = threads
        cos, sin = rays.views.T
        steep = abs(cos) >= abs(sin)
        across, along = np.where(steep, cos, -sin), np.where(steep, sin, -cos)
        lines, width = np.where(steep[:, None], rays.shape, rays.shape[::-1]).T
        slope, step, length = along / across, rays.bin_width / across, rays.pixel_size / abs(across)
        start = (width - 1) / 2 + rays.bins[2, 0] / across - (lines - 1) / 2 * slope
        narrow = np.ones_like(slope) if rays.model == LINEAR else abs(slope)
        self._axial = (narrow < 1 / _STEEPEST_EDGE) & (rays.model == LINE)
        self._general = BandedProjector(rays, threads, self._axial) if self._axial.any() else None
        self._passes = []
        for transposed in (False, True):
            views = np.flatnonzero((steep != transposed) & ~self._axial)
            if len(views):
                course = Course(start[views], slope[views], step[views])
                pair = _resamplers(course, narrow[views], length[views], rays.model == STRIP)
                self._passes.append((transposed, views, *pair))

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

        spread(task, len(views), self._threads, len(views) * image.size, _GROUP)


def _resamplers(course: Course, narrow: Array, length: Array, strip: bool) -> tuple[Resampler, Resampler]:
    """Return the two directions. In the second, positions and widths are counted in bins instead of pixels."""
    start, slope, step = course
    back, one, pixel = Course(-start / step, -slope / step, 1 / step), np.ones_like(step), 1 / abs(step)
    if not strip:
        return Resampler(course, one, narrow, length, True), Resampler(back, pixel, narrow * pixel, length, False)
    # A strip's footprint is three boxes smeared over each other: the pixel, the bin and the ray's slope.
    # Each direction sums over the box of its own samples, and is left with the other two.
    widths = np.maximum(abs(step), narrow), np.minimum(abs(step), narrow)
    return (
        Resampler(course, *widths, length, True, smeared=True),
        Resampler(back, pixel, narrow * pixel, length * pixel, False, smeared=True),
    )


@cache
def _resample_kernel(forward: bool, taps: int, windows: int, shape: int) -> Callable[..., None]:
    """Return the kernel for one combination. The arguments are constants in its machine code."""
    before = taps // 2 - 1  # taps that lie before the one just below the footprint's middle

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
                    one = (1 - taps - start) * courses[view, 3]
                    other = (length - start) * courses[view, 3]
                    low, high = max(min(one, other), 0.0), min(max(one, other), n_outputs - 1.0)
                    if low > high:
                        continue
                    first = int(low) & -WIDTH
                    position = int((start + first * step + courses[view, 4] + margin) * 2.0**32)
                    advance = int(step * (WIDTH * 2.0**32))
                    lane_offsets = load(offsets, view * WIDTH, WIDTH)
                    a, b, c, d = footprints[view, 0], footprints[view, 1], footprints[view, 2], footprints[view, 3]
                    base = output * sums.shape[1]
                    for at in range(base + first, base + int(high) + 1, WIDTH):
                        window = line * lines.shape[1] + (position >> 32)
                        fixed = lane_offsets + ((position >> (32 - BITS)) & FRACTION)
                        index, one_plus = fixed >> BITS, bits_as_float((fixed & FRACTION) | ONE)
                        total, covered = load(sums, at, WIDTH), simd.zeros(sums, WIDTH)
                        for tap in range(taps):
                            if shape == _SMEARED:  # a, b, c, d: the two widths, height / a and 0.5 / b
                                upto = trapezoid_share((tap + 2) - one_plus, a, b, c, d)
                                weight, covered = upto - covered, upto
                            else:  # a, b, c: where the two flanks would meet, their steepness, and the height
                                signed = b if tap > before else -b
                                weight = maximum(one_plus * signed + (a - signed * np.float32(tap - before + 1)), 0.0)
                                if shape == _TRAPEZOID:
                                    weight = minimum(weight, c)
                            if windows == 2:  # shift the index, so that the taps share their two loads
                                total = total + weight * lookup(lines, window, index + tap, windows)
                            else:
                                total = total + weight * lookup(lines, window + tap, index, windows)
                        store(sums, at, total)
                        position += advance

    return resample

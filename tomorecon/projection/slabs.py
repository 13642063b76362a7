"""Which slices, detector rows and views go together, and what it costs to work on them.

This is the one place that knows whether slices are coupled. The layers above work on a `Slab`, whatever the beam.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.grids import part_of
from tomorecon.geometry.level_circle import overlap
from tomorecon.geometry.poses import axis_coverage
from tomorecon.geometry.solid import Solid, as_solid
from tomorecon.geometry.trajectory import helix_climb
from tomorecon.geometry.visibility import (
    continued_row,
    rows_through,
    slices_at_axis,
    slices_under,
    views_through,
    whole_slices,
)
from tomorecon.projection.cone.fdk import batch_values
from tomorecon.projection.kernels.layout import LANES

_OVERLAP = 4  # coupled slices that are solved on each side of a slab, beyond a method's own halo
_STREAMED_SLICES = 256  # more would be no faster, and a crash loses them
_THINNEST_SHARE = 32  # streamed slices for one worker of a cluster


class Slab(NamedTuple):
    """The slices that are wanted, the slices that are solved, and the rows and views that are read.

    The solved slices and the rows may lie beyond those of the whole. The data of the rows are a stack of problems
    of the `geometry`: one for each row in a parallel or fan beam, and one in all where the slices are coupled.
    """

    wanted: range
    slices: range
    rows: range
    views: range
    geometry: Geometry
    streamed: bool = False  # whether FBP takes its views a few at a time

    @property
    def own(self) -> slice:
        """Where the wanted slices lie among the solved ones."""
        first, last = self.slices.index(self.wanted[0]), self.slices.index(self.wanted[-1])
        return slice(first, last + 1, max(self.wanted.step // self.slices.step, 1))

    @property
    def depth(self) -> int:
        """The slices in each problem."""
        return math.prod(self.geometry.shape[:-2])

    @property
    def own_problems(self) -> list[int]:
        """The problem that gives each of the wanted slices."""
        return [index // self.depth for index in range(len(self.slices))[self.own]]

    def problems(self, data: Array) -> Array:
        """Return `data` [row, view, ray] as a stack of problems."""
        return data.reshape(-1, *self.geometry.sinogram_shape)


class Slicing:
    """A stack of `n_rows` independent slices, each from its own detector row."""

    coupled = False

    def __init__(self, geometry: Geometry, n_rows: int) -> None:
        self.geometry, self.n_rows, self.n_slices = geometry, n_rows, n_rows

    def slab(self, wanted: range, iterative: bool, halo: int, width: float, open_ends: Sequence[bool] | None) -> Slab:
        """Return what a method needs for the `wanted` slices, and for a `halo` of slices on each side.

        The image is `width` across. `open_ends` say whether the object runs out of the top and the bottom of the view.
        They are None if it is known to lie within the volume.
        """
        slices = with_halo(wanted, halo, self.n_rows)
        return Slab(wanted, slices, slices, range(self.geometry.n_angles), self.geometry)

    def home_slices(self, rows: range) -> Array:
        """Return the slice in which each of `rows` meets the rotation axis."""
        return np.array(rows)

    def whole_slices(self, width: float) -> range:
        """Return the slices of which every view shows all that lies within a circle of that `width`."""
        return range(self.n_slices)

    def measured(self, rows: range) -> range:
        """Return those of a slab's `rows` that the detector has, or else its nearest one."""
        return rows

    def continued(self, sinogram: Array, edge: int, row: int) -> Array:
        """Return what `row`, beyond the detector, would show of an object that goes on as the row `edge` shows it."""
        return sinogram

    def slice_spacing(self, row_spacing: float) -> float:
        """Return the distance between slices, if detector rows are `row_spacing` apart."""
        return row_spacing / magnification_of(self.geometry)

    def slab_sizes(self, slices: range, iterative: bool, halo: int, row_halo: int, workers: int) -> Iterable[int]:
        """Return the counts of `slices` that make sense for a slab, from the best to the thinnest."""
        # Slices wait for the slowest in their slab, and a crash loses it, so only small slices go in larger slabs.
        most = LANES * min(max(2**17 // math.prod(self.geometry.shape), 1), 4)
        most = max(most, -(-row_halo // LANES) * LANES)  # otherwise the halo would be most of the work
        if not halo:
            return *range(most, 0, -LANES), *range(LANES - 1, 0, -1)
        return range(1 if slices.step > 2 * halo else -(-max(most, 12 * halo) // slices.step), 0, -1)

    def workspace(self, slab: Slab, pixels: int, scratch: int, threads: int) -> float:
        """Return how many values the kernels hold for so many `pixels` a slice, with a method's `scratch` copies."""
        count = len(slab.slices)
        packed = 1.25 * LANES if count >= 3 else 2  # the stack kernels always pack all their lanes
        slice_values = pixels + math.prod(self.geometry.sinogram_shape)
        return (4 + packed + scratch * min(count, threads)) * slice_values


class _CoupledSlicing(Slicing):
    """A volume whose rays cross from slice to slice. The geometry says which rows and views see which slices."""

    coupled = True

    geometry: Solid

    def __init__(self, geometry: Solid) -> None:
        super().__init__(geometry, geometry.n_rows)
        self.n_slices = geometry.shape[0]

    def slab(self, wanted: range, iterative: bool, halo: int, width: float, open_ends: Sequence[bool] | None) -> Slab:
        # FBP needs the rows that see the wanted slices. An iterative method must also solve for all that the rays of
        # those rows cross, or it would put that matter into the outer slices. Where the object runs out of the view,
        # the rows are continued beyond the detector. Otherwise the slices that few views see would stay dark.
        more = _OVERLAP + halo if iterative else 0
        slices = range(wanted[0] - more, wanted[-1] + 1 + more)
        radius = width * (0.5 if iterative else 0.5**0.5)
        views = views_through(self.geometry, slices, radius)
        geometry = self.geometry if len(views) == self.geometry.n_angles else self.geometry.select_views(views)
        needed = rows_through(geometry, slices, radius)
        rows = self.measured(needed)
        if not iterative:
            return Slab(wanted, slices, rows, views, part_of(geometry, slices, rows), streamed=True)
        open_top, open_bottom = open_ends or (False, False)
        if open_top:
            rows = range(min(needed.start, rows.start), rows.stop)
        if open_bottom:
            rows = range(rows.start, max(needed.stop, rows.stop))
        crossed = slices_under(geometry, rows, max(geometry.shape[1:]) * geometry.pixel_size / 2)
        first = min(slices.start, crossed.start)
        end = max(slices.stop, crossed.stop)
        slices = range(first - first % 4, end + -end % 4)  # so that all slabs share a wavelet's grid
        if open_ends is None:
            slices = overlap(slices, self.n_slices)
        return Slab(wanted, slices, rows, views, part_of(geometry, slices, rows))

    def home_slices(self, rows: range) -> Array:
        return slices_at_axis(self.geometry, rows).round().clip(0, self.n_slices - 1)

    def whole_slices(self, width: float) -> range:
        return whole_slices(self.geometry, width / 2)

    def measured(self, rows: range) -> range:
        return overlap(range(min(rows.start, self.n_rows - 1), max(rows.stop, 1)), self.n_rows)

    def continued(self, sinogram: Array, edge: int, row: int) -> Array:
        return continued_row(self.geometry, sinogram, edge, row)

    def slice_spacing(self, row_spacing: float) -> float:
        return self.geometry.pixel_size

    def slab_sizes(self, slices: range, iterative: bool, halo: int, row_halo: int, workers: int) -> Iterable[int]:
        total, step = len(slices), slices.step
        if iterative:  # its slabs overlap, so with thin ones the run would never end
            least, most = min(max(8, self.n_slices // 32) // step or 1, total), total
        else:
            share = max(-(-total // workers), _THINNEST_SHARE)
            least, most = 1, min(max(_STREAMED_SLICES // step, 1), share) if step <= LANES else 1
        if helix_climb(self.geometry):  # a helix of any length then needs the same memory
            most = min(most, max(round((6 if iterative else 3) * axis_coverage(self.geometry)[1] / step), 1))
            least = min(least, max(most // 6, 1))
        equal_parts = {-(-total // parts) for parts in range(1, total + 1)}
        return [count for count in sorted(equal_parts | {least}, reverse=True) if least <= count <= most]

    def workspace(self, slab: Slab, pixels: int, scratch: int, threads: int) -> float:
        if slab.streamed:
            return batch_values(as_solid(slab.geometry))
        voxels, rays = math.prod(slab.geometry.shape), math.prod(slab.geometry.sinogram_shape)
        margins = 48 * (voxels / len(slab.slices) + rays / len(slab.rows))  # of the projector's columns
        return (1 + scratch / 2) * (voxels + rays) + margins


def slicing_of(geometry: Geometry, n_rows: int) -> Slicing:
    """Return the slicing of a scan with `n_rows` detector rows. A geometry of coupled slices has its own count."""
    return _CoupledSlicing(geometry) if isinstance(geometry, Solid) else Slicing(geometry, n_rows)


def with_halo(indices: range, halo: int, count: int) -> range:
    """Return `indices` with `halo` more on each side, and then with those between them too, out of `count`."""
    return range(max(indices[0] - halo, 0), min(indices[-1] + 1 + halo, count)) if halo else indices

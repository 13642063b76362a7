"""The first half of a plan: how rows of a scan become line integrals, and the grid on which they are solved."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Correction
from tomorecon.corrections.camera import Noise
from tomorecon.corrections.steps import Block, as_slice, corrected, rows_needed, with_views
from tomorecon.filters.binning import bin_detector
from tomorecon.formats.scan import Scan, default_center_row, geometry_of, lacks_views
from tomorecon.formats.stated import row_aspect, stated_grid
from tomorecon.geometry.base import Geometry, origin_of
from tomorecon.geometry.detector import binned_geometry, rows_per_bin
from tomorecon.geometry.grids import on_grid
from tomorecon.methods.transform import RayTransform
from tomorecon.planning.grid import Grid
from tomorecon.projection.fbp import Window, window_middle
from tomorecon.projection.slabs import Slab, Slicing, slicing_of
from tomorecon.reporting.decisions import Decision
from tomorecon.reporting.estimates import Estimate
from tomorecon.reporting.findings import Finding
from tomorecon.settings.scan_options import ScanSettings


class LineIntegrals(NamedTuple):
    """Values [row, view, ray], which of them are bad, and how many of each row were bad before binning."""

    values: Array
    bad: Array
    bad_counts: Array


class HeldRows(NamedTuple):
    """The line integrals of some rows and views, which `prepare` keeps in memory."""

    rows: range
    views: range
    values: Array
    good: Array

    def holds(self, rows: range, views: range) -> bool:
        return all(row in self.rows for row in rows) and views[0] in self.views and views[-1] in self.views

    def part(self, rows: range, views: range) -> LineIntegrals:
        """Return a copy of some of them."""
        first = views.start - self.views.start
        place = np.s_[[self.rows.index(row) for row in rows], first : first + len(views)]
        bad = ~self.good[place]
        return LineIntegrals(self.values[place], bad, np.count_nonzero(bad, axis=(1, 2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanPlan:
    """All that is decided for a scan, whatever the method. `surveying.py` makes it."""

    scan: Scan
    settings: ScanSettings
    corrections: tuple[Correction, ...]  # in the order in which they are applied
    grid: Grid
    decisions: tuple[Decision, ...]
    findings: tuple[Finding, ...]
    estimates: tuple[Estimate, ...] = ()
    noise: Noise | None = None  # the camera's, if the scan holds counts and no filter has smoothed them
    clearest_row: int = 0  # the detector row of the sample's first slice
    digest: str  # of a sample of the stored values, so that a resumed run can tell that it reads the same data
    sample: LineIntegrals | None = None  # a few slices that hold the object, until the plan is whole
    held: HeldRows | None = None  # if it is there, the scan is not read again

    # The geometry.

    @cached_property
    def geometry(self) -> Geometry:
        """The views that are used, corrected and binned, on the grid that is solved for."""
        geometry = geometry_of(self.scan)
        for correction in self.corrections:
            geometry = correction.adjust(geometry)
        factor = self.settings.preparing.bin
        sides = tuple(side + 2 * pad for side, pad in zip(self.sides, self.grid.pads, strict=True))
        binned = binned_geometry(geometry, factor, self.rows_per_bin)
        placed = on_grid(binned, sides, geometry.pixel_size * factor, self.grid.depth, self.grid.origin)
        return placed.select_views(self.used_views)

    @cached_property
    def kept_views(self) -> Array:
        """The numbers of the views that no correction drops."""
        views = np.arange(self.scan.shape[1])
        for correction in self.corrections:
            views = correction.keep(views)
        return views

    @cached_property
    def used_views(self) -> Array:
        """The numbers of those of the kept views that the user has selected."""
        return np.intersect1d(self.kept_views, np.arange(self.scan.shape[1])[self.settings.preparing.views])

    @property
    def has_dropped_views(self) -> bool:
        return len(self.kept_views) < self.scan.shape[1] or lacks_views(self.scan)

    @property
    def rows_per_bin(self) -> int:
        return rows_per_bin(geometry_of(self.scan), self.settings.preparing.bin)

    def transform(self, geometry: Geometry, threads: int | None) -> RayTransform:
        """Return the ray transform of a part or a plane of the `geometry`."""
        return RayTransform(geometry, threads, wide=self.grid.margin > 0, dropped=self.has_dropped_views)

    # The result.

    @cached_property
    def slicing(self) -> Slicing:
        """Says which slices, rows and views of the `geometry` go together."""
        return slicing_of(self.geometry, self.scan.shape[0])

    @property
    def slices(self) -> range:
        """The slices that make up the result."""
        return range(self.slicing.n_slices)[self.settings.preparing.slices]

    @property
    def sides(self) -> tuple[int, ...]:
        """The rows and columns of a whole image, without the margin."""
        asked = self.settings.geometry
        stated = stated_grid(self.scan).sides
        rows = columns = self.grid.size
        if stated and not (asked.size or asked.pixel_size):
            rows, columns = (math.ceil(side / self.settings.preparing.bin) for side in stated)
        return self.grid.image_rows or rows, columns

    @property
    def window(self) -> Window:
        """The rows and the columns of the solved grid that make up the result."""
        region = self.settings.preparing.roi or (slice(None), slice(None))
        parts = zip(self.sides, self.grid.pads, region, strict=True)
        rows, columns = (range(pad, pad + side)[part] for side, pad, part in parts)
        return rows, columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The result's shape. A single slice is an image."""
        rows, columns = self.window
        if len(self.slices) == 1:
            return len(rows), len(columns)
        return len(self.slices), len(rows), len(columns)

    @property
    def origin(self) -> tuple[float, float, float]:
        """The (x, y, z) of the result's middle."""
        x, y, z = origin_of(self.geometry)
        right, up = window_middle(self.geometry, self.window)
        down = (self.slices[0] + self.slices[-1]) / 2 - self.middle_slice
        pixel = self.geometry.pixel_size
        return x + right * pixel, y + up * pixel, z - down * self.slice_spacing / self.slices.step + 0.0

    @property
    def middle_slice(self) -> float:
        """The slice at the height of the grid's origin. Rows that --crop has left keep their height."""
        return (self.slicing.n_slices - 1) / 2 if self.slicing.coupled else default_center_row(self.scan)

    @property
    def slice_spacing(self) -> float:
        """The distance between the slices of the result."""
        spacing = self.slicing.slice_spacing(geometry_of(self.scan).ray_spacing * row_aspect(self.scan))
        if math.isclose(spacing, self.geometry.pixel_size):  # rounding must not keep viewers from seeing cubes
            spacing = self.geometry.pixel_size
        return spacing * self.slices.step

    @property
    def unit(self) -> str | None:
        return self.scan.unit

    def slab(self, wanted: range, iterative: bool, halo: int = 0) -> Slab:
        """Return what a method needs for the `wanted` slices, if it needs a `halo` of slices on each side."""
        width = self.grid.size * self.geometry.pixel_size
        open_ends = None if self.grid.closed else self.grid.open_ends
        return self.slicing.slab(wanted, iterative, halo, width, open_ends)

    def crop(self, images: Array) -> Array:
        """Cut the result's part from images on the solved grid."""
        rows, columns = map(as_slice, self.window)
        return images[..., rows, columns]

    # The data.

    @property
    def needs_all_views(self) -> bool:
        """Whether a correction works on whole sinograms, so that views cannot be prepared a few at a time."""
        return self.held is None and any(step.active and step.by_sinogram for step in self.corrections)

    def rows_read(self, rows: range) -> range:
        """Return the detector rows that are read for some `rows` of the `geometry`."""
        return rows_needed(self.corrections, self._unbinned(rows), self.scan.shape[0])

    def has_rows_for(self, slices: range, halo: int) -> bool:
        """Say whether all rows that `slices` and their `halo` need are at hand. A prepared scan may hold only some."""
        slab = self.slab(slices, iterative=True, halo=halo)
        return self.held is None or self.held.holds(self.slicing.measured(slab.rows), slab.views)

    def line_integrals(self, rows: range, views: range, threads: int = 1) -> LineIntegrals:
        """Read, correct and bin some `rows` and `views` of the `geometry`."""
        if self.held is not None:
            return self.held.part(rows, views)
        numbers = self.used_views[as_slice(views)]
        read = slice(None) if self.needs_all_views else slice(numbers[0], numbers[-1] + 1)
        block = corrected(self.scan, self.corrections, self._unbinned(rows), threads, read)
        return self.reduced(block, numbers, self.rows_per_bin)

    def reduced(self, block: Block, views: Array, row_bin: int) -> LineIntegrals:
        """Return the views of a corrected `block` that have these numbers, binned."""
        # Views are dropped last, because more of them tell stripes and zingers from the object better.
        block = with_views(block, np.isin(block.views, views))
        counts = np.array([np.count_nonzero(row) for row in block.bad]).reshape(-1, row_bin).sum(axis=1)
        values, bad = bin_detector(block.values, block.bad, self.settings.preparing.bin, row_bin)
        return LineIntegrals(values, bad, counts)

    def _unbinned(self, rows: range) -> range:
        return range(rows.start * self.rows_per_bin, rows.stop * self.rows_per_bin, rows.step)

"""The plan, and the order in which its decisions are taken."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.axis import Axis
from tomorecon.corrections.air import AirOffset
from tomorecon.corrections.base import Correction
from tomorecon.corrections.hardening import Hardening
from tomorecon.corrections.normalize import Normalization
from tomorecon.corrections.overview import sample_digest
from tomorecon.corrections.phase import Phase
from tomorecon.corrections.repairs.flux import Flux
from tomorecon.corrections.repairs.pixels import DeadPixels, Shadow
from tomorecon.corrections.repairs.views import SkippedViews
from tomorecon.corrections.steps import (
    Block,
    apply_all,
    as_slice,
    corrected,
    in_order,
    rows_needed,
    with_views,
)
from tomorecon.corrections.stripes import Stripes
from tomorecon.corrections.survey import Survey
from tomorecon.corrections.zingers import Spikes, Zingers
from tomorecon.errors import InputError
from tomorecon.filters.binning import bin_detector
from tomorecon.formats.load import load
from tomorecon.formats.scan import Guess, Scan, cropped, stated_mounting, stated_sides, with_vectors
from tomorecon.geometry.base import Geometry, origin_of
from tomorecon.geometry.detector import binned_geometry, rows_per_bin
from tomorecon.geometry.grids import on_grid
from tomorecon.geometry.trajectory import typical_views
from tomorecon.machine.threads import thread_count
from tomorecon.planning.grid import Grid, check_coverage, choose_grid
from tomorecon.planning.layout import read_vectors, scan_detector, vector_beam
from tomorecon.projection.fbp import Window, window_middle
from tomorecon.projection.slabs import Slab, Slicing, slicing_of
from tomorecon.settings.findings import Finding
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.values import json_safe

# In the order in which they are estimated.
CORRECTIONS: tuple[type[Correction], ...] = (
    Normalization,
    DeadPixels,
    SkippedViews,
    Flux,
    AirOffset,
    Axis,
    Spikes,
    Phase,
    Hardening,
    Zingers,
    Stripes,
    Shadow,
)


class Rays(NamedTuple):
    """Line integrals [row, view, ray], which of them are bad, and how many of each row were bad before binning."""

    values: Array
    bad: Array
    bad_counts: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """How to turn rows of a scan into line integrals, and the geometry that they belong to."""

    scan: Scan
    settings: ScanSettings
    detector: Geometry  # as the file and the options give it, with a stand-in for the grid and the centre
    corrections: tuple[Correction, ...]
    grid: Grid
    guesses: tuple[Guess, ...]
    findings: tuple[Finding, ...]
    digest: str  # of the sample, so that a resumed run can tell that it reads the same data
    sample: Block | None = None  # a few corrected slices that hold the object, unless the plan was restored
    shared: dict[str, Any] = field(default_factory=dict)  # the method's arguments that were chosen for all slices

    @cached_property
    def geometry(self) -> Geometry:
        """The views that are used, binned, on the grid that is solved for."""
        detector, factor = self.detector, self.settings.preparing.bin
        for correction in self.corrections:
            detector = correction.adjust(detector)
        sides = tuple(side + 2 * pad for side, pad in zip(self.sides, self.grid.pads, strict=True))
        binned = binned_geometry(detector, factor, self._row_bin)
        placed = on_grid(binned, sides, detector.pixel_size * factor, self.grid.depth, self.grid.origin)
        return placed.select_views(self.used_views)

    @cached_property
    def typical_views(self) -> Array:
        """The places in the `geometry` of the views that see a typical slice. The sample holds only these."""
        return typical_views(self.geometry)

    @cached_property
    def slicing(self) -> Slicing:
        """Says which slices, rows and views of the `geometry` go together."""
        return slicing_of(self.geometry, self.scan.shape[0])

    @property
    def slices(self) -> range:
        """The slices that make up the result."""
        return range(self.slicing.n_slices)[self.settings.preparing.slices]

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
    def needs_all_views(self) -> bool:
        """Whether a correction works on whole sinograms, so that views cannot be prepared a few at a time."""
        return any(step.active and step.by_sinogram for step in self.corrections)

    @property
    def sides(self) -> tuple[int, ...]:
        """The rows and columns of a whole image, without the margin."""
        stated, options, sides = stated_sides(self.scan), self.settings.geometry, [self.grid.size, self.grid.size]
        if stated and not (options.size or options.pixel_size):
            sides = [-(-side // self.settings.preparing.bin) for side in stated]
        return self.grid.image_rows or sides[0], sides[1]

    @property
    def window(self) -> Window:
        """The rows and the columns of the solved grid that make up the result."""
        parts = zip(self.sides, self.grid.pads, self.settings.preparing.roi or (slice(None),) * 2, strict=True)
        rows, columns = (range(pad, pad + side)[part] for side, pad, part in parts)
        if not (rows and columns):
            raise InputError("--roi selects nothing of the image's {} rows and {} columns.".format(*self.sides))
        return rows, columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The result's shape. A single slice is an image."""
        return (len(self.slices), *map(len, self.window))[len(self.slices) == 1 :]

    @property
    def origin(self) -> tuple[float, float, float]:
        """The (x, y, z) of the result's middle."""
        (x, y, z), slices, pixel = origin_of(self.geometry), self.slices, self.geometry.pixel_size
        right, up = window_middle(self.geometry, self.window)
        down = (slices[0] + slices[-1] - self.slicing.n_slices + 1) / 2
        return x + right * pixel, y + up * pixel, z - down * self.slice_spacing / slices.step + 0.0

    @property
    def slice_spacing(self) -> float:
        """The distance between the slices of the result."""
        row, ray = stated_mounting(self.scan).row_spacing, self.scan.ray_spacing
        spacing = self.slicing.slice_spacing(self.detector.ray_spacing * (row / ray if row and ray else 1))
        cubic = math.isclose(spacing, self.geometry.pixel_size)  # then rounding must not keep viewers from seeing so
        return (self.geometry.pixel_size if cubic else spacing) * self.slices.step

    @property
    def unit(self) -> str | None:
        return self.scan.unit if self.settings.geometry.ray_spacing is None else None

    def slab(self, wanted: range, iterative: bool, halo: int = 0) -> Slab:
        """Return what a method needs for the `wanted` slices, if it needs a `halo` of slices on each side."""
        width = self.grid.size * self.geometry.pixel_size
        return self.slicing.slab(wanted, iterative, halo, width, None if self.grid.closed else self.grid.open_ends)

    def rows_read(self, rows: range) -> range:
        """Return the detector rows that are read for some `rows` of the `geometry`."""
        return rows_needed(self.corrections, self._unbinned(rows), self.scan.shape[0])

    def prepare(self, rows: range, threads: int = 1, views: range | None = None) -> Rays:
        """Return the line integrals of some `rows` and `views` of the `geometry`, by default of all its views."""
        numbers = self.used_views if views is None else self.used_views[as_slice(views)]
        read = slice(None) if self.needs_all_views else slice(numbers[0], numbers[-1] + 1)
        block = corrected(self.scan, self.corrections, self._unbinned(rows), threads, read)
        return self._reduced(block, numbers, self._row_bin)

    def prepare_sample(self) -> Rays:
        """Like `prepare`, for the slices of the `sample`."""
        return self.sample_of(self.used_views[self.typical_views])

    def sample_of(self, views: Array) -> Rays:
        """Return the line integrals of the `sample`, in the views with these numbers."""
        assert self.sample is not None
        steps = [step for step in self.corrections if not step.previewed]
        return self._reduced(apply_all(steps, self.sample.copy(), self.sample.rows), views, 1)

    def crop(self, images: Array) -> Array:
        """Cut the result's part from images on the solved grid."""
        rows, columns = map(as_slice, self.window)
        return images[..., rows, columns]

    @property
    def _row_bin(self) -> int:
        return rows_per_bin(self.detector, self.settings.preparing.bin)

    def _unbinned(self, rows: range) -> range:
        return range(rows.start * self._row_bin, rows.stop * self._row_bin, rows.step)

    def _reduced(self, block: Block, views: Array, row_bin: int) -> Rays:
        # Views are dropped last, because more of them tell stripes and zingers from the object better.
        block = with_views(block, np.isin(block.views, views))
        counts = np.array([np.count_nonzero(row) for row in block.bad]).reshape(-1, row_bin).sum(axis=1)
        return Rays(*bin_detector(block.values, block.bad, self.settings.preparing.bin, row_bin), counts)


def open_scan(source: Any, settings: ScanSettings) -> Scan:
    """Return `source` as a scan, opened with the reading options and cropped."""
    reading = settings.reading.changed() | settings.turning.changed()
    if isinstance(reading.get("flat"), float):  # an air level, which the plan applies
        del reading["flat"]
        if reading.setdefault("input_kind", "counts") != "counts":
            raise InputError(f"--flat applies to counts, not to {reading['input_kind']}. Leave out one of them.")
    if isinstance(source, Scan) and reading:
        raise InputError(f"The scan is already open, so pass {', '.join(reading)} to load instead.")
    scan = source if isinstance(source, Scan) else load(source, **reading)
    if settings.geometry.vectors is not None:
        table, cone = read_vectors(settings.geometry, [*settings.turning.changed(), *settings.axis.changed()])
        if len(table) != scan.shape[1]:
            raise InputError(
                f"--vectors has {len(table)} lines, but the scan has {scan.shape[1]} views, so view "
                f"{min(len(table), scan.shape[1])} (counted from 0) is the first without its match."
            )
        scan = with_vectors(scan, table, cone, vector_beam(table, cone, scan.shape[::2]).angles_deg)
    return cropped(scan, settings.preparing.crop)


def begin_survey(scan: Scan, settings: ScanSettings, threads: int | None = None) -> Survey:
    """Look at the scan, and estimate the corrections that come before the axis."""
    detector = scan_detector(scan, settings.geometry)
    _check_selection(scan, settings, detector)
    survey = Survey(scan, settings, detector, thread_count(threads))
    for kind in CORRECTIONS[: CORRECTIONS.index(Axis)]:
        survey.adopt(kind.estimate(survey))
    return survey


def make_plan(scan: Scan, settings: ScanSettings, threads: int | None = None, begun: Survey | None = None) -> Plan:
    """Survey the scan, or go on from a survey that was `begun`, and settle whatever `settings` leave open."""
    survey = begun.branch(settings) if begun else begin_survey(scan, settings, threads)
    detector, corrections = survey.stated_geometry, [step for step in survey.steps if isinstance(step, Correction)]
    for kind in CORRECTIONS[CORRECTIONS.index(Axis) :]:
        corrections.append(kind.estimate(survey))
        survey.adopt(corrections[-1])
    grid, sample = choose_grid(survey), survey.object_slices()
    _check_selected("slices", grid.depth or scan.shape[0], settings)
    check_coverage(survey, sample)
    notes = tuple(survey.guesses), tuple(survey.findings)
    digest = sample_digest(scan, survey.raw.sample.values)
    plan = Plan(scan, settings, detector, tuple(in_order(corrections)), grid, *notes, digest, sample)
    _ = plan.window  # which refuses an empty region
    return plan


def describe_decisions(plan: Plan) -> dict[str, Any]:
    """Return all that was decided, as JSON can hold it, so that `restore_plan` can make the same plan again."""
    return {
        "corrections": {correction.name: correction.state() for correction in plan.corrections},
        "grid": plan.grid._asdict(),
        "shared": plan.shared,
        "guesses": [vars(guess) for guess in plan.guesses],
        "findings": [finding.describe() for finding in plan.findings],
    }


def restore_plan(scan: Scan, settings: ScanSettings, digest: str, decided: Mapping[str, Any]) -> Plan:
    """Return the plan for which `describe_decisions` gave `decided`. Nothing is estimated again."""
    steps = tuple(in_order(kind.restore(decided["corrections"].get(kind.name, {})) for kind in CORRECTIONS))
    notes = tuple(Guess(**guess) for guess in decided["guesses"]), tuple(map(Finding.restore, decided["findings"]))
    detector, grid = scan_detector(scan, settings.geometry), Grid(**decided["grid"])
    return Plan(scan, settings, detector, steps, grid, *notes, digest, shared=decided["shared"])


def _check_selected(name: str, count: int, settings: ScanSettings) -> None:
    if not range(count)[selection := getattr(settings.preparing, name)]:
        chosen = json_safe(selection).removesuffix(":")
        raise InputError(f"--{name} {chosen} selects none of the scan's {count} {name}, counted from 0.")


def _check_selection(scan: Scan, settings: ScanSettings, detector: Geometry) -> None:
    _check_selected("views", scan.shape[1], settings)
    factor = settings.preparing.bin
    for name, count, group in (
        ("rows", scan.shape[0], rows_per_bin(detector, factor)),
        ("rays", scan.shape[2], factor),
    ):
        if group > count:
            raise InputError(f"Cannot bin {count} {name} in groups of {group}. Use a smaller --bin.")

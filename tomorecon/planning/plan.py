"""The plan, and the order in which its decisions are taken."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.axis import Axis
from tomorecon.calibration.fit import check_fit
from tomorecon.corrections.air import AirOffset
from tomorecon.corrections.base import (
    Block,
    Correction,
    apply_all,
    corrected,
    corrected_views,
    in_order,
    rows_needed,
    with_views,
)
from tomorecon.corrections.binning import bin_rays, bin_rows, binned_geometry
from tomorecon.corrections.hardening import Hardening
from tomorecon.corrections.normalize import Normalization
from tomorecon.corrections.overview import sample_digest
from tomorecon.corrections.phase import Phase
from tomorecon.corrections.repairs.flux import Flux
from tomorecon.corrections.repairs.pixels import DeadPixels
from tomorecon.corrections.repairs.views import SkippedViews
from tomorecon.corrections.stripes import Stripes
from tomorecon.corrections.survey import Survey
from tomorecon.corrections.zingers import Spikes, Zingers
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import Guess, Scan, stated_sides
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.planning.grid import choose_depth, choose_margin, choose_size, open_ends
from tomorecon.planning.layout import scan_detector
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.values import plain
from tomorecon.threads import thread_count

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
)


@dataclass(frozen=True, eq=False)
class Plan:
    """How to turn slices of a scan into line integrals, and the geometry that they belong to."""

    scan: Scan
    settings: ScanSettings
    detector: Geometry  # as the file and the options give it, with a stand-in for the grid and the centre
    corrections: tuple[Correction, ...]
    size: int
    margin: int
    depth: int | None  # the slices of a volume whose rays join them. Otherwise each row gives one
    open_ends: list[bool]  # whether the object runs out of the top and the bottom of such a volume
    guesses: tuple[Guess, ...]
    doubts: tuple[str, ...]
    digest: str  # of the sample, so that a resumed run can tell that it reads the same data
    sample: Block | None = None  # a few corrected slices that hold the object, unless the plan was restored
    shared: dict[str, Any] = field(default_factory=dict)  # the method's arguments that were chosen for all slices

    @property
    def slices(self) -> range:
        """The scan's slices that make up the volume."""
        return range(self.depth or self.scan.shape[0])[self.settings.preparing.slices]

    @property
    def joined(self) -> bool:
        """Whether rays cross from slice to slice. Then `planning.cone` tells which rows and slices go together."""
        return self.depth is not None

    @property
    def needs_all_views(self) -> bool:
        """Whether a correction joins the views of a row, so that they cannot be prepared a few at a time."""
        return any(step.active and step.joins_views for step in self.corrections)

    @cached_property
    def geometry(self) -> Geometry:
        """The selected views, binned, on the grid that is solved for."""
        detector, options = self.detector, self.settings.preparing
        for correction in self.corrections:
            detector = correction.adjust(detector)
        binned = binned_geometry(
            detector, options.bin, tuple(side + 2 * self.margin for side in self.sides), self.depth or 1
        )
        return binned.select_views(self._selected()[self.views])

    @property
    def views(self) -> Array:
        """The numbers of the views that no correction drops."""
        views = np.arange(self.scan.shape[1])
        for correction in self.corrections:
            views = correction.keep(views)
        return views

    @property
    def sides(self) -> tuple[int, ...]:
        """The rows and columns of each slice of the result. They differ only in a geometry that came with the data."""
        stated, options = stated_sides(self.scan), self.settings.geometry
        if stated is None or options.size or options.pixel_size:
            return self.size, self.size
        return tuple(-(-side // self.settings.preparing.bin) for side in stated)

    @property
    def shape(self) -> tuple[int, ...]:
        """The result's shape. A single slice is an image."""
        return (len(self.slices), *self.sides)[len(self.slices) == 1 :]

    @property
    def unit(self) -> str | None:
        return self.scan.unit if self.settings.geometry.ray_spacing is None else None

    def decisions(self) -> dict[str, Any]:
        """Return all that was estimated, unless options gave it, as JSON can hold it."""
        found = {name: value for step in self.corrections for name, value in vars(step).items()}
        return found | {
            "size": self.size,
            "margin": self.margin,
            "depth": self.depth,
            "open_ends": self.open_ends,
            "shared": self.shared,
        }

    def revised(self, decisions: Mapping[str, Any]) -> "Plan":
        """Return the plan with some or all of its `decisions` replaced."""
        now = self.decisions() | dict(decisions)
        steps = tuple(replace(step, **{name: now[name] for name in vars(step)}) for step in self.corrections)
        return replace(self, corrections=steps, size=now["size"], margin=now["margin"])

    def rows_read(self, rows: range) -> range:
        """Return the detector rows that are read for some `rows` of the `geometry`."""
        return rows_needed(self.corrections, self._unbinned(rows), self.scan.shape[0])

    def prepare(self, rows: range, threads: int = 1, views: slice | None = None) -> tuple[Array, Array, Array]:
        """Return line integrals for some `rows` of the `geometry`, which of them are bad, and each row's bad rays.

        Some of the scan's `views` may be asked for, unless a correction joins them.
        """
        arguments = self.scan, self.corrections, self._unbinned(rows)
        block = corrected(*arguments, threads) if views is None else corrected_views(*arguments, views, threads)
        values, bad, counts = self._reduced(block)
        return *bin_rows(values, bad, self._row_bin), counts.reshape(len(rows), -1).sum(axis=1)

    def prepare_sample(self) -> tuple[Array, Array, Array]:
        """Like `prepare`, for the slices of the `sample`."""
        assert self.sample is not None
        block = replace(self.sample, values=self.sample.values.copy(), bad=self.sample.bad.copy())
        return self._reduced(apply_all([step for step in self.corrections if not step.previewed], block, block.rows))

    @property
    def _row_bin(self) -> int:
        return self.settings.preparing.bin if self.joined else 1

    def _unbinned(self, rows: range) -> range:
        return range(rows.start * self._row_bin, rows.stop * self._row_bin) if self.joined else rows

    def _selected(self) -> Array:
        selected = np.zeros(self.scan.shape[1], bool)
        selected[self.settings.preparing.views] = True
        return selected

    def _reduced(self, block: Block) -> tuple[Array, Array, Array]:
        # Views are dropped last: more of them tell faults from the object better.
        block = with_views(block, self._selected()[block.views])
        counts = np.array([np.count_nonzero(row) for row in block.bad])
        return *bin_rays(block.values, block.bad, self.settings.preparing.bin), counts

    def crop(self, images: Array) -> Array:
        """Cut the margin from images on the solved grid."""
        rows, columns = (slice(self.margin, self.margin + side) for side in self.sides)
        return images[..., rows, columns]


def open_scan(source: Any, settings: ScanSettings) -> Scan:
    """Return `source` as a scan, opened with the reading options."""
    reading = settings.reading.changed() | settings.turning.changed()
    if isinstance(reading.get("flat"), float):  # an air level, which the plan applies
        del reading["flat"]
        if reading.setdefault("input_kind", "counts") != "counts":
            raise InputError(f"--flat applies to counts, not to {reading['input_kind']}. Leave out one of them.")
    if not isinstance(source, Scan):
        return load(source, **reading)
    if reading:
        raise InputError(f"The scan is already open, so pass {', '.join(reading)} to load instead.")
    return source


def make_plan(scan: Scan, settings: ScanSettings, threads: int | None = None) -> Plan:
    """Survey the scan, and settle whatever `settings` leave open."""
    detector = scan_detector(scan, settings.geometry)
    _check_selection(scan, settings, beam_of(detector).joins_rows)
    survey = Survey(scan, settings, detector, thread_count(threads))
    for kind in CORRECTIONS:
        survey.adopt(kind.estimate(survey))
    size = choose_size(survey)
    grid = size, choose_margin(survey, size), choose_depth(survey), open_ends(survey)
    _check_selected("slices", grid[2] or scan.shape[0], settings)
    exact = survey.sinograms()
    sample = survey.telling_slices(exact or survey.sample)
    if exact:
        check_fit(survey, sample)
    notes = tuple(survey.guesses), tuple(survey.doubts)
    digest = sample_digest(scan, survey.raw.sample.values)
    return Plan(scan, settings, detector, tuple(survey.corrections), *grid, *notes, digest, sample)


def restore_plan(scan: Scan, settings: ScanSettings, digest: str, run: Mapping[str, Any]) -> Plan:
    """Return the plan that a stored `run` began with. Nothing is estimated again."""
    decided = run["decisions"]
    steps = tuple(
        kind(**{entry.name: decided[entry.name] for entry in fields(kind) if entry.name in decided})
        for kind in CORRECTIONS
    )
    notes = tuple(Guess(**guess) for guess in run["guesses"]), tuple(run["warnings"])
    detector, grid = (
        scan_detector(scan, settings.geometry),
        (decided["size"], decided["margin"], decided.get("depth"), decided.get("open_ends", [False, False])),
    )
    return Plan(scan, settings, detector, tuple(in_order(steps)), *grid, *notes, digest, shared=decided["shared"])


def _check_selected(name: str, count: int, settings: ScanSettings) -> None:
    if not range(count)[selection := getattr(settings.preparing, name)]:
        chosen = plain(selection).removesuffix(":")
        raise InputError(f"--{name} {chosen} selects none of the scan's {count} {name}, counted from 0.")


def _check_selection(scan: Scan, settings: ScanSettings, joined: bool) -> None:
    options = settings.preparing
    _check_selected("views", scan.shape[1], settings)
    if not joined:
        _check_selected("slices", scan.shape[0], settings)
    elif options.bin > scan.shape[0]:
        raise InputError(f"Cannot bin {scan.shape[0]} rows in groups of {options.bin}. Use a smaller --bin.")
    if options.bin > scan.shape[2]:
        raise InputError(f"Cannot bin {scan.shape[2]} rays in groups of {options.bin}. Use a smaller --bin.")

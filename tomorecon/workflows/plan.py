"""From a scan and the options to a plan: all that is decided once, before any slab is solved."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import Guess, Scan
from tomorecon.geometry import FanBeam, Geometry
from tomorecon.memory import require_memory
from tomorecon.preprocessing import extent
from tomorecon.preprocessing.bad_pixels import fill_bad
from tomorecon.preprocessing.binning import bin_rays
from tomorecon.preprocessing.center import find_center, looks_like_full_turn
from tomorecon.preprocessing.normalize import air_level, air_offset, to_line_integrals
from tomorecon.preprocessing.stripes import remove_stripes
from tomorecon.preprocessing.zingers import find_zingers
from tomorecon.projection.coverage import detector_sides, mirrored_sides
from tomorecon.projection.projector import Projector
from tomorecon.solvers.sirt import sirt
from tomorecon.workflows.layout import lengths, magnification, make_geometry
from tomorecon.workflows.options import AngleOptions, GeometryOptions, PrepareOptions, ReadOptions
from tomorecon.workflows.values import flag, plain

_SAMPLE_VALUES = 2**23  # in the slices from which scan-wide numbers are estimated


@dataclass(frozen=True)
class Decisions:
    """The numbers that were estimated from the data, unless options gave them. A resumed run reuses them."""

    center: float  # in the file's columns, before binning
    air_level: float | None  # stands in for the flat
    air_offset: float
    size: int
    margin: int


@dataclass(frozen=True, eq=False)
class Plan:
    """How to turn slices of a scan into line integrals, and the geometry that they belong to."""

    scan: Scan
    rows: range  # the scan's slices that make up the volume
    options: PrepareOptions
    detector: Geometry  # every view, unbinned, with a stand-in for the grid and the centre
    decisions: Decisions
    guesses: tuple[Guess, ...]
    doubts: tuple[str, ...]
    unit: str | None
    digest: str  # of the sample, so that a resumed run can tell that it reads the same data

    @property
    def geometry(self) -> Geometry:
        """The selected views, binned, on the grid that is solved for."""
        found = self.decisions
        return _binned(self.detector, self.options.bin, found.center, found.size + 2 * found.margin).select_views(
            self.options.views
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The result's shape. A single slice is an image."""
        return (len(self.rows), self.decisions.size, self.decisions.size)[len(self.rows) == 1 :]

    def prepare(self, start: int, stop: int) -> tuple[Array, Array, int]:
        """Return line integrals for slices of the volume, which of them are bad, and the bad rays read."""
        rows, options = self.rows[start:stop], self.options
        sinograms, bad = _line_integrals(self.scan, slice(rows.start, rows.stop, rows.step), self.decisions.air_level)
        sinograms -= np.float32(self.decisions.air_offset)
        for one, lost in zip(sinograms[:, None], bad[:, None], strict=True):
            if options.remove_zingers:
                lost |= find_zingers(one, self.scan.angles_deg)
                fill_bad(one, lost)
            if options.remove_stripes:  # before views are dropped: more views tell stripes from the object better
                one[...] = remove_stripes(one, self.scan.angles_deg)
        sinograms, bad = (np.ascontiguousarray(values[:, options.views]) for values in (sinograms, bad))
        count = int(np.count_nonzero(bad))
        return (*bin_rays(sinograms, bad, options.bin), count) if options.bin > 1 else (sinograms, bad, count)

    def crop(self, images: Array) -> Array:
        """Cut the margin from images on the solved grid."""
        inside = slice(self.decisions.margin, self.decisions.margin + self.decisions.size)
        return images[..., inside, inside]


def open_scan(source: Any, given: Mapping[str, Any]) -> Scan:
    """Return `source` as a scan, opened with the reading options among `given`."""
    reading = ReadOptions.pick(given).changed() | AngleOptions.pick(given).changed()
    if isinstance(reading.get("flat"), float):  # an air level, which the plan applies
        del reading["flat"]
        if reading.setdefault("input_kind", "counts") != "counts":
            raise InputError(f"--flat applies to counts, not to {reading['input_kind']}. Leave out one of them.")
    if not isinstance(source, Scan):
        return load(source, **reading)
    if reading:
        raise InputError(f"The scan is already open, so pass {', '.join(reading)} to load instead.")
    return source


def make_plan(scan: Scan, given: Mapping[str, Any]) -> Plan:
    """Look at a few slices, and settle whatever `given` leaves open."""
    return _Planner(scan, given).plan()


def _line_integrals(scan: Scan, rows: slice, level: float | None) -> tuple[Array, Array]:
    flat = scan.read_flat(rows) if level is None else level
    return to_line_integrals(scan.read(rows), scan.input_kind, flat, scan.read_dark(rows))


def _binned(detector: Geometry, factor: int, center: float, size: int) -> Geometry:
    return detector.replace(
        n_rays=detector.n_rays // factor,
        ray_spacing=detector.ray_spacing * factor,
        pixel_size=detector.pixel_size * factor,
        center=(center + 0.5) / factor - 0.5,
        shape=size,
    )


def _fits_within(sample: Array, geometry: Geometry, margin: int) -> bool:
    """Say whether a coarse image explains the data much better without the `margin`.

    That is so for a square picture, whose corners leave the view although nothing lies outside its grid.
    """
    factor, views = math.ceil(geometry.n_rays / 96), slice(None, None, math.ceil(geometry.n_angles / 60))
    busiest = sample[[np.argmax(sample.sum(axis=(1, 2)))], views]
    sinogram = bin_rays(busiest, np.zeros(busiest.shape, bool), factor)[0][0]
    residuals = []
    for size in (geometry.shape[0], geometry.shape[0] + 2 * margin):
        pixels = math.ceil(size / factor)
        coarse = _binned(geometry, factor, geometry.center, 1).select_views(views)
        coarse = coarse.replace(shape=pixels, pixel_size=geometry.pixel_size * size / pixels)
        residuals.append(sirt(Projector(coarse), sinogram, momentum=True, iterations=20).history.residual[-1])
    return bool(residuals[0] < 0.7 * residuals[1])


class _Planner:
    """Takes the decisions in turn, and notes each guess and doubt on the way."""

    def __init__(self, scan: Scan, given: Mapping[str, Any]) -> None:
        self.scan, self.given = scan, given
        self.options, self.asked = PrepareOptions.pick(given), GeometryOptions.pick(given)
        overridden = {flag(name) for name in self.asked.changed()}
        self.guesses = [guess for guess in scan.guesses if guess.option not in overridden]
        self.doubts: list[str] = []

    def plan(self) -> Plan:
        scan, options = self.scan, self.options
        for name, count in zip(("slices", "views"), scan.shape, strict=False):
            if not range(count)[getattr(options, name)]:
                chosen = plain(getattr(options, name)).removesuffix(":")
                raise InputError(f"--{name} {chosen} selects none of the scan's {count} {name}, counted from 0.")
        if options.bin > scan.shape[2]:
            raise InputError(f"Cannot bin {scan.shape[2]} rays in groups of {options.bin}. Use a smaller --bin.")
        detector = self._detector()
        sample, level, digest = self._sample()
        offset = self._air_offset(sample)
        sample -= np.float32(offset)
        center = self._center(sample, detector, level)
        size, margin = self._grid(sample, detector.replace(center=center))
        return Plan(
            scan,
            range(scan.shape[0])[options.slices],
            options,
            detector,
            Decisions(center, level, offset, size, margin),
            tuple(self.guesses),
            tuple(self.doubts),
            scan.unit if self.asked.ray_spacing is None else None,
            digest,
        )

    def _detector(self) -> Geometry:
        scan, asked = self.scan, self.asked
        names = ["ray_spacing", "source_distance", "detector_distance"]
        stated = replace(asked, **{name: getattr(scan, name) for name in names if getattr(asked, name) is None})
        if asked.pixel_size is None and scan.pixel_size and scan.ray_spacing and stated.ray_spacing:
            stated = replace(stated, pixel_size=scan.pixel_size * (stated.ray_spacing / scan.ray_spacing))
        pixel, spacing = lengths(stated)
        self.zoom = magnification(stated)
        return make_geometry(
            stated, angles_deg=scan.angles_deg, n_rays=scan.shape[2], shape=1, pixel_size=pixel, ray_spacing=spacing
        )

    def _sample(self) -> tuple[Array, float | None, str]:
        # It spans the whole scan, so that the result for a slice does not depend on which others are selected.
        scan, (n_slices, n_angles, n_rays) = self.scan, self.scan.shape
        step = math.ceil(n_slices / min(max(_SAMPLE_VALUES // (n_angles * n_rays), 2), 7))
        rows = slice((n_slices - 1) % step // 2 if step < 3 else step // 2, None, step)
        require_memory(40 * n_angles * n_rays * len(range(n_slices)[rows]), "Looking at the scan", "Bin it first.")
        raw, flat, dark = scan.read(rows), scan.read_flat(rows), scan.read_dark(rows)
        level = ReadOptions.pick(self.given).flat
        level = level if isinstance(level, float) else None
        if scan.input_kind == "counts" and flat is None and level is None:
            level = air_level(raw, dark)
            self.guesses.append(Guess("air level", f"{level:.6g} counts, since there is no flat", "--flat"))
        sample, bad = to_line_integrals(raw, scan.input_kind, flat if level is None else level, dark)
        if bad.all():
            raise InputError("No ray in the sampled slices is usable. Check --input-kind, --flat and --dark.")
        # Unfinished runs store this digest, so a change to it or to the sample needs a new format version.
        digest = hashlib.sha256(scan.angles_deg.tobytes())
        for values in (raw, flat, dark):
            digest.update(b"" if values is None else np.ascontiguousarray(values).data)
        return sample, level, digest.hexdigest()

    def _air_offset(self, sample: Array) -> float:
        if self.options.air_offset is not None:
            return self.options.air_offset
        # A flat has already set the air to zero, and so has the simulation of a file that states its grid.
        offset = air_offset(sample) if self.scan.input_kind != "counts" and self.scan.size is None else 0.0
        if offset:
            text = f"{offset:.4g}, the level at both edges of the detector, is subtracted"
            self.guesses.append(Guess("air offset", text, "--air-offset"))
        return offset

    def _center(self, sample: Array, detector: Geometry, level: float | None) -> float:
        assumed = any(guess.option == "--angles" and "even" in guess.value for guess in self.guesses)
        if assumed and looks_like_full_turn(sample):
            self.doubts.append(
                "The views seem to cover 360°, but 180° was assumed. If so, give --angles 0:360, "
                "with --endpoint if the last view repeats the first."
            )
        center = self.asked.center
        if isinstance(center, float):
            if not -0.5 <= center <= detector.n_rays - 0.5:
                raise InputError(
                    f"--center {center:g} lies outside the detector. Give a column from 0 to {detector.n_rays - 1}."
                )
            return center
        if center is None and self.scan.center is not None:
            self.guesses.append(Guess("centre", f"{self.scan.center:g}, from the file", "--center"))
            return self.scan.center
        found = find_center(sample, detector)
        if found.doubt and len(sample) < self.scan.shape[0]:  # the object may lie between the sampled slices
            other = find_center(self._busiest_slice(level), detector)
            found = found if other.doubt else other
        self.guesses.append(Guess("centre", f"{found.center:g}, by {found.method}", "--center"))
        if found.doubt:
            self.doubts.append(f"{found.doubt} `tomorecon info --center-sheet` draws trial centres.")
        return found.center

    def _busiest_slice(self, level: float | None) -> Array:
        """Return the line integrals of the slice that varies most along the first view."""
        scan = self.scan
        flat = scan.read_flat() if level is None else level
        view = to_line_integrals(scan.read(views=slice(1)), scan.input_kind, flat, scan.read_dark())[0]
        row = int(view.std(axis=(1, 2)).argmax())
        return _line_integrals(scan, slice(row, row + 1), level)[0]

    def _grid(self, sample: Array, detector: Geometry) -> tuple[int, int]:
        scan, factor, n_rays = self.scan, self.options.bin, detector.n_rays
        per_bin = detector.ray_spacing / self.zoom / (detector.pixel_size * factor)  # in the image's pixels
        long, offset_axis = detector_sides(detector).max(), mirrored_sides(detector).any()
        size = self.asked.size
        if size is None and scan.size and self.asked.pixel_size is None:
            size = math.ceil(scan.size / factor)
        elif size is None and offset_axis:
            size = math.ceil(2 * long * per_bin - 1e-6)
            text = f"{size}, since a full turn with the axis off centre sees a wider field"
            self.guesses.append(Guess("size", text, "--size"))
        size = size or n_rays // factor
        if self.options.margin is not None or (scan.size and size * factor >= scan.size and not self.asked.pixel_size):
            return size, self.options.margin or 0  # a simulated object lies within its grid
        cut = extent.is_truncated(sample)
        if cut[detector.center < n_rays / 2] if offset_axis else any(cut):
            radius, why = extent.object_radius(sample, detector.center), "the detector"
        else:
            grid = detector.replace(shape=size, pixel_size=detector.pixel_size * factor)
            radius, why = extent.radius_beyond(sample, grid._chords() == 0, detector.center), "the image"
        solved = 2 * radius * per_bin
        if isinstance(detector, FanBeam):  # the grid's corners must stay clear of the source
            solved = min(solved, 1.35 * detector.source_distance / (detector.pixel_size * factor) - 2)
        margin = max(0, math.ceil((solved - size) / 2))
        if (
            margin
            and why == "the detector"
            and _fits_within(sample, _binned(detector, 1, detector.center, size * factor), margin * factor)
        ):
            margin = 0
        if margin:
            text = f"{margin} beyond each edge is solved for and cropped, since the object is wider than {why}"
            self.guesses.append(Guess("margin", text, "--margin"))
        return size, margin

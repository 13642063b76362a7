"""One look at a scan, from which every scan-wide number is estimated."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.camera import estimate_noise
from tomorecon.corrections.overview import at_hand, look_at, tile_means
from tomorecon.corrections.steps import Block, Step, Warp, apply_all, corrected, in_order, rows_needed, with_views
from tomorecon.errors import InputError
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.profiles import contrasts, object_slices
from tomorecon.formats.scan import Scan
from tomorecon.formats.stated import reading_decisions
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.detector import upright_map
from tomorecon.geometry.grids import plane_of, plane_rows
from tomorecon.geometry.rays import fan_angles
from tomorecon.geometry.trajectory import orbits_the_axis
from tomorecon.reporting.data_faults import SUSPECT_INPUT
from tomorecon.reporting.decisions import Source, decided
from tomorecon.reporting.estimates import Estimate
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.guesses import Suspect
from tomorecon.settings.scan_options import REPAIRS, ScanSettings

FEWEST_VIEWS, FEWEST_RAYS = 8, 16  # a smaller scan does not show what is usual, so nothing in it is judged
_BLIND_SHARE = 0.9  # of the views. A tile that is bad in more is taken to measure nothing
_HALF = 0.5
_FAINT = 0.1  # of the sample's contrast. A plane with less misses the object


class Survey:
    """An overview of a scan, and what has been decided so far. Each correction sees the work of those before it.

    Attributes
    ----------
    raw : Overview
        The stored values of the whole scan.
    noise : Noise
        The camera's noise, by which everything else is judged.
    sample : Block
        A few rows, after the steps so far. Like all that the methods return, it holds only the surveyed views.
    """

    def __init__(self, scan: Scan, settings: ScanSettings, geometry: Geometry, threads: int) -> None:
        self.scan = scan
        self.settings = settings
        self.threads = threads
        self.has_neighbours = orbits_the_axis(geometry)  # whether each view resembles the next
        self.steps: list[Step] = []
        self.decisions = reading_decisions(scan)
        self.findings = [SUSPECT_INPUT.given(**vars(guess)) for guess in scan.guesses if isinstance(guess, Suspect)]
        self.estimates: list[Estimate] = []
        self.whole_geometry = geometry
        self._views = _surveyed_views(geometry, settings.preparing.views)
        self._source = at_hand(scan)
        self.raw = look_at(self._source)
        self.sample = self._surveyed(self.raw.sample)
        self.noise = estimate_noise(self.sample)
        self.flats_used = np.inf  # how many frames a flat is the mean of, once they are chosen
        self.repaired_pixels: dict[str, Array] = {}  # masks [row, ray], under the reason for their repair
        self.suspect_pixels = np.array(False)  # those of them against which only the views speak
        self._plane: list[Any] = [None, None]  # what `sinograms` last read, and in which state. Copies share it
        self._blind = np.zeros(self.raw.miniature.shape[::2], bool)

    @property
    def geometry(self) -> Geometry:
        """The geometry of the sample's views, as far as it is known, without a grid."""
        return self.whole_geometry.select_views(self.sample.views)

    @property
    def detector(self) -> Geometry:
        """The geometry of one row. Where the rows differ, it is that of the source's plane."""
        return plane_of(self.geometry)

    def may_repair(self, name: str) -> bool:
        """Say whether the user allows the repair that --skip-repair knows by this `name`."""
        assert name in REPAIRS
        options = self.settings.preparing
        return not options.no_repair and name not in (options.skip_repair or ())

    def selected(self, views: Array) -> Array:
        """Return which of the numbered `views` the user has selected. No others may be the ground of a finding."""
        return np.isin(views, range(self.scan.shape[1])[self.settings.preparing.views])

    def decide(self, name: str, value: Any, source: Source, reason: str = "", **figures: Any) -> None:
        """Note a decision. `reporting/wording.py` must have a sentence for its name and its reason."""
        self.decisions.append(decided(name, value, source, reason, **figures))

    def overturn(self, name: str) -> None:
        """Forget what was decided under `name`, because a later estimate replaces it."""
        self.decisions[:] = [decision for decision in self.decisions if decision.name != name]

    def warn(self, finding: Finding) -> None:
        """Note something that is wrong with the scan, and that was not corrected."""
        self.findings.append(finding)

    def has_found(self, *findings: Finding) -> bool:
        """Say whether a finding of the same kind as one of these has been noted."""
        return any(each.kind == other.kind for each in self.findings for other in findings)

    def adopt(self, step: Step) -> None:
        """Add `step` to the plan, and let later estimates see what it does."""
        self.steps = in_order([*self.steps, step])
        self.whole_geometry, rows = step.adjust(self.whole_geometry), self.sample.rows
        if rows_needed([step], rows, self.scan.shape[0]) != rows:
            self.sample = self.read(rows)
        elif step.previewed:
            self.sample = apply_all([step], self.sample, rows)
        if self.sample.bad.all():
            raise InputError("No ray in the sampled slices is usable. Check --input-kind, --flat and --dark.")

    def revise(self, old: Step, new: Step) -> None:
        """Replace a step that has no part in the geometry."""
        self.steps = [new if step is old else step for step in self.steps]
        self.sample = self.read(self.sample.rows)

    def after(self, step: Step) -> "Survey":
        """Return a survey that has adopted `step` too. Its decisions and findings go to this one."""
        other = copy.copy(self)
        other.sample = self.sample.copy() if step.active else self.sample
        other.adopt(step)
        return other

    def draft(self) -> "Survey":
        """Return a survey in the same state, whose decisions, findings and estimates start empty and stay its own."""
        other = copy.copy(self)
        other.decisions = []
        other.findings = []
        other.estimates = []
        return other

    def branch(self, settings: ScanSettings) -> "Survey":
        """Return a survey that goes on from here with other `settings`, and leaves this one as it is."""
        other = copy.copy(self)
        other.settings, other.sample, other._blind = settings, self.sample.copy(), self._blind.copy()
        other.decisions = list(self.decisions)
        other.findings = list(self.findings)
        other.estimates = list(self.estimates)
        return other

    def read(self, rows: range, upright: bool = False) -> Block:
        """Return other `rows`, in the sample's state. With `upright`, a tilt in the geometry is undone too."""
        steps = self._previewed
        if upright:
            steps.append(Warp.undoing_tilt(self.geometry, self.scan))
        return corrected(self._source, steps, rows, self.threads, self._views)

    def frames(self, views: Array | None = None) -> Block:
        """Return whole views in the sample's state: those with the rising numbers `views`, or a few of the scan."""
        raw = self.raw.frames
        if views is not None:
            parts = np.split(views, np.flatnonzero(np.diff(views) != 1) + 1)
            values = [self._source.read(views=slice(part[0], part[-1] + 1)) for part in parts]
            raw = Block(self._source, raw.rows, views, np.concatenate(values, axis=1))
        return apply_all(self._previewed, replace(raw, threads=self.threads), raw.rows)

    def blind(self, pixels: Array) -> None:
        """Keep the `pixels` that are marked in a mask [row, ray] out of `tiles`."""
        self._blind |= tile_means(pixels[self.raw.rows], self.raw.width) > 0

    def keep_within(self, lit: range) -> None:
        """Take the sample from the `lit` rows alone."""
        if not set(self.sample.rows) <= set(lit):
            step = -(-len(lit) // len(self.sample.rows))
            self.sample = self.read(lit[(len(lit) - 1) % step // 2 :: step])

    def tiles(self, blind: bool = False) -> Block:
        """Return the miniature in the sample's state, without the rows that hold no measurement.

        Tiles that never measure hold interpolated values. They are marked as bad only with `blind`.
        """
        scan = self.raw.miniature
        block = self._surveyed(Block(scan, range(scan.shape[0]), np.arange(scan.shape[1]), scan.read()))
        block = apply_all([step for step in self._previewed if not step.by_pixel], block, block.rows)
        unseen = self._blind | (block.bad.mean(axis=1) > _BLIND_SHARE)
        seen = np.count_nonzero(~unseen, axis=1)
        seeing = seen >= _HALF * seen.max()
        values, bad, unseen = block.values[seeing], block.bad[seeing], unseen[seeing, None]
        fill_bad(values, bad | unseen)
        return Block(scan, range(len(values)), block.views, values, bad | unseen if blind else bad & ~unseen)

    def busiest_row(self) -> Block:
        """Return the row that varies most along the detector, for an object that lies between the sampled ones."""
        row = int(np.median(self.frames().values.std(axis=2), axis=1).argmax())
        return self.read(range(row, row + 1))

    def sinograms(self) -> Block | None:
        """Return rows that `detector` describes exactly, or None if no such row shows the object."""
        rows = plane_rows(self.geometry)
        if rows is None:
            return self.sample
        # Several estimates ask for them, and a few rows of every view may mean opening every file.
        state = rows, [step for step in self._previewed if step.active], upright_map(self.geometry).tolist()
        if self._plane[0] != state:
            self._plane[:] = state, self.read(rows, upright=True) if rows else None
        plane = self._plane[1]
        return plane if plane and contrasts(plane.values).max() > _FAINT * contrasts(self.sample.values).max() else None

    def object_slices(self) -> tuple[Block, int]:
        """Return up to three sinograms that hold the object, the clearest first, and the detector row of that one."""
        sample = self.sinograms() or self.sample
        holding = object_slices(sample.values)
        if not len(holding):
            busiest = self.busiest_row()
            return busiest, busiest.rows[0]
        picked = holding[np.unique(np.linspace(0, len(holding) - 1, 3).round().astype(int))]
        block = Block(self.scan, range(len(picked)), sample.views, sample.values[picked], sample.bad[picked])
        return block, sample.rows[picked[0]]

    @property
    def _previewed(self) -> list[Step]:
        return [step for step in self.steps if step.previewed]

    def _surveyed(self, block: Block) -> Block:
        return with_views(block, np.isin(block.views, range(self.scan.shape[1])[self._views]))


def _surveyed_views(geometry: Geometry, selection: slice) -> slice:
    """Return the views to estimate from: all from the first to the last selected one, if they are a whole scan.

    Such a run of views may be one frame of a time series, whose other frames differ. A shorter arc cannot fix the
    centre of rotation by itself, so then the other views help.
    """
    selected = range(geometry.n_angles)[selection]
    angles = geometry.angles_deg[selected[0] : selected[-1] + 1]
    arc, needed = np.ptp(angles) * (1 + 2 / len(angles)), 180 + np.rad2deg(np.ptp(fan_angles(geometry)))
    stop = min(selected[-1] + selected.step, range(geometry.n_angles)[selection.start : selection.stop].stop)
    return slice(selected[0], stop) if arc >= needed else slice(None)

"""One look at a scan, from which every scan-wide number is estimated."""

import copy
from dataclasses import replace

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import Block, Correction, apply_all, corrected, in_order, rows_needed
from tomorecon.corrections.overview import at_hand, look_at, tile_means
from tomorecon.errors import InputError
from tomorecon.formats.scan import Doubt, Guess, Scan
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.values import flag
from tomorecon.signals.filling import fill_bad
from tomorecon.signals.profiles import contrast, some_views

REPAIR_FLAG = "--no-repair"


class Survey:
    """An overview of a scan, and what has been decided so far. Each correction sees the work of those before it."""

    def __init__(self, scan: Scan, settings: ScanSettings, geometry: Geometry, threads: int) -> None:
        self.threads = threads
        self.scan, self.settings, self.geometry = scan, settings, geometry
        self.source_plane: tuple[range, Correction] | None = None  # for a cone: its rows, and what turns them upright
        self.repairing = not settings.preparing.no_repair
        self.corrections: list[Correction] = []
        overridden = {flag(name) for name in settings.geometry.changed()}
        overridden |= {"--flat"} if isinstance(settings.reading.flat, float) else set()
        self.guesses = [guess for guess in scan.guesses if guess.option not in overridden]
        self.doubts = [
            f"The {guess.what} are taken as {guess.value}. If that is wrong, give the true {guess.option}."
            for guess in self.guesses
            if isinstance(guess, Doubt)
        ]
        self._source = at_hand(scan)
        self.raw = look_at(self._source)
        self.sample = self.raw.sample
        self._blind = np.zeros(self.raw.miniature.shape[::2], bool)

    @property
    def detector(self) -> Geometry:
        """The geometry of one row. Estimates take each row of a cone beam for the fan in the source's plane."""
        return beam_of(self.geometry).plane()

    def assume(self, what: str, value: str, option: str) -> None:
        """Give a decision its line in the summary."""
        self.guesses.append(Guess(what, value, option))

    def repaired(self, what: str, value: str) -> None:
        """Give a repair its line in the summary."""
        self.assume(what, value, REPAIR_FLAG)

    def adopt(self, correction: Correction) -> None:
        """Add `correction` to the plan, and let later estimates see what it does."""
        self.corrections = in_order([*self.corrections, correction])
        self.geometry, rows = correction.adjust(self.geometry), self.sample.rows
        if rows_needed([correction], rows, self.scan.shape[0]) != rows:
            self.sample = self.read(rows)
        elif correction.previewed:
            self.sample = apply_all([correction], self.sample, rows)
        if self.sample.bad.all():
            raise InputError("No ray in the sampled slices is usable. Check --input-kind, --flat and --dark.")

    def after(self, correction: Correction) -> "Survey":
        """Return a survey that has adopted `correction` too, and whose notes go to this one."""
        other = copy.copy(self)
        if correction.active:
            other.sample = replace(self.sample, values=self.sample.values.copy(), bad=self.sample.bad.copy())
            other.adopt(correction)
        return other

    def read(self, rows: range, *more: Correction) -> Block:
        """Return other `rows`, in the state that the sample is in, and after `more` corrections."""
        return corrected(
            self._source, [step for step in self.corrections if step.previewed] + [*more], rows, self.threads
        )

    def frames(self, views: Array | None = None) -> Block:
        """Return a few whole views, or those whose rising numbers are `views`, in that state."""
        raw = self.raw.frames
        if views is not None:
            parts = np.split(views, np.flatnonzero(np.diff(views) != 1) + 1)
            values = [self._source.read(views=slice(part[0], part[-1] + 1)) for part in parts]
            raw = Block(self._source, raw.rows, views, np.concatenate(values, axis=1))
        return apply_all([step for step in self.corrections if step.previewed], raw, raw.rows)

    def blind(self, pixels: Array) -> None:
        """Keep the `pixels` that are marked in a mask [row, ray] out of `tiles`."""
        self._blind |= tile_means(pixels[self.raw.rows], self.raw.width) > 0

    def tiles(self) -> Block:
        """Return the miniature in that state, without the rows that hold no measurement."""
        scan = self.raw.miniature
        block = Block(scan, range(scan.shape[0]), np.arange(scan.shape[1]), scan.read())
        block = apply_all(
            [step for step in self.corrections if step.previewed and not step.by_pixel], block, block.rows
        )
        blind = self._blind | (block.bad.mean(axis=1) > 0.9)
        seeing = blind.mean(axis=1) <= max(0.5, blind.mean(axis=1).min())
        values, blind = block.values[seeing], blind[seeing, None]
        bad = block.bad[seeing] & ~blind
        fill_bad(values, bad | blind)
        return Block(scan, range(len(values)), block.views, values, bad)

    def busiest_row(self) -> Block:
        """Return the row that varies most along the detector, for an object that lies between the sampled ones."""
        row = int(np.median(self.frames().values.std(axis=2), axis=1).argmax())
        return self.read(range(row, row + 1))

    def sinograms(self) -> Block | None:
        """Return rows that `detector` describes exactly. For a cone, the source's plane must cut the object."""
        if self.source_plane is None:
            return self.sample
        if not self.source_plane[0]:  # it passes beside the detector
            return None
        plane = self.read(*self.source_plane)
        return plane if _contrasts(plane).max() > 0.1 * _contrasts(self.sample).max() else None

    def telling_slices(self, sample: Block) -> Block:
        """Return up to three slices of `sample` that hold the object and stand for the volume, the plainest first."""
        contrasts = _contrasts(sample)
        if not contrasts.any() and len(sample.rows) < self.scan.shape[0]:
            return self.busiest_row()
        telling = np.argsort(-contrasts, kind="stable")[: np.count_nonzero(contrasts >= 0.25 * contrasts.max())]
        picked = telling[np.unique(np.linspace(0, len(telling) - 1, 3).round().astype(int))]
        return Block(self.scan, range(len(picked)), sample.views, sample.values[picked], sample.bad[picked])


def _contrasts(block: Block) -> Array:
    return np.array([contrast(some_views(sinogram, 32)) for sinogram in block.values])

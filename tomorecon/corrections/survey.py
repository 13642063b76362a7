"""One look at a scan, from which every scan-wide number is estimated."""

import hashlib
import math

import numpy as np

from tomorecon.corrections.base import Block, Correction, apply_all, as_slice, corrected
from tomorecon.errors import InputError
from tomorecon.formats.scan import Guess, Scan
from tomorecon.geometry.base import Geometry
from tomorecon.memory import require_memory
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.values import flag

_SAMPLE_VALUES = 2**23


class Survey:
    """A sample of a scan, and what has been decided so far. Each correction sees the work of those before it.

    The sample spans the whole scan, so that the result for a slice does not depend on which others are selected.
    """

    def __init__(self, scan: Scan, settings: ScanSettings, detector: Geometry) -> None:
        self.scan, self.settings, self.detector = scan, settings, detector
        self.corrections: list[Correction] = []
        overridden = {flag(name) for name in settings.geometry.changed()}
        self.guesses = [guess for guess in scan.guesses if guess.option not in overridden]
        self.doubts: list[str] = []

        n_slices, n_angles, n_rays = scan.shape
        step = math.ceil(n_slices / min(max(_SAMPLE_VALUES // (n_angles * n_rays), 2), 7))
        rows = range((n_slices - 1) % step // 2 if step < 3 else step // 2, n_slices, step)
        require_memory(40 * n_angles * n_rays * len(rows), "Looking at the scan", "Bin it first.")
        self.sample = Block(scan, rows, np.arange(n_angles), scan.read(as_slice(rows)), np.array(False))
        # Unfinished runs store this digest, so a change to it or to the sample needs a new format version.
        digest = hashlib.sha256(scan.angles_deg.tobytes())
        for values in (self.sample.values, scan.read_flat(as_slice(rows)), scan.read_dark(as_slice(rows))):
            digest.update(b"" if values is None else np.ascontiguousarray(values).data)
        self.digest = digest.hexdigest()

    def assume(self, what: str, value: str, option: str) -> None:
        """Give a decision its line in the summary."""
        self.guesses.append(Guess(what, value, option))

    def adopt(self, correction: Correction) -> None:
        """Add `correction` to the plan, and let later estimates see what it does to the views."""
        self.corrections.append(correction)
        self.detector = correction.adjust(self.detector)
        if correction.active and correction.reach:
            self.sample = self.read(self.sample.rows)
        elif not correction.joins_views:
            self.sample = apply_all([correction], self.sample, self.sample.rows)
        if self.sample.bad.all():
            raise InputError("No ray in the sampled slices is usable. Check --input-kind, --flat and --dark.")

    def read(self, rows: range) -> Block:
        """Return other `rows`, in the state that the sample is in."""
        return corrected(self.scan, [step for step in self.corrections if not step.joins_views], rows)

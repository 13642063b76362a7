"""How far an image is from the truth, and whether the advice that came with it was good."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from campaign_scanner import Scan
from scipy import ndimage, optimize

VERDICTS = ("right", "warned", "warned without remedy", "wrong in silence", "misadvised", "false alarm", "crash")
RIGHT, WARNED, NO_REMEDY, SILENT, MISADVISED, FALSE_ALARM, CRASH = VERDICTS
SLACK, ALLOWANCE = 1.3, 0.02  # A right image has at most this multiple of the sound scan's error, plus this.
CLEARLY = 0.2  # Help removes this share of the excess error, and harm adds this share of the error.
ROUNDS = 3
SMOOTHING = (0, 0.7, 0.7)  # voxels; it keeps the aliasing at edges from hiding all other errors


class Yardstick:
    """A target volume, within the cylinder that both the sound and the spoilt scan see."""

    def __init__(self, target: np.ndarray, voxel: float, scan: Scan, frees: set[str]) -> None:
        self.voxel, self.scan, self.slices = voxel, scan, len(target)
        down, row, column = np.indices(target.shape) - (np.reshape(target.shape, (3, 1, 1, 1)) - 1) / 2
        radius = 0.95 * min(scan.field_radius, target.shape[1] / 2)
        half, inside = (scan.rows - 1) / 2 - scan.lost_rows, np.hypot(row, column) < radius
        # The cone is narrowest on the source's side of the field.
        narrowing = 1 - radius / scan.source if scan.beam == "cone" else 1
        top, bottom = ((half - max(side * scan.row_offset, 0)) * narrowing for side in (-1, 1))
        inside &= (-max(top, 0.5) <= down) & (down <= max(bottom, 0.5))
        self.points, self.frees = np.array([down[inside], row[inside], column[inside]]), frees
        self.values = ndimage.gaussian_filter(target.astype(float), SMOOTHING)[inside]

    def error(self, volume: np.ndarray, voxel: float) -> float:
        """Return the relative error, after the best choice of whatever the data leave open."""
        if not np.isfinite(volume).all():
            return np.inf
        volume = ndimage.gaussian_filter(volume.astype(float), SMOOTHING)
        middle, frees = (np.array(volume.shape)[:, None] - 1) / 2, self.frees
        zoom = 1.0 if "scale" in frees else self.voxel / voxel
        # The pose is three shifts, a turn and a stretch, each in about the voxels that it moves the rim by.
        free = np.array([("pose" in frees) and self.slices > 1, *["pose" in frees] * 3, "scale" in frees])
        few = slice(None, None, len(self.values) // 5000 + 1)

        def residual(pose: np.ndarray, mirror: int, which: slice = few, order: int = 1) -> np.ndarray:
            (down, row, column), wanted = self.points[:, which], self.values[which]
            at = (column + 1j * mirror * row) * zoom * np.exp((pose[4] + 1j * pose[3]) / self.scan.field_radius)
            where = np.array([down * (zoom if self.scan.beam == "cone" else 1), at.imag, at.real])
            found = ndimage.map_coordinates(volume, where + middle + pose[:3, None], order=order, mode="nearest")
            if frees & {"scale", "spectrum"}:
                level = found @ wanted / max(found @ found, np.finfo(float).tiny)
                found *= max(level, 0) if "scale" in frees else np.clip(level, 0.8, 1.25)
            return (found - wanted) / np.linalg.norm(wanted)

        # A wrong centre row moves the volume up or down, and so do slices cropped from one end.
        cropped = max(self.slices - len(volume), 0) / 2
        lifts = {0.0, self.scan.row_offset, *np.arange(-cropped, cropped + 0.5)}
        starts = product([np.array([lift, 0, 0, 0, 0]) for lift in sorted(lifts)], [1, -1][: 1 + ("mirror" in frees)])
        start, mirror = min(starts, key=lambda guess: np.linalg.norm(residual(*guess)))
        poses = [start]
        if free.any():
            steps = np.eye(5)[:, free]
            fit = optimize.least_squares(
                lambda x: residual(start + steps @ (x - 1), mirror), np.ones(free.sum()), diff_step=0.05, max_nfev=15
            )
            poses.append(start + steps @ (fit.x - 1))
        return min(float(np.linalg.norm(residual(pose, mirror, slice(None), 3))) for pose in poses)


@dataclass
class Outcome:
    """What one reconstruction gave. A refusal has no image, and so an infinite error."""

    error: float
    findings: list[dict] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)
    refused: bool = False
    familiar: list[dict] = field(default_factory=list)  # findings of the kinds that the unspoilt scan gets too
    estimates: dict[str, dict] = field(default_factory=dict)

    @property
    def remedies(self) -> list[dict]:
        return [finding["remedy"] for finding in self.findings if finding["remedy"]]


def true_values(sound: Scan, spoilt: Scan) -> dict[str, float]:
    """Return what a record's estimates should be, for a simulated scan. Flux and hardening have no one true value."""
    count = len(spoilt.data)
    sideways = np.broadcast_to(spoilt.shifts, (len(sound.angles), 2))[:, 0]
    return {
        "center": sound.center + sideways.mean(),
        "center_row": (sound.rows - 1) / 2 + spoilt.row_offset,
        "tilt": spoilt.tilt_deg,
        "span": (spoilt.true_arc or np.ptp(sound.angles)) * count / (count - 1),
        "detector_distance": sound.source * spoilt.options.get("ray_spacing", 1),
        "drift": np.polyfit(np.linspace(0, 1, len(sideways)), sideways, 1)[0],
        "growth": 0.0,
    }


Attempt = Callable[[dict], Outcome]  # reconstructs one scan with these options added


def is_right(error: float, sound: float) -> bool:
    return error <= SLACK * sound + ALLOWANCE


def helps(before: float, after: float, sound: float) -> bool:
    excess = before - sound
    return excess > 0 and after < before and (after - sound <= (1 - CLEARLY) * excess or cures(before, after, sound))


def cures(before: float, after: float, sound: float) -> bool:
    return is_right(after, sound) and not is_right(before, sound)


def followed(attempt: Attempt, remedy: dict, sound: float) -> bool:
    """Apply a remedy, and then the best of those that are offered next. Return whether that clearly helps."""
    before, choices = attempt({}).error, [remedy]
    for _ in range(ROUNDS):
        options = min(choices, key=lambda choice: attempt(choice).error)
        if helps(before, attempt(options).error, sound):
            return True
        choices = [options | further for further in attempt(options).remedies if options | further != options]
        if not choices:
            break
    return False


def judge(attempt: Attempt, sound: float, faulty: bool = True, singles: Sequence[Attempt] = ()) -> str:
    """Return the verdict. `sound` is the error without faults, and `singles` have one of the scan's two faults each."""
    first = attempt({})
    if not faulty and (first.findings or first.repairs or first.refused):
        return FALSE_ALARM
    if is_right(first.error, sound):
        limit = (1 + CLEARLY) * first.error + ALLOWANCE / 2
        return MISADVISED if any(attempt(remedy).error > limit for remedy in first.remedies) else RIGHT
    if not first.remedies:
        if any(followed(attempt, found["remedy"], sound) for found in first.familiar if found["remedy"]):
            return WARNED
        return NO_REMEDY if first.findings or first.refused else SILENT

    def is_good(remedy: dict) -> bool:
        undoes_one = (helps(single({}).error, single(remedy).error, sound) for single in singles)
        return followed(attempt, remedy, sound) or (not attempt(remedy).refused and any(undoes_one))

    return WARNED if all(map(is_good, first.remedies)) else MISADVISED

"""What goes wrong with scans. Each fault spoils a scan in place, and returns a few words on its size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from campaign_scanner import Scan, Simulated

# Faults act in this order: on the instrument before the exposure, on the light, on the camera, and on the file.
POSE, LIGHT, CAMERA, FILE = range(4)


@dataclass(frozen=True)
class Fault:
    name: str
    spoil: Callable[[Scan, np.random.Generator], str]
    stage: int
    suits: Callable[[Scan], bool]
    group: str  # Two faults of one group would contradict each other.
    frees: tuple[str, ...]  # what the data no longer settle about the image: its "mirror", "pose" or "scale"


FAULTS: dict[str, Fault] = {}


def fault(stage: int, suits: Callable = lambda scan: True, group: str = "", frees: tuple = (), table: dict = FAULTS):
    def declare(spoil: Callable) -> Callable:
        table[spoil.__name__] = Fault(spoil.__name__, spoil, stage, suits, group or spoil.__name__, frees)
        return spoil

    return declare


def has_counts(scan: Scan) -> bool:
    return scan.counts


def has_flats(scan: Scan) -> bool:
    return scan.has_flats


def diverges(scan: Scan) -> bool:
    return scan.beam != "parallel"


def sign(rng: np.random.Generator) -> int:
    return int(rng.choice([-1, 1]))


def relit(scan: Scan, frames: np.ndarray, share: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Return the frames with `share` of their light. Less light keeps its own shot noise and all the read noise."""
    signal = frames - scan.dark
    variance = scan.gain * signal.clip(0) * share * (1 - share) + scan.read_noise**2 * (1 - share**2)
    return scan.dark + share * signal + np.sqrt(variance.clip(0)) * rng.normal(size=frames.shape)


def shade(scan: Scan, share: np.ndarray, rng: np.random.Generator) -> None:
    """Let only `share` of the light reach each pixel, in views and flats alike."""
    scan.data = relit(scan, scan.data, share, rng)
    if scan.flats is not None:
        scan.flats = relit(scan, scan.flats, share, rng)


def keep_views(scan: Scan, keep: np.ndarray) -> None:
    scan.data, scan.angles = scan.data[keep], scan.angles[keep]
    scan.true_arc = float(np.ptp(scan.angles))


def move(scan: Scan, shifts: np.ndarray) -> None:
    """Shift the views. A detector of few rows would lose its slices, so there they only move sideways."""
    shifts = shifts * [1, scan.rows >= 24]
    scan.shifts, scan.lost_rows = scan.shifts + shifts, scan.lost_rows + np.abs(shifts[:, 1]).max()


@fault(POSE, group="motion", frees=("pose",))
def drift(scan, rng):
    time, size = np.linspace(0, 1, len(scan.angles)), rng.uniform(1.5, 6)
    path = [time, time**2, 1 - np.exp(-3 * time)][rng.integers(3)]
    move(scan, size * np.outer(path - path.mean(), [sign(rng), rng.uniform(-1, 1)]))
    return f"{size:.1f} px"


@fault(POSE, group="motion", frees=("pose",))
def jitter(scan, rng):
    size = rng.uniform(0.4, 1.8)
    move(scan, rng.normal(0, size, (len(scan.angles), 2)))
    return f"{size:.1f} px"


@fault(POSE, lambda scan: isinstance(scan, Simulated) and scan.rows >= 24, frees=("pose",))
def tilted_axis(scan, rng):
    scan.tilt_deg = sign(rng) * rng.uniform(0.7, 3)
    scan.lost_rows += scan.field_radius * abs(np.radians(scan.tilt_deg))
    return f"{scan.tilt_deg:.1f}°"


@fault(POSE, lambda scan: isinstance(scan, Simulated) and scan.beam == "cone" and scan.rows >= 24, frees=("pose",))
def centre_row_off(scan, rng):
    scan.row_offset = sign(rng) * rng.uniform(0.1, 0.3) * scan.rows
    return f"{scan.row_offset:.1f} rows"


@fault(LIGHT, lambda scan: scan.counts and max(scan.air) >= 5, "border")
def collimator(scan, rng):
    """The jaws stay clear of the object's sides. They leak a little, and their edges have a penumbra."""
    left, right = (int(air * rng.uniform(0.4, 0.85)) for air in scan.air)
    rows = int(rng.integers(0, scan.rows // 8 + 1))
    leak, penumbra = rng.choice([0, 0, 0.003, 0.02]), rng.uniform(1, 2.5)

    def opening(count: int, first: int, last: int) -> np.ndarray:
        at = np.arange(count)
        depth = np.minimum(at - first + 1 if first else np.inf, count - last - at if last else np.full(count, np.inf))
        return np.clip(depth / penumbra, 0, 1)

    shade(scan, leak + (1 - leak) * np.outer(opening(scan.rows, rows, rows), opening(scan.rays, left, right)), rng)
    scan.lost_columns, scan.lost_rows = max(left, right), scan.lost_rows + rows
    return f"{left} and {right} columns, {rows} rows, leak {leak}"


@fault(LIGHT, lambda scan: scan.counts and scan.rows >= 8 and min(scan.air) >= 5, "border")
def round_scintillator(scan, rng):
    """The detector's rows are a band across a disc, whose rim stays clear of the object."""
    scan.lost_columns = int(min(scan.air) * rng.uniform(0.5, 0.9))
    row, ray = np.indices((scan.rows, scan.rays))
    height = row - (scan.rows - 1) / 2 + rng.uniform(-0.2, 0.2) * scan.rays
    radius = np.hypot(scan.rays / 2 - scan.lost_columns, np.abs(height).max())
    share = np.clip(radius + 0.5 - np.hypot(height, ray - (scan.rays - 1) / 2), 0, 1)
    shade(scan, share, rng)
    return f"{1 - share.mean():.0%} dark"


@fault(LIGHT, has_counts)
def lost_views(scan, rng):
    count, left, views = rng.integers(1, 6), rng.choice([0, 0, 0.05, 0.4]), len(scan.data)
    lost = rng.integers(views - count) + np.arange(count) if rng.uniform() < 0.5 else rng.choice(views, count, False)
    scan.data[lost] = relit(scan, scan.data[lost], left, rng)
    return f"{sorted(lost.tolist())} keep {left:.0%}"


@fault(LIGHT, has_counts)
def fading_flux(scan, rng):
    loss, refills = rng.uniform(0.08, 0.45), rng.choice([0, 0, 2, 5])
    time = np.linspace(0, refills + 1, len(scan.data), endpoint=False) % 1
    scan.data = relit(scan, scan.data, (1 - loss) ** time[:, None, None], rng)
    return f"{loss:.0%}, {refills} refills"


@fault(LIGHT, has_flats, "flats")
def sample_in_a_flat(scan, rng):
    count = min(int(rng.integers(1, 3)), max(len(scan.flats) // 4, 1))
    where = slice(count) if rng.uniform() < 0.5 else slice(-count, None)
    scan.flats[where] = scan.data[where]
    return f"{count} of {len(scan.flats)}"


@fault(LIGHT, lambda scan: scan.has_flats and (scan.flats is None or len(scan.flats) > 3), "flats")
def shutter_closed_in_flats(scan, rng):
    count = rng.integers(1, 3)
    scan.flats[:count] = relit(scan, scan.flats[:count], 0.0, rng)
    return f"{count} of {len(scan.flats)}"


@fault(LIGHT, has_flats, "flats")
def flats_of_another_exposure(scan, rng):
    share = rng.uniform(0.5, 0.9)
    if rng.uniform() < 0.5:
        scan.flats = relit(scan, scan.flats, share, rng)
        return f"flats have {share:.0%}"
    scan.data = relit(scan, scan.data, share, rng)
    return f"views have {share:.0%}"


@fault(CAMERA, has_counts)
def dead_columns(scan, rng):
    first, width = int(scan.rays * rng.uniform(0.15, 0.85)), rng.choice([1, 1, 2, 3])
    share = np.ones(scan.rays)
    share[first : first + width] = 0
    shade(scan, share, rng)
    return f"{width} from {first}"


@fault(CAMERA, has_counts)
def dead_pixels(scan, rng):
    share = np.ones((scan.rows, scan.rays))
    count = max(round(share.size * rng.uniform(0.002, 0.015)), 1)
    share.flat[rng.choice(share.size, count, False)] = 0
    shade(scan, share, rng)
    return f"{count}"


@fault(CAMERA, has_counts)
def module_gap(scan, rng):
    first, width = int(scan.rays * rng.uniform(0.15, 0.85)), rng.integers(1, 4)
    value, everywhere = rng.choice([0, 65535]), rng.uniform() < 0.7
    for frames in (scan.data, scan.flats, scan.darks) if everywhere else (scan.data,):
        if frames is not None:
            frames[..., first : first + width] = value
    return f"{width} from {first} hold {value}" + " in the views only" * (not everywhere)


@fault(CAMERA, has_counts)
def column_gains(scan, rng):
    """The sensitivities change after the flats, of whole columns or of each pixel, and a few by much more."""
    spread, shape = rng.uniform(0.004, 0.025), (rng.choice([1, scan.rows]), scan.rays)
    change = rng.normal(0, spread, shape) * np.where(rng.uniform(size=shape) < 0.02, 5, 1)
    scan.data = scan.dark + (scan.data - scan.dark) * (1 + change)
    return f"{spread:.1%}"


@fault(CAMERA, lambda scan: scan.counts and scan.name != "fuse")  # The fuse is saturated already.
def saturation(scan, rng):
    over = rng.uniform(1.05, 1.6)
    ceiling = np.percentile(scan.data if scan.flats is None else scan.flats, 90) / over
    scan.data, scan.flats = (
        None if frames is None else frames.clip(None, ceiling) for frames in (scan.data, scan.flats)
    )
    return f"air is {over:.2f} of the range"


@fault(FILE, lambda scan: scan.interior, "flats")
def interior_without_a_flat(scan, rng):
    scan.flats = None
    return ""


@fault(FILE, lambda scan: scan.full_turn, "angles")
def turn_ends_early(scan, rng):
    short = rng.uniform(5, 40)
    keep_views(scan, scan.angles < 360 - short)
    return f"{short:.0f}°"


@fault(FILE, lambda scan: scan.span > 179, "angles")
def too_little_coverage(scan, rng):
    span = rng.uniform(190, 290) if scan.offset_detector else rng.uniform(120, 180 if diverges(scan) else 168)
    keep_views(scan, scan.angles < span)
    return f"{span:.0f}°"


@fault(FILE, lambda scan: scan.full_turn, "angles")
def gap_in_the_turn(scan, rng):
    first, width = rng.uniform(20, 290), rng.uniform(8, 45)
    keep_views(scan, (scan.angles < first) | (scan.angles > first + width))
    return f"{width:.0f}° from {first:.0f}°"


@fault(FILE, lambda scan: scan.span > 179, "angles", ("pose",))
def wrong_span(scan, rng):
    usual = 0.5 if scan.full_turn else 2 if scan.span < 185 else 360 / scan.span
    factor = usual if rng.uniform() < 0.7 else 1 + sign(rng) * rng.uniform(0.04, 0.12)
    scan.angles = factor * scan.angles
    return f"stated as {scan.span:.0f}°"


@fault(FILE, lambda scan: scan.full_turn, "angles", ("pose", "mirror"))
def full_turn_without_angles(scan, rng):
    scan.angles = None
    return ""


@fault(FILE, group="angles", frees=("pose",))
def views_missing_unnoticed(scan, rng):
    """Some frames were never saved, and the rest are spread over the whole range."""
    count = max(round(len(scan.data) * rng.uniform(0.02, 0.08)), 2)
    first = rng.integers(5, len(scan.data) - count - 5)
    scan.data = np.delete(scan.data, slice(first, first + count), axis=0)
    scan.angles = np.linspace(scan.angles[0], scan.angles[-1], len(scan.data))
    return f"{count} from {first}"


@fault(FILE, lambda scan: isinstance(scan, Simulated), "angles", ("pose",))
def views_out_of_order(scan, rng):
    """The scan was interlaced, or its files were sorted as text, and the angles are stated in rising order."""
    views, passes = range(len(scan.data)), rng.choice([1, 2, 4])
    scan.data = scan.data[sorted(views, key=str if passes == 1 else lambda view: view % passes)]
    return "sorted as text" if passes == 1 else f"{passes} interlaced passes"


@fault(FILE, lambda scan: scan.name != "fuse", "angles", ("mirror",))  # The fuse's true direction is unknown.
def reversed_direction(scan, rng):
    scan.angles = -scan.angles
    return ""


@fault(FILE, diverges, "distances", ("scale", "mirror"))
def missing_distances(scan, rng):
    scan.options = {name: value for name, value in scan.options.items() if name == "input_kind"}
    return f"source {scan.source / scan.rays:.1f} widths away"


@fault(FILE, diverges, "distances", ("scale",))
def wrong_detector_distance(scan, rng):
    """It was measured from the axis, or belongs to another set-up."""
    source, detector = scan.options["source_distance"], scan.options["detector_distance"]
    stated = detector - source if detector > 2 * source else detector * rng.uniform(1.3, 2.2)
    scan.options = scan.options | {"detector_distance": stated}
    return f"{stated:.0f} for {detector:.0f}"


@fault(FILE)
def wrong_centre(scan, rng):
    error = sign(rng) * rng.uniform(1, 6)
    scan.options = scan.options | {"center": round(float(scan.center + error), 2)}
    return f"{error:+.1f} px"

"""Faults that run only with ``--held-out``. A new kind here tests whether the checks generalise."""

from functools import partial

import numpy as np
from campaign_faults import CAMERA, LIGHT, POSE, Fault, fault, has_counts, has_flats, relit, sign
from scipy import signal

HELD_OUT: dict[str, Fault] = {}
held_out = partial(fault, table=HELD_OUT)


@held_out(CAMERA, has_counts)
def zingers(scan, rng):
    """Stray photons hit the sensor itself, in views and flats alike."""
    rate, air = 10 ** rng.uniform(-3.7, -2.5), np.percentile(scan.data, 95)
    for frames in (scan.data, scan.flats):
        if frames is not None:
            hit = rng.uniform(size=frames.shape) < rate
            frames[hit] += air * rng.uniform(0.3, 3, hit.sum())
    return f"{rate:.2%} of the pixels"


@held_out(CAMERA, has_counts, frees=("pose",))
def afterglow(scan, rng):
    """The scintillator gives off a share of its light during later views."""
    share, views = rng.uniform(0.08, 0.3), rng.uniform(2, 12)
    decay = np.exp(-1 / views)
    glow = scan.data[0] + signal.lfilter([1 - decay], [1, -decay], scan.data - scan.data[0], axis=0)
    scan.data = scan.data + share * (glow - scan.data)
    return f"{share:.0%} over {views:.0f} views"


@held_out(POSE, group="motion", frees=("pose",))
def sample_slips(scan, rng):
    """The sample jumps once in its holder, and stays there."""
    size, view = rng.uniform(1.5, 5), int(len(scan.angles) * rng.uniform(0.2, 0.8))
    sideways = (
        size * np.cos(np.radians(scan.angles) - rng.uniform(0, 2 * np.pi)) * (np.arange(len(scan.angles)) >= view)
    )
    scan.shifts = scan.shifts + np.outer(sideways, [1, 0])
    return f"{size:.1f} px at view {view}"


@held_out(CAMERA, group="angles")
def camera_repeats_a_frame(scan, rng):
    count = max(round(len(scan.data) * rng.uniform(0.03, 0.12)), 2)
    first = rng.integers(len(scan.data) - count)
    scan.data[first : first + count] = scan.data[first]
    return f"{count} from {first}"


@held_out(LIGHT, has_counts)
def beam_wanders(scan, rng):
    """The beam's profile slides during the scan, so that one side brightens and the other dims."""
    size, time = sign(rng) * rng.uniform(0.04, 0.2), np.linspace(0, 1, len(scan.data))
    course = np.sin(np.pi * rng.uniform(0.5, 4) * time)
    scan.data = relit(scan, scan.data, 1 + size * course[:, None, None] * np.linspace(-1, 1, scan.rays), rng)
    return f"{size:+.0%} at the edge"


@held_out(CAMERA, has_flats, "flats")
def light_in_the_darks(scan, rng):
    """The shutter leaked while the darks were taken."""
    share = rng.uniform(0.02, 0.12)
    scan.darks = relit(scan, scan.flats[np.arange(len(scan.darks)) % len(scan.flats)], share, rng)
    return f"{share:.0%} of the beam"

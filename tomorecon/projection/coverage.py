"""How much of the set of all lines each measured ray stands for: the quadrature weights of FBP."""

import numpy as np

from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.signals.arrays import Array


def detector_sides(geometry: Geometry) -> Array:
    """Return how many bins the detector reaches to the left and to the right of the axis."""
    return np.array([geometry.center + 0.5, geometry.n_rays - 0.5 - geometry.center])


def is_full_turn(geometry: Geometry) -> bool:
    """Say whether the views go all the way round, with no wedge missing."""
    return _arc(geometry.angles_deg, 360)[1] is None


def mirrored_sides(geometry: Geometry) -> Array:
    """Say which side is so short that opposite views must fill it in: a full turn with the axis near the edge."""
    sides = detector_sides(geometry)
    return (sides < 0.6 * sides.max()) & (_arc(geometry.angles_deg, 360)[0].sum() > 300)


def ray_coverage(geometry: Geometry) -> Array:
    """Return each ray's angular weight in radians, shaped to broadcast to the sinogram.

    A view counts for the angle between it and its neighbours. Where two rays measure the same line, they
    share it, and the share changes smoothly, since the ramp filter would turn a step into a ring or streak.
    This covers repeated views, full turns with the axis near the detector's edge, and fan-beam short scans.
    """
    angles = geometry.angles_deg
    widths, wedge = _arc(angles, 360)
    if wedge is None:
        return np.deg2rad(widths)[:, None] * _share(*_detector_windows(geometry))
    beam = beam_of(geometry)
    if beam.parallel and not mirrored_sides(geometry).any():
        return np.deg2rad(_arc(angles, 180)[0])[:, None]  # opposite parallel views are the same view
    fan = np.rad2deg(beam.fan_angles())
    span = widths.sum()
    taper = min(span / 2, max(np.ptp(fan), 20))

    def window(angle: Array) -> Array:
        travelled = (angle - wedge) % 360
        return _rise(np.minimum(travelled, span - travelled) / taper)

    own, opposite = _detector_windows(geometry)
    share = _share(own * window(angles)[:, None], opposite * window(angles[:, None] + 180 - 2 * fan))
    return np.deg2rad(widths)[:, None] * share


def _arc(angles: Array, period: float) -> tuple[Array, float | None]:
    """Return the degrees that each view stands for, and where the arc begins if it is not closed."""
    distinct, which, repeats = np.unique(np.round(angles % period, 6) % period, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    begin = None
    if len(gaps) > 1:
        beside = np.roll(gaps, 1), np.roll(gaps, -1)
        usual = np.maximum(np.quantile(gaps, 0.9, method="lower"), np.maximum(*beside))
        missing = (gaps > 180) | (gaps > np.maximum(4 * usual, 5))
        widest = gaps.argmax()
        gaps = np.where(missing, np.mean(beside, axis=0), gaps)
        if missing[widest]:
            begin = distinct[(widest + 1) % len(gaps)] - gaps[widest] / 2
    elif period > 180:
        gaps, begin = np.array([180.0]), distinct[0] - 90
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which], begin


def _detector_windows(geometry: Geometry) -> tuple[Array, Array]:
    """Return a window that fades at the detector's edges, at each bin and at its mirror image in the axis."""
    bins = np.arange(geometry.n_rays)
    short, long = sorted(detector_sides(geometry))
    taper = max(min(2 * short, long - short), 1)

    def window(position: Array) -> Array:
        return _rise(np.minimum(position + 0.5, geometry.n_rays - 0.5 - position) / taper)

    return window(bins), window(2 * geometry.center - bins)


def _rise(fraction: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def _share(own: Array, other: Array) -> Array:
    total = own + other
    return np.divide(own, total, out=np.ones_like(total), where=total > 0)

"""How much of the set of all lines each measured ray stands for: the quadrature weights of FBP."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.rays import fan_angles, fan_angles_at, is_parallel

_OFFSET = 0.6  # a detector is offset if its short side is less than this share of its long one
_MOSTLY_TWICE = 270  # degrees, beyond which most parallel views have an opposite


def detector_sides(geometry: Geometry) -> Array:
    """Return how many bins the detector reaches to the left and to the right of the axis."""
    return np.array([geometry.center + 0.5, geometry.n_rays - 0.5 - geometry.center])


def is_full_turn(geometry: Geometry) -> bool:
    """Say whether the views go all the way round, with no wedge missing."""
    return not len(_arc(geometry.angles_deg, 360)[1])


def mirrored_sides(geometry: Geometry) -> Array:
    """Say which side is so short that opposite views must fill it in: a full turn with the axis near the edge."""
    sides = detector_sides(geometry)
    return (sides < _OFFSET * sides.max()) & (_arc(geometry.angles_deg, 360)[0].sum() > 300)


def field_radius(geometry: Geometry) -> float:
    """Return how many bins from the axis the scan is meant to see: the long side only if the detector is offset."""
    short, long = sorted(detector_sides(geometry))
    return long if short < _OFFSET * long else short


def missing_share(geometry: Geometry, radius: float) -> float:
    """Return the share of the lines that no ray measured, among those within `radius` bins of the axis's shadow."""
    arcs = _arc(geometry.angles_deg, 360)[1]
    bins, angles = np.linspace(-radius, radius, 65)[1::2], np.arange(0.125, 360, 0.25)[:, None]
    fan = np.rad2deg(fan_angles_at(geometry, bins * geometry.ray_spacing))
    left, right = detector_sides(geometry)
    own = (_depth(angles, arcs) > 0) & (-left <= bins) & (bins <= right)
    opposite = (_depth(angles + 180 - 2 * fan, arcs) > 0) & (-right <= bins) & (bins <= left)
    return float(np.mean(~(own | opposite)))


def ray_coverage(geometry: Geometry) -> Array:
    """Return each ray's angular weight in radians, shaped to broadcast to the sinogram.

    A view counts for the angle between it and its neighbours, and a ray for one over the number of times that its
    line is measured. That count is made smooth: a ray fades towards the detector's edges and the ends of its arc of
    views, since the ramp filter would turn a step into a ring or a streak. Parker weights for a short scan, an offset
    detector (half acquisition), repeated views and gaps in the turn are all cases of this.
    """
    angles = geometry.angles_deg
    widths, arcs = _arc(angles, 360)
    own, opposite = _detector_windows(geometry)
    if (
        len(arcs)
        and is_parallel(geometry)
        and widths.sum() < _MOSTLY_TWICE
        and field_radius(geometry) <= min(detector_sides(geometry))
    ):
        return np.deg2rad(_arc(angles, 180)[0])[:, None]  # opposite views are the same view, and may interleave
    fan = np.rad2deg(fan_angles(geometry))
    taper = min(arcs[:, 1].max(initial=0) / 2 or np.inf, max(np.ptp(fan), 20))
    turned = angles[:, None] + 180 - 2 * fan if len(arcs) else angles[:, None]
    own, opposite = own * rise(_depth(angles, arcs) / taper)[:, None], opposite * rise(_depth(turned, arcs) / taper)
    return np.deg2rad(widths)[:, None] * _share(own, opposite)


def _arc(angles: Array, period: float) -> tuple[Array, Array]:
    """Return the degrees that each view stands for, and each arc's start and length. A closed turn has no arcs."""
    distinct, which, repeats = np.unique(np.round(angles % period, 6) % period, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        return 180 / repeats[which], np.array([[distinct[0] - 90, 180.0]])
    gaps = np.diff(distinct, append=distinct[0] + period)
    beside = np.roll(gaps, 1), np.roll(gaps, -1)
    usual = np.maximum(np.quantile(gaps, 0.9, method="lower"), np.maximum(*beside))
    missing = (gaps > 180) | (gaps > np.maximum(4 * usual, 5))
    gaps = np.where(missing, np.mean(beside, axis=0), gaps)
    starts, ends = np.roll(distinct, -1)[missing] - gaps[missing] / 2, distinct[missing] + gaps[missing] / 2
    arcs = np.column_stack([starts, (np.roll(ends, -1) - starts) % period])
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which], arcs


def _depth(angles: Array, arcs: Array) -> Array:
    """Return how many degrees inside one of the `arcs` each angle lies. It is infinite in a closed turn."""
    depth = np.full(np.shape(angles), -np.inf if len(arcs) else np.inf)
    for start, length in arcs:
        travelled = (angles - start) % 360
        depth = np.maximum(depth, np.minimum(travelled, length - travelled))
    return depth


def _detector_windows(geometry: Geometry) -> tuple[Array, Array]:
    """Return a window that fades at the detector's edges, at each bin and at its mirror image in the axis."""
    bins = np.arange(geometry.n_rays)
    short, long = sorted(detector_sides(geometry))
    taper = max(min(2 * short, long - short), 1)

    def window(position: Array) -> Array:
        return rise(np.minimum(position + 0.5, geometry.n_rays - 0.5 - position) / taper)

    return window(bins), window(2 * geometry.center - bins)


def rise(fraction: Array) -> Array:
    """Return a smooth step from 0 to 1, as `fraction` goes from 0 to 1."""
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def _share(own: Array, other: Array) -> Array:
    total = own + other
    return np.divide(own, total, out=np.ones_like(total), where=total > 0)

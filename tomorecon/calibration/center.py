"""Finding the detector column on which the rotation axis falls."""

from typing import NamedTuple

import numpy as np

from tomorecon.calibration.centroid import fit_centroids
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.mirror import Match, match_mirror
from tomorecon.corrections.stripes import remove_stripes
from tomorecon.corrections.zingers import find_zingers
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.filling import fill_bad
from tomorecon.signals.profiles import blur, contrast, some_views

_MOST_SLICES = 5
_MOST_PAIRS = 96
_WIDEST_SEAM_DEG = 35
FULL_TURN = Finding(
    "span",
    "The views seem to cover 360°, but 180° was assumed. If so, give --angles 0:360, "
    "with --endpoint if the last view repeats the first.",
)
_CURE = "Check it, and set it with --center if it is wrong."


class CenterEstimate(NamedTuple):
    """The axis's column counted from 0, how it was found, and a sentence if it is unsure."""

    center: float
    method: str
    doubt: str | None
    error: float = np.inf  # a standard error, in bins


class _Candidate(NamedTuple):
    center: float
    error: float  # a standard error, in bins
    method: str


def find_center(sinograms: Array, geometry: Geometry) -> CenterEstimate:
    """Find the rotation axis from the data.

    Views half a turn apart are mirror images about the axis. A scan of half a turn has no such pair, so
    its first and last views are extrapolated to the angle where they meet. The path of the centre of mass
    serves where the views are few or their range is limited. Fan-beam rays are first sorted into parallel
    views.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals of a few slices. Some may be empty.
    geometry : ParallelBeam or FanBeam
        Its `center` and its grid are ignored.

    Returns
    -------
    CenterEstimate
        If the data do not fix the axis, this is the detector's middle, with a doubt.
    """
    if sinograms.ndim != 3 or sinograms.shape[1:] != geometry.sinogram_shape:
        raise InputError(
            f"The sinograms have shape {sinograms.shape}, but the geometry has {geometry.n_angles} angles "
            f"and {geometry.n_rays} rays. Pass a stack with the axes (slice, angle, ray)."
        )
    middle = (geometry.n_rays - 1) / 2
    views = _telling_slices(sinograms)
    if geometry.n_rays < 4 or len(views) == 0:
        return _assume(middle, "The data show no feature that fixes the rotation axis")
    angles, order = _around_circle(geometry.angles_deg)
    # A strong stripe or zinger is a perfect mirror image of itself.
    views = remove_stripes(views[:, order], angles)
    fill_bad(views, find_zingers(views, angles))

    if beam_of(geometry).parallel:
        found = _parallel_center(views, angles, np.arange(geometry.n_rays) - middle, middle)
    else:
        found = _fan_center(views, angles, geometry)

    unsure = found.error > max(0.35, geometry.n_rays / 2000)
    if (
        found.error > max(2, geometry.n_rays / 20)
        or not 0 <= found.center <= geometry.n_rays - 1
        or (unsure and found.method == "centre of mass" and abs(found.center - middle) < 2 * found.error)
    ):
        return _assume(middle, "These views do not fix the rotation axis")
    doubt = f"The rotation centre {found.center:.1f} may be off by {2 * found.error:.1f} bins or so. {_CURE}"
    # Rounding keeps the answer for symmetric data exact, whatever their scale.
    return CenterEstimate(round(float(found.center), 3), found.method, doubt if unsure else None, found.error)


def looks_like_full_turn(sinograms: Array) -> bool:
    """Return whether the second half of the views mirrors the first, as it does in a scan of 360°.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals, evenly spaced and in order. An object too symmetric to tell gives False.
    """
    views = _telling_slices(sinograms)
    n_angles, n_rays = sinograms.shape[1:]
    if len(views) == 0 or n_angles < 8 or n_rays < 8:
        return False
    sigma = max(1, n_rays / 200)
    steps = blur(views[:, [1, -2, -1]] - views[:, [0, -1, 0]], sigma).var(axis=2).sum(axis=0)
    if steps[2] > 4 * max(steps[:2]) + 0.002 * views.var():  # the last view does not lead back to the first
        return False
    still = views.mean(axis=1, keepdims=True)  # what never moves fits any range of angles
    views -= still
    first = _spread(np.arange(n_angles // 2 - 1))
    for half_turn in (n_angles / 2, (n_angles - 1) / 2):  # without and with a view at 360°
        a, b = views[:, first], _interpolate(views, np.arange(n_angles), first + half_turn)
        unmirrored = blur(a - b, sigma).var() / (blur(a, sigma).var() + blur(b, sigma).var() + 1e-12)
        moving = match_mirror(a, b, sigma, 0.1)
        whole = match_mirror(a + still, b + still, sigma, 0.1)
        if moving.mismatch < min(0.2, 0.3 * unmirrored) and abs(whole.center - moving.center) < sigma:
            return True
    return False


def _assume(middle: float, why: str) -> CenterEstimate:
    return CenterEstimate(middle, "detector middle", f"{why}, so the detector's middle is assumed. {_CURE}")


def _telling_slices(sinograms: Array) -> Array:
    """Return a copy of the slices of most contrast, scaled to about 1. Blank data give none."""
    contrasts = np.array([contrast(some_views(sinogram, 32)) for sinogram in sinograms])
    best = np.argsort(-contrasts, kind="stable")[:_MOST_SLICES]
    least = max(0.25 * contrasts.max(), 1e-6 * float(np.abs(sinograms[best[0]]).max()))
    views = sinograms[best[contrasts[best] > least]].astype(np.float32, copy=False)
    views /= contrasts.max()
    return views


def _around_circle(angles_deg: Array) -> tuple[Array, Array]:
    """Return the distinct directions in rising order, from 0 just after the widest gap, and their views."""
    angles, order = np.unique(np.round((angles_deg - angles_deg.min()) % 360, 6) % 360, return_index=True)
    start = (int(np.argmax(np.diff(angles, append=360))) + 1) % len(angles)
    return np.roll((angles - angles[start]) % 360, -start), np.roll(order, -start)


def _closes(angles: Array) -> bool:
    """Return whether sorted angles from 0 go all the way round, with no gap out of the ordinary."""
    return angles[-1] > 225 and 360 - angles[-1] <= 2.01 * np.diff(angles).max()


def _spread(indices: Array) -> Array:
    return indices[:: max(1, -(-len(indices) // _MOST_PAIRS))]


def _interpolate(views: Array, angles: Array, wanted: Array) -> Array:
    """Return the views at `wanted` angles, shape (n,) or (n, n_rays). Past the last comes the first."""
    place = np.interp(wanted, np.append(angles, max(360, angles[-1] + 1e-6)), np.arange(len(angles) + 1))
    place = place.reshape(len(wanted), -1)
    before, rays = place.astype(int), np.arange(views.shape[-1])
    lower, upper = (views[:, index % len(angles), rays] for index in (before, before + 1))
    return lower + (place - before).astype(views.dtype) * (upper - lower)


def _fan_center(views: Array, angles: Array, geometry: Geometry) -> _Candidate:
    """Sort the rays into parallel views about a trial centre, and improve it in turn."""
    beam, found = beam_of(geometry), _Candidate((geometry.n_rays - 1) / 2, np.inf, "")
    if len(angles) < 3:
        return found
    # A wrong trial turns all the parallel views by nearly the same angle, so few rounds are needed.
    for _ in range(3):
        trial = found.center
        fan = beam.fan_angles(trial)
        positions = np.sin(fan) * beam.source_distance * beam.magnification / geometry.ray_spacing
        fan = np.rad2deg(fan)
        if _closes(angles):
            count = 2 * min(len(angles), _MOST_PAIRS)
            wanted = np.arange(count) * 360 / count
        else:
            span = angles[-1] - np.ptp(fan)
            if span <= 0:
                break
            wanted = np.linspace(0, span, max(3, round(len(angles) * span / angles[-1])))
            fan = fan - fan[0]
        parallel = _interpolate(views, angles, (wanted[:, None] + fan) % 360)
        found = _parallel_center(parallel, wanted, positions, trial)
        if not np.isfinite(found.error) or abs(found.center - trial) < 0.01:
            break
    return found


def _parallel_center(views: Array, angles: Array, positions: Array, origin: float) -> _Candidate:
    """Return the best estimate for sorted views whose rays lie at `positions` from the column `origin`."""
    mirror = _Candidate(origin, np.inf, "")
    if len(angles) > 1 and 180 - angles[-1] <= _WIDEST_SEAM_DEG:
        mirror = _match_views(views, angles)
    if any(is_truncated(views)):
        return mirror
    offset, error = fit_centroids(views.mean(axis=0, dtype=np.float64), angles, positions)
    # Uneven air or beam hardening can bias the centroid unseen, so it may only sharpen a good match.
    if error < mirror.error and abs(origin + offset - mirror.center) < 3 * mirror.error:
        return _Candidate(origin + offset, error, "centre of mass")
    return mirror


def _match_views(views: Array, angles: Array) -> _Candidate:
    """Match opposite views at several scales, and combine the most precise results."""
    n_rays = views.shape[-1]
    paired = _spread(np.flatnonzero(angles < 180 if _closes(angles) else angles + 180 <= angles[-1] + 1e-3))
    matches = []
    if len(paired):
        a, b = views[:, paired], _interpolate(views, angles, angles[paired] + 180)
        least_overlap = 0.03 if angles[-1] > 225 else 0.25
        matches += [match_mirror(a, b, sigma, least_overlap) for sigma in _scales(1, n_rays)]
    if len(paired) < 4 and len(angles) >= 4 and angles[-1] < 225:
        matches += _match_seam(views, angles)
    best = min(matches, key=lambda match: (match.mismatch > 0.5, match.error), default=Match(0, np.inf, 1))
    # A weak likeness is worth reporting, but never without a doubt.
    penalty = 0 if best.mismatch <= 0.5 else max(1, n_rays / 200) if best.mismatch <= 0.9 else np.inf
    # The smallest of several errors is partly luck, so matches that are about as good have a say.
    peers = [m.center for m in matches if m.error <= 2 * best.error and abs(m.center - best.center) <= 3 * best.error]
    return _Candidate(float(np.mean(peers or [best.center])), max(best.error, penalty), "opposite views")


def _match_seam(views: Array, angles: Array) -> list[Match]:
    """Extrapolate both ends of a half turn to the angle between them, and match the two."""
    n_rays = views.shape[-1]
    gap = max(180 - angles[-1], 0)
    seam = (angles[-1] - 180) / 2
    matches = []
    for count in (2, 4, 8, 16):
        if count > 2 and count > len(angles) / 12:
            break
        a = _extrapolate(views[:, :count], angles[:count] - seam)
        b = _extrapolate(views[:, -count:], angles[-count:] - 180 - seam)
        # A straight line in the angle holds only for details wider than their travel.
        travel = np.deg2rad(angles[count - 1] - seam) * n_rays / 2
        for sigma in _scales(max(1, min(travel / 4, n_rays / 16)), n_rays):
            match = match_mirror(a, b, sigma, 0.25)
            unseen = 0.03 * np.deg2rad(gap) * n_rays / 2  # what the extrapolation misses looks like a shift
            matches.append(match._replace(error=float(np.hypot(match.error, unseen))))
    return matches


def _scales(finest: float, n_rays: int) -> list[float]:
    return [finest] + [finest * factor for factor in (2.5, 6) if finest * factor <= n_rays / 40]


def _extrapolate(views: Array, angles: Array) -> Array:
    """Return the value at angle 0 of each ray's least-squares line, shape (n_slices, 1, n_rays)."""
    return np.linalg.pinv(np.vander(angles, 2))[1:] @ views

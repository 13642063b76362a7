"""Finding the detector column on which the rotation axis falls."""

from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.centroid import fit_centroids
from tomorecon.calibration.extent import is_truncated
from tomorecon.calibration.mirror import Match, match_mirror
from tomorecon.corrections.stripes import remove_stripes, wide_stripes
from tomorecon.corrections.survey import Survey
from tomorecon.corrections.zingers import find_zingers
from tomorecon.errors import InputError
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.profiles import contrasts, object_slices
from tomorecon.geometry.base import Geometry, magnification_of, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.parallel import ParallelBeam
from tomorecon.geometry.rays import fan_angles, is_parallel
from tomorecon.projection.coverage import is_full_turn, ray_coverage

_MOST_SLICES = 5
_MANY_PAIRS, _MOST_PAIRS = 12, 96  # in many, even the narrow overlap of an offset detector is no match by chance
_WIDEST_SEAM_DEG = 35
_SURE = 0.35  # bins. A larger error blurs the image more than the bins do
_PRECISE = 0.1  # bins. Other rows could add nothing that shows
_AGREE = 3  # standard errors
_CLOSED, _HALF_TURN = 225, 180  # degrees. Beyond the first, the views are nearer to a full turn than to a half
_GOOD_MATCH, _WEAK_MATCH = 0.5, 0.9  # the share of the views' variance that a mirror image may leave
_FEWEST_RAYS = _FEWEST_VIEWS = 4


class CenterEstimate(NamedTuple):
    """The axis's column counted from 0, how it was found, and its standard error in bins."""

    center: float
    method: str
    error: float = np.inf
    is_unsure: bool = True

    @property
    def is_fixed(self) -> bool:
        """Whether the data fix the centre at all."""
        return self.error < np.inf


class _Candidate(NamedTuple):
    center: float
    error: float  # a standard error, in bins
    by_mass: bool = False


def locate_center(survey: Survey) -> CenterEstimate:
    """Find the centre in the rows that show it best, once any tilt in the geometry is undone."""
    exact, sample = survey.sinograms(), survey.sample
    if not is_circular(survey.geometry) and is_full_turn(survey.detector):
        return _by_mean_view(survey.read(sample.rows, upright=True).values, survey.detector)
    found = _despite_uneven_light(exact.values, survey.detector) if exact else CenterEstimate(0, "")
    others = [] if exact is sample else [lambda: survey.read(sample.rows, upright=True)]  # the plane may show little
    others += [survey.busiest_row] * (len(sample.rows) < survey.scan.shape[0])  # the object may lie between the rows
    for rows in others:
        if found.is_unsure or (found.error > _PRECISE and rows != survey.busiest_row):
            other = _despite_uneven_light(rows().values, survey.detector)
            better = 2 * other.error < found.error or (found.is_unsure and not other.is_unsure)
            found = other if better or not found.method else found
    return found


def _by_mean_view(values: Array, detector: Geometry) -> CenterEstimate:
    """With a slant or a pitch no two rays are opposite. But the mean of a full turn is still its own mirror image."""
    weights = ray_coverage(detector).sum(axis=1)
    mean = np.einsum("v,rvc->rc", weights / weights.sum(), values)[:, None]
    cleaned = remove_stripes(mean.repeat(_FEWEST_VIEWS, axis=1), np.arange(_FEWEST_VIEWS))[:, :2]
    found = find_center(cleaned, ParallelBeam(angles_deg=[0, 180], n_rays=detector.n_rays), clean=False)
    return found._replace(method="the mean of all views") if found.is_fixed else found


def _despite_uneven_light(sinograms: Array, detector: Geometry) -> CenterEstimate:
    """Uneven light pulls the centre. A full turn allows it to be found from what moves alone, which then decides."""
    found = find_center(sinograms, detector)
    # Wide stripes pull it too, and can be told from the object's own circles only once it is roughly known.
    if found.is_fixed and (stripes := wide_stripes(sinograms, detector.angles_deg, found.center)).any():
        found = find_center(sinograms - stripes, detector)
    if not is_full_turn(detector):
        return found
    moving = find_center(sinograms - sinograms.mean(axis=1, keepdims=True), detector)
    apart = abs(moving.center - found.center) > _AGREE * moving.error + _PRECISE
    return moving if apart and not moving.is_unsure else found


def find_center(sinograms: Array, geometry: Geometry, clean: bool = True) -> CenterEstimate:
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
    clean : bool
        Whether to remove stripes and zingers first. A strong one is a perfect mirror image of itself.

    Returns
    -------
    CenterEstimate
        If the data do not fix the axis, this is the detector's middle.
    """
    if sinograms.ndim != 3 or sinograms.shape[1:] != geometry.sinogram_shape:
        raise InputError(
            f"The sinograms have shape {sinograms.shape}, but the geometry has {geometry.n_angles} angles "
            f"and {geometry.n_rays} rays. Pass a stack with the axes (slice, angle, ray)."
        )
    n_rays, middle = geometry.n_rays, (geometry.n_rays - 1) / 2
    views = sinograms[object_slices(sinograms)[:_MOST_SLICES]].astype(np.float32, copy=False)
    if n_rays < _FEWEST_RAYS or len(views) == 0:
        return CenterEstimate(middle, "detector middle")
    angles, order = _around_circle(geometry.angles_deg)
    views = views[:, order] / np.float32(contrasts(views[:1])[0])
    if clean:
        views = remove_stripes(views, angles)
        fill_bad(views, find_zingers(views, angles))

    if is_parallel(geometry):
        found = _parallel_center(views, angles, np.arange(n_rays) - middle, middle)
    else:
        found = _fan_center(views, angles, geometry)

    # On a wide detector, the object itself is rarely sharp to a bin.
    sure, useless = max(_SURE, n_rays / 2000), max(2, n_rays / 20)
    # A centre of mass that is both vague and consistent with the middle is more likely biased than the middle wrong.
    vague = found.error > sure and found.by_mass and abs(found.center - middle) < 2 * found.error
    if vague or found.error > useless or not 0 <= found.center <= n_rays - 1:
        return CenterEstimate(middle, "detector middle")
    # Rounding keeps the answer for symmetric data exact, whatever their scale.
    method = "centre of mass" if found.by_mass else "opposite views"
    return CenterEstimate(round(float(found.center), 3), method, found.error, found.error > sure)


def _around_circle(angles_deg: Array) -> tuple[Array, Array]:
    """Return the distinct directions in rising order, from 0 just after the widest gap, and their views."""
    angles, order = np.unique(np.round((angles_deg - angles_deg.min()) % 360, 6) % 360, return_index=True)
    start = (int(np.argmax(np.diff(angles, append=360))) + 1) % len(angles)
    return np.roll((angles - angles[start]) % 360, -start), np.roll(order, -start)


def _closes(angles: Array) -> bool:
    """Return whether sorted angles from 0 go all the way round, with no gap out of the ordinary."""
    last_gap, ordinary = 360 - angles[-1], 2.01 * np.diff(angles).max(initial=0)
    return angles[-1] > _CLOSED and last_gap <= ordinary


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
    found = _Candidate((geometry.n_rays - 1) / 2, np.inf)
    if len(angles) < _FEWEST_VIEWS - 1:
        return found
    # A wrong trial turns all the parallel views by nearly the same angle, so few rounds are needed.
    for _ in range(3):
        trial = found.center
        fan = fan_angles(geometry, trial)
        positions = np.sin(fan) * source_distance_of(geometry) * magnification_of(geometry) / geometry.ray_spacing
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
        if not np.isfinite(found.error) or abs(found.center - trial) < _PRECISE**2:
            break
    return found


def _parallel_center(views: Array, angles: Array, positions: Array, origin: float) -> _Candidate:
    """Return the best estimate for sorted views whose rays lie at `positions` from the column `origin`."""
    mirror = _Candidate(origin, np.inf)
    if len(angles) > 1 and _HALF_TURN - angles[-1] <= _WIDEST_SEAM_DEG:
        mirror = _match_views(views, angles)
    if any(is_truncated(views)):
        return mirror
    offset, error = fit_centroids(views.mean(axis=0, dtype=np.float64), angles, positions)
    # Uneven air or beam hardening can bias the centroid unseen, so it may only sharpen a good match.
    if error < mirror.error and abs(origin + offset - mirror.center) < _AGREE * mirror.error:
        return _Candidate(origin + offset, error, by_mass=True)
    return mirror


def _match_views(views: Array, angles: Array) -> _Candidate:
    """Match opposite views at several scales, and combine the most precise results."""
    n_rays = views.shape[-1]
    last = 180 - 1e-9 if _closes(angles) else angles[-1] - 180 + 1e-3  # the last angle that has an opposite
    paired = _spread(np.flatnonzero(angles <= last))
    matches = []
    if len(paired):
        a, b = views[:, paired], _interpolate(views, angles, angles[paired] + 180)
        least_overlap = 0.03 if len(paired) >= _MANY_PAIRS or angles[-1] > _CLOSED else 0.25
        matches += [match_mirror(a, b, sigma, least_overlap) for sigma in _scales(1, n_rays)]
    if len(paired) < _FEWEST_VIEWS <= len(angles) and angles[-1] < _CLOSED:
        matches += _match_seam(views, angles)
    best = min(matches, key=lambda match: (match.mismatch > _GOOD_MATCH, match.error), default=Match(0, np.inf, 1))
    # A weak likeness is worth reporting, but never without a warning.
    penalty = 0 if best.mismatch <= _GOOD_MATCH else max(1, n_rays / 200) if best.mismatch <= _WEAK_MATCH else np.inf
    # The smallest of several errors is partly luck, so matches that are about as good have a say.
    peers = [
        m.center for m in matches if m.error <= 2 * best.error and abs(m.center - best.center) <= _AGREE * best.error
    ]
    return _Candidate(float(np.mean(peers or [best.center])), max(best.error, penalty))


def _match_seam(views: Array, angles: Array) -> list[Match]:
    """Extrapolate both ends of a half turn to the angle between them, and match the two."""
    n_rays = views.shape[-1]
    gap = max(180 - angles[-1], 0)
    seam = (angles[-1] - 180) / 2
    matches = []
    most = max(len(angles) // 12, 2)
    for count in (count for count in (2, 4, 8, 16) if count <= most):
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
    coarsest = n_rays / 40
    return [finest] + [finest * factor for factor in (2.5, 6) if finest * factor <= coarsest]


def _extrapolate(views: Array, angles: Array) -> Array:
    """Return the value at angle 0 of each ray's least-squares line, shape (n_slices, 1, n_rays)."""
    return np.linalg.pinv(np.vander(angles, 2))[1:] @ views

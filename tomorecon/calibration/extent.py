"""Truncation: noticing an object that is wider than the view, and judging how far it extends."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.noise import noise_level
from tomorecon.filters.profiles import blur, some_views
from tomorecon.geometry.base import Geometry, magnification_of, source_distance_of
from tomorecon.projection.coverage import detector_sides, mirrored_sides

_FEWEST_RAYS = 4
_FAINT = 0.05  # of the thickest ray. An edge of the detector with less leaves no rim that shows
_SOLID = 0.25  # of the thickest slice. Thinner ones say little about the object's width
_STRAY_RAYS, _STRAY_SHARE = 3, 0.01  # that many rays beyond the grid may be zingers or noise
CLEAR_OF_SOURCE = 1.35  # the widest grid, in source distances. At √2 its corners would touch the orbit


def is_truncated(sinograms: Array) -> tuple[bool, bool]:
    """Return whether the object passes the left and the right edge of the detector.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals of a few slices, in which air is about zero.
    """
    views = some_views(sinograms)
    if views.shape[-1] < _FEWEST_RAYS:
        return False, False
    peak = float(np.percentile(views, 99.5))
    left, right = (any(_passes(sinogram, peak) for sinogram in side) for side in (views, views[..., ::-1]))
    return left, right


def is_wider_than_field(sinograms: Array, detector: Geometry) -> bool:
    """Like `is_truncated`, but the short side of an offset detector does not count: opposite views fill it in."""
    cut = is_truncated(sinograms)
    return cut[int(detector_sides(detector).argmax())] if mirrored_sides(detector).any() else any(cut)


def shadow_columns(views: Array) -> Array:
    """Return the columns that the object covers in any of the `views` [view, ray]. There is at least one."""
    height = np.abs(blur(views, 2)).max(axis=0)
    least = 0.02 * height.max() + 1.6 * noise_level(views)
    return np.flatnonzero(height >= min(least, height.max()))


def object_radius(sinograms: Array, center: float) -> float:
    """Estimate how far the object reaches from the axis, in bins.

    A uniform disc of radius R has the profile ``p(t) = p(0) * sqrt(1 - t² / R²)``. This is solved for R
    at the detector's edge, in the views where the object is thickest there.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        As for `is_truncated`.
    center : float
        The axis's column.

    Returns
    -------
    float
        From the distance to the detector's farther edge, if the object stays in view, to twice that.
    """
    views = some_views(sinograms)
    last = views.shape[-1] - 1
    farthest = max(center, last - center)
    radius = field = farthest + 0.5
    axis, half = int(np.clip(round(center), 0, last)), last // 16
    middle = views[..., max(axis - half, 0) : axis + half + 1].mean(axis=(1, 2))
    solid = middle >= _SOLID * middle.max()
    for cut, edge in zip(is_truncated(sinograms), (0, last), strict=True):
        distance = abs(edge - center)
        if not cut or distance < farthest - distance:  # an edge beside an offset axis says little about the rim
            continue
        if middle.max() <= 0:
            return 2 * field
        ratio = np.max(np.percentile(views[solid, :, edge], 90, axis=1) / middle[solid])
        radius = max(radius, distance / np.sqrt(max(1 - ratio**2, 0.01)))
    return float(min(radius, 2 * field))


def radius_beyond(sinograms: Array, outside: Array, center: float) -> float:
    """Return how far from the axis, in bins, the rays marked `outside` [angle, ray] still see the object.

    This is 0.0 unless many of them plainly do.
    """
    views = some_views(sinograms)
    level = 0.1 * abs(np.percentile(views, 99.5)) + 5 * noise_level(views)
    seen = (sinograms > level).any(axis=0) & outside
    if seen.sum() < _STRAY_RAYS + _STRAY_SHARE * outside.sum():
        return 0.0
    return 1.05 * float(np.percentile(abs(np.nonzero(seen)[1] - center), 99.5)) + 1


def extend_views(sinograms: Array, center: float, before: int, after: int) -> Array:
    """Continue truncated views by `before` and `after` bins, falling to zero as the rim of a disc would.

    Filtering would otherwise turn the step at the detector's edge into a bright ring.
    """
    n_rays = sinograms.shape[-1]
    parts = []
    for count, edge, values in (
        (before, center, sinograms),
        (after, n_rays - 1 - center, sinograms[..., ::-1]),
    ):
        distance = abs(edge) + np.arange(count + 2)
        profile = np.sqrt((distance[-1] ** 2 - distance[1:-1] ** 2) / (distance[-1] ** 2 - distance[0] ** 2))
        parts.append(values[..., :1] * profile.astype(sinograms.dtype))
    return np.concatenate([parts[0][..., ::-1], sinograms, parts[1]], axis=-1)


def _passes(views: Array, peak: float) -> bool:
    """Return whether the object goes on for more than a bin or so beyond column 0 of one slice."""
    noise = noise_level(views[:, : max(4, views.shape[1] // 16)])
    step = max(1, views.shape[1] // 128)
    order = np.argsort(views[:, : 2 * step + 1].sum(axis=1))
    # All the views find a faint, steady overhang. The highest few find a corner that swings out.
    for chosen, margin in ((order, 5 / np.sqrt(len(order))), (order[-(len(order) // 10 + 1) :], 3)):
        profile = views[chosen, : 2 * step + 1].mean(axis=0)
        edge, inner = profile[0], profile[step]
        # Near a round rim the square of the profile falls linearly, which tells where it would end.
        square, fall = edge**2, 1.1 * (inner**2 - edge**2) / step
        ends_soon = square <= fall
        if min(edge, profile[1:].max()) > _FAINT * abs(peak) + margin * noise and not ends_soon:
            return True
    return False


def widest_grid(detector: Geometry, widths: float) -> tuple[int, float]:
    """Return the pixels across a grid that is `widths` times the field, and their size, which is that of a bin.

    The grid is smaller if its corners would come near the source.
    """
    pixel = detector.ray_spacing / magnification_of(detector)
    return max(
        int(min(2 * detector_sides(detector).max() * widths, CLEAR_OF_SOURCE * source_distance_of(detector) / pixel)), 1
    ), pixel

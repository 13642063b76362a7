"""Finding the axis from the path of the object's centre of mass."""

import numpy as np

from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import blur, noise_level


def fit_centroids(views: Array, angles_deg: Array, positions: Array) -> tuple[float, float]:
    """Fit ``c + a cos θ + b sin θ`` to the centroids of parallel views that hold the whole object.

    Parameters
    ----------
    views : ndarray, shape (n_angles, n_rays)
    angles_deg : ndarray, shape (n_angles,)
    positions : ndarray, shape (n_rays,)
        Each ray's offset, increasing.

    Returns
    -------
    center, error : float
        ``c`` and its standard error, in the unit of `positions`. The error is infinite if there is no fit.
    """
    support = _support(views)
    mass = (views * np.gradient(positions))[:, support]
    positions = positions[support]
    total = mass.sum(axis=1)
    turn = np.deg2rad(angles_deg)
    model = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1)
    if np.linalg.matrix_rank(model) < 3 or np.any(np.sign(total.mean()) * total <= 0):
        return 0.0, np.inf
    centroids = mass @ positions / total
    inverse = np.linalg.pinv(model)
    residual = centroids - model @ (inverse @ centroids)
    scatter = np.sqrt(np.sum(residual**2) / max(len(turn) - 3, 1))
    # Faults that change slowly with the angle, such as beam hardening, do not average out over views.
    # They show as a residual that resembles its neighbour, and as a mass that is not constant.
    slow = _slow_part(residual) + 0.1 * np.ptp(positions) * _slow_part(total / total.mean() - 1)
    error = np.linalg.norm(inverse[0]) * np.hypot(scatter, slow * np.sqrt(len(turn) / 3))
    return float(inverse[0] @ centroids), float(error)


def _slow_part(values: Array) -> float:
    """Return the root mean square of what neighbouring `values` have in common, beyond chance."""
    common = np.mean(values[1:] * values[:-1]) - 2 * np.mean(values**2) / np.sqrt(len(values))
    return float(np.sqrt(max(common, 0)))


def _support(views: Array) -> slice:
    """Return the columns that the object ever covers. Air adds only noise, on a long lever."""
    n_rays = views.shape[1]
    height = np.abs(blur(views, 2)).max(axis=0)
    covered = np.flatnonzero(height >= min(0.02 * height.max() + 1.6 * noise_level(views), height.max()))
    margin = 2 + n_rays // 50
    return slice(max(covered[0] - margin, 0), covered[-1] + margin + 1)

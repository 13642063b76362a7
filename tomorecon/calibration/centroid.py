"""Finding the axis from the path of the object's centre of mass."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.extent import shadow_columns
from tomorecon.calibration.motion.drift import orbit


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
    columns, margin = shadow_columns(views), 2 + views.shape[1] // 50  # air adds only noise, on a long lever
    support = slice(max(columns[0] - margin, 0), columns[-1] + margin + 1)
    mass = (views * np.gradient(positions))[:, support]
    positions = positions[support]
    total = mass.sum(axis=1)
    model = orbit(angles_deg)
    if np.linalg.matrix_rank(model) < model.shape[1] or np.any(np.sign(total.mean()) * total <= 0):
        return 0.0, np.inf
    centroids = mass @ positions / total
    inverse = np.linalg.pinv(model)
    residual = centroids - model @ (inverse @ centroids)
    scatter = np.sqrt(np.sum(residual**2) / max(len(model) - 3, 1))
    # Faults that change slowly with the angle, such as beam hardening, do not average out over views.
    # They show as a residual that resembles its neighbour, and as a mass that is not constant.
    slow = _slow_part(residual) + 0.1 * np.ptp(positions) * _slow_part(total / total.mean() - 1)
    error = np.linalg.norm(inverse[0]) * np.hypot(scatter, slow * np.sqrt(len(model) / 3))
    return float(inverse[0] @ centroids), float(error)


def _slow_part(values: Array) -> float:
    """Return the root mean square of what neighbouring `values` have in common, beyond chance."""
    common = np.mean(values[1:] * values[:-1]) - 2 * np.mean(values**2) / np.sqrt(len(values))
    return float(np.sqrt(max(common, 0)))

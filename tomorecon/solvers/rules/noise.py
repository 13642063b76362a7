"""The two scales from which the priors choose their strength: the data's noise and the operator's gain."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.solvers.engine.system import System

_STENCIL = (1, -4, 6, -4, 1)
_FLOOR = 1e-3  # of the data's root mean square: no pixel model fits better than this
_ASSUMED = 1e-2  # of the same, where the data cannot show their noise
_FEWEST_RAYS = 16  # on a shorter detector, everything is an edge
_MOST_RAYS = 2**19  # that are looked at in the data of a volume
_OUTLIERS = 0.99  # differences above this quantile are cut to it


def noise_level(system: System) -> Array:
    """Return each slice's σ, the error of a ray of weight 1, from fourth differences along the detector.

    A mean, unlike a median, also counts the sharp edges that pixels cannot model, so exact data get a σ too.
    """
    levels = np.zeros(system.count)
    for index, data in enumerate(system.b):
        shape = (-1, system.operator.data_shape[-1])
        some = slice(None, None, len(data) // _MOST_RAYS | 1 if len(system.operator.data_shape) == 3 else 1)
        views = data.reshape(shape)[some].astype(float)
        weights = np.ones(1) if system.weights is None else system.weights[index % len(system.weights)]
        weights = np.broadcast_to(weights, data.shape).reshape(shape)[some]
        size = np.sqrt((weights * views**2).sum() / max(np.count_nonzero(weights), 1))
        roughness = _roughness(views, weights)
        # The rows of a matrix need not be neighbours at all. Differences then show the signal itself.
        if roughness is None or (len(system.operator.data_shape) == 1 and roughness > size / 2):
            levels[index] = _ASSUMED * size
        else:
            levels[index] = max(roughness, _FLOOR * size)
    return levels


def column_norm(system: System) -> Array:
    """Return the root mean square of the column norms of ``√W A``, from one product with random signs.

    Noise of level σ puts σ times this into each pixel of the gradient ``Aᵀ W r``.
    """

    def compute() -> Array:
        rays, pixels = system.operator.shape
        signs = (2 * np.random.default_rng(0).integers(2, size=(1, rays), dtype=np.int8) - 1).astype(system.dtype)
        image = system.operator.adjoint(signs if system.weights is None else signs * np.sqrt(system.weights))
        return np.sqrt(system.dots(image, image) / pixels)

    return system.remember("column norm", None, compute)


def _roughness(views: Array, weights: Array) -> float | None:
    """Return the σ of white noise with the same mean absolute difference, or None if the data do not show it."""
    if views.shape[1] < _FEWEST_RAYS:
        return None
    length = views.shape[1] - len(_STENCIL) + 1
    with np.errstate(divide="ignore", over="ignore"):
        spread = 1 / weights
        variance = sum(tap**2 * spread[:, i : i + length] for i, tap in enumerate(_STENCIL))
    difference = sum(tap * views[:, i : i + length] for i, tap in enumerate(_STENCIL))
    sizes = (np.abs(difference) / np.sqrt(variance))[np.isfinite(variance)]
    if sizes.size == 0:
        return None
    return np.sqrt(np.pi / 2) * np.minimum(sizes, np.quantile(sizes, _OUTLIERS)).mean()

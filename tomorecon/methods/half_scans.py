"""The even and the odd views as two scans of one object. Their images differ only by noise and aliasing."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry

FEWEST_VIEWS = 8


def halves(geometry: Geometry) -> tuple[Array, Array]:
    """Return the places of the views that are even and odd in the order of their angles."""
    order = np.argsort(geometry.angles_deg, kind="stable")
    return np.sort(order[::2]), np.sort(order[1::2])


def alternating_signs(geometry: Geometry) -> Array:
    """Return the factors [view, 1] with which a linear method gives half the difference of the two images."""
    order = np.argsort(geometry.angles_deg, kind="stable")
    signs = np.where(np.arange(len(order)) % 2, -1, 1).astype(np.float32)
    signs[[0, -1]] /= 2  # or the object itself would not cancel at the ends of the arc
    return signs[np.argsort(order), None]

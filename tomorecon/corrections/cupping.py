"""Cupping, which is how beam hardening shows in an image: the object seems denser at its rim than in its core."""

import math

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.filters.binning import binned
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.detector import binned_geometry
from tomorecon.projection.fbp import fbp

_COARSE_RAYS = 96
_THINNEST = 8  # coarse pixels from the rim to the core. In a thinner object the blur of the edge hides the rest
_EDGE = 2  # coarse pixels, over which the edge is blurred
_RIM = 0.15  # of the greatest depth
_CORE = 0.5


def cupping(sinogram: Array, detector: Geometry) -> float:
    """Return by what share a coarse image's core is less dense than its rim. Holes and grains do not count."""
    factor = math.ceil(detector.n_rays / _COARSE_RAYS)
    views = slice(None, None, math.ceil(detector.n_angles / (2 * _COARSE_RAYS)))
    coarse = binned_geometry(detector.select_views(views), factor)
    coarse = coarse.replace(shape=coarse.n_rays, pixel_size=coarse.ray_spacing / magnification_of(coarse))
    image = fbp(coarse, binned(sinogram[views], factor), filter="hann", threads=1)
    positive = np.maximum(image, 0).astype(float)
    matter = image > np.sum(positive**2) / (2 * positive.sum() or 1)
    depth = ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(matter), 1))[1:-1, 1:-1]
    solid = ndimage.binary_erosion(matter, iterations=_EDGE)
    rim = image[solid & (depth <= _EDGE + _RIM * depth.max())]
    core = image[solid & (depth > _CORE * depth.max())]
    if depth.max() < _THINNEST or not rim.size or not core.size:
        return 0.0
    return float(1 - np.median(core) / np.median(rim))

"""Metal artefact reduction: finding the metal, and replacing the rays that meet it, which are called its trace."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.profiles import robust_std
from tomorecon.projection.projector import Projector
from tomorecon.solvers.tv import tv

CONTRAST = 8  # times the rest of the object. Bone in tissue has 2, and a skull in the modified Shepp-Logan phantom 5
_OF_PEAK, _NEARBY = 0.25, 15  # what is fainter than this share of the peak within so many pixels is its glare
_LEAST_REST = 0.1  # of the mass. With less beside the densest matter, that matter is the object
_PRIOR_ITERATIONS = 40
_WIDENED = 3  # pixels, across the square by which the metal is grown


class Metal(NamedTuple):
    """The metal of some problems, and their data without it."""

    mask: Array
    values: Array  # of its pixels, by FBP
    trace: Array
    sinograms: Array  # with the trace filled in


def matter_level(images: Array) -> float:
    """Return the usual attenuation of the object in `images` [slice, row, column], leaving out any metal."""
    dense = images > _OF_PEAK * images.max()
    rest = np.where(_in_plane(ndimage.maximum_filter, dense, 5), 0, images)
    # Streaks cancel in a blur, and in the mass.
    is_object = rest.sum(dtype=float) < _LEAST_REST * images.sum(dtype=float)
    matter = images[dense] if is_object else _in_plane(ndimage.uniform_filter, rest, max(images.shape[-1] // 12, 1))
    matter = matter[matter > np.percentile(matter, 99) / 4] if matter.size else matter
    return float(np.percentile(matter, 60)) if matter.size else 0.0


def find_metal(image: Array, threshold: float | str, level: float) -> Array:
    """Return the pixels above `threshold`, or for "auto" those that far exceed the matter's `level`."""
    if not isinstance(threshold, str):
        return image > threshold
    mask = image > (CONTRAST * level if level > 0 else np.inf)
    return mask & (image > _OF_PEAK * _in_plane(ndimage.maximum_filter, image, _NEARBY)) if mask.any() else mask


def remove_metal(
    projector: Projector, image: Array, sinograms: Array, threshold: float | str, level: float, with_prior: bool
) -> Metal | None:
    """Return the metal in the `image` of `sinograms`, or None if there is none.

    The trace is filled linearly. `with_prior`, it then follows the projection of an image that total variation has
    made from the other rays, and so keeps the object's edges.
    """
    if not (mask := find_metal(image, threshold, level)).any():
        return None
    values = image[mask]
    del image
    grown = ndimage.maximum_filter(mask, _WIDENED, axes=range(-len(projector.geometry.shape), 0))
    trace = projector.project(grown) > projector.geometry.pixel_size / 4
    del grown
    filled = _filled(sinograms.copy(), trace)
    stack, traces = (each.reshape(-1, *projector.geometry.sinogram_shape) for each in (filled, trace))
    for one, lost in zip(stack, traces, strict=True) if with_prior else ():
        if lost.any():
            prior = tv(projector, one, ray_weights=~lost, iterations=_PRIOR_ITERATIONS).x
            expected = projector.project(prior)
            np.copyto(one, _filled(one - expected, lost) + expected, where=lost)
    return Metal(mask, values, trace, filled)


def streaks(image: Array, mask: Array) -> float:
    """Return the usual size of the detail about the metal's `mask`. The object's own few edges do not count."""
    side = image.shape[-1]
    near, around = (_in_plane(ndimage.maximum_filter, mask, size) for size in (7, max(side // 3, 15)))
    outside = np.where(near, np.median(image[around]), image)
    detail = _in_plane(ndimage.uniform_filter, outside, 2) - _in_plane(ndimage.uniform_filter, outside, side // 16 + 3)
    return float(robust_std(detail[around & ~near])) if (around & ~near).any() else 0.0


def _filled(sinograms: Array, trace: Array) -> Array:
    fill_bad(sinograms.reshape(-1, *sinograms.shape[-2:]), trace.reshape(-1, *trace.shape[-2:]))
    return sinograms


def _in_plane(filter: Callable[..., Array], images: Array, size: int) -> Array:
    return filter(images, size, axes=(-2, -1))

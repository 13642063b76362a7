"""Metal artefact reduction: finding the metal, and replacing the rays that meet it, which are called its trace."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.camera import DARKEST
from tomorecon.errors.warning import muted
from tomorecon.filters.binning import binned
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import robust_std
from tomorecon.geometry.detector import binned_geometry
from tomorecon.geometry.grids import on_grid
from tomorecon.methods.sample import Sample
from tomorecon.methods.transform import RayTransform, fbp_model
from tomorecon.projection.projector import Projector
from tomorecon.reporting.decisions import Decision, Source, decided
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import METAL
from tomorecon.solvers.tv import tv

_CONTRAST = 8  # times the rest of the object. Bone in tissue has 2, and a skull in the modified Shepp-Logan phantom 5
_OF_PEAK = 0.25  # what is fainter than this share of the peak nearby is the metal's glare
_NEARBY = 15  # pixels
_LEAST_REST = 0.1  # of the mass. With less beside the densest matter, that matter is the object
_PRIOR_ITERATIONS = 40
_WIDENED = 3  # pixels, across the square by which the metal is grown
_VISIBLE_STREAKS = 0.08  # of the matter's attenuation
_STREAKS_REMOVED = 1.5  # the factor by which the trial must weaken them
_MOST_LOST = 0.5  # of the views of the other matter. With fewer left, the trial takes its detail too
_OPAQUE = math.log(2)  # matter that passes more than half of the beam neither hardens nor starves it much
_COARSE_RAYS = 512  # and views, to which a sample is reduced in the search for metal that the user has not named

# The memory of a solve with metal: at least this many copies of a slab, and more of one slice for each thread.
METAL_COPIES = 12
METAL_SCRATCH = 12


class MetalRule(NamedTuple):
    """The value of --metal, and the usual attenuation of the other matter, with which "auto" compares."""

    threshold: float | str
    matter: float = 0.0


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


def measure_matter(rule: MetalRule, sample: Sample, model: str) -> tuple[MetalRule, Decision]:
    """Return `rule` with the attenuation of the sample's matter, and the decision for the record."""
    images = sample.transform.fbp(sample.values, model)
    rule = rule._replace(matter=float(f"{matter_level(images):.4g}"))
    found = _metal_pixels(images, rule).any()
    if rule.threshold == "auto":
        return rule, decided("metal", "auto", Source.DATA, "contrast", matter=rule.matter, found=found)
    return rule, decided("metal", rule.threshold, Source.USER, "threshold", found=found)


def remove_metal(
    rule: MetalRule, transform: RayTransform, model: str, sinograms: Array, with_prior: bool
) -> Metal | None:
    """Return the metal in some problems, or None if there is none.

    The trace is filled linearly. `with_prior`, it then follows the projection of an image that total variation has
    made from the other rays, and so keeps the object's edges.
    """
    with muted("overhang"):
        return _removed(rule, transform.projector(model), transform.fbp(sinograms, model), sinograms, with_prior)


def put_back(metal: Metal, images: Array, box: tuple[float, float] | None, inside: Array | None) -> None:
    """Write the metal into `images`, within the bounds of a `box` and within the support."""
    images[metal.mask] = metal.values if box is None else np.clip(metal.values, *box)
    if inside is not None:
        images[metal.mask & ~inside] = 0


def look_for_metal(sample: Sample, model: str) -> Finding | None:
    """Return a warning of metal artefacts, if their reduction is seen to weaken them in a coarse image."""
    if sample.values.max() > DARKEST:  # these are no logarithms of a transmission, and may be emissions
        return None
    fine = sample.geometry
    factor = math.ceil(max(fine.n_rays, *fine.shape) / _COARSE_RAYS)
    views = slice(None, None, math.ceil(fine.n_angles / _COARSE_RAYS))
    sides = tuple(math.ceil(side / factor) for side in fine.shape)
    coarse = on_grid(binned_geometry(fine, min(factor, fine.n_rays)), sides, fine.pixel_size * factor)
    transform = sample.transform.of(coarse.select_views(views))
    model = fbp_model(model) if factor == 1 else "linear"
    sinograms = binned(sample.values[:, views], factor)
    images = transform.fbp(sinograms, model)
    rule = MetalRule("auto", matter_level(images))
    densest = int(images.max(axis=(1, 2)).argmax())
    image = images[densest]
    metal = _removed(rule, transform.projector(model), image, sinograms[densest], with_prior=False)
    if metal is None:
        return None
    if np.percentile((sinograms[densest] - metal.sinograms)[metal.trace], 90) < _OPAQUE:
        return None
    # The ramp leaves the fine streaks as the user will see them.
    with_metal, without = (transform.fbp(each, model, "ramp") for each in (sinograms[densest], metal.sinograms))
    before = _streaks(with_metal, metal.mask)
    left = _streaks(without, metal.mask)
    if before < _STREAKS_REMOVED * left or before < _VISIBLE_STREAKS * rule.matter:
        return None
    if _lost_share(transform.projector(model), image, metal) > _MOST_LOST:
        return None
    return METAL.given({"metal": "auto"}, contrast=metal.values.max() / rule.matter)


def _lost_share(projector: Projector, image: Array, metal: Metal) -> float:
    """Return the share of its views that the other matter loses with the trace. Whatever metal encloses loses all."""
    near = ndimage.binary_dilation(metal.mask, iterations=2)
    # Streaks cancel in the blur, and leave the mass.
    rest = np.maximum(ndimage.uniform_filter(np.where(near, 0, image), max(len(image) // 12, 1)), 0) * ~near
    if rest.sum(dtype=float) < _LEAST_REST * image[near].sum(dtype=float):
        return 1.0  # the dense matter is the object itself
    lost = projector.backproject(metal.trace) / np.maximum(projector.backproject(np.ones_like(metal.sinograms)), 1e-30)
    return float(np.average(lost, weights=rest**2))


def _metal_pixels(image: Array, rule: MetalRule) -> Array:
    """Return the pixels above the threshold, or for "auto" those that far exceed the other matter."""
    if not isinstance(rule.threshold, str):
        return image > rule.threshold
    mask = image > (_CONTRAST * rule.matter if rule.matter > 0 else np.inf)
    if mask.any():
        mask &= image > _OF_PEAK * _in_plane(ndimage.maximum_filter, image, _NEARBY)
    return mask


def _removed(rule: MetalRule, projector: Projector, image: Array, sinograms: Array, with_prior: bool) -> Metal | None:
    mask = _metal_pixels(image, rule)
    if not mask.any():
        return None
    values = image[mask]
    del image
    grown = ndimage.maximum_filter(mask, _WIDENED, axes=range(-len(projector.geometry.shape), 0))
    trace = projector.project(grown) > projector.geometry.pixel_size / 4
    del grown
    filled = _filled(sinograms.copy(), trace)
    problems = (-1, *projector.geometry.sinogram_shape)
    for one, lost in zip(filled.reshape(problems), trace.reshape(problems), strict=True):
        if with_prior and lost.any():
            prior = tv(projector, one, ray_weights=~lost, iterations=_PRIOR_ITERATIONS).x
            expected = projector.project(prior)
            np.copyto(one, _filled(one - expected, lost) + expected, where=lost)
    return Metal(mask, values, trace, filled)


def _streaks(image: Array, mask: Array) -> float:
    """Return the usual size of the detail about the metal's `mask`. The object's own few edges do not count."""
    side = image.shape[-1]
    near, around = (_in_plane(ndimage.maximum_filter, mask, size) for size in (7, max(side // 3, 15)))
    outside = np.where(near, np.median(image[around]), image)
    detail = outside - _in_plane(ndimage.uniform_filter, outside, side // 16 + 3)
    return float(robust_std(detail[around & ~near])) if (around & ~near).any() else 0.0


def _filled(sinograms: Array, trace: Array) -> Array:
    fill_bad(sinograms.reshape(-1, *sinograms.shape[-2:]), trace.reshape(-1, *trace.shape[-2:]))
    return sinograms


def _in_plane(filter: Callable[..., Array], images: Array, size: int) -> Array:
    return filter(images, size, axes=(-2, -1))

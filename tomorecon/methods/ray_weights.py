"""The weight of each ray: the user's own, or one over the variance that its noise and the model's error give it.

The second is ``1 / (v + 0.01 (∂p/∂s)²)``, where v is the camera's variance of the line integral p, and s is in bins.
The last term is what pixels cannot model at an edge. Without it, weights harm a bright scan on a coarse grid.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array, finite_array
from tomorecon.corrections.camera import DARKEST, Noise, noise_of_line_integrals
from tomorecon.errors import InputError
from tomorecon.methods.sample import Sample
from tomorecon.projection.slabs import Slab

_EDGE_ERROR = 0.1  # of the change from one bin to the next
_NEIGHBOURS = 15  # degrees. Views that are further apart are not smoothed together


class NoiseWeights(NamedTuple):
    """The `Noise` of one ray after binning, and the variance that gets a weight of 1."""

    gain: float
    read_noise: float
    beam: float
    constant: float
    unit: float = 1.0

    def apply(self, sinograms: Array, angles_deg: Array) -> tuple[Array, Array]:
        """Return `sinograms` [..., view, ray] with half a count added before the logarithm, and their weights."""
        noise = Noise(*self[:4])
        values = np.empty(sinograms.shape, np.float32)
        weights = np.empty(sinograms.shape, np.float32)
        # Weights from the noisy counts themselves would favour the rays that read too bright.
        are_neighbours = np.abs(np.diff(angles_deg)).max(initial=0) < _NEIGHBOURS
        half_a_count = 0.5 * self.gain / self.beam
        for index in np.ndindex(sinograms.shape[:-2]):
            lines = sinograms[index]
            if half_a_count:
                transmission = np.exp(-np.clip(lines, -DARKEST, DARKEST))
                lines = np.log1p(half_a_count) - np.log(transmission + half_a_count)
                smooth = -np.log(ndimage.gaussian_filter(np.exp(-lines), (int(are_neighbours), 1), mode="nearest"))
            else:
                smooth = ndimage.gaussian_filter(lines, (int(are_neighbours), 1), mode="nearest")
            slope = np.gradient(smooth, axis=1) if smooth.shape[1] > 1 else 0.0
            variance = noise.variance(smooth) + (_EDGE_ERROR * slope) ** 2
            values[index] = lines
            weights[index] = self.unit / variance
        return values, weights


def noise_weights(sample: Sample) -> NoiseWeights | None:
    """Return the rule for a scan, or None if its data have no noise to weigh by."""
    angles = sample.geometry.angles_deg
    noise = sample.noise or noise_of_line_integrals(sample.values[:, np.argsort(angles, kind="stable")])
    if not (noise.gain or noise.read_noise or noise.constant):
        return None
    rule = NoiseWeights(*(float(f"{each:.4g}") for each in (noise.gain, noise.read_noise, noise.beam, noise.constant)))
    _, weights = rule.apply(sample.values, angles)
    # A typical ray through the object gets 1, so that a prior's weight means about what it does without weights.
    through_the_object = sample.values >= sample.values.mean(dtype=float)
    typical = np.median(weights[through_the_object] if through_the_object.any() else weights)
    return rule._replace(unit=float(f"{1 / typical:.4g}"))


def checked_weights(given: Any) -> Array:
    """Return the array that a user gave as `ray_weights`."""
    weights = finite_array("ray_weights", given).astype(np.float32, copy=False)
    if weights.ndim not in (2, 3) or weights.min() < 0 or not weights.any():
        raise InputError("ray_weights must be noise, none, or an array [row, view, ray] or [view, ray] of weights ≥ 0.")
    return weights


def weights_for(given: Array, shape: tuple[int, ...], slab: Slab | None) -> Array:
    """Return the user's weights for data of a `shape`: those of a `slab`, of the whole scan, or of a sample."""
    if slab is not None:
        given = given[..., slab.views.start : slab.views.stop, :]
        if given.ndim == 3:  # rows beyond the detector are continued from its outer ones
            given = given[np.clip(slab.rows, 0, len(given) - 1)]
    if given.shape[-2:] != shape[-2:]:
        raise InputError(
            f"ray_weights has {given.shape[-2]} views of {given.shape[-1]} rays, but the data {shape[-2:]}."
        )
    if given.size == np.prod(shape):
        return given.reshape(shape)
    return np.broadcast_to(given if given.ndim == 2 else given.mean(axis=0), shape)

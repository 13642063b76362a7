"""Measurement noise. Every draw takes a generator, so every draw is seeded."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError


def add_gaussian_noise(sinogram: Array, level: float, rng: np.random.Generator) -> Array:
    """Return ``b + δb`` for white noise with ``‖δb‖ / ‖b‖ = level`` exactly."""
    if level == 0:
        return sinogram
    noise = rng.standard_normal(sinogram.shape)
    return sinogram + noise * (level * np.linalg.norm(sinogram) / np.linalg.norm(noise))


def count_photons(sinogram: Array, photons: float, rng: np.random.Generator) -> Array:
    """Return Poisson counts whose mean is ``photons * exp(-b)``."""
    if np.log(photons) - sinogram.min() > np.log(1e15):
        raise InputError("A ray would count over 1e15 photons. Lower photons, or check for negative densities.")
    return rng.poisson(photons * np.exp(-sinogram))


def add_poisson_noise(sinogram: Array, photons: float, rng: np.random.Generator) -> Array:
    """Return ``-ln(counts / photons)``. A ray that counts nothing is taken to have counted half a photon."""
    return -np.log(np.maximum(count_photons(sinogram, photons, rng), 0.5) / photons)

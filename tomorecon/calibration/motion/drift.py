"""Curves that describe a slow drift, and the part of it that only moves the object."""

import numpy as np

from tomorecon.arrays import Array

_TERMS = 12


def slow_terms(angles: Array) -> Array:
    """Return curves [view, term] that make up any slow drift."""
    turn = 2 * (angles - angles.min()) / (np.ptp(angles) or 1) - 1
    return np.polynomial.legendre.legvander(turn, min(_TERMS, len(angles) // 2) - 1)


def orbit(angles_deg: Array) -> Array:
    """Return the terms [view, 3] of the path that any point of the object takes across the detector."""
    turn = np.deg2rad(angles_deg)
    return np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1)


def without_orbit(shifts: Array, angles_deg: Array) -> Array:
    """Return `shifts` [view, ...] without the part that another centre, or another place of the object, would give."""
    return shifts - orbit(angles_deg) @ np.linalg.lstsq(orbit(angles_deg), shifts, rcond=1e-6)[0]

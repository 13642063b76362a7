"""Merging neighbouring detector bins."""

from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, check_integer
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import ConeBeam


def bin_rays(sinograms: Array, bad: Array, factor: int) -> tuple[Array, Array]:
    """Average the good rays in groups of `factor` along the detector.

    Leftover columns at the right end are dropped, so column ``c`` becomes ``(c + 0.5) / factor - 0.5``.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals.
    bad : ndarray of bool, of the same shape
    factor : int

    Returns
    -------
    sinograms, bad : ndarray, shape (n_slices, n_angles, n_rays // factor)
        A group is bad if all its rays are, and then holds the mean of their filled values.
    """
    factor = check_integer("The binning factor", factor)
    n_rays = sinograms.shape[-1]
    if factor > n_rays:
        raise InputError(f"Cannot bin {n_rays} rays in groups of {factor}. Use a --bin of {n_rays} or less.")
    if factor == 1:
        return sinograms, bad
    members = [np.s_[..., first : n_rays - n_rays % factor : factor] for first in range(factor)]
    lost = np.logical_and.reduce([bad[member] for member in members])
    total, count = np.zeros((2, *lost.shape), np.float32)
    for member in members:
        used = lost | ~bad[member]
        np.add(total, sinograms[member], out=total, where=used)
        count += used
    return total / count, lost


def bin_rows(sinograms: Array, bad: Array, factor: int) -> tuple[Array, Array]:
    """Like `bin_rays`, for groups of rows."""
    if factor == 1:
        return sinograms, bad
    values, lost = bin_rays(np.moveaxis(sinograms, 0, -1), np.moveaxis(bad, 0, -1), factor)
    return np.ascontiguousarray(np.moveaxis(values, -1, 0)), np.ascontiguousarray(np.moveaxis(lost, -1, 0))


def binned_geometry(detector: Geometry, factor: int, size: int | tuple[int, ...], depth: int = 1) -> Geometry:
    """Return the geometry of the rays that `bin_rays` gives, on a grid of `size` pixels that grow alike.

    The rows of a cone beam are binned too, and its grid has `depth` slices.
    """
    rows: dict[str, Any] = {"shape": size}
    if isinstance(detector, ConeBeam):
        rows = {
            "shape": (depth, *np.broadcast_to(size, 2).tolist()),
            "n_rows": detector.n_rows // factor,
            "row_spacing": detector.row_spacing * factor,
            "center_row": (detector.center_row + 0.5) / factor - 0.5,
        }
    return detector.replace(
        n_rays=detector.n_rays // factor,
        ray_spacing=detector.ray_spacing * factor,
        pixel_size=detector.pixel_size * factor,
        center=(detector.center + 0.5) / factor - 0.5,
        **rows,
    )

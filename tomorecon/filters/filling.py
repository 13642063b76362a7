"""Filling rays that hold no measurement."""

import numpy as np

from tomorecon.arrays import Array


def fill_bad(sinograms: Array, bad: Array) -> None:
    """Replace bad rays, in place, by linear interpolation along the detector.

    At the detector's ends the nearest good ray is repeated. A view with no good ray becomes the mean of its
    slice's other views, and a slice with none becomes zero.

    Parameters
    ----------
    sinograms : ndarray of float, shape (n_slices, n_angles, n_rays)
    bad : ndarray of bool, of the same shape
    """
    n_rays = sinograms.shape[-1]
    for sinogram, mask in zip(sinograms, bad, strict=True):
        if not mask.any():
            continue
        lost = mask.all(axis=1)
        view, ray = np.divmod(np.flatnonzero(mask), n_rays)
        view, ray = view[~lost[view]], ray[~lost[view]]
        # Each run of bad rays lies between the good rays `left` and `right`.
        starts = (ray == 0) | ~mask[view, ray - 1]
        ends = np.roll(starts, -1)
        run = np.cumsum(starts) - 1
        left, right = ray[starts][run] - 1, ray[ends][run] + 1
        left, right = np.where(left < 0, right, left), np.where(right == n_rays, left, right)
        share = np.where(right > left, (ray - left) / np.maximum(right - left, 1), 0.0)
        sinogram[view, ray] = (1 - share) * sinogram[view, left] + share * sinogram[view, right]
        if lost.any():
            sinogram[lost] = 0 if lost.all() else sinogram[~lost].mean(axis=0, dtype=np.float64)

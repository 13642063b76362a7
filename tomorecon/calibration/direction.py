"""Telling which way a fan beam turned, from the lines that it measured twice."""

import numpy as np

from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import is_simulated
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import blur

_MOST_VIEWS, _MOST_RAYS, _BLOCKS = 240, 512, 12


def may_reverse(survey: Survey) -> bool:
    """Say whether the data decide the direction: in a cone beam, unless an option or a known geometry holds it."""
    free = survey.repairing and not survey.settings.turning.reverse and not is_simulated(survey.scan)
    return free and beam_of(survey.geometry).coupled


def direction_of_turn(sinograms: Array, detector: Geometry) -> int:
    """Return -1 if opposite rays agree plainly better with the angles negated, 1 if plainly worse, and else 0.

    The ray at the fan angle γ in the view θ is that at -γ in the view θ + 180° - 2γ. The sign of the last term
    is all that tells the two directions apart. `sinograms` are [slice, view, ray].
    """
    if beam_of(detector).parallel:
        return 0
    order, step = np.argsort(detector.angles_deg, kind="stable"), -(-detector.n_rays // _MOST_RAYS)
    angles, rays = detector.angles_deg[order], np.arange(0, detector.n_rays, step)
    rays = rays[np.abs(2 * detector.center - rays - (detector.n_rays - 1) / 2) <= (detector.n_rays - 1) / 2]
    fan = np.rad2deg(beam_of(detector).fan_angles())[rays]
    paired = angles[:, None] + 180 + 2 * np.abs(fan) <= angles[-1]  # in either direction
    used = np.flatnonzero(paired.sum(axis=1) >= 16)
    if len(used) < _BLOCKS:
        return 0
    used, columns = used[:: -(-len(used) // _MOST_VIEWS)], np.arange(detector.n_rays)
    mismatches = np.full((2, _BLOCKS), 1e-30)
    for sinogram in sinograms:
        views = blur(sinogram[order], 1.5 * step)
        mirrored = np.array([np.interp(2 * detector.center - rays, columns, view) for view in views]).T
        for sign, total in zip((1, -1), mismatches, strict=True):
            opposite = [
                np.interp(angles[used] + 180 - 2 * sign * turn, angles, track)
                for turn, track in zip(fan, mirrored, strict=True)
            ]
            squares = np.var(views[used][:, rays] - np.transpose(opposite), axis=1, where=paired[used])
            total += [part.mean() for part in np.array_split(squares, _BLOCKS)]
    gain = np.log(mismatches[0] / mismatches[1])
    return -int(np.sign(gain.mean())) * bool(abs(gain.mean()) > max(0.15, 5 * gain.std() / np.sqrt(_BLOCKS - 1)))

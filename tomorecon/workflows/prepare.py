"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from tomorecon.arrays import Array
from tomorecon.errors import TomoreconWarning
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry
from tomorecon.planning.plan import make_plan, open_scan
from tomorecon.settings.options import ScanSettings
from tomorecon.threads import thread_count


@dataclass(frozen=True, eq=False)
class Prepared:
    """A measured scan, ready for a solver.

    Attributes
    ----------
    geometry : ParallelBeam or FanBeam
        With the centre found. Its grid includes any margin for an object wider than the view.
    sinograms : ndarray of float32, shape (slices, n_angles, n_rays)
        Finite line integrals. Bad rays are interpolated.
    ray_weights : ndarray of bool, of the same shape
        False for those rays.
    guesses : tuple
        What was assumed, each with the option that overrides it.
    """

    geometry: Geometry
    sinograms: Array = field(repr=False)
    ray_weights: Array = field(repr=False)
    guesses: tuple[Guess, ...]


def prepare(input: Any, **options: Any) -> Prepared:
    """Read, normalise and clean a scan in memory, and find its geometry, as `reconstruct` would.

    Parameters
    ----------
    input : path, Scan or array_like
    **options
        Those of `reconstruct` for reading, angles, geometry, selecting and cleaning.

    Returns
    -------
    Prepared
    """
    settings = ScanSettings.parse(options)
    plan = make_plan(open_scan(input, settings), settings)
    for doubt in plan.doubts:
        warnings.warn(doubt, TomoreconWarning, stacklevel=2)
    sinograms, bad, _ = plan.prepare(plan.slices, thread_count())
    return Prepared(plan.geometry, sinograms, ~bad, plan.guesses)

"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from tomorecon.arrays import Array
from tomorecon.errors import TomoreconWarning
from tomorecon.formats.scan import Guess
from tomorecon.geometry import Geometry
from tomorecon.workflows.options import SCAN
from tomorecon.workflows.plan import make_plan, open_scan
from tomorecon.workflows.values import check_names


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
    check_names(options, *SCAN)
    plan = make_plan(open_scan(input, options), options)
    for doubt in plan.doubts:
        warnings.warn(doubt, TomoreconWarning, stacklevel=2)
    sinograms, bad, _ = plan.prepare(0, len(plan.rows))
    return Prepared(plan.geometry, sinograms, ~bad, plan.guesses)

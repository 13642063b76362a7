"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from tomorecon.arrays import Array
from tomorecon.errors import InputError, TomoreconWarning
from tomorecon.formats.scan import Guess
from tomorecon.geometry.base import Geometry
from tomorecon.memory import require_memory
from tomorecon.planning.cone import part_for, prepare_rows
from tomorecon.planning.plan import make_plan, open_scan
from tomorecon.settings.options import ScanSettings
from tomorecon.threads import thread_count


@dataclass(frozen=True, eq=False)
class Prepared:
    """A measured scan, ready for a solver.

    Attributes
    ----------
    geometry : ParallelBeam, FanBeam or ConeBeam
        With the centre found. Its grid includes any margin for an object wider than the view.
    sinograms : ndarray of float32, shape (slices, n_angles, n_rays)
        Finite line integrals. Bad rays are interpolated. For a cone beam, the slices are detector rows.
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
    geometry = plan.geometry
    if not plan.joined:
        sinograms, bad, _ = plan.prepare(plan.slices, thread_count())
        return Prepared(geometry, sinograms, ~bad, plan.guesses)
    if plan.slices.step > 1:
        raise InputError("The slices of a cone beam are solved together, so give slices as A:B, with no step.")
    rows = range(geometry.sinogram_shape[0])
    if len(plan.slices) < geometry.shape[0]:
        _, rows, geometry = part_for(plan, plan.slices, iterative=False)
    size = 6 * math.prod(geometry.sinogram_shape)
    require_memory(size, "The prepared scan", "Use bin or slices, or else reconstruct, which works in slabs.")
    sinograms, bad, _ = prepare_rows(plan, rows, thread_count())
    return Prepared(geometry, sinograms, ~bad, plan.guesses)

"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

import math
import warnings
from typing import Any, Unpack

from tomorecon.errors import InputError, TomoreconWarning
from tomorecon.memory import require_memory
from tomorecon.planning.cone import part_for, prepare_rows
from tomorecon.planning.plan import make_plan, open_scan
from tomorecon.settings.keywords import PrepareKeywords
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.signatures import takes
from tomorecon.threads import thread_count
from tomorecon.workflows.given import Prepared


@takes(ScanSettings)
def prepare(input: Any, **options: Unpack[PrepareKeywords]) -> Prepared:
    """Read, normalise and clean a scan in memory, and find its geometry, as `reconstruct` would.

    Parameters
    ----------
    input : path, Scan or array_like
    **options

    Returns
    -------
    Prepared
        With ``geometry``, ``sinograms``, ``ray_weights`` and ``guesses``. `reconstruct` takes it as its input.
    """
    settings = ScanSettings.parse(options)
    plan = make_plan(open_scan(input, settings), settings)
    for doubt in plan.doubts:
        warnings.warn(doubt, TomoreconWarning, stacklevel=2)
    geometry, again = plan.geometry, {"margin": plan.margin, "no_repair": True}
    if not plan.joined:
        sinograms, bad, _ = plan.prepare(plan.slices, thread_count())
        return Prepared(geometry, sinograms, ~bad, plan.guesses, plan.unit, again)
    if plan.slices.step > 1:
        raise InputError("The slices of a cone beam are solved together, so give slices as A:B, with no step.")
    rows = range(geometry.sinogram_shape[0])
    if len(plan.slices) < geometry.shape[0]:
        _, rows, geometry = part_for(plan, plan.slices, iterative=False)
    size = 6 * math.prod(geometry.sinogram_shape)
    require_memory(size, "The prepared scan", "Use bin or slices, or else reconstruct, which works in slabs.")
    sinograms, bad, _ = prepare_rows(plan, rows, thread_count())
    return Prepared(
        geometry, sinograms, ~bad, plan.guesses, plan.unit, again | {"slices": settings.preparing.slices}, plan.depth
    )

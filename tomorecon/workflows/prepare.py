"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

import math
from typing import Any, Unpack

from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import thread_count
from tomorecon.planning.plan import make_plan, open_scan
from tomorecon.planning.reading import read_slab
from tomorecon.settings.keywords import PrepareKeywords
from tomorecon.settings.options import ScanSettings
from tomorecon.settings.signatures import takes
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

    Examples
    --------
    Prepare a scan once, and reconstruct it without reading the file again.

    >>> import tomorecon as tr
    >>> problem = tr.simulate("counts.h5", size=32, views=48, photons=10_000)
    >>> prepared = tr.prepare("counts.h5", views="::2")
    >>> prepared.geometry.sinogram_shape
    (24, 32)
    >>> tr.reconstruct(prepared, method="fbp").x.shape
    (32, 32)
    """
    settings = ScanSettings.parse(options)
    plan = make_plan(open_scan(input, settings), settings)
    for finding in plan.findings:
        warn(finding, stacklevel=2)
    slab = plan.slab(plan.slices, iterative=False)
    if len(slab.slices) > len(plan.slices):
        raise InputError("The slices of a cone beam are solved together, so give slices as A:B, with no step.")
    if len(plan.slices) == plan.slicing.n_slices:  # then all rows are kept, and the geometry is a plain one
        slab = slab._replace(
            rows=range(plan.slicing.n_rows), views=range(plan.geometry.n_angles), geometry=plan.geometry
        )
    size = 6 * len(slab.rows) * math.prod(slab.geometry.sinogram_shape[-2:])
    require_memory(size, "The prepared scan", "Use bin or slices, or else reconstruct, which works in slabs.")
    sinograms, bad, _ = read_slab(plan, slab, thread_count())
    again: dict[str, Any] = {"margin": plan.grid.margin, "no_repair": True, "air_offset": 0}
    again |= {"slices": settings.preparing.slices} if plan.grid.depth else {}
    again |= {name: value for name, value in settings.preparing.changed().items() if name in ("roi", "thickness")}
    facts = plan.unit, again, plan.geometry, plan.slice_spacing
    return Prepared(slab.geometry, sinograms, ~bad, plan.guesses, *facts)

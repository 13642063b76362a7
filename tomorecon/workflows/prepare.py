"""The first half of `reconstruct`, for scripts that call the solvers themselves."""

from typing import Any, Unpack

from tomorecon.errors.warning import warn_caller
from tomorecon.planning.opening import open_scan
from tomorecon.planning.surveying import plan_scan
from tomorecon.settings.keywords import PrepareKeywords
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.signatures import takes
from tomorecon.workflows.prepared import Prepared, hold_in_memory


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
    plan = plan_scan(open_scan(input, settings), settings)
    for finding in plan.findings:
        warn_caller(finding)
    return hold_in_memory(plan)

"""What a scan holds and how it would be reconstructed, without doing so."""

import math
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.formats.scan import exposures
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.machine.threads import thread_count
from tomorecon.methods.request import make_request
from tomorecon.planning.budget import Limits, memory_budget, slab_bytes, slab_sizes
from tomorecon.planning.opening import files_named, open_scan
from tomorecon.planning.plan import Plan, choose_for_scan, first_solver
from tomorecon.planning.records import describe_plan, stamp
from tomorecon.planning.surveying import plan_scan
from tomorecon.running.files import check_output, staged
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.workflows.report import ReportJob


def info(
    source: Any,
    settings: ScanSettings,
    center_sheet: Path | None = None,
    overwrite: bool = False,
    report: Path | None = None,
) -> dict[str, Any]:
    """Return the record of the plan for `source`. Write a sheet of trial centres and a report, if they are named."""
    scan = open_scan(source, settings)
    for path, suffix, what in ((center_sheet, ".png", "sheet of trial centres"), (report, ".html", "report")):
        if path is not None:
            if path.suffix.lower() != suffix:
                raise InputError(f"The {what} is a {suffix[1:].upper()} file, so end the name {path} in {suffix}.")
            check_output(path, overwrite, [*scan.files, *files_named(settings)])
    scan_plan = plan_scan(scan, settings)
    solver = choose_for_scan(scan_plan, first_solver(scan_plan, make_request(SolverSettings.pick({}))), None)
    sizes = slab_sizes(scan_plan, solver)
    described = describe_plan(Plan(scan_plan, solver, sizes[0]))
    del described["method"]
    _, flats, darks = exposures(scan)
    facts = {
        "dtype": str(scan.dtype),
        "flats": 0 if flats is None else flats.shape[1],
        "darks": 0 if darks is None else darks.shape[1],
        "least_memory": _rounded_up(slab_bytes(scan_plan, solver, sizes[-1], thread_count())),
        "full_speed_memory": _rounded_up(slab_bytes(scan_plan, solver, sizes[0], thread_count())),
        "output_bytes": math.prod(scan_plan.shape) * PIXEL.itemsize,
    }
    record = stamp("info") | described | facts
    if center_sheet is not None:
        from tomorecon.evidence.center_sheet import center_sheet as draw  # Matplotlib is slow to import

        with staged(center_sheet.parent, center_sheet.name) as scratch:
            draw(scan_plan).savefig(scratch / center_sheet.name, format="png")
    if report is not None:
        limits = Limits(*memory_budget(None), thread_count())
        job = ReportJob(source=source, geometry=None, options=settings.changed(), output="volume.tif", limits=limits)
        job.write(report, record, scan_plan)
    return record


def _rounded_up(n_bytes: int) -> int:
    """Round up to a size that the summary can print exactly, so that it is enough when it is given as --memory."""
    step = 1024 ** ((n_bytes.bit_length() - 1) // 10) / 10
    return math.floor(math.ceil(n_bytes / step) * step)

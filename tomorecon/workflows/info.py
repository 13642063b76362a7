"""What a scan holds and how it would be reconstructed, without doing so."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.scan import exposures
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.machine.threads import thread_count
from tomorecon.methods.request import make_request
from tomorecon.planning.budget import slab_bytes, slab_sizes
from tomorecon.planning.opening import files_named, open_scan
from tomorecon.planning.plan import Plan, choose_for_scan, first_solver, sample_of
from tomorecon.planning.records import describe_plan, stamp
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.planning.surveying import plan_scan
from tomorecon.running.files import check_output, staged
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings


def info(
    source: Any, settings: ScanSettings, center_sheet: Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Return the record of the plan for `source`, and draw trial centres to `center_sheet` if it is given."""
    scan = open_scan(source, settings)
    scan_plan = plan_scan(scan, settings)
    solver = choose_for_scan(scan_plan, first_solver(scan_plan, make_request(SolverSettings.pick({}))), None)
    sizes = slab_sizes(scan_plan, solver)
    described = describe_plan(Plan(scan_plan, solver, sizes[0]))
    del described["method"]
    if center_sheet is not None:
        if center_sheet.suffix.lower() != ".png":
            raise InputError(f"The sheet of trial centres is a PNG file, so end the name {center_sheet} in .png.")
        check_output(center_sheet, overwrite, [*scan.files, *files_named(settings)])
        with staged(center_sheet.parent, center_sheet.name) as scratch:
            _draw_trial_centers(scan_plan, solver.model, described["center"], scratch / center_sheet.name)
    _, flats, darks = exposures(scan)
    facts = {
        "dtype": str(scan.dtype),
        "flats": 0 if flats is None else flats.shape[1],
        "darks": 0 if darks is None else darks.shape[1],
        "least_memory": _rounded_up(slab_bytes(scan_plan, solver, sizes[-1], thread_count())),
        "full_speed_memory": _rounded_up(slab_bytes(scan_plan, solver, sizes[0], thread_count())),
        "output_bytes": math.prod(scan_plan.shape) * PIXEL.itemsize,
    }
    return stamp("info") | described | facts


def _rounded_up(n_bytes: int) -> int:
    """Round up to a size that the summary can print exactly, so that it is enough when it is given as --memory."""
    step = 1024 ** ((n_bytes.bit_length() - 1) // 10) / 10
    return math.floor(math.ceil(n_bytes / step) * step)


def _draw_trial_centers(plan: ScanPlan, model: str, center: float, path: Path) -> None:
    from tomorecon.formats.writers.figures import image_grid

    sample = sample_of(plan, None)
    plane = sample.geometry
    images = {}
    for offset in max(1, round(plan.scan.shape[2] / 400)) * np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8]):
        trial = plane.replace(center=plane.center + offset / plan.settings.preparing.bin)
        images[f"--center {center + offset:.1f}"] = plan.crop(sample.transform.of(trial).fbp(sample.values[0], model))
    title = f"A slice of {plan.scan.path.name}: the right centre of rotation gives the sharpest edges"
    image_grid(list(images.items()), columns=3, inches=4.5, title=title).savefig(path, format="png")

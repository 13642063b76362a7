"""What a scan holds and how it would be reconstructed, without doing so."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.scan import exposures
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.geometry.grids import plane_of
from tomorecon.planning.plan import Plan, make_plan, open_scan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.records import describe_plan, stamp
from tomorecon.planning.solver import Solver
from tomorecon.running.budget import slab_bytes, slab_sizes
from tomorecon.running.files import check_output, staged
from tomorecon.settings.options import ScanSettings, SolverSettings


def info(
    source: Any, settings: ScanSettings, center_sheet: Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Return the record of the plan for `source`, and draw trial centres to `center_sheet` if it is given."""
    scan = open_scan(source, settings)
    plan = make_plan(scan, settings)
    solver = PlanSolver(plan, SolverSettings.pick({}))
    solver = PlanSolver(plan := solver.settle(), solver.options)
    sizes = slab_sizes(plan, solver)
    described = describe_plan(plan, solver, SolverSettings.pick({}))
    if center_sheet is not None:
        if center_sheet.suffix.lower() != ".png":
            raise InputError(f"The sheet of trial centres is a PNG file, so end the name {center_sheet} in .png.")
        check_output(center_sheet, overwrite, scan.files)
        with staged(center_sheet.parent, center_sheet.name) as scratch:
            _draw_trial_centers(plan, solver, described["center"], scratch / center_sheet.name)
    _, flats, darks = exposures(scan)
    del described["method"], described["settings"]
    return (
        stamp("info")
        | described
        | {
            "dtype": str(scan.dtype),
            "flats": 0 if flats is None else flats.shape[1],
            "darks": 0 if darks is None else darks.shape[1],
            "least_memory": _rounded_up(slab_bytes(plan, solver, sizes[-1])),
            "full_speed_memory": _rounded_up(slab_bytes(plan, solver, sizes[0])),
            "output_bytes": math.prod(plan.shape) * PIXEL.itemsize,
        }
    )


def _rounded_up(n_bytes: int) -> int:
    """Round up to a size that the summary can print exactly, so that it is enough when it is given as --memory."""
    step = 1024 ** ((n_bytes.bit_length() - 1) // 10) / 10
    return math.floor(math.ceil(n_bytes / step) * step)


def _draw_trial_centers(plan: Plan, solver: Solver, center: float, path: Path) -> None:
    from tomorecon.formats.writers.figures import image_grid

    sinogram, plane = plan.prepare_sample().values[0], plane_of(plan.geometry).select_views(plan.typical_views)
    images = {}
    for offset in max(1, round(plan.detector.n_rays / 400)) * np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8]):
        trial = plane.replace(center=plane.center + offset / plan.settings.preparing.bin)
        images[f"--center {center + offset:.1f}"] = plan.crop(solver.direct(trial).fbp(sinogram))
    title = f"A slice of {plan.scan.path.name}: the right centre of rotation gives the sharpest edges"
    image_grid(list(images.items()), columns=3, inches=4.5, title=title).savefig(path, format="png")

"""What a scan holds and how it would be reconstructed, without doing so."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.scan import exposures
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.planning.plan import Plan, make_plan, open_scan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.records import describe_plan, stamp
from tomorecon.projection.kernels.layout import LANES
from tomorecon.running.budget import fewest_slices, slab_bytes
from tomorecon.running.files import check_output, staged
from tomorecon.settings.options import ScanSettings, SolverSettings


def info(
    source: Any, settings: ScanSettings, center_sheet: Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Return the record of the plan for `source`, and draw trial centres to `center_sheet` if it is given."""
    scan = open_scan(source, settings)
    plan = make_plan(scan, settings)
    solver = PlanSolver(plan, SolverSettings.pick({"grazing": 0}))
    if center_sheet is not None:
        if center_sheet.suffix.lower() != ".png":
            raise InputError(f"The sheet of trial centres is a PNG file, so end the name {center_sheet} in .png.")
        check_output(center_sheet, overwrite, scan.files)
        with staged(center_sheet.parent, center_sheet.name) as scratch:
            _draw_trial_centers(plan, scratch / center_sheet.name)
    _, flats, darks = exposures(scan)
    described = describe_plan(plan, solver, SolverSettings.pick({}))
    del described["method"], described["settings"]
    return (
        stamp("info")
        | described
        | {
            "dtype": str(scan.dtype),
            "flats": 0 if flats is None else flats.shape[1],
            "darks": 0 if darks is None else darks.shape[1],
            "least_memory": slab_bytes(plan, solver, fewest_slices(plan, solver)),
            "full_speed_memory": slab_bytes(plan, solver, len(plan.slices) if plan.joined else LANES),
            "output_bytes": math.prod(plan.shape) * PIXEL.itemsize,
        }
    )


def _draw_trial_centers(plan: Plan, path: Path) -> None:
    from tomorecon.formats.writers.figures import image_grid

    middle = len(plan.slices) // 2
    sinogram = (plan.prepare_sample() if plan.joined else plan.prepare(plan.slices[middle : middle + 1]))[0][0]
    where = "The source's plane" if plan.joined else f"Slice {plan.slices[middle]}"
    step = max(1, round(plan.detector.n_rays / 400))
    images = {}
    for center in plan.decisions()["center"] + step * np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8]):
        trial = plan.revised({"center": center})
        image = PlanSolver(trial, SolverSettings.pick({"method": "fbp", "filter": "hann"})).solve(sinogram).x
        images[f"--center {center:.1f}"] = trial.crop(image)
    title = f"{where} of {plan.scan.path.name}: the right centre gives the sharpest edges"
    image_grid(list(images.items()), columns=3, inches=4.5, title=title).savefig(path, format="png")

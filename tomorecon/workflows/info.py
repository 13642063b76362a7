"""What a scan holds and how it would be reconstructed, without doing so."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.projection.layout import LANES
from tomorecon.workflows import slabs
from tomorecon.workflows.files import check_output, staged
from tomorecon.workflows.plan import Plan, make_plan, open_scan
from tomorecon.workflows.records import describe_plan, stamp


def info(source: Any, given: Mapping[str, Any], center_sheet: Path | None = None) -> dict[str, Any]:
    """Return the record of the plan for `source`, and draw trial centres to `center_sheet` if it is given."""
    scan = open_scan(source, given)
    plan = make_plan(scan, given)
    solver = slabs.PlanSolver(plan, {"grazing": 0})
    if center_sheet is not None:
        if center_sheet.suffix.lower() != ".png":
            raise InputError(f"The sheet of trial centres is a PNG file, so end the name {center_sheet} in .png.")
        check_output(center_sheet, bool(given.get("overwrite")), scan.files)
        with staged(center_sheet.parent, center_sheet.name) as scratch:
            _draw_trial_centers(plan, scratch / center_sheet.name)
    described = describe_plan(plan, solver, given)
    del described["method"], described["settings"]
    return (
        stamp("info")
        | described
        | {
            "dtype": str(scan.dtype),
            "flats": 0 if scan._flats is None else scan._flats.shape[1],
            "darks": 0 if scan._darks is None else scan._darks.shape[1],
            "least_memory": slabs.slab_bytes(plan, solver, 1),
            "full_speed_memory": slabs.slab_bytes(plan, solver, min(LANES, len(plan.rows))),
            "output_bytes": math.prod(plan.shape) * PIXEL.itemsize,
        }
    )


def _draw_trial_centers(plan: Plan, path: Path) -> None:
    from tomorecon.workflows.figures import image_grid

    middle = len(plan.rows) // 2
    sinogram = plan.prepare(middle, middle + 1)[0][0]
    step = max(1, round(plan.detector.n_rays / 400))
    images = {}
    for shift in step * np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8]):
        trial = replace(plan, decisions=replace(plan.decisions, center=plan.decisions.center + shift))
        image = slabs.PlanSolver(trial, {"method": "fbp", "filter": "hann"}).solve(sinogram).x
        images[f"--center {trial.decisions.center:.1f}"] = trial.crop(image)
    title = f"Slice {plan.rows[middle]} of {plan.scan.path.name}: the right centre gives the sharpest edges"
    image_grid(list(images.items()), columns=3, inches=4.5, title=title).savefig(path, format="png")

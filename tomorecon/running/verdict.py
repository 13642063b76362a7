"""Whether the iterations ended at an image that explains the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.noise import noise_level
from tomorecon.filters.profiles import smooth_energies, some_views
from tomorecon.methods.solver import Solver
from tomorecon.methods.transform import RayTransform
from tomorecon.planning.plan import Plan
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import BETWEEN_MATERIALS, MATERIALS, OSCILLATING, POOR_FIT, UNCONVERGED
from tomorecon.solvers.result import Result
from tomorecon.specimen.materials import stray_share

_FEW_ITERATIONS = 40
_LOST_MASS = 0.04  # of the mass that the data show
_MOST_STRAYS = 0.2  # of the object. A short arc leaves some pixels undecided even if the materials are right


def inspect_slab(
    solver: Solver, transform: RayTransform, sinograms: Array, bad: Array, result: Result, problems: list[int]
) -> dict[str, Any]:
    """Count those of the `problems` that fit badly. After a few iterations, weigh one against its data too."""
    verdicts = {index: _fits_badly(_some_lines(sinograms[index]), result, index) for index in set(problems)}
    poor = [index for index in problems if verdicts[index]]
    checks: dict[str, Any] = {"poor_fits": len(poor)}
    if poor:  # one shows whether it is only edges that the pixels cannot model
        index = poor[len(poor) // 2]
        residual = (sinograms[index] - transform.projector(solver.model).project(result.x[index])) * ~bad[index]
        smooth, rough = smooth_energies(_some_lines(residual), _some_lines(sinograms[index]))
        if smooth <= rough:
            checks["poor_fits"] = 0
    if solver.materials:
        images = result.x[problems[len(problems) // 2]]
        checks["strays"] = stray_share(images.reshape(-1, *images.shape[-2:]), np.array(solver.materials.levels))
    if result.stop_reason == "iterations" and 0 < result.iterations <= _FEW_ITERATIONS:
        projector = transform.projector(solver.model)
        index = max(verdicts, key=lambda index: sinograms[index, 0].sum())
        used = ~bad[index] & (projector.project(np.ones(projector.geometry.shape, np.float32)) > 0)
        predicted = projector.project(result.x[index])[used].sum(dtype=float)
        measured = sinograms[index][used].sum(dtype=float)
        if measured > 0.5 * np.abs(sinograms[index])[used].sum(dtype=float):
            checks["sums"] = [float(predicted), float(measured)]
    return checks


def _some_lines(data: Array) -> Array:
    """Return some views of a sinogram, or some rows of some views of a cone beam."""
    lines = data.reshape(-1, data.shape[-1])
    return some_views(lines) if data.ndim == 2 else lines[:: len(lines) // 1024 | 1].astype(float)


def _fits_badly(views: Array, result: Result, index: int) -> bool:
    """Say whether a slice's residual has settled at a level too high for noise or the pixel model."""
    count, reason = result.slice_iterations[index], result.slice_stop_reasons[index]
    if count == 0 or views.shape[1] < 32 or reason not in ("auto", "converged", "iterations"):
        return False
    residual = result.history.residual[:count, index]
    settled = reason == "converged" or ((reason == "auto" or count >= 10) and residual[-1] > 0.8 * residual[count // 2])
    return bool(settled and residual[-1] > 0.08 and residual[-1] * np.sqrt(np.mean(views**2)) > 4 * noise_level(views))


def judge_outcomes(plan: Plan, outcomes: Sequence[Mapping[str, Any]], result: Result) -> list[Finding]:
    """Return what the outcomes of all slabs show to be wrong, unless the plan has a finding that explains it."""
    findings = []
    materials_are_wrong = any(finding.kind == MATERIALS.kind for finding in plan.findings)
    is_explained = materials_are_wrong or any("residual" in finding.figures for finding in plan.findings)
    if not is_explained and 2 * sum(outcome["poor_fits"] for outcome in outcomes) > len(result.slice_iterations):
        findings.append(POOR_FIT.given(residual=result.record["residual"]))
    strays = np.median([outcome.get("strays", 0) for outcome in outcomes])
    if strays > _MOST_STRAYS and not materials_are_wrong:
        findings.append(BETWEEN_MATERIALS.given(count=plan.solver.request.given["materials"], share=strays))
    predicted, measured = np.sum([outcome.get("sums", [0, 0]) for outcome in outcomes], axis=0)
    if measured and abs(predicted / measured - 1) > _LOST_MASS:
        kind = OSCILLATING if plan.solver.method.is_sirt else UNCONVERGED
        findings.append(kind.given(iterations=result.iterations, mass=predicted / measured))
    return findings

"""Whether the iterations ended at an image that explains the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.profiles import noise_level, smooth_energies, some_views
from tomorecon.planning.choices.objects import MATERIALS
from tomorecon.planning.solver import Solver
from tomorecon.settings.findings import Finding
from tomorecon.solvers.result import Result
from tomorecon.specimen.materials import stray_share

RESIDUAL = Finding(
    "solver-residual",
    "The image leaves a residual of {residual:.0%}, which is far more than the noise of the data. "
    "Check any bounds, a prior's strength, --size and --margin, and then the angles and --center.",
)
UNCONVERGED = Finding(
    "too-few-iterations",
    "After {iterations} iterations the image holds {mass:.0%} of the mass that the data show. Use more --iterations. "
    "With its default step, SIRT oscillates for tens of iterations. With --momentum it does not.",
)

_FEW_ITERATIONS = 40
_MOST_STRAYS = 0.2  # of the object. A short arc leaves some pixels undecided even if the materials are right


def inspect_slab(solver: Solver, sinograms: Array, bad: Array, result: Result, slices: list[int]) -> dict[str, Any]:
    """Count those of `slices` that fit badly. After a few iterations, weigh one against its data too."""
    verdicts = {index: _fits_badly(_some_lines(sinograms[index]), result, index) for index in set(slices)}
    poor = [index for index in slices if verdicts[index]]
    if poor:  # one shows whether it is only edges that the pixels cannot model
        index = poor[len(poor) // 2]
        residual = (sinograms[index] - solver.projector.project(result.x[index])) * ~bad[index]
        energy, rough = smooth_energies(_some_lines(residual), _some_lines(sinograms[index]))
        poor *= energy > rough
    facts: dict[str, Any] = {"poor_fits": len(poor)}
    if solver.known.levels:
        images = result.x[slices[len(slices) // 2]]
        facts["strays"] = stray_share(images.reshape(-1, *images.shape[-2:]), np.array(solver.known.levels))
    if result.stop_reason == "iterations" and 0 < result.iterations <= _FEW_ITERATIONS:
        index = max(verdicts, key=lambda index: sinograms[index, 0].sum())
        used = ~bad[index] & (solver.projector.project(np.ones(solver.geometry.shape, np.float32)) > 0)
        sums = [
            values[used].sum(dtype=float) for values in (solver.projector.project(result.x[index]), sinograms[index])
        ]
        if sums[1] > 0.5 * np.abs(sinograms[index])[used].sum(dtype=float):
            facts["sums"] = [float(each) for each in sums]
    return facts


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


def judge_outcomes(outcomes: Sequence[Mapping[str, Any]], record: Mapping[str, Any]) -> list[Finding]:
    """Return what the outcomes of all slabs show to be wrong."""
    findings = []
    explained = any("residual" in each["figures"] or each["kind"] == MATERIALS.kind for each in record["findings"])
    if not explained and 2 * sum(outcome["poor_fits"] for outcome in outcomes) > len(record["slice_iterations"]):
        findings.append(RESIDUAL.given(residual=record["residual"]))
    strays = np.median([outcome.get("strays", 0) for outcome in outcomes])
    if strays > _MOST_STRAYS and not any(finding["kind"] == MATERIALS.kind for finding in record["findings"]):
        reason = f"{strays:.0%} of the object ends up between them"
        findings.append(MATERIALS.given(count=record["settings"]["materials"], reason=reason))
    found, wanted = np.sum([outcome.get("sums", [0, 0]) for outcome in outcomes], axis=0)
    if wanted and abs(found / wanted - 1) > 0.04:
        findings.append(UNCONVERGED.given(iterations=record["iterations"], mass=found / wanted))
    return findings

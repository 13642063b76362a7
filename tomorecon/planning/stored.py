"""A plan as an unfinished run stores it. Restoring it estimates nothing, so a resumed run goes on as it began."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tomorecon.corrections.steps import in_order
from tomorecon.formats.scan import Scan
from tomorecon.methods.request import Request
from tomorecon.methods.state import restore_solver, shared_choices
from tomorecon.planning import budget, surveying
from tomorecon.planning.budget import Limits
from tomorecon.planning.grid import Grid
from tomorecon.planning.plan import Plan, with_mask_placed
from tomorecon.planning.records import describe_decisions
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.reporting.decisions import Decision
from tomorecon.reporting.estimates import describe_estimates, restore_estimates
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.scan_options import ScanSettings


def stored_plan(plan: Plan) -> dict[str, Any]:
    """Return all that was decided, as JSON can hold it."""
    scan_plan = plan.scan_plan
    return {
        "corrections": {correction.name: correction.state() for correction in scan_plan.corrections},
        "grid": scan_plan.grid._asdict(),
        "shared": shared_choices(plan.solver),
        "prepared": scan_plan.held is not None,
        **describe_decisions(plan.decisions),
        "findings": [finding.describe() for finding in plan.findings],
        **describe_estimates(scan_plan.estimates),
    }


def restore_scan_plan(scan: Scan, settings: ScanSettings, digest: str, stored: Mapping[str, Any]) -> ScanPlan:
    """Return the first half of the plan for which `stored_plan` gave `stored`."""
    corrections = [kind.restore(stored["corrections"].get(kind.name, {})) for kind in surveying.CORRECTIONS]
    return ScanPlan(
        scan=scan,
        settings=settings,
        corrections=tuple(in_order(corrections)),
        grid=Grid(**stored["grid"]),
        decisions=(),
        findings=(),
        digest=digest,
    )


def restore_plan(scan_plan: ScanPlan, request: Request, limits: Limits, stored: Mapping[str, Any]) -> Plan:
    """Return the plan for which `stored_plan` gave `stored`, with slabs that keep to the `limits`."""
    pairs = zip(stored["decisions"], stored["guesses"], strict=True)
    scan_plan = replace(
        scan_plan,
        decisions=tuple(Decision.restore(entry, Guess(**words)) for entry, words in pairs),
        findings=tuple(map(Finding.restore, stored["findings"])),
        estimates=restore_estimates(stored),
        sample=None,
    )
    solver = with_mask_placed(restore_solver(request, scan_plan.geometry, stored["shared"]), scan_plan)
    return Plan(scan_plan, solver, budget.slab_size(scan_plan, solver, limits))

"""What a run says about itself. This is where its decisions and findings are put into words."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tomorecon._version import __version__
from tomorecon.formats.record import FORMAT_VERSION
from tomorecon.formats.scan import cropped_corner
from tomorecon.geometry.base import Geometry
from tomorecon.methods.solver import Solver, remarks_on
from tomorecon.methods.state import settings_of, shared_choices
from tomorecon.planning.plan import Plan
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.reporting.decisions import Decision
from tomorecon.reporting.estimates import describe_estimates
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.wording import all_worded
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import json_safe


def stamp(kind: str) -> dict[str, Any]:
    """Return the entries with which every stored record begins."""
    return {"format_version": FORMAT_VERSION, "kind": kind, "version": __version__}


def describe_geometry(geometry: Geometry) -> dict[str, Any]:
    """Return a geometry as JSON can hold it, with its angles in brief."""
    angles = geometry.angles_deg
    brief = {"n_angles": len(angles), "first_angle_deg": float(angles[0]), "last_angle_deg": float(angles[-1])}
    rest = {name: json_safe(value) for name, value in vars(geometry).items() if name != "angles_deg" and name[0] != "_"}
    return {"type": type(geometry).__name__, **brief, **rest}


def describe_plan(plan: Plan) -> dict[str, Any]:
    """Return all that is known of a reconstruction before it runs, apart from its settings."""
    scan_plan = plan.scan_plan
    scan = scan_plan.scan
    geometry = scan_plan.geometry
    return {
        "input": scan.path.name,
        "input_format": scan.format,
        "input_shape": list(scan.shape),
        "input_kind": scan.input_kind,
        "method": plan.solver.method.name,
        "shape": list(scan_plan.shape),
        **_describe_corrections(scan_plan),
        **scan_plan.grid._asdict(),
        "origin": list(scan_plan.origin),
        "shared": shared_choices(plan.solver),
        "pixel_size": geometry.pixel_size,
        "unit": scan_plan.unit,
        "geometry": describe_geometry(geometry),
        **describe_decisions([*plan.decisions, *remarks_on(plan.solver, geometry)]),
        **describe_findings(plan.findings),
        **describe_estimates(scan_plan.estimates),
    }


def describe_settings(settings: ScanSettings, solver: Solver) -> dict[str, Any]:
    """Return every setting in force. Given to `reconstruct` with the same input, they repeat the run."""
    described = {name: json_safe(value) for name, value in settings.values().items()}
    for name, value in settings.changed().items():
        if name in ("angles", "vectors") and isinstance(value, np.ndarray | range):
            described[name] = np.asarray(value).tolist()
    return settings_of(solver) | described


def describe_decisions(decisions: Sequence[Decision]) -> dict[str, Any]:
    """Return a record's two lists of what was decided: sentences for people, and values and sources for scripts."""
    return {
        "guesses": [asdict(guess) for guess in all_worded(decisions)],
        "decisions": [decision.describe() for decision in decisions],
    }


def describe_findings(findings: Sequence[Finding]) -> dict[str, Any]:
    """Return a record's two lists of what is wrong: sentences for people, and kinds and figures for scripts."""
    return {"warnings": list(map(str, findings)), "findings": [finding.describe() for finding in findings]}


def _describe_corrections(scan_plan: ScanPlan) -> dict[str, Any]:
    """Return the corrections' entries. Places on the detector count as in the file, whatever was cropped."""
    entries: dict[str, Any] = {}
    for correction in scan_plan.corrections:
        entries |= correction.describe()
    top, left = cropped_corner(scan_plan.scan)
    entries["center"] += left
    if entries["center_row"] is not None:
        entries["center_row"] += top
    return entries

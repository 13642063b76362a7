"""What a run says about itself: its record, and what must be the same for it to be resumed."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tomorecon._version import __version__
from tomorecon.errors import InputError
from tomorecon.formats.record import FORMAT_VERSION
from tomorecon.formats.scan import Guess, Mounting, Scan, cropped_corner, stated_mounting, stated_sides
from tomorecon.geometry.base import Geometry
from tomorecon.planning.grid import Grid
from tomorecon.planning.known import SupportOption
from tomorecon.planning.plan import CORRECTIONS, Plan, describe_decisions
from tomorecon.planning.solver import Solver
from tomorecon.settings.findings import Finding
from tomorecon.settings.options import ScanSettings, SolverSettings
from tomorecon.settings.values import flag, json_safe


def stamp(kind: str) -> dict[str, Any]:
    """Return the entries with which every stored record begins."""
    return {"format_version": FORMAT_VERSION, "kind": kind, "version": __version__}


def describe_geometry(geometry: Geometry) -> dict[str, Any]:
    """Return a geometry as JSON can hold it, with its angles in brief."""
    angles = geometry.angles_deg
    brief = {"n_angles": len(angles), "first_angle_deg": float(angles[0]), "last_angle_deg": float(angles[-1])}
    rest = {name: json_safe(value) for name, value in vars(geometry).items() if name != "angles_deg" and name[0] != "_"}
    return {"type": type(geometry).__name__, **brief, **rest}


def describe_plan(plan: Plan, solver: Solver, options: SolverSettings) -> dict[str, Any]:
    """Return all that is known of a reconstruction before it runs."""
    scan, geometry = plan.scan, plan.geometry
    settings = {name: json_safe(value) for name, value in (options.values() | plan.settings.values()).items()}
    if isinstance(angles := plan.settings.turning.angles, np.ndarray):  # without them, no record repeats its run
        settings["angles"] = angles.tolist()
    if isinstance(vectors := plan.settings.geometry.vectors, np.ndarray):
        settings["vectors"] = vectors.tolist()
    decided = {key: value for correction in plan.corrections for key, value in correction.describe().items()}
    for name, first in zip(("center_row", "center"), cropped_corner(scan), strict=True):
        decided[name] = None if decided[name] is None else decided[name] + first
    return {
        "input": scan.path.name,
        "input_format": scan.format,
        "input_shape": list(scan.shape),
        "input_kind": scan.input_kind,
        "method": solver.name,
        "shape": list(plan.shape),
        **decided,
        **plan.grid._asdict(),
        "origin": list(plan.origin),
        "shared": plan.shared,
        "pixel_size": geometry.pixel_size,
        "unit": plan.unit,
        "geometry": describe_geometry(geometry),
        "settings": settings | solver.describe(),
        "guesses": [asdict(guess) for guess in (*plan.guesses, *solver.notes())],
        **describe_findings(plan.findings),
    }


def describe_findings(findings: Sequence[Finding]) -> dict[str, Any]:
    """Return a record's two lists of what is wrong: sentences for people, and kinds and figures for scripts."""
    return {"warnings": list(map(str, findings)), "findings": [finding.describe() for finding in findings]}


def identity(scan: Scan, settings: ScanSettings, options: SolverSettings, digest: str) -> dict[str, Any]:
    """Return the options that shape the result, and a fingerprint of the input.

    Only options that differ from their default are listed, so a release that adds one can still resume.
    """
    changed = options.changed() | settings.changed()
    # Files of flats, darks and angles may be named by another path; the fingerprint covers their content.
    shaping = {name: json_safe(value) for name, value in changed.items() if not _names_a_file(name, value)}
    shaping["input_kind"] = scan.input_kind
    if (mask := SupportOption(options.chosen.support).mask) is not None:
        shaping["support"] = f"a mask with the digest {hashlib.sha256(mask.tobytes()).hexdigest()[:16]}"
    if sides := stated_sides(scan):  # it came with the data, and no file's fingerprint covers it
        lengths = scan.center, scan.ray_spacing, scan.pixel_size, scan.source_distance, scan.detector_distance
        mounting = stated_mounting(scan)
        mounting = mounting if mounting.depth else Mounting()  # a stack's slice spacing changes no pixel
        shaping["geometry"] = repr((sides, *lengths, *mounting.shaping()))
    if "vectors" in shaping:
        shaping["vectors"] = f"a table with the digest {stated_mounting(scan).shaping()[-1][:16]}"
    return {"options": shaping, "files": _files_digest(scan), "sample": digest}


def describe_run(plan: Plan) -> dict[str, Any]:
    """Return what an unfinished run keeps, so that `restore_plan` can continue it as it began."""
    return stamp("unfinished run") | {"decisions": describe_decisions(plan)}


def stored_decisions(run: Mapping[str, Any], scan: Scan) -> dict[str, Any]:
    """Return the decisions of an unfinished run of any format version, as `describe_decisions` would give them."""
    decided = run["decisions"]
    if run["format_version"] == 1:
        # It made no repairs, had one way to remove stripes, and let each slice choose its stop and weight.
        options = run["identity"]["options"]
        cleaning = {"stripe_method": int("remove_stripes" in options), "zingers_removed": "remove_zingers" in options}
        shared = {"tolerance": 1e-5} if options.get("method") == "tv" else {}  # it ran TV to a tighter stop
        text = f"those of release {run['version']}, which began this run and made no repairs"
        guesses = [asdict(guess) for guess in (*scan.guesses, Guess("choices", text, "--overwrite"))]
        run, decided = {**run, "guesses": guesses, "warnings": []}, decided | cleaning | {"shared": shared}
    if run["format_version"] <= 2:
        # All decisions lay side by side, warnings were only sentences, and the default method was SIRT with momentum.
        named = {"method", "momentum"} & {*run["identity"]["options"], *decided["shared"]}
        decided = {
            "corrections": dict.fromkeys((kind.name for kind in CORRECTIONS), decided),
            "grid": {name: decided[name] for name in Grid._fields if name in decided},
            "shared": decided["shared"] | ({} if named else {"momentum": True}),
            "guesses": run["guesses"],
            "findings": [{"kind": "other", "figures": {}, "remedy": {}, "message": text} for text in run["warnings"]],
        }
    return decided


def check_same_run(then: Mapping[str, Any], now: Mapping[str, Any], what: str) -> None:
    """Raise an `InputError` that names the difference between two results of `identity`, if there is one."""
    remedy = "Use the same input and options, or give --overwrite instead of --resume to start again."
    for name in sorted({*then["options"], *now["options"]}):
        old, new = (side["options"].get(name, "not given") for side in (then, now))
        if new == "<function>":
            raise InputError(f"Cannot resume {what}: there is no telling whether {name} is the same function.")
        if old != new:
            raise InputError(f"Cannot resume {what}: {flag(name)} was {old}, and is now {new}. {remedy}")
    if then["sample"] != now["sample"]:
        raise InputError(f"Cannot resume {what}: the input's data, flats, darks or angles have changed. {remedy}")
    if then["files"] != now["files"]:
        raise InputError(f"Cannot resume {what}: an input file has changed in name, size or time. {remedy}")


def _names_a_file(name: str, value: Any) -> bool:
    if name == "angles":
        return not isinstance(value, str) or ":" not in value
    return name in ("flat", "dark") and not isinstance(value, float)


def _files_digest(scan: Scan) -> str:
    digest = hashlib.sha256()
    for path in scan.files:
        status = path.stat()
        digest.update(ascii((path.name, status.st_size, status.st_mtime_ns)).encode())
    if not scan.files:  # an array in memory
        for row in range(scan.shape[0]):
            digest.update(scan.read(slice(row, row + 1)).data)
    return digest.hexdigest()

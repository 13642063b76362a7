"""Unfinished runs of earlier format versions, brought to today's form. Nothing else knows of those versions."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from tomorecon.formats.scan import Scan
from tomorecon.planning.grid import Grid
from tomorecon.planning.identity import UNKNOWN_CONTENT
from tomorecon.planning.surveying import CORRECTIONS
from tomorecon.reporting.decisions import Decision, Source
from tomorecon.reporting.guesses import Guess


def migrated_plan(run: Mapping[str, Any], scan: Scan) -> dict[str, Any]:
    """Return the plan of an unfinished run of any format version, as `stored_plan` would give it."""
    version = run["format_version"]
    if version <= 1:
        run = _from_version_1(run, scan)
    if version <= 2:
        run = _from_version_2(run)
    if version <= 3:
        run = _from_version_3(run)
    return run["decisions"]


def migrated_identity(run: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Return the identity of a stored run, finished or not, in a form that compares with that of `now`."""
    options = dict(run["identity"]["options"])
    if run["format_version"] <= 3:  # an array or an object, such as a basis, was known only by its type
        for name, value in options.items():
            if str(value).startswith("<") and value != UNKNOWN_CONTENT and name in now["options"]:
                options[name] = now["options"][name]
    return {**run["identity"], "options": options}


def _from_version_1(run: Mapping[str, Any], scan: Scan) -> dict[str, Any]:
    """It made no repairs, had one way to remove stripes, and let each slice choose its stop and its weight."""
    options = run["identity"]["options"]
    decided = run["decisions"] | {
        "stripe_method": int("remove_stripes" in options),
        "zingers_removed": "remove_zingers" in options,
        "shared": {"tolerance": 1e-5} if options.get("method") == "tv" else {},  # it ran TV to a tighter stop
    }
    remark = Guess(
        "choices", f"those of release {run['version']}, which began this run and made no repairs", "--overwrite"
    )
    guesses = [asdict(guess) for guess in (*scan.guesses, remark)]
    return {**run, "decisions": decided, "guesses": guesses, "warnings": []}


def _from_version_2(run: Mapping[str, Any]) -> dict[str, Any]:
    """All decisions lay side by side, warnings were only sentences, and the default method was SART with momentum."""
    flat = run["decisions"]
    options = run["identity"]["options"]
    shared = dict(flat["shared"])
    if "method" not in options:
        shared["method"] = "sart"
        shared["start"] = "fbp" if "cutoff" in shared else "zero"
    decided = {
        "corrections": {kind.name: flat for kind in CORRECTIONS},
        "grid": {name: flat[name] for name in Grid._fields if name in flat},
        "shared": shared,
        "guesses": run["guesses"],
        "findings": [{"kind": "other", "figures": {}, "remedy": {}, "message": text} for text in run["warnings"]],
    }
    return {**run, "decisions": decided}


def _from_version_3(run: Mapping[str, Any]) -> dict[str, Any]:
    """Decisions were only sentences, a prior's start had a key of its own, and discrete TV went by the name of TV."""
    decided = run["decisions"]
    shared = dict(decided["shared"])
    if shared.pop("head_start", False):
        shared["start"] = "fbp"
    if "materials" in run["identity"]["options"]:
        shared.pop("method", None)
    decisions = [
        Decision(guess["what"].replace(" ", "_"), guess["value"], Source.DATA, "as stored").describe()
        for guess in decided["guesses"]
    ]
    added = {"shared": shared, "decisions": decisions, "prepared": False, "estimates": {}, "unsettled": []}
    return {**run, "decisions": decided | added}

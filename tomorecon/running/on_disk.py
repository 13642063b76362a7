"""A run whose volume goes onto a disk: beginning it, resuming it, or finding that it is finished."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.corrections.overview import sample_digest
from tomorecon.errors import InputError
from tomorecon.errors.warning import warn_caller
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import parse_record
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.slices import SliceFolder
from tomorecon.planning.identity import check_same_run, request_identity, scan_identity, unknown_contents
from tomorecon.planning.migrations import migrated_identity, migrated_plan
from tomorecon.planning.plan import Plan
from tomorecon.planning.records import stamp
from tomorecon.planning.stored import restore_plan, restore_scan_plan, stored_plan
from tomorecon.running.encoding import Encoding
from tomorecon.running.files import check_output
from tomorecon.running.outcomes import merge
from tomorecon.running.output import Output
from tomorecon.running.partial_output import PartialOutput
from tomorecon.running.run import Run
from tomorecon.settings.values import json_safe
from tomorecon.solvers.result import Result


def on_disk(run: Run, partial: PartialOutput) -> Result:
    """Carry out a run into a partial output. The caller holds its lock."""
    resume = run.settings.running.resume
    overwrite = run.settings.writing.overwrite
    output = partial.output
    stored_record = _stored_record(output.path, resume, overwrite)
    if partial.outcomes and not resume:
        raise InputError(
            f"{partial.folder} holds an unfinished run. Give --resume to continue it, or --overwrite to start again."
        )
    if partial.outcomes:
        now = _identity(run, output, sample_digest(run.scan))
        overwrite = overwrite or partial.run["overwrite"]
        if _can_reuse(partial.run, now, str(output.path)):
            output.check(overwrite)
            return _compute_and_finish(run, _restored(run, partial.run, now["sample"]), partial, now, overwrite)
    elif stored_record and resume and output.exists():
        now = _identity(run, output, sample_digest(run.scan))
        is_replaced = overwrite and migrated_identity(stored_record, now) != now
        if not is_replaced and _can_reuse(stored_record, now, f"the finished {output.path}"):
            return _finished(output, stored_record)
    output.check(overwrite)
    return _begin(run, partial, overwrite)


def _begin(run: Run, partial: PartialOutput, overwrite: bool) -> Result:
    # Functions are looked at before they run, since running may change what they hold, such as a cache.
    method_options = request_identity(run.request)
    plan = run.plan()
    digest = sample_digest(run.scan) if run.scan_plan else plan.scan_plan.digest
    now = _identity(run, partial.output, digest, method_options)
    # The format calls the whole stored plan "decisions".
    facts = {"decisions": stored_plan(plan), "identity": now, "slab": plan.slab_size, "overwrite": overwrite}
    partial.begin(stamp("unfinished run") | facts, run.layout(plan))
    return _compute_and_finish(run, plan, partial, now, overwrite)


def _restored(run: Run, stored_run: Mapping[str, Any], digest: str) -> Plan:
    """Return the plan with which an unfinished run began, and repeat its warnings."""
    stored = migrated_plan(stored_run, run.scan)
    if not stored["prepared"]:
        scan_plan = restore_scan_plan(run.scan, run.planned, digest, stored)
    elif run.scan_plan is not None:
        scan_plan = run.scan_plan
    else:
        raise InputError("Cannot resume: the run began with a prepared scan. Give it the same, or start again.")
    plan = restore_plan(scan_plan, run.request, run.limits, stored)
    for finding in plan.findings:
        warn_caller(finding)
    return replace(plan, slab_size=min(plan.slab_size, stored_run["slab"]))


def _compute_and_finish(
    run: Run, plan: Plan, partial: PartialOutput, identity: Mapping[str, Any], overwrite: bool
) -> Result:
    """Compute the slabs that the partial output lacks, and give the output its name."""
    layout = run.layout(plan)
    resumed = sum(len(outcome["iterations"]) for outcome in partial.outcomes)
    run.compute(plan, list(partial.outcomes), partial.folder, partial.add, partial.room_needed(layout))
    encoding = Encoding(layout, partial.rows, run.progress)
    entries = {"resumed_slices": resumed, "identity": identity, **partial.seal(encoding)}
    placeholder = np.broadcast_to(0, layout.shape)  # the volume can be opened only once it has its name
    result = run.result(plan, placeholder, partial.outcomes, encoding, **entries)
    partial.finish(result.record, overwrite)
    output = partial.output
    return replace(result, x=output.format.open(output.path, encoding.layout, result.record["data_offset"]))


def _identity(run: Run, output: Output, digest: str, method_options: dict[str, Any] | None = None) -> dict[str, Any]:
    found = scan_identity(run.scan, run.settings.scan, digest)
    options = found["options"]
    options |= request_identity(run.request) if method_options is None else method_options
    options |= {name: json_safe(value) for name, value in run.settings.storing.changed().items()}
    options |= run.settings.series.changed()
    if isinstance(output.format, SliceFolder):  # the only format that the name alone does not tell
        options["output"] = "a folder"
    return found


def _can_reuse(stored: Mapping[str, Any], now: Mapping[str, Any], what: str) -> bool:
    """Say whether a stored run is known to be this one. Refuse it if it is known to be another."""
    then = migrated_identity(stored, now)
    check_same_run(then, now, what)
    if names := unknown_contents(then, now):
        warn_caller(
            f"No work of {what} is reused, and the run starts again. There is no way to know whether "
            f"{names[0]} is the same function, because it depends on a file or on an object that cannot be inspected."
        )
    return not names


def _stored_record(output: Path, resume: bool, overwrite: bool) -> dict[str, Any] | None:
    """Return the record beside `output`. A file of that name that is no such record is the user's own."""
    path = sidecar(output)
    if not path.exists():
        return None
    if (resume or not overwrite) and b'"data_offset"' in (content := path.read_bytes()):
        return parse_record(content, path)
    check_output(path, overwrite)
    return None


def _finished(output: Output, record: dict[str, Any]) -> Result:
    """Return the result of a run that has nothing left to do."""
    layout = VolumeLayout(tuple(record["shape"]), dtype=record.get("dtype", "float32"))
    place = (output.path, layout, record["data_offset"])
    if output.format.checksum(*place) != record["checksum"]:
        raise InputError(f"{output.path} has changed since it was written. Give --overwrite, without --resume.")
    outcome = {
        "span": [0],
        "bad_rays": 0,
        "iterations": record["slice_iterations"],
        "stop_reasons": record["slice_stop_reasons"],
        "parameters": record["parameters"],
        "history": {"residual": [[] for _ in record["slice_iterations"]]},  # a finished volume does not keep it
    }
    return replace(merge([outcome], output.format.open(*place), {}), record=record)

"""What the commands print when they are done."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tomorecon.machine.memory import format_bytes

Record = Mapping[str, Any]

_ENDINGS = {"iterations": "the limit", "auto": "the automatic stop", "converged": "convergence"}


def show(record: Any, as_json: bool, quiet: bool | None, summary: Callable[[], list[str]]) -> None:
    """Print `record` as JSON, or else its summary unless `quiet`."""
    if as_json:
        print(json.dumps(record, indent=1))
    elif not quiet:
        print("\n".join(summary()))


def reconstruction(record: Record, name: str | None, has_report: bool = False) -> list[str]:
    """Summarise a run. Without the `name` of an output, it is one that stayed in memory."""
    from tomorecon.formats.readers.npy import sidecar
    from tomorecon.formats.writers.preview import SHIFTS_TAG, preview_path
    from tomorecon.running.output import Output
    from tomorecon.workflows.report import report_path

    settings, counts = record["settings"], record["slice_iterations"]
    method = [record["method"] + (" with momentum" if settings["momentum"] else "")]
    if settings.get("denoise"):
        method.append("denoised")
    if settings["nonneg"]:
        method.append("non-negative")
    if settings["box"]:
        method.append("within [{}, {}]".format(*settings["box"]))
    method += [f"{what} {_span(values, '.3g')}" for what, values in record["parameters"].items()]
    facts = {"read": _input(record), "geometry": _geometry(record), "method": ", ".join(method)}
    if record.get("frame_angles_deg"):
        facts["frames"] = f"{record['shape'][0]} of {settings['frames']} views each. The geometry is the middle one's"
    if record["stop_reason"] != "direct":
        ending = _ENDINGS.get(record["stop_reason"], f"the rule {record['stop_reason']}")
        facts["iterations"] = f"{_span(counts, 'd')}, ended by {ending}; relative residual {record['residual']:.3g}"
    if record["bad_rays"]:
        treatment = "interpolated" if record["stop_reason"] == "direct" else "given no weight"
        facts["bad rays"] = f"{record['bad_rays']:,}, {treatment}"
    if name is None:
        return _facts(facts) + _guesses(record)
    output = Output(name).path
    if record["resumed_slices"]:
        facts["resumed"] = f"{record['resumed_slices']} slices were already done"
    facts["wrote"] = f"{output}: {sizes(record['shape'])} in {record['seconds']:.1f} s"
    if record.get("window"):
        low, high = record["window"]
        chosen = "" if settings["window"] else ", chosen from the whole volume (override with --window)"
        clipped = f"{100 * record['clipped']:.3g}% of the voxels are clipped"
        facts["window"] = f"{low:.9g} to {high:.9g} as {record['dtype']}{chosen}; {clipped}"
    beside = [preview_path(output), sidecar(output)]
    if record.get("shifts"):
        beside.append(preview_path(output, SHIFTS_TAG))
    if has_report:
        beside.append(report_path(output))
    facts["beside it"] = ", ".join(path.name for path in beside)
    return _facts(facts) + _guesses(record)


def batch(rows: Sequence[Record], page: Path) -> list[str]:
    """Give each scan of a batch a line, with its warnings below it."""
    width = max(len(row["name"]) for row in rows)
    lines = []
    for row in rows:
        text = row["status"]
        if row["output"]:
            text = f"{row['shape']} by {row['method']}, centre {row['center']:g}, in {row['seconds']:.1f} s"
        if row["differs"]:
            text += f"; unlike the others in {row['differs']}"
        lines.append(f"{row['name']:<{width}}  {text}")
        if row["warnings"]:
            lines.append(f"  Warning: {row['warnings']}")
    return [*lines, f"Open {page} to see them."]


def information(record: Record, files: Sequence[Path | None]) -> list[str]:
    facts = {
        "file": _input(record),
        "values": f"{record['dtype']}; {record['flats']} flats and {record['darks']} darks",
        "geometry": _geometry(record),
        "result": f"{sizes(record['shape'])}, {format_bytes(record['output_bytes'])}",
        "memory": f"at least {format_bytes(record['least_memory'])}, and {format_bytes(record['full_speed_memory'])} "
        "for full speed, with the default method",
    }
    if any(files):
        facts["wrote"] = ", ".join(str(file) for file in files if file)
    return _facts(facts) + _guesses(record) + [f"Warning: {warning}" for warning in record["warnings"]]


def _input(record: Record) -> str:
    slices, angles, rays = record["input_shape"]
    shape = " × ".join([_count(slices, "slice"), _count(angles, "angle"), _count(rays, "ray")])
    return f"{record['input']} ({record['input_format']}): {record['input_kind']}, {shape}"


def _geometry(record: Record) -> str:
    geometry = record["geometry"]
    return (
        f"{_beam(geometry)}, {_count(geometry['n_angles'], 'view')} from "
        f"{geometry['first_angle_deg']:.5g}° to {geometry['last_angle_deg']:.5g}°, centre {record['center']:g}, "
        + (f"centre row {record['center_row']:g}, " if record.get("center_row") is not None else "")
        + f"pixel size {record['pixel_size']:.5g} {record['unit'] or ''}"
    ).rstrip()


def _beam(geometry: Record) -> str:
    if geometry["type"] == "VectorBeam":
        return f"{geometry['beam']} beam with a pose for each view"
    pose = {"slant {:g}°": "slant_deg", "yaw {:g}°": "yaw_deg", "pitch {:g}": "pitch"}
    name = geometry["type"].replace("Slanted", "Parallel").replace("Beam", " beam").lower()
    if geometry.get("detector") == "arc":
        name += " on an arc"
    return ", ".join([name, *(text.format(geometry[key]) for text, key in pose.items() if geometry.get(key))])


def _guesses(record: Record) -> list[str]:
    from tomorecon.reporting.wording import REPAIR_FLAG

    lines = []
    for heading, repairs in (("assumed", False), ("repaired (--skip-repair NAME or --no-repair turns this off)", True)):
        guesses = [guess for guess in record["guesses"] if (guess["option"] == REPAIR_FLAG) == repairs]
        if guesses:
            lines.append(heading)
        for guess in guesses:
            override = "" if repairs else f" (override with {guess['option']})"
            lines.append(f"  {guess['what']}: {guess['value']}{override}")
    return lines


def _facts(facts: Mapping[str, str]) -> list[str]:
    return [f"{name:<11} {text}" for name, text in facts.items()]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def sizes(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def _span(values: Sequence[float], spec: str) -> str:
    low, high = format(min(values), spec), format(max(values), spec)
    return low if low == high else f"{low} to {high}"

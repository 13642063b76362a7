"""The page of --report: the image, the warnings with their remedies tried, the repairs, and the estimates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomorecon.calibration.fit import Fit
from tomorecon.errors import InputError
from tomorecon.evidence import markup, pictures
from tomorecon.evidence.planes import Plane, quick_slice, slice_with_the_object
from tomorecon.evidence.repaired_rays import marked_sinogram, marked_view
from tomorecon.formats.scan import cropped_corner
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.trajectory import orbits_the_axis
from tomorecon.planning.budget import Limits
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.projection.coverage import is_full_turn
from tomorecon.reporting.estimates import QUANTITIES, with_error_bar
from tomorecon.reporting.findings import as_flags
from tomorecon.reporting.wording import REPAIR_FLAG
from tomorecon.settings.method_options import SolverSettings

_NEVER_SETTLED = (
    "the unit of length, and whether the image is mirrored. Only the scanner or a known object can tell those"
)
_HALF_A_TURN = (
    "small faults in general. Without a full turn most lines are measured once, so a slightly wrong geometry gives "
    "another consistent image"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """All that a report is made of."""

    record: Mapping[str, Any]
    plan: ScanPlan  # with its sample
    planes: list[Plane]
    is_preview: bool  # whether the planes come from a quick FBP, and not from a finished volume
    limits: Limits
    plan_with: Callable[[Mapping[str, Any]], ScanPlan]  # surveys the scan again, with further options
    command: str
    lacking: list[str]  # the options that the command cannot give


def report_page(evidence: Evidence) -> str:
    """Return the page as HTML."""
    sections = (_overview, _image, _warnings, _repairs, _consistency, _decisions, _command)
    parts = [part for section in sections for part in section(evidence)]
    return markup.document(f"Reconstruction of {evidence.record['input']}", parts)


def _overview(evidence: Evidence) -> Iterator[str]:
    record = evidence.record
    n_rows, n_views, n_rays = record["input_shape"]
    geometry = record["geometry"]
    angles = f"{geometry['first_angle_deg']:.5g}° to {geometry['last_angle_deg']:.5g}°"
    pixel = f"{record['pixel_size']:.5g} {record['unit'] or ''}".strip()
    rows = [
        ("scan", f"{record['input_format']}, {record['input_kind']}: {n_views} views of {n_rows} × {n_rays} pixels"),
        ("geometry", f"{geometry['type']}, {geometry['n_angles']} views from {angles}, centre {record['center']:g}"),
        ("result", f"{' × '.join(map(str, record['shape']))}, with a pixel size of {pixel}"),
        ("method", "FBP of the planes below, and no volume" if evidence.is_preview else record["method"]),
        ("warnings", str(len(record["warnings"]) or "none")),
        ("made by", f"tomorecon {record['version']}"),
    ]
    yield markup.table([], rows)


def _image(evidence: Evidence) -> Iterator[str]:
    yield markup.heading("The image")
    record = evidence.record
    unit = record["unit"] or ("pixel" if record["pixel_size"] == 1 else "unit of length")
    window = pictures.object_window([plane.values for plane in evidence.planes])
    yield markup.paragraph(f"Black is {window[0]:.3g} and white is {window[1]:.3g} per {unit}.")
    if quality := record.get("quality"):
        yield markup.paragraph(
            f"Within the object the noise is {quality['noise']:g} per {unit}. The finest period that is resolved is "
            f"{quality['resolution'] / record['pixel_size']:.1f} pixels. Both figures come from the even and the odd "
            "views of one slice, and see neither rings nor a wrong geometry."
        )
    for plane in evidence.planes:
        yield markup.picture(pictures.plane_figure(plane, window, unit), plane.title)


def _warnings(evidence: Evidence) -> Iterator[str]:
    yield markup.heading("Warnings")
    if not evidence.record["findings"]:
        yield markup.paragraph("There are none. That is no proof of a right image, so look at the pictures.")
    for finding in evidence.record["findings"]:
        yield markup.warning(finding["message"])
        if finding["remedy"]:
            yield from _remedy_tried(evidence, finding["remedy"])


def _remedy_tried(evidence: Evidence, remedy: Mapping[str, Any]) -> Iterator[str]:
    plan = evidence.plan
    for_method = {name: value for name, value in remedy.items() if name in SolverSettings.declared()}
    for_scan = {name: value for name, value in remedy.items() if name not in for_method}
    index = slice_with_the_object(plan)
    try:
        changed = evidence.plan_with(for_scan) if for_scan else plan
        before = quick_slice(plan, evidence.limits, index)
        # Another geometry may have other slices. The one that is as far from the middle is the nearest.
        moved = index + (changed.slicing.n_slices - plan.slicing.n_slices) // 2
        moved = min(max(moved, 0), changed.slicing.n_slices - 1)
        after = quick_slice(changed, evidence.limits, moved, **for_method)
    except InputError as error:
        yield markup.paragraph(f"The remedy could not be tried here. {error}")
        return
    yield markup.paragraph(f"This is slice {index} by FBP, without the remedy and with it.")
    yield markup.picture(pictures.before_and_after(before, after, as_flags(remedy)), "before and after the remedy")


def _repairs(evidence: Evidence) -> Iterator[str]:
    yield markup.heading("The data, and what was repaired")
    plan = evidence.plan
    repairs = [guess for guess in evidence.record["guesses"] if guess["option"] == REPAIR_FLAG]
    if repairs:
        yield markup.table(["repair", "what was done"], [(guess["what"], guess["value"]) for guess in repairs])
        yield markup.paragraph("--skip-repair turns off the repairs that it names, and --no-repair all of them.")
    if plan.held is not None:
        yield markup.paragraph("The scan was prepared earlier, and its stored values are no longer at hand.")
        return
    yield markup.paragraph("These are the values as the file stores them. Red rays are interpolated or get no weight.")
    top, left = cropped_corner(plan.scan)
    if plan.scan.shape[0] > 1:
        view = marked_view(plan)
        yield markup.picture(pictures.marked_figure(view, f"view {view.number}", "row", (top, left)), "a view")
    sinogram = marked_sinogram(plan, plan.clearest_row)
    figure = pictures.marked_figure(sinogram, f"row {sinogram.number + top}", "view", (0, left))
    yield markup.picture(figure, "a sinogram")


def _consistency(evidence: Evidence) -> Iterator[str]:
    yield markup.heading("How well the data fit the geometry")
    yield from _residual(evidence.plan)
    record = evidence.record
    rows = [
        (QUANTITIES[name].title, with_error_bar(name, entry["value"], entry["error"]), QUANTITIES[name].meaning)
        for name, entry in record["estimates"].items()
    ]
    if rows:
        yield markup.table(["quantity", "estimate ± one standard deviation", "meaning"], rows)
    unsettled = [
        f"the {QUANTITIES[name].title}. An error that would show in the image could hide in its error bar"
        if name in record["estimates"]
        else f"the {QUANTITIES[name].title}, of which they say nothing"
        for name in record["unsettled"]
    ]
    if not is_full_turn(plane_of(evidence.plan.geometry)):
        unsettled.append(_HALF_A_TURN)
    yield markup.paragraph("These data cannot settle:")
    yield markup.bullets(f"{item}." for item in [*unsettled, _NEVER_SETTLED])


def _residual(plan: ScanPlan) -> Iterator[str]:
    plane = plane_of(plan.geometry)
    if plan.sample is None or not orbits_the_axis(plan.geometry):
        return
    fit = Fit.of_sinogram(plan.sample.values[0], plane, np.arange(plane.n_angles))
    if fit is None:
        return
    yield markup.paragraph(
        "This is a coarse sinogram less the projection of its best image. Grain is noise, and upright stripes are "
        "rings. Curves, or a pattern that lasts for many views, mean that the geometry is wrong or the sample changed."
    )
    figure = pictures.residual_figure(fit.misfit_picture(plane), plane.angles_deg[fit.views], plane.n_rays)
    yield markup.picture(figure, "the residual")


def _decisions(evidence: Evidence) -> Iterator[str]:
    guesses = [guess for guess in evidence.record["guesses"] if guess["option"] != REPAIR_FLAG]
    if guesses:
        yield markup.heading("What was assumed")
        rows = [(guess["what"], guess["value"], guess["option"]) for guess in guesses]
        yield markup.table(["what", "value", "override with"], rows)


def _command(evidence: Evidence) -> Iterator[str]:
    yield markup.heading("To reconstruct the volume" if evidence.is_preview else "To repeat the run")
    yield markup.code(evidence.command)
    if evidence.lacking:
        yield markup.paragraph(
            f"These were given in Python, and are not in the command: {', '.join(evidence.lacking)}."
        )

"""Making a `ScanPlan`: the order in which the corrections, the geometry and the grid are decided."""

from dataclasses import replace

from tomorecon.calibration.axis import Axis
from tomorecon.corrections.air import AirOffset
from tomorecon.corrections.base import Correction
from tomorecon.corrections.hardening import Hardening
from tomorecon.corrections.normalize import Normalization
from tomorecon.corrections.overview import sample_digest
from tomorecon.corrections.phase import Phase
from tomorecon.corrections.plausibility import check_empty, check_kind, check_obstruction
from tomorecon.corrections.repairs.flux import Flux
from tomorecon.corrections.repairs.on_the_axis import spare_the_axis
from tomorecon.corrections.repairs.pixels import DeadPixels, Shadow
from tomorecon.corrections.repairs.views import SkippedViews
from tomorecon.corrections.steps import apply_all
from tomorecon.corrections.stripes import Stripes
from tomorecon.corrections.survey import Survey
from tomorecon.corrections.zingers import Spikes, Zingers
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, geometry_of
from tomorecon.geometry.detector import rows_per_bin
from tomorecon.machine.threads import thread_count
from tomorecon.planning.grid import check_coverage, choose_grid
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import json_safe

# In the order in which they are estimated. Each sees the work of those before it.
CORRECTIONS: tuple[type[Correction], ...] = (
    Normalization,
    DeadPixels,
    SkippedViews,
    Flux,
    AirOffset,
    Axis,
    Spikes,
    Phase,
    Hardening,
    Zingers,
    Stripes,
    Shadow,
)
assert len({kind.name for kind in CORRECTIONS}) == len(CORRECTIONS), "Each correction is stored under its own name."


def plan_scan(scan: Scan, settings: ScanSettings, threads: int | None = None) -> ScanPlan:
    """Survey a scan that `open_scan` has given, and decide whatever the `settings` leave open."""
    return finish_survey(begin_survey(scan, settings, threads))


def begin_survey(scan: Scan, settings: ScanSettings, threads: int | None = None) -> Survey:
    """Look at the scan, and estimate the corrections that come before the axis. A preview repeats only the rest."""
    _check_selected("views", scan.shape[1], settings)
    _check_binning(scan, settings.preparing.bin)
    survey = Survey(scan, settings, geometry_of(scan), thread_count(threads))
    for kind in CORRECTIONS[: CORRECTIONS.index(Axis)]:
        survey.adopt(kind.estimate(survey))
        if kind is SkippedViews:  # before any level is subtracted
            check_kind(survey)
            check_obstruction(survey)
    check_empty(survey)
    return survey


def finish_survey(survey: Survey) -> ScanPlan:
    """Estimate the axis and the corrections after it, and choose the grid."""
    scan = survey.scan
    axis = Axis.estimate(survey)
    survey.adopt(axis)
    spare_the_axis(survey, axis.tilt_deg)
    for kind in CORRECTIONS[CORRECTIONS.index(Axis) + 1 :]:
        survey.adopt(kind.estimate(survey))
    grid = choose_grid(survey)
    _check_selected("slices", grid.depth or scan.shape[0], survey.settings)
    sample, clearest_row = survey.object_slices()
    check_coverage(survey, sample)
    plan = ScanPlan(
        scan=scan,
        settings=survey.settings,
        corrections=tuple(step for step in survey.steps if isinstance(step, Correction)),
        grid=grid,
        decisions=tuple(survey.decisions),
        findings=tuple(survey.findings),
        estimates=tuple(survey.estimates),
        noise=survey.noise if scan.input_kind == "counts" and not survey.settings.physics.delta_beta else None,
        clearest_row=clearest_row,
        digest=sample_digest(scan, survey.raw.sample.values),
    )
    check_region(plan)
    still_to_apply = [step for step in plan.corrections if not step.previewed]
    sample = apply_all(still_to_apply, sample.copy(), sample.rows)
    return replace(plan, sample=plan.reduced(sample, plan.used_views, row_bin=1))


def check_region(plan: ScanPlan) -> None:
    """Refuse a region of interest that is empty."""
    if not all(plan.window):
        rows, columns = plan.sides
        raise InputError(f"--roi selects nothing of the image's {rows} rows and {columns} columns.")


def _check_selected(name: str, count: int, settings: ScanSettings) -> None:
    selection = getattr(settings.preparing, name)
    if not range(count)[selection]:
        chosen = json_safe(selection).removesuffix(":")
        raise InputError(f"--{name} {chosen} selects none of the scan's {count} {name}, counted from 0.")


def _check_binning(scan: Scan, factor: int) -> None:
    n_rows, _, n_rays = scan.shape
    for name, count, group in (("rows", n_rows, rows_per_bin(geometry_of(scan), factor)), ("rays", n_rays, factor)):
        if group > count:
            raise InputError(f"Cannot bin {count} {name} in groups of {group}. Use a smaller --bin.")

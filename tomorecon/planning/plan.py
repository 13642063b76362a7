"""The plan: every choice of a run, made once before the first slab. A slab is a pure function of it and its rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.scan import is_simulated
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.trajectory import typical_views
from tomorecon.machine.threads import thread_count
from tomorecon.methods.choices.order import FOR_A_SCAN, make_choices
from tomorecon.methods.choices.settings import stops_automatically
from tomorecon.methods.metal import look_for_metal
from tomorecon.methods.request import Request
from tomorecon.methods.sample import Sample
from tomorecon.methods.solve import solve
from tomorecon.methods.solver import Solver, make_solver
from tomorecon.planning import budget
from tomorecon.planning.budget import Limits, slab_for
from tomorecon.planning.reading import read_slab, widest_shadow
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.projection.fbp import has_fbp
from tomorecon.projection.slabs import Slab
from tomorecon.reporting.data_faults import RINGS, SUSPECT_INPUT, ZINGERS
from tomorecon.reporting.decisions import Decision, Source, decided
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import CUPPING

# Most other faults cast streaks too, or raise a bright rim, and replacing rays does not help against those.
_UNLIKE_METAL = (RINGS.kind, ZINGERS.kind, SUSPECT_INPUT.kind, CUPPING.kind)


@dataclass(frozen=True, eq=False)
class Plan:
    """How to prepare a scan, how to solve it, and how many slices to take at a time."""

    scan_plan: ScanPlan
    solver: Solver
    slab_size: int
    slab_decisions: tuple[Decision, ...] = ()

    @property
    def decisions(self) -> tuple[Decision, ...]:
        return *self.scan_plan.decisions, *self.solver.decisions, *self.slab_decisions

    @property
    def findings(self) -> tuple[Finding, ...]:
        findings = *self.scan_plan.findings, *self.solver.findings
        if self.solver.materials and self.solver.materials.hardening:  # the method undoes the hardening itself
            return tuple(finding for finding in findings if finding.kind != CUPPING.kind)
        return findings

    def slab(self, start: int, stop: int) -> Slab:
        """Return the slab for the result's slices from `start` to `stop`."""
        return slab_for(self.scan_plan, self.solver, self.scan_plan.slices[start:stop])


def make_plan(scan_plan: ScanPlan, request: Request, limits: Limits, threads: int | None = None) -> Plan:
    """Make the method's choices on `threads`, and size the slabs to the `limits`."""
    solver = first_solver(scan_plan, request)
    # Refuse before the trials, which take time. No method that they may choose needs less.
    budget.slab_size(scan_plan, solver, limits)
    if request.is_automatic and solver.method.is_direct and not scan_plan.slicing.coupled:
        denoising = replace(solver, denoises=True)
        has_rows = scan_plan.has_rows_for(scan_plan.slices, denoising.halo)
        solver = replace(solver, has_room_to_denoise=has_rows and budget.fits(scan_plan, denoising, limits))
    solver = choose_for_scan(scan_plan, solver, threads)
    size = budget.slab_size(scan_plan, solver, limits)
    plan = Plan(replace(scan_plan, sample=None), solver, size, tuple(_slab_decisions(scan_plan, solver, size)))
    if size < len(scan_plan.slices) and scan_plan.slicing.coupled and stops_automatically(solver):
        plan = _with_stop_of_middle_slab(plan, threads)
    return plan


def first_solver(scan_plan: ScanPlan, request: Request) -> Solver:
    """Return the solver for a scan, before anything is chosen for it."""
    solver = make_solver(request, scan_plan.geometry)
    shape = (scan_plan.slicing.n_rows, *scan_plan.geometry.sinogram_shape[-2:])
    if isinstance(solver.ray_weights, np.ndarray) and solver.ray_weights.shape not in (shape, shape[1:]):
        raise InputError(f"ray_weights has shape {solver.ray_weights.shape}, but must have {shape} or {shape[1:]}.")
    return with_mask_placed(solver, scan_plan)


def with_mask_placed(solver: Solver, scan_plan: ScanPlan) -> Solver:
    """Return `solver` with its support's mask, if it has one, on the plan's grid."""
    if solver.support is None:
        return solver
    support = solver.support.placed(scan_plan.sides, scan_plan.grid.pads, scan_plan.slicing.n_slices, scan_plan.slices)
    return replace(solver, support=support)


def choose_for_scan(scan_plan: ScanPlan, solver: Solver, threads: int | None, views: Array | None = None) -> Solver:
    """Return `solver` with all choices made from the plan's sample, or from only the `views` that a mask marks."""
    sample = sample_of(scan_plan, threads, views)
    solver = make_choices(solver, sample, FOR_A_SCAN)
    is_transmission = not (is_simulated(scan_plan.scan) or solver.method.clips_data)  # MLEM is meant for emissions
    may_hold_metal = solver.metal is None and is_transmission and has_fbp(sample.whole)
    is_consistent = all(finding.kind in _UNLIKE_METAL for finding in scan_plan.findings)
    if may_hold_metal and is_consistent and (finding := look_for_metal(sample, solver.model)):
        solver = solver.noting(finding)
    return solver


def sample_of(scan_plan: ScanPlan, threads: int | None, views: Array | None = None) -> Sample:
    """Return the plan's sample in the views that see a typical slice, out of those that the mask `views` marks."""
    assert scan_plan.sample is not None
    whole = scan_plan.geometry
    places = np.arange(whole.n_angles)
    if views is not None:
        whole = whole.select_views(views)
        places = places[views]
    typical = typical_views(whole)
    return Sample(
        values=np.take(scan_plan.sample.values, places[typical], axis=1),
        bad=np.take(scan_plan.sample.bad, places[typical], axis=1),
        transform=scan_plan.transform(plane_of(whole).select_views(typical), threads),
        whole=whole,
        n_slices=scan_plan.slicing.n_slices,
        wanted_slices=len(scan_plan.slices),
        wanted_pixels=math.prod(scan_plan.shape[-2:]),
        widest_shadow=lambda: widest_shadow(scan_plan, thread_count(threads))[places],
        noise=scan_plan.noise and scan_plan.noise.binned(scan_plan.settings.preparing.bin * scan_plan.rows_per_bin),
    )


def _slab_decisions(scan_plan: ScanPlan, solver: Solver, size: int) -> Iterator[Decision]:
    """Note which slices not every view sees whole, and whether the result depends on the slabs."""
    slices = scan_plan.slices
    whole = scan_plan.slicing.whole_slices(scan_plan.grid.size * scan_plan.geometry.pixel_size)
    if slices[0] not in whole or slices[-1] not in whole:
        yield decided("whole_slices", (whole.start, whole.stop), Source.DEFAULT, "some" if whole else "none")
    if scan_plan.slicing.coupled and solver.projects and size < len(slices):
        yield decided("slab", size, Source.DEFAULT)


def _with_stop_of_middle_slab(plan: Plan, threads: int | None) -> Plan:
    """Give all slabs the iterations of the middle one. This is for poses in which no sample stands for a slice."""
    first = (len(plan.scan_plan.slices) // 2) // plan.slab_size * plan.slab_size
    slab = plan.slab(first, first + plan.slab_size)
    transform = plan.scan_plan.transform(slab.geometry, threads)
    values, bad, _ = read_slab(plan.scan_plan, slab, transform.threads)
    trial = solve(plan.solver, transform, slab.problems(values), slab.problems(bad), slices=slab.slices, slab=slab)
    if trial.stop_reason == "diverged":
        return plan  # the first slab will say so
    count = max(trial.iterations, 1)
    solver = replace(plan.solver, iteration_count=count).noting(decided("stop", count, Source.DATA, "slab"))
    return replace(plan, solver=solver)

"""How many slices fit into the memory that a run may use."""

import math
from typing import NamedTuple

import numpy as np

from tomorecon.corrections.steps import total_halo, views_at_once
from tomorecon.errors import InputError
from tomorecon.formats.scan import stated_pose
from tomorecon.machine.memory import available_memory, format_bytes, parse_bytes
from tomorecon.methods.metal import METAL_COPIES, METAL_SCRATCH
from tomorecon.methods.solver import Solver
from tomorecon.planning.reading import chunk_shape
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.projection.slabs import Slab

# Python, the libraries and the compiler. It is a constant so that a budget always gives the same slabs.
PROCESS_BYTES = 280 * 2**20

_FLOAT = 4  # bytes
_RAY_WEIGHT_COPIES = 2  # the weights, and the data with half a count added
_HALF_SCAN_COPIES = 3
_DENOISING_COPIES = 12
_DENOISING_SCRATCH = 48  # copies of a slice for each thread: a dozen of one layer of patches
_WEIGHT_COPIES = 2  # the weights of the rays and of the voxels


class Limits(NamedTuple):
    """What each process that computes slabs may use, and how many of them there are."""

    memory: int  # bytes
    remedy: str  # what to do if they are too few
    threads: int
    workers: int = 1


def memory_budget(asked: str | int | None, worker_room: int | None = None) -> tuple[int, str]:
    """Return the bytes that a process may use, and what to do if they are too few.

    On a cluster, `worker_room` is what each task may take beyond a process's own needs.
    """
    smaller = "a smaller --size, or --bin"
    free = (available_memory() if worker_room is None else worker_room) + PROCESS_BYTES
    if asked is not None and parse_bytes(asked) <= free:
        return parse_bytes(asked), f"Use a larger --memory, {smaller}."
    if asked is not None or worker_room is not None:
        return free, f"That is all that is free. Use {smaller}."
    return free // 2, f"That is half of what is free. Use --memory for more, {smaller}."


def slab_for(plan: ScanPlan, solver: Solver, wanted: range) -> Slab:
    """Return what `solver` needs for the `wanted` slices."""
    return plan.slab(wanted, solver.projects, solver.halo)


def slab_sizes(plan: ScanPlan, solver: Solver, workers: int = 1) -> list[int]:
    """Return the counts of slices that make sense for a slab, from the best to the thinnest."""
    row_halo = total_halo(plan.corrections)
    return list(plan.slicing.slab_sizes(plan.slices, solver.projects, solver.halo, row_halo, workers))


def slab_size(plan: ScanPlan, solver: Solver, limits: Limits) -> int:
    """Return how many slices to take at a time: the best count that keeps to the `limits`."""
    counts = slab_sizes(plan, solver, limits.workers)
    for count in counts:
        if slab_bytes(plan, solver, count, limits.threads) <= limits.memory:
            return count
    thinnest = slab_for(plan, solver, plan.slices[: counts[-1]])
    pixels = "{} × {} pixels".format(*plan.sides)
    if len(thinnest.slices) > 1:
        what = f"{solver.method.name} must solve {len(thinnest.slices)} slices of {pixels} together. That needs"
    else:
        what = f"One slice of {pixels} needs"
    needed = format_bytes(slab_bytes(plan, solver, counts[-1], limits.threads))
    message = f"{what} {needed} of memory, but the budget is {format_bytes(limits.memory)}. {limits.remedy}"
    raise InputError(message if solver.method.is_direct else f"{message} --method fbp needs far less.")


def fits(plan: ScanPlan, solver: Solver, limits: Limits) -> bool:
    """Say whether the thinnest slab keeps to the `limits`."""
    thinnest = slab_sizes(plan, solver, limits.workers)[-1]
    return slab_bytes(plan, solver, thinnest, limits.threads) <= limits.memory


def slab_bytes(plan: ScanPlan, solver: Solver, count: int, threads: int) -> int:
    """Return the peak memory of a process that works on `count` slices at a time."""
    slices = plan.slices
    firsts = range(0, len(slices), count)
    peak = max(_peak(plan, solver, slab_for(plan, solver, slices[first : first + count]), threads) for first in firsts)
    return PROCESS_BYTES + _plan_bytes(plan, solver) + peak


def _plan_bytes(plan: ScanPlan, solver: Solver) -> int:
    """Return the memory of the arrays that go with the plan: a mask, a table of poses, and the method's own."""
    arrays = [
        stated_pose(plan.scan).vectors,
        solver.support and solver.support.mask,
        solver.ray_weights,
        *solver.options.values(),
    ]
    return sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))


def _peak(plan: ScanPlan, solver: Solver, slab: Slab, threads: int) -> int:
    method = solver.method
    reading = _reading_bytes(plan, slab, threads)
    result_pixels = math.prod(plan.shape[-2:])
    stored = len(slab.wanted) * result_pixels  # the slab before this one, while it is written
    scratch = max(method.scratch, METAL_SCRATCH) if solver.metal else method.scratch
    if slab.streamed:
        workspace = plan.slicing.workspace(slab, result_pixels, scratch, threads)
        return int(_FLOAT * (len(slab.slices) * result_pixels + stored + workspace) + reading)
    computes_only_the_result = not solver.projects and solver.model == "linear"
    pixels = result_pixels if computes_only_the_result else math.prod(slab.geometry.shape[-2:])
    voxels = len(slab.slices) * pixels
    rays = len(slab.rows) * math.prod(slab.geometry.sinogram_shape[-2:])
    solving = _copies(solver) * (voxels + rays) + plan.slicing.workspace(slab, pixels, scratch, threads)
    if "subsets" in method.options:
        solving += solver.options.get("subsets", method.subsets) * voxels + 3 * rays
    if solver.denoises:
        solving += _DENOISING_SCRATCH * threads * pixels
    if solver.support:  # the mask, and a lower and an upper bound for each voxel
        solving += 3 * voxels
    return int(_FLOAT * stored + max(_FLOAT * solving, (_FLOAT + 1) * rays + reading))


def _copies(solver: Solver) -> int:
    """Return how many copies of a slab's images and sinograms there are at the peak."""
    copies = solver.method.copies
    if solver.metal:
        copies = max(copies + 3, METAL_COPIES)
    if solver.start == "fbp":
        copies += 1
    if solver.ray_weights is not None:
        copies += _RAY_WEIGHT_COPIES
    if solver.denoises:
        copies = max(copies + _HALF_SCAN_COPIES, _DENOISING_COPIES)
    return copies + _WEIGHT_COPIES


def _reading_bytes(plan: ScanPlan, slab: Slab, threads: int) -> int:
    """Return the memory that the corrections need for one chunk."""
    height, views = chunk_shape(plan, slab, threads)
    n_rows, _, n_rays = plan.scan.shape
    own = height * plan.rows_per_bin
    needed = (own * (plan.scan.dtype.itemsize + 10) + 40) * views * n_rays
    if halo := total_halo(plan.corrections):  # some views at a time are read with the rows around them
        needed += 40 * min(own + 2 * halo, n_rows) * min(views_at_once(plan.scan, own, halo), views) * n_rays
    return needed

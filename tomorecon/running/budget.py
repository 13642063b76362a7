"""How much memory a run may use, and how many slices fit into it."""

import math

from tomorecon.corrections.steps import total_halo, views_at_once
from tomorecon.errors import InputError
from tomorecon.geometry.detector import rows_per_bin
from tomorecon.machine.memory import available_memory, format_bytes, parse_bytes
from tomorecon.planning.plan import Plan
from tomorecon.planning.reading import chunk_shape
from tomorecon.planning.solver import Solver
from tomorecon.projection.slabs import Slab
from tomorecon.running.cluster import Cluster

# Python, the libraries and the compiler. It is a constant so that a budget always gives the same slabs.
PROCESS_BYTES = 280 * 2**20


def memory_budget(asked: str | int | None, cluster: Cluster | None = None) -> tuple[int, str]:
    """Return the bytes that a process may use, and what to do if they are too few."""
    smaller = "a smaller --size, or --bin"
    shared = cluster.memory_per_task(PROCESS_BYTES) if cluster else None
    free = (available_memory() if shared is None else shared) + PROCESS_BYTES
    if asked is not None and parse_bytes(asked) <= free:
        return parse_bytes(asked), f"Use a larger --memory, {smaller}."
    if asked is not None or shared is not None:
        return free, f"That is all that is free. Use {smaller}."
    return free // 2, f"That is half of what is free. Use --memory for more, {smaller}."


def slab_sizes(plan: Plan, solver: Solver, workers: int = 1) -> list[int]:
    """Return the counts of slices that make sense for a slab, from the best to the thinnest."""
    method = solver.method
    return list(
        plan.slicing.slab_sizes(plan.slices, method.needs_overlap, method.halo, total_halo(plan.corrections), workers)
    )


def slab_size(plan: Plan, solver: Solver, budget: int, remedy: str, workers: int = 1) -> int:
    """Return how many slices to take at a time: the best count that fits into the `budget`."""
    counts = slab_sizes(plan, solver, workers)
    for count in counts:
        if slab_bytes(plan, solver, count) <= budget:
            return count
    slab, size = plan.slab(plan.slices[: counts[-1]], solver.method.needs_overlap, solver.method.halo), plan.grid.size
    what = f"One slice of {size} × {size} pixels needs"
    if len(slab.slices) > 1:
        what = f"{solver.name} must solve {len(slab.slices)} slices of {size} × {size} pixels together. That needs"
    needed = format_bytes(slab_bytes(plan, solver, counts[-1]))
    other = " --method fbp needs far less." * solver.method.iterative
    raise InputError(f"{what} {needed} of memory, but the budget is {format_bytes(budget)}. {remedy}{other}")


def slab_bytes(plan: Plan, solver: Solver, count: int) -> int:
    """Return the peak memory of a process that works on `count` slices at a time."""
    method, slices = solver.method, plan.slices
    parts = (slices[first : first + count] for first in range(0, len(slices), count))
    return PROCESS_BYTES + max(
        _peak(plan, solver, plan.slab(part, method.needs_overlap, method.halo)) for part in parts
    )


def _peak(plan: Plan, solver: Solver, slab: Slab) -> int:
    method, reading = solver.method, _reading_bytes(plan, slab, solver.threads)
    area = math.prod(plan.shape[-2:])
    stored = len(slab.wanted) * area  # the slab before this one, while it is written
    workspace = plan.slicing.workspace(slab, method.scratch, solver.threads)
    if slab.streamed:
        return int(4 * (len(slab.slices) * area + stored + workspace) + reading)
    voxels = len(slab.slices) * math.prod(slab.geometry.shape[-2:])
    rays = len(slab.rows) * math.prod(slab.geometry.sinogram_shape[-2:])
    if not method.needs_overlap and solver.settings["model"] == "linear":  # it computes only the result's pixels
        voxels = len(slab.slices) * area
    copies = method.copies + 2 + solver.warm  # the two are the weights of rays and of voxels
    subsets = solver.settings.get("subsets", method.subsets)
    solving = copies * (voxels + rays) + workspace + subsets * voxels + bool(subsets) * 3 * rays
    return int(4 * stored + max(4 * solving, 5 * rays + reading))


def _reading_bytes(plan: Plan, slab: Slab, threads: int) -> int:
    """Return the memory that the corrections need for one chunk."""
    (height, views), (n_rows, _, n_rays) = chunk_shape(plan, slab, threads), plan.scan.shape
    own = height * rows_per_bin(plan.detector, plan.settings.preparing.bin)
    needed = (own * (plan.scan.dtype.itemsize + 10) + 40) * views * n_rays
    if halo := total_halo(plan.corrections):  # some views at a time are read with the rows around them
        needed += 40 * min(own + 2 * halo, n_rows) * min(views_at_once(plan.scan, own, halo), views) * n_rays
    return needed

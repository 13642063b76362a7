"""How much memory a run may use, and how many slices fit into it."""

import math

from tomorecon.corrections.base import total_reach, views_at_once
from tomorecon.errors import InputError
from tomorecon.geometry.cone import cone_of
from tomorecon.memory import available_memory, format_bytes, parse_bytes
from tomorecon.planning.cone import CHUNK_VALUES, band_height, measured, part_for
from tomorecon.planning.plan import Plan
from tomorecon.planning.solver import Solver
from tomorecon.projection.cone.fdk import batch_values
from tomorecon.projection.kernels.layout import LANES
from tomorecon.running.cluster import Cluster

# Python, the libraries and the compiler. It is a constant so that a budget always gives the same slabs.
PROCESS_BYTES = 280 * 2**20
_FDK_SLICES = 256  # more would be no faster, and a crash loses them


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


def slab_bytes(plan: Plan, solver: Solver, count: int) -> int:
    """Return the peak memory of a process that works on `count` slices at a time."""
    if plan.joined:
        return _joined_bytes(plan, solver, count)
    pixels, rays = math.prod(solver.geometry.shape), math.prod(solver.geometry.sinogram_shape)
    scan, reach = plan.scan, total_reach(plan.corrections)
    count = min(count, len(plan.slices))
    if solver.method.reach:  # the scan's slices around and between the selected ones are solved too
        count = min((count - 1) * plan.slices.step + 1 + 2 * solver.method.reach, scan.shape[0])
    read, rows = math.prod(scan.shape[1:]), len(plan.rows_read(range(count)))
    preparing = count * read * (scan.dtype.itemsize + 10) + 40 * read
    if reach:  # the views that are read with rows around them
        preparing += 40 * min(rows + reach, scan.shape[0]) * views_at_once(scan, count, reach) * scan.shape[2]
    # Bad rays give each slice its own weights; the stack kernels always pack all their lanes.
    copies = count * (solver.method.copies + 2 + solver.warm) + 4 + (1.25 * LANES if count >= 3 else 2)
    copies += solver.method.scratch * min(count, solver.threads)
    subsets = solver.settings.get("subsets", solver.method.subsets)
    return PROCESS_BYTES + int(max(preparing, 4 * (copies * (pixels + rays) + subsets * count * pixels)))


def slab_size(plan: Plan, solver: Solver, budget: int, cure: str) -> int:
    """Return how many slices to take at a time: whole sets of lanes, and no more than is useful."""
    if plan.joined:
        return _joined_size(plan, solver, budget, cure)
    # Slices wait for the slowest in their slab, and a crash loses it, so only small slices go in larger slabs.
    most = LANES * min(max(2**17 // math.prod(solver.geometry.shape), 1), 4)
    most = max(
        most, -(-total_reach(plan.corrections) // LANES) * LANES
    )  # or the rows around it would be most of the work
    if reach := solver.method.reach:  # likewise the slices around it, unless those between would be more
        step = plan.slices.step
        most = 1 if step > 2 * reach else -(-max(most, 12 * reach) // step)
    counts = range(most, 0, -1) if reach else (*range(most, 0, -LANES), *range(LANES - 1, 0, -1))
    for count in counts:
        if slab_bytes(plan, solver, min(count, len(plan.slices))) <= budget:
            return count
    size = solver.geometry.shape[0]
    raise InputError(
        f"One slice of {size} × {size} pixels{' with its neighbours' if reach else ''} needs "
        f"{format_bytes(slab_bytes(plan, solver, 1))} of memory, but the budget is {format_bytes(budget)}. {cure}"
    )


def fewest_slices(plan: Plan, solver: Solver) -> int:
    """Return the thinnest slab. Those of an iterative method in a cone beam overlap, so thin ones would never end."""
    if not (plan.depth and solver.method.iterative):
        return 1
    return min(max(8, plan.depth // 32) // plan.slices.step or 1, len(plan.slices))


def _joined_bytes(plan: Plan, solver: Solver, count: int) -> int:
    """Return the peak memory for the most demanding slab of a cone beam."""
    method, scan, slices = solver.method, plan.scan, plan.slices
    reach, peaks = total_reach(plan.corrections), []
    for wanted in (slices[first : first + count] for first in range(0, len(slices), count)):
        part = part_for(plan, wanted, method.iterative, method.reach)
        voxels, rays = math.prod(part.geometry.shape), math.prod(part.geometry.sinogram_shape)
        stored = len(wanted) * plan.size**2  # the slab before, while it is written
        read = len(plan.rows_read(measured(part.rows, plan.geometry.sinogram_shape[0]))) * scan.shape[2]
        band = min(band_height(plan), len(part.rows)) * plan.settings.preparing.bin * math.prod(scan.shape[1:])
        chunk = min(max(CHUNK_VALUES, solver.threads * read), read * scan.shape[1])
        if method.iterative or plan.needs_all_views:
            chunk = max(chunk, band)
        preparing = chunk * (scan.dtype.itemsize + 14 + 30 * bool(reach))
        if not method.iterative:
            peaks.append(
                4 * (len(part.slices) * plan.size**2 + stored + batch_values(cone_of(part.geometry))) + preparing
            )
            continue
        # Beside a method's own arrays: weights for rays and voxels, and the projector's columns with their margins.
        copies = method.copies + method.scratch / 2 + 3 + solver.warm
        subsets = solver.settings.get("subsets", method.subsets)
        solving = copies * (voxels + rays) + subsets * voxels + bool(subsets) * 3 * rays
        solving += 48 * (voxels / len(part.slices) + rays / len(part.rows))
        peaks.append(4 * stored + max(4 * solving, 5 * rays + preparing))
    return PROCESS_BYTES + int(max(peaks))


def _joined_size(plan: Plan, solver: Solver, budget: int, cure: str) -> int:
    """Return the size of the fewest equal slabs that fit."""
    total, step, iterative = len(plan.slices), plan.slices.step, solver.method.iterative
    most = total if iterative else max(_FDK_SLICES // step, 1) if step <= LANES else 1
    least = fewest_slices(plan, solver)
    for count in sorted({-(-total // parts) for parts in range(1, total + 1)} | {least}, reverse=True):
        if least <= count <= most and _joined_bytes(plan, solver, count) <= budget:
            return count
    needed = format_bytes(_joined_bytes(plan, solver, least))
    what = f"In a cone beam, {solver.name} must solve many slices together, and" if iterative else "FDK"
    other = " FDK, which is --method fbp, needs far less." * iterative
    raise InputError(f"{what} needs {needed} of memory here, but the budget is {format_bytes(budget)}. {cure}{other}")

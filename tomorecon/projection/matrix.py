"""The system matrix, entry by entry."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array

from tomorecon.arrays import Array
from tomorecon.errors.checks import choose
from tomorecon.geometry.base import Geometry, check_geometry
from tomorecon.geometry.rays import ray_chords, ray_lines
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.machine.compiled import inlined, kernel
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import spread, thread_count
from tomorecon.projection.cone.models import ConeKernels
from tomorecon.projection.kernels.rays import (
    BUNDLE,
    LINE,
    LINEAR,
    MODELS,
    NEGLIGIBLE,
    STRIP,
    Rays,
    courses,
    describe,
    footprints,
    normals,
    store_weights,
)
from tomorecon.projection.kernels.simd import convert, item, lane, ramp, store

_ENTRY_COST = 50  # in pixel updates


def system_matrix(geometry: Geometry, model: str = "line", *, threads: int | None = None) -> csr_array:
    """Return the matrix ``A`` for which ``A @ image.ravel()`` is ``sinogram.ravel()``.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    model : {"line", "linear", "strip"}
        An entry is the ray's exact length within the pixel (line), its length within the row or column,
        shared between the two nearest pixels (linear), or the area that the pixel has in common with the
        bin's strip, divided by the strip's width (strip; parallel beam only). In a cone beam, linear shares
        it between the four nearest voxels.
    threads : int, optional
        The default is every core that the process may use.

    Returns
    -------
    scipy.sparse.csr_array, float64, with a row for each ray and a column for each pixel or voxel
        Entries are lengths, in the unit of ``geometry.pixel_size``.

    Raises
    ------
    InputError
        If the matrix would not fit in memory. A `Projector` is the same operator without it.

    Examples
    --------
    Each of these rays crosses 16 pixels of side 1.

    >>> import tomorecon as tr
    >>> A = tr.system_matrix(tr.ParallelBeam(angles_deg=[0, 90], n_rays=16))
    >>> A.shape
    (32, 256)
    >>> A.sum(axis=1)[:3].round(6).tolist()
    [16.0, 16.0, 16.0]
    """
    threads, n_rows = thread_count(threads), math.prod(check_geometry(geometry).sinogram_shape)
    rows: Callable[[Array], csr_array]
    if is_coupled(geometry):
        tracer = ConeKernels(as_solid(geometry), model, threads)
        choose("model", model, MODELS)
        rows, entries = tracer.rows, tracer.estimate_entries()
    else:
        rays = describe(geometry, model)
        rows, entries = partial(matrix_rows, rays, threads=threads), estimate_entries(geometry, rays)
    index_size = np.dtype(_index_type(max(entries, math.prod(geometry.shape)))).itemsize
    require_memory(
        entries * (8 + index_size) + 24 * n_rows,
        f"The {n_rows:,} × {math.prod(geometry.shape):,} matrix, with about {entries:.3g} entries,",
        "Use a smaller grid or fewer views, or a Projector, which stores no matrix.",
    )
    return rows(np.arange(n_rows))


def estimate_entries(geometry: Geometry, rays: Rays) -> float:
    """Return the number of non-zeros to a few percent, from the chords of a sample of the rays."""
    sample = geometry.select_views(np.linspace(0, geometry.n_angles - 1, min(geometry.n_angles, 45)).astype(int))
    cos, sin, _ = (abs(part) for part in ray_lines(sample))
    per_length = {LINE: cos + sin, LINEAR: 2 * np.maximum(cos, sin), STRIP: cos + sin + rays.bin_width}
    return float(np.mean(ray_chords(sample) * per_length[rays.model])) * geometry.n_angles * geometry.n_rays


def matrix_rows(rays: Rays, wanted: Array, threads: int) -> csr_array:
    """Return the rows of the matrix whose indices are `wanted`, with sorted columns."""
    fill, longest, n_columns = _rows_kernel(rays.model == STRIP), max(rays.shape), math.prod(rays.shape)
    starts = np.zeros(len(wanted) + 1, np.int64)
    work = len(wanted) * longest * _ENTRY_COST

    def run(indices: Array, values: Array, counting: bool) -> None:
        def task(start: int, stop: int) -> None:
            room = longest + BUNDLE
            scratch = (np.empty(room, np.int64), np.empty(room * rays.taps))
            fill(rays, wanted[start:stop], starts[start : stop + 1], indices, values, counting, *scratch)

        spread(task, len(wanted), threads, work)

    # Counting first lets every row be written straight to its place, so memory peaks at the matrix's size.
    run(np.empty(0, _index_type(n_columns)), np.empty(0), counting=True)
    np.cumsum(starts, out=starts)
    index_type = _index_type(max(starts[-1], n_columns))
    indices, values = np.empty(starts[-1], index_type), np.empty(starts[-1])
    run(indices, values, counting=False)
    return csr_array((values, indices, starts.astype(index_type)), shape=(len(wanted), n_columns))


def _index_type(largest: float) -> type:
    return np.int32 if largest < 2**31 else np.int64


@inlined
def _entry(weights: Array, taps: int, line: int, tap: int) -> float:
    """Return a weight from the tables that `store_weights` filled, `BUNDLE` lines at a time."""
    return item(weights, (line & -BUNDLE) * taps + tap * BUNDLE + (line & (BUNDLE - 1)))


@cache
def _rows_kernel(strip: bool) -> Callable[..., None]:
    @kernel
    def fill(
        rays: Rays,
        wanted: Array,
        starts: Array,
        indices: Array,
        values: Array,
        counting: bool,
        firsts: Array,
        weights: Array,
    ) -> None:
        taps, columns = rays.taps if strip else 2, rays.shape[1]
        for row in range(len(wanted)):
            view, ray = divmod(wanted[row], rays.n_rays)
            x, y = normals(rays, view, ray)
            steep = abs(lane(x, 0)) >= abs(lane(y, 0))
            lines, width = rays.shape if steep else (rays.shape[1], rays.shape[0])
            found = courses(rays, view, ray, steep)
            start, slope, secant = lane(found[0], 0), lane(found[1], 0), lane(found[2], 0)
            # From here on the lanes are lines of this one ray.
            every = ramp(BUNDLE) * 0.0
            footprint = footprints(rays, strip, every + slope, every + secant)
            # Only the lines from `low` to `high` have the ray within reach of the grid.
            per_slope = 1 / slope if slope else 1e12
            one, other = (-taps - start) * per_slope, (width + taps - start) * per_slope
            low = int(min(max(min(one, other), 0.0), lines))
            high = int(min(max(max(one, other) + 1, 0.0), lines))
            n = max(high - low, 0)
            for line in range(0, n, BUNDLE):
                position = (ramp(BUNDLE) + (low + line)) * slope + start
                first = store_weights(rays, strip, position, footprint, 1, weights, line * taps)
                store(firsts, line, convert(first, firsts))
            least = NEGLIGIBLE * secant * rays.pixel_size
            at = 0 if counting else starts[row]
            if counting:
                for line in range(n):
                    for tap in range(taps):
                        inside = np.uint64(item(firsts, line) + tap) < np.uint64(width)
                        at += inside & (_entry(weights, taps, line, tap) > least)
                starts[row + 1] = at
                continue
            end = starts[row + 1]
            # Every candidate is written, and kept by moving on: a branch here would often be mispredicted.
            if steep:
                for line in range(n):
                    for tap in range(taps):
                        place, weight = item(firsts, line) + tap, _entry(weights, taps, line, tap)
                        if at < end:
                            indices[np.uint64(at)], values[np.uint64(at)] = (
                                (low + line) * columns + place,
                                weight,
                            )
                        at += (np.uint64(place) < np.uint64(width)) & (weight > least)
            elif n > 0:
                # Sorted columns mean image row by image row. The lines that touch one image row are
                # neighbours, from `near` to `far`, and that window slides along the ray.
                flip = slope < 0
                near = far = 0
                top, bottom = item(firsts, n - 1 if flip else 0), item(firsts, 0 if flip else n - 1) + taps
                for place in range(max(top, 0), min(bottom, width)):
                    while far < n and item(firsts, n - 1 - far if flip else far) <= place:
                        far += 1
                    while near < far and item(firsts, n - 1 - near if flip else near) + taps <= place:
                        near += 1
                    for line in range(n - far if flip else near, n - near if flip else far):
                        weight = _entry(weights, taps, line, place - item(firsts, line))
                        if at < end:
                            indices[np.uint64(at)], values[np.uint64(at)] = (
                                place * columns + low + line,
                                weight,
                            )
                        at += weight > least

    return fill

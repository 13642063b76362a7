"""A prepared scan: its line integrals, its geometry, and all that was decided for it."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.errors import InputError
from tomorecon.formats.frame_stacks import AbsentFrames
from tomorecon.formats.scan import Scan, as_selected_rows, lacking_views, with_exposures
from tomorecon.geometry.base import Geometry, derived, magnification_of, origin_of
from tomorecon.geometry.solid import is_coupled
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import thread_count
from tomorecon.methods.request import Request
from tomorecon.methods.table import METHODS
from tomorecon.planning.reading import read_slab
from tomorecon.planning.scan_plan import HeldRows, ScanPlan
from tomorecon.planning.surveying import check_region
from tomorecon.plotting import drawing
from tomorecon.projection.slabs import Slab
from tomorecon.reporting.guesses import Guess
from tomorecon.reporting.wording import all_worded
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import json_safe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A measured scan, ready for a solver or for `reconstruct`.

    Attributes
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        With the centre found. Its grid includes any margin for an object wider than the view.
    sinograms : ndarray of float32, shape (slices, n_angles, n_rays)
        Finite line integrals. Bad rays are interpolated. For a cone beam, the slices are detector rows.
    ray_weights : ndarray of bool, of the same shape
        False for those rays.
    guesses : tuple
        What was assumed, each with the option that overrides it.
    """

    geometry: Geometry
    sinograms: Array
    ray_weights: Array
    guesses: tuple[Guess, ...]
    _plan: ScanPlan  # it holds these rows, and those around them that a method may need
    _checksum: int  # of the three public parts as `prepare` gave them, since a script may change them

    def __repr__(self) -> str:
        bad = self.ray_weights.size - np.count_nonzero(self.ray_weights)
        return f"Prepared({drawing.sizes(self.sinograms.shape)} line integrals, {bad:,} bad, {self.geometry!r})"

    def plot(self) -> "Figure":
        """Draw the middle sinogram with the axis marked, and a view if there are several rows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        data = self.sinograms
        view = data[:, 0] if len(data) > 1 else None
        geometry = self.geometry
        return drawing.scan_figure(data[len(data) // 2], view, geometry.angles_deg, "line integral", geometry.center)


def hold_in_memory(plan: ScanPlan) -> Prepared:
    """Read and correct the rows that the plan's slices need, by any method."""
    shown, held = _shown_and_held(plan)
    size = 6 * len(held.rows) * math.prod(held.geometry.sinogram_shape[-2:])
    require_memory(size, "The prepared scan", "Use bin or slices, or else reconstruct, which works in slabs.")
    values, bad, _ = read_slab(plan, held, thread_count())
    rows = HeldRows(held.rows, held.views, values, np.logical_not(bad, out=bad))
    first_row = held.rows.index(shown.rows[0])
    first_view = held.views.index(shown.views[0])
    place = np.s_[first_row : first_row + len(shown.rows), first_view : first_view + len(shown.views)]
    sinograms = np.ascontiguousarray(rows.values[place])
    weights = np.ascontiguousarray(rows.good[place])
    # The plan lets go of the stored values, which may be a large array or a file that will not last.
    scan = with_exposures(plan.scan, AbsentFrames(plan.scan.shape, plan.scan.dtype), None, None)
    plan = replace(plan, scan=scan, held=rows)
    checksum = _checksum(shown.geometry, sinograms, weights)
    return Prepared(shown.geometry, sinograms, weights, all_worded(plan.decisions), plan, checksum)


def _shown_and_held(plan: ScanPlan) -> tuple[Slab, Slab]:
    """Return the slab that the user sees, and the one around it that is held in memory."""
    shown = plan.slab(plan.slices, iterative=False)
    if len(shown.slices) > len(plan.slices):
        raise InputError("The slices of a cone beam are solved together, so give slices as A:B, with no step.")
    if len(plan.slices) == plan.slicing.n_slices:  # then all rows are kept, and the geometry is the whole one
        rows = range(plan.slicing.n_rows)
        shown = shown._replace(rows=rows, views=range(plan.geometry.n_angles), geometry=plan.geometry)
        return shown, shown
    if plan.slices.step > 1:
        return shown, shown
    wide = plan.slab(plan.slices, iterative=True, halo=max(method.halo for method in METHODS.values()))
    rows = _spanning(shown.rows, plan.slicing.measured(wide.rows))
    views = _spanning(shown.views, wide.views)
    return shown, wide._replace(rows=rows, views=views, geometry=plan.geometry.select_views(as_slice(views)))


def _spanning(one: range, other: range) -> range:
    return range(min(one.start, other.start), max(one.stop, other.stop))


def _checksum(geometry: Geometry, sinograms: Array, weights: Array) -> int:
    checksum = zlib.crc32(repr(geometry).encode())
    for array in (geometry.to_vectors(), sinograms, weights):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum


def implied_by(prepared: Prepared) -> dict[str, Any]:
    """Return the options under which its line integrals, as a new scan, keep their values and their grid."""
    plan = prepared._plan
    preparing = plan.settings.preparing
    options = {"margin": plan.grid.margin, "no_repair": True, "air_offset": 0}
    options |= {name: value for name, value in preparing.changed().items() if name in ("roi", "thickness")}
    return {**options, "slices": preparing.slices} if plan.slicing.coupled else options


def geometry_without_margin(prepared: Prepared) -> Geometry:
    """Return its geometry on the grid of the whole result, of which it may hold only some coupled slices."""
    plan = prepared._plan
    geometry = prepared.geometry
    sides = tuple(side - 2 * pad for side, pad in zip(geometry.shape[-2:], plan.grid.pads, strict=True))
    if is_coupled(geometry):
        return derived(geometry, shape=(plan.slicing.n_slices, *sides), origin=origin_of(plan.geometry))
    return geometry.replace(shape=sides)


def in_its_place(scan: Scan, prepared: Prepared) -> Scan:
    """Return the `scan` of its line integrals, with their unit, their heights, and whether views were dropped."""
    plan = prepared._plan
    scan = replace(scan, unit=plan.unit)
    if plan.has_dropped_views:
        scan = lacking_views(scan)
    if plan.slicing.coupled:
        return scan
    middle_row = (plan.middle_slice - plan.slices.start) / plan.slices.step
    return as_selected_rows(scan, plan.slice_spacing * magnification_of(plan.geometry), middle_row)


def remembered_plan(prepared: Prepared, settings: ScanSettings, request: Request) -> ScanPlan | None:
    """Return its own plan, for the slices and the region in `settings`.

    There is none if the data have been changed, if other options ask for new estimates, or if rows are lacking.
    """
    plan = prepared._plan
    implied = ScanSettings.pick(implied_by(prepared)).values()
    for name, value in settings.changed().items():
        is_as_implied = json_safe(value) == json_safe(implied[name]) or (name == "tilt" and value == 0)
        if name not in ("slices", "roi") and not is_as_implied:
            return None
    if _checksum(prepared.geometry, prepared.sinograms, prepared.ray_weights) != prepared._checksum:
        return None
    # Coupled slices keep their numbers. Independent ones are counted within the prepared rows.
    among = range(plan.slicing.n_slices) if plan.slicing.coupled else plan.slices
    slices = among[settings.preparing.slices]
    if not slices or not _holds_all_for(plan, slices, request):
        return None
    preparing = replace(plan.settings.preparing, slices=as_slice(slices), roi=settings.preparing.roi)
    plan = replace(plan, settings=replace(plan.settings, preparing=preparing))
    check_region(plan)
    return plan


def _holds_all_for(plan: ScanPlan, slices: range, request: Request) -> bool:
    assert plan.held is not None
    if plan.slicing.coupled and request.support and request.support.shape == "circle":  # it is fitted to all rows
        return plan.held.holds(range(plan.slicing.n_rows), range(plan.geometry.n_angles))
    return plan.has_rows_for(slices, max(map(request.halo, request.candidates)))

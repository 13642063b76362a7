"""What methods are tried on: data whose truth is known, or a measured scan with some views held out."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.base import widened
from tomorecon.errors import InputError
from tomorecon.formats.scan import Guess, Scan
from tomorecon.geometry.base import Geometry
from tomorecon.planning.cone import part_for, prepare_rows
from tomorecon.planning.plan import Plan, make_plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.solver import Solver
from tomorecon.projection.projector import Projector
from tomorecon.settings.options import ScanSettings, SolverSettings
from tomorecon.simulation.problems import Problem
from tomorecon.studies.metrics import relative_error
from tomorecon.threads import thread_count

_HOLD_OUT_EVERY = 5


class Task(NamedTuple):
    """A method with its data, and how to judge what it returns."""

    solver: Solver
    sinogram: Array
    bad: Array | None
    error_of: Callable[[Array], float]
    crop: Callable[[Array], Array]  # from what is solved for to the image or volume that a user would get
    guesses: list[Guess]


class Known:
    """Simulated data. An image is judged by the truth."""

    def __init__(self, problem: Problem) -> None:
        self.geometry, self.truth, self._sinogram = problem.geometry, problem.image, problem.sinogram
        self.doubts: list[str] = []

    def task(self, options: SolverSettings, threads: int | None = None) -> Task:
        solver = Solver(options, self.geometry, threads)
        return Task(solver, self._sinogram, None, lambda x: relative_error(x, self.truth), np.asarray, solver.notes())


@dataclass(frozen=True, eq=False)
class _ThinnedPlan(Plan):
    """A plan that shows a method only the `used` views, so that its choices owe nothing to the others."""

    used: Array = field(kw_only=True)

    @cached_property
    def geometry(self) -> Geometry:
        return super().geometry.select_views(self.used)

    def prepare_sample(self) -> tuple[Array, Array, Array]:
        values, bad, counts = super().prepare_sample()
        return values[:, self.used], bad[:, self.used], counts


class _Slab(NamedTuple):
    """All views of the rows that are solved together."""

    geometry: Geometry
    values: Array
    bad: Array
    own: int  # the place of the wanted slice among those that are solved for
    judging: Array  # which rows see that slice


class Measured:
    """The middle slice of a scan. An image is judged by how well it predicts the `held` views.

    The data are read here, for methods that need each of `reaches` slices on either side.
    """

    truth = None

    def __init__(
        self, scan: Scan, settings: ScanSettings, held: Array, reaches: Iterable[int], threads: int | None = None
    ) -> None:
        every_view = replace(settings, preparing=replace(settings.preparing, views=slice(None)))
        plan = make_plan(scan, every_view, threads)
        self._held = held[plan.views]
        self._used = _mask(len(held), settings.preparing.views)[plan.views] & ~self._held
        _check_split(self._used, self._held)
        self._plan = _ThinnedPlan(**{name: vars(plan)[name] for name in plan.__match_args__}, used=self._used)
        middle = plan.slices[len(plan.slices) // 2]
        self._slabs = {reach: _read(plan, middle, reach, thread_count(threads)) for reach in {0, *reaches}}
        slab = self._slabs[0]
        self.geometry = slab.geometry.select_views(self._used)
        self.n_used, self.n_held = int(self._used.sum()), int(self._held.sum())
        self.yardstick = hashlib.sha256(self._judge(slab)[1].tobytes()).hexdigest()  # alike if errors compare
        self.source = f"Scan: {scan.path.name}, slice {middle}"
        self.facts, self.doubts = [f"Assumed {guess}" for guess in plan.guesses], list(plan.doubts)

    def task(self, options: SolverSettings, threads: int | None = None) -> Task:
        """Set a method up as `reconstruct` does."""
        plan = PlanSolver(self._plan, options, threads).settle(self._plan)
        reach = PlanSolver(plan, options, threads).method.reach
        slab = self._slabs[reach]
        solver = PlanSolver(plan, options, threads, slab.geometry.select_views(self._used))
        predictor = Projector(slab.geometry.select_views(self._held), threads=threads)
        good, measured = self._judge(slab)
        stacked = plan.joined or reach > 0

        def own(x: Array) -> Array:
            return x[slab.own] if stacked else x

        def error_of(x: Array) -> float:
            predicted = predictor.project(x)[slab.judging] if plan.joined else predictor.project(own(x))[None]
            return relative_error(predicted[good], measured)

        values, bad = (data[:, self._used] if stacked else data[0, self._used] for data in (slab.values, slab.bad))
        chosen = [guess for guess in plan.guesses[len(self._plan.guesses) :] if guess.what != "stop"]  # a column
        return Task(solver, values, bad, error_of, lambda x: plan.crop(own(x)), [*chosen, *solver.notes()])

    def _judge(self, slab: _Slab) -> tuple[Array, Array]:
        """Return which of the held-out rays are sound, and their values."""
        good = ~slab.bad[slab.judging][:, self._held]
        return good, slab.values[slab.judging][:, self._held][good]


Subject = Known | Measured


def held_out(count: int, selections: Iterable[slice]) -> Array:
    """Return which of `count` views judge all `selections`: those that none uses, or else some that fewest use."""
    masks = [_mask(count, selection) for selection in selections]
    uses = np.sum(masks, axis=0)
    held = uses == 0
    if not held.any():
        held[np.flatnonzero(uses == uses.min())[_HOLD_OUT_EVERY // 2 :: _HOLD_OUT_EVERY]] = True
    for mask in masks:
        _check_split(mask & ~held, held)
    return held


def _mask(count: int, selection: slice) -> Array:
    return np.isin(np.arange(count), np.arange(count)[selection])


def _check_split(used: Array, held: Array) -> None:
    if not used.any() or not held.any():
        raise InputError(
            f"Ranking needs views to solve with and views to hold out, but {used.sum()} of {len(used)} are used."
        )


def _read(plan: Plan, index: int, reach: int, threads: int) -> _Slab:
    wanted = range(index, index + 1)
    if plan.joined:  # the slices around it are solved too, and the rows that cross only those are the judge
        part = part_for(plan, wanted, True, reach)
        judging = np.isin(part.rows, part_for(plan, wanted, iterative=False).rows)
        return _Slab(part.geometry, *prepare_rows(plan, part.rows, threads)[:2], part.slices.index(index), judging)
    rows = widened(wanted, reach, plan.scan.shape[0])
    return _Slab(plan.geometry, *plan.prepare(rows, threads)[:2], rows.index(index), np.array(rows) == index)

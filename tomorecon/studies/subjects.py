"""What methods are tried on: data whose truth is known, or a measured scan with some views held out."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.scan import Guess, Scan
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.grids import plane_of, plane_rows
from tomorecon.machine.threads import thread_count
from tomorecon.planning.choices.base import Sample, settled
from tomorecon.planning.choices.objects import FROM_THE_DATA
from tomorecon.planning.plan import Plan, Rays, make_plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.planning.reading import read_slab
from tomorecon.planning.solver import Solver
from tomorecon.projection.projector import Projector
from tomorecon.projection.slabs import Slab
from tomorecon.settings.findings import Finding
from tomorecon.settings.options import ScanSettings, SolverSettings
from tomorecon.simulation.problems import Problem
from tomorecon.studies.metrics import relative_error

_HOLD_OUT_EVERY = 5


class Task(NamedTuple):
    """A method with its data, and how to judge what it returns."""

    solver: Solver
    sinogram: Array
    bad: Array | None
    error_of: Callable[[Array], float]
    crop: Callable[[Array], Array]  # from what is solved for to the image or volume that a user would get
    guesses: list[Guess]


class Simulated:
    """Simulated data. An image is judged by the truth."""

    def __init__(self, problem: Problem) -> None:
        self.geometry, self.truth, self._sinogram = problem.geometry, problem.image, problem.sinogram
        self.findings: list[Finding] = []

    def task(self, options: SolverSettings, threads: int | None = None) -> Task:
        geometry, data, beam = self.geometry, self._sinogram, self.geometry
        plane = data[None] if data.ndim == 2 else data[[(plane_rows(beam) or [len(data) // 2])[0]]]
        sample = Sample(plane, np.zeros(plane.shape, bool), math.prod(geometry.shape) * geometry.n_angles)
        chosen = settled(partial(Solver, options, plane_of(beam), threads, None, whole=geometry), sample, FROM_THE_DATA)
        solver = Solver(options, geometry, threads, shared=chosen.shared)
        guesses = [*chosen.guesses, *solver.notes()]
        return Task(solver, data, None, lambda x: relative_error(x, self.truth), np.asarray, guesses)


@dataclass(frozen=True, eq=False)
class _ThinnedPlan(Plan):
    """A plan that shows a method only the `used` views, so that its choices owe nothing to the others."""

    used: Array = field(kw_only=True)

    @cached_property
    def geometry(self) -> Geometry:
        return super().geometry.select_views(self.used)

    def prepare_sample(self) -> Rays:
        return self.sample_of(self.used_views[self.used][self.typical_views])


class _Data(NamedTuple):
    """All views of the rows that are solved together."""

    slab: Slab
    values: Array
    bad: Array
    judging: Array  # which rows see the wanted slice


class Measured:
    """The middle slice of a scan. An image is judged by how well it predicts the `held` views.

    The data are read here, for methods that need each of `halos` slices on either side.
    """

    truth = None

    def __init__(
        self, scan: Scan, settings: ScanSettings, held: Array, halos: Iterable[int], threads: int | None = None
    ) -> None:
        every_view = replace(settings, preparing=replace(settings.preparing, views=slice(None)))
        plan = make_plan(scan, every_view, threads)
        self._held = held[plan.kept_views]
        self._used = _mask(len(held), settings.preparing.views)[plan.kept_views] & ~self._held
        _check_split(self._used, self._held)
        self._plan = _ThinnedPlan(**{name: vars(plan)[name] for name in plan.__match_args__}, used=self._used)
        middle = plan.slices[len(plan.slices) // 2]
        self._data = {halo: _read(plan, middle, halo, thread_count(threads)) for halo in {0, *halos}}
        data = self._data[0]
        self.geometry = data.slab.geometry.select_views(self._used)
        self.n_used, self.n_held = int(self._used.sum()), int(self._held.sum())
        self.yardstick = hashlib.sha256(self._judge(data)[1].tobytes()).hexdigest()  # alike if errors compare
        self.source = f"Scan: {scan.path.name}, slice {middle}"
        self.facts, self.findings = [f"Assumed {guess}" for guess in plan.guesses], list(plan.findings)

    def task(self, options: SolverSettings, threads: int | None = None) -> Task:
        """Set a method up as `reconstruct` does."""
        plan = PlanSolver(self._plan, options, threads).settle()
        data = self._data[PlanSolver(plan, options, threads).method.halo]
        slab = data.slab
        solver = PlanSolver(plan, options, threads, slab.geometry.select_views(self._used))
        predictor = Projector(slab.geometry.select_views(self._held), threads=threads)
        good, measured = self._judge(data)

        def own(x: Array) -> Array:
            return x.reshape(-1, *x.shape[-2:])[slab.own.start]

        def error_of(x: Array) -> float:
            predicted = predictor.project(x).reshape(len(slab.rows), *good.shape[1:])
            return relative_error(predicted[data.judging][good], measured)

        values, bad = (each[:, self._used] for each in (data.values, data.bad))
        if len(slab.slices) == 1:  # a method then sees one sinogram, and no stack
            values, bad = values[0], bad[0]
        chosen = [guess for guess in plan.guesses[len(self._plan.guesses) :] if guess.what != "stop"]  # a column
        return Task(solver, values, bad, error_of, lambda x: plan.crop(own(x)), [*chosen, *solver.notes()])

    def _judge(self, data: _Data) -> tuple[Array, Array]:
        """Return which of the held-out rays are sound, and their values."""
        good = ~data.bad[data.judging][:, self._held]
        return good, data.values[data.judging][:, self._held][good]


Subject = Simulated | Measured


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


def _read(plan: Plan, index: int, halo: int, threads: int) -> _Data:
    wanted = range(index, index + 1)
    slab, direct = plan.slab(wanted, True, halo), plan.slab(wanted, iterative=False)
    return _Data(slab, *read_slab(plan, slab, threads)[:2], np.isin(slab.rows, direct.rows))

"""What methods are tried on: data whose truth is known, or a measured scan with some views held out."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan
from tomorecon.geometry.grids import plane_of, plane_rows
from tomorecon.machine.threads import thread_count
from tomorecon.methods.choices.order import FOR_A_SIMULATION, make_choices
from tomorecon.methods.method import Ending
from tomorecon.methods.request import Request
from tomorecon.methods.sample import Sample
from tomorecon.methods.solve import solve
from tomorecon.methods.solver import Solver, make_solver, remarks_on
from tomorecon.methods.transform import RayTransform
from tomorecon.planning.plan import choose_for_scan, with_mask_placed
from tomorecon.planning.reading import read_slab
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.planning.surveying import plan_scan
from tomorecon.projection.projector import Projector
from tomorecon.projection.slabs import Slab
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.guesses import Guess
from tomorecon.reporting.wording import all_worded
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.simulation.problems import Problem
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import Result
from tomorecon.studies.metrics import relative_error

_HOLD_OUT_EVERY = 5


class Task(NamedTuple):
    """A method with its data, and how to judge what it returns."""

    solver: Solver
    transform: RayTransform
    sinogram: Array
    bad: Array | None
    slices: range  # of the volume, that the method solves for
    error_of: Callable[[Array], float]
    crop: Callable[[Array], Array]  # from what is solved for to the image or volume that a user would get

    @property
    def guesses(self) -> tuple[Guess, ...]:
        """What was chosen for the method. The count of iterations is left to the tables, which have a column for it."""
        chosen = [decision for decision in self.solver.decisions if decision.name != "stop"]
        return all_worded([*chosen, *remarks_on(self.solver, self.transform.geometry)])

    def run(self, callback: Callback | None = None) -> Result:
        """Solve the problem."""
        return solve(self.solver, self.transform, self.sinogram, self.bad, slices=self.slices, callback=callback)

    def warm_up(self) -> None:
        """Take one iteration of one of our methods, so that compiling and setting up are not timed."""
        method = self.solver.method
        if method.is_direct:
            self.run()
        elif method.ending is not Ending.OWN:
            self._replace(solver=replace(self.solver.with_options(iterations=1), iteration_count=None)).run()


class Simulated:
    """Simulated data. An image is judged by the truth."""

    def __init__(self, problem: Problem) -> None:
        self.geometry = problem.geometry
        self.truth = problem.image
        self.findings: list[Finding] = []
        self._sinogram = problem.sinogram

    def task(self, request: Request, threads: int | None = None) -> Task:
        geometry = self.geometry
        slices = range(math.prod(geometry.shape[:-2]))
        solver = make_solver(request, geometry)
        if solver.support:
            solver = replace(solver, support=solver.support.placed(geometry.shape[-2:], (0, 0), len(slices), slices))
        solver = make_choices(solver, self._sample(threads), FOR_A_SIMULATION)
        error_of = partial(relative_error, truth=self.truth)
        return Task(solver, RayTransform(geometry, threads), self._sinogram, None, slices, error_of, np.asarray)

    def _sample(self, threads: int | None) -> Sample:
        """Return the sinogram, or of coupled slices the row that is nearest to the source's plane."""
        geometry = self.geometry
        rows = self._sinogram.reshape(-1, *geometry.sinogram_shape[-2:])
        row = (plane_rows(geometry) or [len(rows) // 2])[0]
        depth = math.prod(geometry.shape[:-2])
        return Sample(
            values=rows[[row]],
            bad=np.zeros((1, *rows.shape[1:]), bool),
            transform=RayTransform(plane_of(geometry), threads),
            whole=geometry,
            n_slices=depth,
            wanted_slices=depth,
            wanted_pixels=math.prod(geometry.shape[-2:]),
            widest_shadow=lambda: rows.max(axis=0),
        )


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
        plan = plan_scan(scan, every_view, threads)
        self._held = held[plan.kept_views]
        self._used = _mask(len(held), settings.preparing.views)[plan.kept_views] & ~self._held
        _check_split(self._used, self._held)
        self._plan = plan
        middle = plan.slices[len(plan.slices) // 2]
        self._data = {halo: _read(plan, middle, halo, thread_count(threads)) for halo in {0, *halos}}
        data = self._data[0]
        self.geometry = data.slab.geometry.select_views(self._used)
        self.n_used, self.n_held = int(self._used.sum()), int(self._held.sum())
        self.held_out_digest = hashlib.sha256(self._judge(data)[1].tobytes()).hexdigest()  # alike if errors compare
        self.source = f"Scan: {scan.path.name}, slice {middle}"
        self.facts = [f"Assumed {guess}" for guess in all_worded(plan.decisions)]
        self.findings = list(plan.findings)

    def task(self, request: Request, threads: int | None = None) -> Task:
        """Set a method up as `reconstruct` does. Its choices owe nothing to the held-out views."""
        plan = self._plan
        solver = with_mask_placed(make_solver(request, plan.geometry.select_views(self._used)), plan)
        solver = choose_for_scan(plan, solver, threads, self._used)
        data = self._data[solver.method.halo]
        slab = data.slab
        transform = plan.transform(slab.geometry.select_views(self._used), threads)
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
        return Task(solver, transform, values, bad, slab.slices, error_of, lambda x: plan.crop(own(x)))

    def _judge(self, data: _Data) -> tuple[Array, Array]:
        """Return which of the held-out rays are good, and their values."""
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


def _read(plan: ScanPlan, index: int, halo: int, threads: int) -> _Data:
    wanted = range(index, index + 1)
    slab, direct = plan.slab(wanted, True, halo), plan.slab(wanted, iterative=False)
    return _Data(slab, *read_slab(plan, slab, threads)[:2], np.isin(slab.rows, direct.rows))

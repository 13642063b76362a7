"""What methods are tried on: data whose truth is known, or a measured scan with some views held out."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.grids import plane_of, plane_rows
from tomorecon.machine.threads import thread_count
from tomorecon.methods.choices.order import FOR_A_SIMULATION, make_choices
from tomorecon.methods.method import Ending
from tomorecon.methods.on_matrix import matrix_solver, solve_on_matrix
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
from tomorecon.simulation.problems import Problem, geometry_of_problem
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import Result
from tomorecon.studies.cost import CountingTransform
from tomorecon.studies.metrics import error_against, relative_error

_HOLD_OUT_EVERY = 5


class Task(NamedTuple):
    """A method with its data, and how to judge what it returns."""

    solver: Solver
    solve: Callable[..., Result]  # takes a solver, and a callback by keyword
    geometry: Geometry | None
    error_of: Callable[[Array], float]
    crop: Callable[[Array], Array]  # from what is solved for to the image or volume that a user would get
    products: Callable[[], int] = int  # of A and of its transpose, so far, where they are counted

    @property
    def guesses(self) -> tuple[Guess, ...]:
        """What was chosen for the method. The count of iterations is left to the tables, which have a column for it."""
        chosen = [decision for decision in self.solver.decisions if decision.name != "stop"]
        return all_worded([*chosen, *(remarks_on(self.solver, self.geometry) if self.geometry else ())])

    def run(self, callback: Callback | None = None) -> Result:
        """Solve the problem."""
        return self.solve(self.solver, callback=callback)

    def warm_up(self) -> float | None:
        """Take one iteration of one of our methods, so that compiling and setting up are not timed.

        Return the ρ by which its step is measured. It is 1 where the steps are normalised.
        """
        solver = self.solver
        method = solver.method
        if method.ending is Ending.OWN:
            return None
        if not method.is_direct:
            # A user's rule may count its calls, so it sees the real run alone.
            rules = {name: None for name in ("stop", "prox") if not isinstance(solver.options.get(name, ""), str)}
            steps = {"relaxation": "1/rho"} if "relaxation" in method.options else {}
            solver = replace(solver.with_options(iterations=1, **rules, **steps), iteration_count=None)
        relaxation = self.solve(solver).history.relaxation
        if "relaxation" not in method.options or relaxation is None or relaxation.size == 0:
            return None
        return 1 / float(relaxation.flat[0])


def _task(
    solver: Solver,
    transform: RayTransform,
    data: dict[str, Any],
    error_of: Callable[[Array], float],
    crop: Callable[[Array], Array],
) -> Task:
    """Return the task of solving for `data`, which are arguments of `solve`."""
    if solver.method.ending is not Ending.OWN:
        return Task(solver, partial(solve, transform=transform, **data), transform.geometry, error_of, crop)
    counting = CountingTransform(transform, solver.model)
    run = partial(solve, transform=counting, **data)
    return Task(solver, run, transform.geometry, error_of, crop, lambda: counting.products)


class OnMatrix:
    """Data of a matrix or an operator that has no geometry. An image is judged by the truth."""

    geometry = None

    def __init__(self, problem: Problem) -> None:
        self.truth = problem.image
        self.findings: list[Finding] = []
        self.matrix = problem.geometry
        self._data = problem.sinogram

    def solver(self, request: Request) -> Solver:
        return matrix_solver(request, self.truth.shape)

    def task(self, request: Request, threads: int | None = None) -> Task:
        data = self._data if self._data.ndim == 2 else self._data.ravel()
        run = partial(solve_on_matrix, matrix=self.matrix, data=data)
        return Task(self.solver(request), run, None, error_against(self.truth), lambda x: x.reshape(self.truth.shape))


class Simulated:
    """Simulated data. An image is judged by the truth. It shares the projectors of a problem that it is `like`."""

    def __init__(self, problem: Problem, like: "Simulated | None" = None) -> None:
        geometry = geometry_of_problem(problem)
        assert geometry is not None
        self.geometry: Geometry = like.geometry if like else geometry
        self.truth = _shaped("truth", problem.image, geometry.shape)
        self.findings: list[Finding] = []
        self._sinogram = _shaped("data", problem.sinogram, geometry.sinogram_shape)
        self._projector = problem.geometry if isinstance(problem.geometry, Projector) else None
        self._transforms: dict[int | None, tuple[RayTransform, RayTransform]] = like._transforms if like else {}

    def solver(self, request: Request) -> Solver:
        geometry = self.geometry
        solver = make_solver(request, geometry)
        if not solver.support:
            return solver
        slices = range(math.prod(geometry.shape[:-2]))
        return replace(solver, support=solver.support.placed(geometry.shape[-2:], (0, 0), len(slices), slices))

    def task(self, request: Request, threads: int | None = None) -> Task:
        geometry = self.geometry
        if threads not in self._transforms:
            whole = RayTransform(geometry, threads)
            if self._projector:
                whole.adopt(self._projector)
            self._transforms[threads] = whole, RayTransform(plane_of(geometry), threads)
        whole, plane = self._transforms[threads]
        solver = make_choices(self.solver(request), self._sample(plane), FOR_A_SIMULATION)
        data = {"sinograms": self._sinogram, "slices": range(math.prod(geometry.shape[:-2]))}
        return _task(solver, whole, data, error_against(self.truth), np.asarray)

    def _sample(self, plane: RayTransform) -> Sample:
        """Return the sinogram, or of coupled slices the row that is nearest to the source's plane."""
        geometry = self.geometry
        rows = self._sinogram.reshape(-1, *geometry.sinogram_shape[-2:])
        row = (plane_rows(geometry) or [len(rows) // 2])[0]
        depth = math.prod(geometry.shape[:-2])
        return Sample(
            values=rows[[row]],
            bad=np.zeros((1, *rows.shape[1:]), bool),
            transform=plane,
            whole=geometry,
            n_slices=depth,
            wanted_slices=depth,
            wanted_pixels=math.prod(geometry.shape[-2:]),
            widest_shadow=lambda: rows.max(axis=0),
        )


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = finite_array(f"The problem's {name}", values) if not np.ma.isMaskedArray(values) else values
    if array.shape not in (shape, (math.prod(shape),)):
        raise InputError(f"The problem's {name} has shape {array.shape}, but its geometry needs {shape}.")
    return array.reshape(shape)


def subject_of(problem: Problem) -> Simulated | OnMatrix:
    """Return the subject for a problem with a geometry, or with a matrix alone."""
    return OnMatrix(problem) if geometry_of_problem(problem) is None else Simulated(problem)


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

    def solver(self, request: Request) -> Solver:
        return with_mask_placed(make_solver(request, self._plan.geometry.select_views(self._used)), self._plan)

    def task(self, request: Request, threads: int | None = None) -> Task:
        """Set a method up as `reconstruct` does. Its choices owe nothing to the held-out views."""
        plan = self._plan
        solver = choose_for_scan(plan, self.solver(request), threads, self._used)
        data = self._data[solver.halo]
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
        solved = {"sinograms": values, "bad": bad, "slices": slab.slices}
        return _task(solver, transform, solved, error_of, lambda x: plan.crop(own(x)))

    def _judge(self, data: _Data) -> tuple[Array, Array]:
        """Return which of the held-out rays are good, and their values."""
        good = ~data.bad[data.judging][:, self._held]
        return good, data.values[data.judging][:, self._held][good]


Subject = Simulated | OnMatrix | Measured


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

"""Carrying out the runs of a study or a comparison, here or on a cluster."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.filters.denoising import HALO as DENOISING_HALO
from tomorecon.formats.scan import geometry_of
from tomorecon.methods.method import Ending
from tomorecon.methods.request import Request, make_request
from tomorecon.methods.solver import make_solver
from tomorecon.running.cluster import Cluster
from tomorecon.running.progress import Progress
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.study_options import ProblemSettings
from tomorecon.simulation.problems import Problem
from tomorecon.studies.cases import Case
from tomorecon.studies.metrics import image_metrics, measure_own
from tomorecon.studies.pictures import picture_of, planes_of
from tomorecon.studies.scan_table import Preparation
from tomorecon.studies.study_file import Study, StudyRun
from tomorecon.studies.study_tables import Row
from tomorecon.studies.subjects import Measured, Simulated, Subject, Task, subject_of
from tomorecon.studies.trials import Trial, run_trial
from tomorecon.workflows.simulate import Simulation

_PREPARED_AT_ONCE = 8  # on a cluster


@dataclass(frozen=True)
class Manner:
    """How runs are carried out and judged."""

    threads: int | None = None
    by_best_iterate: bool = False  # as a comparison does. It also asks where each run would stop by itself
    default_is_sirt: bool = False  # as it was when the oldest stored studies were begun


class Sweep:
    """Computes the runs that a study lacks. `done` holds the journal's entry for each key."""

    def __init__(self, plan: Study, manner: Manner, progress: Progress, cluster: Cluster | None = None) -> None:
        self.manner = manner
        self.done: dict[str, Row] = {}
        self._plan = plan
        self._progress = progress
        self._cluster = cluster

    def finish(self, doing: str, keep: Callable[[Row], None], drawn: Collection[str] = ()) -> None:
        """Compute what is missing, and pass each entry to `keep`. Those with the `drawn` keys hold a picture."""
        runs = self._plan.runs
        missing = list({run.key: run for run in runs if run.key not in self.done}.values())
        self._progress.update(doing, len(runs) - len(missing), len(runs))
        for finished, entry in enumerate(self.compute(missing, drawn), len(runs) - len(missing) + 1):
            keep(entry)
            self.done[entry["key"]] = entry
            self._progress.update(doing, finished, len(runs))

    def compute(self, runs: Sequence[StudyRun], drawn: Collection[str]) -> Iterator[Row]:
        """Yield the entry of each run, in any order."""
        cluster = self._cluster
        if cluster and (problem := cluster.unseen(sorted({file for run in runs for file in run.case.files}))):
            raise InputError(problem)
        spread: Callable[..., Iterator[Any]] = cluster.map if cluster else map
        families: dict[str, list[StudyRun]] = {}
        for run in runs:
            families.setdefault(run.case.family, []).append(run)
        has_scans = any(isinstance(run.case.problem, Preparation) for run in runs)
        at_once = len(families)
        if has_scans:
            at_once = _PREPARED_AT_ONCE if cluster else 1
        halos = {run.variant.request.halo(method) for run in runs for method in run.variant.request.candidates}
        if any(run.variant.request.is_automatic for run in runs):  # the default may choose to denoise
            halos.add(DENOISING_HALO)
        remaining = iter(families.values())
        while batch := list(itertools.islice(remaining, at_once)):
            scans = [family[0].case.problem for family in batch] if has_scans else []
            prepared = dict(spread(partial(_prepare, halos, self.manner.threads), scans)) if scans else {}
            # The user's functions travel within the job, which takes their code along. So its items are indices.
            job = _Job([run for family in batch for run in family], self._plan.metrics, self.manner, drawn, prepared)
            yield from spread(job, range(sum(map(len, batch))))


def _prepare(halos: set[int], threads: int | None, given: Preparation) -> tuple[str, Measured]:
    return given.digest, Measured(given.scan, given.settings, given.held, halos, threads)


@dataclass(frozen=True)
class _Bench:
    """The case at hand, and what the next case of its family can use again."""

    case: Case
    subject: Subject
    simulation: Simulation | None = None
    radii: dict[int, float | None] = field(default_factory=dict)  # ρ of each variant that has been warmed up


class _Job:
    """Measures the run with a given index."""

    def __init__(
        self,
        runs: list[StudyRun],
        metrics: Mapping[str, Callable[..., Any]],
        manner: Manner,
        drawn: Collection[str],
        prepared: dict[str, Measured],
    ) -> None:
        self._runs = runs
        self._metrics = metrics
        self._manner = manner
        self._drawn = drawn
        self._prepared = prepared
        self._last: _Bench | None = None

    def __call__(self, index: int) -> Row:
        run = self._runs[index]
        bench = self._last = self._bench(run.case)
        subject = bench.subject
        request = run.variant.request
        if self._manner.default_is_sirt and "method" not in request.given:
            request = _changed(request, {"momentum": True} | request.given)
        task = subject.task(request, self._manner.threads)
        if id(run.variant) not in bench.radii or task.solver.metal:  # metal gives each case its own ray weights
            bench.radii[id(run.variant)] = task.warm_up()
        trial = run_trial(task)
        entry: Row = {"key": run.key, "curves": trial.curves(bench.radii[id(run.variant)])}
        if self._manner.by_best_iterate:
            entry["measured"] = self._of_best_iterate(trial, task, subject)
            entry["planes"] = planes_of(task.crop(trial.best_image))
        else:
            entry["measured"] = self._of_result(trial, task, subject)
        entry["measured"] |= {"stop_reason": trial.result.stop_reason, "seconds": trial.seconds}
        if self._manner.by_best_iterate or isinstance(subject, Measured):
            entry["notes"] = [f"Assumed {guess}" for guess in task.guesses]
        if isinstance(subject, Measured):
            entry["notes"] = [subject.source, *subject.facts, *entry["notes"]]
            entry |= {"yardstick": subject.held_out_digest, "doubts": list(map(str, subject.findings))}
        if run.key in self._drawn:
            x = trial.result.x
            entry["picture"] = picture_of(task.crop(np.full_like(x, np.nan) if trial.diverged else x))
        return entry

    def _of_result(self, trial: Trial, task: Task, subject: Subject) -> Row:
        measured: Row = {"error": None if trial.diverged else trial.final_error}
        if isinstance(subject, Measured):
            measured |= {"views_used": subject.n_used, "views_held_out": subject.n_held}
        return measured | {
            **self._image_measures(None if trial.diverged else task.crop(trial.result.x), subject),
            "best_error": trial.best_error if np.isfinite(trial.best_error) else None,
            "best_iteration": trial.best_iteration,
            "best_within": len(trial.errors),
            "iterations": trial.result.iterations,
        }

    def _of_best_iterate(self, trial: Trial, task: Task, subject: Subject) -> Row:
        stopped = trial.result
        request, method = task.solver.request, task.solver.method
        # Any other method ends by itself, and so does one that the user has given a stopping rule.
        if method.ending is Ending.EARLY_STOP and request.given.get("stop", "none") == "none" and not trial.diverged:
            unaided = request.given | {"stop": "auto", "iterations": method.options["iterations"]}
            stopped = subject.task(_changed(request, unaided), self._manner.threads).run()
        return {
            "held_out_error" if subject.truth is None else "error": trial.best_error,
            "best_iteration": trial.best_iteration,
            "best_within": len(trial.errors),
            **self._image_measures(task.crop(trial.best_image), subject),
            "auto_error": None if trial.diverged else task.error_of(stopped.x),
            "auto_iteration": None if trial.diverged else stopped.iterations,
        }

    def _image_measures(self, image: Any, subject: Subject) -> Row:
        truth = subject.truth
        if image is None:
            return dict.fromkeys([*([] if truth is None else ["psnr", "ssim"]), *self._metrics])
        measures = {} if truth is None else image_metrics(image, truth)
        return measures | {name: measure_own(name, metric, image, truth) for name, metric in self._metrics.items()}

    def _bench(self, case: Case) -> _Bench:
        last = self._last  # read once, since a worker's threads share the job
        if last and last.case is case:
            return last
        kin = last if last and last.case.family == case.family else None
        problem = case.problem
        simulation = None
        if isinstance(problem, Preparation):
            return _Bench(case, self._prepared[problem.digest])
        if isinstance(problem, ProblemSettings):
            is_known = kin and kin.simulation
            simulation = is_known.reseeded(problem.content.seed) if is_known else Simulation(problem)
            problem = simulation.problem()
        if not isinstance(problem, Problem):
            return _Bench(case, problem)
        if kin and isinstance(kin.subject, Simulated):
            return _Bench(case, Simulated(problem, like=kin.subject), simulation, kin.radii)
        return _Bench(case, subject_of(problem), simulation)


def _changed(request: Request, options: Mapping[str, Any]) -> Request:
    """Return a request with other options. Its mask is not read again."""
    if request.support and request.support.mask is not None:
        options = {**options, "support": request.support.mask}
    return replace(make_request(SolverSettings.pick(options)), own_options=request.own_options)


def check_runs(runs: Sequence[StudyRun]) -> None:
    """Find a bad setting now, and not hours into the sweep. Of simulations and scans, the first stands for all."""
    for case, group in itertools.groupby(runs, lambda run: run.case):
        problem = case.problem
        check: Callable[[Request], object]
        if isinstance(problem, Preparation):
            check = partial(make_solver, geometry=geometry_of(problem.scan))
        elif isinstance(problem, ProblemSettings):
            check = partial(make_solver, geometry=Simulation(problem).geometry)
        else:
            check = (subject_of(problem) if isinstance(problem, Problem) else problem).solver
        for run in group:
            check(run.variant.request)
        if not isinstance(problem, Problem):
            return

"""A sweep over problems or preparations, and methods: running it, and keeping what is done."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.formats.record import check_format_version
from tomorecon.formats.scan import geometry_of
from tomorecon.formats.writers.tables import write_csv
from tomorecon.methods.request import make_request
from tomorecon.methods.solver import make_solver
from tomorecon.methods.table import METHODS
from tomorecon.planning.records import stamp
from tomorecon.running.cluster import Cluster, connect
from tomorecon.running.files import Journal, PathLike, check_output, exclusive, staged, writing
from tomorecon.running.progress import Progress, showing
from tomorecon.settings.keywords import StudyKeywords
from tomorecon.settings.signatures import takes
from tomorecon.settings.study_options import StudySettings
from tomorecon.studies.metrics import image_metrics
from tomorecon.studies.pictures import Pictures, choose_shown, draw, picture_of
from tomorecon.studies.scan_table import Preparation
from tomorecon.studies.study_file import Study, StudyRun, read_study
from tomorecon.studies.study_plot import plot
from tomorecon.studies.study_tables import Row, caveat_of, gather, make_rows, summarize
from tomorecon.studies.subjects import Measured, Simulated, Subject
from tomorecon.studies.trials import run_trial
from tomorecon.workflows.simulate import Simulation

_JOURNAL = "runs.jsonl"
_PREPARED_AT_ONCE = 8  # on a cluster


@takes(StudySettings)
def study(
    input: PathLike | Mapping[str, Any], output: PathLike | None = None, **options: Unpack[StudyKeywords]
) -> list[Row]:
    """Run every method of a study on every problem of it, as ``tomorecon study`` does.

    Parameters
    ----------
    input : path or mapping
        A TOML file, or the same as a dict: ``{"simulate": {"views": [8, 16], "seed": range(5)},
        "reconstruct": [{"method": "fbp"}, {"method": "tv", "nonneg": True}]}``. The two sections take the
        options of `simulate` and of `reconstruct`'s method. For a measured scan, ``"scan"`` stands in place of
        ``"simulate"``, with ``input`` and the options of `prepare`. Each list is swept.
    output : path, optional
        A folder for ``runs.csv``, ``summary.csv``, ``plot.png``, ``runs.png`` and, for a scan, ``notes.txt``.
        Each run is kept there as it finishes.
    **options

    Returns
    -------
    list of dict
        One row for each run, in the study's order: its settings, then ``error``, ``psnr``, ``ssim``,
        ``best_error``, ``best_iteration``, ``iterations``, ``stop_reason`` and ``seconds``. For a scan, the errors
        are those on held-out views, and compare only between rows with the same ``judged_on``. It has
        ``views_used`` and ``views_held_out`` in place of ``psnr`` and ``ssim``.

    Examples
    --------
    >>> import tomorecon as tr
    >>> rows = tr.study({"simulate": {"size": 32, "views": [8, 24]}, "reconstruct": [{"method": "fbp"}]})
    >>> [row["views"] for row in rows]
    [8, 24]
    >>> rows[0]["error"] > rows[1]["error"]
    True
    """
    return run_study(read_study(input), output, StudySettings.parse(options))


def run_study(plan: Study, output: PathLike | None, settings: StudySettings) -> list[Row]:
    """Like `study`, for one that has been read."""
    running, saving = settings.running, settings.writing
    if output is None and running.resume:
        raise InputError("resume needs the output folder of the study that is to be continued.")
    _check_runs(plan.runs)
    with showing(saving.quiet) as progress, connect(running.scheduler) as cluster:
        sweep = _Sweep(plan, cluster, 1 if cluster else running.threads, progress)
        if output is None:
            sweep.finish(lambda entry: None)
        else:
            folder = Path(output)
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                with exclusive(folder / ".lock", folder):
                    sweep.finish_in(folder, running.resume, saving.overwrite)
        rows = make_rows(plan, sweep.done)
        for note in _notes(plan, sweep.done, rows):
            progress.say(note)
    for warning in gather(plan, sweep.done, "doubts"):
        warn(warning, stacklevel=4)
    return rows


def files_of(plan: Study) -> list[str]:
    """Return the names of the files that a finished study leaves."""
    return ["runs.csv", "summary.csv", "plot.png", "runs.png", *["notes.txt"] * plan.measured]


class _Sweep:
    """Computes the runs that a study lacks."""

    def __init__(self, plan: Study, cluster: Cluster | None, threads: int | None, progress: Progress) -> None:
        self._plan, self._cluster, self._threads, self._progress = plan, cluster, threads, progress
        self.done: dict[str, Row] = {}  # the journal's entry for each key
        self._sirt = False  # whether the study was begun when the default method was SIRT, and so must go on with it

    def finish(self, keep: Callable[[Row], None], drawn: Collection[str] = ()) -> None:
        runs = self._plan.runs
        missing = list({run.key: run for run in runs if run.key not in self.done}.values())
        self._progress.update("Running the study", len(runs) - len(missing), len(runs))
        for finished, entry in enumerate(self._compute(missing, drawn), len(runs) - len(missing) + 1):
            keep(entry)
            self.done[entry["key"]] = entry
            self._progress.update("Running the study", finished, len(runs))

    def finish_in(self, folder: Path, resume: bool, overwrite: bool) -> None:
        plan, journal, pictures = self._plan, Journal(folder / _JOURNAL), Pictures(folder / ".images")
        self._open(folder, journal, pictures, resume, overwrite)

        def keep(entry: Row) -> None:
            if "picture" in entry:
                pictures.save(entry["key"], entry.pop("picture"))
            journal.append(entry)

        self.finish(keep, {run.key for run in choose_shown(plan)})
        rows = make_rows(plan, self.done)
        by_key = {run.key: row for run, row in zip(plan.runs, rows, strict=True)}
        shown = choose_shown(plan, by_key)
        lacking = {run.key: run for run in shown if pictures.load(run.key) is None}
        if lacking:
            self._progress.say(f"Repeating {len(lacking)} of the runs, whose images were not kept.")
        for entry in self._compute(list(lacking.values()), set(lacking)):
            pictures.save(entry["key"], entry["picture"])
        images = [(run, picture) for run in shown if (picture := pictures.load(run.key)) is not None]
        summary, caveat = summarize(plan, rows), caveat_of(plan, rows)
        with staged(folder, "runs.csv") as scratch:
            write_csv(scratch / "runs.csv", rows)
            write_csv(scratch / "summary.csv", summary)
            plot(plan, summary, caveat).savefig(scratch / "plot.png")
            draw(plan, images, by_key, caveat).savefig(scratch / "runs.png")
            if plan.measured:
                warnings = [f"Warning: {warning}" for warning in gather(plan, self.done, "doubts")]
                text = "\n".join([*_notes(plan, self.done, rows), *warnings, ""])
                (scratch / "notes.txt").write_text(text, encoding="utf-8", errors="backslashreplace")

    def _open(self, folder: Path, journal: Journal, pictures: Pictures, resume: bool, overwrite: bool) -> None:
        path, names = folder / _JOURNAL, files_of(self._plan)
        if entries := journal.read() if resume else []:
            check_format_version(entries[0], path)
            if not pictures.folder.exists():  # then no study drew it
                check_output(folder / "runs.png", overwrite)
            self.done = {entry["key"]: entry for entry in entries[1:]}
            self._sirt = entries[0]["format_version"] <= 2
            keys = {run.key for run in self._plan.runs}
            if (stale := self.done.keys() - keys) and keys - self.done.keys():
                self._progress.say(f"Passing over {len(stale)} saved runs, whose input or settings have changed.")
            return
        if path.exists() and not (overwrite or resume):
            raise InputError(
                f"{folder} already holds a study. Give --resume to continue it, or --overwrite to start again."
            )
        for name in names:
            check_output(folder / name, overwrite)
        for name in (*names, _JOURNAL):
            (folder / name).unlink(missing_ok=True)
        pictures.clear()
        journal.append(stamp("study"))

    def _compute(self, runs: list[StudyRun], drawn: Collection[str]) -> Iterator[Row]:
        cluster = self._cluster
        if cluster and (problem := cluster.unseen(sorted({file for run in runs for file in run.files}))):
            raise InputError(problem)
        spread: Callable[..., Iterator[Any]] = cluster.map if cluster else map
        if not self._plan.measured:
            yield from spread(_Job(self._threads, self._sirt, drawn, {}), runs)
            return
        waiting: dict[Any, list[StudyRun]] = {}
        for run in runs:
            waiting.setdefault(run.problem, []).append(run)
        halos = {METHODS[run.solver.chosen.method].halo for run in runs if run.solver.chosen.method in METHODS}
        remaining = iter(waiting)
        while batch := list(itertools.islice(remaining, _PREPARED_AT_ONCE if cluster else 1)):
            job = _Job(self._threads, self._sirt, drawn, dict(spread(partial(_prepare, halos, self._threads), batch)))
            yield from spread(job, [run for preparation in batch for run in waiting[preparation]])


def _prepare(halos: set[int], threads: int | None, given: Preparation) -> tuple[str, Measured]:
    return given.digest, Measured(given.scan, given.settings, given.held, halos, threads)


class _Job:
    """Measures one run. Neighbouring runs share a simulated problem, so the last one is kept."""

    def __init__(self, threads: int | None, sirt: bool, drawn: Collection[str], prepared: dict[str, Measured]) -> None:
        self._threads, self._sirt, self._drawn, self._prepared = threads, sirt, drawn, prepared
        self._last: tuple[Any, Any] = (None, None)

    def __call__(self, run: StudyRun) -> Row:
        subject, given = self._subject(run), run.solver.changed()
        options = run.solver.pick({"momentum": True} | given) if self._sirt and "method" not in given else run.solver
        task = subject.task(make_request(options), self._threads)
        trial = run_trial(task)
        result, entry = trial.result, dict[str, Any](key=run.key)
        if isinstance(subject, Measured):
            error = None if trial.diverged else task.error_of(result.x)
            metrics = {"error": error, "views_used": subject.n_used, "views_held_out": subject.n_held}
            notes = [subject.source, *subject.facts, *(f"Assumed {guess}" for guess in task.guesses)]
            entry |= {"yardstick": subject.held_out_digest, "notes": notes, "doubts": list(map(str, subject.findings))}
        elif trial.diverged:
            metrics = dict.fromkeys(("error", "psnr", "ssim"))
        else:
            metrics = image_metrics(result.x, subject.truth)
        entry["measured"] = metrics | {
            "best_error": trial.best_error if np.isfinite(trial.best_error) else None,
            "best_iteration": trial.best_iteration,
            "iterations": result.iterations,
            "stop_reason": result.stop_reason,
            "seconds": trial.seconds,
        }
        if run.key in self._drawn:
            entry["picture"] = picture_of(task.crop(np.full_like(result.x, np.nan) if trial.diverged else result.x))
        return entry

    def _subject(self, run: StudyRun) -> Subject:
        if isinstance(run.problem, Preparation):
            return self._prepared[run.problem.digest]
        settings, subject = self._last
        if settings is not run.problem:
            subject = Simulated(Simulation(run.problem).problem())
            self._last = (run.problem, subject)
        return subject


def _notes(plan: Study, entries: Mapping[str, Row], rows: list[Row]) -> list[str]:
    return [*gather(plan, entries, "notes"), *filter(None, [caveat_of(plan, rows)])]


def _check_runs(runs: list[StudyRun]) -> None:
    """Find a bad setting now, and not hours into the sweep."""
    first = runs[0].problem
    if isinstance(first, Preparation):
        geometry = geometry_of(first.scan)
    else:
        geometry = Simulation(first).geometry
    for run in {run.label: run for run in runs}.values():
        make_solver(make_request(run.solver), geometry)

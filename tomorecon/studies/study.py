"""A sweep over problems and methods: one row for each run, their means and spreads, and a plot."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from matplotlib.figure import Figure

from tomorecon.errors import InputError
from tomorecon.formats.record import check_format_version
from tomorecon.formats.writers import figures
from tomorecon.formats.writers.tables import write_csv
from tomorecon.planning.records import stamp
from tomorecon.planning.solver import Solver
from tomorecon.running.cluster import Cluster, connect
from tomorecon.running.files import Journal, PathLike, check_output, exclusive, staged, writing
from tomorecon.running.progress import Progress, showing
from tomorecon.settings import options as groups
from tomorecon.settings.keywords import StudyKeywords
from tomorecon.settings.signatures import takes
from tomorecon.settings.values import plain
from tomorecon.studies.metrics import image_metrics, relative_error
from tomorecon.studies.study_file import Run, Study, read_study
from tomorecon.studies.trials import run_trial
from tomorecon.workflows.simulate import Simulation

Row = dict[str, Any]
_JOURNAL = "runs.jsonl"
_FILES = ("runs.csv", "summary.csv", "plot.png")
_MEASURES = ("error", "psnr", "ssim", "best_error", "iterations", "seconds")
_LARGEST_PLOT = 12  # panels


@takes(groups.StudySettings)
def study(
    input: PathLike | Mapping[str, Any], output: PathLike | None = None, **options: Unpack[StudyKeywords]
) -> list[Row]:
    """Run every method of a study on every problem of it, as ``tomorecon study`` does.

    Parameters
    ----------
    input : path or mapping
        A TOML file, or the same as a dict: ``{"simulate": {"views": [8, 16], "seed": range(5)},
        "reconstruct": [{"method": "fbp"}, {"method": "tv", "nonneg": True}]}``. The two sections take the
        options of `simulate` and of `reconstruct`'s method. Each list is swept.
    output : path, optional
        A folder for ``runs.csv``, ``summary.csv`` and ``plot.png``. Each run is kept there as it finishes.
    **options

    Returns
    -------
    list of dict
        One row for each run, in the study's order: its settings, then ``error``, ``psnr``, ``ssim``,
        ``best_error``, ``best_iteration``, ``iterations``, ``stop_reason`` and ``seconds``.
    """
    return run_study(read_study(input), output, groups.StudySettings.parse(options))


def run_study(plan: Study, output: PathLike | None, settings: groups.StudySettings) -> list[Row]:
    """Like `study`, for one that has been read."""
    running, saving = settings.running, settings.writing
    if output is None and running.resume:
        raise InputError("resume needs the output folder of the study that is to be continued.")
    _check_runs(plan.runs)
    with showing(saving.quiet) as progress, connect(running.scheduler) as cluster:
        job = _Job(1 if cluster else running.threads)
        if output is None:
            return _rows(plan, job, {}, lambda entry: None, cluster, progress)
        folder = Path(output)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with exclusive(folder / ".lock", folder):
                journal = Journal(folder / _JOURNAL)
                done = _open_journal(folder, journal, running.resume, saving.overwrite)
                rows = _rows(plan, job, done, journal.append, cluster, progress)
                summary = summarize(plan, rows)
                with staged(folder, "runs.csv") as scratch:
                    write_csv(scratch / "runs.csv", rows)
                    write_csv(scratch / "summary.csv", summary)
                    _plot(plan, summary).savefig(scratch / "plot.png")
    return rows


def summarize(plan: Study, rows: list[Row]) -> list[Row]:
    """Return the mean and the sample standard deviation of each measure over the seeds that did not diverge."""
    names, members = [*plan.swept, "label"], {}  # type: ignore[var-annotated]
    for row in rows:
        members.setdefault(tuple(row[name] for name in names), []).append(row)
    summary = []
    for key, group in members.items():
        sound = [row for row in group if row["stop_reason"] != "diverged"]
        line = dict(zip(names, key, strict=True)) | {"runs": len(group), "diverged": len(group) - len(sound)}
        for measure in _MEASURES:
            values = [row[measure] for row in sound if row[measure] is not None and np.isfinite(row[measure])]
            line[f"{measure}_mean"] = float(np.mean(values)) if values else None
            line[f"{measure}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        summary.append(line)
    return summary


class _Job:
    """Measures one run. Neighbouring runs share a problem, so the last one is kept."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads
        self._last: tuple[Any, Any] = (None, None)

    def __call__(self, run: Run) -> Row:
        settings, problem = self._last
        if settings is not run.problem:
            problem = Simulation(run.problem).problem()
            self._last = (run.problem, problem)
        solver = Solver(run.solver, problem.geometry, self._threads)
        trial = run_trial(solver, problem.sinogram, None, lambda image: relative_error(image, problem.image))
        result = trial.result
        metrics = dict.fromkeys(("error", "psnr", "ssim")) if trial.diverged else image_metrics(result.x, problem.image)
        measured = metrics | {
            "best_error": trial.best_error if np.isfinite(trial.best_error) else None,
            "best_iteration": trial.best_iteration,
            "iterations": result.iterations,
            "stop_reason": result.stop_reason,
            "seconds": trial.seconds,
        }
        return {"key": run.key, "measured": measured}


def _check_runs(runs: list[Run]) -> None:
    """Find a bad setting now, and not hours into the sweep."""
    geometry = Simulation(runs[0].problem).geometry
    for run in {run.label: run for run in runs}.values():
        Solver(run.solver, geometry)


def _open_journal(folder: Path, journal: Journal, resume: bool, overwrite: bool) -> dict[str, Row]:
    path = folder / _JOURNAL
    entries = journal.read() if resume else []
    if entries:
        check_format_version(entries[0], path)
        return {entry["key"]: entry["measured"] for entry in entries[1:]}
    if path.exists() and not (overwrite or resume):
        raise InputError(
            f"{folder} already holds a study. Give --resume to continue it, or --overwrite to start again."
        )
    for name in _FILES:
        check_output(folder / name, overwrite)
    for name in (*_FILES, _JOURNAL):
        (folder / name).unlink(missing_ok=True)
    journal.append(stamp("study"))
    return {}


def _rows(
    plan: Study,
    job: _Job,
    done: dict[str, Row],
    keep: Callable[[Row], None],
    cluster: Cluster | None,
    progress: Progress,
) -> list[Row]:
    missing = list({run.key: run for run in plan.runs if run.key not in done}.values())
    files = {value for run in missing for value in run.simulate.values() if isinstance(value, Path)}
    if cluster and (problem := cluster.unseen(sorted(files))):
        raise InputError(problem)
    finished = len(plan.runs) - len(missing)
    progress.update("Running the study", finished, len(plan.runs))
    for entry in cluster.map(job, missing) if cluster else map(job, missing):
        keep(entry)
        done[entry["key"]], finished = entry["measured"], finished + 1
        progress.update("Running the study", finished, len(plan.runs))
    # A setting called "iterations" is the cap; the column of that name is what the run took.
    names = dict.fromkeys(name for run in plan.runs for name in run.reconstruct)
    return [
        {name: _cell(value) for name, value in run.simulate.items()}
        | {"label": run.label}
        | {name.replace("iterations", "max_iterations"): _cell(run.reconstruct.get(name)) for name in names}
        | done[run.key]
        for run in plan.runs
    ]


def _cell(value: Any) -> Any:
    value = value.name if isinstance(value, Path) else plain(value)
    return ":".join(map(str, value)) if isinstance(value, list) else value


def _plot(plan: Study, summary: list[Row]) -> Figure:
    """Draw the error against the option with the most values, with a panel for each value of the others."""

    def distinct(name: str, lines: Iterable[Row] = summary) -> list[Any]:
        return list(dict.fromkeys(line[name] for line in lines))

    across = max(plan.swept, key=lambda name: len(distinct(name)), default=None)
    others = [name for name in plan.swept if name != across]
    cases = list(itertools.islice(itertools.product(*map(distinct, others)), _LARGEST_PLOT))
    columns, labels = min(len(cases), 3), distinct("label")
    rows = -(-len(cases) // columns)
    figure = Figure((max(4.3 * columns, 7), 3.6 * rows + 0.8 + 0.2 * len(labels)), figures.DPI, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharey=True).flat)
    for panel in panels[len(cases) :]:
        panel.set_visible(False)
    values = distinct(across) if across else labels
    numeric = across is not None and all(type(value) in (int, float) for value in values)
    places = dict(zip(values, values if numeric else range(len(values)), strict=True))
    for panel, case in zip(panels, cases, strict=False):
        handles = []
        for index, label in enumerate(labels):
            lines = [s for s in summary if s["label"] == label and tuple(s[name] for name in others) == case]
            points = [(places[s[across or "label"]], s["error_mean"], s["error_std"] or 0) for s in lines]
            x, mean, spread = np.array(sorted(points, key=lambda point: point[0]), float).T
            look = {"marker": "osD^v<>"[index % 7], "linestyle": "-" if numeric else "none", "capsize": 3}
            handles.append(panel.errorbar(x, mean, spread, **look))
        if numeric and min(values) > 0 and max(values) >= 8 * min(values):
            panel.set_xscale("log")
            panel.minorticks_off()
        if across is None or len(values) <= 10:
            panel.set_xticks(
                list(places.values()),
                [f"{v:g}" if numeric else str(v) * bool(across) for v in values],
                **figures.LITERAL,
            )
        panel.set_xlabel((across or "").replace("_", " "))
        panel.set_title(
            ", ".join(f"{n} {v}" for n, v in zip(others, case, strict=True)), fontsize=10, **figures.LITERAL
        )
        figures.tidy(panel)
    panels[0].set_ylim(bottom=0)
    figure.supylabel("relative error (mean ± deviation over seeds)", fontsize=10)
    figure.suptitle(plan.name, **figures.LITERAL)
    unsound = {line["label"] for line in summary if line["diverged"]}
    figures.legend(figure, handles, [label + " (diverged runs left out)" * (label in unsound) for label in labels])
    return figure

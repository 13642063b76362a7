"""A sweep over problems or preparations, and methods: running it, and keeping what is done."""

import json
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.formats.record import check_format_version
from tomorecon.formats.writers import paper
from tomorecon.formats.writers.tables import write_csv
from tomorecon.planning.records import stamp
from tomorecon.running.cluster import connect
from tomorecon.running.files import Journal, PathLike, check_output, exclusive, staged, write_json, writing
from tomorecon.running.progress import Progress, showing
from tomorecon.settings.keywords import StudyKeywords
from tomorecon.settings.signatures import takes
from tomorecon.settings.study_options import StudySettings
from tomorecon.studies.curves import draw_curves, write_curves
from tomorecon.studies.definition import describe_definition, recorded_files, remove_outdated
from tomorecon.studies.engine import Manner, Sweep, check_runs
from tomorecon.studies.latex import write_summary
from tomorecon.studies.pictures import Pictures, choose_shown, draw
from tomorecon.studies.study_file import Study, read_study
from tomorecon.studies.study_plot import phase_diagram, plot
from tomorecon.studies.study_tables import Row, caveat_of, gather, make_rows, summarize, without_curves
from tomorecon.usercode.calling import UserCodeError

_JOURNAL = "runs.jsonl"
_SYNC_SECONDS = 0.5
_DOING = "Running the study"
_DEFINITION = "definition.toml"
_FIRST_FILES = ("runs.csv", "summary.csv", "plot.png", "runs.png", "notes.txt")  # of a study that has no record.json


@takes(StudySettings)
def study(
    input: PathLike | Mapping[str, Any], output: PathLike | None = None, **options: Unpack[StudyKeywords]
) -> list[Row]:
    """Run every method of a study on every problem of it, as ``tomorecon study`` does.

    Parameters
    ----------
    input : path or mapping
        A TOML file, or the same as a dict: ``{"simulate": {"views": [8, 16], "seed": "0:5"},
        "reconstruct": [{"method": "fbp"}, {"method": mine, "step": [0.5, 1.0]}]}``. The two sections take the
        options of `simulate` and of `reconstruct`'s method. In place of ``"simulate"`` may stand ``"scan"``, with
        ``input`` and the options of `prepare`, or ``"problem"``, with a list of `Problem`. Each list, range or vector
        is swept.
    output : path, optional
        A folder for the tables, the figures and the study's definition. Each run is kept there as it finishes.
    **options

    Returns
    -------
    list of dict
        One row for each run, in the study's order: its settings, then ``error``, ``psnr``, ``ssim``, your metrics,
        ``best_error``, ``best_iteration``, ``best_within``, ``iterations``, ``stop_reason`` and ``seconds``.
        ``best_error`` is the least among iterations 1 to ``best_within`` and the result. Lists of the values after
        each iteration follow, such as ``error_curve``. For a scan, the errors are those on held-out views, and compare
        only between rows with the same ``judged_on``. It has ``views_used`` and ``views_held_out`` in place of
        ``psnr`` and ``ssim``.

    Raises
    ------
    InputError
        For a bad setting, or if one of your functions fails. It then has the finished runs as its ``rows``.

    Examples
    --------
    >>> import tomorecon as tr
    >>> rows = tr.study({"simulate": {"size": 32, "views": [8, 24]}, "reconstruct": [{"method": "fbp"}]})
    >>> [row["views"] for row in rows]
    [8, 24]
    >>> rows[0]["error"] > rows[1]["error"]
    True
    """
    settings = StudySettings.parse(options)
    return run_study(read_study(input, report=settings.report), output, settings)


def run_study(plan: Study, output: PathLike | None, settings: StudySettings) -> list[Row]:
    """Like `study`, for one that has been read."""
    running, saving = settings.running, settings.writing
    if output is None and running.resume:
        raise InputError("resume needs the output folder of the study that is to be continued.")
    check_runs(plan.runs)
    with showing(saving.quiet) as progress, connect(running.scheduler) as cluster:
        sweep = Sweep(plan, Manner(threads=1 if cluster else running.threads), progress, cluster)
        try:
            if output is None:
                sweep.finish(_DOING, lambda entry: None)
            else:
                folder = Path(output)
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    with exclusive(folder / ".lock", folder):
                        _Folder(folder, plan, sweep, progress).finish(running.resume, saving.overwrite)
        except UserCodeError as error:
            kept = "" if output is None else f"are kept in {output}. Give --resume to continue"
            error.keep(make_rows(plan, sweep.done), kept)
            raise
        rows = make_rows(plan, sweep.done)
        for note in _notes(plan, sweep.done, rows):
            progress.say(note)
    for warning in gather(plan, sweep.done, "doubts"):
        warn(warning, stacklevel=4)
    return rows


def files_of(plan: Study) -> list[str]:
    """Return the names of the files that a finished study leaves."""
    names = ["runs.csv", "summary.csv", "summary.tex", "curves.csv"]
    names += [f"{figure}.{suffix}" for figure in _figures_of(plan) for suffix in paper.suffixes(plan.report.figures)]
    if plan.measured:
        names.append("notes.txt")
    if plan.text is not None:
        names.append(_DEFINITION)
    return [*names, "record.json"]


def _figures_of(plan: Study) -> list[str]:
    methods = [method for variant in plan.variants for method in variant.request.candidates]
    names = ["plot", "runs"]
    if not all(method.is_direct for method in methods):
        names.append("curves")
    if any("relaxation" in variant.request.given for variant in plan.variants):
        names.append("steps")
    if plan.success is not None and len(plan.swept) >= 2:
        names.append("phase")
    return names


class _Folder:
    """A study's output: the journal of its runs, and the tables and figures that are made from it."""

    def __init__(self, path: Path, plan: Study, sweep: Sweep, progress: Progress) -> None:
        self._path = path
        self._plan = plan
        self._sweep = sweep
        self._progress = progress
        self._journal = Journal(path / _JOURNAL)
        self._pictures = Pictures(path / ".images")
        self._synced_at = time.monotonic()

    def finish(self, resume: bool, overwrite: bool) -> None:
        entries = self._journal.read() if resume else []
        if entries:
            self._resume(entries, overwrite)
        else:
            self._begin(overwrite, may_have_journal=overwrite or resume)
        self._write_definition()
        self._sweep.finish(_DOING, self._keep, {run.key for run in choose_shown(self._plan)})
        self._write_results()

    def _keep(self, entry: Row) -> None:
        if "picture" in entry:
            self._pictures.save(entry["key"], entry.pop("picture"))
        # Waiting for the disk would take as long as a small run. Without that, only a power cut can lose the entry.
        if time.monotonic() - self._synced_at > _SYNC_SECONDS:
            self._journal.append(entry)
            self._synced_at = time.monotonic()
        else:
            with (self._path / _JOURNAL).open("a", encoding="utf-8", newline="\n") as file:
                file.write(json.dumps(entry) + "\n")

    def _resume(self, entries: list[Row], overwrite: bool) -> None:
        plan, sweep = self._plan, self._sweep
        check_format_version(entries[0], self._path / _JOURNAL)
        if not self._pictures.folder.exists():  # then no study drew it
            check_output(self._path / "runs.png", overwrite)
        for name in files_of(plan):
            if name not in (*_FIRST_FILES, *recorded_files(self._path)):  # then it would be the user's own
                check_output(self._path / name, overwrite)
        sweep.done = {entry["key"]: entry for entry in entries[1:]}
        sweep.manner = replace(sweep.manner, default_is_sirt=entries[0]["format_version"] <= 2)
        keys = {run.key for run in plan.runs}
        if plan.unknown:
            names = " and ".join(plan.unknown)
            self._progress.say(f"It cannot be known whether {names} has changed, so its runs are computed again.")
        elif (stale := sweep.done.keys() - keys) and keys - sweep.done.keys():
            self._progress.say(f"Passing over {len(stale)} saved runs, whose input or settings have changed.")

    def _begin(self, overwrite: bool, may_have_journal: bool) -> None:
        if (self._path / _JOURNAL).exists() and not may_have_journal:
            raise InputError(
                f"{self._path} already holds a study. Give --resume to continue it, or --overwrite to start again."
            )
        names = files_of(self._plan)
        for name in names:
            check_output(self._path / name, overwrite)
        for name in {*names, _JOURNAL} - {_DEFINITION, "record.json"}:  # the first may be the study's own file
            (self._path / name).unlink(missing_ok=True)
        self._pictures.clear()
        self._journal.append(stamp("study"))

    def _write_definition(self) -> None:
        plan = self._plan
        names = files_of(plan)
        remove_outdated(self._path, names)
        with staged(self._path, "record.json") as scratch:
            if plan.text is not None:
                (scratch / _DEFINITION).write_text(plan.text, encoding="utf-8", newline="")
            write_json(scratch / "record.json", stamp("study") | describe_definition(plan) | {"files": names})

    def _write_results(self) -> None:
        plan, done = self._plan, self._sweep.done
        rows = make_rows(plan, done)
        by_key = {run.key: row for run, row in zip(plan.runs, rows, strict=True)}
        shown = choose_shown(plan, by_key)
        lacking = {run.key: run for run in shown if self._pictures.load(run.key) is None}
        if lacking:
            self._progress.say(f"Repeating {len(lacking)} of the runs, whose images were not kept.")
        for entry in self._sweep.compute(list(lacking.values()), set(lacking)):
            self._pictures.save(entry["key"], entry["picture"])
        images = [(run, picture) for run in shown if (picture := self._pictures.load(run.key)) is not None]
        summary, caveat = summarize(plan, rows), caveat_of(plan, rows)
        drawings = {
            "plot": lambda: plot(plan, summary, caveat),
            "curves": lambda: draw_curves(plan, rows, "error"),
            "steps": lambda: draw_curves(plan, rows, "relaxation_times_rho"),
            "phase": lambda: phase_diagram(plan, summary),
        }
        with staged(self._path, "runs.csv") as scratch:
            write_csv(scratch / "runs.csv", without_curves(rows))
            write_csv(scratch / "summary.csv", summary)
            write_summary(scratch / "summary.tex", plan, summary)
            write_curves(scratch / "curves.csv", plan, rows)
            for name in drawings.keys() & _figures_of(plan):
                paper.save(scratch / name, drawings[name], plan.report.figures, plan.name)
            draw(scratch / "runs", plan, images, by_key, caveat)
            if plan.measured:
                warnings = [f"Warning: {warning}" for warning in gather(plan, done, "doubts")]
                text = "\n".join([*_notes(plan, done, rows), *warnings, ""])
                (scratch / "notes.txt").write_text(text, encoding="utf-8", errors="backslashreplace")


def _notes(plan: Study, entries: Mapping[str, Row], rows: list[Row]) -> list[str]:
    return [*gather(plan, entries, "notes"), *filter(None, [caveat_of(plan, rows)])]

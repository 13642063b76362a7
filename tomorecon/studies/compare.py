"""Methods side by side: a study of one problem, whose runs are judged by their best iterate."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Unpack

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.filters.denoising import HALO as DENOISING_HALO
from tomorecon.methods.own import own_parameters, split_own_options
from tomorecon.methods.table import METHODS
from tomorecon.planning.records import describe_findings, describe_geometry, stamp
from tomorecon.running.files import PathLike, check_output, staged, writing
from tomorecon.running.progress import showing
from tomorecon.settings.keywords import CompareKeywords
from tomorecon.settings.method_options import TuningOptions
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.signatures import takes
from tomorecon.settings.study_options import CompareSettings, ProblemSettings
from tomorecon.settings.values import flag, json_safe
from tomorecon.simulation.problems import Problem
from tomorecon.studies import report
from tomorecon.studies.cases import Case, model_of
from tomorecon.studies.contenders import listed_methods, tables_of, variants_of
from tomorecon.studies.definition import describe_definition, remove_outdated
from tomorecon.studies.engine import Manner, Sweep, check_runs
from tomorecon.studies.metrics import own_metrics
from tomorecon.studies.study_file import Study, make_runs
from tomorecon.studies.study_tables import Row, make_rows
from tomorecon.studies.subjects import Measured, OnMatrix, Subject, held_out, subject_of
from tomorecon.studies.sweeps import SEEDS, values_of
from tomorecon.studies.verdict import rank_of
from tomorecon.usercode.calling import UserCodeError
from tomorecon.workflows.inputs import implied_options, open_input
from tomorecon.workflows.simulate import Simulation

# As in the paper for a phantom. Methods with a prior, and the user's, keep their own cap.
_PHANTOM_ITERATIONS, _SCAN_ITERATIONS = 40, 100


@takes(CompareSettings, ProblemSettings, ScanSettings)
def compare(
    input: Any = None, output: PathLike | None = None, **options: Unpack[CompareKeywords]
) -> list[dict[str, Any]]:
    """Run methods × relaxation rules × constraints on one problem, as ``tomorecon compare`` does.

    A method may be a function of your own, as in `reconstruct`. Each gets the options that it can honour. A list of
    values for any option of a method is swept.

    Parameters
    ----------
    input : path, Scan, array_like or Problem, optional
        A measured scan. Its middle slice is used, and ranked by the error on held-out views: every fifth, or
        those that `views` leaves out. A `Problem` is ranked by the error against its true image.
        Without an input, a phantom is simulated: by default `head_problem` with 5% noise.
    output : path, optional
        A folder for ``report.html``, the tables, the figures and ``record.json``.
    **options

    Returns
    -------
    list of dict
        One row for each run, the best first, with the columns of ``results.csv``. Lists of the values after each
        iteration follow, such as ``error_curve``.

    Raises
    ------
    InputError
        For a bad setting, or if one of your functions fails. It then has the finished runs as its ``rows``.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> rows = tr.compare(problem, method="sart", relaxation="constant", constraint="none,nonneg", iterations=20)
    >>> [row["constraint"] for row in rows]
    ['nonneg', 'none']
    """
    given = {name: value for name, value in options.items() if value is not None}
    methods = listed_methods(given, is_scan=not isinstance(input, Problem | None))
    settings, of_methods = _parse(dict(options), methods, input)
    folder = None if output is None else Path(output)
    if folder is not None:
        _check_folder(folder, report.files_of(settings.report), settings.writing.overwrite)
    with showing(settings.writing.quiet) as progress:
        opened = _open(input, given, methods)
        subject = opened.subject
        variants = variants_of(tables_of(methods, of_methods, opened.iterations), opened.model)
        plan = Study(
            name=settings.chosen.name or "Comparison of methods",
            runs=make_runs([Case(subject, {}, {}, "")], lambda case: variants, {}),
            measured=subject.truth is None,
            report=settings.report,
            metrics=own_metrics(settings.report.metrics, of_methods),
            definition=given,
        )
        check_runs(plan.runs)
        facts: list[str] = []

        def tell(notes: Sequence[str]) -> None:
            for note in (note for note in notes if note not in facts):
                facts.append(note)
                progress.say(note)

        tell([*opened.facts, *map(str, subject.findings)])
        sweep = Sweep(plan, Manner(by_best_iterate=True), progress)
        try:
            sweep.finish("Comparing", lambda entry: tell(entry["notes"]))
        except UserCodeError as error:
            rows = _conclude(plan, sweep.done, subject, facts, folder) if sweep.done else []
            error.keep(rows, "" if folder is None else f"are reported in {folder}")
            raise
        return _conclude(plan, sweep.done, subject, facts, folder)


def _conclude(
    plan: Study, entries: Mapping[str, Row], subject: Subject, facts: list[str], folder: Path | None
) -> list[Row]:
    """Return the rows of the runs that are done, the best first, and write their report."""
    plan = replace(plan, runs=[run for run in plan.runs if run.key in entries])
    rows = make_rows(plan, entries)
    for row in rows:
        row.pop("judged_on", None)
        row["label"] = row.pop("label")
    if folder is not None:
        names = report.files_of(plan.report)
        geometry = {"type": "matrix", "shape": list(subject.matrix.shape)} if isinstance(subject, OnMatrix) else None
        record = stamp("comparison") | {
            "settings": {name: json_safe(value) for name, value in plan.definition.items()},
            **describe_definition(plan),
            "geometry": describe_geometry(subject.geometry) if subject.geometry else geometry,
            "facts": facts,
            **describe_findings(subject.findings),
            "files": names,
        }
        remove_outdated(folder, names)
        planes = [entries[run.key]["planes"] for run in plan.runs]
        with staged(folder, "report.html") as scratch:
            report.write(scratch, plan, rows, planes, subject.truth, record)
    return sorted(rows, key=rank_of)


def _check_folder(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse now an output that could not be written in the end. Nothing is left behind."""
    with writing(folder):
        for name in names:
            check_output(folder / name, overwrite)
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists() or each.is_symlink())
        tempfile.TemporaryFile(dir=nearest).close()


def _parse(given: dict[str, Any], methods: Sequence[Any], source: Any) -> tuple[CompareSettings, dict[str, Any]]:
    """Return the comparison's own settings, and the options of its methods as they were given.

    Options that are for another kind of input are refused.
    """
    groups = (CompareSettings, ProblemSettings, ScanSettings)
    of_methods = {"relaxation", "constraint", "stop", *TuningOptions.declared()}
    declared = [name for group in groups for name in group.declared()]
    for function in filter(callable, methods):
        of_methods |= split_own_options(given | {"method": function}, declared)[1].keys()
    rest = {name: value for name, value in given.items() if name not in of_methods}
    for name in rest.keys() - set(declared):
        own = [parameter for function in filter(callable, methods) for parameter in own_parameters(function)]
        raise unknown("option", name, dict.fromkeys([*declared, *own]))
    if source is None:
        known, why = ProblemSettings.declared(), "applies to a measured scan, and none was named"
    elif isinstance(source, Problem):
        known, why = {}, "does not apply to a Problem, whose data are already made"
    else:
        known, why = ScanSettings.declared(), "describes a phantom, but a scan was named"
    known |= CompareSettings.declared()
    if misplaced := sorted(name for name, value in rest.items() if name not in known and _is_set(value)):
        raise InputError(f"{flag(misplaced[0])} {why}.")
    if any(len(values_of(name, rest.get(name))) > 1 for name in SEEDS):
        raise InputError("A comparison is of one problem. For several seeds, and a verdict on them, use a study.")
    asked = {name: value for name, value in given.items() if name in of_methods and value is not None}
    return CompareSettings.pick(rest), asked


def _is_set(value: Any) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == 0)


class _Opened(NamedTuple):
    """What the methods are tried on, what to say of it, and the settings that are usual for it."""

    subject: Subject
    facts: list[str]
    model: str | None
    iterations: int


def _open(source: Any, given: Mapping[str, Any], methods: Sequence[Any]) -> _Opened:
    if isinstance(source, Problem):
        subject = subject_of(source)
        model = None if isinstance(subject, OnMatrix) else model_of(source) or "linear"
        return _Opened(subject, [f"Data: {source.note}"] if source.note else [], model, _PHANTOM_ITERATIONS)
    if source is None:
        is_noiseless = "noise" not in given and "photons" not in given
        return _simulate(ProblemSettings.pick({**given, "noise": 0.05} if is_noiseless else given))
    settings = ScanSettings.pick(implied_options(source, None) | dict(given))
    scan = open_input(source, None, settings)
    held = held_out(scan.shape[1], [settings.preparing.views])
    halos = [METHODS[name].halo for name in methods if isinstance(name, str) and name in METHODS]
    measured = Measured(scan, settings, held, [*halos, DENOISING_HALO])
    split = f"Solved with {measured.n_used} views, and judged on the other {measured.n_held}"
    return _Opened(measured, [measured.source, split, *measured.facts], "linear", _SCAN_ITERATIONS)


def _simulate(settings: ProblemSettings) -> _Opened:
    chosen = settings.content
    phantom = "head" if chosen.phantom is None else chosen.phantom
    if isinstance(phantom, str) and phantom == "head" and not settings.layout.changed() and not chosen.preset:
        settings = replace(settings, content=replace(chosen, preset="paper"))
    problem = Simulation(settings).problem()
    noise = f"Poisson, {chosen.photons:g} photons" if chosen.photons else f"Gaussian, {chosen.noise:.1%}"
    name = Path(phantom).name if isinstance(phantom, str | Path) else "an array"
    facts = [f"Phantom: {name}", f"Data: {problem.note}", f"Noise: {noise}, seed {chosen.seed}"]
    return _Opened(subject_of(problem), facts, "line" if settings.content.preset else "linear", _PHANTOM_ITERATIONS)

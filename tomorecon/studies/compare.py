"""Methods side by side, on a phantom or on a measured scan."""

import itertools
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose, unknown
from tomorecon.methods.method import Ending, Method
from tomorecon.methods.request import make_request
from tomorecon.methods.solver import make_solver, remarks_on
from tomorecon.methods.table import AUTO, METHODS
from tomorecon.planning.records import describe_findings, describe_geometry, stamp
from tomorecon.plotting.drawing import three_planes
from tomorecon.projection.fbp import FBP_MODELS
from tomorecon.reporting.wording import all_worded
from tomorecon.running.files import PathLike, check_output, staged, writing
from tomorecon.running.progress import showing
from tomorecon.settings.keywords import CompareKeywords
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.signatures import takes
from tomorecon.settings.study_options import CompareSettings, ComparisonOptions, ProblemSettings
from tomorecon.settings.values import check_names, flag, json_safe, number_or_other
from tomorecon.simulation.problems import Problem, head_geometry
from tomorecon.solvers.rules.weighting import WEIGHTINGS
from tomorecon.studies import report
from tomorecon.studies.metrics import image_metrics
from tomorecon.studies.subjects import Measured, Simulated, Subject, Task, held_out
from tomorecon.studies.trials import run_trial
from tomorecon.workflows.inputs import implied_options, open_input
from tomorecon.workflows.simulate import Simulation

# As in the paper for a phantom. Methods with a prior keep their own cap.
_PHANTOM_ITERATIONS, _SCAN_ITERATIONS = 40, 100


@takes(CompareSettings, ProblemSettings, ScanSettings)
def compare(
    input: Any = None, output: PathLike | None = None, **options: Unpack[CompareKeywords]
) -> list[dict[str, Any]]:
    """Run methods × relaxation rules × constraints on one problem, as ``tomorecon compare`` does.

    Parameters
    ----------
    input : path, Scan, array_like or Problem, optional
        A measured scan. Its middle slice is used, and ranked by the error on held-out views: every fifth, or
        those that `views` leaves out. A `Problem` is ranked by the error against its true image.
        Without an input, a phantom is simulated: by default `head_problem` with 5% noise.
    output : path, optional
        A folder for ``report.html``, ``results.csv``, the figures and ``record.json``.
    **options

    Returns
    -------
    list of dict
        One row for each run, the best first, with the columns of ``results.csv``.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> rows = tr.compare(problem, method="sart", relaxation="constant", constraint="none,nonneg", iterations=20)
    >>> [row["constraint"] for row in rows]
    ['nonneg', 'none']
    """
    settings = _parse(options, input)
    chosen, saving = settings.chosen, settings.writing
    if output is not None:
        _check_folder(Path(output), saving.overwrite)
    listed = chosen.method or (*["default"] * (not isinstance(input, Problem | None)), *WEIGHTINGS)
    methods = {
        name: choose("method", name, {**METHODS, "default": METHODS["sart"], AUTO: METHODS["tv"]}) for name in listed
    }
    with showing(saving.quiet) as progress:
        subject, facts, defaults = _open(input, options, methods)
        variants = list(_variants(chosen, methods, defaults, settings.tuning.changed()))
        for _, variant in variants:  # find a bad setting before any long work
            solver = make_solver(make_request(variant), subject.geometry)
            facts += [f"Assumed {remark}" for remark in all_worded(remarks_on(solver, subject.geometry))]
        facts = list(dict.fromkeys([*facts, *map(str, subject.findings)]))
        for fact in facts:
            progress.say(fact)
        entries = []
        for done, (names, variant) in enumerate(variants):
            progress.update("Comparing", done, len(variants))
            task = subject.task(make_request(variant))
            for fact in (fact for guess in task.guesses if (fact := f"Assumed {guess}") not in facts):
                facts.append(fact)
                progress.say(fact)
            entries.append(_run(names, variant, task, subject))
        progress.update("Comparing", len(variants), len(variants))
        ranked = sorted(entries, key=lambda entry: (entry.trial.diverged, entry.trial.best_error))
        if output is not None:
            record = stamp("comparison") | {
                "settings": {name: json_safe(value) for name, value in options.items() if value is not None},
                "geometry": describe_geometry(subject.geometry),
                "facts": facts,
                **describe_findings(subject.findings),
            }
            truth = None if subject.truth is None else _planes(subject.truth)
            with staged(Path(output), "report.html") as scratch:
                report.write(scratch, chosen.name or "Comparison of methods", entries, ranked, truth, record)
    return [entry.row for entry in ranked]


def _check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse now an output that could not be written in the end. Nothing is left behind."""
    with writing(folder):
        for name in report.FILES:
            check_output(folder / name, overwrite)
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists() or each.is_symlink())
        tempfile.TemporaryFile(dir=nearest).close()


def _run(names: dict[str, str], variant: SolverSettings, task: Task, subject: Subject) -> report.Entry:
    trial = run_trial(task)
    stopped = trial.result  # a method with a prior needs no early stop
    method = task.solver.method
    if method.ending is Ending.EARLY_STOP and not trial.diverged:
        unaided = variant.changed() | {"stop": "auto", "iterations": method.options["iterations"]}
        stopped = subject.task(make_request(SolverSettings.pick(unaided))).run()
    error = "error" if subject.truth is not None else "held_out_error"
    row: dict[str, Any] = {**names, error: trial.best_error, "best_iteration": trial.best_iteration}
    if subject.truth is not None:
        row |= image_metrics(trial.best_image, subject.truth)
    row |= {
        "auto_error": None if trial.diverged else task.error_of(stopped.x),
        "auto_iteration": None if trial.diverged else stopped.iterations,
        "seconds": trial.seconds,
        "stop_reason": trial.result.stop_reason,
    }
    slim = replace(trial, best_image=np.empty(0), result=replace(trial.result, x=np.empty(0)))
    return report.Entry(row, slim, _planes(task.crop(trial.best_image)))


def _planes(x: Array) -> list[Array]:
    """Return an image, or the planes that stand for a volume in the report."""
    return [plane.copy() for plane in (three_planes(x.__getitem__, len(x)) if x.ndim == 3 else [x])]


def _variants(
    chosen: ComparisonOptions, methods: Mapping[str, Method], usual: Mapping[str, Any], tuning: dict[str, Any]
) -> Iterator[tuple[dict[str, str], SolverSettings]]:
    """Yield each combination once. A method gets the rules, constraints and settings that it can honour."""
    rules = [number_or_other("relaxation", rule) for rule in chosen.relaxation or ("psi2", "optimal")]
    constraints = {name: _constraint(name) for name in chosen.constraint or ("none", "nonneg")}
    asked = {name: name for name in tuning} | ({"relaxation": "relaxation"} if chosen.relaxation else {})
    if chosen.constraint and set(constraints) != {"none"}:
        asked["constraint"] = "nonneg"
    for name, ability in asked.items():
        if not any(method.takes(ability) for method in methods.values()):
            raise InputError(f"None of the methods {', '.join(methods)} can honour {flag(name)}.")
    for name, method in methods.items():
        # Rules by name are SIRT's. Other methods that have a λ take only numbers.
        usable = [rule for rule in rules if method.takes("momentum" if isinstance(rule, str) else "relaxation")]
        defaults = (
            {"stop": "none", **usual}
            if method.ending is Ending.EARLY_STOP and name != "default"
            else {"model": usual["model"]}
        )
        settings = {key: value for key, value in (defaults | tuning).items() if method.takes(key)}
        if method.is_direct and settings["model"] not in FBP_MODELS:
            del settings["model"]
        if name == "default":
            usable = []
        else:
            settings["method"] = name
        limits = constraints if method.takes("nonneg") else {"none": {}}
        for rule, (label, limit) in itertools.product(dict.fromkeys(usable) or [None], limits.items()):
            names = {"method": name, "relaxation": f"{rule:g}" if isinstance(rule, float) else rule or ""}
            variant = SolverSettings.parse({"relaxation": rule, **settings, **limit})
            yield names | {"constraint": label}, variant


def _constraint(name: Any) -> dict[str, Any]:
    if isinstance(name, str) and name.startswith("box:"):
        return {"box": name.split(":")[1:]}
    if name not in ("none", "nonneg"):
        raise unknown("constraint", name, ["none", "nonneg", "box:LO:HI"])
    return {"nonneg": name == "nonneg"}


def _parse(given: Mapping[str, Any], source: Any) -> CompareSettings:
    """Return the comparison's own settings, and refuse those that are for another kind of input."""
    check_names(given, CompareSettings, ProblemSettings, ScanSettings)
    if source is None:
        known, why = ProblemSettings.declared(), "applies to a measured scan, and none was named"
    elif isinstance(source, Problem):
        known, why = {}, "does not apply to a Problem, whose data are already made"
    else:
        known, why = ScanSettings.declared(), "describes a phantom, but a scan was named"
    known |= CompareSettings.declared()
    if misplaced := sorted(name for name in given if name not in known and given[name] not in (None, False)):
        raise InputError(f"{flag(misplaced[0])} {why}.")
    return CompareSettings.pick(given)


def _open(
    source: Any, given: Mapping[str, Any], methods: Mapping[str, Method]
) -> tuple[Subject, list[str], dict[str, Any]]:
    """Return what the methods are tried on, what to say of it, and the settings that are usual for it."""
    if isinstance(source, Problem):
        problem, facts = source, [f"Data: {source.note}"]
        standard = describe_geometry(source.geometry) == describe_geometry(head_geometry())
    elif source is None:
        noiseless = given.get("noise") is None and given.get("photons") is None
        problem, facts, standard = _simulate(ProblemSettings.pick({**given, "noise": 0.05} if noiseless else given))
    else:
        options = {name: value for name, value in given.items() if value is not None}
        settings = ScanSettings.pick(implied_options(source, None) | options)
        scan = open_input(source, None, settings)
        held = held_out(scan.shape[1], [settings.preparing.views])
        subject = Measured(scan, settings, held, [method.halo for method in methods.values()])
        split = f"Solved with {subject.n_used} views, and judged on the other {subject.n_held}"
        return subject, [subject.source, split, *subject.facts], {"model": "linear", "iterations": _SCAN_ITERATIONS}
    return Simulated(problem), facts, {"model": "line" if standard else "linear", "iterations": _PHANTOM_ITERATIONS}


def _simulate(settings: ProblemSettings) -> tuple[Problem, list[str], bool]:
    """Return the problem, what to say of it, and whether it is the head problem."""
    chosen = settings.content
    is_head = chosen.phantom is None or (isinstance(chosen.phantom, str) and chosen.phantom == "head")
    standard = is_head and not settings.layout.changed()
    problem = Simulation(settings, head_geometry() if standard else None).problem()
    noise = f"Poisson, {chosen.photons:g} photons" if chosen.photons else f"Gaussian, {chosen.noise:.1%}"
    name = "head" if is_head else Path(chosen.phantom).name if isinstance(chosen.phantom, str | Path) else "an array"
    return problem, [f"Phantom: {name}", f"Data: {problem.note}", f"Noise: {noise}, seed {chosen.seed}"], standard

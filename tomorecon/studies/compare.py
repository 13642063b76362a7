"""Methods side by side, on a phantom or on a measured scan."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, choose, unknown
from tomorecon.geometry.base import Geometry
from tomorecon.planning.cone import part_for, prepare_rows
from tomorecon.planning.methods import METHODS
from tomorecon.planning.plan import make_plan, open_scan
from tomorecon.planning.records import describe_geometry, stamp
from tomorecon.planning.solver import Solver
from tomorecon.projection.fbp import FBP_MODELS
from tomorecon.projection.projector import Projector
from tomorecon.running.files import PathLike, check_output, staged
from tomorecon.running.progress import showing
from tomorecon.settings import options as groups
from tomorecon.settings.keywords import CompareKeywords
from tomorecon.settings.signatures import takes
from tomorecon.settings.values import check_names, flag, number_or_other, plain
from tomorecon.simulation.problems import head_geometry
from tomorecon.solvers.rules.weighting import WEIGHTINGS
from tomorecon.studies import report
from tomorecon.studies.metrics import image_metrics, relative_error
from tomorecon.studies.trials import run_trial
from tomorecon.threads import thread_count
from tomorecon.workflows.simulate import Simulation

_HOLD_OUT_EVERY = 5


@dataclass(frozen=True)
class _Subject:
    """The data to solve for, and how to judge an image."""

    geometry: Geometry
    sinogram: Array
    bad: Array | None
    error_of: Callable[[Array], float]
    truth: Array | None
    facts: list[str]
    crop: Callable[[Array], Array] = np.asarray
    model: str = "linear"
    iterations: int = 40  # as in the paper; methods with a prior keep their own cap


@takes(groups.CompareSettings, groups.ProblemSettings, groups.ScanSettings)
def compare(
    input: Any = None, output: PathLike | None = None, **options: Unpack[CompareKeywords]
) -> list[dict[str, Any]]:
    """Run methods × relaxation rules × constraints on one problem, as ``tomorecon compare`` does.

    Parameters
    ----------
    input : path, Scan or array_like, optional
        A measured scan. Its middle slice is used, and ranked by the error on held-out views: every fifth, or
        those that `views` leaves out. Without it, a phantom is simulated: by default `head_problem` with 5% noise.
    output : path, optional
        A folder for ``report.html``, ``results.csv``, the figures and ``record.json``.
    **options

    Returns
    -------
    list of dict
        One row for each run, the best first, with the columns of ``results.csv``.
    """
    settings, data = _parse(options, measured=input is not None)
    chosen, writing = settings.chosen, settings.writing
    for name in report.FILES if output is not None else ():
        check_output(Path(output or "") / name, writing.overwrite)
    with showing(writing.quiet) as progress:
        subject = _scan_subject(input, data) if isinstance(data, groups.ScanSettings) else _phantom_subject(data)
        variants = list(_variants(chosen, settings.tuning.changed(), subject))
        notes = dict.fromkeys(f"Assumed {note}" for _, solver in variants for note in solver.notes())
        facts = [*subject.facts, *notes]
        for fact in facts:
            progress.say(fact)
        entries = []
        for done, (names, solver) in enumerate(variants):
            progress.update("Comparing", done, len(variants))
            entries.append(_run(names, solver, subject))
        progress.update("Comparing", len(variants), len(variants))
        ranked = sorted(entries, key=lambda entry: (entry.trial.diverged, entry.trial.best_error))
        rows = [entry.row for entry in ranked]
        if output is not None:
            record = stamp("comparison") | {
                "settings": {name: plain(value) for name, value in options.items() if value is not None},
                "geometry": describe_geometry(subject.geometry),
                "facts": facts,
            }
            truth = None if subject.truth is None else _middle(subject.truth)
            with staged(Path(output), "report.html") as scratch:
                report.write(scratch, chosen.name or "Comparison of methods", entries, rows, truth, record)
    return rows


def _run(names: dict[str, str], solver: Solver, subject: _Subject) -> report.Entry:
    trial = run_trial(solver, subject.sinogram, subject.bad, subject.error_of)
    stopped = trial.result  # a method with a prior needs no early stop
    if cap := solver.method.cap:
        stopped = solver.solve(subject.sinogram, subject.bad, stop="auto", iterations=cap)
    error = "error" if subject.truth is not None else "held_out_error"
    row: dict[str, Any] = {**names, error: trial.best_error, "best_iteration": trial.best_iteration}
    if subject.truth is not None:
        row |= image_metrics(trial.best_image, subject.truth)
    row |= {
        "auto_error": None if trial.diverged else subject.error_of(stopped.x),
        "auto_iteration": None if trial.diverged else stopped.iterations,
        "seconds": trial.seconds,
        "stop_reason": trial.result.stop_reason,
    }
    return report.Entry(
        row,
        replace(trial, best_image=_middle(subject.crop(trial.best_image)), result=replace(trial.result, x=np.empty(0))),
    )


def _middle(image: Array) -> Array:
    """Return an image, or the slice that stands for a volume in the report."""
    return image[len(image) // 2].copy() if image.ndim == 3 else image


def _variants(
    chosen: groups.ComparisonOptions, tuning: dict[str, Any], subject: _Subject
) -> Iterator[tuple[dict[str, str], Solver]]:
    """Yield each combination once. A method gets the rules, constraints and settings that it can honour."""
    listed = chosen.method or (*["default"] * (subject.truth is None), *WEIGHTINGS)
    methods = {name: choose("method", name, {**METHODS, "default": METHODS["sart"]}) for name in listed}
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
        defaults = {"model": subject.model} | ({"stop": "none", "iterations": subject.iterations} if method.cap else {})
        settings = {key: value for key, value in (defaults | tuning).items() if method.takes(key)}
        if not method.iterative and settings["model"] not in FBP_MODELS:
            del settings["model"]
        if name == "default":
            usable = []
        else:
            settings["method"] = name
        limits = constraints if method.takes("nonneg") else {"none": {}}
        for rule, (label, limit) in itertools.product(dict.fromkeys(usable) or [None], limits.items()):
            names = {"method": name, "relaxation": f"{rule:g}" if isinstance(rule, float) else rule or ""}
            variant = groups.SolverSettings.parse({"relaxation": rule, **settings, **limit})
            yield names | {"constraint": label}, Solver(variant, subject.geometry)


def _constraint(name: Any) -> dict[str, Any]:
    if isinstance(name, str) and name.startswith("box:"):
        return {"box": name.split(":")[1:]}
    if name not in ("none", "nonneg"):
        raise unknown("constraint", name, ["none", "nonneg", "box:LO:HI"])
    return {"nonneg": name == "nonneg"}


def _parse(given: Mapping[str, Any], measured: bool) -> tuple[groups.CompareSettings, Any]:
    """Return the comparison's own settings, and those of its scan or its phantom."""
    check_names(given, groups.CompareSettings, groups.ProblemSettings, groups.ScanSettings)
    kind = groups.ScanSettings if measured else groups.ProblemSettings
    known = kind.declared() | groups.CompareSettings.declared()
    if misplaced := sorted(name for name in given if name not in known and given[name] not in (None, False)):
        why = (
            "describes a phantom, but a scan was named"
            if measured
            else "applies to a measured scan, and none was named"
        )
        raise InputError(f"{flag(misplaced[0])} {why}.")
    noiseless = given.get("noise") is None and given.get("photons") is None
    return groups.CompareSettings.pick(given), kind.pick({**given, "noise": 0.05} if noiseless else given)


def _phantom_subject(settings: groups.ProblemSettings) -> _Subject:
    chosen = settings.content
    is_head = chosen.phantom is None or (isinstance(chosen.phantom, str) and chosen.phantom == "head")
    standard = is_head and not settings.layout.changed()
    problem = Simulation(settings, head_geometry() if standard else None).problem()
    noise = f"Poisson, {chosen.photons:g} photons" if chosen.photons else f"Gaussian, {chosen.noise:.1%}"
    name = "head" if is_head else Path(chosen.phantom).name if isinstance(chosen.phantom, str | Path) else "an array"
    facts = [f"Phantom: {name}", f"Data: {problem.note}", f"Noise: {noise}, seed {chosen.seed}"]
    return _Subject(
        problem.geometry,
        problem.sinogram,
        None,
        lambda image: relative_error(image, problem.image),
        problem.image,
        facts,
        model="line" if standard else "linear",
    )


def _scan_subject(source: Any, settings: groups.ScanSettings) -> _Subject:
    every_view = replace(settings, preparing=replace(settings.preparing, views=slice(None)))
    plan = make_plan(open_scan(source, settings), every_view)
    middle, geometry = len(plan.slices) // 2, plan.geometry
    wanted, own, judged = plan.slices[middle : middle + 1], np.s_[:], np.array(True)
    if plan.joined:  # the slices around it are solved too, and the rows that cross only those are the judge
        part = part_for(plan, wanted, iterative=True)
        geometry, (sinogram, bad, _) = part.geometry, prepare_rows(plan, part.rows, thread_count())
        judged = np.isin(part.rows, part_for(plan, wanted, iterative=False).rows)[:, None, None]
        own = part.own(wanted)
    else:
        sinogram, bad = (values[0] for values in plan.prepare(wanted)[:2])
    used = np.isin(plan.views, np.arange(plan.scan.shape[1])[settings.preparing.views])
    if used.all():
        used[_HOLD_OUT_EVERY // 2 :: _HOLD_OUT_EVERY] = False
    if used.all() or not used.any():
        raise InputError(
            f"Ranking needs views to solve with and views to hold out, but {used.sum()} of {len(used)} are used."
        )
    predictor, good = Projector(geometry.select_views(~used)), ~bad[..., ~used, :] & judged
    measured = sinogram[..., ~used, :][good]
    facts = [
        f"Scan: {plan.scan.path.name}, slice {plan.slices[middle]}",
        f"Solved with {used.sum()} views, and judged on the other {(~used).sum()}",
        *(f"Assumed {guess}" for guess in plan.guesses),
        *plan.doubts,
    ]
    return _Subject(
        geometry.select_views(used),
        sinogram[..., used, :],
        bad[..., used, :],
        lambda image: relative_error(predictor.project(image)[good], measured),
        None,
        facts,
        lambda image: plan.crop(image[own]),
        iterations=100,
    )

"""The one iteration loop. A solver is a generator of steps; stopping, history and safety are here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, finite_array
from tomorecon.errors.checks import check_integer
from tomorecon.errors.warning import warn
from tomorecon.solvers.engine.divergence import Watch
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.result import History, Result, overall_reason
from tomorecon.solvers.rules.stop_rule import Pace, StopRule, Verdict
from tomorecon.solvers.rules.stopping import Stop, make_stop_rules

Callback: TypeAlias = Callable[[int, Array], object]
_OVERHANG = (
    "The object runs out of the top or bottom of the view, on rays that leave the volume, so its end slices will be "
    "too bright. Give the geometry more slices and crop the result, or use reconstruct, which does that."
)


@dataclass
class Ticker:
    """A callback that only reports progress, so a solver need not do extra work for it."""

    report: Callable[[float, Array], object]

    def __call__(self, k: float, x: Array) -> None:
        self.report(k, x)


@dataclass
class Iterate:
    """One iteration's outcome, for every slice. The solver must leave these arrays alone from then on."""

    x: Array
    residual: Array  # b - A x on every ray, whatever its weight
    series: dict[str, Array] = field(default_factory=dict)  # values for `History`, one for each slice
    converged: Array | bool = False  # by the method's own test
    misfit: Array | None = None  # the residual in the norm that the method reduces, relative to that of b
    overstepping: Array | bool = False  # the step is longer than the method's theory allows


def iterate(
    system: System,
    steps: Callable[[System], Iterator[Iterate]],
    *,
    iterations: int,
    stop: Stop,
    reference: ArrayLike | None,
    callback: Callback | None,
    parameters: dict[str, Array] | None = None,
    pace: Pace = Pace.STEADY,
    coupled: bool = False,
) -> Result:
    """Draw from the endless ``steps(system)`` until every slice has stopped.

    A slice that has stopped keeps its result while the others go on. `parameters`, one value for each slice,
    are read at the end, so `steps` may fill them in.
    Slices that are `coupled` form one problem, and end at the same iterate, when a rule holds in most of them.
    """
    iterations = check_integer("iterations", iterations, 0)
    if system.operator.cuts_the_object(system.b):
        warn(_OVERHANG, stacklevel=3, kind="overhang")
    rules = make_stop_rules(stop, system, pace)
    for rule in rules:
        system = rule.withhold(system)
    truth = None if reference is None else system.as_images("reference", finite_array("reference", reference))
    size = system.data_norms(system.b)
    whole = np.linalg.norm(size) or 1.0
    size[size == 0] = 1
    run = _Run(
        system, rules, Watch(system, np.full_like(size, whole) if coupled else size), size / whole if coupled else None
    )
    stream = steps(system)
    with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported below, in words
        for k in range(1, iterations + 1):
            step = next(stream)
            series = {"residual": system.data_norms(step.residual) / size, **step.series}
            if truth is not None:
                series["error"] = _relative_error(system, step.x, truth)
            step.converged = step.converged & (stop != "none")
            run.advance(k, step, series)
            del step  # so that the solver can free it
            answer = None if callback is None else callback(k, run.current())
            if isinstance(answer, bool | np.bool_) and answer:
                run.finish(run.active, "callback")
            if not run.active.any():
                break
    del stream
    return run.result(parameters or {})


def _relative_error(system: System, x: Array, truth: Array) -> Array:
    difference, size = x - truth, system.dots(truth, truth)
    return np.sqrt(ratio(system.dots(difference, difference), np.where(size > 0, size, 1)))


class _Run:
    """Each slice's state: whether it goes on, and which iterate it will return."""

    def __init__(self, system: System, rules: list[StopRule], watch: Watch, shares: Array | None) -> None:
        self._shares = shares  # of each slice in the norm of the data, if they are coupled
        self._system, self._rules, self._watch = system, rules, watch
        self.active = np.ones(system.count, bool)
        self._reasons = np.full(system.count, "iterations", object)
        self._chosen = np.zeros(system.count, int)  # the iteration that each slice would return now
        self._kept: dict[int, Array] = {}  # that iterate, for slices where it is not the latest
        self._latest: Array | None = None
        self._series: dict[str, list[Array]] = {"residual": []}

    def advance(self, k: int, step: Iterate, series: dict[str, Array]) -> None:
        for name, values in series.items():
            self._series.setdefault(name, []).append(np.broadcast_to(values, self.active.shape))
        # Its neighbours may rightly fill a slice whose own data are blank.
        watched = series["residual"] if self._shares is None else series["residual"] * self._shares
        self._watch.update(k, watched, step.misfit, step.overstepping)
        verdicts = [rule.judge(k, step.x, step.residual, series["residual"]) for rule in self._rules]
        if self._shares is not None:
            verdicts = [Verdict(*(np.full(len(watched), np.mean(part) > 0.5) for part in each)) for each in verdicts]
        taken = self.active & np.isfinite(series["residual"])
        for verdict in verdicts:
            taken &= verdict.best
        self._take(k, step.x, taken)
        self.finish(self._watch.exploded, "diverged")
        self.finish(np.broadcast_to(step.converged, self.active.shape), "converged")
        for rule, verdict in zip(self._rules, verdicts, strict=True):
            self.finish(verdict.stop, rule.name)

    def finish(self, slices: Array, reason: str) -> None:
        ending = self.active & slices
        self._reasons[ending] = np.where(self._watch.unsound[ending], "diverged", reason)
        self.active = self.active & ~ending

    def current(self) -> Array:
        """Return the latest iterate, read-only. In it, slices that have stopped go on changing."""
        x = self._system.shaped(self._latest_or_start()).view()
        x.flags.writeable = False
        return x

    def result(self, parameters: dict[str, Array]) -> Result:
        self.finish(self.active, "iterations")
        reasons, iterations = tuple(map(str, self._reasons)), int(self._chosen.max())
        if diverged := reasons.count("diverged"):
            which = f" in {diverged} of {len(reasons)} slices" if self._system.stacked else ""
            message = f"The iteration diverged{which}, so x is no solution. If you chose the step length, shorten it."
            warn(message, stacklevel=4, kind="divergence")
        past = np.arange(iterations)[:, None] >= self._chosen
        column = slice(None) if self._system.stacked else 0
        history = {
            name: np.where(past, np.nan, np.reshape(values[:iterations], past.shape))[:, column]
            for name, values in self._series.items()
        }
        return Result(
            x=self._chosen_images(),
            iterations=iterations,
            stop_reason=overall_reason(reasons),
            history=History(**history),
            slice_iterations=tuple(self._chosen.tolist()),
            slice_stop_reasons=reasons,
            _pixel_size=self._system.operator.pixel_size,
            parameters={
                name: np.broadcast_to(values, self.active.shape).copy() if self._system.stacked else values[0].item()
                for name, values in parameters.items()
            },
        )

    def _take(self, k: int, x: Array, taken: Array) -> None:
        """Make iterate k the choice of the slices in `taken`. The others keep a copy of the one they had."""
        for index in range(len(taken)):
            if taken[index]:
                self._kept.pop(index, None)
            elif index not in self._kept:
                self._kept[index] = self._latest_or_start()[index].copy()
        self._chosen[taken], self._latest = k, x

    def _latest_or_start(self) -> Array:
        if self._latest is None:
            self._latest = self._system.start()[0]
        return self._latest

    def _chosen_images(self) -> Array:
        x = self._latest_or_start()
        if self._kept:
            x = x.copy()  # a callback may hold the latest iterate
            for index, image in self._kept.items():
                x[index] = image
        return self._system.shaped(x)

"""The unit of work: read, correct and solve one slab of slices. It runs here or on a worker."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.methods.method import Ending
from tomorecon.methods.results import direct_result
from tomorecon.methods.solve import solve
from tomorecon.methods.transform import RayTransform
from tomorecon.planning.plan import Plan
from tomorecon.planning.reading import read_slab, stream_views
from tomorecon.projection.slabs import Slab
from tomorecon.running.outcomes import Outcome, outcome_of
from tomorecon.running.verdict import inspect_slab
from tomorecon.solvers.engine.driver import Ticker
from tomorecon.solvers.result import Result

# The ray transform of the last slab. Slabs of one geometry share its tables and weights, even if a worker is handed a
# fresh copy of the job with each.
_TRANSFORMS: dict[object, RayTransform] = {}


class _Solved(NamedTuple):
    """The wanted images of a slab, and how they came about."""

    images: Array
    result: Result  # of all its problems
    bad_counts: Array  # of the rays in each row
    checks: dict[str, Any]  # for `verdict.py`


@dataclass(frozen=True, eq=False)
class SlabJob:
    """All that a process needs to compute any slab of one run."""

    plan: Plan
    threads: int
    scratch: Path | None = None  # a folder with room for temporary files
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], ticker: Ticker | None = None) -> tuple[Array, Outcome]:
        """Return the images of the result's slices from ``span[0]`` to ``span[1]``, and how they came about."""
        slab = self.plan.slab(*span)
        transform = self._transform(slab)
        if self.plan.solver.projects:
            solved = self._solve(slab, transform, ticker)
        else:
            solved = self._back_project(slab, transform, ticker)
        outcome = outcome_of(solved.result, slab.own_problems)
        if solved.result.stop_reason == "diverged":
            raise self._divergence(span[0] + int(np.argmax(np.array(outcome["stop_reasons"]) == "diverged")))
        # Slabs may share rows, so each counts the bad rays of the rows that meet the axis in its own slices.
        own_rows = np.isin(self.plan.scan_plan.slicing.home_slices(slab.rows), slab.wanted)
        outcome |= {"span": list(span), "bad_rays": int(solved.bad_counts[own_rows].sum()), **solved.checks}
        return solved.images, outcome

    def close(self) -> None:
        """Free this process's tables."""
        _TRANSFORMS.clear()

    def _solve(self, slab: Slab, transform: RayTransform, ticker: Ticker | None) -> _Solved:
        """Solve for all that the slab's rays cross, and cut out the wanted part."""
        scan_plan = self.plan.scan_plan
        solver = self.plan.solver
        values, bad, bad_counts = read_slab(scan_plan, slab, self.threads)
        values = slab.problems(values)
        bad = slab.problems(bad)
        result = solve(solver, transform, values, bad, slices=slab.slices, slab=slab, callback=ticker)
        checks = inspect_slab(solver, transform, values, bad, result, slab.own_problems)
        images = scan_plan.crop(result.x.reshape(-1, *result.x.shape[-2:])[slab.own])
        if len(images) < len(slab.slices):
            images = images.copy()  # so that the halo can be freed
        return _Solved(images, result, bad_counts, checks)

    def _back_project(self, slab: Slab, transform: RayTransform, ticker: Ticker | None) -> _Solved:
        """Compute FBP alone. It needs only the wanted pixels, and of coupled slices only a few views at a time."""
        scan_plan = self.plan.scan_plan
        solver = self.plan.solver
        filter = solver.options["filter"]
        if slab.streamed:
            bad_counts = np.zeros(len(slab.rows), int)
            chunks = self._chunks(slab, bad_counts, ticker)
            images = transform.fbp_of_stream(chunks, filter, scan_plan.window)[slab.own]
        else:
            values, _, bad_counts = read_slab(scan_plan, slab, self.threads)
            images = transform.fbp_of_window(values, solver.model, filter, scan_plan.window)
        result = direct_result(images, len(slab.slices) // slab.depth, solver.fbp_residual)
        return _Solved(images, result, bad_counts, {"poor_fits": 0})

    def _chunks(self, slab: Slab, bad_counts: Array, ticker: Ticker | None) -> Iterator[Array]:
        """Yield the slab's views a few at a time, and add up their `bad_counts`."""
        done = 0
        for views, counts in stream_views(self.plan.scan_plan, slab, self.threads, self.scratch):
            bad_counts += counts
            yield views
            done += views.shape[1]
            if ticker:
                ticker(done / len(slab.views), views)

    def _transform(self, slab: Slab) -> RayTransform:
        key = (self.token, slab.views, repr(slab.geometry))
        transform = _TRANSFORMS.get(key)
        if transform is None:
            _TRANSFORMS.clear()
            transform = self.plan.scan_plan.transform(slab.geometry, self.threads)
            _TRANSFORMS[key] = transform
        return transform

    def _divergence(self, index: int) -> InputError:
        method = self.plan.solver.method
        if method.ending is Ending.OWN:
            return InputError(
                f"The method {method.name} diverged, or gave values that are not finite, in slice {index}."
            )
        return InputError(
            f"The iteration diverged in slice {index} of the result. Use a smaller --relaxation, or leave it out."
        )

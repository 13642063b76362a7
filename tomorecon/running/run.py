"""One run of a plan, slab by slab, into memory or onto a disk."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.overview import sample_digest
from tomorecon.errors import InputError
from tomorecon.errors.warning import warn
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import parse_record
from tomorecon.formats.scan import Guess, Scan
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.slices import SliceFolder
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.machine.memory import require_memory
from tomorecon.planning import records
from tomorecon.planning.plan import Plan, make_plan, restore_plan
from tomorecon.planning.plan_solver import PlanSolver
from tomorecon.running import budget, slabs
from tomorecon.running.cluster import Cluster
from tomorecon.running.encoding import Encoding, layout_of
from tomorecon.running.files import check_output
from tomorecon.running.output import Output
from tomorecon.running.progress import Progress
from tomorecon.running.spool import needs_spool, spool
from tomorecon.running.stage import Stage
from tomorecon.running.verdict import judge_outcomes
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.values import json_safe
from tomorecon.solvers.result import Result


class Run:
    """Plans the reconstruction of a scan, and then computes it."""

    def __init__(self, scan: Scan, settings: ReconstructSettings, cluster: Cluster | None, progress: Progress) -> None:
        self._began = time.perf_counter()
        self._scan, self._settings, self._cluster, self._progress = scan, settings, cluster, progress
        if cluster and (problem := cluster.unseen(scan.files)):
            raise InputError(problem)
        self._threads = 1 if cluster else settings.running.threads
        self._budget = budget.memory_budget(settings.budget.memory, cluster)

    def _adopt(self, plan: Plan | None = None, settled: bool = True) -> None:
        """Take `plan`, or else make one. Unless it is `settled`, the method has yet to make its choices."""
        settings, fresh = self._settings, plan is None or not settled
        self._progress.update("Tuning the method" if plan and fresh else "Surveying the scan", 0, 1)
        plan = plan or make_plan(self._scan, settings.scan, settings.running.threads)
        solver = PlanSolver(plan, settings.solver, settings.running.threads)
        # Refuse before the trials, which take time. No method that they may choose needs less.
        budget.slab_size(plan, PlanSolver(plan, settings.solver, self._threads), *self._budget)
        plan = solver.settle() if fresh else plan
        for finding in plan.findings:
            warn(finding, stacklevel=4)
        self._solver = PlanSolver(plan, settings.solver, self._threads)
        self._slab = budget.slab_size(
            plan, self._solver, *self._budget, self._cluster.threads() if self._cluster else 1
        )
        self._plan = replace(plan, sample=None, guesses=(*plan.guesses, *(self._slab_notes(plan) if fresh else ())))
        self._layout = layout_of(plan, settings.storing)

    def _slab_notes(self, plan: Plan) -> Iterator[Guess]:
        """Say which slices not every view sees whole, and whether the result depends on the slabs."""
        whole, method = plan.slicing.whole_slices(plan.grid.size * plan.geometry.pixel_size), self._solver.method
        if plan.slices[0] not in whole or plan.slices[-1] not in whole:
            which = f"those outside {whole.start}:{whole.stop}" if whole else "all"
            yield Guess("end slices", f"{which} are partly extrapolated, since some views miss their rim", "--slices")
        if plan.slicing.coupled and method.needs_overlap and self._slab < len(plan.slices):
            text = f"{self._slab} slices at a time, overlapping, since the whole volume does not fit into the budget"
            yield Guess("slabs", text, "--memory")

    def in_memory(self, plan: Plan | None = None) -> Result:
        self._adopt(plan, settled=False)
        layout, shape = self._layout, self._plan.shape
        voxel_bytes = PIXEL.itemsize + (layout.pixel != PIXEL) * layout.pixel.itemsize
        require_memory(math.prod(shape) * voxel_bytes, f"A volume of shape {shape}", "Give an output file.")
        volume, outcomes = np.empty(shape, np.float32), []
        slices = volume.reshape(-1, *shape[-2:])

        def keep(images: Array, outcome: slabs.Outcome) -> None:
            slices[slice(*outcome["span"])] = images
            outcomes.append(outcome)

        with tempfile.TemporaryDirectory(prefix="tomorecon-", ignore_cleanup_errors=True) as scratch:
            self._compute([], Path(scratch), keep)
        encoding = Encoding(layout, lambda index, rows: slices[index, rows], self._progress)
        stored = volume if layout.pixel == PIXEL else np.empty(shape, layout.dtype)
        if stored is not volume:
            for index, image in enumerate(stored.reshape(slices.shape)):
                image[:] = encoding.rows(index, slice(None))
        return self._judged(slabs.merge(outcomes, stored, self._record(encoding)), outcomes, encoding)

    def on_disk(self, stage: Stage, resume: bool, overwrite: bool) -> Result:
        scan, settings, output = self._scan, self._settings, stage.output
        stored = _stored_record(output.path, resume, overwrite)
        finished = stored if resume and output.exists() else None
        if stage.outcomes and not resume:
            raise InputError(
                f"{stage.folder} holds an unfinished run. Give --resume to continue it, or --overwrite to start again."
            )
        if not (stage.outcomes or finished):
            output.check(overwrite)
            self._adopt()
        digest = sample_digest(scan) if stage.outcomes or finished else self._plan.digest
        identity = records.identity(scan, settings.scan, settings.solver, digest)
        identity["options"] |= {name: json_safe(value) for name, value in settings.storing.changed().items()}
        if isinstance(output.format, SliceFolder):  # the only format that the name alone does not tell
            identity["options"]["output"] = "a folder"
        if stage.outcomes:
            records.check_same_run(stage.run["identity"], identity, str(output.path))
            self._adopt(restore_plan(scan, settings.scan, digest, records.stored_decisions(stage.run, scan)))
            self._slab = min(self._slab, stage.run["slab"])
            overwrite = overwrite or stage.run["overwrite"]
            output.check(overwrite)
        elif finished and (finished["identity"] == identity or not overwrite):
            records.check_same_run(finished["identity"], identity, f"the finished {output.path}")
            return _finished(output, finished)
        else:
            if finished:
                output.check(overwrite)
                self._adopt()
            run = records.describe_run(self._plan) | {"identity": identity, "slab": self._slab, "overwrite": overwrite}
            stage.begin(run, self._layout)
        resumed = sum(len(outcome["iterations"]) for outcome in stage.outcomes)
        self._compute(list(stage.outcomes), stage.folder, stage.add, stage.room_needed(self._layout))
        encoding = Encoding(self._layout, stage.rows, self._progress)
        extra = {"resumed_slices": resumed, "identity": identity, **stage.seal(encoding)}
        result = slabs.merge(stage.outcomes, np.broadcast_to(0, self._plan.shape), self._record(encoding) | extra)
        stage.finish(self._judged(result, stage.outcomes, encoding).record, overwrite)
        return replace(result, x=output.format.open(output.path, encoding.layout, result.record["data_offset"]))

    def _judged(self, result: Result, outcomes: list[slabs.Outcome], encoding: Encoding) -> Result:
        """Warn, and note in the record, of what only the finished slices show."""
        late = [*judge_outcomes(outcomes, result.record), *encoding.findings()]
        result.record.update(records.describe_findings([*self._plan.findings, *late]))
        for finding in late:
            warn(finding, stacklevel=4)
        return result

    def _record(self, encoding: Encoding) -> dict[str, Any]:
        described = records.describe_plan(self._plan, self._solver, self._settings.solver) | encoding.describe()
        described["settings"] |= {name: json_safe(value) for name, value in self._settings.storing.values().items()}
        return records.stamp("result") | described | {"seconds": round(time.perf_counter() - self._began, 3)}

    def _compute(
        self, finished: list[slabs.Outcome], scratch: Path, keep: Callable[..., None], reserved: int = 0
    ) -> None:
        plan, cluster, total = self._plan, self._cluster, len(self._plan.slices)
        spans = list(_missing_spans(total, self._slab, finished))
        method, shared = self._solver.method, not (cluster and cluster.unseen([scratch.resolve()]))
        if spans and shared and needs_spool(plan, self._slab, method):
            room = min(self._budget[0] - budget.PROCESS_BYTES, 2**30)
            plan = spool(plan, scratch, room, self._progress, method, reserved)
        job = slabs.SlabJob(plan, method, self._settings.solver, self._threads, scratch.resolve() if shared else None)
        self._done, self._expected = total - sum(stop - start for start, stop in spans), None
        self._progress.update("Reconstructing", self._done, total)
        # A slab is stored while the next is computed, since storing mostly waits for the disk.
        with closing(job), ThreadPoolExecutor(1) as writer:
            storing = writer.submit(lambda: None)
            for images, outcome in cluster.map(job, spans) if cluster else (self._here(job, span) for span in spans):
                storing.result()
                storing = writer.submit(keep, images, outcome)
                del images
                self._done, self._expected = (self._done + len(outcome["iterations"]), max(outcome["iterations"]))
                self._progress.update("Reconstructing", self._done, total)
            storing.result()

    def _here(self, job: slabs.SlabJob, span: tuple[int, int]) -> tuple[Array, slabs.Outcome]:
        expected = self._expected or self._solver.expected or self._solver.settings.get("iterations", 1)

        def report(iteration: int, _: Array) -> None:
            share = min(iteration / expected, 0.99)
            self._progress.update("Reconstructing", self._done + share * (span[1] - span[0]), len(job.plan.slices))

        return job(span, report)


def _missing_spans(total: int, slab: int, finished: list[slabs.Outcome]) -> Iterator[tuple[int, int]]:
    start = 0
    for first, end in [*sorted(outcome["span"] for outcome in finished), (total, total)]:
        yield from ((at, min(at + slab, first)) for at in range(start, first, slab))
        start = end


def _stored_record(output: Path, resume: bool, overwrite: bool) -> dict[str, Any] | None:
    """Return the record beside `output`. A file of that name that is no such record is the user's own."""
    path = sidecar(output)
    if not path.exists():
        return None
    if (resume or not overwrite) and b'"data_offset"' in (content := path.read_bytes()):
        return parse_record(content, path)
    check_output(path, overwrite)
    return None


def _finished(output: Output, record: dict[str, Any]) -> Result:
    place = (
        output.path,
        VolumeLayout(tuple(record["shape"]), dtype=record.get("dtype", "float32")),
        record["data_offset"],
    )
    if output.format.checksum(*place) != record["checksum"]:
        raise InputError(f"{output.path} has changed since it was written. Give --overwrite, without --resume.")
    outcome = {
        "span": [0],
        "bad_rays": 0,
        "iterations": record["slice_iterations"],
        "stop_reasons": record["slice_stop_reasons"],
        "parameters": record["parameters"],
        "history": {"residual": []},  # the history is not stored with a finished volume
    }
    return replace(slabs.merge([outcome], output.format.open(*place), {}), record=record)

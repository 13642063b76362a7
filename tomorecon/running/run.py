"""One run: making its plan, and computing its slabs here or on a cluster."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.warning import warn_caller
from tomorecon.formats.scan import Scan
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.volumes import PIXEL
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import thread_count
from tomorecon.methods.quality import image_quality
from tomorecon.methods.request import Request
from tomorecon.planning.budget import PROCESS_BYTES, Limits, memory_budget
from tomorecon.planning.plan import Plan, make_plan, sample_of
from tomorecon.planning.records import describe_findings, describe_plan, describe_settings, stamp
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.planning.surveying import plan_scan
from tomorecon.projection.fbp import has_fbp
from tomorecon.running.cluster import Cluster
from tomorecon.running.encoding import Encoding, layout_of
from tomorecon.running.outcomes import Outcome, merge
from tomorecon.running.progress import Progress
from tomorecon.running.series import SeriesJob, frame_angles, frame_views, with_shared_choices, with_views
from tomorecon.running.slabs import SlabJob
from tomorecon.running.spool import needs_spool, spool
from tomorecon.running.verdict import judge_outcomes
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.values import json_safe
from tomorecon.solvers.engine.driver import Ticker
from tomorecon.solvers.result import Result

_MOST_FOR_SORTING = 2**30  # bytes. More memory would not make the copy of a compressed scan any faster

Keep: TypeAlias = Callable[[Array, Outcome], None]


class Run:
    """The reconstruction of one scan. `in_memory` here, and `on_disk` in its own file, carry it out.

    If the scan has been surveyed already, as by `prepare`, the result of that is its `scan_plan`.
    """

    def __init__(
        self,
        scan: Scan,
        settings: ReconstructSettings,
        request: Request,
        progress: Progress,
        cluster: Cluster | None = None,
        scan_plan: ScanPlan | None = None,
    ) -> None:
        self._began = time.perf_counter()
        self.scan = scan
        self.settings = settings
        self.request = request
        self.progress = progress
        self.scan_plan = scan_plan
        self.frames = frame_views(scan, settings)
        # A time series is planned for its middle frame. The corrections still come from all its views.
        self.planned = with_views(settings.scan, self.frames[len(self.frames) // 2]) if self.frames else settings.scan
        self._cluster = cluster
        if cluster and (problem := cluster.unseen(scan.files)):
            raise InputError(problem)
        if cluster:
            memory, remedy = memory_budget(settings.budget.memory, cluster.memory_per_task(PROCESS_BYTES))
            self.limits = Limits(memory, remedy, threads=1, workers=cluster.threads())
        else:
            memory, remedy = memory_budget(settings.budget.memory)
            self.limits = Limits(memory, remedy, thread_count(settings.running.threads))

    @cached_property
    def surveyed(self) -> ScanPlan:
        """The first half of the plan, with its sample."""
        if self.scan_plan is not None:
            self.progress.update("Tuning the method", 0, 1)
            return self.scan_plan
        self.progress.update("Surveying the scan", 0, 1)
        return plan_scan(self.scan, self.planned, self.settings.running.threads)

    def plan(self) -> Plan:
        """Make every choice, and warn of what is wrong with the scan."""
        plan = make_plan(self.surveyed, self.request, self.limits, self.settings.running.threads)
        if self.frames:
            plan = with_shared_choices(plan, self.surveyed, len(self.frames), self.settings.running.threads)
        if not self.settings.evidence.report:
            del self.surveyed  # the memory budget has no room for its sample
        for finding in plan.findings:
            warn_caller(finding)
        return plan

    def layout(self, plan: Plan) -> VolumeLayout:
        """Return the shape, the scale and the number type of the result."""
        layout = layout_of(plan.scan_plan, self.settings.storing)
        if not self.frames:
            return layout
        return layout._replace(shape=(len(self.frames), layout.depth, *layout.shape[-2:]))

    def compute(self, plan: Plan, finished: Sequence[Outcome], scratch: Path, keep: Keep, reserved: int = 0) -> None:
        """Compute the slabs that are not `finished`, and give each to `keep`.

        Temporary files go into `scratch`, and leave `reserved` bytes of its disk free.
        """
        cluster = self._cluster
        layout = self.layout(plan)
        spans = list(_missing_spans(layout, plan.slab_size, finished))
        workers_see_scratch = not (cluster and cluster.unseen([scratch.resolve()]))
        if spans and workers_see_scratch and needs_spool(plan):
            room = min(self.limits.memory - PROCESS_BYTES, _MOST_FOR_SORTING)
            plan = spool(plan, scratch, room, self.progress, reserved)
        room_for_files = scratch.resolve() if workers_see_scratch else None
        job: SlabJob | SeriesJob = SlabJob(plan, self.limits.threads, room_for_files)
        if self.frames:
            job = SeriesJob(plan, self.frames, self.limits.threads, room_for_files)
        meter = _Meter(
            self.progress, plan, layout.slices, done=layout.slices - sum(stop - start for start, stop in spans)
        )
        slabs = cluster.map(job, spans) if cluster else (job(span, meter.ticker(span)) for span in spans)
        # A slab is stored while the next is computed, since storing mostly waits for the disk.
        with closing(job), ThreadPoolExecutor(1) as writer:
            storing = writer.submit(lambda: None)
            for images, outcome in slabs:
                storing.result()
                storing = writer.submit(keep, images, outcome)
                del images
                meter.add(outcome)
            storing.result()

    def result(self, plan: Plan, x: Array, outcomes: Sequence[Outcome], encoding: Encoding, **entries: Any) -> Result:
        """Return the volume `x` with its record, and warn of what only the finished slices show."""
        settings = describe_settings(self.settings.scan, plan.solver)
        settings |= {name: json_safe(value) for name, value in self.settings.storing.values().items()}
        settings |= self.settings.series.values()
        record = stamp("result") | describe_plan(plan) | {"settings": settings} | encoding.describe() | entries
        if self.frames:
            record |= {"shape": list(encoding.layout.shape), "frame_angles_deg": frame_angles(self.scan, self.frames)}
        if self.settings.evidence.report and has_fbp(plan.scan_plan.geometry):
            record["quality"] = image_quality(plan.solver, sample_of(self.surveyed, self.settings.running.threads))
        record["seconds"] = round(time.perf_counter() - self._began, 3)
        result = merge(outcomes, x, record)
        late = [*judge_outcomes(plan, outcomes, result), *encoding.findings()]
        result.record.update(describe_findings([*plan.findings, *late]))
        for finding in late:
            warn_caller(finding)
        return result


def in_memory(run: Run) -> Result:
    """Carry out a run whose volume stays in memory."""
    plan = run.plan()
    layout = run.layout(plan)
    is_converted = layout.pixel != PIXEL
    voxel_bytes = PIXEL.itemsize + (layout.pixel.itemsize if is_converted else 0)
    require_memory(math.prod(layout.shape) * voxel_bytes, f"A volume of shape {layout.shape}", "Give an output file.")
    volume = np.empty(layout.shape, np.float32)
    slices = volume.reshape(-1, *layout.shape[-2:])
    outcomes: list[Outcome] = []

    def keep(images: Array, outcome: Outcome) -> None:
        slices[slice(*outcome["span"])] = images
        outcomes.append(outcome)

    with tempfile.TemporaryDirectory(prefix="tomorecon-", ignore_cleanup_errors=True) as scratch:
        run.compute(plan, [], Path(scratch), keep)
    encoding = Encoding(layout, lambda index, rows: slices[index, rows], run.progress)
    if is_converted:
        volume = np.empty(layout.shape, layout.dtype)
        for index, image in enumerate(volume.reshape(slices.shape)):
            image[:] = encoding.rows(index, slice(None))
    return run.result(plan, volume, outcomes, encoding)


class _Meter:
    """Shows how many slices are done, and within a slab how many of the iterations that it is expected to take."""

    def __init__(self, progress: Progress, plan: Plan, total: int, done: int) -> None:
        solver = plan.solver
        self._progress = progress
        self._total = total
        self._done = done
        expected = solver.iteration_count or solver.expected_iterations or solver.options.get("iterations")
        self._expected = expected if isinstance(expected, int) else 1
        self._show(0)

    def ticker(self, span: tuple[int, int]) -> Ticker:
        count = span[1] - span[0]
        return Ticker(lambda iteration, _: self._show(count * min(iteration / max(self._expected, 1), 0.99)))

    def add(self, outcome: Outcome) -> None:
        self._done += len(outcome["iterations"])
        self._expected = max(outcome["iterations"])
        self._show(0)

    def _show(self, more: float) -> None:
        self._progress.update("Reconstructing", self._done + more, self._total)


def _missing_spans(layout: VolumeLayout, size: int, finished: Sequence[Outcome]) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each slab, of at most `size` slices, that lies between the `finished` ones."""
    frame_ends = [(end, end) for end in range(layout.depth, layout.slices + 1, layout.depth)]
    start = 0
    for first, end in sorted([*(tuple(outcome["span"]) for outcome in finished), *frame_ends]):
        for at in range(start, first, size):
            yield at, min(at + size, first)
        start = end

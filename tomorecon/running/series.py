"""A time series: frames of neighbouring views, which share one plan and differ only in the views that they use."""

import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, geometry_of
from tomorecon.geometry.trajectory import helix_climb
from tomorecon.methods.choices.settings import choose_stop, choose_strength
from tomorecon.planning.plan import Plan, sample_of
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.running.outcomes import Outcome
from tomorecon.running.slabs import SlabJob
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.solvers.engine.driver import Ticker


def frame_views(scan: Scan, settings: ReconstructSettings) -> tuple[slice, ...]:
    """Return the views of each time frame, or nothing if the scan is not a time series."""
    length = settings.series.frames
    if length is None:
        return ()
    views = range(scan.shape[1])[settings.scan.preparing.views]
    count, rest = divmod(len(views), length)
    if count == 0:
        raise InputError(f"--frames is the number of views in each time frame, {length}, but there are {len(views)}.")
    if rest:
        kept = views[: count * length]
        selection = f"{kept.start}:{kept[-1] + 1}" + (f":{kept.step}" if kept.step > 1 else "")
        raise InputError(
            f"--frames {length} does not divide the {len(views)} views: {rest} are left over. It is the number of "
            f"views in each time frame. To leave out the last {rest}, give --views {selection}."
        )
    if helix_climb(geometry_of(scan)):
        raise InputError("Each turn of a helix sees other slices, so it is no time series. Leave out --frames.")
    if isinstance(settings.solver.chosen.support, str) and settings.solver.chosen.support == "circle":
        raise InputError("--support circle is fitted to one time frame, and might cut off the others. Give a mask.")
    return tuple(as_slice(views[start : start + length]) for start in range(0, len(views), length))


def frame_angles(scan: Scan, frames: tuple[slice, ...]) -> list[list[float]]:
    """Return the first and the last angle of each frame, as the scan gives them."""
    return [scan.angles_deg[views][[0, -1]].tolist() for views in frames]


def with_views(settings: ScanSettings, views: slice) -> ScanSettings:
    """Return `settings` for other views."""
    return replace(settings, preparing=replace(settings.preparing, views=views))


def with_shared_choices(plan: Plan, surveyed: ScanPlan, n_frames: int, threads: int | None) -> Plan:
    """Fix the weight and the iterations for all frames. A scan of one slice would leave them to each solve."""
    sample = sample_of(surveyed, threads)
    if not sample.is_whole:
        return plan
    sample = replace(sample, n_slices=n_frames, wanted_slices=n_frames)
    return replace(plan, solver=choose_stop(choose_strength(plan.solver, sample), sample))


@dataclass(frozen=True, eq=False)
class FrameOf:
    """One frame of a stored `series`, indexed like a result without frames. Only what is asked for is read."""

    series: Any
    frame: int

    def __getitem__(self, index: int | slice) -> Array:
        if self.series.shape[1] == 1:  # a single slice is an image
            return self.series[self.frame, 0, index]
        return self.series[self.frame, index]


@dataclass(frozen=True, eq=False)
class SeriesJob:
    """Like a `SlabJob`, for slices that are counted through all `frames`. No slab reaches into the next frame."""

    plan: Plan
    frames: tuple[slice, ...]
    threads: int
    scratch: Path | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, span: tuple[int, int], ticker: Ticker | None = None) -> tuple[Array, Outcome]:
        frame, first = divmod(span[0], len(self.plan.scan_plan.slices))
        images, outcome = self._job(frame)((first, first + span[1] - span[0]), ticker)
        return images, outcome | {"span": list(span)}

    def close(self) -> None:
        self._job(0).close()

    def _job(self, frame: int) -> SlabJob:
        scan_plan = self.plan.scan_plan
        scan_plan = replace(scan_plan, settings=with_views(scan_plan.settings, self.frames[frame]))
        return SlabJob(replace(self.plan, scan_plan=scan_plan), self.threads, self.scratch, f"{self.token} {frame}")

"""One slice, again and again with other options, from a scan that is surveyed once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from tomorecon.arrays import Array
from tomorecon.calibration.axis import Axis
from tomorecon.corrections.steps import as_slice
from tomorecon.corrections.survey import Survey
from tomorecon.errors.warning import muted
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.scan import cropped_corner, exposures, with_exposures
from tomorecon.machine.memory import available_memory
from tomorecon.methods.own import split_own_options
from tomorecon.methods.request import make_request
from tomorecon.planning.opening import open_scan
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.planning.surveying import begin_survey, finish_survey
from tomorecon.running.progress import Progress
from tomorecon.running.run import Run, in_memory
from tomorecon.running.series import frame_views
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.scan_options import PhysicsOptions, ScanSettings
from tomorecon.solvers.result import Result
from tomorecon.workflows.recipes import with_recipe

# `begin_survey` reads none of these, so they may change without another survey.
_LATE_OPTIONS = {"slices", "center", "tilt", "remove_stripes", *PhysicsOptions.declared()}
_SPARE_ROWS = 8  # on each side of those that a slice needs, for its neighbours and for a growing tilt


@dataclass(frozen=True)
class Preview:
    """The `result` for the slice with the number `index`, out of `count`. If it is not `exact`, it is a draft.

    A `vertical` one holds that row of every slice instead.
    """

    result: Result
    index: int
    count: int
    exact: bool = False
    vertical: bool = False


class Previewer:
    """Gives single slices of the scan at `path`. One thread may ask for `exact` slices while another asks for drafts.

    The options are those of `reconstruct`. An `index` of None stands for the middle slice. Warnings are not raised:
    they are in the record.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self._survey: Survey | None = None
        self._plan: ScanPlan | None = None
        self._frames: list[_Remembered | None] = []

    def exact(self, options: Mapping[str, Any], index: int | None, progress: Progress) -> Iterator[Preview]:
        """Yield what ``reconstruct(path, slices=index, **options)`` gives, in float32. A scan's first has a draft.

        Of a time series, it is the slice of the middle frame.
        """
        options = self._for_one_image(options)
        earlier = self._plan
        plan = self._planned(options, progress)
        is_first = earlier is None or _early(earlier.settings) != _early(plan.settings)
        if is_first and options.get("method") != "fbp":
            yield from self.draft(options, index, progress)
        yield replace(self._slice(plan, options, index, progress), exact=True)

    def vertical(self, options: Mapping[str, Any], index: int | None, progress: Progress) -> Iterator[Preview]:
        """Yield the row `index` of every slice, by FBP. It reads the whole scan, but computes only those pixels."""
        options = self._for_one_image(options)
        plan = self._planned(options, progress)
        count = plan.sides[0]
        index = count // 2 if index is None else min(index, count - 1)
        columns = plan.settings.preparing.roi[1] if plan.settings.preparing.roi else slice(None)
        section = {"roi": (slice(index, index + 1), columns), "model": "linear"}
        result = _computed(plan, _by_fbp(plan, options) | section, progress)
        yield Preview(replace(result, x=result.x.reshape(-1, result.x.shape[-1])), index, count, vertical=True)

    def _for_one_image(self, options: Mapping[str, Any]) -> dict[str, Any]:
        options = with_recipe(options) | {"slices": None, "dtype": None, "window": None}
        if options.get("frames") is None:
            return options
        settings = ReconstructSettings.pick(options)
        frames = frame_views(open_scan(self.path, settings.scan), settings)
        return options | {"frames": None, "views": frames[len(frames) // 2]}

    def _planned(self, options: Mapping[str, Any], progress: Progress) -> ScanPlan:
        """Return the plan for these options, from as much of the last survey as still holds."""
        settings = ReconstructSettings.parse(split_own_options(options, ReconstructSettings.declared())[0])
        wanted = settings.scan
        if self._survey is None or _early(self._survey.settings) != _early(wanted):
            progress.update("Surveying the scan", 0, 1)
            survey = begin_survey(open_scan(self.path, wanted), wanted, settings.running.threads)
            self._plan = None
            self._survey = survey
            self._frames = [_Remembered(frames) if frames else None for frames in exposures(survey.scan)]
        if self._plan is None or self._plan.settings != wanted:
            progress.update("Checking the settings against the data", 0, 1)
            self._plan = finish_survey(self._survey.branch(wanted))
        return self._plan

    def draft(self, options: Mapping[str, Any], index: int | None, progress: Progress) -> Iterator[Preview]:
        """Yield the FBP with the centre and the tilt of `options`, and every other decision of the last `exact`.

        Nothing is estimated or checked, which makes it quick. Without such a slice to go on from, there is no draft.
        """
        plan, wanted = self._plan, ScanSettings.pick(options)
        if plan is None or _early(plan.settings) != _early(wanted):
            return
        moved = {}
        if isinstance(wanted.geometry.center, float):
            moved["center"] = wanted.geometry.center - cropped_corner(plan.scan)[1]
        if isinstance(wanted.axis.tilt, float):
            moved["tilt_deg"] = wanted.axis.tilt
        steps = [step.changed(plan.scan, **moved) if isinstance(step, Axis) else step for step in plan.corrections]
        yield self._slice(replace(plan, corrections=tuple(steps)), _by_fbp(plan, options), index, progress)

    def _slice(self, plan: ScanPlan, options: Mapping[str, Any], index: int | None, progress: Progress) -> Preview:
        count, frames = plan.slicing.n_slices, self._frames
        index = count // 2 if index is None else min(index, count - 1)
        rows = plan.rows_read(plan.slicing.measured(plan.slab(range(index, index + 1), iterative=False).rows))
        if all(each.remember(rows) for each in frames if each):
            plan = replace(plan, scan=with_exposures(plan.scan, *frames))
        return Preview(_computed(plan, {**options, "slices": index}, progress), index, count)


def _by_fbp(plan: ScanPlan, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options for the plan's FBP."""
    shared = {name: options.get(name) for name in ("filter", "threads", "memory")}
    return plan.settings.changed() | shared | {"method": "fbp"}


def _computed(plan: ScanPlan, options: Mapping[str, Any], progress: Progress) -> Result:
    ours, own_options = split_own_options(options, ReconstructSettings.declared())
    settings = ReconstructSettings.pick(ours)
    request = make_request(settings.solver, own_options)
    with muted(""):
        return in_memory(Run(plan.scan, settings, request, progress, scan_plan=replace(plan, settings=settings.scan)))


def _early(settings: ScanSettings) -> dict[str, Any]:
    return {name: value for name, value in settings.changed().items() if name not in _LATE_OPTIONS}


class _Remembered:
    """`Frames` with a band of rows in memory. To get one row from compressed views, all of them must be decoded."""

    decoded_slices = decoded_frames = 1

    def __init__(self, stored: Frames) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self._band: tuple[range, Any] = range(0), None  # one attribute, so that another thread sees both or neither

    def remember(self, rows: range) -> bool:
        """Have `rows` in memory, and say whether there was room."""
        if rows[0] not in self._band[0] or rows[-1] not in self._band[0]:
            band = range(max(rows[0] - _SPARE_ROWS, 0), min(rows[-1] + 1 + _SPARE_ROWS, self.shape[0]))
            if 8 * len(band) * self.shape[1] * self.shape[2] * self.dtype.itemsize > available_memory():
                return False
            self._band = band, self._stored.read(as_slice(band))
        return True

    def read(self, slices: slice, frames: slice = slice(None)) -> Array:
        (band, values), rows = self._band, range(self.shape[0])[slices]
        if not (rows and rows[0] in band and rows[-1] in band):
            return self._stored.read(slices, frames)
        return values[rows[0] - band.start : rows[-1] + 1 - band.start : rows.step, frames].copy()

"""From a scan to an image or a volume, slab by slab."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from tomorecon.errors import InputError
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.scan import overridden
from tomorecon.formats.writers.preview import SHIFTS_TAG, preview_path
from tomorecon.formats.writers.slices import SliceFolder
from tomorecon.geometry.base import Geometry
from tomorecon.methods.own import split_own_options
from tomorecon.methods.request import make_request
from tomorecon.methods.table import METHODS
from tomorecon.planning.opening import files_named
from tomorecon.projection.projector import Projector
from tomorecon.running.cluster import connect
from tomorecon.running.files import PathLike, check_output
from tomorecon.running.on_disk import on_disk
from tomorecon.running.output import Output
from tomorecon.running.partial_output import PartialOutput
from tomorecon.running.progress import showing
from tomorecon.running.run import Run, in_memory
from tomorecon.running.series import FrameOf
from tomorecon.settings.keywords import ReconstructKeywords
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.signatures import takes
from tomorecon.solvers.result import Result
from tomorecon.usercode.calling import name_of
from tomorecon.workflows.inputs import implied_options, open_input
from tomorecon.workflows.prepared import Prepared, remembered_plan
from tomorecon.workflows.recipes import with_recipe
from tomorecon.workflows.report import ReportJob, check_report_path, report_path


@takes(ReconstructSettings)
def reconstruct(
    input: Any,
    output: PathLike | None = None,
    *,
    geometry: Geometry | Projector | None = None,
    **options: Unpack[ReconstructKeywords],
) -> Result:
    """Reconstruct a scan, as ``tomorecon reconstruct`` does.

    Parameters
    ----------
    input : path, array_like, Scan, Prepared or Problem
        Anything that `load` opens, or what `load`, `prepare` or `simulate` returned.
    output : path, optional
        A .tif, .h5, .npy, .mrc, .nrrd or .ome.zarr, or a folder for a TIFF of each slice: a name that ends in a
        slash, has no suffix, or is a folder already. A PNG preview and the record, as JSON, go beside it.
        Without it, the whole result must fit in memory.
    geometry : ParallelBeam, FanBeam, ConeBeam, VectorBeam or Projector, optional
        The geometry of `input`, in place of the file's and the options'. An array is then taken for line
        integrals, in the geometry's `sinogram_shape` or a stack of those, unless other options say otherwise.
    **options

    Returns
    -------
    Result
        ``x`` is float32 attenuation per unit of the pixel size: (rows, columns) for one slice, and else
        (slices, rows, columns). With `frames` it is always (frames, slices, rows, columns).
        With an integer `dtype` it holds the integers, whose range stands for
        ``record["window"]``. With an `output` it is read-only and reads on demand: a map of the file, a Zarr
        array, or for a folder an object that is indexed like an array. ``record`` lists every setting and guess.

    Raises
    ------
    InputError
        For bad input, and if the iteration diverges.

    Notes
    -----
    `method` may be a function ``(A, b, **options)``. It gets the `Projector` and the corrected line integrals of one
    slice, or of one slab where the slices are coupled, and returns the image or a `Result`. It also gets the options
    that its signature names, and those of ``constraint``, ``x0``, ``ray_weights`` and ``callback`` that it names.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate("sample.h5", size=32, views=24)
    >>> result = tr.reconstruct("sample.h5", "image.tif", method="sart", iterations=20, nonneg=True)
    >>> result.x.shape, result.iterations
    ((32, 32), 20)
    """
    ours, own_options = split_own_options(with_recipe(options), ReconstructSettings.declared())
    given = {name: value for name, value in ours.items() if value is not None}
    settings = ReconstructSettings.parse(ours | implied_options(input, geometry) | given)
    check_output_options(settings, output)
    partial = None if output is None else PartialOutput(output)
    request = make_request(settings.solver, own_options)
    scan = open_input(input, geometry, settings.scan)
    scan_plan = None
    if settings.series.frames:
        scan = overridden(scan, "frames")
    elif isinstance(input, Prepared):
        scan_plan = remembered_plan(input, settings.scan, request)
    if partial is not None:
        inputs = [*scan.files, *files_named(settings), *(scan_plan.scan.files if scan_plan else ())]
        _protect(partial.output, inputs)
        if settings.evidence.report:
            page = report_path(partial.output.path)
            check_report_path(page, settings.writing.overwrite, settings.running.resume, inputs)
        if not settings.running.resume:  # which may find nothing left to do
            partial.output.check(settings.writing.overwrite)
    with showing(settings.writing.quiet) as progress, connect(settings.running.scheduler) as cluster:
        run = Run(scan, settings, request, progress, cluster, scan_plan)
        if partial is None:
            return in_memory(run)
        with partial.held(discard=settings.writing.overwrite and not settings.running.resume):
            result = on_disk(run, partial)
        if settings.evidence.report:
            shaping = settings.scan.changed() | settings.solver.changed() | settings.storing.changed() | own_options
            shaping |= settings.series.changed()
            volume = FrameOf(result.x, len(run.frames) // 2) if run.frames else result.x
            job = ReportJob(source=input, geometry=geometry, options=shaping, output=str(output), limits=run.limits)
            progress.update("Writing the report", 0, 1)
            job.write(report_path(partial.output.path), result.record, run.surveyed, volume)
        return result


def check_output_options(settings: ReconstructSettings, output: PathLike | None) -> None:
    """Refuse options that do not suit each other, or the kind of `output`."""
    if settings.storing.window and settings.storing.dtype == "float32":
        raise InputError("--window is the range that integers stand for. Add --dtype uint16 or uint8, or leave it out.")
    if callable(output):
        raise InputError(f"The output is a function. Give method={name_of(output)}.")
    if isinstance(output, str) and output in METHODS:
        raise InputError(
            f"The output is {output!r}, which names a method. Give method={output!r}, or {output + '/'!r} for a folder."
        )
    if output is not None and settings.series.frames and isinstance(Output(output).format, SliceFolder):
        raise InputError("A folder of slices cannot hold the four axes of --frames. Write a .tif, .h5 or .ome.zarr.")
    if output is None and settings.evidence.report:
        raise InputError("report writes a page beside the output, so give an output too.")
    if output is None and settings.running.resume:
        raise InputError("resume needs the output of the run that is to be continued.")


def _protect(output: Output, inputs: Sequence[Path]) -> None:
    """Refuse an output that would replace one of the `inputs`, itself or by a file that goes beside it."""
    output.check_place(inputs)
    for beside in (sidecar(output.path), preview_path(output.path), preview_path(output.path, SHIFTS_TAG)):
        check_output(beside, True, inputs)

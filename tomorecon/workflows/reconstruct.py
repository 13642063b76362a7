"""From a scan to an image or a volume, slab by slab."""

from typing import Any, Unpack

from tomorecon.errors import InputError
from tomorecon.formats.readers.npy import sidecar
from tomorecon.geometry.base import Geometry
from tomorecon.planning.methods import METHODS
from tomorecon.projection.projector import Projector
from tomorecon.running.cluster import connect
from tomorecon.running.files import PathLike, check_output
from tomorecon.running.progress import showing
from tomorecon.running.run import Run
from tomorecon.running.stage import Stage
from tomorecon.settings.keywords import ReconstructKeywords
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.signatures import takes
from tomorecon.solvers.result import Result
from tomorecon.workflows.given import open_given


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
        A .tif, .h5, .npy, .mrc or .ome.zarr, or a folder for a TIFF of each slice: a name that ends in a slash,
        has no suffix, or is a folder already. A PNG preview and the record, as JSON, go beside it. Without it,
        the whole result must fit in memory.
    geometry : ParallelBeam, FanBeam, ConeBeam, VectorBeam or Projector, optional
        The geometry of `input`, in place of the file's and the options'. An array is then taken for line
        integrals, in the geometry's `sinogram_shape` or a stack of those, unless other options say otherwise.
    **options

    Returns
    -------
    Result
        ``x`` is float32 attenuation per unit of the pixel size: (rows, columns) for one slice, and else
        (slices, rows, columns). With an integer `dtype` it holds the integers, whose range stands for
        ``record["window"]``. With an `output` it is read-only and reads on demand: a map of the file, a Zarr
        array, or for a folder an object that is indexed like an array. ``record`` lists every setting and guess.

    Raises
    ------
    InputError
        For bad input, and if the iteration diverges.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate("sample.h5", size=32, views=24)
    >>> result = tr.reconstruct("sample.h5", "image.tif", method="sart", iterations=20, nonneg=True)
    >>> result.x.shape, result.iterations
    ((32, 32), 20)
    """
    settings = ReconstructSettings.parse(options)
    running, writing = settings.running, settings.writing
    if settings.storing.window and settings.storing.dtype == "float32":
        raise InputError("--window is the range that integers stand for. Add --dtype uint16 or uint8, or leave it out.")
    if isinstance(output, str) and output in METHODS:
        raise InputError(
            f"The output is {output!r}, which names a method. Give method={output!r}, or {output + '/'!r} for a folder."
        )
    stage = None if output is None else Stage(output)
    if stage is None and running.resume:
        raise InputError("resume needs the output of the run that is to be continued.")
    scan, implied = open_given(input, geometry, options)
    settings = ReconstructSettings.pick(implied)
    if stage is not None:
        stage.output.check_place(scan.files)
        if not running.resume:  # which may find nothing left to do
            stage.output.check(writing.overwrite)
        check_output(sidecar(stage.output.path), True, scan.files)
    with showing(writing.quiet) as progress, connect(running.scheduler) as cluster:
        run = Run(scan, settings, cluster, progress)
        if stage is None:
            return run.in_memory()
        with stage.held(discard=writing.overwrite and not running.resume):
            return run.on_disk(stage, running.resume, writing.overwrite)

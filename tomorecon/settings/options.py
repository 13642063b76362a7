"""Every option, declared once for Python, the command line and study files.

This module imports no numerical library, which keeps ``tomorecon --help`` quick.
"""

from dataclasses import dataclass
from typing import Any

from tomorecon.settings.values import (
    Options,
    anything,
    auto_or,
    bounds,
    coefficients,
    interval,
    name_or_function,
    number,
    number_or_other,
    number_type,
    option,
    region,
    selection,
    selections,
    several,
    several_views,
    switch,
    text,
    whole,
    within,
)


@dataclass(frozen=True)
class TuningOptions(Options):
    """Settings of a method"""

    momentum: bool | None = switch("Use Nesterov momentum in the SIRT family. Without --method, it selects sart.", None)
    start: str | None = option(
        text,
        "The first image: zero or fbp. Default: zero, but usually fbp for siht, iwgp, and sart without --method.",
        "NAME",
    )
    iterations: int | None = option(whole(), "The most passes over the data.", "N")
    weight: float | str | None = option(
        auto_or(number(minimum=0)), "The regularisation weight of tv and tv3d, and τ of iwgp.", "auto|X"
    )
    huber: float | None = option(
        number(minimum=0), "For tv and tv3d: gradients below this stay smooth, which keeps texture.", "X"
    )
    sparsity: int | None = option(whole(), "How many coefficients siht keeps. Default: from the data.", "N")
    basis: Any = option(anything, "For siht and iwgp: pixels, dct or a wavelet such as db2.", "NAME")
    filter: str | None = option(
        text, "For fbp: ramp (Ram-Lak, the default), shepp-logan, cosine, hamming, hann.", "NAME"
    )
    subsets: int | None = option(whole(), "The number of ordered subsets, for os-sart and mlem.", "N")
    order: str | None = option(text, "For art: cyclic (default), symmetric, random.", "NAME")
    damping: float | None = option(number(minimum=0), "Tikhonov damping, for cgls.", "X")
    model: str | None = option(
        text, "Projection model: linear, line, strip, fourier. Default: linear, or fourier for a large scan.", "NAME"
    )
    grazing: float | None = option(
        number(minimum=0), "Ignore rays shorter than this share of the longest. Default: 0.05.", "X"
    )


@dataclass(frozen=True)
class MethodOptions(Options):
    """Method"""

    method: Any = option(
        name_or_function,
        "auto, fbp, tv, tv3d, tv-discrete, tv3d-discrete, landweber, cimmino, cav, drop, sart (or sirt), siht, iwgp, "
        "cgls, art, os-sart, mlem, or a function (A, b, **options) of your own. "
        "For a cone beam, fbp is Feldkamp (FDK). Default: auto, which chooses fbp or tv from the data. "
        "Without a method, options that only suit SIRT, or --iterations alone, give sart with momentum.",
        "NAME",
    )
    relaxation: Any = option(
        number_or_other, "The step length: constant, line, optimal, psi1, psi2, psi1mod, psi2mod, or λ itself.", "RULE"
    )
    stop: Any = option(
        anything,
        "When to stop: auto, none, held-out, ncp, residual:TOL, change:TOL, discrepancy:NOISE, monotone-error:NOISE. "
        "Default: auto, but none if both --method and --iterations are given.",
        "RULE",
    )
    nonneg: bool = switch("Keep every pixel at or above zero.")
    box: tuple[float, float] | None = option(bounds, "Keep every pixel within these bounds.", "LO HI")
    support: Any = option(
        anything,
        "Where the object may be: a circle fitted to its shadows, their hull (auto), or a mask of the image's shape.",
        "circle|auto|FILE",
    )
    materials: int | None = option(
        whole(),
        "The object has this many materials besides air. It selects tv-discrete, which draws the image to them.",
        "N",
    )
    metal: float | str | None = option(
        auto_or(number(above=0)),
        "Reduce metal artefacts. A number is the attenuation above which matter is metal.",
        "auto|THRESHOLD",
    )


@dataclass(frozen=True)
class ComparisonOptions(Options):
    """What to compare"""

    method: tuple[str, ...] | None = option(
        several, "Methods, with commas; 'default' is reconstruct's. Default: the five SIRT weightings.", "LIST"
    )
    relaxation: tuple[Any, ...] | None = option(several, "Relaxation rules. Default: psi2,optimal.", "LIST")
    constraint: tuple[str, ...] | None = option(several, "none, nonneg, box:LO:HI. Default: none,nonneg.", "LIST")
    name: str | None = option(text, "The report's title.", "TEXT")


@dataclass(frozen=True)
class AngleOptions(Options):
    """Angles"""

    angles: Any = option(anything, "An evenly spaced range of degrees, or a file of angles.", "START:STOP|FILE")
    endpoint: bool = switch("The last view is at STOP.")
    radians: bool = switch("The angles are in radians.")
    reverse: bool = switch("The stage turns the other way.")


@dataclass(frozen=True)
class ReadOptions(Options):
    """Reading"""

    dataset: str | None = option(
        text,
        "The array to use, in a file that holds several. For 4 axes or more, add an index, as in data[:,0] or [1].",
        "PATH",
    )
    axes: Any = option(anything, "The file's order of angle, slice and ray, such as ray,angle.", "ORDER")
    input_kind: str | None = option(text, "What the values are: counts, transmission or line-integrals.", "KIND")
    flat: Any = option(number_or_other, "Flat fields, or the count of a ray through air.", "FILE|X")
    dark: Any = option(anything, "Dark fields.", "FILE")
    raw_shape: Any = option(anything, "The shape of a file without a header, width last, such as 180,8,128.", "SHAPE")
    raw_type: Any = option(anything, "Its number type, such as uint16, or >u2 in quotes for big-endian.", "TYPE")


@dataclass(frozen=True)
class GeometryOptions(Options):
    """Geometry"""

    center: float | str | None = option(
        auto_or(number()), "The centre of rotation, as a detector column counted from 0.", "auto|X"
    )
    size: int | None = option(whole(), "Pixels along the image's side.", "N")
    pixel_size: float | None = option(
        number(above=0), "The side of an image pixel. Attenuation is given per its unit.", "X"
    )
    ray_spacing: float | None = option(number(above=0), "The width of a detector pixel.", "X")
    beam: str | None = option(
        text, "parallel, fan or cone. Default: the file's, or fan if the two distances are known.", "NAME"
    )
    source_distance: float | None = option(
        number(above=0), "Fan or cone: the distance from the source to the axis (SOD).", "X"
    )
    detector_distance: float | None = option(
        number(above=0), "Fan or cone: the distance from the source to the detector (SDD).", "X"
    )
    center_row: float | None = option(
        number(), "Cone: the row of the central ray, from 0. Default: the middle, unless the data prove another.", "X"
    )
    row_spacing: float | None = option(number(above=0), "Cone: the height of a row. Default: the ray spacing.", "X")
    slant: float | None = option(
        within(-89, 89), "How far the central ray points upwards, as in laminography.", "DEGREES"
    )
    yaw: float | None = option(
        within(-89, 89),
        "How far the detector is turned about its upright, higher columns away from the source.",
        "DEGREES",
    )
    pitch: float | None = option(number(), "Helical scan: how far source and detector rise in one turn.", "LENGTH")
    vectors: Any = option(
        anything, "Twelve numbers for each view: source or ray direction, detector middle, ray step, row step.", "FILE"
    )


@dataclass(frozen=True)
class PrepareOptions(Options):
    """Selecting and cleaning"""

    slices: slice = option(selection, "The slices to use, as in Python.", "A:B", ":")
    views: slice = option(several_views, "The views to use, as in Python.", "A:B:STEP", ":")
    crop: tuple[slice, slice] | None = option(
        region, "The detector's rows and columns to use, as in Python, such as 10:-10,20:600.", "ROWS,COLUMNS"
    )
    roi: tuple[slice, slice] | None = option(
        region, "The region of interest: the image's rows and columns to keep, such as 100:300,50:250.", "ROWS,COLUMNS"
    )
    thickness: int | None = option(whole(), "For a flat sample: the image's rows, or in laminography the slices.", "N")
    bin: int = option(
        whole(), "Average groups of K rays, and in a cone beam of K rows. Pixels grow K times too.", "K", 1
    )
    skip_views: tuple[slice, ...] | None = option(selections, "Views to leave out, such as 7,40:45.", "LIST")
    no_repair: bool = switch("Do not correct bad views, flux, flats, pixels or the direction of turn.")
    remove_stripes: bool = switch("Remove ring artefacts, which are stripes in the sinogram.")
    remove_zingers: bool = switch("Give no weight to isolated outliers, such as gamma spots.")
    air_offset: float | None = option(number(), "The line integral through air, which is subtracted.", "X")
    margin: int | None = option(whole(0), "Pixels to solve for beyond each edge, for a truncated (interior) scan.", "N")


@dataclass(frozen=True)
class AxisOptions(Options):
    """The axis"""

    tilt: float | str = option(
        auto_or(within(-180, 180)), "The tilt of the rotation axis on the detector.", "auto|DEGREES", "auto"
    )
    align: bool = switch("Find and undo each view's shift, for a stage with jitter or drift.")


@dataclass(frozen=True)
class PhysicsOptions(Options):
    """The beam"""

    beam_hardening: tuple[float, ...] | str | None = option(
        auto_or(coefficients),
        "Correct beam hardening: replace each line integral p by A p + B p² + ...",
        "auto|A,B,...",
    )
    delta_beta: float | None = option(number(above=0), "Retrieve the phase by Paganin's filter, for this δ/β.", "X")
    energy: float | None = option(within(0.05, 2000), "For --delta-beta, in keV. Default: the file's.", "KEV")
    propagation: float | None = option(
        number(above=0),
        "For --delta-beta: the distance from the sample to the detector, in the ray spacing's unit, or else metres. "
        "Default: the file's.",
        "LENGTH",
    )


@dataclass(frozen=True)
class DetectorOptions(Options):
    """Views and rays"""

    views: int | None = option(whole(), "The number of views. Default: 180.", "N")
    n_rays: int | None = option(whole(), "Rays in each view. Default: enough to see the object.", "N")


@dataclass(frozen=True)
class PhantomOptions(Options):
    """Phantom and noise"""

    phantom: Any = option(
        anything, "head (default), shepp-logan, modified-shepp-logan, discs, a table or an image.", "NAME|FILE"
    )
    noise: float | None = option(number(minimum=0), "Gaussian noise relative to the data, such as 0.05.", "X")
    photons: float | None = option(number(above=0), "Poisson noise, at this count through air.", "N")
    seed: int = option(whole(0), "Seeds the noise and the discs.", "N", 0)


@dataclass(frozen=True)
class StoredScanOptions(Options):
    """Stored scan"""

    slices: int | None = option(
        whole(), "Slices, each with its own noise. Default: 1, or for a cone beam the size.", "N"
    )
    raw: bool = switch("Write counts with flats and darks, instead of line integrals.")


@dataclass(frozen=True)
class OutputOptions(Options):
    """Output"""

    overwrite: bool = switch("Replace what an earlier run wrote.")
    quiet: bool | None = switch("Show no progress and no summary.", None)


@dataclass(frozen=True)
class PixelOptions(Options):
    """Stored pixels"""

    dtype: str = option(number_type, "The result's number type: float32, uint16 or uint8.", "TYPE", "float32")
    window: tuple[float, float] | None = option(
        interval, "The values that an integer type's range stands for. Default: from the whole volume.", "LO HI"
    )


@dataclass(frozen=True)
class RunOptions(Options):
    """Running"""

    threads: int | None = option(whole(), "The most threads to use. Default: every core that the process may use.", "N")
    scheduler: Any = option(anything, "Run on the Dask cluster with this scheduler.", "ADDRESS")
    resume: bool = switch("Keep what an interrupted run finished, and compute the rest.")


@dataclass(frozen=True)
class MemoryOptions(Options):
    """Memory"""

    memory: Any = option(anything, "The most memory to use, such as 2G. Default: half of what is free.", "SIZE")


@dataclass(frozen=True)
class ScanSettings(Options):
    """From a file to line integrals and their geometry"""

    reading: ReadOptions
    turning: AngleOptions
    geometry: GeometryOptions
    preparing: PrepareOptions
    axis: AxisOptions
    physics: PhysicsOptions


@dataclass(frozen=True)
class SolverSettings(Options):
    """A method with its settings"""

    chosen: MethodOptions
    tuning: TuningOptions


@dataclass(frozen=True)
class AcquisitionSettings(Options):
    """The geometry of a scan that is yet to be made"""

    detector: DetectorOptions
    turning: AngleOptions
    geometry: GeometryOptions


@dataclass(frozen=True)
class ProblemSettings(Options):
    """A simulated problem"""

    content: PhantomOptions
    layout: AcquisitionSettings


# What each command takes.


@dataclass(frozen=True)
class ReconstructSettings(Options):
    solver: SolverSettings
    scan: ScanSettings
    running: RunOptions
    budget: MemoryOptions
    storing: PixelOptions
    writing: OutputOptions


@dataclass(frozen=True)
class SimulateSettings(Options):
    problem: ProblemSettings
    stored: StoredScanOptions
    writing: OutputOptions


@dataclass(frozen=True)
class MatrixSettings(Options):
    layout: AcquisitionSettings
    writing: OutputOptions


@dataclass(frozen=True)
class CompareSettings(Options):
    """They go with a `ProblemSettings` or a `ScanSettings`."""

    chosen: ComparisonOptions
    tuning: TuningOptions
    writing: OutputOptions


@dataclass(frozen=True)
class StudySettings(Options):
    running: RunOptions
    writing: OutputOptions

"""The options of simulations, comparisons and studies."""

from dataclasses import dataclass
from typing import Any

from tomorecon.settings.input_options import AngleOptions, GeometryOptions
from tomorecon.settings.method_options import TuningOptions
from tomorecon.settings.options import OutputOptions, RunOptions
from tomorecon.settings.values import (
    Options,
    anything,
    number,
    option,
    several,
    switch,
    text,
    whole,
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
class DetectorOptions(Options):
    """Views and rays"""

    views: int | None = option(whole(), "The number of views. Default: 180.", "N")
    n_rays: int | None = option(whole(), "Rays in each view. Default: enough to see the object.", "N")


@dataclass(frozen=True)
class PhantomOptions(Options):
    """Phantom and noise"""

    phantom: Any = option(
        anything,
        "head (default), shepp-logan, modified-shepp-logan, discs, grains, binary, three-phases, smooth, foam, spikes, "
        "a table or an image.",
        "NAME|FILE",
    )
    noise: float | None = option(number(minimum=0), "Gaussian noise relative to the data, such as 0.05.", "X")
    photons: float | None = option(number(above=0), "Poisson noise, at this count through air.", "N")
    seed: int = option(whole(0), "Seeds the noise, and the discs unless they have a --phantom-seed.", "N", 0)
    phantom_seed: int | None = option(whole(0), "Seeds a random phantom, apart from the noise. Default: 0.", "N")
    features: int | None = option(whole(), "How many grains, bumps, pores or spikes, or domains across.", "N")
    preset: str | None = option(text, "paper: the geometry of head_problem, with 63² pixels and 16 views.", "NAME")


@dataclass(frozen=True)
class StoredScanOptions(Options):
    """Stored scan"""

    slices: int | None = option(
        whole(), "Slices, each with its own noise. Default: 1, or for a cone beam the size.", "N"
    )
    raw: bool = switch("Write counts with flats and darks, instead of line integrals.")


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

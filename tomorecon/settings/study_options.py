"""The options of simulations, comparisons and studies."""

from dataclasses import dataclass
from typing import Any

from tomorecon.errors.checks import choose
from tomorecon.settings.input_options import AngleOptions, GeometryOptions
from tomorecon.settings.method_options import TuningOptions
from tomorecon.settings.options import OutputOptions, RunOptions
from tomorecon.settings.values import (
    Options,
    anything,
    interval,
    number,
    option,
    several,
    switch,
    text,
    whole,
)

FIGURE_FORMATS = ("png", "pdf", "svg")


def _formats(name: str, value: Any) -> tuple[str, ...]:
    return tuple(
        choose("figure format", each, {kind: kind for kind in FIGURE_FORMATS}) for each in several(name, value)
    )


def _axis(name: str, value: Any) -> str:
    return choose("axis", value, {axis: axis for axis in ("iterations", "projections")})


@dataclass(frozen=True)
class ReportOptions(Options):
    """Figures and tables"""

    figures: tuple[str, ...] | None = option(
        _formats, "Write each figure as pdf or svg too, at its printed size. Default: png alone.", "png|pdf|svg"
    )
    against: str | None = option(_axis, "The curves' axis: iterations (default), or projections, their cost.", "NAME")
    window: tuple[float, float] | None = option(
        interval, "The values shown as black and white, such as 0.204 0.217 for the head's inner features.", "LO HI"
    )
    metrics: Any = option(anything, "Your own measures of an image: functions f(x, truth), by name.", "LIST")


@dataclass(frozen=True)
class ComparisonOptions(Options):
    """What to compare"""

    method: tuple[Any, ...] | None = option(
        several, "Methods, ours or yours; 'default' is reconstruct's. Default: the five SIRT weightings.", "LIST"
    )
    relaxation: tuple[Any, ...] | None = option(several, "Relaxation rules. Default: psi2,optimal.", "LIST")
    constraint: tuple[Any, ...] | None = option(
        several, "none, nonneg, box:LO:HI, or your own. Default: none,nonneg.", "LIST"
    )
    name: str | None = option(text, "The report's title.", "TEXT")
    stop: Any = option(anything, "A stopping rule for every run. Default: none, and then auto for comparison.", "RULE")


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
    report: ReportOptions
    writing: OutputOptions


@dataclass(frozen=True)
class StudySettings(Options):
    running: RunOptions
    report: ReportOptions
    writing: OutputOptions

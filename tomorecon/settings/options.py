"""What `reconstruct` takes. Each option is declared once, for Python, the command line and study files.

The modules of options import no numerical library, which keeps ``tomorecon --help`` quick.
"""

from dataclasses import dataclass
from typing import Any

from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import (
    Options,
    anything,
    interval,
    number_type,
    option,
    switch,
    whole,
)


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
class ReportOptions(Options):
    """Evidence"""

    report: bool = switch("Write NAME.html beside the output: the image, the repairs, the estimates and each warning.")


@dataclass(frozen=True)
class RecipeOptions(Options):
    """Recipe"""

    recipe: Any = option(
        anything, "Take the options from a TOML file, or from a result's record. Others given here override it.", "FILE"
    )


@dataclass(frozen=True)
class SeriesOptions(Options):
    """Time series"""

    frames: int | None = option(
        whole(), "Cut a time series into frames of N views each. The result then has four axes.", "N"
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
class ReconstructSettings(Options):
    starting: RecipeOptions
    solver: SolverSettings
    scan: ScanSettings
    series: SeriesOptions
    running: RunOptions
    budget: MemoryOptions
    storing: PixelOptions
    evidence: ReportOptions
    writing: OutputOptions

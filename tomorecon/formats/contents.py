"""What a reader finds in a file, before the user's options and the defaults are applied."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tomorecon.arrays import Array
from tomorecon.formats.frames import BY_PROJECTION, Axes
from tomorecon.formats.scan import Doses
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.lengths import METRES, length_unit


class Angles(NamedTuple):
    """A list of angles, the unit that its file states, and where it is from."""

    stored: Stored
    unit: str | None
    source: str
    guessed: bool = False  # it was picked by its name or size, not by a rule of the format


class Reference(NamedTuple):
    """Flat or dark frames, the order of their axes if the file gives it, and what picked them if not."""

    stored: Stored
    axes: Axes | None = None
    guessed_from: str | None = None
    after: Array | None = None  # which frames were taken after the views, if the input says so


class Length(NamedTuple):
    """A pixel's width."""

    value: float
    unit: str


def _nothing() -> None:
    return None


@dataclass
class Contents:
    """The parts of a scan. Those that an option can replace are fetched by a call, and only if needed."""

    data: Stored
    axes: Axes | None = None  # only if the file says it
    default_axes: Axes = BY_PROJECTION
    guess_axes: Callable[[], tuple[Axes, str] | None] = _nothing  # a better default, from the data
    angles: Callable[[], Angles | None] = _nothing
    default_endpoint: bool = False
    flats: Callable[[], Reference | None] = _nothing
    darks: Callable[[], Reference | None] = _nothing
    image_key: Array | None = None  # for each frame: 0 view, 1 flat, 2 dark, anything else unused
    pixel_widths: dict[int, Length | None] = field(default_factory=dict)  # by axis, counted from the end
    geometry: dict[str, Any] = field(default_factory=dict)  # fields of `Scan`
    physics: dict[str, float] = field(default_factory=dict)  # see `stated_physics`
    pose: ScannerPose = field(default_factory=ScannerPose)
    travel: tuple[Array, str] | None = None  # the stage's height in each view, in metres, and what says so
    input_kind: str | None = None  # only if the format fixes it
    headers: tuple[Path, ...] = ()  # files that describe the scan, besides those of its arrays
    doses: Doses | None = None
    record: dict[str, Any] | None = None  # if tomorecon wrote the file
    guesses: list[Guess] = field(default_factory=list)
    angles_assumed: bool = False  # neither the input nor the user gave any
    axis_names: tuple[str, ...] | None = None  # the file's own, for data of more than three axes

    def __post_init__(self) -> None:
        self.guesses += [note for note in self.data.notes if note not in self.guesses]


def is_radians(unit: str | None) -> bool:
    """Say whether a file's name for a unit of angle means radians."""
    return (unit or "").strip().lower().startswith("rad")


def pixel_width(value: float | None, unit: str | None) -> Length | None:
    """Return a pixel's width, or None if it lacks a unit or is a placeholder."""
    name = length_unit(unit)
    if value is None or name not in METRES or not 1e-12 < value * METRES[name] < 0.05:
        return None
    return Length(float(f"{value:.7g}"), name)  # headers hold float32

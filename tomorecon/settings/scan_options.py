"""The options that select and correct a scan's data."""

from dataclasses import dataclass
from typing import Any

from tomorecon.errors.checks import unknown
from tomorecon.settings.input_options import AngleOptions, GeometryOptions, ReadOptions
from tomorecon.settings.values import (
    Options,
    auto_or,
    coefficients,
    length,
    number,
    option,
    region,
    selection,
    selections,
    several,
    several_views,
    switch,
    whole,
    within,
)

REPAIRS = ("pixels", "rows", "sentinels", "views", "flux", "level", "flats", "darks", "direction")


def repair_names(name: str, value: Any) -> tuple[str, ...] | None:
    """Return the repairs that a list names."""
    if isinstance(value, list | tuple) and not value:
        return None
    names = several(name, value)
    for each in names:
        if each not in REPAIRS:
            raise unknown("repair", each, REPAIRS)
    return names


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
    skip_repair: tuple[str, ...] | None = option(
        repair_names, f"Repairs not to make, with commas between them: {', '.join(REPAIRS)}.", "LIST"
    )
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
        length(),
        "For --delta-beta: the distance from the sample to the detector. A bare number is in the ray spacing's unit, "
        "or else in metres. Default: the file's.",
        "LENGTH",
    )


@dataclass(frozen=True)
class ScanSettings(Options):
    """From a file to line integrals and their geometry"""

    reading: ReadOptions
    turning: AngleOptions
    geometry: GeometryOptions
    preparing: PrepareOptions
    axis: AxisOptions
    physics: PhysicsOptions

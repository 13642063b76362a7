"""A text file for each view, as a rig with one moving detector writes them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents, Length, pixel_width
from tomorecon.formats.inference.angles import is_monotonic
from tomorecon.formats.storage import InMemory, Stack
from tomorecon.reporting.guesses import Guess
from tomorecon.textfiles.tables import read_table

SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc", ".xy")
_FEWEST_RAYS = 4
_UNEVEN = 0.25  # of a step: how far a ray may lie from its place


class Profile(NamedTuple):
    """The rays of one view, from the lowest position to the highest."""

    values: Array
    positions: Array | None = None
    unit: str | None = None  # of the positions


def read_profile(path: Path) -> Profile | None:
    """Return a file's one row or column of values, or those beside their positions. Any other table gives None."""
    header, table = read_table(path)
    if len(table) <= 2:
        header, table = [], table.T
    if len(table) < _FEWEST_RAYS or table.shape[1] > 2:
        return None
    if table.shape[1] == 1:
        return Profile(table[:, 0])
    if not is_monotonic(table[:, 0]):
        return None
    positions, values = table[np.argsort(table[:, 0])].T
    unit = re.split(r"[\W_]+", header[0].strip(" )]"))[-1] if header else None
    return Profile(values, positions, unit)


def read_profiles(files: list[Path]) -> Contents | None:
    """Return the views [angle, 1, ray], or None if the first file holds a table of several rows and rays."""
    if (first := read_profile(files[0])) is None:
        return None
    views = []
    for file in files:
        profile = read_profile(file)
        if profile is None or len(profile.values) != len(first.values):
            raise InputError(
                f"{file} does not hold one view of {len(first.values)} rays, as {files[0].name} does. "
                "Keep only the views of one scan together, each with the same rays."
            )
        _check_positions(file, profile, first)
        views.append(InMemory(profile.values[None], file))
    contents = Contents(Stack(views), ("angle", "slice", "ray"), pixel_widths={-1: _ray_spacing(first)})
    if first.positions is not None:
        text = "the rays' positions and their values"
        contents.guesses.append(Guess("columns", text, "files of one column"))
    return contents


def _check_positions(file: Path, profile: Profile, first: Profile) -> None:
    """Refuse rays that do not lie at the even steps of the `first` view."""
    if first.positions is None or profile.positions is None:
        return
    even, step = np.linspace(first.positions[0], first.positions[-1], len(first.positions), retstep=True)
    if np.abs(profile.positions - even).max() > _UNEVEN * step:
        raise InputError(
            f"The positions in {file} do not run from {even[0]:g} to {even[-1]:g} in even steps. "
            "Interpolate every view onto the same even positions."
        )


def _ray_spacing(profile: Profile) -> Length | None:
    if profile.positions is None:
        return None
    return pixel_width(float(np.diff(profile.positions).mean()), profile.unit)

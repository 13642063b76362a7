"""Turning what any scanner states into the contents of a cone-beam scan."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.readers.lab.ini import Section
from tomorecon.formats.readers.lab.series import Views
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import Index, InMemory, Stored
from tomorecon.reporting.guesses import Guess

# No vendor states which way its rows and columns run, and the open readers disagree.
HANDEDNESS = Guess(
    "handedness", "unverified, so the volume may be a mirror image of the sample", "the slices in reverse order"
)


def scan_contents(header: Path, views: Views, angles: Callable[[], Angles]) -> Contents:
    """Return the views as counts. The angles are fetched late, so that --angles can replace faulty ones."""
    guesses = [*views.guesses, HANDEDNESS]
    return Contents(views.stored, BY_PROJECTION, angles=angles, guesses=guesses, input_kind="counts", headers=(header,))


def state_cone(
    contents: Contents,
    distances: tuple[float, float],
    spacings: tuple[float, float],
    *,
    centers: Sequence[float] = (),
    center_rows: Sequence[float] = (),
    tilts_deg: Sequence[float] = (),
) -> None:
    """State the distances from the source and the pitch of columns and rows, in mm, and how the detector hangs."""
    contents.geometry = {
        "source_distance": distances[0],
        "detector_distance": distances[1],
        "ray_spacing": spacings[0],
        "unit": "mm",
    }
    seen = [center for center in centers if 0 <= center <= contents.data.shape[-1] - 1]
    readings = (tuple(dict.fromkeys(values)) for values in (seen, center_rows, tilts_deg))
    contents.pose = ScannerPose(True, spacings[1], *readings)  # type: ignore[arg-type]


def either_way(offset: float, origin: float = 0.0) -> tuple[float, ...]:
    """Return both readings of an offset whose sign is unsure. Scanners write 0 for one that is not yet found."""
    return (origin + offset, origin - offset) if offset else ()


def view_angles(views: Views, degrees: Array, source: str, *files: Path) -> Angles:
    """Return the angles of the views that are there, out of those of all that are listed."""
    if np.ptp(degrees) == 0:
        raise InputError(f"The angles from {source} are all the same. Give the true ones with --angles.")
    return Angles(InMemory(degrees[views.places] + 0.0, *files), "degrees", source, guessed=True)


def note_flats(contents: Contents, guess: Guess, flats: Stored | None = None) -> None:
    """Set the flats, with a guess that is made only if --flat does not replace them."""

    def fetch() -> Reference | None:
        contents.guesses.append(guess)
        return None if flats is None else Reference(flats, BY_PROJECTION)

    contents.flats = fetch


def state_air(contents: Contents, section: Section, key: str) -> None:
    """Take the air level under `key`, if there is one, as the flat."""
    level, dtype = section.number(key, 0.0), contents.data.dtype
    stated = f"{key}={level:g} in {section.path.name}"
    if dtype.kind in "iu" and level > np.iinfo(dtype.name).max + 1:
        note_flats(contents, Guess("flats", f"none, because {stated} is more than {dtype} views hold", "--flat"))
    elif level > 0:
        guess = Guess("flats", f"one air level for all pixels, from {stated}", "--flat")
        note_flats(contents, guess, _Level(level, (1, *contents.data.shape[1:])))


class _Level(Stored):
    """A frame of one value, which costs nothing to keep or to pickle."""

    def __init__(self, level: float, shape: Sequence[int]) -> None:
        super().__init__(shape, np.float32, [])
        self.level = level

    def read(self, index: Index) -> Array:
        return np.broadcast_to(np.float32(self.level), self.shape)[index].copy()

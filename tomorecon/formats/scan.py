"""A scan as the rest of the package sees it, whatever file it came from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.base import POSE, Geometry, magnification_of, origin_of, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import detector_tilt
from tomorecon.geometry.solid import Solid
from tomorecon.geometry.vector import has_given_poses
from tomorecon.plotting import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("counts", "transmission", "line-integrals")
_ALL = slice(None)
_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Guess:
    """Something that was assumed, and the option that overrides it."""

    what: str  # "angles"
    value: str  # "0° to 180°, evenly spaced, because the file holds none"
    option: str  # "--angles"

    def __str__(self) -> str:
        return f"{self.what}: {self.value} (override with {self.option})"


class Suspect(Guess):
    """A guess that the input itself speaks against. The workflows turn it into a warning."""


class Mounting(NamedTuple):
    """What a file says of how its detector hangs, by the conventions of `ConeBeam`.

    Each tuple holds the ways in which the header can be read, the likeliest first. The data choose among them.
    """

    cone: bool = False
    row_spacing: float | None = None
    centers: tuple[float, ...] = ()
    center_rows: tuple[float, ...] = ()
    tilts_deg: tuple[float, ...] = ()
    depth: int | None = None  # the slices of a simulated volume
    shifts: Array | None = None  # [view, 2]: how many pixels each view lies to the right of its place, and below it
    poses: tuple[dict[str, float], ...] = ()  # each with any of slant_deg, yaw_deg and pitch
    pose_source: str = ""  # where the header states them
    origin: tuple[float, float, float] | None = None  # of a volume that came with the data
    vectors: Array | None = None  # the table of a `VectorBeam`, which outranks all the rest

    def shaping(self) -> tuple[Any, ...]:
        """Return what must be the same for a run to be resumed. The first seven are all that older runs have."""
        table = None if self.vectors is None else hashlib.sha256(self.vectors.tobytes()).hexdigest()
        later = (self.poses, self.origin if self.origin and any(self.origin) else None, table)
        return (*self[:6], None, *(each for each in later if each))


class Doses(NamedTuple):
    """How much beam each view and each flat got, in one unit: exposure times, monitor counts, or their product."""

    views: Array  # one value may stand for all
    flats: Array  # of the file's own flats, or empty if that is unknown
    source: str = "the file's exposures"
    others: tuple["Doses", ...] = ()  # less likely ways to read the file. The data choose among them

    def of_views(self) -> "Doses":
        """Return what holds whichever flats are used."""
        return self._replace(flats=np.empty(0), others=tuple(other.of_views() for other in self.others))


class Frames(Protocol):
    """Detector frames on disk, seen as [slice, frame, ray]. They hold no open file and can be pickled."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def decoded_slices(self) -> int:
        """How many slices the file makes us decode in order to get one: 1 if raw, all if by projection."""

    @property
    def decoded_frames(self) -> int:
        """The same for frames."""

    def read(self, slices: slice, frames: slice = ...) -> Array:
        """Return ``[slices, frames, :]`` in the file's own number type. Steps must be positive."""


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """An opened scan. Its pixels stay on disk until they are asked for.

    It holds no open file and can be pickled, so another process can read its own slices.

    Attributes
    ----------
    path : Path
        The file or folder, as an absolute path. It is ``<array>`` for an array in memory.
    format : str
        The format's name, such as ``"NXtomo"``.
    angles_deg : ndarray, shape (n_angles,)
        The angle of each view.
    input_kind : {"counts", "transmission", "line-integrals"}
    files : tuple of Path
        Every file that the scan draws on.
    guesses : tuple of Guess
        What was assumed, each with the option that overrides it.
    center, ray_spacing, pixel_size, size, source_distance, detector_distance, unit
        What the file says of its geometry, or None. Lengths are in `unit`.

    Examples
    --------
    `load` returns a scan. Its shape is (slices, views, rays).

    >>> import tomorecon as tr
    >>> problem = tr.simulate("rod.h5", size=32, views=24, slices=2)
    >>> scan = tr.load("rod.h5")
    >>> scan.angles_deg[:3].tolist()
    [0.0, 7.5, 15.0]
    >>> scan.read(slice(0, 1)).shape
    (1, 24, 32)
    """

    path: Path
    format: str
    angles_deg: Array = field(repr=False)
    input_kind: str  # "counts", "transmission" or "line-integrals"
    _views: Frames = field(repr=False)
    _flats: Frames | None = field(default=None, repr=False)
    _darks: Frames | None = field(default=None, repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)  # every file that the scan draws on
    guesses: tuple[Guess, ...] = ()
    # What the file says of its geometry, if anything. Lengths are in `unit`.
    center: float | None = None
    ray_spacing: float | None = None
    pixel_size: float | None = None
    size: int | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    unit: str | None = None
    _flat_places: Array | None = field(default=None, repr=False)
    _physics: dict[str, float] = field(default_factory=dict, repr=False)
    _mounting: Mounting = field(default_factory=Mounting, repr=False)
    _sides: tuple[int, ...] | None = field(default=None, repr=False)  # of a grid that came with the data
    _doses: Doses | None = field(default=None, repr=False)
    _corner: tuple[int, int] = field(default=(0, 0), repr=False)  # the first row and column that --crop has left
    _middle_row: float | None = field(default=None, repr=False)  # of the whole detector, if it was cropped
    _simulated: bool = field(default=False, repr=False)
    _angles_assumed: bool = field(default=False, repr=False)

    def __repr__(self) -> str:
        (slices, views, rays), (first, last) = self.shape, self.angles_deg[[0, -1]]
        sizes = f"{slices} × {views} × {rays} (slice, angle, ray)"
        return f"Scan({self.path.name!r}, {self.format}, {self.input_kind}, {sizes}, {first:g}° to {last:g}°)"

    def plot(self) -> "Figure":
        """Draw the middle sinogram as it is stored, and the first view if there are several rows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        middle, view = self.shape[0] // 2, self.read(views=slice(1))[:, 0] if self.shape[0] > 1 else None
        label = self.input_kind.replace("-integrals", " integral")
        return drawing.scan_figure(self.read(slice(middle, middle + 1))[0], view, self.angles_deg, label)

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(slices, angles, rays)``."""
        return self._views.shape

    @property
    def dtype(self) -> np.dtype:
        """The number type of the views, in this machine's byte order."""
        return self._views.dtype

    def read(self, slices: slice = _ALL, views: slice = _ALL) -> Array:
        """Return the stored values, unscaled and of type `dtype`, as ``[slice, angle, ray]``.

        Only views that have a flat each, from a blank scan, are rescaled: to the one flat of `read_flat`.
        """
        return self._views.read(slices, views)

    def read_flat(self, slices: slice = _ALL) -> Array | None:
        """Return the mean of the flat frames as float32 ``[slice, ray]``, or None if there are none."""
        return mean_frame(self._flats, slices)

    def read_dark(self, slices: slice = _ALL) -> Array | None:
        """Return the mean of the dark frames as float32 ``[slice, ray]``, or None if there are none."""
        return mean_frame(self._darks, slices)


class Exposures(NamedTuple):
    """A scan's frames. They are kept off `Scan`, where each name is a promise."""

    views: Frames
    flats: Frames | None
    darks: Frames | None


def exposures(scan: Scan) -> Exposures:
    """Return the frames of `scan`."""
    return Exposures(scan._views, scan._flats, scan._darks)


def flat_places(scan: Scan) -> Array | None:
    """Return how many views were taken before each flat, if the input says so."""
    return scan._flat_places


def stated_physics(scan: Scan) -> dict[str, float]:
    """Return what the file says of its ``energy``, in keV, and its ``propagation`` distance, in metres."""
    return scan._physics


def stated_mounting(scan: Scan) -> Mounting:
    """Return what the file says of how its detector hangs."""
    return scan._mounting


def stated_doses(scan: Scan) -> Doses | None:
    """Return the doses, if the file states them."""
    return scan._doses


def is_simulated(scan: Scan) -> bool:
    """Say whether tomorecon simulated the scan. Then its geometry is exact, and the object lies within its grid."""
    return scan._simulated


def angles_are_assumed(scan: Scan) -> bool:
    """Say whether the angles are the default half turn, since neither the file nor the user gave any."""
    return scan._angles_assumed


def stated_sides(scan: Scan) -> tuple[int, ...] | None:
    """Return the rows and columns of the grid, if a geometry came with the data. `size` is the larger."""
    return scan._sides


def mounting_of(geometry: Geometry, whole: Geometry | None = None, slice_spacing: float | None = None) -> Mounting:
    """Return what a file would have to say of `geometry`, which may hold only some slices of the `whole`."""
    beam, whole = geometry, whole or geometry
    if not isinstance(geometry, Solid):
        return Mounting(row_spacing=slice_spacing and slice_spacing * magnification_of(beam))
    pose = {name: value for name in POSE[:3] if (value := getattr(geometry, name, 0))}
    return Mounting(
        cone=source_distance_of(beam) < np.inf,
        row_spacing=geometry.row_spacing,
        center_rows=(geometry.center_row,),
        tilts_deg=(detector_tilt(beam)[1],),
        depth=whole.shape[0],
        poses=(pose,) * (bool(pose) or not (is_circular(beam) or has_given_poses(beam))),
        origin=origin_of(whole),
        vectors=beam.to_vectors() if has_given_poses(beam) else None,
    )


def with_vectors(scan: Scan, vectors: Array, cone: bool, angles_deg: Array) -> Scan:
    """Return `scan` with a pose for each view, in place of all that its file says of the geometry."""
    guesses = tuple(guess for guess in scan.guesses if guess.option not in ("--angles", "--radians", "--ray-spacing"))
    mounting = Mounting(cone, vectors=vectors)
    lengths: dict[str, Any] = dict.fromkeys(("center", "pixel_size", "size", "unit"))
    return replace(scan, **lengths, angles_deg=angles_deg, guesses=guesses, _mounting=mounting, _angles_assumed=False)


def with_geometry(scan: Scan, sides: tuple[int, ...], mounting: Mounting, simulated: bool) -> Scan:
    """Return `scan` with the grid and the mounting of a geometry that came with it. Its file's shifts stay."""
    mounting = mounting._replace(shifts=scan._mounting.shifts)
    return replace(
        scan, _sides=sides, _mounting=mounting, _simulated=simulated or scan._simulated, _angles_assumed=False
    )


def with_exposures(scan: Scan, *frames: Any) -> Scan:
    """Return `scan` with other views, flats and darks."""
    return replace(scan, **dict(zip(("_views", "_flats", "_darks"), frames, strict=True)))


@dataclass(frozen=True)
class _Cropped:
    """Some neighbouring rows and columns of `Frames`."""

    whole: Frames
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), self.whole.shape[1], len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    @property
    def decoded_slices(self) -> int:
        return min(self.whole.decoded_slices, len(self.rows))

    @property
    def decoded_frames(self) -> int:
        return self.whole.decoded_frames

    def read(self, slices: slice, frames: slice = _ALL) -> Array:
        rows = self.rows[slices]
        values = self.whole.read(slice(rows.start, rows.stop, rows.step), frames)
        return np.ascontiguousarray(values[..., self.columns.start : self.columns.stop])


def cropped(scan: Scan, region: tuple[slice, slice] | None) -> Scan:
    """Return the rows and columns of the detector in `region`. What the file says of places on it moves along."""
    if region is None:
        return scan
    rows, columns = range(scan.shape[0])[region[0]], range(scan.shape[2])[region[1]]
    if not (rows and columns):
        raise InputError(f"--crop leaves nothing of the detector's {scan.shape[0]} rows and {scan.shape[2]} columns.")
    mounting = scan._mounting._replace(
        centers=tuple(center - columns.start for center in scan._mounting.centers),
        center_rows=tuple(row - rows.start for row in scan._mounting.center_rows),
    )
    if mounting.vectors is not None:
        table = mounting.vectors.copy()
        down, right = (
            (part[0] + part[-1] - side + 1) / 2 for part, side in zip((rows, columns), scan.shape[::2], strict=True)
        )
        table[:, 3:6] += right * table[:, 6:9] + down * table[:, 9:]
        mounting = mounting._replace(vectors=table)
    return replace(
        with_exposures(scan, *(frames and _Cropped(frames, rows, columns) for frames in exposures(scan))),
        center=None if scan.center is None else scan.center - columns.start,
        _mounting=mounting,
        _corner=(rows.start, columns.start),
        _middle_row=default_center_row(scan) - rows.start,
    )


def cropped_corner(scan: Scan) -> tuple[int, int]:
    """Return the file's row and column of the scan's first pixel. Options and records count as the file does."""
    return scan._corner


def default_center_row(scan: Scan) -> float:
    """Return the middle row of the whole detector, counted in the scan's own rows."""
    return (scan.shape[0] - 1) / 2 if scan._middle_row is None else scan._middle_row


def mean_frame(frames: Frames | None, slices: slice, picked: Sequence[int] | None = None) -> Array | None:
    """Return the mean of `frames`, or of those `picked`, as float32 [slice, ray]."""
    if frames is None:
        return None
    count = frames.shape[1]
    used = np.ones(count, bool) if picked is None else np.isin(np.arange(count), picked)
    total = np.zeros((len(range(frames.shape[0])[slices]), frames.shape[2]))
    block = max(1, _BLOCK_VALUES // max(total.size, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # bad pixels stay bad, and are counted later
        for part in (slice(1), *(slice(start, start + block) for start in range(1, count, block))):
            values = frames.read(slices, part)
            total += (values if used[part].all() else values[:, used[part]]).sum(axis=1, dtype=np.float64)
        return (total / used.sum()).astype(np.float32)

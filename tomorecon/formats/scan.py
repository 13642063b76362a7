"""A scan as the rest of the package sees it, whatever file it came from."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.frame_stacks import CroppedFrames, Frames, mean_frame
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.detector import cropped_geometry, cropped_table
from tomorecon.plotting import drawing
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.values import flag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("counts", "transmission", "line-integrals")
_ALL = slice(None)


class Doses(NamedTuple):
    """How much beam each view and each flat got, in one unit: exposure times, monitor counts, or their product."""

    views: Array  # one value may stand for all
    flats: Array  # of the file's own flats, or empty if that is unknown
    source: str = "the file's exposures"
    others: tuple["Doses", ...] = ()  # less likely ways to read the file. The data choose among them

    def of_views(self) -> "Doses":
        """Return what holds whichever flats are used."""
        return self._replace(flats=np.empty(0), others=tuple(other.of_views() for other in self.others))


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
    _pose: ScannerPose = field(default_factory=ScannerPose, repr=False)
    _geometry: Geometry | None = field(default=None, repr=False)  # by the file and the options together
    _given: Geometry | None = field(default=None, repr=False)  # that came with the data, before any option changed it
    _doses: Doses | None = field(default=None, repr=False)
    _corner: tuple[int, int] = field(default=(0, 0), repr=False)  # the first row and column that --crop has left
    _middle_row: float | None = field(default=None, repr=False)  # of the whole detector, if it was cropped
    _simulated: bool = field(default=False, repr=False)
    _angles_assumed: bool = field(default=False, repr=False)
    _lacks_views: bool = field(default=False, repr=False)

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


def stated_pose(scan: Scan) -> ScannerPose:
    """Return what the file says of how its detector hangs."""
    return scan._pose


def stated_doses(scan: Scan) -> Doses | None:
    """Return the doses, if the file states them."""
    return scan._doses


def is_simulated(scan: Scan) -> bool:
    """Say whether tomorecon simulated the scan. Then its geometry is exact, and the object lies within its grid."""
    return scan._simulated


def angles_are_assumed(scan: Scan) -> bool:
    """Say whether the angles are the default half turn, since neither the file nor the user gave any."""
    return scan._angles_assumed


def geometry_of(scan: Scan) -> Geometry:
    """Return the geometry of a scan that a workflow has opened. Nothing of it has been estimated yet."""
    assert scan._geometry is not None
    return scan._geometry


def with_geometry(scan: Scan, geometry: Geometry) -> Scan:
    """Return `scan` with the `geometry` that its file and the options give."""
    return replace(scan, _geometry=geometry)


def given_geometry(scan: Scan) -> Geometry | None:
    """Return the geometry that came with the data in place of their file's, if one did."""
    return scan._given


def with_given_geometry(scan: Scan, geometry: Geometry, unit: str | None = None, simulated: bool = False) -> Scan:
    """Return `scan` with a whole `geometry` in place of all that its file says. Only the views' shifts stay."""
    return replace(
        _without_header(overridden(scan, "angles", "ray_spacing"), geometry.angles_deg),
        ray_spacing=None,
        source_distance=None,
        detector_distance=None,
        unit=unit,
        _pose=ScannerPose(shifts=scan._pose.shifts),
        _given=geometry,
        _simulated=simulated or scan._simulated,
    )


def with_vectors(scan: Scan, vectors: Array, cone: bool, angles_deg: Array) -> Scan:
    """Return `scan` with a pose for each view, in place of all that its file says of the geometry."""
    scan = _without_header(overridden(scan, "angles", "radians", "ray_spacing"), angles_deg)
    return replace(scan, _pose=ScannerPose(cone, vectors=vectors))


def _without_header(scan: Scan, angles_deg: Array) -> Scan:
    return replace(
        scan, angles_deg=angles_deg, center=None, pixel_size=None, size=None, unit=None, _angles_assumed=False
    )


def overridden(scan: Scan, *options: str) -> Scan:
    """Return `scan` without the guesses that these `options` override."""
    flags = set(map(flag, options))
    return replace(scan, guesses=tuple(guess for guess in scan.guesses if guess.option not in flags))


def as_selected_rows(scan: Scan, row_spacing: float, middle_row: float) -> Scan:
    """Return `scan` as evenly spaced rows of a taller detector, whose middle lies at `middle_row`."""
    return replace(scan, _pose=scan._pose._replace(row_spacing=row_spacing), _middle_row=middle_row)


def lacks_views(scan: Scan) -> bool:
    """Say whether views were dropped before the data became this scan."""
    return scan._lacks_views


def lacking_views(scan: Scan) -> Scan:
    """Return `scan`, marked as one from which views were dropped."""
    return replace(scan, _lacks_views=True)


def with_exposures(scan: Scan, *frames: Any) -> Scan:
    """Return `scan` with other views, flats and darks."""
    views, flats, darks = frames
    return replace(scan, _views=views, _flats=flats, _darks=darks)


def cropped(scan: Scan, region: tuple[slice, slice] | None) -> Scan:
    """Return the rows and columns of the detector in `region`. All that is known of places on it moves along."""
    if region is None:
        return scan
    rows = range(scan.shape[0])[region[0]]
    columns = range(scan.shape[2])[region[1]]
    if not (rows and columns):
        raise InputError(f"--crop leaves nothing of the detector's {scan.shape[0]} rows and {scan.shape[2]} columns.")
    pose = scan._pose._replace(
        centers=tuple(center - columns.start for center in scan._pose.centers),
        center_rows=tuple(row - rows.start for row in scan._pose.center_rows),
    )
    if pose.vectors is not None:
        pose = pose._replace(vectors=cropped_table(pose.vectors, scan.shape[::2], rows, columns))
    return replace(
        with_exposures(scan, *(frames and CroppedFrames(frames, rows, columns) for frames in exposures(scan))),
        center=None if scan.center is None else scan.center - columns.start,
        _pose=pose,
        _given=scan._given and cropped_geometry(scan._given, rows, columns),
        _corner=(rows.start, columns.start),
        _middle_row=default_center_row(scan) - rows.start,
    )


def cropped_corner(scan: Scan) -> tuple[int, int]:
    """Return the file's row and column of the scan's first pixel. Options and records count as the file does."""
    return scan._corner


def default_center_row(scan: Scan) -> float:
    """Return the middle row of the whole detector, counted in the scan's own rows."""
    return (scan.shape[0] - 1) / 2 if scan._middle_row is None else scan._middle_row

"""Opening a scan: what the file says, then what the user says, then defaults that are stated as guesses."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number, choose, unknown
from tomorecon.formats.colour import MIXED_TO_GREY, choosing_channel
from tomorecon.formats.contents import Contents
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.frames import Oriented, fit_frames
from tomorecon.formats.inference.flats import as_stored, is_blank_scan, stored_as_counts, with_one_flat
from tomorecon.formats.inference.kind import guess_input_kind
from tomorecon.formats.inference.sampling import sample_frames
from tomorecon.formats.inference.views import find_views
from tomorecon.formats.readers.binary.raw import parse_layout
from tomorecon.formats.readers.metadata.tiff import INVERTED, NOT_INVERTED
from tomorecon.formats.readers.metadata.trajectory import with_pitch
from tomorecon.formats.readers.opening import Opener
from tomorecon.formats.readers.sources import Source, open_reference, read_source
from tomorecon.formats.scan import KINDS, Scan
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import reading
from tomorecon.geometry.base import POSE
from tomorecon.geometry.solid import check_origin
from tomorecon.geometry.vector import check_table
from tomorecon.reporting.guesses import Guess, Suspect

_LENGTHS = ("ray_spacing", "pixel_size", "source_distance", "detector_distance")
_IMAGE_KEYS = {"flat": 1, "dark": 2}
_FROM_CAMERAS = ("FITS", "EDF", "DICOM", "image folder")
_SAMPLE_BYTES = 2**27


def load(
    path: Source,
    *,
    dataset: str | None = None,
    axes: str | Sequence[str] | None = None,
    input_kind: str | None = None,
    flat: Source | None = None,
    dark: Source | None = None,
    angles: Source | None = None,
    endpoint: bool = False,
    radians: bool = False,
    reverse: bool = False,
    raw_shape: str | Sequence[int] | None = None,
    raw_type: DTypeLike | None = None,
    channel: str | None = None,
) -> Scan:
    """Open a scan lazily: only its headers and a small sample are read.

    Parameters
    ----------
    path : path or array_like
        A file, whose format is told from its content; a scanner's folder; a folder of projections or a
        pattern that matches them; or an array, ``[angle, ray]`` or ``[slice, angle, ray]``.
    dataset : str, optional
        The array or NXtomo entry to use in an HDF5, MATLAB, FITS or .npz file that holds several. An index after
        it, or alone, chooses within an array of more than three axes: ``"entry/data[:,0]"`` or ``"[1]"``.
        Among DICOM files, it is the number of a series.
    axes : str, optional
        The file's order of ``angle``, ``slice`` and ``ray``, such as ``"ray,angle"``.
    input_kind : {"counts", "transmission", "line-integrals"}, optional
        What the values are. With flats they are counts; otherwise it is guessed from a sample.
    flat, dark : path or array_like, optional
        A file, folder, pattern or array of one or more frames, used in place of the scan's own.
    angles : str, path or array_like, optional
        ``"START:STOP"`` for even spacing, a text or .npy file, or one value for each view.
    endpoint : bool
        Whether the last view of a range is at STOP. With a list of angles it is an error.
    radians : bool
        Whether `angles`, or else the angles in the file, are radians rather than degrees.
    reverse : bool
        Negate the angles, for a stage that turns the other way.
    raw_shape : str or sequence of int, optional
        The shape of a file without a header, with the width last, such as ``(180, 8, 128)``; or of each file in
        a folder. ``"512+180,8,128"`` passes over 512 bytes at the start of each file.
    raw_type : str or dtype, optional
        Its number type, such as ``"uint16"``, or ``">u2"`` if the high byte comes first.
    channel : {"grey", "red", "green", "blue"}, optional
        What to take from colour pictures. A series of them is mixed to grey by default.

    Returns
    -------
    Scan
        Its `guesses` list all that was assumed.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous, or does not fit the options.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate("scan.h5", size=32, views=24, slices=2)
    >>> scan = tr.load("scan.h5")
    >>> scan.format, scan.shape
    ('Data Exchange', (2, 24, 32))
    """
    if input_kind is not None and input_kind not in KINDS:
        raise unknown("input kind", input_kind, KINDS)
    if flat is not None or dark is not None:
        if input_kind not in (None, "counts"):
            raise InputError(f"Flats and darks apply to counts, not to {input_kind}. Leave out one or the other.")
        input_kind = "counts"
    opener = Opener(dataset, parse_layout(raw_shape, raw_type))
    with choosing_channel(channel):
        place, format_name, contents = read_source(path, opener)
    if channel is not None:
        if MIXED_TO_GREY not in contents.guesses:
            raise InputError(f"{place} holds no colour pictures. Leave out --channel.")
        contents.guesses.remove(MIXED_TO_GREY)
    with reading(place), choosing_channel(channel or "grey"):
        geometry = contents.geometry | _recorded_geometry(place, contents)
        views, angles_deg, angle_files = find_views(place, contents, axes, angles, endpoint, radians)
        flats = darks = places = None
        if input_kind in (None, "counts"):
            flats, places = _reference(contents, views, "flat", flat, opener)
            darks = _reference(contents, views, "dark", dark, opener)[0]
        if stored_as_counts(views, flats, input_kind):
            views, flats, darks = as_stored(views), flats and as_stored(flats), darks and as_stored(darks)
            contents.guesses = [*(guess for guess in contents.guesses if guess is not INVERTED), NOT_INVERTED]
        # Flats with known places among the views are exposures of their own, however many there are.
        if flats is not None and places is None and is_blank_scan(views, flats, darks):
            views, flats = with_one_flat(views, flats, darks)
            text = "a blank scan, since the views share its changes, so each view is divided by its own flat"
            contents.guesses.append(Guess("flats", text, "--flat"))
        input_kind = input_kind or _input_kind(contents, views, flats, darks, format_name in _FROM_CAMERAS)
    if width := contents.pixel_widths.get(views.axes.index("ray") - len(views.axes)):
        geometry = {"ray_spacing": width.value, "unit": width.unit} | geometry
        text = f"{width.value:g} {width.unit}, from the file, so the result is attenuation per {width.unit}"
        contents.guesses.append(Guess("ray spacing", text, "--ray-spacing"))
    angles_deg = 0.0 - angles_deg if reverse else angles_deg.copy()
    angles_deg.flags.writeable = False
    darks = darks if input_kind == "counts" else None
    files = [file for frames in (views, flats, darks) if frames for file in frames.stored.files]
    if opener.layout and not any(map(opener.is_raw, files)):
        raise InputError(f"{place} states its own shape and type. Leave out --raw-shape and --raw-type.")
    return Scan(
        place,
        format_name,
        angles_deg,
        input_kind,
        views,
        flats,
        darks,
        files=tuple(dict.fromkeys([*files, *angle_files, *contents.headers])),
        guesses=tuple(contents.guesses),
        _flat_places=places,
        _physics=contents.physics,
        _doses=contents.doses if flat is None else contents.doses and contents.doses.of_views(),
        _pose=with_pitch(place, contents, angles_deg, geometry),
        _simulated=contents.record is not None,
        _angles_assumed=contents.angles_assumed,
        **geometry,
    )


def _recorded_geometry(path: Path, contents: Contents) -> dict[str, Any]:
    """Check the record of a file that tomorecon wrote, and return the geometry in it."""
    record = contents.record
    if record is None:
        return {}
    if record.get("kind") != "scan":
        raise InputError(f"{path} is a result that tomorecon wrote, not a scan. Name the scan itself.")
    if record.get("shape") != list(contents.data.shape) or record.get("input_kind") not in KINDS:
        raise InputError(
            f"The record of {path} describes {record.get('input_kind')} of shape {record.get('shape')}, but "
            f"the data has shape {list(contents.data.shape)}. Remove the record, or write the file again."
        )
    stated = {name: value for name, value in record.items() if value is not None}
    geometry: dict[str, Any] = {
        name: check_number(f"{name} in {path}", stated[name], above=None if name == "center" else 0)
        for name in ("center", *_LENGTHS)
        if name in stated
    }
    if "size" in stated:
        geometry["size"] = check_integer(f"size in {path}", stated["size"])
    if "beam" in stated:
        row, tilt = (check_number(f"{name} in {path}", stated.get(name)) for name in ("center_row", "tilt_deg"))
        contents.pose = ScannerPose(
            cone=stated["beam"] == "cone",
            row_spacing=check_number(f"row_spacing in {path}", stated.get("row_spacing"), above=0),
            center_rows=(row,),
            tilts_deg=(tilt,),
            depth=check_integer(f"depth in {path}", stated.get("depth")),
            poses=(_recorded_pose(path, stated["pose"]),) if "pose" in stated else (),
            origin=check_origin(stated.get("origin", (0, 0, 0))),
            vectors=check_table(stated["vectors"], stated["beam"] == "cone") if "vectors" in stated else None,
        )
    if "detector" in stated:
        contents.pose = contents.pose._replace(arc=choose("detector", stated["detector"], {"flat": False, "arc": True}))
    return geometry | ({"unit": str(stated["unit"])} if "unit" in stated else {})


def _recorded_pose(path: Path, pose: Any) -> dict[str, float]:
    if not isinstance(pose, dict) or not pose.keys() <= set(POSE[:3]):
        raise InputError(f"The pose in the record of {path} is damaged. Write the file again.")
    return {name: check_number(f"{name} in {path}", value) for name, value in pose.items()}


def _reference(
    contents: Contents, views: Oriented, role: str, given: Source | None, opener: Opener
) -> tuple[Oriented | None, Array | None]:
    """Return the flats or the darks: the user's, those among the frames, or those beside them.

    With them comes the number of views taken before each, if that is known.
    """
    key, places = contents.image_key, None
    if given is None and key is not None and len(picked := np.flatnonzero(key == _IMAGE_KEYS[role])):
        frames, places = Oriented(views.stored, views.axes, picked), np.cumsum(key == 0)[picked]
    elif (
        found := (contents.flats if role == "flat" else contents.darks)()
        if given is None
        else open_reference(given, role, opener, views)
    ):
        frames = fit_frames(found.stored, views, role, found.axes)
        if found.after is not None and len(found.after) == frames.shape[1]:
            places = views.shape[1] * found.after
        if found.guessed_from and contents.record is None:
            contents.guesses.append(Guess(f"{role}s", f"{found.guessed_from}, by name", f"--{role}"))
    else:
        return None, None
    if given is None and role == "flat" and not sample_frames(frames, 2).any() and not sample_frames(frames, 64).any():
        contents.guesses.append(Guess("flats", "none, because those in the file are all zero", "--flat"))
        return None, None
    return frames, places


def _input_kind(
    contents: Contents, views: Frames, flats: Frames | None, darks: Frames | None, from_camera: bool
) -> str:
    if flats is not None:
        return "counts"
    if contents.input_kind is not None:
        return contents.input_kind
    if contents.record is not None:
        return contents.record["input_kind"]
    if darks is not None and views.dtype.kind in "iu" and sample_frames(darks, 2).any():
        contents.guesses.append(
            Guess("input kind", "counts, because they are whole and come with darks", "--input-kind")
        )
        return "counts"
    frame_bytes = views.decoded_slices * views.shape[2] * views.dtype.itemsize
    sample = sample_frames(views, min(max(_SAMPLE_BYTES // frame_bytes, 8), 128))
    kind, reason, without_air = guess_input_kind(sample)
    # Cameras write counts as floats too, and no ray gets through a true line integral of 20.
    if from_camera and without_air and np.nanmax(sample) > 20:
        contents.guesses.append(Suspect("values", f"{kind}, because {reason}", "--input-kind"))
    else:
        contents.guesses.append(Guess("input kind", f"{kind}, because {reason}", "--input-kind"))
    return kind

"""The angles and the distances of a C-arm's run, or of a treatment machine's imager."""

from collections.abc import Sequence

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, pixel_width
from tomorecon.formats.readers.dicom.header import Attributes, Header
from tomorecon.formats.readers.lab.cone import HANDEDNESS, either_way, state_cone
from tomorecon.formats.readers.metadata.trajectory import not_circular
from tomorecon.formats.storage import InMemory
from tomorecon.reporting.guesses import Guess, Suspect

_STEADY_DISTANCE = 0.02  # the share by which a distance may change during a circular scan
_STEADY_ANGLE = 1.0  # degrees by which the secondary angle may change


def stated_angles(headers: Sequence[Header]) -> Angles | None:
    """Return the angle of each frame, if every frame has one."""
    for keyword in ("PositionerPrimaryAngle", "GantryAngle"):
        degrees = _angles(headers, keyword)
        if degrees is not None and np.ptp(degrees) > 0:
            return Angles(InMemory(degrees), "degrees", f"DICOM's {keyword}", guessed=True)
    return None


def _angles(headers: Sequence[Header], keyword: str) -> Array | None:
    parts = []
    for header in headers:
        starts = _numbers(header.frames(), keyword)
        if starts is None:
            return None
        parts.append(starts + _offsets(header, f"{keyword}Increment"))
    return np.unwrap(np.concatenate(parts), period=360)


def _offsets(header: Header, keyword: str) -> Array:
    """Return how far each frame has turned. The standard allows one mean step, or each frame's offset."""
    count = header.n_frames
    listed = np.atleast_1d(np.array(header.common.get(keyword, 0), float))
    if len(listed) == 1:
        return listed * np.arange(count)
    if len(listed) != count:
        raise InputError(f"{header.path} has {count} frames, but {len(listed)} values of {keyword}. Give --angles.")
    if count > 3 and np.ptp(listed[1:]) < abs(np.median(listed[1:])):  # they are steps, since offsets would grow
        return np.cumsum(listed) - listed[0]
    return listed


def state_geometry(contents: Contents, headers: Sequence[Header]) -> None:
    """Add the cone beam that the headers describe, or as much as they say of it."""
    path = headers[0].path
    frames = [frame for header in headers for frame in header.frames()]
    spacings = _numbers(frames, "ImagerPixelSpacing", "ImagePlanePixelSpacing")
    detector = _numbers(frames, "DistanceSourceToDetector", "RTImageSID")
    source = _numbers(frames, "DistanceSourceToIsocenter", "RadiationMachineSAD", "DistanceSourceToPatient")
    zoom = _numbers(frames, "EstimatedRadiographicMagnificationFactor")
    if source is None and detector is not None and zoom is not None and zoom.min() > 0:
        source = detector / zoom
    if spacings is not None and (spacings.shape[1:] != (2,) or spacings.min() <= 0):
        spacings = None
    if spacings is None or source is None or detector is None or not np.all((source > 0) & (source < detector)):
        if spacings is not None:
            contents.pixel_widths = {-1: pixel_width(spacings[0, 1], "mm"), -2: pixel_width(spacings[0, 0], "mm")}
        text = "parallel, because the file does not state both distances and the pixel spacing"
        contents.guesses.append(Suspect("rays", text, "--source-distance"))
        return
    if any(
        np.any(np.ptp(each, axis=0) > _STEADY_DISTANCE * each.mean(axis=0)) for each in (source, detector, spacings)
    ):
        raise not_circular(path, "a scan whose magnification changes", "its distances or its pixel spacing do")
    height, width = spacings[0].tolist()  # DICOM gives the distance between rows first
    distances = float(np.median(source)), float(np.median(detector))
    state_cone(contents, distances, (width, height))
    text = "cone beam with the source {:g} mm from the axis and {:g} mm from the detector, from DICOM's header"
    option = "--source-distance, --detector-distance, --ray-spacing"
    contents.guesses += [Guess("geometry", text.format(*distances), option), HANDEDNESS]
    _state_slant(contents, headers)


def _state_slant(contents: Contents, headers: Sequence[Header]) -> None:
    """Take a steady secondary angle, which is like a latitude, for a slant."""
    secondary = _angles(headers, "PositionerSecondaryAngle")
    if secondary is None:
        return
    if np.ptp(secondary) > _STEADY_ANGLE:
        raise not_circular(headers[0].path, "a run about two axes", "its PositionerSecondaryAngle changes")
    slant = float(np.median(secondary))
    if abs(np.radians(slant)) * contents.data.shape[-1] / 2 > 1:  # it moves the rim of the volume by over a pixel
        poses = tuple({"slant_deg": each} for each in either_way(slant))
        contents.pose = contents.pose._replace(poses=poses, pose_source=f"PositionerSecondaryAngle is {slant:g}")


def _numbers(frames: Sequence[Attributes], *keywords: str) -> Array | None:
    """Return each frame's value of the first of the `keywords` that all frames have."""
    for keyword in keywords:
        if all(keyword in frame for frame in frames):
            return np.array([frame[keyword] for frame in frames], float)
    return None

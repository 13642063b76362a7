"""Nikon and X-Tek: a .xtekct header, with a TIFF for each view."""

import math
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.names import beside
from tomorecon.formats.readers.lab.cone import either_way, scan_contents, state_air, state_cone, view_angles
from tomorecon.formats.readers.lab.ini import Section, holds
from tomorecon.formats.readers.lab.series import Naming, Views, logged_angles, open_views
from tomorecon.formats.readers.metadata.trajectory import not_circular
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.lengths import METRES, length_unit

_SECTION, _HELIX = "XTekCT", "XTekHelixCT"
_LEAST_SHIFT = 0.5  # pixels by which a yaw must move the detector's edge, to be worth its slower geometry


def is_header(head: bytes) -> bool:
    """Tell whether a file's first bytes are those of a .xtekct or .xtekhelixct file."""
    return holds(head, _SECTION) or holds(head, _HELIX)


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header, and open its views."""
    if Section(path, _HELIX).keys:
        raise not_circular(path, "a helical scan", f"it has a section [{_HELIX}]")
    keys = Section(path, _SECTION)
    source, detector = keys.distances("SrcToObject", "SrcToDetector")
    width, height = keys.length("DetectorPixelSizeX"), keys.length("DetectorPixelSizeY")
    rows, columns = keys.count("DetectorPixelsY"), keys.count("DetectorPixelsX")
    if (unit := length_unit(keys.text("Units") or "mm")) not in METRES:
        raise keys.fault("Units", "a unit of length such as mm")
    name = keys.text("Name") or path.stem
    views = open_views(path, _whereabouts(keys, name), keys.count("Projections"), (rows, columns))
    contents = scan_contents(path, views, partial(_angles, keys, name, views))

    # The vendor's reconstruction writes the axis that it found into a copy of the header.
    copies = beside(path, f"{path.stem}_recon.xtekct", f"{name}_recon.xtekct")[:1]
    contents.headers += tuple(copies)
    axes = [_axis(each, detector / source, rows * height) for each in (*(Section(c, _SECTION) for c in copies), keys)]
    offset, tilt = (next(filter(None, values), 0.0) for values in zip(*axes, strict=True))
    middle, sideways = (columns - 1) / 2, keys.number("DetectorOffsetX", 0.0) / width
    centers = [center + way for center in either_way(offset / width, middle) for way in (sideways, -sideways)]
    mm = METRES[unit] / METRES["mm"]
    # The stage moves the axis and leaves the detector, which the ray through the axis then meets at a slope.
    yaw = math.atan(offset / detector)
    if abs(yaw) * (columns / 2) ** 2 * width / detector < _LEAST_SHIFT:
        yaw = 0.0
    state_cone(
        contents,
        (source * mm / math.cos(yaw), detector * mm / math.cos(yaw)),
        (width * mm, height * mm),
        centers=centers or either_way(sideways, middle),
        center_rows=either_way(keys.number("DetectorOffsetY", 0.0) / height, (rows - 1) / 2),
        tilts_deg=either_way(tilt),
    )
    if yaw:
        contents.pose = contents.pose._replace(yaw_deg=math.degrees(yaw))
        text = f"{math.degrees(yaw):.3g}°, because {path.name} puts the axis beside the middle of the detector"
        contents.guesses.append(Guess("yaw", text, "--yaw"))
    slant = keys.number("ObjectTilt", 0.0)
    if abs(math.radians(slant)) * columns / 2 > 1:  # it moves the rim of the volume by over a pixel
        poses = tuple({"slant_deg": each} for each in either_way(slant))
        contents.pose = contents.pose._replace(poses=poses, pose_source=f"{path.name} has ObjectTilt={slant:g}")
    state_air(contents, keys, "WhiteLevel")
    return contents


def _whereabouts(keys: Section, name: str) -> list[tuple[Path, Naming]]:
    """Return where and how the views may be named. Of an absolute Windows path, only the last folder is used."""
    home, stated = keys.path.parent, PureWindowsPath(keys.text("InputFolderName"))
    inner = home
    for part in [stated.name] if stated.anchor else stated.parts:
        if not (inner / part).is_dir() and inner.is_dir():  # Windows ignores the letter case
            part = next((path.name for path in inner.iterdir() if path.name.lower() == part.lower()), part)
        inner /= part
    folders = [folder for folder in dict.fromkeys([inner, home]) if folder.is_dir()]
    if (digits := keys.count("InputDigits", 4)) > 20:
        raise keys.fault("InputDigits", "the width of the files' numbers")
    return [
        (folder, Naming(stem + keys.text("InputSeparator", "_"), width, 1))
        for folder in folders
        for stem in dict.fromkeys([keys.text("InputName") or name, name])
        for width in ([digits] if keys.text("InputDigits") else [4, 5])
    ]


def _axis(keys: Section, magnification: float, height: float) -> tuple[float, float]:
    """Return how far the axis lies towards higher columns on the detector, and its tilt in our sense."""
    top, bottom = keys.number("CentreOfRotationTop", 0.0), keys.number("CentreOfRotationBottom", 0.0)
    offset = keys.number("ObjectOffsetX", 0.0) * magnification or (top + bottom) / 2
    return offset, -keys.number("ObjectRoll", 0.0) or math.degrees(math.atan2(top - bottom, height))


def _angles(keys: Section, name: str, views: Views) -> Angles:
    """Return the logged angles, or else even steps. The stage turns against our sense."""
    path, start = keys.path, keys.number("InitialAngle", 0.0)
    names = [stem + ending for ending in ("_ctdata.txt", ".ang") for stem in (name, path.stem)]
    logs = beside(path, *names, "_ctdata.txt")
    for log in logs:
        if (logged := logged_angles(log, views.listed)) is not None:
            turned = logged - logged[0]  # a log has an origin of its own
            span = keys.number("AngularStep", 0.0) * (views.listed - 1)
            if abs(turned[-1] + span) < 0.05 * abs(span):  # and may count the same turn backwards
                turned = -turned
            return view_angles(views, -(start + turned), log.name, log)
    source = f"AngularStep in {path.name}" + (f", because {logs[0].name} does not list every view" if logs else "")
    return view_angles(views, -(start + keys.number("AngularStep") * np.arange(views.listed)), source)

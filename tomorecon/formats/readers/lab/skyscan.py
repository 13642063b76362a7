"""Bruker SkyScan: a .log header, with a TIFF or BMP for each view."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.readers.lab.cone import either_way, note_flats, scan_contents, state_air, state_cone, view_angles
from tomorecon.formats.readers.lab.ini import Section, holds
from tomorecon.formats.readers.lab.series import Naming, Views, open_views
from tomorecon.formats.readers.metadata.trajectory import not_circular
from tomorecon.reporting.guesses import Guess, Suspect

PART = re.compile(r"~([0-9]{2,3})$")  # ends the name of each part of a stacked scan


def is_header(head: bytes) -> bool:
    """Tell whether a file's first bytes are those of a SkyScan log, and not of any other log."""
    return holds(head, "Acquisition", "Object to Source (mm)", "Camera to Source (mm)")


def read(path: Path, dataset: str | None) -> Contents:
    """Read the log, and open its views."""
    keys = Section(path, "Acquisition")
    if (digits := keys.count("Filename Index Length", 4)) > 20:
        raise keys.fault("Filename Index Length", "the width of the files' numbers")
    naming = Naming(keys.text("Filename Prefix") or path.stem, digits, 0)
    _refuse_other_kinds(keys, naming)
    source, detector = keys.distances("Object to Source (mm)", "Camera to Source (mm)")
    # Unlike the camera's nominal pitch, this gives the cone angles that the vendor logs.
    pitch = keys.length("Image Pixel Size (um)") / 1000 * detector / source
    rows, columns = keys.count("Number of Rows"), keys.count("Number of Columns")
    views = open_views(path, [(path.parent, naming)], keys.count("Number of Files"), (rows, columns))
    contents = scan_contents(path, views, partial(_angles, keys, views))

    found, part = Section(path, "Reconstruction"), PART.search(naming.prefix)
    offset = found.number("Postalignment", 0.0)
    offset = found.number(f"Sub-scan post alignment [{int(part[1]) if part else 0}]", offset)
    line, roll = keys.number("Optical Axis (line)", 0.0), keys.number("Image Rotation", 0.0)
    state_cone(
        contents,
        (source, detector),
        (pitch, pitch),
        centers=either_way(offset, (columns - 1) / 2),
        center_rows=(rows - 1 - line, line) if line else (),
        tilts_deg=(roll, -roll, 0.0) if roll else (),  # the scanner may have turned the views already
    )
    if (parts := keys.number("Number of connected scans", 1)) > 1:
        text = f"only those of {naming.prefix}, one of {parts:g} stacked scans, which are not stitched"
        contents.guesses.append(Guess("views", text, "another part's log as the input"))
    system = Section(path, "System")
    ratio = system.number("CameraXYRatio", system.number("Camera X/Y Ratio", 1.0))
    if abs(ratio - 1) * rows / 2 > 1:  # it would move the outer rows by over a pixel
        text = f"that of the columns, as in the vendor's cone angles, without the camera's X/Y ratio of {ratio:g}"
        contents.guesses.append(Guess("row spacing", text, "--row-spacing"))
    if keys.text("Flat Field Correction").upper().startswith("OFF"):
        note_flats(contents, Suspect("flats", f"uniform, although {path.name} has Flat Field Correction=OFF", "--flat"))
    else:
        state_air(contents, keys, "Reference Intensity")
    return contents


def _refuse_other_kinds(keys: Section, naming: Naming) -> None:
    path = keys.path
    slices = Section(path, "File name convention").text("Filename Prefix")
    if (slices not in ("", naming.prefix) or path.stem.lower().endswith("_rec")) and not naming.find(path.parent):
        raise InputError(
            f"{path} belongs to reconstructed slices, not to projections. "
            f"Name the scan's own log, {naming.prefix}.log, which is usually one folder up."
        )
    if re.search("spiral|heli", trajectory := keys.text("Scanning Trajectory"), re.IGNORECASE):
        raise not_circular(path, "a helical scan", f"it has Scanning Trajectory={trajectory}")
    positions, offset = "Number Of Horizontal Offset Positions", "Camera Offset"
    if keys.number(positions, 1) > 1 or not re.match(r"$|off|no|0\.?0*$", keys.text(offset), re.IGNORECASE):
        key = positions if keys.number(positions, 1) > 1 else offset
        raise not_circular(path, "an offset scan with several camera positions", f"it has {key}={keys.text(key)}")


def _angles(keys: Section, views: Views) -> Angles:
    sign = -1 if keys.text("Rotation Direction").upper() == "CW" else 1  # CC is our sense
    degrees = sign * keys.number("Rotation Step (deg)") * np.arange(views.listed)
    return view_angles(views, degrees, f"Rotation Step in {keys.path.name}")

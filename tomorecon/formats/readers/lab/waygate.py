"""Waygate and GE phoenix: a .pca header, with a TIFF for each view."""

from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.names import beside
from tomorecon.formats.readers.lab.cone import either_way, scan_contents, state_air, state_cone, view_angles
from tomorecon.formats.readers.lab.ini import Section, holds
from tomorecon.formats.readers.lab.series import Naming, Views, logged_angles, open_views
from tomorecon.formats.readers.metadata.trajectory import not_circular
from tomorecon.reporting.guesses import Suspect


def is_header(head: bytes) -> bool:
    """Tell whether a file's first bytes are those of a .pca file."""
    return holds(head, "Geometry", "FOD", "FDD") and holds(head, "CT")


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header, and open its views."""
    for name, kind in ("Helixscan", "a helical scan"), ("Trajectory", "a scan along a trajectory of its own"):
        if Section(path, name).number("Active", 0.0):
            raise not_circular(path, kind, f"it has [{name}] Active")
    geometry, scan, image = (Section(path, name) for name in ("Geometry", "CT", "Image"))
    source, detector = geometry.distances("FOD", "FDD")
    # The voxel size follows the binning, which the detector's own keys may not.
    width = geometry.length("VoxelSizeX")
    height = geometry.length("VoxelSizeY", width)
    rows, columns = image.count("DimY"), image.count("DimX")
    ways = [(path.parent, Naming(path.stem, digits, 1)) for digits in (5, 4)]
    views = open_views(path, ways, scan.count("NumberImages"), (rows, columns))
    contents = scan_contents(path, views, partial(_angles, scan, views))

    middle = (columns - 1) / 2
    foot = geometry.number("cx", 0.0) or middle
    row = geometry.number("cy", 0.0)
    state_cone(
        contents,
        (source, detector),
        (width * detector / source, height * detector / source),
        centers=either_way(geometry.number("CalibValue", 0.0), foot) or ((foot,) if foot != middle else ()),
        center_rows=(row,) if row else (),
        tilts_deg=either_way(geometry.number("DetectorRot", 0.0)),
    )
    if tilt := geometry.number("Tilt", 0.0):
        text = f"those of a plain circular scan, although {path.name} has Tilt={tilt:g} under [Geometry]"
        contents.guesses.append(Suspect("views", text, "Tilt in the header"))
    state_air(contents, image, "FreeRay")
    return contents


def _angles(scan: Section, views: Views) -> Angles:
    """Return the logged angles, or else even steps. The stage turns in our sense."""
    source = f"RotationSector in {scan.path.name}"
    for log in beside(scan.path, f"{scan.path.stem}.pcp"):
        if (logged := logged_angles(log, views.listed)) is not None:
            return view_angles(views, logged, log.name, log)
        source += f", because {log.name} does not list every view"
    return view_angles(views, scan.number("RotationSector") * np.arange(views.listed) / views.listed, source)

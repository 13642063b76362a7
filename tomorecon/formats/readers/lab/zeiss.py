"""Zeiss Xradia: a .txrm file, which holds the views, the flats and the geometry."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.readers.lab.compound import Compound, open_compound
from tomorecon.formats.readers.lab.cone import either_way, mount, scan_contents, view_angles
from tomorecon.formats.readers.lab.series import Naming, Views, check_missing
from tomorecon.formats.scan import Suspect
from tomorecon.formats.storage import Stack, Stored
from tomorecon.signals.arrays import Array

_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1
_EXPORT = "Export the views as TIFF, and give the geometry with --source-distance and --detector-distance."


def holds_views(path: Path) -> bool:
    """Tell whether a compound file is a scan, and not a volume, one image or another program's file."""
    with open_compound(path) as file:
        return _scalar(file, "NoOfImages", "<i4", 0) > 1 and not _scalar(file, "AcquisitionMode", "<i4", 0)


def read(path: Path, dataset: str | None) -> Contents | None:
    """Read the geometry, and find where each view lies in the file."""
    with open_compound(path) as file:
        if "imageinfo/noofimages" not in file.streams:
            return None
        count = int(_scalar(file, "NoOfImages", "<i4"))
        if count > 1 and (mode := _scalar(file, "AcquisitionMode", "<i4", int(path.suffix.lower() == ".txm"))):
            raise InputError(
                f"{path} holds a reconstructed volume, or other images that are no views of a scan "
                f"(its AcquisitionMode is {mode:g}). Name the .txrm file of the projections."
            )
        views = _views(file, count)
        contents = scan_contents(path, views, partial(_angles, path, views, _per_view(file, "Angles", count)))
        if count > 1:  # one image can still serve as --flat
            _state_flats(contents, file)
            _state_geometry(contents, file, views)
        return contents


def _scalar(file: Compound, key: str, dtype: str, default: float | None = None) -> float:
    values = file.values(key if "/" in key else f"ImageInfo/{key}", dtype)
    if len(values) and np.isfinite(values[0]):
        return float(f"{values[0]:.7g}" if values.dtype.kind == "f" else values[0])
    if default is None:
        raise InputError(f"{file.path} states no {key}. It may be damaged; copy it again.")
    return default


def _per_view(file: Compound, key: str, count: int) -> Array | None:
    """Return a finite number for each view, if the file holds them."""
    values = file.values(key if "/" in key else f"ImageInfo/{key}", "<f4")[:count]
    return values.astype(float) if len(values) == count and np.isfinite(values).all() else None


def _numbered(file: Compound, pattern: str) -> dict[int, str]:
    matches = filter(None, (re.fullmatch(pattern + "/image([0-9]+)", name) for name in file.streams))
    return dict(sorted((int(match[1]), match[0]) for match in matches))


def _image(file: Compound, name: str, shape: tuple[int, int], code: float, remedy: str) -> Stored:
    if code not in _TYPES:
        raise InputError(f"{file.path} holds {name} in DataType {code:g}, but only 5 and 10 are known. {remedy}")
    dtype = np.dtype(_TYPES[int(code)])
    if min(shape) < 1 or file.streams[name].size != shape[0] * shape[1] * dtype.itemsize:
        raise InputError(
            f"{file.path} describes {dtype.name} images of {shape[0]} rows and {shape[1]} columns, but its {name} "
            f"has {file.streams[name].size} bytes. {remedy}"
        )
    return file.image(name, shape, dtype)


def _views(file: Compound, count: int) -> Views:
    names = {number - 1: name for number, name in _numbered(file, "imagedata[0-9]+").items() if 0 < number <= count}
    if not names:
        raise InputError(f"{file.path} holds no images. The scan may have been cut short; copy it again.")
    guesses = check_missing(file.path, list(names), count, Naming("Image", 1, 1))
    shape = int(_scalar(file, "ImageHeight", "<i4")), int(_scalar(file, "ImageWidth", "<i4"))
    code = _scalar(file, "DataType", "<i4")
    parts = [_image(file, name, shape, code, "Copy or export it again.") for name in names.values()]
    return Views(Stack(parts), np.array(list(names)), count, guesses)


def _angles(path: Path, views: Views, degrees: Array | None) -> Angles:
    if views.listed == 1:
        raise InputError(f"{path} holds a single image, not a scan. Name the .txrm file of the projections.")
    if degrees is None:
        raise InputError(f"{path} does not state an angle for each view. Give them with --angles.")
    return view_angles(views, -degrees, f"ImageInfo/Angles in {path.name}")  # the stage turns against our sense


def _state_flats(contents: Contents, file: Compound) -> None:
    names = ["referencedata/image"]
    if names[0] not in file.streams:
        names = list(_numbered(file, "multireferencedata").values())
    if not names:
        return
    _, rows, columns = contents.data.shape
    by_size = 10 if file.streams[names[0]].size == 4 * rows * columns else 5
    code = _scalar(file, names[0].split("/")[0] + "/DataType", "<i4", by_size)

    def fetch() -> Reference:
        if isinstance(flats, InputError):
            raise flats
        return Reference(flats, BY_PROJECTION)

    flats: Stored | InputError
    try:
        flats = Stack([_image(file, name, (rows, columns), code, "Give flats with --flat.") for name in names])
    except InputError as error:  # it matters only if --flat does not replace them
        flats = error
    contents.flats = fetch


def _state_geometry(contents: Contents, file: Compound, views: Views) -> None:
    path, (_, rows, columns) = file.path, contents.data.shape
    if (voxel := _scalar(file, "PixelSize", "<f4") / 1000) <= 0:
        raise InputError(f"{path} has a PixelSize of {1000 * voxel:g}. {_EXPORT}")
    _refuse_helix(file, views.listed, rows * voxel * 1000)
    if (beam := _scalar(file, "XrayGeometry", "<i4", _CONE)) == _CONE:
        source, behind = (_distance(file, key, views.listed) for key in ("StoRADistance", "DtoRADistance"))
        if min(source, behind) == 0 or source == behind == 1:
            raise InputError(
                f"{path} puts the source {source:g} mm and the detector {behind:g} mm from the axis, "
                f"which are placeholders. {_EXPORT}"
            )
        pitch = voxel * (source + behind) / source
        centers = either_way(-_scalar(file, "ReconSettings/CenterShift", "<f4", 0.0), (columns - 1) / 2)
        mount(contents, (source, source + behind), (pitch, pitch), centers=centers)
    else:  # a microscope with X-ray optics, whose distances mean nothing
        contents.geometry = {"ray_spacing": voxel, "unit": "mm"}
        text = f"parallel, because {path.name} has XrayGeometry {beam:g}, which is not a cone beam's"
        contents.guesses.append(Suspect("rays", text, "--beam"))
    contents.mounting = contents.mounting._replace(shifts=_shifts(file, views))


def _distance(file: Compound, key: str, count: int) -> float:
    values = _per_view(file, key, count)
    if values is None:
        return abs(_scalar(file, key, "<f4"))
    values = abs(values)
    if np.ptp(values) > 0.02 * values.max():
        raise InputError(
            f"In {file.path}, {key} changes from {values.min():g} to {values.max():g} mm during the scan, but only "
            "circular scans can be reconstructed. Use the scanner's own software."
        )
    return float(f"{np.median(values):.7g}")


def _refuse_helix(file: Compound, count: int, field_um: float) -> None:
    """Refuse a stage that climbs steadily. Against rings it also hops up and down, but by a few pixels only."""
    heights = _per_view(file, "YPosition", count)
    if heights is None:
        return
    climb = 2 * abs(np.median(heights[: count // 2]) - np.median(heights[count // 2 :]))
    if climb > max(field_um / 10, np.ptp(heights) / 2):
        raise InputError(
            f"{file.path} is a helical scan: the sample climbs by {np.ptp(heights) / 1000:.3g} mm. Only circular "
            "scans can be reconstructed; use the scanner's own software."
        )


def _shifts(file: Compound, views: Views) -> Array | None:
    """Return where each view lies. The file holds the opposite: the move that puts it back."""
    moves = np.zeros((views.listed, 2))
    for column, key in enumerate(("Alignment/X-Shifts", "Alignment/Y-Shifts")):
        if (values := _per_view(file, key, views.listed)) is not None:
            moves[:, column] = values
        elif len(file.values(key, "<f4")):
            raise InputError(f"{file.path} does not hold a number for each view in {key}. Copy it again.")
    return 0.0 - moves[views.places] if moves.any() else None

"""Zeiss Xradia: a .txrm file with the views, the flats and the geometry, or a .xrm file for each view."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.readers.lab.compound import Compound, open_compound
from tomorecon.formats.readers.lab.cone import either_way, scan_contents, state_cone, view_angles
from tomorecon.formats.readers.lab.series import Naming, Views, check_missing
from tomorecon.formats.readers.metadata.trajectory import not_circular, steady_travel
from tomorecon.formats.scan import Doses
from tomorecon.formats.storage import Stack, Stored
from tomorecon.reporting.guesses import Suspect

_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1
_EXPORT = "Export the views as TIFF, and give the geometry with --source-distance and --detector-distance."
_SHIFTS = ("Alignment/X-Shifts", "Alignment/Y-Shifts")
_LOGGED = ("Angles", "ExpTimes", "StoRADistance", "DtoRADistance", "YPosition", *_SHIFTS)

Logs = dict[str, Array]  # the streams that hold a number for each view
Flats = list[tuple[Stored, float]] | InputError


def holds_views(path: Path) -> bool:
    """Tell whether a compound file is a scan, and not a volume, one image or another program's file."""
    with open_compound(path) as file:
        return _scalar(file, "NoOfImages", "<i4", 0) > 1 and not _scalar(file, "AcquisitionMode", "<i4", 0)


def read(path: Path, dataset: str | None) -> Contents | None:
    """Read the geometry, and find where each view lies in the file."""
    with open_compound(path) as file:
        if "imageinfo/noofimages" not in file.streams:
            return None
        views, logs = _views(file)
        contents = scan_contents(path, views, partial(_angles, path, views, _per_view(logs, "Angles", views.listed)))
        if views.listed > 1:  # one image can still serve as --flat
            _state_flats(contents, [_flats(file, views.stored.shape[1:])], views, logs)
            _state_geometry(contents, file, views, logs)
        return contents


def read_series(paths: Sequence[Path]) -> Contents:
    """Read a scan whose views are in files of their own. Each states its angle and repeats the flat."""
    parts, each_logs, flats, sizes = [], [], [], set()
    for path in paths:
        with open_compound(path) as file:
            own, logs = _views(file)
            parts.append(own.stored)
            each_logs.append(logs)
            flats.append(_flats(file, own.stored.shape[1:]))
            sizes.add(f"{_scalar(file, 'PixelSize', '<f4'):.3g}")
        if len(sizes) > 1:
            raise InputError(f"{path} has another PixelSize than {paths[0].name}. Keep each scan in its own folder.")
    stored, logs = Stack(parts), {key: np.concatenate([each[key] for each in each_logs]) for key in _LOGGED}
    views = Views(stored, np.arange(stored.shape[0]), stored.shape[0], [])
    degrees = _per_view(logs, "Angles", views.listed)
    contents = scan_contents(paths[0], views, partial(_angles, paths[0], views, degrees))
    if degrees is None or np.ptp(degrees) == 0:
        contents.angles = lambda: None
    if degrees is not None and np.ptp(degrees) == 0:
        text = f"the views of a scan, although all of them state the angle {degrees[0]:g}°"
        contents.guesses.append(Suspect("images", text, "folder of a scan"))
    _state_flats(contents, flats, views, logs)
    with open_compound(paths[0]) as file:
        _state_geometry(contents, file, views, logs)
    return contents


def _scalar(file: Compound, key: str, dtype: str, default: float | None = None) -> float:
    values = file.values(key if "/" in key else f"ImageInfo/{key}", dtype)
    if len(values) and np.isfinite(values[0]):
        return float(f"{values[0]:.7g}" if values.dtype.kind == "f" else values[0])
    if default is None:
        raise InputError(f"{file.path} states no {key}. It may be damaged; copy it again.")
    return default


def _per_view(logs: Logs, key: str, count: int) -> Array | None:
    """Return a finite number for each view, if the logs hold them."""
    return logs[key].astype(float) if len(logs[key]) == count and np.isfinite(logs[key]).all() else None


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


def _views(file: Compound) -> tuple[Views, Logs]:
    planned = int(_scalar(file, "NoOfImages", "<i4"))
    if planned > 1 and (mode := _scalar(file, "AcquisitionMode", "<i4", int(file.path.suffix.lower() == ".txm"))):
        raise InputError(
            f"{file.path} holds a reconstructed volume, or other images that are no views of a scan "
            f"(its AcquisitionMode is {mode:g}). Name the .txrm file of the projections."
        )
    taken = int(_scalar(file, "ImagesTaken", "<i4", 0))
    count = taken if 0 < taken < planned else planned
    names = {number - 1: name for number, name in _numbered(file, "imagedata[0-9]+").items() if 0 < number <= count}
    if not names:
        raise InputError(f"{file.path} holds no images. The scan may have been cut short; copy it again.")
    guesses = check_missing(file.path, list(names), count, Naming("Image", 1, 1))
    if count < planned:
        text = f"the {count} that were taken before the scan was stopped, of {planned} that were planned"
        guesses.append(Suspect("views", text, "file of the whole scan"))
    shape = int(_scalar(file, "ImageHeight", "<i4")), int(_scalar(file, "ImageWidth", "<i4"))
    code = _scalar(file, "DataType", "<i4")
    parts = [_image(file, name, shape, code, "Copy or export it again.") for name in names.values()]
    logs = {key: file.values(key if "/" in key else f"ImageInfo/{key}", "<f4")[:count] for key in _LOGGED}
    return Views(Stack(parts), np.array(list(names)), count, guesses), logs


def _angles(path: Path, views: Views, degrees: Array | None) -> Angles:
    if views.listed == 1:
        raise InputError(f"{path} holds a single image, not a scan. Name the .txrm file of the projections.")
    if degrees is None:
        raise InputError(f"{path} does not state an angle for each view. Give them with --angles.")
    return view_angles(views, -degrees, f"ImageInfo/Angles in {path.name}")  # the stage turns against our sense


def _flats(file: Compound, shape: tuple[int, ...]) -> Flats:
    """Return each flat with its exposure time. A fault is returned, since it matters only without --flat."""
    names = ["referencedata/image"]
    if names[0] not in file.streams:
        names = list(_numbered(file, "multireferencedata").values())
    if not names:
        return []
    (rows, columns), group = shape, names[0].split("/")[0]
    code = _scalar(file, f"{group}/DataType", "<i4", 10 if file.streams[names[0]].size == 4 * rows * columns else 5)
    time = _scalar(file, f"{group}/ExpTime", "<f4", _scalar(file, f"{group}/ImageInfo/ExpTimes", "<f4", 0.0))
    try:
        return [(_image(file, name, (rows, columns), code, "Give flats with --flat."), time) for name in names]
    except InputError as error:
        return error


def _state_flats(contents: Contents, found: list[Flats], views: Views, logs: Logs) -> None:
    """Set the flats that were `found` in each file, and the exposure times of views and flats."""
    flats = [flat for each in found if isinstance(each, list) for flat in each]
    if len(found) > 1:  # copies of one flat count once; its middle row tells it from another flat
        row = slice(contents.data.shape[1] // 2, contents.data.shape[1] // 2 + 1)
        flats = list({image.read((row, slice(None))).tobytes(): (image, time) for image, time in flats}.values())

    def fetch() -> Reference | None:
        if faults := [each for each in found if isinstance(each, InputError)]:
            raise faults[0]
        return Reference(Stack([image for image, _ in flats]), BY_PROJECTION) if flats else None

    contents.flats = fetch
    if len(times := logs["ExpTimes"].astype(float)) in (1, views.listed):
        times = times if len(times) == 1 else times[views.places]
        contents.doses = Doses(times, np.array([time for _, time in flats]), "ExpTimes and the flat's ExpTime")


def _state_geometry(contents: Contents, file: Compound, views: Views, logs: Logs) -> None:
    path, (_, rows, columns) = file.path, contents.data.shape
    if (voxel := _scalar(file, "PixelSize", "<f4") / 1000) <= 0:
        raise InputError(f"{path} has a PixelSize of {1000 * voxel:g}. {_EXPORT}")
    # Against ring artefacts the stage also hops up and down, but by a few pixels only.
    heights = _per_view(logs, "YPosition", views.listed)
    if heights is not None and (climb := steady_travel(heights) / 1000) > rows * voxel / 10:
        contents.travel = heights[views.places] * 1e-6, f"YPosition climbs by {climb:.3g} mm"
    if (beam := _scalar(file, "XrayGeometry", "<i4", _CONE)) == _CONE:
        source, behind = (_distance(file, logs, key, views.listed) for key in ("StoRADistance", "DtoRADistance"))
        if min(source, behind) == 0 or source == behind == 1:
            raise InputError(
                f"{path} puts the source {source:g} mm and the detector {behind:g} mm from the axis, "
                f"which are placeholders. {_EXPORT}"
            )
        pitch = voxel * (source + behind) / source
        centers = either_way(-_scalar(file, "ReconSettings/CenterShift", "<f4", 0.0), (columns - 1) / 2)
        state_cone(contents, (source, source + behind), (pitch, pitch), centers=centers)
    else:  # a microscope with X-ray optics, whose distances mean nothing
        contents.geometry = {"ray_spacing": voxel, "unit": "mm"}
        text = f"parallel, because {path.name} has XrayGeometry {beam:g}, which is not a cone beam's"
        contents.guesses.append(Suspect("rays", text, "--beam"))
    contents.pose = contents.pose._replace(shifts=_shifts(path, views, logs))


def _distance(file: Compound, logs: Logs, key: str, count: int) -> float:
    values = _per_view(logs, key, count)
    if values is None:
        return abs(_scalar(file, key, "<f4"))
    values = abs(values)
    if np.ptp(values) > 0.02 * values.max():
        evidence = f"{key} changes from {values.min():g} to {values.max():g} mm"
        raise not_circular(file.path, "a scan at varying distances", evidence)
    return float(f"{np.median(values):.7g}")


def _shifts(path: Path, views: Views, logs: Logs) -> Array | None:
    """Return where each view lies. The file holds the opposite: the move that puts it back."""
    moves = np.zeros((views.listed, 2))
    for column, key in enumerate(_SHIFTS):
        if (values := _per_view(logs, key, views.listed)) is not None:
            moves[:, column] = values
        elif len(logs[key]):
            raise InputError(f"{path} does not hold a number for each view in {key}. Copy it again.")
    return 0.0 - moves[views.places] if moves.any() else None

"""From DICOM files to the views of one scan."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents
from tomorecon.formats.frames import BY_PROJECTION
from tomorecon.formats.inference.names import listing
from tomorecon.formats.lazy_views import Chosen
from tomorecon.formats.readers.dicom.geometry import state_geometry, stated_angles
from tomorecon.formats.readers.dicom.header import Header, is_dicom, read_header
from tomorecon.formats.readers.dicom.pixels import Pixels, with_meaning
from tomorecon.formats.storage import Stack, reading
from tomorecon.reporting.guesses import Guess

NAME = "DICOM"
SUFFIXES = (".dcm", ".dicom", ".ima")
# Parts of the names of the SOP classes that hold slices, and values of ImageType that mark them.
_SLICE_CLASSES = ("CT Image", "MR Image", "Positron Emission", "PET Image", "X-Ray 3D", "Tomosynthesis Image")
_SLICE_TYPES = {"AXIAL", "VOLUME", "RECON TOMO", "RECON GATED TOMO", "REFORMATTED"}


def dicom_files(files: Sequence[Path]) -> list[Path]:
    """Return those of `files` that are DICOM. Their names often have no suffix, so their first bytes decide."""

    def is_marked(path: Path) -> bool:
        with reading(path), path.open("rb") as file:
            return is_dicom(file.read(132))

    return [file for file in files if file.is_file() and file.name.upper() != "DICOMDIR" and is_marked(file)]


def read(path: Path, dataset: str | None) -> Contents:
    """Read one file."""
    return read_series([path], dataset)


def read_series(files: Sequence[Path], dataset: str | None) -> Contents:
    """Read the files of one series, in the order of their instance numbers. `dataset` is the series' number."""
    headers = _one_series([read_header(file) for file in files], dataset)
    numbers = [header.common.get("InstanceNumber") for header in headers]
    if None not in numbers and len(set(numbers)) == len(numbers):
        headers.sort(key=lambda header: int(header.common["InstanceNumber"]))
    _refuse_other_images(headers)
    parts = [Pixels(header) for header in headers]
    contents = with_meaning(parts[0] if len(parts) == 1 else Stack(parts), headers[0])
    if contents.data.shape[0] == 1:  # a flat, a dark or one sinogram, which has no geometry of its own
        contents.data = Chosen(contents.data, (0, None, None))
        return contents
    contents.axes = BY_PROJECTION
    contents.angles = partial(stated_angles, headers)
    state_geometry(contents, headers)
    if headers[0].common.get("LossyImageCompression") == "01":
        contents.guesses.append(Guess("grey levels", "altered by a lossy compression", "uncompressed files"))
    return contents


def _one_series(headers: list[Header], dataset: str | None) -> list[Header]:
    series = defaultdict(list)
    for header in [each for each in headers if "Rows" in each.common] or headers:  # without dose reports and the like
        series[header.common.get("SeriesInstanceUID"), header.common.get("SeriesNumber")].append(header)
    chosen = [own for (_, number), own in series.items() if dataset in (None, str(number))]
    if len(chosen) == 1:
        return chosen[0]
    found = listing(f"number {number} ({len(own)} files)" for (_, number), own in series.items())
    place = headers[0].path.parent
    if not chosen:
        raise InputError(f"{place} holds no DICOM series with the number {dataset}. It holds: {found}.")
    raise InputError(
        f"{place} holds DICOM files of several series: {found}. Choose one by its number with --dataset, or give "
        "each series a folder of its own."
    )


def _refuse_other_images(headers: list[Header]) -> None:
    path, first = headers[0].path, headers[0].frames()[0]
    sop_class = getattr(first.get("SOPClassUID"), "name", "")
    types = first.get("ImageType", ())
    types = {types} if isinstance(types, str) else set(types)
    places = {str(frame.get("ImagePositionPatient")) for header in headers for frame in header.frames()}
    has_angles = "PositionerPrimaryAngle" in first or "GantryAngle" in first
    is_slice_class = any(part in sop_class for part in _SLICE_CLASSES) and "PROJECTION" not in types
    if types & _SLICE_TYPES or is_slice_class or (len(places) > 1 and not has_angles):
        raise InputError(
            f"{path} is part of a DICOM series of finished slices, which are already reconstructed. "
            "Export the projections from the scanner, or open the slices in a viewer."
        )
    if first.get("Modality") == "NM":
        raise InputError(
            f"{path} holds emission data, whose heads and energy windows are not read. "
            "Save one head's views as an array, and give --angles and --input-kind line-integrals."
        )

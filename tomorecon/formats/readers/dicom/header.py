"""What is kept of a DICOM header. Only the listed attributes leave this file, so nothing of a patient does."""

from pathlib import Path
from typing import Any, NamedTuple

from tomorecon.errors import InputError
from tomorecon.errors.warning import quiet_library
from tomorecon.formats.storage import reading

_KEPT = frozenset(
    {
        *("SOPClassUID", "Modality", "ImageType", "SeriesInstanceUID", "SeriesNumber", "InstanceNumber"),
        *("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated", "BitsStored", "PixelRepresentation"),
        *("PixelIntensityRelationship", "PixelIntensityRelationshipSign", "RescaleSlope", "RescaleIntercept"),
        *("LossyImageCompression", "ImagePositionPatient", "GantryAngle"),
        *("PositionerPrimaryAngle", "PositionerPrimaryAngleIncrement"),
        *("PositionerSecondaryAngle", "PositionerSecondaryAngleIncrement"),
        *("DistanceSourceToDetector", "DistanceSourceToIsocenter", "DistanceSourceToPatient"),
        *("EstimatedRadiographicMagnificationFactor", "RadiationMachineSAD", "RTImageSID"),
        *("ImagerPixelSpacing", "ImagePlanePixelSpacing"),
    }
)

Attributes = dict[str, Any]


class Header(NamedTuple):
    """The attributes of one file, by their DICOM keywords. Empty ones are left out."""

    path: Path
    common: Attributes
    by_frame: list[Attributes]  # those of an enhanced file's frames, and else empty
    syntax: Any  # pydicom's UID of the transfer syntax
    pixel_place: int  # the byte at which the element of the pixels begins
    has_table: bool  # a modality LUT turns the stored numbers into values

    @property
    def n_frames(self) -> int:
        return int(self.common.get("NumberOfFrames", 1))

    def frames(self) -> list[Attributes]:
        """Return all that holds for each frame."""
        return [self.common | own for own in self.by_frame or [{}] * self.n_frames]


def is_dicom(head: bytes) -> bool:
    """Look for the mark behind the preamble."""
    return head[128:132] == b"DICM"


def read_header(path: Path) -> Header:
    """Read a file up to its pixels."""
    import pydicom

    # The library's warnings quote the values that it finds wrong, which may be a name.
    with reading(path), quiet_library(), path.open("rb") as file:
        dataset = pydicom.dcmread(file, stop_before_pixels=True)
        common = _attributes(dataset)
        for groups in dataset.get("SharedFunctionalGroupsSequence", ()):
            common |= _in_groups(groups)
        by_frame = [_in_groups(groups) for groups in dataset.get("PerFrameFunctionalGroupsSequence", ())]
        syntax = dataset.file_meta.TransferSyntaxUID
        header = Header(path, common, by_frame, syntax, file.tell(), bool(dataset.get("ModalityLUTSequence")))
        if not 0 < header.n_frames <= path.stat().st_size or len(by_frame) not in (0, header.n_frames):
            raise InputError(f"{path} does not hold the {header.n_frames} frames that it states. Export it again.")
    return header


def _attributes(dataset: Any) -> Attributes:
    from pydicom.datadict import keyword_for_tag

    tags = [tag for tag in dataset.keys() if keyword_for_tag(tag) in _KEPT]  # noqa: SIM118  (it iterates over elements)
    return {dataset[tag].keyword: dataset[tag].value for tag in tags if not dataset[tag].is_empty}


def _in_groups(groups: Any) -> Attributes:
    """Return the attributes in an enhanced file's functional groups, each of which is a sequence of one item."""
    found: Attributes = {}
    for element in groups:
        if element.VR == "SQ" and element.value and not element.is_private:
            found |= _attributes(element.value[0])
    return found

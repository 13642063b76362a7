"""The frames of a DICOM file, and what their grey values mean."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.warning import quiet_library
from tomorecon.formats.contents import Contents
from tomorecon.formats.lazy_views import Converted
from tomorecon.formats.readers.dicom.header import Header
from tomorecon.formats.storage import Index, Stored, reading, truncated
from tomorecon.machine.memory import require_memory
from tomorecon.reporting.guesses import Guess, Suspect

_ELEMENT_HEAD = 12  # bytes of tag, type and length before encapsulated pixels


class Pixels(Stored):
    """The frames [frame, row, column] of one file, after its modality LUT or its rescaling."""

    def __init__(self, header: Header) -> None:
        path, common = header.path, header.common
        if not {"Rows", "Columns", "BitsAllocated"} <= common.keys():
            raise InputError(f"{path} is a DICOM file without an image. Name the file or the folder of the views.")
        if common.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} holds colour pictures, such as a screen's. Export the original projections.")
        shape = (header.n_frames, common["Rows"], common["Columns"])
        require_memory(16 * shape[1] * shape[2], f"One frame of {path}", "Check that the file is not damaged.")
        self.syntax = header.syntax
        self.pixel_place = header.pixel_place
        self.has_table = header.has_table
        self.lines = [
            (float(frame.get("RescaleSlope", 1)), float(frame.get("RescaleIntercept", 0))) for frame in header.frames()
        ]
        self.is_rescaled = not self.has_table and any(line != (1, 0) for line in self.lines)
        size = -(-common["BitsAllocated"] // 8)
        if self.is_rescaled or self.has_table or "PixelRepresentation" not in common:
            dtype = "f4"
        else:
            dtype = f"{'i' if common['PixelRepresentation'] else 'u'}{size}"
        super().__init__(shape, dtype, [path], (1, *shape[1:]))
        end = self.pixel_place + shape[0] * shape[1] * shape[2] * common["BitsAllocated"] // 8
        if not (self.syntax.is_compressed or self.syntax.is_deflated) and end > path.stat().st_size:
            raise truncated(path, end)

    def read(self, index: Index) -> Array:
        import pydicom
        from pydicom.pixels import apply_modality_lut

        (path,) = self.files
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        out = np.empty([len(each) for each in ranges], self.dtype)
        if not out.size:
            return out
        with reading(path), quiet_library():
            table = pydicom.dcmread(path, stop_before_pixels=True) if self.has_table else None
            for values, number, frame in zip(out, ranges[0], self._decoded(ranges[0]), strict=True):
                part = frame[index[1:]]
                if table is not None:
                    part = apply_modality_lut(part, table)
                elif self.is_rescaled:
                    slope, intercept = self.lines[number]
                    part = slope * part + intercept
                values[...] = part
        return out

    def _decoded(self, numbers: Sequence[int]) -> Iterator[Array]:
        import imagecodecs
        import pydicom
        from pydicom import uid
        from pydicom.encaps import get_frame
        from pydicom.pixels import iter_pixels

        (path,) = self.files
        decode: Callable[[bytes], Array]
        # pydicom would ask for plug-ins of its own for these two.
        if self.syntax in uid.JPEGTransferSyntaxes:
            decode = imagecodecs.jpeg_decode
        elif self.syntax in uid.JPEGLSTransferSyntaxes:
            decode = imagecodecs.jpegls_decode
        else:
            yield from iter_pixels(pydicom.dcmread(path) if self.syntax.is_deflated else path, indices=numbers)
            return
        with path.open("rb") as file:
            for number in numbers:
                file.seek(self.pixel_place + _ELEMENT_HEAD)
                yield decode(get_frame(file, number, number_of_frames=self.shape[0]))


def with_meaning(data: Stored, header: Header) -> Contents:
    """Return `data` as counts or as line integrals, if the header says how they relate to the beam's intensity."""
    first = header.frames()[0]
    relation = str(first.get("PixelIntensityRelationship", "")).upper()
    sign = first.get("PixelIntensityRelationshipSign")
    largest = 2 ** (first.get("BitsStored") or first["BitsAllocated"]) - 1
    top = float(first.get("RescaleSlope", 1)) * largest + float(first.get("RescaleIntercept", 0))
    inverted = Converted(data, partial(np.subtract, top, dtype=np.float32), np.float32)
    if header.has_table and relation in ("LIN", "LOG"):  # the table's purpose is to give intensities
        guess = Guess("input kind", "counts, from the file's modality LUT", "--input-kind")
        return Contents(data, input_kind="counts", guesses=[guess])
    if relation == "LIN" and sign == -1:
        guess = Guess("input kind", f"counts, as {top:g} minus the values, which fall with intensity", "--input-kind")
        return Contents(inverted, input_kind="counts", guesses=[guess])
    if relation == "LIN":
        guess = Guess("input kind", "counts, because the file calls its values linear in intensity", "--input-kind")
        return Contents(data, input_kind="counts", guesses=[guess])
    if relation == "LOG":
        rises = _is_brighter_at_the_sides(data) if sign is None else sign == 1
        text = "logarithms of the intensity on a scale that the file does not state, so attenuation is off by a factor"
        guess = Suspect("values", text, "counts, in linear projections")
        return Contents(inverted if rises else data, input_kind="line-integrals", guesses=[guess])
    if relation == "DISP":
        text = "measurements, although the file says that they were processed for display"
        return Contents(data, guesses=[Suspect("values", text, "counts, in unprocessed projections")])
    return Contents(data)


def _is_brighter_at_the_sides(data: Stored) -> bool:
    """Tell whether the values rise with the intensity, since the object stands in the middle of the view."""
    profile = data.read((slice(None, None, -(-data.shape[0] // 8)), slice(None), slice(None))).mean(axis=(0, 1))
    left, *middle, right = map(np.median, np.array_split(profile, min(len(profile), 5)))
    return bool((left + right) / 2 > np.mean(middle))

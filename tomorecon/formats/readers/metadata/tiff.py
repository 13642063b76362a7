"""What a TIFF's tags and its ImageJ, OME or FEI description say of values, axes and pixel sizes."""

import math
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Length, pixel_width
from tomorecon.formats.lazy_views import Converted, Flipped, Permuted
from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Guess, Suspect

RawLayout = list[tuple[str, int]]  # the axes that the pages run through, the slowest first

# For each Orientation, the axes to reverse. From 5 on, rows and columns are swapped first.
_REVERSED = {2: (-1,), 3: (-2, -1), 4: (-2,), 5: (), 6: (-1,), 7: (-2, -1), 8: (-2,)}
_NAMES = {"T": "time", "C": "channel", "S": "sample", "E": "energy", "R": "position", "I": "image"}
# ImageJ's numbers for its functions, and how many coefficients each has. The first four are polynomials.
_COEFFICIENTS = {0: 2, 1: 3, 2: 4, 3: 5, 4: 2, 5: 2}
_EXPONENTIAL, _POWER, _UNCALIBRATED = 4, 5, 20
INVERTED = Guess("values", "inverted, as the TIFF is WhiteIsZero", "the TIFF's PhotometricInterpretation")
NOT_INVERTED = Guess("values", "as stored, taking WhiteIsZero for a way to show them", "another TIFF")


def as_meant(stored: Stored, page: Any, imagej: dict[str, Any]) -> Stored:
    """Return the pixels of `page` upright, and with the values that they stand for."""
    stored = _calibrated(stored, imagej)
    if page.tags.valueof("PhotometricInterpretation") == 0:  # tifffile reports a missing tag as 0 too
        # ImageJ marks an inverted display so, floats have no black, and tifffile marks every mask so.
        if imagej or stored.dtype.kind in "fb":
            stored.note(NOT_INVERTED)
        else:
            black = 2**page.bitspersample - 1 if stored.dtype.kind == "u" else -1
            stored = Converted(stored, partial(np.subtract, black), stored.dtype)
            stored.note(INVERTED).inverted_from = black
    if (orientation := page.tags.valueof("Orientation")) in _REVERSED:
        if orientation > 4:
            *others, rows, columns = range(len(stored.shape))
            stored = Permuted(stored, (*others, columns, rows))
        stored = Flipped(stored, _REVERSED[orientation])
        stored.note(Guess("pictures", f"set upright from Orientation {int(orientation)}", "that tag of the TIFF"))
    return stored


def _calibrated(stored: Stored, imagej: dict[str, Any]) -> Stored:
    function, option = imagej.get("cf", _UNCALIBRATED), "calibration in ImageJ"
    if function == _UNCALIBRATED:
        return stored
    terms = [imagej.get(f"c{index}") for index in range(_COEFFICIENTS.get(function, 0))]
    if terms == [0, 1] and function == 0 and stored.dtype != np.int16:
        return stored
    if stored.dtype.kind == "f":
        return stored.note(Suspect("values", "stored, since ImageJ applies no calibration to floats", option))
    if not terms or not all(isinstance(term, int | float) and math.isfinite(term) for term in terms):
        raise InputError(
            f"{stored.files[0]} has an ImageJ calibration (cf={function}) that is incomplete or that tomorecon does "
            "not apply. Convert it to 32-bit in ImageJ, which applies it, and save it again."
        )
    # ImageJ holds signed pixels plus 32768, and its function starts from those.
    start, clip = 32768 * (stored.dtype == np.int16), str(imagej.get("zeroclip")).lower() == "true"
    signed = function == 0 and terms == [-32768, 1] and stored.dtype.itemsize == 2
    stored = Converted(stored, partial(_calibrate, function, terms, start, clip), np.int16 if signed else np.float32)
    numbers = ", ".join(f"c{index}={term:g}" for index, term in enumerate(terms))
    return stored.note(Guess("values", f"calibrated by ImageJ's function cf={function}, {numbers}", f"the {option}"))


def _calibrate(function: int, terms: list[Any], start: int, clip: bool, values: Array) -> Array:
    x = values.astype(float) + start
    if function in (_EXPONENTIAL, _POWER):
        y = terms[0] * (np.exp(terms[1] * x) if function == _EXPONENTIAL else x ** terms[1])
    else:
        y = np.polyval(terms[::-1], x)
    return np.maximum(y, 0) if clip else y


def ome_images(page: Any) -> list[ElementTree.Element]:
    """Return the ``Pixels`` element of each image that an OME description lists."""
    if not page.is_ome:
        return []
    try:
        return ElementTree.fromstring(page.description).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return []


def ome_layout(path: Path, images: list[ElementTree.Element], count: int) -> tuple[RawLayout, list[int]]:
    """Return the axes of an OME file with `count` planes, and the order in which its planes run through them."""
    order = list(range(count))
    if len({uuid.text for image in images for uuid in image.findall("{*}TiffData/{*}UUID")}) > 1:
        return _own_part(images, count), order
    layouts = [_ome_axes(image) for image in images]
    if any(dict(layout) != dict(layouts[0]) for layout in layouts):
        if math.prod(dict(layouts[0]).values()) == count:  # the others are thumbnails
            return layouts[0], order
        raise InputError(f"{path} holds {len(images)} OME images of different shapes. Save the scan by itself.")
    layout = [("R", len(images)), *layouts[0]]
    places = {
        (position, *(int(data.get(f"First{axis}", 0)) for axis, _ in layouts[0])): int(data.get("IFD", 0))
        for position, image in enumerate(images)
        for data in image.findall("{*}TiffData")
    }
    listed = [places[place] for place in sorted(places)]
    return layout, listed if sorted(listed) == order else order


def _ome_axes(image: ElementTree.Element) -> RawLayout:
    return [(axis, int(image.get(f"Size{axis}", 1))) for axis in image.get("DimensionOrder", "XYZCT")[:1:-1]]


def _own_part(images: list[ElementTree.Element], count: int) -> RawLayout:
    """Return the axes in one file of a set, each of which describes them all and holds a like share."""
    planes = [(data, data.findtext("{*}UUID")) for data in images[0].findall("{*}TiffData")]
    own = [data for data, uuid in planes if uuid == planes[0][1]]
    layout = [(axis, len({data.get(f"First{axis}") for data in own})) for axis, _ in _ome_axes(images[0])]
    return layout if math.prod(length for _, length in layout) == count else []


def stated_layout(imagej: dict[str, Any], description: dict[str, Any], image: tuple[int, ...]) -> RawLayout:
    """Return the axes of an ImageJ hyperstack, or of an array that tifffile wrote, whose planes have shape `image`."""
    if imagej:
        layout = [
            (axis, int(imagej.get(key, 1))) for axis, key in (("T", "frames"), ("Z", "slices"), ("C", "channels"))
        ]
        return layout if max(length for _, length in layout) > 1 else [("I", int(imagej.get("images", 1)))]
    shape = tuple(description.get("shape", ()))
    lengths = shape[:-2] if shape[-2:] == image else shape[:-3] if shape[-3:-1] == image else ()
    return list(zip(str(description.get("axes", "")).ljust(len(shape), "Q"), lengths, strict=False))


def axis_names(layout: RawLayout) -> tuple[str, ...] | None:
    """Return a name for each axis of the pages and of a page, unless the file gives none."""
    names = (_NAMES.get(axis, axis.lower()) for axis, _ in layout)
    return None if all(axis == "Q" for axis, _ in layout) else (*names, "y", "x")


def pixel_widths(page: Any, imagej: dict[str, Any], images: list[ElementTree.Element]) -> dict[int, Length | None]:
    """Return the size of the upright pixels, by ImageJ, else by OME, else by FEI."""
    fei = page.tags.valueof("FEI_HELIOS") or page.tags.valueof("FEI_SFEG")
    scan, ome = fei.get("Scan", {}) if isinstance(fei, dict) else {}, images[0].attrib if images else {}
    widths = []
    for axis, side in (("X", "Width"), ("Y", "Height")):
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0)) if "unit" in imagej else (0, 0)
        widths.append(
            _length(pixels and length / pixels, imagej.get(f"{axis.lower()}unit", imagej.get("unit")))
            or _length(ome.get(f"PhysicalSize{axis}"), ome.get(f"PhysicalSize{axis}Unit", "um"))
            or _length(scan.get(f"Pixel{side}"), "m")
        )
    swapped = page.tags.valueof("Orientation") in (5, 6, 7, 8)
    return dict(zip((-2, -1) if swapped else (-1, -2), widths, strict=True))


def _length(value: Any, unit: Any) -> Length | None:
    try:
        return pixel_width(float(value), str(unit))
    except (TypeError, ValueError):
        return None

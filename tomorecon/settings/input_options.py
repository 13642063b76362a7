"""The options that say what a file holds, and in which geometry it was measured."""

from dataclasses import dataclass
from typing import Any

from tomorecon.settings.values import (
    Options,
    anything,
    auto_or,
    length,
    number,
    number_or_other,
    option,
    switch,
    text,
    whole,
    within,
)


@dataclass(frozen=True)
class AngleOptions(Options):
    """Angles"""

    angles: Any = option(anything, "An evenly spaced range of degrees, or a file of angles.", "START:STOP|FILE")
    endpoint: bool = switch("The last view is at STOP.")
    radians: bool = switch("The angles are in radians.")
    reverse: bool = switch("The stage turns the other way.")


@dataclass(frozen=True)
class ReadOptions(Options):
    """Reading"""

    dataset: str | None = option(
        text,
        "The array to use, in a file that holds several. For 4 axes or more, add an index, as in data[:,0] or [1].",
        "PATH",
    )
    axes: Any = option(anything, "The file's order of angle, slice and ray, such as ray,angle.", "ORDER")
    input_kind: str | None = option(text, "What the values are: counts, transmission or line-integrals.", "KIND")
    flat: Any = option(number_or_other, "Flat fields, or the count of a ray through air.", "FILE|X")
    dark: Any = option(anything, "Dark fields.", "FILE")
    raw_shape: Any = option(anything, "The shape of a file without a header, width last, such as 180,8,128.", "SHAPE")
    raw_type: Any = option(anything, "Its number type, such as uint16, or >u2 in quotes for big-endian.", "TYPE")
    channel: str | None = option(text, "What to take from colour pictures: grey, red, green or blue.", "NAME")


@dataclass(frozen=True)
class GeometryOptions(Options):
    """Geometry"""

    center: float | str | None = option(
        auto_or(number()), "The centre of rotation, as a detector column counted from 0.", "auto|X"
    )
    size: int | None = option(whole(), "Pixels along the image's side.", "N")
    pixel_size: float | None = option(
        length(), "The side of an image pixel. Attenuation is given per its unit.", "LENGTH"
    )
    ray_spacing: float | None = option(
        length(), "The width of a detector pixel. Any length may carry a unit, as in 6.5um.", "LENGTH"
    )
    beam: str | None = option(
        text, "parallel, fan or cone. Default: the file's, or fan if the two distances are known.", "NAME"
    )
    source_distance: float | None = option(
        length(), "Fan or cone: the distance from the source to the axis (SOD).", "LENGTH"
    )
    detector_distance: float | None = option(
        length(), "Fan or cone: the distance from the source to the detector (SDD).", "LENGTH"
    )
    detector: str | None = option(
        text, "Fan or cone: flat, or arc for one that curves about the source. Ray spacing is then along it.", "SHAPE"
    )
    center_row: float | None = option(
        number(), "Cone: the row of the central ray, from 0. Default: the middle, unless the data prove another.", "X"
    )
    row_spacing: float | None = option(length(), "Cone: the height of a row. Default: the ray spacing.", "LENGTH")
    slant: float | None = option(
        within(-89, 89), "How far the central ray points upwards, as in laminography.", "DEGREES"
    )
    yaw: float | None = option(
        within(-89, 89),
        "How far the detector is turned about its upright, higher columns away from the source.",
        "DEGREES",
    )
    pitch: float | None = option(
        length(above=None), "Helical scan: how far source and detector rise in one turn.", "LENGTH"
    )
    vectors: Any = option(
        anything, "Twelve numbers for each view: source or ray direction, detector middle, ray step, row step.", "FILE"
    )

"""The grid to solve on: the image's size, and a margin for an object that is wider."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomorecon.calibration import extent
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import is_simulated, stated_mounting
from tomorecon.geometry.base import Geometry, beam_of
from tomorecon.geometry.cone import ConeBeam
from tomorecon.projection.coverage import detector_sides, field_radius, mirrored_sides, missing_share
from tomorecon.projection.projector import Projector
from tomorecon.settings.findings import Finding
from tomorecon.signals.arrays import Array
from tomorecon.signals.binning import binned
from tomorecon.signals.profiles import blur, some_views
from tomorecon.solvers.sirt import sirt

UNCOVERED = Finding(
    "coverage",
    "The views do not cover the field: {missing:.0%} of the lines through the object were never measured. They span "
    "{span:.0f}°, and this detector needs {needed:.0f}° without a gap. Edges along the missing lines are lost or "
    "smeared, and values near them are wrong.",
)

_LEAST_MISSING = 0.01  # of the lines. The streaks from fewer are as faint as those between two views
_TILT_SERIES = 40  # degrees to either side of zero


class Grid(NamedTuple):
    """The voxels that are solved for."""

    size: int  # pixels along the side of the result
    margin: int  # more pixels beyond each edge, which hold a truncated object and are cropped
    depth: int | None = None  # the count of coupled slices. Otherwise each row gives one slice
    open_ends: Sequence[bool] = (False, False)  # whether the object runs out of the top and the bottom of those


def choose_grid(survey: Survey) -> Grid:
    """Settle whatever the options leave open of the grid."""
    size, geometry = _choose_size(survey), survey.geometry
    margin = _choose_margin(survey, size)
    if isinstance(geometry, ConeBeam):
        return Grid(size, margin, _choose_depth(survey, geometry), _open_ends(survey))
    return Grid(size, margin, None, [False, False])


def check_coverage(survey: Survey, sample: Block) -> None:
    """Say by how much the selected views fail to cover the field. Views that were dropped have their own line."""
    detector = beam_of(survey.whole_geometry).plane().select_views(survey.settings.preparing.views)
    columns = extent.shadow_columns(some_views(sample.values[0]))
    radius = min(np.abs(columns - detector.center).max() + 0.5, field_radius(detector))
    missing, angles = missing_share(detector, radius), detector.angles_deg
    if missing < _LEAST_MISSING or detector.n_angles == 1:
        return
    span = np.ptp(angles) * len(angles) / (len(angles) - 1)
    # In a simulation or a tilt series the missing wedge is no news, and nothing can be done about it.
    if is_simulated(survey.scan) or (min(-angles.min(), angles.max()) > _TILT_SERIES and span < 180):
        survey.assume("coverage", f"a missing wedge leaves {missing:.0%} of the lines unmeasured", "--angles")
    else:
        fan = 2 * np.rad2deg(
            np.arctan(
                radius * detector.ray_spacing / beam_of(detector).source_distance / beam_of(detector).magnification
            )
        )
        needed = 360 if radius > detector_sides(detector).min() else 180 + fan
        survey.warn(UNCOVERED.given(missing=missing, span=min(span, 360), needed=needed))


def _choose_size(survey: Survey) -> int:
    """Return the pixels along the image's side."""
    scan, detector = survey.scan, survey.detector
    asked, factor = survey.settings.geometry, survey.settings.preparing.bin
    if asked.size is not None:
        return asked.size
    if scan.size and asked.pixel_size is None:
        return math.ceil(scan.size / factor)
    if not mirrored_sides(detector).any():
        return detector.n_rays // factor
    size = math.ceil(2 * detector_sides(detector).max() * _pixels_per_bin(detector, factor) - 1e-6)
    survey.assume("size", f"{size}, since a full turn with the axis off centre sees a wider field", "--size")
    return size


def _choose_depth(survey: Survey, geometry: ConeBeam) -> int:
    """Return the slices of a cone beam's volume."""
    factor = survey.settings.preparing.bin
    rows, stated = geometry.n_rows / factor, stated_mounting(survey.scan).depth
    off = abs(geometry.center_row - (geometry.n_rows - 1) / 2) / factor
    if stated and survey.settings.geometry.pixel_size is None:
        return math.ceil(stated / factor)
    depth = max(int(rows * _pixels_per_bin(geometry, 1) + 1e-6), 1)
    if off > rows / 16 and survey.settings.geometry.center_row is None:
        depth += 2 * round(off * _pixels_per_bin(geometry, 1))
        survey.assume("slices", f"{depth}, so that a volume about the source's plane holds every row", "--slices")
    elif (lost := (rows / 2 + off) * geometry.row_spacing / geometry.ray_spacing - rows / 2) > max(rows / 50, 2):
        text = f"{depth} about the source's plane. The view reaches {lost:.0f} beyond them"
        survey.assume("slices", text, "a larger --pixel-size")
    return depth


def _open_ends(survey: Survey) -> list[bool]:
    """Say whether the object runs out of the top and of the bottom of a cone beam's view."""
    profiles = blur(survey.frames().values.mean(axis=1), 2.0)
    return (np.abs(profiles[[0, -1]]).max(axis=1) > 0.05 * np.abs(profiles).max()).tolist()


def _choose_margin(survey: Survey, size: int) -> int:
    """Return the pixels to solve for beyond each edge."""
    scan, detector, sample, options = survey.scan, survey.detector, survey.sample.values, survey.settings.preparing
    factor, pixel = options.bin, detector.pixel_size * options.bin
    if options.margin is not None:
        return options.margin
    if is_simulated(scan) and size * factor >= (scan.size or 0) and not survey.settings.geometry.pixel_size:
        return 0  # a simulated object lies within its grid
    truncated = extent.is_wider_than_field(sample, detector)
    if truncated:
        radius = extent.object_radius(sample, detector.center)
    else:
        outside = beam_of(detector.replace(shape=size, pixel_size=pixel)).chords() == 0
        radius = extent.radius_beyond(sample, outside, detector.center)
    largest = extent.CLEAR_OF_SOURCE * beam_of(detector).source_distance / pixel - 2
    margin = max(0, math.ceil((min(2 * radius * _pixels_per_bin(detector, factor), largest) - size) / 2))
    if not margin or (truncated and _fits_within(sample, detector.replace(shape=size * factor), margin * factor)):
        return 0
    why = "the detector" if truncated else "the image"
    text = f"{margin} beyond each edge is solved for and cropped, since the object is wider than {why}"
    survey.assume("margin", text, "--margin")
    return margin


def _pixels_per_bin(detector: Geometry, factor: int) -> float:
    return detector.ray_spacing / beam_of(detector).magnification / (detector.pixel_size * factor)


def _fits_within(sample: Array, geometry: Geometry, margin: int) -> bool:
    """Say whether a coarse image explains the data much better without the `margin`.

    That is so for a square picture, whose corners leave the view although nothing lies outside its grid.
    """
    factor, views = math.ceil(geometry.n_rays / 96), slice(None, None, math.ceil(geometry.n_angles / 60))
    busiest = sample[[np.argmax(sample.sum(axis=(1, 2)))], views]
    sinogram = binned(busiest[0], factor)
    residuals = []
    for size in (geometry.shape[0], geometry.shape[0] + 2 * margin):
        pixels = math.ceil(size / factor)
        coarse = beam_of(geometry).binned(factor).select_views(views)
        coarse = coarse.replace(shape=pixels, pixel_size=geometry.pixel_size * size / pixels)
        residuals.append(sirt(Projector(coarse), sinogram, momentum=True, iterations=20).history.residual[-1])
    return bool(residuals[0] < 0.7 * residuals[1])

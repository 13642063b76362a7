"""The grid to solve on: the image's size, and a margin for an object that is wider."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration import extent
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.filters.binning import binned
from tomorecon.filters.profiles import blur, some_views
from tomorecon.formats.scan import is_simulated, stated_mounting
from tomorecon.geometry.base import Geometry, magnification_of, origin_of, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import binned_geometry
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.poses import axis_coverage, source_slice
from tomorecon.geometry.rays import ray_chords
from tomorecon.geometry.solid import Solid, as_solid
from tomorecon.geometry.trajectory import helix_climb, orbits_the_axis, pitch_factor, slant_of
from tomorecon.geometry.visibility import seen_slices
from tomorecon.projection.coverage import detector_sides, field_radius, mirrored_sides, missing_share
from tomorecon.projection.projector import Projector
from tomorecon.settings.findings import Finding
from tomorecon.solvers.sirt import sirt

UNCOVERED = Finding(
    "coverage",
    "The views do not cover the field: {missing:.0%} of the lines through the object were never measured. They span "
    "{span:.0f}°, and this detector needs {needed:.0f}° without a gap. Edges along the missing lines are lost or "
    "smeared, and values near them are wrong.",
)

STEEP_HELIX = Finding(
    "coverage",
    "The views do not cover the field: one turn of the helix rises {factor:.1f} times as far as a view is high, so "
    "some slices are seen for less than half a turn. Check --pitch and its unit.",
)
_STEEPEST_HELIX = 1.6
_LAMINOGRAPHY = 10  # degrees of slant, from which a flat sample is taken to lie across the axis
_LEAST_MISSING = 0.01  # of the lines. The streaks from fewer are as faint as those between two views
_BRIDGED = 0.04  # of the lines. If dropped views leave a smaller gap, their neighbours stand in well enough
_TILT_SERIES = 40  # degrees to either side of zero


class Grid(NamedTuple):
    """The voxels that are solved for."""

    size: int  # pixels along the side of the result
    margin: int  # more pixels beyond each edge, which hold a truncated object and are cropped
    depth: int | None = None  # the count of coupled slices. Otherwise each row gives one slice
    open_ends: Sequence[bool] = (False, False)  # whether the object runs out of the top and the bottom of those
    origin: Sequence[float] = (0.0, 0.0, 0.0)  # the (x, y, z) of the middle of coupled slices
    image_rows: int | None = None  # of a flat sample that stands upright
    closed: bool = False  # whether a flat sample is known to lie within the slices

    @property
    def pads(self) -> tuple[int, int]:
        """The margin above and below the image, and to its left and right."""
        return 0 if self.image_rows else self.margin, self.margin


def choose_grid(survey: Survey) -> Grid:
    """Settle whatever the options leave open of the grid."""
    size, geometry, thickness = _choose_size(survey), survey.geometry, survey.settings.preparing.thickness
    lies_flat = slant_of(geometry) >= _LAMINOGRAPHY
    grid = Grid(size, _choose_margin(survey, size), None, [False, False], image_rows=None if lies_flat else thickness)
    if not isinstance(geometry, Solid):
        return grid
    depth, origin = _choose_slices(survey, size)
    if thickness and lies_flat:
        return grid._replace(depth=thickness, origin=origin, closed=True)
    return grid._replace(depth=depth, origin=origin, open_ends=_open_ends(survey))


def check_coverage(survey: Survey, sample: Block) -> None:
    """Say by how much the selected views fail to cover the field."""
    beam = survey.whole_geometry
    if slant_of(beam) >= _LAMINOGRAPHY:
        text = (
            f"laminography never measures a cone of ±{slant_of(beam):.0f}° about the axis, so flat layers are blurred"
        )
        survey.assume("coverage", text, "--slant")
    if not orbits_the_axis(beam):
        return
    if pitch_factor(beam) > _STEEPEST_HELIX:
        survey.warn(STEEP_HELIX.given(factor=pitch_factor(beam)))
    detector = plane_of(beam).select_views(survey.settings.preparing.views)
    columns = extent.shadow_columns(some_views(sample.values[0]))
    radius = min(np.abs(columns - detector.center).max() + 0.5, field_radius(detector))
    missing, angles = missing_share(detector, radius), detector.angles_deg
    if len(kept := survey.sample.views[survey.selected(survey.sample.views)]) > 1:
        lost = missing_share(plane_of(beam).select_views(kept), radius)
        missing = lost if lost - missing > _BRIDGED else missing
    if missing < _LEAST_MISSING or detector.n_angles == 1:
        return
    span = np.ptp(angles) * len(angles) / (len(angles) - 1)
    # In a simulation or a tilt series the missing wedge is no news, and nothing can be done about it.
    if is_simulated(survey.scan) or (min(-angles.min(), angles.max()) > _TILT_SERIES and span < 180):
        survey.assume("coverage", f"a missing wedge leaves {missing:.0%} of the lines unmeasured", "--angles")
    else:
        fan = 2 * np.rad2deg(
            np.arctan(radius * detector.ray_spacing / (source_distance_of(beam) * magnification_of(beam)))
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
    if not (orbits_the_axis(survey.geometry) and mirrored_sides(detector).any()):
        return detector.n_rays // factor
    size = math.ceil(2 * detector_sides(detector).max() * _pixels_per_bin(detector, factor) - 1e-6)
    survey.assume("size", f"{size}, since a full turn with the axis off centre sees a wider field", "--size")
    return size


def _choose_slices(survey: Survey, size: int) -> tuple[int, list[float]]:
    """Return the count of coupled slices and their origin, so that the volume holds what was measured."""
    factor, mounting, geometry = survey.settings.preparing.bin, stated_mounting(survey.scan), survey.whole_geometry
    if mounting.depth and survey.settings.geometry.pixel_size is None:
        return math.ceil(mounting.depth / factor), list(mounting.origin or (0.0, 0.0, 0.0))
    beam, pixel = as_solid(geometry.select_views(survey.settings.preparing.views)), geometry.pixel_size * factor
    if not orbits_the_axis(beam):
        return size, list(origin_of(beam))
    (middles, height), rows = axis_coverage(beam), geometry.sinogram_shape[0] / factor
    depth = seen_slices(beam, size, factor)
    z = (source_slice(beam) - (middles.min() + middles.max()) / 2) / factor
    z = round(z) * pixel if abs(z) > max(rows / 50, 2) else 0.0
    if z or helix_climb(beam):
        survey.assume("slices", f"{depth} about z = {z:.4g}, which is where the views see the axis", "--slices")
    elif (lost := (height / factor - depth) / 2) > max(rows / 50, 2):
        text = f"{depth} about the source's plane. The view reaches {lost:.0f} beyond them"
        survey.assume("slices", text, "a larger --pixel-size")
    return max(depth, 1), [0.0, 0.0, z]


def _open_ends(survey: Survey) -> list[bool]:
    """Say whether the object runs out of the top and of the bottom of a view that can be continued there."""
    if not is_circular(survey.geometry):
        return [False, False]
    profiles = blur(survey.frames().values.mean(axis=1), 2.0)
    return (np.abs(profiles[[0, -1]]).max(axis=1) > 0.05 * np.abs(profiles).max()).tolist()


def _choose_margin(survey: Survey, size: int) -> int:
    """Return the pixels to solve for beyond each edge."""
    scan, detector, sample, options = survey.scan, survey.detector, survey.sample.values, survey.settings.preparing
    factor, pixel = options.bin, detector.pixel_size * options.bin
    if options.margin is not None:
        return options.margin
    if not orbits_the_axis(survey.geometry):
        return 0
    if is_simulated(scan) and size * factor >= (scan.size or 0) and not survey.settings.geometry.pixel_size:
        return 0  # a simulated object lies within its grid
    truncated = extent.is_wider_than_field(sample, detector)
    if truncated:
        radius = extent.object_radius(sample, detector.center)
    else:
        outside = ray_chords(detector.replace(shape=size, pixel_size=pixel)) == 0
        radius = extent.radius_beyond(sample, outside, detector.center)
    largest = extent.CLEAR_OF_SOURCE * source_distance_of(detector) / pixel - 2
    margin = max(0, math.ceil((min(2 * radius * _pixels_per_bin(detector, factor), largest) - size) / 2))
    if not margin or (truncated and _fits_within(sample, detector.replace(shape=size * factor), margin * factor)):
        return 0
    why = "the detector" if truncated else "the image"
    text = f"{margin} beyond each edge is solved for and cropped, since the object is wider than {why}"
    survey.assume("margin", text, "--margin")
    return margin


def _pixels_per_bin(detector: Geometry, factor: int) -> float:
    return detector.ray_spacing / magnification_of(detector) / (detector.pixel_size * factor)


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
        coarse = binned_geometry(geometry, factor).select_views(views)
        coarse = coarse.replace(shape=pixels, pixel_size=geometry.pixel_size * size / pixels)
        residuals.append(sirt(Projector(coarse), sinogram, momentum=True, iterations=20).history.residual[-1])
    return bool(residuals[0] < 0.7 * residuals[1])

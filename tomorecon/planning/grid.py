"""The grid to solve on: the image's size, and a margin for an object that is wider."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration import extent
from tomorecon.corrections.steps import Block
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.filters.binning import binned
from tomorecon.filters.profiles import blur, some_views
from tomorecon.formats.scan import is_simulated
from tomorecon.formats.stated import stated_grid
from tomorecon.geometry.base import Geometry, magnification_of, origin_of, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import binned_geometry
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.poses import axis_coverage, source_slice
from tomorecon.geometry.rays import ray_chords
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.geometry.trajectory import helix_climb, orbits_the_axis, pitch_factor, slant_of
from tomorecon.geometry.visibility import seen_slices
from tomorecon.projection.coverage import detector_sides, field_radius, mirrored_sides, missing_share
from tomorecon.projection.projector import Projector
from tomorecon.reporting.decisions import Source
from tomorecon.reporting.image_faults import STEEP_HELIX, UNCOVERED
from tomorecon.solvers.sirt import sirt

_STEEPEST_HELIX = 1.6
_THICKEST = 64  # times the image's width. A greater --thickness was surely given in a unit of length
_LAMINOGRAPHY = 10  # degrees of slant, from which a flat sample is taken to lie across the axis
_LEAST_MISSING = 0.01  # of the lines. The streaks from fewer are as faint as those between two views
_BRIDGED = 0.04  # of the lines. If dropped views leave a smaller gap, FBP interpolates across it well enough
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
        above = 0 if self.image_rows else self.margin
        return above, self.margin


def choose_grid(survey: Survey) -> Grid:
    """Decide whatever the options leave open of the grid."""
    thickness = survey.settings.preparing.thickness
    size = _choose_size(survey)
    if thickness and thickness > _THICKEST * max(size, survey.scan.shape[0]):
        raise InputError(
            f"--thickness {thickness} is far more than the image's {size} pixels across. It counts pixels."
        )
    lies_flat = slant_of(survey.geometry) >= _LAMINOGRAPHY
    grid = Grid(size, _choose_margin(survey, size), None, [False, False], image_rows=None if lies_flat else thickness)
    if not is_coupled(survey.geometry):
        return grid
    depth, origin = _choose_slices(survey, size)
    if thickness and lies_flat:
        return grid._replace(depth=thickness, origin=origin, closed=True)
    return grid._replace(depth=depth, origin=origin, open_ends=_open_ends(survey))


def check_coverage(survey: Survey, sample: Block) -> None:
    """Say by how much the selected views fail to cover the field."""
    geometry = survey.whole_geometry
    if slant_of(geometry) >= _LAMINOGRAPHY:
        survey.decide("missing_cone", slant_of(geometry), Source.DEFAULT)
    if not orbits_the_axis(geometry):
        return
    if pitch_factor(geometry) > _STEEPEST_HELIX:
        survey.warn(STEEP_HELIX.given(factor=pitch_factor(geometry)))
    plane = plane_of(geometry).select_views(survey.settings.preparing.views)
    columns = extent.shadow_columns(some_views(sample.values[0]))
    radius = min(np.abs(columns - plane.center).max() + 0.5, field_radius(plane))
    missing = missing_share(plane, radius)
    kept = survey.sample.views[survey.selected(survey.sample.views)]
    if len(kept) > 1:
        after_dropping = missing_share(plane_of(geometry).select_views(kept), radius)
        if after_dropping - missing > _BRIDGED:
            missing = after_dropping
    if missing < _LEAST_MISSING or plane.n_angles == 1:
        return
    angles = plane.angles_deg
    span = np.ptp(angles) * len(angles) / (len(angles) - 1)
    is_tilt_series = min(-angles.min(), angles.max()) > _TILT_SERIES and span < 180
    if is_simulated(survey.scan) or is_tilt_series:  # then the wedge is no news, and nothing can be done about it
        survey.decide("missing_wedge", missing, Source.DATA)
        return
    half_fan = np.arctan(radius * plane.ray_spacing / (source_distance_of(geometry) * magnification_of(geometry)))
    needed = 360 if radius > detector_sides(plane).min() else 180 + 2 * np.rad2deg(half_fan)
    survey.warn(UNCOVERED.given(missing=missing, span=min(span, 360), needed=needed))


def _choose_size(survey: Survey) -> int:
    """Return the pixels along the image's side."""
    asked = survey.settings.geometry
    factor = survey.settings.preparing.bin
    stated = stated_grid(survey.scan).sides
    if asked.size is not None:
        return asked.size
    if stated and asked.pixel_size is None:
        return math.ceil(max(stated) / factor)
    detector = survey.detector
    if not (orbits_the_axis(survey.geometry) and mirrored_sides(detector).any()):
        return detector.n_rays // factor
    size = math.ceil(2 * detector_sides(detector).max() * _pixels_per_bin(detector, factor) - 1e-6)
    survey.decide("size", size, Source.DATA)
    return size


def _choose_slices(survey: Survey, size: int) -> tuple[int, list[float]]:
    """Return the count of coupled slices and their origin, so that the volume holds what was measured."""
    factor = survey.settings.preparing.bin
    stated = stated_grid(survey.scan)
    if stated.depth and survey.settings.geometry.pixel_size is None:
        return math.ceil(stated.depth / factor), list(stated.origin or (0.0, 0.0, 0.0))
    geometry = as_solid(survey.whole_geometry.select_views(survey.settings.preparing.views))
    if not orbits_the_axis(geometry):
        return size, list(origin_of(geometry))
    middles, height = axis_coverage(geometry)
    depth = seen_slices(geometry, size, factor)
    noticeable = max(geometry.n_rows / factor / 50, 2)  # slices
    offset = (source_slice(geometry) - (middles.min() + middles.max()) / 2) / factor
    z = round(offset) * geometry.pixel_size * factor if abs(offset) > noticeable else 0.0
    if z or helix_climb(geometry):
        survey.decide("slices", depth, Source.DEFAULT, z=z)
    elif (lost := (height / factor - depth) / 2) > noticeable:
        survey.decide("depth", depth, Source.DEFAULT, lost=lost)
    return max(depth, 1), [0.0, 0.0, z]


def _open_ends(survey: Survey) -> list[bool]:
    """Say whether the object runs out of the top and of the bottom of a view that can be continued there."""
    if not is_circular(survey.geometry):
        return [False, False]
    profiles = blur(survey.frames().values.mean(axis=1), 2.0)
    return (np.abs(profiles[[0, -1]]).max(axis=1) > 0.05 * np.abs(profiles).max()).tolist()


def _choose_margin(survey: Survey, size: int) -> int:
    """Return the pixels to solve for beyond each edge."""
    options = survey.settings.preparing
    detector = survey.detector
    sample = survey.sample.values
    factor = options.bin
    pixel = detector.pixel_size * factor
    if options.margin is not None:
        return options.margin
    if not orbits_the_axis(survey.geometry):
        return 0
    covers_stated_grid = size * factor >= max(stated_grid(survey.scan).sides or [0])
    if is_simulated(survey.scan) and covers_stated_grid and not survey.settings.geometry.pixel_size:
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
    survey.decide("margin", margin, Source.DATA, "truncated" if truncated else "small grid")
    return margin


def _pixels_per_bin(detector: Geometry, factor: int) -> float:
    return detector.ray_spacing / magnification_of(detector) / (detector.pixel_size * factor)


def _fits_within(sample: Array, geometry: Geometry, margin: int) -> bool:
    """Say whether a coarse image explains the data much better without the `margin`.

    That is so for a square picture, whose corners leave the view although nothing lies outside its grid.
    """
    factor = math.ceil(geometry.n_rays / 96)
    views = slice(None, None, math.ceil(geometry.n_angles / 60))
    busiest = sample[[np.argmax(sample.sum(axis=(1, 2)))], views]
    sinogram = binned(busiest[0], factor)
    residuals = []
    for size in (geometry.shape[0], geometry.shape[0] + 2 * margin):
        pixels = math.ceil(size / factor)
        coarse = binned_geometry(geometry, factor).select_views(views)
        coarse = coarse.replace(shape=pixels, pixel_size=geometry.pixel_size * size / pixels)
        residuals.append(sirt(Projector(coarse), sinogram, momentum=True, iterations=20).history.residual[-1])
    return bool(residuals[0] < 0.7 * residuals[1])

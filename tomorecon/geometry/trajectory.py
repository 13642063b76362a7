"""What kind of path the source takes: a circle, a helix, a slanted orbit, or none of these."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Geometry, per_geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.poses import axis_coverage, poses_of, source_bearings
from tomorecon.geometry.solid import Solid, as_solid
from tomorecon.geometry.vector import has_given_poses

LEAST_HELIX_RISE = 0.25  # of the height that a view covers. A steady rise by more makes a helix
_MOST_RADIUS_CHANGE = 0.25  # of an orbit's radius
_MOST_ELEVATION_CHANGE = 30  # degrees, within one orbit
_STEEPEST_ORBIT = 80  # degrees of elevation


@per_geometry
def orbits_the_axis(geometry: Geometry) -> bool:
    """Say whether the source goes round the axis, at least nearly. FBP needs that, and views are like their next."""
    if not has_given_poses(geometry):
        return slant_of(geometry) < _STEEPEST_ORBIT
    radii = source_bearings(as_solid(geometry))[1]
    elevations = _elevations(as_solid(geometry))
    steady = np.ptp(radii) < _MOST_RADIUS_CHANGE * radii.max() and np.ptp(elevations) < _MOST_ELEVATION_CHANGE
    return bool(steady and np.abs(elevations).max() < _STEEPEST_ORBIT)


def slant_of(geometry: Geometry) -> float:
    """Return by how many degrees the middle rays of an orbit usually point up or down."""
    if not has_given_poses(geometry):
        return abs(getattr(geometry, "slant_deg", 0.0))
    if not orbits_the_axis(geometry):
        return 0.0
    return float(np.median(np.abs(_elevations(as_solid(geometry)))))


@per_geometry
def helix_climb(geometry: Geometry) -> float:
    """Return the slices by which a helix moves on in one turn. It is zero for any other path."""
    angles = geometry.angles_deg
    if is_circular(geometry) or np.ptp(angles) == 0:
        return 0.0
    middles, height = axis_coverage(as_solid(geometry))
    slope, start = np.polyfit(angles - angles.mean(), middles, 1)
    travel = abs(slope) * np.ptp(angles)
    scatter = np.std(middles - start - slope * (angles - angles.mean()))
    return float(360 * slope) if travel > max(LEAST_HELIX_RISE * height, 10 * scatter) else 0.0


def pitch_factor(geometry: Geometry) -> float:
    """Return how far a helix moves on in one turn, in heights of a view at the axis. Any other path has 0."""
    climb = abs(helix_climb(geometry))
    return climb / axis_coverage(as_solid(geometry))[1] if climb else 0.0


def typical_views(geometry: Geometry) -> Array:
    """Return the places of the views that see a typical slice. In a helix these are only some."""
    views = np.arange(geometry.n_angles)
    if not (orbits_the_axis(geometry) and helix_climb(geometry)):
        return views
    angles = geometry.angles_deg
    half = 180 * max(axis_coverage(as_solid(geometry))[1] / abs(helix_climb(geometry)), 1)
    return views[np.abs(angles - np.sort(angles)[len(angles) // 2]) <= half]


def _elevations(geometry: Solid) -> Array:
    rise = poses_of(geometry).source[:, 0] - axis_coverage(geometry)[0]
    return np.rad2deg(np.arctan2(rise, source_bearings(geometry)[1]))

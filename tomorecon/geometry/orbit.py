"""The poses of a source and a detector that go round the z axis together."""

import numpy as np

from tomorecon.arrays import Array


def orbit_vectors(
    *,
    angles_deg: Array,
    n_rays: int,
    n_rows: int,
    center: float,
    center_row: float,
    ray_spacing: float,
    row_spacing: float,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
    tilt_deg: float = 0.0,
    slant_deg: float = 0.0,
    yaw_deg: float = 0.0,
    pitch: float = 0.0,
) -> Array:
    """Return the table of `Geometry.to_vectors`. The arguments are those of `ConeBeam`, or of a parallel beam."""
    turn, z = np.deg2rad(angles_deg), np.array([0.0, 0.0, 1.0])
    right, ahead = (
        np.column_stack([*pair, 0 * turn]) for pair in ((np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn)))
    )
    beam, up = _turned(ahead, z, slant_deg)
    right, up = _turned(_turned(right, beam, yaw_deg)[0], up, tilt_deg)
    height, to_ray, to_row = np.outer(pitch * angles_deg / 360, z), ray_spacing * right, -row_spacing * up
    first = beam if source_distance is None else height - source_distance * beam
    foot = height if source_distance is None else first + detector_distance * beam
    middle = foot + ((n_rays - 1) / 2 - center) * to_ray + ((n_rows - 1) / 2 - center_row) * to_row
    return np.hstack([first, middle, to_ray, to_row])


def _turned(one: Array, other: Array, degrees: float) -> tuple[Array, Array]:
    """Turn two perpendicular directions in their plane, the first towards the second."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    return one * cos + other * sin, other * cos - one * sin

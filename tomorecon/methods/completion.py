"""Interpolated values for the rays that were not measured. An iterative method does without them, but FBP cannot."""

from collections.abc import Iterable, Iterator

import numpy as np

from tomorecon.arrays import Array
from tomorecon.calibration.extent import extend_views
from tomorecon.geometry.base import Geometry, magnification_of
from tomorecon.geometry.vector import has_given_poses
from tomorecon.projection.coverage import detector_sides, field_radius, mirrored_sides, missing_share

_WIDEST_BRIDGE = 45  # degrees


class Completion:
    """Continues the views of a `wide` object to the grid's edge, and interpolates across gaps in the turn.

    A gap is bridged if no opposite ray fills it, and either views were `dropped` or the detector is offset.
    """

    def __init__(self, geometry: Geometry, wide: bool, dropped: bool) -> None:
        self.wide = wide
        self._center = geometry.center
        self._sides = (0, 0)  # the rays that are added before the first and after the last
        self._bridges: list[tuple[int, int, float]] = []
        angles = geometry.angles_deg
        is_offset = bool(mirrored_sides(geometry).any())
        has_gaps = is_offset or (dropped and missing_share(geometry, field_radius(geometry)) > 0)
        if has_gaps and _can_bridge(geometry):
            self._bridges = _bridges(angles, is_offset)
        if self._bridges:
            added = [angles[one] + share * ((angles[other] - angles[one]) % 360) for one, other, share in self._bridges]
            geometry = geometry.replace(angles_deg=np.r_[angles, added])
        if wide:
            extent = geometry.shape[-1] / 2 * geometry.pixel_size * magnification_of(geometry) / geometry.ray_spacing
            missing = np.ceil(np.maximum(extent - detector_sides(geometry), 0))
            before, after = np.where(mirrored_sides(geometry), 0, missing).astype(int).tolist()
            self._sides = (before, after)
            geometry = geometry.replace(n_rays=geometry.n_rays + before + after, center=geometry.center + before)
        self.geometry = geometry

    def apply(self, sinograms: Array) -> Array:
        """Return a sinogram or a stack of them in the completed `geometry`."""
        if self._bridges:
            added = [
                (1 - share) * sinograms[..., one, :] + share * sinograms[..., other, :]
                for one, other, share in self._bridges
            ]
            sinograms = np.concatenate([sinograms, np.stack(added, axis=-2)], axis=-2)
        return self._widened(sinograms)

    def stream(self, chunks: Iterable[Array]) -> Iterator[Array]:
        """Like `apply`, for data [row, view, ray] that come a few views at a time."""
        wanted, first = {view for bridge in self._bridges for view in bridge[:2]}, 0
        kept: dict[int, Array] = {}
        for chunk in chunks:
            kept |= {view: chunk[:, [view - first]] for view in wanted if 0 <= view - first < chunk.shape[1]}
            first += chunk.shape[1]
            yield self._widened(chunk)
        for one, other, share in self._bridges:
            yield self._widened((1 - share) * kept[one] + share * kept[other])

    def _widened(self, sinograms: Array) -> Array:
        return extend_views(sinograms, self._center, *self._sides) if any(self._sides) else sinograms


def _can_bridge(geometry: Geometry) -> bool:
    """Say whether a view can be added at any angle, and is then like the mean of its neighbours."""
    return not has_given_poses(geometry) and getattr(geometry, "pitch", 0) == 0


def _bridges(angles: Array, closed: bool) -> list[tuple[int, int, float]]:
    """Return the two neighbours of each view to add, and its place between them. FBP itself closes narrow gaps."""
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], append=[angles.min() + 360] if closed else [])
    order = np.r_[order, order[0]]
    step = np.quantile(gaps, 0.9, method="lower") if len(gaps) else 0
    return [
        (order[at], order[at + 1], share)
        for at in np.flatnonzero((gaps > max(4 * step, 5)) & (gaps <= _WIDEST_BRIDGE) & (step > 0))
        for share in np.linspace(0, 1, round(gaps[at] / step) + 1)[1:-1].tolist()
    ]

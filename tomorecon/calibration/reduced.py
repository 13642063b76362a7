"""Small, upright versions of a cone-beam scan, from which its geometry is estimated."""

import math
from functools import cached_property

import numpy as np

from tomorecon.calibration.extent import is_truncated
from tomorecon.corrections.steps import Block, Warp
from tomorecon.corrections.survey import Survey
from tomorecon.geometry.cone import ConeBeam, cone_of
from tomorecon.projection.coverage import detector_sides
from tomorecon.projection.projector import Projector
from tomorecon.signals.arrays import Array
from tomorecon.signals.binning import binned
from tomorecon.signals.profiles import blur
from tomorecon.signals.warp import upright_maps
from tomorecon.solvers.cgls import cgls

_VIEWS, _ROWS, _RAYS = 120, 48, 768  # the most that are kept of a scan
_BLOCK_VALUES = 2**22
_FIT_RAYS, _FIT_ITERATIONS = 48, 20


class Reduced:
    """Some views of a scan, with rows and rays averaged in groups."""

    def __init__(self, survey: Survey) -> None:
        self._survey, (n_rows, _, n_rays), angles = survey, survey.scan.shape, survey.geometry.angles_deg
        self.usable = n_rows >= 2 and n_rays >= 24 and len(angles) >= 12
        order = np.argsort(angles, kind="stable")
        self._used = np.unique(order[np.linspace(0, len(order) - 1, min(len(order), _VIEWS)).round().astype(int)])
        self._high, self._wide = math.ceil(n_rows / _ROWS), math.ceil(n_rays / _RAYS)

    @cached_property
    def _values(self) -> Array:
        survey, (n_rows, _, n_rays) = self._survey, self._survey.scan.shape
        views, count = survey.sample.views[self._used], max(_BLOCK_VALUES // (n_rows * n_rays), 1)
        parts = (survey.frames(views[first : first + count]).values for first in range(0, len(views), count))
        return np.concatenate([_means(part, self._high, self._wide) for part in parts], axis=1)

    def shrunk(self, geometry: ConeBeam) -> ConeBeam:
        """Return the geometry of what is kept."""
        return _shrunk(geometry.select_views(self._used), self._high, self._wide)

    def bands(self, geometry: ConeBeam, count: int) -> Array:
        """Return the sinograms of `count` overlapping bands of upright rows, evenly spread from top to bottom."""
        values, step = (
            self._values,
            Warp(upright_maps(*cone_of(self.shrunk(geometry)).tilt(), np.zeros((self._used[-1] + 1, 2))), (0, 0)),
        )
        block = Block(self._survey.scan, range(len(values)), self._used, values, np.zeros(values.shape, bool))
        upright = step.apply(block, block.rows).values if step.active else values
        places = (np.arange(len(values)) + 0.5) / len(values) * (count + 1) - np.arange(1, count + 1)[:, None]
        windows = np.cos(np.pi / 2 * np.clip(places, -1, 1)) ** 2
        return np.tensordot((windows / windows.sum(axis=1, keepdims=True)).astype(np.float32), upright, 1)

    def misfit(self, geometry: ConeBeam) -> float:
        """Return the energy of the smooth residual that a coarse volume leaves in `geometry`."""
        small = self.shrunk(geometry)
        wide = math.ceil(small.n_rays / _FIT_RAYS)
        high = int(np.clip(round(wide * small.ray_spacing / small.row_spacing), 1, small.n_rows))
        coarse, data = _shrunk(small, high, wide), _means(self._values, high, wide)
        pixel = coarse.ray_spacing / coarse.magnification
        across = 2 * detector_sides(coarse).max() * (1.8 if any(is_truncated(data)) else 1.1)
        size = max(int(min(across, 1.2 * coarse.source_distance / pixel)), 1)
        cone, rows = cone_of(coarse.replace(shape=(1, size, size), pixel_size=pixel)), range(coarse.n_rows)
        projector = Projector(cone.part(cone.slices_under(rows, size * pixel / 2), rows), threads=self._survey.threads)
        residual = data - projector.project(cgls(projector, data, iterations=_FIT_ITERATIONS).x)
        return float(np.mean(blur(residual, 1.0) ** 2))


def _means(values: Array, high: int, wide: int) -> Array:
    return binned(binned(values, high, 0), wide)


def _shrunk(geometry: ConeBeam, high: int, wide: int) -> ConeBeam:
    return cone_of(geometry).binned(wide, high)  # type: ignore[return-value]

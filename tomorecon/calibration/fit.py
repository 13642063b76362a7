"""The one test of a geometry: solve a coarse copy of the scan, and measure what no image can explain.

The residual is weighted by the root of a ramp filter. By Parseval's theorem its relative size is then about that of
the artefacts in the image, and a few steps of CGLS are enough.
"""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

from tomorecon.arrays import Array
from tomorecon.calibration.extent import is_wider_than_field, widest_grid
from tomorecon.calibration.reduced import Reduced, spread_views
from tomorecon.filters.binning import binned
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import binned_geometry, detector_tilt
from tomorecon.geometry.grids import on_grid
from tomorecon.projection.coverage import is_full_turn
from tomorecon.projection.projector import Projector
from tomorecon.solvers.cgls import cgls

FEWEST_RAYS, _FEWEST_USED = 24, 12
VOLUME_RAYS = 44
_SINOGRAM, _VOLUME = (88, 150), (VOLUME_RAYS, 72)  # the most rays and views. A trial takes about 10 ms, or 100 ms
_ITERATIONS = 24
_ANTI_ALIAS, _BLUR = 0.6, 1.0  # in coarse bins: before the data are binned, and on the residual
_NARROW, _WIDE = 1.1, 1.8  # the grid, in widths of the field, for a whole and for a truncated object
_MODEL_ERROR = 0.002  # the relative residual that the coarse pixels leave of exact data
_PROOF = 4  # standard errors of the noise's own energy


class Residual(NamedTuple):
    """What an image leaves unexplained, as energies relative to that of the data."""

    moving: float  # changes with the angle, beyond noise. Whatever is wrong with a geometry shows here
    steady: float  # stays in its detector column, as stripes and uneven light do
    noise: float  # is unrelated from each view to the next
    floor: float  # below which `moving` cannot be told from zero

    @property
    def score(self) -> float:
        """The figure by which rival explanations are compared. It never falls below the `floor`."""
        return max(self.moving, 0) + self.floor


class Fit:
    """A coarse copy of line integrals, to which trial geometries are fitted. `of_sinogram` and `of_volume` make one.

    Attributes
    ----------
    values : ndarray, shape (rows, views, rays)
        The views are in the order of their angles, and the largest value is about 1.
    views : ndarray
        Their places in a trial geometry, which describes the unbinned detector.
    step : int
        The detector's rays in each coarse one.
    is_truncated : bool
        Whether the object is wider than the view.
    """

    def __init__(
        self, values: Array, geometry: Geometry, views: Array, bins: tuple[int, int], rows: Array, threads: int = 1
    ) -> None:
        self._scale = float(np.abs(values).max()) or 1.0
        self.values, self.views, self.step = values / np.float32(self._scale), views, bins[0]
        self._bins, self._rows, self._threads = bins, rows, threads
        self.is_truncated = is_wider_than_field(self.values, self.coarse(geometry))
        # Columns that only repeat their neighbour are stand-ins, and the blur is one-sided in the next one.
        differ = np.flatnonzero(np.diff(values).any(axis=(0, 1))) if values[..., [0, -1]].any() else np.empty(0, int)
        first, last = (differ[0] + 1, differ[-1]) if len(differ) > _FEWEST_USED else (1, values.shape[2] - 2)
        count = last + 1 - first
        blurred = ramp_root(count) * np.exp(-0.5 * (np.pi * _BLUR * np.arange(count) / count) ** 2)
        # Each view's mean is left out too, because the flux and scatter change it.
        self._filter = np.pad(blurred[:, 1:], ((first, values.shape[2] - 1 - last), (0, 0))).astype(np.float32)
        white = self._unexplained(geometry, self._noise)
        self._white = float(np.var(white, axis=1).mean())
        self._redundant = self._white / float(np.mean(self._filtered(self._noise) ** 2))  # what no image can fit
        self._noise_gain = self._white / (_roughness(white) or 1)

    @classmethod
    def of_sinogram(cls, sinogram: Array, geometry: Geometry, views: Array) -> Self:
        """Return the fit of one sinogram, of which the views at the places `views` are used."""
        views, factor = _choose(geometry, views, geometry.n_rays, *_SINOGRAM)
        values = _shrunk(sinogram[None, views], factor, axis=2)
        return cls(values, geometry, views, (factor, 1), np.eye(1, dtype=np.float32))

    @classmethod
    def of_volume(cls, scan: Reduced, geometry: Geometry, threads: int) -> Self:
        """Return the fit of all rows, which are binned into about square pixels."""
        views, across = _choose(geometry, scan.views, geometry.n_rays // scan.rays_in_bin, *_VOLUME)
        wide, aspect = across * scan.rays_in_bin, detector_tilt(geometry).aspect
        down = min(max(round(wide / scan.rows_in_bin / aspect), 1), len(scan.values))
        values = _shrunk(_shrunk(scan.values[:, np.searchsorted(scan.views, views)], across, axis=2), down, axis=0)
        blur = ndimage.gaussian_filter1d(np.eye(len(values), dtype=np.float32)[1:-1], _BLUR, axis=0, mode="nearest")
        return cls(values, geometry, views, (wide, down * scan.rows_in_bin), blur, threads)

    def coarse(self, geometry: Geometry) -> Geometry:
        """Return the geometry of the coarse data, without a grid."""
        return binned_geometry(geometry.select_views(self.views), *self._bins)

    def part(self, places: slice) -> Self:
        """Return the fit of some of the views."""
        other = self.with_values(self.values[:, places])
        other.views = self.views[places]
        return other

    def with_values(self, values: Array) -> Self:
        """Return the fit of other coarse data."""
        other = copy.copy(self)
        other.values = values.astype(np.float32)
        return other

    def linearised(self, geometry: Geometry) -> Self:
        """Return the fit without the beam hardening that the data show, which would dilute any comparison."""
        squares = np.maximum(self.values, 0) ** 2
        return self.with_values(self.values + np.clip(self.best_mixture(geometry, squares[None]), 0, 1) * squares)

    def best_mixture(self, geometry: Geometry, additions: Array) -> Array:
        """Return how much of each of the `additions` to the data would leave the least residual."""
        left = np.array([self._unexplained(geometry, values) for values in (self.values, *additions)])
        left = (left - left.mean(axis=2, keepdims=True)).reshape(len(left), -1).astype(float)
        # What an image can mimic all but entirely is not measured, and must stay near zero.
        ridge = np.diag([np.sum((_MODEL_ERROR * self._filtered(values)) ** 2) + 1e-30 for values in additions])
        return -np.linalg.solve(left[1:] @ left[1:].T + ridge, left[1:] @ left[0])

    def residual(self, geometry: Geometry) -> Residual:
        """Return what the best image in `geometry` leaves of the data."""
        left = self._unexplained(geometry, self.values) / math.sqrt(self._energy())
        steady, noise = left.mean(axis=1, keepdims=True), self._noise_gain * _roughness(left)
        independent = max(self._redundant * left.size / (math.sqrt(math.tau) * _BLUR), 1)
        floor = _MODEL_ERROR**2 + _PROOF * noise * math.sqrt(2 / independent)
        return Residual(float(np.mean((left - steady) ** 2)) - noise, float(np.mean(steady**2)), noise, floor)

    def expected_noise(self, variance: float) -> float:
        """Return the `noise` of a residual, if the detector's rays have white noise of that `variance`."""
        return variance / math.prod(self._bins) / self._scale**2 * self._white / self._energy()

    def strictness(self, trial: Geometry) -> float:
        """Return how much white noise the geometry `trial` leaves unexplained, relative to the fit's own geometry."""
        return float(np.var(self._unexplained(trial, self._noise), axis=1).mean()) / (self._white or 1)

    @property
    def _noise(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.values.shape, np.float32)

    def _energy(self) -> float:
        return float(np.mean(self._filtered(self.values) ** 2)) or 1.0

    def _filtered(self, values: Array) -> Array:
        return np.tensordot(self._rows, values @ self._filter, 1)

    def _unexplained(self, geometry: Geometry, values: Array) -> Array:
        """Return the filtered residual [row, view, frequency]."""
        coarse = self.coarse(geometry)
        size, pixel = widest_grid(coarse, _WIDE if self.is_truncated else _NARROW)
        projector = Projector(on_grid(coarse, (size, size), pixel), threads=self._threads)
        # In a full turn, a steady pattern is the scan of an object or else odd about the axis. It needs no solving.
        mean = values.mean(axis=1, keepdims=True) * (is_circular(coarse) and is_full_turn(coarse))
        columns = np.arange(values.shape[2])
        mirrored = [np.interp(2 * coarse.center - columns, columns, row, np.nan, np.nan) for row in mean[:, 0]]
        odd = self._filtered(np.nan_to_num(mean - np.array(mirrored)[:, None]) / 2)
        data, unit = self._filtered(values - mean), np.float32(1 / pixel)

        def forward(x: Array) -> Array:
            lines = projector.project(x.reshape(-1, *projector.geometry.shape))
            return self._filtered(lines.reshape(values.shape) * unit).ravel()

        def adjoint(y: Array) -> Array:
            return projector.backproject(
                np.tensordot(self._rows.T * unit, y.reshape(data.shape), 1) @ self._filter.T
            ).ravel()

        unknowns = values.size // projector.shape[0] * projector.shape[1]
        operator = LinearOperator((data.size, unknowns), forward, adjoint, dtype=np.float32)
        return odd + data - forward(cgls(operator, data.ravel(), iterations=_ITERATIONS).x).reshape(data.shape)


def ramp_root(n_rays: int) -> Array:
    """Return the matrix [ray, frequency] of the root of a ramp filter. Its cosines suit views that are truncated."""
    waves = np.arange(n_rays)
    cosines = np.cos(np.pi * (waves[:, None] + 0.5) * waves / n_rays)
    return (cosines * np.sqrt((waves + 0.5) / n_rays) / np.linalg.norm(cosines, axis=0)).astype(np.float32)


def _choose(geometry: Geometry, views: Array, n_rays: int, most_rays: int, most_views: int) -> tuple[Array, int]:
    """Return some of the `views`, in the order of their angles, and the factor by which to bin `n_rays`."""
    angles = geometry.angles_deg
    views = views[spread_views(angles[views], most_views)]
    # Detail that is finer than the step between views is seen by one view alone, and so contradicts no other.
    resolved = max(len(views) * 360 / max(np.ptp(angles[views]), 1), 2 * FEWEST_RAYS)
    return views[np.argsort(angles[views], kind="stable")], math.ceil(n_rays / min(most_rays, resolved))


def _shrunk(values: Array, factor: int, axis: int) -> Array:
    return binned(ndimage.gaussian_filter1d(values, _ANTI_ALIAS * factor, axis, mode="nearest"), factor, axis)


def _roughness(residual: Array) -> float:
    """Return the variance of what is unrelated from view to view, from fourth differences."""
    return float(np.mean(np.diff(residual, 4, axis=1) ** 2)) / 70

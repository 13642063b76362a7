"""Solving a coarse copy of a scan, and measuring what no image can explain.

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
from tomorecon.calibration.extent import is_wider_than_field, shadow_columns, widest_grid
from tomorecon.calibration.reduced import Reduced, spread_views
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import rough_variance
from tomorecon.filters.profiles import object_slices
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import binned_geometry, detector_tilt
from tomorecon.geometry.grids import on_grid
from tomorecon.projection.coverage import is_full_turn
from tomorecon.projection.projector import Projector
from tomorecon.solvers.cgls import cgls

# A smaller scan is not tested, because pixels cannot model its object.
_FEWEST_RAYS = 24
_FEWEST_VIEWS = 12
_FEWEST_COARSE_ROWS = 6

# The most rays and views of the coarse copy. One solve takes about 10 ms for a sinogram, and 100 ms for a volume.
_SINOGRAM_SIZE = (64, 120)
_VOLUME_SIZE = (44, 72)

_ITERATIONS = 24
_ANTI_ALIAS = 0.6  # coarse bins: the blur of the data before they are binned
_BLUR = 1.0  # coarse bins: the blur of the residual
_GRID_FOR_WHOLE = 1.1  # the grid's width over the field's, for an object that stays in view
_GRID_FOR_TRUNCATED = 1.8
_NOISE_ERRORS = 4  # standard errors of the noise's own energy, which chance does not exceed
MODEL_ERROR = 0.002  # the relative residual that the coarse pixels leave of exact data


class Residual(NamedTuple):
    """What an image leaves unexplained, as energies relative to that of the data."""

    moving: float  # changes with the angle, beyond noise. Whatever is wrong with a geometry shows here
    steady: float  # stays in its detector column, as stripes and uneven light do
    noise: float  # is unrelated from each view to the next
    floor: float  # below which `moving` cannot be told from zero
    by_view: Array  # `moving` and `noise` together, in each view

    @property
    def score(self) -> float:
        """The figure by which hypotheses are compared. It never falls below the `floor`."""
        return max(self.moving, 0) + self.floor


class Solution(NamedTuple):
    """The best images of a stack of coarse scans, in one geometry."""

    projector: Projector
    images: Array  # [scan, ...], in attenuation per pixel
    explained: Array  # [scan, row, view, ray]: the line integrals that the images account for
    left: Array  # [scan, row, view, frequency]: the weighted residual


class Fit:
    """A coarse copy of line integrals, to which trial geometries are fitted. `of_sinogram` and `of_volume` make one.

    Attributes
    ----------
    values : ndarray, shape (rows, views, rays)
        The views are in the order of their angles. They are divided by `scale`, so that the largest is 1.
    views : ndarray
        Their places in a trial geometry, which describes the unbinned detector.
    bins : tuple of int
        The detector's rays and rows in each coarse pixel.
    is_truncated : bool
        Whether the object is wider than the view.
    """

    def __init__(self, values: Array, geometry: Geometry, views: Array, bins: tuple[int, int], threads: int) -> None:
        self.scale = float(np.abs(values).max()) or 1.0
        self.values = (values / self.scale).astype(np.float32)
        self.views = views
        self.bins = bins
        self.is_truncated = is_wider_than_field(self.values, self.coarse(geometry))
        self.white_noise = np.random.default_rng(0).standard_normal(values.shape, np.float32)
        self._threads = threads
        self._row_weights = _row_weights(len(values))
        self._ray_weights = _ray_weights(values)
        self.energy = float(np.mean(self.weighted(self.values) ** 2)) or 1.0
        self._geometry = geometry
        self._of_noise = self.solve(geometry, self.white_noise[None])
        white = self._of_noise.left[0]
        self._white_left = float(np.var(white, axis=1).mean())
        self._redundancy = self._white_left / float(np.mean(self.weighted(self.white_noise) ** 2))
        self._noise_gain = self._white_left / (rough_variance(white, axis=1) or 1)

    @classmethod
    def of_sinogram(cls, sinogram: Array, geometry: Geometry, views: Array) -> Self | None:
        """Return the fit of the views of one sinogram that lie at the places `views`, unless it is too small."""
        if len(np.unique(geometry.angles_deg[views])) < _FEWEST_VIEWS or len(shadow_columns(sinogram)) < _FEWEST_RAYS:
            return None
        views, factor = _views_and_binning(geometry, views, geometry.n_rays, *_SINOGRAM_SIZE)
        return cls(_shrunk(sinogram[None, views], factor, axis=2), geometry, views, (factor, 1), threads=1)

    @classmethod
    def of_volume(cls, scan: Reduced, geometry: Geometry, threads: int) -> Self | None:
        """Return the fit of all rows, binned into about square pixels, unless they are too few or show nothing."""
        aspect = detector_tilt(geometry).aspect
        is_tall = scan.n_rows * aspect >= _FEWEST_COARSE_ROWS * math.ceil(geometry.n_rays / _VOLUME_SIZE[0])
        if not is_tall or geometry.n_rays < _FEWEST_RAYS or len(scan.views) < _FEWEST_VIEWS:
            return None
        views, across = _views_and_binning(geometry, scan.views, geometry.n_rays // scan.rays_in_bin, *_VOLUME_SIZE)
        width = across * scan.rays_in_bin
        down = min(max(round(width / scan.rows_in_bin / aspect), 1), len(scan.values))
        values = scan.values[:, np.searchsorted(scan.views, views)]
        values = _shrunk(_shrunk(values, across, axis=2), down, axis=0)
        if not len(object_slices(values)):
            return None
        return cls(values, geometry, views, (width, down * scan.rows_in_bin), threads)

    def coarse(self, geometry: Geometry) -> Geometry:
        """Return the geometry of the coarse data, without a grid."""
        return binned_geometry(geometry.select_views(self.views), *self.bins)

    def part(self, places: slice) -> Self:
        """Return the fit of some neighbouring views."""
        other = copy.copy(self)
        other.values = self.values[:, places]
        other.views = self.views[places]
        return other

    def weighted(self, values: Array) -> Array:
        """Return line integrals [..., row, view, ray] with the weights of the residual."""
        return _mixed_rows(self._row_weights, values @ self._ray_weights)

    def solve(self, geometry: Geometry, stack: Array) -> Solution:
        """Return the best image for each scan of a `stack` [scan, row, view, ray].

        They are solved as one problem, so the same linear map takes each scan to its residual.
        """
        coarse = self.coarse(geometry)
        size, pixel = widest_grid(coarse, _GRID_FOR_TRUNCATED if self.is_truncated else _GRID_FOR_WHOLE)
        projector = Projector(on_grid(coarse, (size, size), pixel), threads=self._threads)
        steady, lopsided = _steady_parts(stack, coarse)
        data = self.weighted(stack - steady)
        per_pixel = np.float32(1 / pixel)

        def project(images: Array) -> Array:
            return projector.project(images.reshape(-1, *projector.geometry.shape)).reshape(stack.shape) * per_pixel

        def adjoint(weighted: Array) -> Array:
            lines = _mixed_rows(self._row_weights.T * per_pixel, weighted.reshape(data.shape)) @ self._ray_weights.T
            return projector.backproject(lines.reshape(-1, *projector.geometry.sinogram_shape)).ravel()

        unknowns = stack.size // projector.shape[0] * projector.shape[1]
        operator = LinearOperator(
            (data.size, unknowns), lambda images: self.weighted(project(images)).ravel(), adjoint, dtype=np.float32
        )
        images = cgls(operator, data.ravel(), iterations=_ITERATIONS).x.reshape(-1, *projector.geometry.shape)
        explained = project(images) + steady - lopsided
        return Solution(projector, images, explained, self.weighted(stack - explained))

    def solve_noise(self, geometry: Geometry) -> Solution:
        """Return the best image of `white_noise`."""
        return self._of_noise if geometry is self._geometry else self.solve(geometry, self.white_noise[None])

    def residual(self, geometry: Geometry, values: Array | None = None) -> Residual:
        """Return what the best image in `geometry` leaves of the data, or of other coarse `values`."""
        values = self.values if values is None else values
        return self.measure(self.solve(geometry, values[None]).left[0])

    def measure(self, left: Array) -> Residual:
        """Return the energies in a weighted residual [row, view, frequency]."""
        left = left / math.sqrt(self.energy)
        steady = left.mean(axis=1, keepdims=True)
        noise = self._noise_gain * rough_variance(left, axis=1)
        independent = max(self._redundancy * left.size / (math.sqrt(math.tau) * _BLUR), 1)
        floor = MODEL_ERROR**2 + _NOISE_ERRORS * noise * math.sqrt(2 / independent)
        by_view = np.mean((left - steady) ** 2, axis=(0, 2), dtype=float)
        return Residual(float(by_view.mean()) - noise, float(np.mean(steady**2)), noise, floor, by_view)

    def misfit_picture(self, geometry: Geometry) -> Array:
        """Return the first row's data less what its best image explains, [view, ray], without each view's mean."""
        misfit = (self.values - self.solve(geometry, self.values[None]).explained[0])[0]
        are_fitted = self._ray_weights.any(axis=1)  # the outer rays have no weight, so any image may miss them
        blurred = ndimage.gaussian_filter1d(misfit[:, are_fitted], _BLUR, axis=1)
        picture = np.zeros_like(misfit)
        picture[:, are_fitted] = blurred - blurred.mean(axis=1, keepdims=True)
        return picture

    def noise_energy(self, variance: float) -> float:
        """Return the `noise` of a residual, if the detector's rays have white noise of that `variance`."""
        return variance / math.prod(self.bins) / self.scale**2 * self._white_left / self.energy

    def noise_amplitude(self, energy: float) -> float:
        """Return the multiple of `white_noise` that leaves this `energy` in a residual."""
        return math.sqrt(energy * self.energy / (self._white_left or 1))

    def strictness(self, trial: Geometry) -> float:
        """Return how much white noise the geometry `trial` leaves unexplained, relative to the fit's own geometry."""
        left = self.solve_noise(trial).left[0]
        return float(np.var(left, axis=1).mean()) / (self._white_left or 1)


def ramp_root(n_rays: int) -> Array:
    """Return the matrix [ray, frequency] of the root of a ramp filter. Its cosines suit views that are truncated."""
    waves = np.arange(n_rays)
    cosines = np.cos(np.pi * (waves[:, None] + 0.5) * waves / n_rays)
    return (cosines * np.sqrt((waves + 0.5) / n_rays) / np.linalg.norm(cosines, axis=0)).astype(np.float32)


def _ray_weights(values: Array) -> Array:
    """Return the matrix [ray, frequency]. It leaves out each view's mean, which the flux and scatter change."""
    n_rays = values.shape[2]
    first = 1  # the blur is one-sided in the outer columns
    last = n_rays - 2
    # Outer columns that only repeat their neighbour were interpolated.
    differing = np.flatnonzero(np.diff(values).any(axis=(0, 1)))
    if values[..., [0, -1]].any() and len(differing) > _FEWEST_RAYS // 2:
        first = differing[0] + 1
        last = differing[-1]
    count = last + 1 - first
    blurred = ramp_root(count) * np.exp(-0.5 * (np.pi * _BLUR * np.arange(count) / count) ** 2)
    return np.pad(blurred[:, 1:], ((first, n_rays - 1 - last), (0, 0))).astype(np.float32)


def _row_weights(n_rows: int) -> Array:
    """Return the matrix that blurs the rows, and leaves out the outer two."""
    identity = np.eye(n_rows, dtype=np.float32)
    return identity if n_rows <= 2 else ndimage.gaussian_filter1d(identity[1:-1], _BLUR, axis=0, mode="nearest")


def _mixed_rows(matrix: Array, values: Array) -> Array:
    """Return `matrix` times the rows of `values` [..., row, view, ray]."""
    mixed = matrix @ values.reshape(*values.shape[:-2], -1)
    return mixed.reshape(*mixed.shape[:-1], *values.shape[-2:])


def _steady_parts(stack: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Return the mean view of a full turn, and the part of it that is odd about the axis. Otherwise both are zero.

    The even part is the scan of some round object, and the odd part is that of none. So neither needs solving.
    """
    mean = stack.mean(axis=2, keepdims=True)
    if not (is_circular(geometry) and is_full_turn(geometry)):
        return 0 * mean, 0 * mean
    columns = np.arange(stack.shape[-1])
    opposite = 2 * geometry.center - columns
    mirrored = np.apply_along_axis(lambda view: np.interp(opposite, columns, view, np.nan, np.nan), -1, mean)
    return mean, (np.nan_to_num(mean - mirrored) / 2).astype(np.float32)


def _views_and_binning(
    geometry: Geometry, views: Array, n_rays: int, most_rays: int, most_views: int
) -> tuple[Array, int]:
    """Return some of the `views`, in the order of their angles, and the factor by which to bin `n_rays`."""
    angles = geometry.angles_deg
    views = views[spread_views(angles[views], most_views)]
    # Detail that is finer than the step between views is seen by one view alone, and so contradicts no other.
    resolved = max(len(views) * 360 / max(np.ptp(angles[views]), 1), 2 * _FEWEST_RAYS)
    return views[np.argsort(angles[views], kind="stable")], math.ceil(n_rays / min(most_rays, resolved))


def _shrunk(values: Array, factor: int, axis: int) -> Array:
    return binned(ndimage.gaussian_filter1d(values, _ANTI_ALIAS * factor, axis, mode="nearest"), factor, axis)

"""Projection matching at one scale: the shifts, and the image, that together explain the views best."""

import itertools
import math

import numpy as np
from scipy import linalg

from tomorecon.arrays import Array
from tomorecon.calibration.extent import widest_grid
from tomorecon.calibration.fit import ramp_root
from tomorecon.calibration.motion.drift import slow_terms
from tomorecon.calibration.motion.views import Views
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.rays import ray_lines
from tomorecon.projection.projector import Projector

_BANDS = 16  # of rows. Any weighted sum of rows is a sinogram too, and the projector is quickest on this many
_FEWEST_ROWS = 5  # that can show a vertical shift
_BLUR = 0.9  # in samples. Less would alias, and pixels could not model it
_DRIFT_VIEWS = 96
_STRIPS = 8
_STEPS = 12  # of conjugate gradients
_MISFIT = 1e-4  # the ridge of the direct solution, relative to its strongest blob
_UNSEEN = 2e3
_ALIKE = 0.25  # the least correlation of true detail with its neighbours. That of noise is near zero
_ROUNDING = 1e-11  # the square of float32's rounding error, for values near 1
_MEETS, _FAINTEST = 0.8, 3e-3  # how near a ray must pass to meet a blob, and the weakest blob that is kept
_CAUTION = 10  # a residual is smooth and partly systematic, so this many of its samples count as one


def _window(places: Array, count: int, sigma: float) -> tuple[Array, Array, Array]:
    """Return Gaussian weights [view, place, bin], their slopes, and how far each place is trusted near the edges."""
    distance = (np.arange(count) - np.clip(places, -0.5, count - 0.5)[..., None]).astype(np.float32) / np.float32(sigma)
    weights = np.exp(-0.5 * np.minimum(distance**2, 60))
    weights /= weights.sum(axis=-1, keepdims=True)
    slopes = weights * (distance - (weights * distance).sum(axis=-1, keepdims=True)) / np.float32(sigma)
    return weights, slopes, np.clip((np.minimum(places, count - 1 - places) + 0.5) / sigma - 1.2, 0, 1)


def _dot(one: Array, other: Array) -> Array:
    """Return the product of two stacks [band, view, ray] for each view."""
    return np.einsum("bvr,bvr->bv", one, other).sum(axis=0, dtype=float)


class Matcher:
    """Compares views with the projections of an image, at a resolution of `n_rays` across the detector."""

    def __init__(
        self, views: Views, detector: Geometry, n_rays: int, widths: float, shifts: Array, threads: int | None
    ) -> None:
        self._views, self.step = views, detector.n_rays / n_rays
        self._order = np.argsort(detector.angles_deg % 360, kind="stable")
        center = (detector.center + 0.5) / self.step - 0.5
        coarse = detector.replace(n_rays=n_rays, ray_spacing=detector.ray_spacing * self.step, center=center)
        size, pixel = widest_grid(coarse, widths)
        coarse = coarse.replace(shape=size, pixel_size=pixel)
        self._projector, n_rows = Projector(coarse, threads=threads), views.values.shape[1]
        self._row_blur = max(min(self.step / views.bins[1], n_rows / 12), n_rows / 80, 0.7)
        bands, self._tall = min(n_rows, _BANDS), n_rows >= _FEWEST_ROWS
        inset = 1.2 * self._row_blur * self._tall
        self._rows = inset + (np.arange(bands) + 0.5) * (n_rows - 2 * inset) / bands - 0.5
        self._top = np.median(views.tops - shifts[:, 1])
        self._image = np.zeros((bands, *coarse.shape), np.float32)
        self._filter, self._pixel = ramp_root(n_rays), np.float32(pixel)  # with it, a few steps are enough
        self.shown = np.zeros(2, bool)  # whether the views have detail across and along the axis

    def _sample(self, shifts: Array) -> tuple[Array, list[Array], Array]:
        """Return the bands with `shifts` undone, their slopes by each kind of shift, and their weights."""
        (values, tops, (wide, high), _), n_rays = self._views, len(self._filter)
        bands, right, down, weights = np.empty((4, len(self._rows), len(values), n_rays), np.float32)
        columns = (np.arange(n_rays) + 0.5) * self.step
        for part in (slice(first, first + 16) for first in range(0, len(values), 16)):
            rows = self._rows + (shifts[part, 1:] + self._top - tops[part, None]) / high
            blend, rise, inside = _window(rows, values.shape[1], self._row_blur)
            blur, slope, seen = _window(
                (columns + shifts[part, :1]) / wide - 0.5, values.shape[2], _BLUR * self.step / wide
            )
            level, blur = blend @ values[part], blur.swapaxes(1, 2)
            bands[:, part] = (level @ blur).swapaxes(0, 1)
            right[:, part] = (level @ slope.swapaxes(1, 2) / wide).swapaxes(0, 1)
            down[:, part] = (rise @ values[part] @ blur / high).swapaxes(0, 1)
            weights[:, part] = (inside.T[..., None] if self._tall else 1) * seen
        self.shown = np.array([self._is_detail(slope * weights) for slope in (right, down)]) & [True, self._tall]
        right *= self.shown[0]
        down *= self.shown[1]
        return bands, [right, down], weights

    def _is_detail(self, slope: Array) -> bool:
        """Say whether `slope` is more than noise, which resembles neither the next view nor rays nearby."""
        slope = slope[:, self._order[:: math.ceil(len(self._order) / 400)]]
        alike = max(_dot(slope[:, 1:], slope[:, :-1]).sum(), _dot(slope[..., 4:], slope[..., :-4]).sum())
        return bool(alike > _ALIKE * _dot(slope, slope).sum() + _ROUNDING * slope.size)

    def _filtered(self, stack: Array, weights: Array) -> Array:
        stack *= weights
        return (stack.reshape(-1, len(self._filter)) @ self._filter).reshape(stack.shape)

    def _project(self, image: Array, weights: Array) -> Array:
        return self._filtered(self._projector.project(image / self._pixel), weights)

    def _backproject(self, residual: Array, weights: Array) -> Array:
        stack = (residual.reshape(-1, len(self._filter)) @ self._filter.T).reshape(residual.shape)
        stack *= weights
        return self._projector.backproject(stack) / self._pixel

    def improve(self, shifts: Array, excess: Array) -> Array:
        """Return a Gauss-Newton step for `shifts`. Where the data leave it open, it takes back their `excess`."""
        residual, slopes, weights = self._sample(shifts)
        first = not self._image.any()
        residual = self._filtered(residual, weights)
        for slope in slopes:
            slope[...] = self._filtered(slope, weights)
        residual[...] -= self._project(self._image, weights)
        # The image goes first. What it has yet to fit would otherwise be taken for shifts.
        self._descend(residual, weights, [], np.zeros((len(shifts), 0, 0)), _STEPS if first else _STEPS // 3)
        noise = _CAUTION * _dot(residual, residual).mean() / residual[:, 0].size
        prior = noise / (np.mean(excess**2, axis=0) + (0.2 * self.step) ** 2) + 1e-12
        normal = np.array([[_dot(one, other) for one in slopes] for other in slopes]).T
        inverse = np.linalg.inv(normal * (1 + 1e-4 * np.eye(2)) + np.diag(prior))
        pull = np.transpose([_dot(slope, residual) for slope in slopes]) + prior * excess * self.shown
        change = -np.einsum("vij,vj->vi", inverse, pull)
        for slope, amount in zip(slopes, change.T.astype(np.float32), strict=True):
            residual += slope * amount[:, None]
        return change + self._descend(residual, weights, slopes, inverse, _STEPS)

    def _descend(self, residual: Array, weights: Array, slopes: list[Array], inverse: Array, iterations: int) -> Array:
        """Improve the image by conjugate gradients, with each view free to slide along its `slopes`; say how far.

        Taking turns at the image and the shifts would hold each view to its own imprint, and never undo a drift.
        """
        change, direction, previous = np.zeros(inverse.shape[:2]), np.zeros_like(self._image), math.inf
        for _ in range(iterations):
            gradient = self._backproject(residual, weights)
            size = float(_dot(gradient, gradient).sum())
            direction = gradient + size / previous * direction
            seen, previous = self._project(direction, weights), size
            pull = np.reshape([_dot(slope, seen) for slope in slopes], change.shape[::-1])
            slide = np.einsum("vij,jv->vi", inverse, pull)
            curvature = float(_dot(seen, seen).sum() - np.sum(slide.T * pull))
            if not curvature > _ROUNDING**2:
                break
            for slope, amount in zip(slopes, slide.T.astype(np.float32), strict=True):
                seen -= slope * amount[:, None]
            seen *= size / curvature
            residual -= seen
            self._image += size / curvature * direction
            change += size / curvature * slide
        return change

    def _blobs(self, views: Array, seen: Array) -> Array:
        """Return the projections [ray, blob] of round blobs, each as strong as the faintest of `seen` that crosses it.

        Pixels are too rough for this, and matter that was allowed in the air could explain any drift.
        """
        geometry = self._projector.geometry.select_views(views)
        cos, sin, offset = (part.astype(np.float32)[..., None] for part in ray_lines(geometry))
        side = np.arange(geometry.shape[0], dtype=np.float32) - (geometry.shape[0] - 1) / 2
        radius = len(side) / 2
        x, y = (each[np.hypot(side, side[:, None]) <= radius] for each in np.meshgrid(side, side))
        blobs = np.exp(-0.5 * np.minimum(((x * cos + y * sin - offset / self._pixel) / _BLUR) ** 2, 60))
        hull = np.where(blobs.max(axis=1) > _MEETS, np.take_along_axis(seen, blobs.argmax(axis=1), 1), seen.max()).min(
            0
        )
        hull = (hull / (hull.max() or 1)) ** 2
        kept = hull >= _FAINTEST * hull.max()
        return (blobs[..., kept] * hull[kept]).reshape(seen.size, -1).astype(float)

    def undrift(self, shifts: Array, excess: Array) -> Array:
        """Return a step for the part of `shifts` that changes slowly with the angle, by a direct solution.

        An image can mimic nearly all of such a drift, so iterations would take too long to find the rest.
        """
        bands, slopes, weights = self._sample(shifts)
        angles = self._projector.geometry.angles_deg
        some = np.argsort(angles, kind="stable")[:: math.ceil(len(angles) / _DRIFT_VIEWS)]
        basis = slow_terms(angles)
        terms = basis.shape[1]
        matrix, weights = self._blobs(some, np.abs(bands[:, some]).max(axis=0)), weights[:, some].astype(float)
        usual, total = weights.max(axis=0).ravel(), np.zeros((2 * terms + 1, 2 * terms + 1))
        matrix *= usual[:, None]
        gram = matrix.T @ matrix
        gram += (_MISFIT * np.diag(gram).max() + 1e-30) * np.eye(len(gram))
        shared = linalg.cho_factor(gram)
        for index, weight in enumerate(weights.reshape(len(bands), -1)):
            share = weight / np.maximum(usual, 1e-9)
            lost = matrix[weight < usual] * np.sqrt(1 - share[weight < usual, None] ** 2)
            factor = linalg.cho_factor(gram - lost.T @ lost, check_finite=False) if len(lost) else shared
            columns = [slope[index, some, :, None] * basis[some, None] for slope in slopes]
            known = np.concatenate([*columns, bands[index, some, :, None]], axis=2).reshape(len(weight), -1)
            known *= weight[:, None]
            seen = matrix.T @ (known * share[:, None])
            total += known.T @ known - seen.T @ linalg.cho_solve(factor, seen, check_finite=False)
        noise = _CAUTION * total[-1, -1] / max(weights.sum(), 1) * len(some) / len(shifts)
        prior = noise / (np.mean(excess**2, axis=0) + (0.2 * self.step) ** 2) * terms / len(some) + 1e-12
        # What lies outside the view is modelled only roughly, so the more there is, the less is changed.
        damping = _UNSEEN * np.mean(bands[..., [0, -1]] ** 2) ** 2 / (len(shifts) * self.step**2)
        normal = total[:-1, :-1] + np.kron(np.diag(prior + damping), basis.T @ basis)
        pull = total[:-1, -1] + (basis.T @ (excess * prior * self.shown)).T.ravel()
        return -basis @ np.linalg.lstsq(normal, pull)[0].reshape(2, -1).T

    def level(self, shifts: Array, excess: Array) -> Array:
        """Return a step that keeps details at the same height from view to view, as far as strips of them agree.

        Where the object is wider than the view, no other evidence of a slow vertical drift is left.
        """
        bands, (_, down), weights = self._sample(shifts)
        angles = self._projector.geometry.angles_deg
        order, rises = np.argsort(angles, kind="stable"), np.zeros((2, len(angles), _STRIPS))
        starts = np.arange(_STRIPS) * bands.shape[2] // _STRIPS
        for link, (one, other) in enumerate(itertools.pairwise(order), 1):
            weight, slope = weights[:, one] * weights[:, other], (down[:, one] + down[:, other]) / 2
            slope -= (slope * weight).sum(axis=0) / (weight.sum(axis=0) + 1e-9)  # a slab thickens as it tilts
            products = np.array([bands[:, one] - bands[:, other], slope]) * slope * weight
            rises[:, link] = np.add.reduceat(products.sum(axis=1), starts, axis=1)
        pull, steep = rises.sum(axis=2, keepdims=True) - rises  # each with one strip left out
        basis = slow_terms(angles)
        paths = np.linalg.lstsq(basis[order], np.cumsum(pull / (steep + 1e-12), axis=0))[0]
        mean, variance = paths.mean(axis=1), (_STRIPS - 1) * paths.var(axis=1)
        return np.outer(basis @ (mean**5 / (mean**4 + (4 * variance) ** 2 + 1e-20)), [0, 1])

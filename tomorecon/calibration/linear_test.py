"""The one test of consistency. It gives the size and the standard error of every small fault.

Let Q remove from line integrals all that an image can explain. Then ``Q p ≈ a Q g`` for a fault of size a and
signature g, so one solve of all signatures and one regression measure them all. A large fault is undone by its first
estimate, and measured again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.calibration.faults import FAULTS, Sizes, Terms, fan_tangent, geometry_with, values_without
from tomorecon.calibration.fit import MODEL_ERROR, Fit, Residual, Solution
from tomorecon.calibration.regression import Coefficient, regress
from tomorecon.geometry.base import Geometry, derived, magnification_of
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.projection.projector import Projector

_MOST_PASSES = 6
_MOST_DOUBLINGS = 4  # of a step
_PROGRESS = 1.03  # the factor by which a step must lower the residual's energy
_SMOOTHING = 1.5  # views and coarse bins. The noise grows with p, so a noisy p² would seem to explain a part of it
_TRUNCATION = 2  # matter beyond the grid leaves few and broad patterns, so its residual counts this many times
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12  # it is exact up to the fourth order


class Measurement(NamedTuple):
    """One pass of the test."""

    sizes: Sizes  # of the faults that were undone before it
    residual: Residual
    steps: dict[str, Coefficient]  # what is left of each fault
    shifts: dict[str, float]  # how many pixels a size of 1 moves the object's rim by, or about as visible a change

    def significance(self, name: str) -> float:
        """Return the standard deviations by which a fault and its partners stand out together."""
        return math.hypot(*(self.steps[each].significance for each in (name, *FAULTS[name].partners)))

    def size(self, name: str) -> float:
        return self.sizes.get(name, 0.0) + self.steps[name].size


class LinearTest:
    """Measures faults in a `fit`, against a `geometry`. The `free` faults are allowed for in every estimate."""

    def __init__(self, fit: Fit, geometry: Geometry, times: Array, free: Sequence[str]) -> None:
        self.fit = fit
        self.geometry = geometry
        self.free = tuple(free)
        self.times = times[fit.views, None]
        self._s = (np.arange(fit.values.shape[2]) - fit.coarse(geometry).center) * fit.bins[0]

    def residual(self, sizes: Sizes) -> Residual:
        """Return what is left if the scan has faults of these `sizes`."""
        return self.fit.residual(geometry_with(self.geometry, sizes), self.values(sizes))

    def values(self, sizes: Sizes) -> Array:
        """Return the coarse data without faults of these `sizes`."""
        values = values_without(self.fit.values, sizes, self._s, self.times, self.fit.bins)
        if sizes.get("hardening"):  # residuals are relative to the energy of the data as they were
            values *= math.sqrt(self.fit.energy) / _size_of(self.fit.weighted(values))
        return values

    def measure(self, names: Sequence[str], sizes: Sizes) -> Measurement:
        """Undo faults of these `sizes`, and estimate what is left of those that `names` lists."""
        fit = self.fit
        geometry = geometry_with(self.geometry, sizes)
        every = list(dict.fromkeys([*names, *(other for name in names for other in self._beside(name, sizes))]))
        detailed = [name for name in names if FAULTS[name].needs_detail]
        values = self.values(sizes)
        solution = fit.solve(geometry, values[None])
        residual = fit.measure(solution.left[0])
        terms = self._terms(solution, values, sizes)
        signatures = [FAULTS[name].signature(terms) for name in every]
        strengths = {name: _size_of(fit.weighted(each)) for name, each in zip(every, signatures, strict=True)}
        if detailed:
            noise = fit.solve_noise(geometry)
            amplitude = np.float32(fit.noise_amplitude(residual.noise + MODEL_ERROR**2))
            noisier = solution._replace(
                images=solution.images + amplitude * noise.images,
                explained=solution.explained + amplitude * noise.explained,
            )
            other = self._terms(noisier, values, sizes)
            signatures += [FAULTS[name].signature(other) - FAULTS[name].signature(terms) for name in detailed]
        # At equal strength, the solve serves them all equally well.
        scales = np.reshape([strengths[name] for name in (*every, *detailed)], (-1, 1, 1, 1))
        left = _moving(fit.solve(geometry, (signatures / scales).astype(np.float32)).left) * scales
        of_data = dict(zip(every, left, strict=False))
        of_noise = dict(zip(detailed, left[len(every) :], strict=True))
        systematic = (max(residual.moving, 0) + MODEL_ERROR**2) * fit.energy
        truncation = _TRUNCATION if fit.is_truncated else 1
        steps = {}
        partners = [partner for name in names for partner in FAULTS[name].partners]
        for name in (*names, *partners):
            others = [of_data[other] for other in self._beside(name, sizes)]
            steps[name] = regress(
                _moving(solution.left)[0], of_data[name], others, truncation * systematic, of_noise.get(name)
            )
        by_one_pixel = _size_of(fit.weighted(terms.dp_ds))
        shifts = {name: strength / by_one_pixel for name, strength in strengths.items()}
        return Measurement(sizes, residual, steps, shifts)

    def undo(self, name: str, start: Measurement, together: Sequence[str] = ()) -> tuple[Sizes, Residual]:
        """Return the sizes that leave the least residual, by Gauss-Newton steps of one fault and those `together`."""
        moving = (*together, *FAULTS[name].partners)
        sizes = start.sizes
        residual = start.residual
        measurement = start
        for _ in range(_MOST_PASSES):
            step = measurement.steps[name]
            others = zip(self._beside(name, sizes), step.others.tolist(), strict=True)
            direction = {other: size for other, size in others if other in moving} | {name: step.size}
            before = residual
            sizes, residual = self._along(direction, name, sizes, residual)
            if before.score < _PROGRESS * residual.score or residual.moving < residual.floor:
                break
            measurement = self.measure([name], sizes)
        return sizes, residual

    def _beside(self, name: str, sizes: Sizes) -> list[str]:
        """Return the faults that are fitted together with one: the free ones, its partners, and those undone so far."""
        return [other for other in dict.fromkeys([*self.free, *FAULTS[name].partners, *sizes]) if other != name]

    def _along(self, direction: Sizes, name: str, start: Sizes, residual: Residual) -> tuple[Sizes, Residual]:
        """Take a step, and double it while that helps. The signature of a large fault understates its size."""
        best = start
        for doubling in range(_MOST_DOUBLINGS + 1):
            sizes = dict(start)
            for each, step in direction.items():
                size = start.get(each, 0.0) + step * (2**doubling if each == name else 1)
                sizes[each] = float(np.clip(size, *FAULTS[each].limits))
            trial = self.residual(sizes)
            if trial.score >= residual.score:
                break
            best = sizes
            residual = trial
        return best, residual

    def _terms(self, solution: Solution, values: Array, sizes: Sizes) -> Terms:
        """Return the terms of the signatures, from the `solution` for some `values`."""
        lines = solution.explained[0]
        lines = lines + np.mean(values - lines, axis=(1, 2), keepdims=True)  # the fit leaves the level open
        width, height = self.fit.bins
        tangent = fan_tangent(self.geometry) + sizes.get("fan", 0)
        is_cone = is_coupled(self.geometry)
        turning = _turning(solution) if len(lines) == 1 else 0 * lines
        angles = np.deg2rad(self.geometry.angles_deg[self.fit.views, None]) * math.exp(sizes.get("span", 0))
        return Terms(
            p=ndimage.gaussian_filter(lines, (0, _SMOOTHING, _SMOOTHING), mode="nearest"),
            dp_ds=ndimage.correlate1d(lines, _DERIVATIVE / width, axis=2, mode="nearest"),
            dp_dv=ndimage.correlate1d(lines, _DERIVATIVE / height, axis=0, mode="nearest"),
            dp_dtheta=turning if tangent >= 0 else -turning,  # a negative fan has its angles negated
            dp_drow=_tipping(solution) / height if is_cone else 0 * lines,
            s=self._s,
            t=self.times,
            theta=angles - angles.mean(),
            half_width=self.geometry.n_rays / 2,
            fan=tangent,
        )


def _turning(solution: Solution) -> Array:
    """Return ∂p/∂θ, from views a little before and after. The measured views are too far apart for that."""
    geometry = solution.projector.geometry
    step = 1 / geometry.n_rays  # radians, which move the rim by half a pixel
    before, after = (derived(geometry, angles_deg=geometry.angles_deg + math.degrees(turn)) for turn in (-step, step))
    return _difference(solution, before, after) / (2 * step)


def _tipping(solution: Solution) -> Array:
    """Return the change of p with the coarse centre row. The volume moves along, so that only the rays' tip is left."""
    cone = as_solid(solution.projector.geometry)
    x, y, z = cone.origin
    height = cone.row_spacing / magnification_of(cone)
    before, after = (
        derived(cone, center_row=cone.center_row + rows, origin=(x, y, z + rows * height)) for rows in (-1, 1)
    )
    return _difference(solution, before, after) / 2


def _difference(solution: Solution, before: Geometry, after: Geometry) -> Array:
    change = Projector(after, threads=1).project(solution.images) - Projector(before, threads=1).project(
        solution.images
    )
    return (change / before.pixel_size).reshape(solution.explained.shape[1:])


def _moving(left: Array) -> Array:
    """Return a stack of residuals without what stays in its column, since stripes would pull an estimate."""
    return left - left.mean(axis=2, keepdims=True)


def _size_of(values: Array) -> float:
    return math.sqrt(np.mean(np.square(values, dtype=float))) or 1e-30

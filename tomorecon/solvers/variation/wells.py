"""Total variation with a well at the attenuation of each known material, by accelerated projected gradient steps.

The constants were fitted on two of the Helsinki discs, from arcs of 30° and 60°.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from tomorecon.arrays import Array
from tomorecon.filters import profiles
from tomorecon.solvers.engine.driver import Callback, Iterate, iterate
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result
from tomorecon.solvers.rules.constraints import Constraint
from tomorecon.solvers.rules.noise import column_norm
from tomorecon.solvers.rules.stopping import Stop

_KNEE = 0.08  # cycles a bin
_LEAST_WEIGHT, _DEPTH = 0.005, 0.04  # of the total variation and of the wells, beside a pixel's own pull from the data
_FIRMER = 8  # more of both if no direction is missing. With a wedge they would settle matters too early
_SIDEWAYS = 4  # more weight for the differences across the rays, if the arc had no length
_CORNER = 0.03  # of the least step between levels: Huber's rounding, which makes the variation differentiable
_SHALLOW = 0.2  # of the iterations, before the wells begin to deepen
_MOST_MOMENTUM = 0.99


def wells(
    operator: Any,
    data: ArrayLike,
    *,
    levels: Sequence[float],
    arc: tuple[float, float],
    weight: float | None = None,
    huber: float = 0.0,
    dimensions: int | None = None,
    constraint: Constraint = None,
    iterations: int,
    stop: Stop = None,
    x0: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    callback: Callback | None = None,
) -> Result:
    """Solve ``A x = b`` for an image that takes only the rising `levels`, and zero.

    The `arc` of the views is their middle angle in degrees, and the share of all directions that they miss. The
    other arguments are those of `tv`.
    """
    system = System(operator, data, x0=x0, ray_weights=ray_weights, constraint=constraint)
    gain = column_norm(system) ** 2
    lines = system.b.reshape(system.count, -1, system.operator.data_shape[-1])
    noise = np.array([profiles.noise_level(profiles.some_views(each)) for each in lines]) * np.sqrt(gain)
    firmer = 1 + _FIRMER * (1 - arc[1]) ** 4
    usual = np.maximum(
        firmer * _LEAST_WEIGHT * gain * np.diff([0, *levels]).min(), noise / (1 + 2.3 * _SIDEWAYS * arc[1])
    )
    chosen = {"weight": np.broadcast_to(usual if weight is None else weight, system.count)}
    coupled = (dimensions or len(system.operator.image_shape)) == 3
    variation = _Variation(system, max(huber, _CORNER * np.diff([0, *levels]).min()), arc, coupled)

    def steps(system: System) -> Iterator[Iterate]:
        return _steps(system, np.r_[0, levels], variation, chosen["weight"], firmer * _DEPTH * gain, iterations)

    options: dict[str, Any] = {"stop": stop, "reference": None, "callback": callback, "coupled": coupled}
    return iterate(system, steps, iterations=iterations, parameters=chosen, **options)


def usual_iterations(missing: float) -> int:
    """Return how many iterations `wells` needs, if the views miss that share of all directions."""
    return round(160 + 290 * missing)


class _Variation:
    """Huber's total variation, plus that of the differences across the middle view's rays.

    A short arc smears matter along its rays. The second term makes the long flanks of such smears cost more.
    """

    def __init__(self, system: System, corner: float, arc: tuple[float, float], coupled: bool) -> None:
        self._shape, self._corner, self._sideways = (-1, *system.operator.image_shape[-2:]), corner, _SIDEWAYS * arc[1]
        self._direction = float(np.cos(np.radians(arc[0]))), -float(np.sin(np.radians(arc[0])))
        self.stiffness = (8 + 4 * coupled + 8 * self._sideways) / corner
        # A support's outline is known to be an edge, so it costs nothing. Otherwise the rim would be eroded.
        upper, size = system.feasible.upper, (system.count, system.operator.shape[1])
        inside = np.broadcast_to(True if upper is None else upper > 0, size).reshape(self._shape)
        self._links = {axis: ~_differences(inside, axis) for axis in (2, 1, 0)[: 2 + coupled]}

    def force(self, x: Array) -> Array:
        """Return minus the gradient."""
        slopes = [_differences(x.reshape(self._shape), axis) * linked for axis, linked in self._links.items()]
        length = np.maximum(np.sqrt(sum(slope * slope for slope in slopes)), self._corner)
        fields, (right, down) = [slope / length for slope in slopes], self._direction
        if self._sideways:
            sign = self._sideways * np.clip((right * slopes[0] + down * slopes[1]) / self._corner, -1, 1)
            fields[0] += right * sign * self._links[2]
            fields[1] += down * sign * self._links[1]
        force = np.zeros_like(length)
        for axis, field in zip(self._links, fields, strict=True):
            inner, target = np.moveaxis(field, axis, 0)[:-1], np.moveaxis(force, axis, 0)
            target[:-1] += inner
            target[1:] -= inner
        return force.reshape(x.shape)


def _steps(
    system: System, levels: Array, variation: _Variation, weight: Array, depth: Array, total: int
) -> Iterator[Iterate]:
    # A ramp up to the knee evens out the spectrum of AᵀA, and makes little of smooth errors such as scatter.
    n_rays, threads = system.operator.data_shape[-1], system.threads
    ramp = np.minimum((np.arange(n_rays) + 2) / (2 * n_rays * _KNEE), 1).astype(system.dtype)

    def pull(residual: Array) -> Array:
        spectra = fft.dct(system.weighted(residual).reshape(-1, n_rays), workers=threads) * ramp
        return system.operator.adjoint(system.weighted(fft.idct(spectra, workers=threads).reshape(system.b.shape)))

    step = 1 / (_largest_eigenvalue(system, pull) + weight * variation.stiffness + depth)
    step, weight, depth = (np.asarray(each, system.dtype).reshape(-1, 1) for each in (step, weight, depth))
    x, residual = x_before, residual_before = system.start()
    for k in count(1):
        beta, deepened = min((k - 1) / (k + 2), _MOST_MOMENTUM), min((k / total - _SHALLOW) / (1 - _SHALLOW), 1)
        y = x + beta * (x - x_before)
        force = pull(residual + beta * (residual - residual_before)) + weight * variation.force(y)
        if deepened > 0:
            force += deepened * depth * _attraction(y, levels)
        x_before, x = x, system.feasible.project(np.clip(y + step * force, 0, float(levels[-1])))
        residual_before, residual = residual, system.residual(x)
        yield Iterate(x, residual, misfit=np.zeros(system.count))  # the wells may rightly raise the residual


def _largest_eigenvalue(system: System, pull: Callable[[Array], Array]) -> Array:
    x = np.random.default_rng(0).random((1, system.operator.shape[1]), np.float32).repeat(system.count, axis=0)
    for _ in range(8):
        x = pull(system.operator.forward(x))
        size = np.sqrt(system.dots(x, x))
        size[size == 0] = 1
        x /= size[:, None].astype(x.dtype)
    return 1.1 * size


def _differences(images: Array, axis: int) -> Array:
    return np.diff(images, axis=axis, append=images.take([-1], axis))


def _attraction(x: Array, levels: Array) -> Array:
    """Return minus the gradient of a potential that is ``sin²`` between neighbouring `levels`."""
    force = np.zeros_like(x)
    for low, gap in zip(levels.tolist(), np.diff(levels).tolist(), strict=False):
        force -= gap / (2 * np.pi) * np.sin(2 * np.pi * np.clip((x - low) / gap, 0, 1))
    return force

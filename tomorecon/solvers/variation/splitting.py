"""Near-circulant splitting (Ryu, Ko and Won, 2020): primal-dual steps under a preconditioner that undoes AᵀA.

With duals u for the data, p for the penalty and s for the bounds, a step is::

    d  = K⁻¹ (Aᵀu + weight Dᵀp + s),   y = x - 2 d
    u' = (u + α (A y - b)) / (1 + α / W)
    p' = p + β D y / weight, cut to length 1
    s' = s + γ y - γ clip(s / γ + y)

and x, u, p and s move past ``x - d``, u', p' and s' by a fixed factor.
The iterate is a running mean of ``clip(x - d)``, in which the swings that this factor causes cancel.
How far it is from its own running mean tells how far it still has to go.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import inlined, kernel, summing_kernel
from tomorecon.solvers.engine import vectors
from tomorecon.solvers.engine.driver import Iterate
from tomorecon.solvers.engine.system import System, ratio
from tomorecon.solvers.variation.metric import Metric
from tomorecon.solvers.variation.penalty import Penalty

_RELAXATION = 1.9
_HEADROOM = 1.5  # of C over AᵀA in the middle of the grid, because the DCT mirrors the image at its borders
_FAINT = 0.8  # of a typical pixel. What is fainter in the start is mostly streaks and noise
_MEMORY = 9  # a running mean spans about 1 / this of the steps so far
_FEWEST = 10  # iterations, before which the mean of the iterates says nothing


def split(
    system: System, penalty: Penalty, metric: Metric, weight: Array, tolerance: float, exact: Callable[[int], bool]
) -> Iterator[Iterate]:
    """Yield the steps, from a filtered back-projection.

    The residual without the clipping comes free, and the true one costs a projection. So the first stands
    in for the second, except where ``exact(k)`` holds and in the step in which a slice converges.
    """
    operator, feasible = system.operator, system.feasible
    x, typical = _start(system, penalty)
    residual, mean = system.residual(x), x.copy()
    u, s = np.zeros_like(residual), None if feasible.free else np.zeros_like(x)
    level = _weight_level(system, penalty)
    stiffness = np.where(weight > 0, weight / (typical + 10 * penalty.huber), 1)  # only blank slices have no weight
    gain, ended = np.full(system.count, _HEADROOM * metric.gain), np.zeros(system.count, bool)
    # The constants are empirical. They depend on how strong the penalty is beside the data's finest detail.
    gamma = 1.2 * np.sqrt(stiffness * level * metric.floor) * (not feasible.free)
    stiffness = stiffness * np.clip(stiffness / (level * metric.floor), 3e-3, 0.6) ** -0.25
    stiffness *= 1 if feasible.free else 0.6  # a bound helps to flatten the air
    new, misfit = x.copy(), residual.copy()
    for k in count(1):
        # A large α fits the data at once, and a small one lets the penalty fill in what they leave open.
        alpha, beta = level * 1.5 / (6 + min(k, 200)), stiffness * min(2.8 + 0.14 * k, 10)
        if k == 1:  # the duals are zero
            d, shadow = np.zeros_like(x), np.zeros_like(u)
        else:
            d, shadow, gain = _direction(system, penalty, metric, (u, s, weight), (alpha, beta, gamma), gain)
        share, scale = np.full((1, 1), min(_MEMORY / k, 0.5), x.dtype), vectors.column(1 / typical, x)
        rays = (shadow, misfit, residual, u, system.weights, vectors.column(alpha, u), share)
        vectors.piecewise(_move_rays, system.threads, *rays)
        pixels = (np.empty_like(x), new, d, x, mean, s, feasible.lower, feasible.upper)
        sums = vectors.piecewise(_move_pixels, system.threads, *pixels, vectors.column(gamma, x), scale, share)
        new, misfit = pixels[0], shadow
        del rays, pixels, shadow
        penalty.ascend(d, beta / np.where(weight > 0, weight, 1), _RELAXATION)
        del d
        moved, size = map(penalty.pooled, np.reshape(sums, (system.count, -1, 2)).sum(axis=1, dtype=float).T)
        # In a slice of air x tends to zero, and its norm is no yardstick.
        optimality = np.sqrt(moved / np.maximum(size, 1e-3 * penalty.pooled(np.full(system.count, x.shape[1]))))
        converged = (optimality <= tolerance) & ((k >= _FEWEST) | ((size == 0) & (weight == 0)))
        if not feasible.free and (due := np.flatnonzero(exact(k) | (converged & ~ended))).size:
            misfit[due] = system.b[due] - operator.forward(new[due])
        ended |= converged
        objective = system.dots(misfit, misfit, system.weights) / 2 + weight * penalty.value(new, typical)
        # The residual need not fall from step to step, so only its explosion is a sign of trouble.
        yield Iterate(
            new, misfit, {"objective": objective, "optimality": optimality}, converged, np.zeros(system.count)
        )


def usual_tolerance(system: System) -> float:
    """Return the optimality at which x is 1 to 2% from the minimiser."""
    half, every = system.operator.views_within(np.array([np.pi / 2, 2 * np.pi]))
    # Against a bound, or in a missing wedge, the last of the way is slower.
    return 4.5e-3 if half > 0.53 * every + 1 else 7.5e-3 if system.feasible.free else 6e-3


def _direction(
    system: System,
    penalty: Penalty,
    metric: Metric,
    duals: tuple[Array, Array | None, Array],
    steps: tuple[Array, Array, Array],
    gain: Array,
) -> tuple[Array, Array, Array]:
    """Return d, ``A d``, and the factor on C, raised if need be.

    The method converges if C dominates AᵀA along its steps. That is checked here, so no geometry can break it.
    """
    (u, s, weight), (alpha, beta, gamma) = duals, steps
    while True:
        d, energy = metric.solve(system.operator.adjoint(u), s, weight, (alpha * gain, beta, gamma))
        shadow = system.operator.forward(d)
        needed = ratio(penalty.pooled(system.dots(shadow, shadow)), penalty.pooled(energy))
        wild = needed > 1.5 * gain  # too long a step to take even once
        gain = np.where(wild if wild.any() else needed > gain, 1.1 * needed, gain)
        if not wild.any():
            return d, shadow, gain


def _start(system: System, penalty: Penalty) -> tuple[Array, Array]:
    """Return the first x, and a typical pixel value of the object in each slice."""
    x = system.operator.invert(system.b, system.weights)
    typical = ratio(penalty.pooled(system.dots(x, x)), penalty.pooled(np.abs(x).sum(axis=1, dtype=float)))
    typical[typical == 0] = 1
    for image, value in zip(x, typical, strict=True):
        power = np.square(np.square(image / float(_FAINT * value)))
        image *= power / (1 + power)
    return system.feasible.project(x), typical


def _weight_level(system: System, penalty: Penalty) -> Array:
    """Return a typical ray weight for each slice."""
    if system.weights is None:
        return np.ones(system.count)
    sums = system.dots(system.weights, system.weights), system.weights.sum(axis=1, dtype=float)
    level = ratio(*(penalty.pooled(np.broadcast_to(each, system.count)) for each in sums))
    return np.where(level > 0, level, 1)


@kernel
def _move_rays(
    shadow: Array, before: Array, residual: Array, u: Array, weights: Array, alpha: Array, share: Array
) -> None:
    """Move u and the residual of x, and turn `shadow` from ``A d`` into the iterate's residual."""
    step, pull, relaxation, one = alpha[0], share[0], u.dtype.type(_RELAXATION), u.dtype.type(1)
    for i in range(len(u)):
        change, weight = shadow[i], weights[i] if len(weights) else one
        reached = residual[i] + change
        shadow[i] = before[i] + pull * (reached - before[i])
        u[i] += relaxation * ((u[i] - step * (reached + change)) * (weight / (weight + step)) - u[i])
        residual[i] += relaxation * change


@inlined
def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@summing_kernel
def _move_pixels(
    new: Array, before: Array, d: Array, x: Array, mean: Array, s: Array, lower: Array, upper: Array,
    gamma: Array, scale: Array, share: Array,
) -> tuple[float, float]:  # fmt: skip
    """Fill `new`, turn d into y, and move x, s and the mean. Return ``‖new - mean‖²`` and ``‖new‖²``, scaled."""
    step, unit, pull, relaxation = gamma[0], scale[0], share[0], x.dtype.type(_RELAXATION)
    low = lower[0] if len(lower) else x.dtype.type(-np.inf)
    high = upper[0] if len(upper) else x.dtype.type(np.inf)
    for i in range(len(x)):
        change, old = d[i], x[i]
        new[i], d[i], x[i] = old - change, old - change - change, old - relaxation * change
    if len(lower) > 1 or len(upper) > 1:
        for i in range(len(s)):
            least, most = lower[i] if len(lower) > 1 else low, upper[i] if len(upper) > 1 else high
            trial, new[i] = s[i] / step + d[i], _clip(new[i], least, most)
            s[i] += relaxation * (step * (trial - _clip(trial, least, most)) - s[i])
    else:
        for i in range(len(s)):
            trial, new[i] = s[i] / step + d[i], _clip(new[i], low, high)
            s[i] += relaxation * (step * (trial - _clip(trial, low, high)) - s[i])
    moved = size = x.dtype.type(0)
    for i in range(len(x)):
        new[i] = before[i] + pull * (new[i] - before[i])  # even when rounded, it lies between the two
        gap = new[i] - mean[i]
        mean[i] += pull * gap
        moved += (unit * gap) ** 2
        size += (unit * new[i]) ** 2
    return moved, size

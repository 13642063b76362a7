"""The cost of an iteration in projections. A projection of all views counts one, and so does a back-projection."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array
from tomorecon.methods.transform import RayTransform
from tomorecon.projection.projector import Projector

_PER_ITERATION = 2  # each of our methods reads every row of A twice in an iteration


class _CountingProjector(Projector):
    """Passes its products on to another projector, and counts them."""

    def __init__(self, counted: Projector) -> None:
        super().__init__(counted.geometry, counted.model, dtype=counted.dtype, threads=counted.threads)
        self._counted = counted
        self.products = 0

    def _apply(self, name: str, values: ArrayLike, adjoint: bool, power: int = 1) -> Array:
        if power != 1:
            return self._counted._apply(name, values, adjoint, power)
        result = self._counted.backproject(values) if adjoint else self._counted.project(values)
        self.products += math.prod(result.shape[: -len(self.geometry.shape)])
        return result


class CountingTransform(RayTransform):
    """A transform for one run of a user's method, whose products are counted."""

    def __init__(self, counted: RayTransform, model: str) -> None:
        vars(self).update(vars(counted))
        self._projector = _CountingProjector(counted.projector(model))

    def projector(self, model: str, completed: bool = False) -> Projector:
        if model == self._projector.model and not completed:
            return self._projector
        return super().projector(model, completed)

    @property
    def products(self) -> int:
        return self._projector.products


def usual_costs(iterations: int) -> Array:
    """Return the projections that one of our methods has used after each iteration."""
    return _PER_ITERATION * np.arange(1, iterations + 1)


def counted_costs(counts: Sequence[int]) -> Array | None:
    """Return the same from the `counts` after each iteration, or None if the method does not work through A.

    Set-up is left out, as for our methods, so the first iteration is charged what the second cost.
    """
    if len(counts) < 2 or counts[-1] == counts[0]:
        return None
    return np.array(counts) - counts[0] + counts[1] - counts[0]

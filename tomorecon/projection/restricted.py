"""A projector that sees only the pixels of a support."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from tomorecon.arrays import Array, real_array
from tomorecon.projection.projector import Projector, check_stack


class RestrictedProjector(Projector):
    """``A P``, where P sets the pixels outside a support to zero. Any least-squares method then keeps to it."""

    def __init__(self, whole: Projector, inside: Array) -> None:
        super().__init__(whole.geometry, whole.model, dtype=whole.dtype, threads=whole.threads)
        self._whole = whole
        self._inside = inside

    def __reduce__(self) -> tuple[Callable[..., Projector], tuple[object, ...]]:
        return RestrictedProjector, (self._whole, self._inside)

    def _apply(self, name: str, values: ArrayLike, adjoint: bool, power: int = 1) -> Array:
        if adjoint:
            return self._whole._apply(name, values, adjoint, power) * self._inside
        images = check_stack(name, real_array(name, values, self.dtype), self.geometry.shape)
        return self._whole._apply(name, images * self._inside, adjoint, power)

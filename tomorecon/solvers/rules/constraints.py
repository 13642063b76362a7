"""Constraints: the sets onto which an iterate is projected."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tomorecon.arrays import Array, real_array
from tomorecon.errors import InputError
from tomorecon.usercode.calling import checked_image, name_of


class Box:
    """Keep each pixel within bounds: ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        In the image's unit. An array gives a bound for each pixel of the image, or of the volume.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.sirt(problem.geometry, problem.sinogram, constraint=tr.Box(0, 0.125))
    >>> float(result.x.min()), float(result.x.max())
    (0.0, 0.125)
    """

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower = real_array("The lower bound", -np.inf if lower is None else lower).copy()
        self.upper = real_array("The upper bound", np.inf if upper is None else upper).copy()
        if not ((self.lower < np.inf).all() and (self.upper > -np.inf).all()):
            raise InputError("A bound is NaN, or infinite on the wrong side.")
        try:
            crossed = (self.lower > self.upper).any()
        except ValueError:
            raise InputError(f"The bounds have different shapes, {self.lower.shape} and {self.upper.shape}.") from None
        if crossed:
            where = "for some pixels" if self.lower.ndim or self.upper.ndim else f"({self.lower:g} > {self.upper:g})"
            raise InputError(f"The lower bound is above the upper bound {where}. Give the lower one first.")

    def __call__(self, x: ArrayLike) -> Array:
        """Return the nearest image within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def __repr__(self) -> str:
        lower, upper = (f"<array {side.shape}>" if side.ndim else f"{side:g}" for side in (self.lower, self.upper))
        return f"Box({lower}, {upper})"


class NonNegative(Box):
    """Keep every pixel at or above zero.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.sirt(problem.geometry, problem.sinogram, constraint=tr.NonNegative())
    >>> float(result.x.min())
    0.0
    """

    def __init__(self) -> None:
        super().__init__(0)


class Support:
    """Hold the pixels outside a mask at zero, whatever bounds apply within it.

    Parameters
    ----------
    mask : array_like of bool, shaped like the image or the volume
        True where the object may be.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> inside = problem.image > 0
    >>> result = tr.sirt(problem.geometry, problem.sinogram, constraint=tr.Support(inside))
    >>> float(abs(result.x[~inside]).max())
    0.0
    """

    def __init__(self, mask: ArrayLike) -> None:
        self.mask = real_array("The support mask", mask) != 0

    def __call__(self, x: ArrayLike) -> Array:
        """Return `x` with the pixels outside the mask at zero."""
        return np.where(self.mask, x, 0)


def intersection(parts: Sequence[Box | Support]) -> Box | Support:
    """Return one constraint that holds wherever all `parts` do."""
    if len(parts) == 1:
        return parts[0]
    lower, upper = np.array(-np.inf), np.array(np.inf)
    for box in (part for part in parts if isinstance(part, Box)):
        lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
    for support in (part for part in parts if isinstance(part, Support)):
        lower, upper = support(lower), support(upper)
    return Box(lower, upper)


_Single: TypeAlias = Box | Support | Callable[[Array], ArrayLike]
Constraint: TypeAlias = _Single | Sequence[_Single] | None


class Feasible:
    """Constraints made ready for batches: all bounds merged into one pair, then the caller's functions."""

    def __init__(
        self, constraint: Constraint, as_batch: Callable[[str, Array], Array], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        parts = [] if constraint is None else constraint if isinstance(constraint, Sequence) else [constraint]
        self.functions: list[Callable[[Array], ArrayLike]] = []
        self._shape = shape
        lower, upper, inside = np.full((1, 1), -np.inf), np.full((1, 1), np.inf), np.ones((1, 1), bool)
        for part in parts:
            if isinstance(part, Box):
                lower = np.maximum(lower, as_batch("lower bound", part.lower) if part.lower.ndim else part.lower)
                upper = np.minimum(upper, as_batch("upper bound", part.upper) if part.upper.ndim else part.upper)
            elif isinstance(part, Support):
                inside = inside & (as_batch("support mask", part.mask) != 0)
            elif callable(part) and not isinstance(part, type):
                self.functions.append(part)
            else:
                raise InputError(
                    f"constraint must be NonNegative(), Box(...), Support(...), a function or a list of these, "
                    f"not {constraint!r}."
                )
        if (lower > upper).any():
            raise InputError("The constraints contradict each other: a lower bound is above an upper bound.")
        self.lower, self.upper = (
            np.where(inside, side, 0).astype(dtype) if np.isfinite(side).any() or not inside.all() else None
            for side in (lower, upper)
        )

    @property
    def free(self) -> bool:
        """Whether there is no constraint at all."""
        return self.lower is None and self.upper is None and not self.functions

    def bounds(self, dtype: np.dtype) -> tuple[Array, Array]:
        """Return the lower and the upper bounds as batches, which are infinite where there are none."""
        lower = np.full((1, 1), -np.inf, dtype) if self.lower is None else self.lower
        upper = np.full((1, 1), np.inf, dtype) if self.upper is None else self.upper
        return lower, upper

    def project(self, images: Array) -> Array:
        """Project each row of `images` in place, and return them."""
        if self.lower is not None or self.upper is not None:
            np.clip(images, self.lower, self.upper, out=images)
        return self.apply_functions(images)

    def project_slice(self, index: int, image: Array) -> Array:
        """Like `project`, for the flat image of slice `index` alone."""
        lower, upper = (None if side is None else side[index % len(side)] for side in (self.lower, self.upper))
        if lower is not None:
            np.maximum(image, lower, out=image)
        if upper is not None:
            np.minimum(image, upper, out=image)
        return self.apply_functions(image[None])[0]

    def apply_functions(self, images: Array) -> Array:
        """Like `project`, for rows that already keep the bounds."""
        for function in self.functions:
            for row in images:
                projected = function(row.reshape(self._shape))
                row[:] = checked_image(f"The constraint {name_of(function)}", projected, (row.size,))
        return images

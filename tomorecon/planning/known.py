"""What the user knows of the object, in the form that a solver takes."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.formats.readers.pictures import read_picture
from tomorecon.geometry.grids import plane_of
from tomorecon.projection.projector import Projector
from tomorecon.solvers.rules.constraints import Support
from tomorecon.specimen.outline import fit_circle, hull

_MOST_MATERIALS = 6
_FROM_SHADOWS = ("circle", "auto")


class Known(NamedTuple):
    """What a sample of the data has shown of the object. JSON can hold it."""

    levels: Sequence[float] = ()  # the attenuations of its materials
    arc: tuple[float, float] = (0.0, 0.0)  # the views' middle angle, and the share of all directions that they miss
    hardening: Sequence[float] = ()  # the polynomial that undoes the beam hardening of its one material
    matter: float = 0.0  # its usual attenuation, beside any metal


def check_materials(count: int | None) -> None:
    """Refuse a count of materials that an image could not tell apart."""
    if count is not None and count > _MOST_MATERIALS:
        raise InputError(
            f"--materials is {count}, but at most {_MOST_MATERIALS} can be told apart. Air does not count. "
            "For an object of more, leave the option out."
        )


class SupportOption:
    """The value of --support. A mask is read once, and `place` says where it lies on the grid that is solved for."""

    def __init__(self, given: Any) -> None:
        self.rule = given if isinstance(given, str) and given in _FROM_SHADOWS else None
        self.mask = None if given is None or self.rule else read_mask(given)
        self._slices: Sequence[int] = ()

    def place(self, sides: tuple[int, ...], pads: tuple[tuple[int, int], ...], slices: Sequence[int]) -> None:
        """Check that the mask has the shape of the result's `sides` and `slices`, and add the `pads` around it."""
        if self.mask is None:
            return
        if self.mask.shape not in (sides, (len(slices), *sides)):
            volume = f", or {(len(slices), *sides)} for the whole volume" * (len(slices) > 1)
            raise InputError(f"The mask of --support has shape {self.mask.shape}, but must have {sides}{volume}.")
        self.mask, self._slices = np.pad(self.mask, [(0, 0)] * (self.mask.ndim - 2) + list(pads)), slices

    def constraint(
        self, projector: Callable[[], Projector], sinograms: Array, bad: Array | None, slices: range | None
    ) -> Support | None:
        """Return the support of some problems, which give the volume's `slices`, or else are a sample."""
        if self.mask is None and not self.rule:
            return None
        geometry = projector().geometry
        shape = (*sinograms.shape[: -len(geometry.sinogram_shape)], *geometry.shape)
        if self.rule == "auto":
            return Support(hull(projector(), sinograms, bad))
        if self.mask is None:
            # The widest shadow of any row belongs to the cylinder that holds the slices of one problem.
            plane, shadows = plane_of(geometry), sinograms.reshape(-1, *_volume(geometry.sinogram_shape))
            circles = [fit_circle(plane, shadow.max(axis=0)) for shadow in shadows]
            masks = np.array([each.mask(plane) if each else np.ones(plane.shape, bool) for each in circles])
            return Support(np.repeat(masks, _volume(geometry.shape)[0], axis=0).reshape(shape))
        mask = self.mask
        if mask.ndim == 3 and self._slices:
            nearest = np.abs(np.subtract.outer(slices or (), self._slices)).argmin(axis=1)
            mask = mask[nearest] if slices else mask.max(axis=0)
        if mask.shape[-2:] != shape[-2:]:
            raise InputError(f"The mask of --support has shape {self.mask.shape}, but must have {shape[-2:]}.")
        return Support(mask.reshape(shape) if mask.ndim == 3 else np.broadcast_to(mask, shape))


def read_mask(source: Any) -> Array:
    """Return the image or volume in a file or an array, as true where it is not zero."""
    if isinstance(source, str | os.PathLike):
        if not Path(source).exists() and not Path(source).suffix:
            raise unknown("support", str(source), _FROM_SHADOWS)
        source = read_picture(Path(source))
    mask = finite_array("The mask of --support", source, np.float32) != 0
    if not mask.any():
        raise InputError("The mask of --support is zero everywhere. It must not be zero where the object may be.")
    return mask[0] if mask.ndim == 3 and len(mask) == 1 else mask


def _volume(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1, *shape)[-3:]

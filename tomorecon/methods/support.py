"""A support: the pixels where the object may be. It comes from a mask, or from the object's shadows."""

import base64
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, unknown
from tomorecon.formats.readers.pictures import read_picture
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.solid import is_coupled
from tomorecon.machine.memory import require_memory
from tomorecon.methods.sample import Sample
from tomorecon.projection.projector import Projector
from tomorecon.reporting.decisions import Decision, Source, decided
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import NOT_ROUND
from tomorecon.specimen.outline import Circle, fit_circle, hull

_FROM_SHADOWS = ("circle", "auto")
_WHAT = "The mask of --support"


@dataclass(frozen=True, eq=False)
class SupportRule:
    """The value of --support: a `shape` that is fitted to the shadows, or else a `mask`."""

    shape: str | None = None  # "circle", or "auto" for the hull
    mask: Array | None = None  # of one slice or of several, without the margin
    mask_slices: range | None = None  # the slices that a mask of several stands for
    pads: tuple[int, int] = (0, 0)  # the margin that the grid adds to the mask's rows and columns
    cylinder: Circle | None = None  # the circle of all slices, if they are coupled

    def placed(self, sides: tuple[int, ...], pads: tuple[int, int], n_slices: int, wanted: range) -> "SupportRule":
        """Return the rule for slices of these `sides`. A mask of several may cover all, or only those `wanted`."""
        if self.mask is None:
            return self
        if self.mask.shape == sides:
            return replace(self, pads=pads)
        for slices in (range(n_slices), wanted):
            if self.mask.shape == (len(slices), *sides):
                return replace(self, pads=pads, mask_slices=slices)
        volume = f", or {(n_slices, *sides)} for the whole volume" if n_slices > 1 else ""
        raise InputError(f"{_WHAT} has shape {self.mask.shape}, but must have {sides}{volume}.")

    def pixels(self, projector: Projector, sinograms: Array, bad: Array | None, slices: range | None) -> Array:
        """Return the support of some problems, which give the volume's `slices`, or else are a sample."""
        geometry = projector.geometry
        shape = (*sinograms.shape[: -len(geometry.sinogram_shape)], *geometry.shape)
        if self.mask is not None:
            mask = self.mask_on_grid(slices)
            return mask.reshape(shape) if mask.ndim == 3 else np.broadcast_to(mask, shape)
        if self.shape == "auto":
            return hull(projector, sinograms, bad)
        plane = plane_of(geometry)
        lines = sinograms.reshape(-1, *plane.sinogram_shape)
        if is_coupled(geometry):  # the widest shadow of any row belongs to the cylinder that holds all slices
            return np.broadcast_to(_disc(self.cylinder or fit_circle(plane, lines.max(axis=0)), plane), shape)
        return np.array([_disc(fit_circle(plane, sinogram), plane) for sinogram in lines]).reshape(shape)

    def mask_on_grid(self, slices: range | None) -> Array:
        """Return the mask of some `slices` with the grid's margin, or else the pixels that it allows in any slice."""
        assert self.mask is not None
        mask = self.mask
        if self.mask_slices is not None and slices is None:
            mask = mask.max(axis=0)
        elif self.mask_slices is not None and slices is not None:
            mask = mask[np.abs(np.subtract.outer(slices, self.mask_slices)).argmin(axis=1)]
        rows, columns = self.pads
        return np.pad(mask, [(0, 0), (rows, rows), (columns, columns)][-mask.ndim :])


def read_support(given: Any) -> SupportRule | None:
    """Return the rule for the value of --support. A mask's file is read here, and never again."""
    if given is None:
        return None
    if isinstance(given, str) and given in _FROM_SHADOWS:
        return SupportRule(shape=given)
    if isinstance(given, str | os.PathLike):
        if not Path(given).exists() and not Path(given).suffix:
            raise unknown("support", str(given), _FROM_SHADOWS)
        given = read_picture(Path(given))
    elif isinstance(given, Mapping):
        given = _unpacked(given)
    is_boolean = isinstance(given, np.ndarray) and given.dtype == bool
    mask = np.array(given) if is_boolean else finite_array(_WHAT, given, np.float32) != 0
    if not mask.any():
        raise InputError(f"{_WHAT} is zero everywhere. It must not be zero where the object may be.")
    return SupportRule(mask=mask[0] if mask.ndim == 3 and len(mask) == 1 else mask)


def packed(mask: Array) -> dict[str, Any]:
    """Return a mask as a record holds it: its shape, and its bits deflated and in Base64. `support=` takes it."""
    return {"shape": list(mask.shape), "bits": base64.b64encode(zlib.compress(np.packbits(mask).data)).decode()}


def _unpacked(entry: Mapping[str, Any]) -> Array:
    try:
        shape = [check_integer("A side of the mask", side) for side in entry["shape"]]
        size = math.prod(shape)
        require_memory(2 * size, _WHAT, "Check the record that it came from.")
        bits = zlib.decompressobj().decompress(base64.b64decode(entry["bits"]), size // 8 + 1)
        return np.unpackbits(np.frombuffer(bits, np.uint8))[:size].reshape(shape).astype(bool)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"{_WHAT} is not one that a record holds ({error}). Give an array or a file.") from None


def fit_support(rule: SupportRule, sample: Sample) -> tuple[SupportRule, list[Decision | Finding]]:
    """Return the rule with all that holds for the whole volume, and what the shadows have shown."""
    if rule.shape is None:
        return rule, []
    if rule.shape == "auto":
        return rule, [decided("support", "auto", Source.DATA, "hull")]
    if is_coupled(sample.whole):
        circle = fit_circle(plane_of(sample.whole), sample.widest_shadow())
        rule, reason = replace(rule, cylinder=circle), "cylinder"
    else:
        circle, reason = fit_circle(sample.geometry, sample.values[0]), "circles"
    if circle is None:
        raise InputError(
            "--support circle needs the edges of the object's shadow, with air beside them, but the views show too "
            "few. Give a mask, or leave the option out."
        )
    notes: list[Decision | Finding] = [
        decided("support", "circle", Source.DATA, reason, radius=circle.radius, x=circle.x, y=circle.y)
    ]
    if not circle.is_round:
        notes.append(NOT_ROUND.given({"support": "auto"}))
    return rule, notes


def _disc(circle: Circle | None, plane: Geometry) -> Array:
    """Return the pixels within a circle, or all pixels if none could be fitted."""
    return circle.mask(plane) if circle else np.ones(plane.shape, bool)

"""Inputs that bring their geometry: a problem, a prepared scan, or data with a geometry beside them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.scan import Guess, Scan, cropped, mounting_of, with_geometry
from tomorecon.geometry.base import Geometry, check_geometry
from tomorecon.planning.plan import open_scan
from tomorecon.plotting import drawing
from tomorecon.projection.projector import Projector, check_stack
from tomorecon.settings.options import ScanSettings
from tomorecon.simulation.problems import Problem, unit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A measured scan, ready for a solver or for `reconstruct`.

    Attributes
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        With the centre found. Its grid includes any margin for an object wider than the view.
    sinograms : ndarray of float32, shape (slices, n_angles, n_rays)
        Finite line integrals. Bad rays are interpolated. For a cone beam, the slices are detector rows.
    ray_weights : ndarray of bool, of the same shape
        False for those rays.
    guesses : tuple
        What was assumed, each with the option that overrides it.
    """

    geometry: Geometry
    sinograms: Array
    ray_weights: Array
    guesses: tuple[Guess, ...]
    _unit: str | None = None
    _options: dict[str, Any] = field(default_factory=dict)  # with which `reconstruct` gives the same grid
    _whole: Geometry | None = None  # of which a geometry of coupled slices may hold only some
    _slice_spacing: float | None = None

    def __repr__(self) -> str:
        bad = self.ray_weights.size - np.count_nonzero(self.ray_weights)
        return f"Prepared({drawing.sizes(self.sinograms.shape)} line integrals, {bad:,} bad, {self.geometry!r})"

    def plot(self) -> "Figure":
        """Draw the middle sinogram with the axis marked, and a view if there are several rows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        data, geometry = self.sinograms, self.geometry
        view = data[:, 0] if len(data) > 1 else None
        return drawing.scan_figure(data[len(data) // 2], view, geometry.angles_deg, "line integral", geometry.center)


def open_given(source: Any, geometry: Any, options: Mapping[str, Any]) -> tuple[Scan, dict[str, Any]]:
    """Return `source` as a scan, and `options` with the defaults that its geometry implies, if it has one."""
    given = {name: value for name, value in options.items() if value is not None}
    unit, whole, spacing, margin, simulated = None, None, None, 0, isinstance(source, Problem)
    if isinstance(source, Problem | Prepared) and geometry is not None:
        raise InputError(f"A {type(source).__name__} has its own geometry. Leave out geometry, or pass its data.")
    if isinstance(source, Problem):
        source, geometry, unit, given = source.sinogram, source.geometry, unit_of(source), {"no_repair": True} | given
    elif isinstance(source, Prepared):
        geometry, unit, whole, given = source.geometry, source._unit, source._whole, source._options | given
        margin, spacing = source._options.get("margin", 0), source._slice_spacing
        source = (
            source.sinograms if source.ray_weights.all() else np.where(source.ray_weights, source.sinograms, np.nan)
        )
    if geometry is None:
        return open_scan(source, ScanSettings.pick(given)), given
    geometry = check_geometry(geometry.geometry if isinstance(geometry, Projector) else geometry)
    settings = ScanSettings.pick(given)
    if clash := [*settings.turning.changed(), *given.keys() & {"beam", "vectors"}]:
        raise InputError(f"Give a geometry or {clash[0]}, not both. geometry.replace(...) makes another.")
    reading = {"angles": geometry.angles_deg} if not isinstance(source, Scan) else {}
    if isinstance(source, np.ndarray | list | tuple) and "axes" not in given:
        shape = check_stack("array", np.asarray(source), geometry.sinogram_shape).shape
        reading["axes"] = ("slice", "angle", "ray")[-len(shape) :]
        if not given.keys() & {"input_kind", "flat", "dark"}:
            reading["input_kind"] = "line-integrals"
    scan = open_scan(source, ScanSettings.pick(given | reading | {"crop": None}))
    if scan.shape[-len(geometry.sinogram_shape) :] != geometry.sinogram_shape:
        raise InputError(f"The scan has shape {scan.shape}, but the geometry needs {geometry.sinogram_shape}.")
    mounting = mounting_of(geometry, whole, spacing)
    if not mounting.tilts_deg:
        given.setdefault("tilt", 0)
    names = ("angles_deg", "center", "ray_spacing", "pixel_size", "source_distance", "detector_distance")
    facts: dict[str, Any] = {name: getattr(geometry, name, None) for name in names}
    sides = tuple(side - 2 * margin for side in geometry.shape[-2:])
    guesses = tuple(guess for guess in scan.guesses if guess.option not in ("--angles", "--ray-spacing"))
    scan = replace(scan, **facts, size=max(sides), unit=unit, guesses=guesses)
    return cropped(with_geometry(scan, sides, mounting, simulated), settings.preparing.crop), given

"""Inputs that bring their geometry: a problem, a prepared scan, or data with a geometry beside them."""

from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, with_given_geometry
from tomorecon.geometry.base import Geometry, check_geometry
from tomorecon.geometry.solid import is_coupled
from tomorecon.planning.opening import read_scan, ready_scan
from tomorecon.projection.projector import Projector, check_stack
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.simulation.problems import Problem, unit_of
from tomorecon.workflows.prepared import Prepared, geometry_without_margin, implied_by, in_its_place


def implied_options(source: Any, geometry: Any) -> dict[str, Any]:
    """Return the defaults that go with an input. The user's own options outrank them."""
    geometry = _given_geometry(source, geometry)
    options: dict[str, Any] = {}
    if geometry is not None and not is_coupled(geometry):
        options["tilt"] = 0
    if isinstance(source, Problem):
        options["no_repair"] = True
    if isinstance(source, Prepared):
        options |= implied_by(source)
    return options


def open_input(source: Any, geometry: Any, settings: ScanSettings) -> Scan:
    """Return any input of a workflow as a scan. A geometry that comes with it passes through whole."""
    return ready_scan(read_input(source, geometry, settings), settings)


def read_input(source: Any, geometry: Any, settings: ScanSettings) -> Scan:
    """Return the input as it is read, before the options of the geometry and the crop are applied."""
    geometry = _given_geometry(source, geometry)
    if geometry is None:
        return read_scan(source, settings)
    if clash := [*settings.turning.changed(), *settings.geometry.changed().keys() & {"beam", "vectors"}]:
        raise InputError(f"Give a geometry or {clash[0]}, not both. geometry.replace(...) makes another.")
    if isinstance(source, Problem):
        return _read_with(source.sinogram, geometry, settings, unit_of(source), simulated=True)
    if isinstance(source, Prepared):
        good = source.ray_weights
        data = source.sinograms if good.all() else np.where(good, source.sinograms, np.nan)
        return in_its_place(_read_with(data, geometry_without_margin(source), settings), source)
    return _read_with(source, geometry, settings)


def _given_geometry(source: Any, geometry: Any) -> Geometry | None:
    if isinstance(source, Problem | Prepared):
        if geometry is not None:
            raise InputError(f"A {type(source).__name__} has its own geometry. Leave out geometry, or pass its data.")
        geometry = source.geometry
    if isinstance(geometry, Projector):
        return geometry.geometry
    return None if geometry is None else check_geometry(geometry)


def _read_with(
    source: Any, geometry: Geometry, settings: ScanSettings, unit: str | None = None, simulated: bool = False
) -> Scan:
    """Read data that belong to a `geometry`. An array is taken for line integrals in the geometry's own order."""
    asked = settings.reading.changed()
    implied: dict[str, Any] = {}
    if not isinstance(source, Scan):
        implied["angles"] = geometry.angles_deg
    if isinstance(source, np.ndarray | list | tuple) and "axes" not in asked:
        shape = check_stack("array", np.asarray(source), geometry.sinogram_shape).shape
        implied["axes"] = ("slice", "angle", "ray")[-len(shape) :]
        if not asked.keys() & {"input_kind", "flat", "dark"}:
            implied["input_kind"] = "line-integrals"
    scan = read_scan(source, settings, **implied)
    if scan.shape[-len(geometry.sinogram_shape) :] != geometry.sinogram_shape:
        raise InputError(f"The scan has shape {scan.shape}, but the geometry needs {geometry.sinogram_shape}.")
    return with_given_geometry(scan, geometry, unit, simulated)

"""Simulated scans and system matrices, from options."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import choose, unknown
from tomorecon.errors.warning import warn
from tomorecon.formats.readers.pictures import is_text_file, read_picture
from tomorecon.formats.writers.matrices import MATRIX_FORMATS
from tomorecon.formats.writers.simulated import write_scan
from tomorecon.geometry.base import Geometry, check_geometry
from tomorecon.planning.acquisition import planned_geometry
from tomorecon.planning.opening import files_named
from tomorecon.planning.records import describe_geometry
from tomorecon.planning.units import unit_of_options
from tomorecon.projection.matrix import system_matrix
from tomorecon.projection.slabs import slicing_of
from tomorecon.running.files import PathLike, check_output, require_space, staged
from tomorecon.running.progress import showing
from tomorecon.settings.keywords import SimulateKeywords
from tomorecon.settings.signatures import takes
from tomorecon.settings.study_options import MatrixSettings, PhantomOptions, ProblemSettings, SimulateSettings
from tomorecon.settings.values import json_safe
from tomorecon.simulation import noise
from tomorecon.simulation.gallery import GALLERY, gallery_phantom
from tomorecon.simulation.phantoms import PHANTOMS, ImagePhantom, Phantom, is_shape_table, named_phantom, table_phantom
from tomorecon.simulation.problems import Problem, head_geometry
from tomorecon.textfiles.tables import read_numbers

_RAW_PHOTONS = 1e5
_DARK_COUNT = 100
_REFERENCE_FRAMES = 10


@takes(SimulateSettings)
def simulate(
    output: PathLike | None = None, *, geometry: Geometry | None = None, **options: Unpack[SimulateKeywords]
) -> Problem:
    """Simulate a scan of a phantom, as ``tomorecon simulate`` does.

    Parameters
    ----------
    output : path, optional
        A .h5, .npz, .npy or .tif file, which `reconstruct` reads back with no options.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam, optional
        Takes the place of the options for views, angles and geometry. The default is 128² pixels and 180 views.
    **options

    Returns
    -------
    Problem
        The geometry, the noisy line integrals of the first slice or the whole cone beam, and the true image.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24, noise=0.02)
    >>> problem.image.shape, problem.sinogram.shape
    ((32, 32), (24, 32))
    """
    asked = SimulateSettings.parse(options)
    stored, writing = asked.stored, asked.writing
    if output is None:
        simulation = Simulation(asked.problem, geometry, slices=stored.slices)
        if stored.raw or (simulation.copies > 1):
            raise InputError("slices and raw describe a stored scan, so they need an output.")
        return simulation.problem()
    path = Path(output)
    simulation = Simulation(asked.problem, geometry, stored.raw, stored.slices)
    check_output(path, writing.overwrite, [*simulation.files, *files_named(asked.problem)])
    problem, geometry = simulation.problem(), simulation.geometry
    settings = {name: json_safe(value) for name, value in asked.problem.content.values().items()} | {
        "note": problem.note
    }

    with showing(writing.quiet) as progress, staged(path.parent, path.name) as scratch:
        frames = geometry.n_angles + 2 * _REFERENCE_FRAMES * stored.raw
        rows = simulation.copies * math.prod(geometry.sinogram_shape[:-2])
        require_space(scratch, 4 * (rows * frames * geometry.n_rays + problem.image.size), "The scan")
        flats, darks = simulation.references(rows) if stored.raw else (None, None)

        def views() -> Iterator[Array]:
            for index in range(simulation.copies):
                yield (simulation.counts if stored.raw else simulation.line_integrals)(index).astype(np.float32)
                progress.update("Simulating", index + 1, simulation.copies)

        write_scan(
            scratch / path.name,
            views(),
            geometry,
            n_slices=rows,
            input_kind="counts" if stored.raw else "line-integrals",
            flats=flats,
            darks=darks,
            unit=simulation.unit,
            image=problem.image.astype(np.float32),
            settings=settings,
        )
    return problem


class Simulation:
    """A phantom in a geometry. Slice k always gets the same noise, however many slices there are."""

    def __init__(
        self,
        settings: ProblemSettings,
        geometry: Geometry | None = None,
        raw: bool = False,
        slices: int | None = None,
    ) -> None:
        options, layout = settings.content, settings.layout
        self._options = options
        if options.preset is not None:
            geometry = _preset_geometry(settings, geometry)
        if geometry is not None and layout.changed():
            raise InputError(f"Give a geometry or {', '.join(sorted(layout.changed()))}, not both.")
        if options.noise and options.photons:
            raise InputError("Give --noise (Gaussian) or --photons (Poisson), not both.")
        name = "head" if options.phantom is None else options.phantom
        self._phantom, self.files = open_phantom(name, options)
        if geometry is None:
            is_image = isinstance(self._phantom, ImagePhantom)
            if is_image and layout.geometry.size is None:
                layout = replace(layout, geometry=replace(layout.geometry, size=round(self._phantom.width)))
            geometry = planned_geometry(layout, self._phantom.width, corners=is_image, slices=slices)
            slices = None if layout.geometry.pitch else slices  # they were the detector's rows, and a helix has more
        self.geometry = check_geometry(geometry)
        own = slicing_of(geometry, slices or 1).n_slices
        if slices not in (None, own):
            raise InputError(f"The geometry has {own} slices, not {slices}. Leave out slices.")
        self.copies = own // math.prod(geometry.shape[:-2])  # of the data, each with its own noise
        natural = abs(min(geometry.shape[-2:]) * geometry.pixel_size / self._phantom.width - 1) < 1e-9
        self.unit = unit_of_options(layout.geometry)
        if self.unit is None and isinstance(name, str) and name == "head" and natural:
            self.unit = "cm"
        self._exact = self._phantom.sinogram(geometry)
        self._photons = options.photons or _RAW_PHOTONS
        if options.photons or raw:
            self._check_dose()

    def problem(self) -> Problem:
        data = self.line_integrals(0)
        level = float(np.linalg.norm(data - self._exact) / (np.linalg.norm(self._exact) or 1))
        return Problem(self.geometry, data, self._image, self._phantom.note, self.unit, level)

    def reseeded(self, seed: int) -> Self:
        """Return the same phantom in the same geometry, with other noise. Nothing else is computed again."""
        other = copy.copy(self)
        other._options = replace(self._options, seed=seed)
        other._image = self._image
        return other

    @cached_property
    def _image(self) -> Array:
        return self._phantom.image(self.geometry)

    def line_integrals(self, index: int) -> Array:
        if self._options.photons:
            return noise.add_poisson_noise(self._exact, self._photons, self._rng(index))
        return noise.add_gaussian_noise(self._exact, self._options.noise or 0, self._rng(index))

    def counts(self, index: int) -> Array:
        """Return what a detector with an offset would show. Without `photons`, it has no counting noise."""
        if self._options.photons:
            return noise.count_photons(self._exact, self._photons, self._rng(index)) + _DARK_COUNT
        return self._photons * np.exp(-self.line_integrals(index)) + _DARK_COUNT

    def references(self, n_slices: int) -> tuple[Array, Array]:
        """Return flats and darks, each [frame, slice, ray]."""
        shape = (_REFERENCE_FRAMES, n_slices, self.geometry.n_rays)
        flats = np.full(shape, self._photons, np.float32)
        if self._options.photons:
            for index in range(n_slices):
                flats[:, index] = noise.count_photons(np.zeros(shape[::2]), self._photons, self._rng(index, 1))
        return flats + _DARK_COUNT, np.full(shape, _DARK_COUNT, np.float32)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._options.seed, *stream])

    def _check_dose(self) -> None:
        if starved := np.count_nonzero(self._exact > np.log(self._photons)):
            message = (
                f"{starved} rays expect less than one photon, since line integrals reach {self._exact.max():.3g}. "
                "Raise --photons, or use a smaller --pixel-size."
            )
            warn(message, stacklevel=4)


def _preset_geometry(settings: ProblemSettings, geometry: Geometry | None) -> Geometry:
    made = choose("preset", settings.content.preset, {"paper": head_geometry})()
    if fixed := [*sorted(settings.layout.changed()), *([] if geometry is None else ["geometry"])]:
        raise InputError(f"The preset fixes the geometry, so leave out {', '.join(fixed)} or the preset.")
    return made


def phantom_seed_of(options: PhantomOptions) -> int:
    """Return the seed of the phantom. Without one of their own, the discs follow the noise's."""
    if options.phantom_seed is not None:
        return options.phantom_seed
    return options.seed if isinstance(options.phantom, str) and options.phantom == "discs" else 0


def open_phantom(source: Any, options: PhantomOptions) -> tuple[Phantom, tuple[Path, ...]]:
    """Return the phantom for a name, a table, an image file or an array, and the file that it came from."""
    if isinstance(source, str) and source in GALLERY:
        return gallery_phantom(source, options.features, phantom_seed_of(options)), ()
    if options.features is not None:
        raise InputError(f"--features applies to these phantoms alone: {', '.join(GALLERY)}.")
    if isinstance(source, str) and source in PHANTOMS:
        return named_phantom(source, phantom_seed_of(options)), ()
    if not isinstance(source, str | Path):
        return _image_phantom(source, "The phantom"), ()
    path = Path(source)
    if not path.exists() and not path.suffix:
        raise unknown("phantom", str(source), [*PHANTOMS, *GALLERY])
    if is_text_file(path):
        if is_shape_table(path):
            return table_phantom(path), (path,)
        return _image_phantom(read_numbers(path), str(path)), (path,)
    return _image_phantom(read_picture(path), str(path)), (path,)


def _image_phantom(values: Any, name: str) -> ImagePhantom:
    pixels = finite_array(name, values)
    pixels = pixels[0] if pixels.ndim == 3 and len(pixels) == 1 else pixels
    if pixels.ndim != 2 or pixels.size == 0:
        raise InputError(f"{name} has shape {pixels.shape}, but a phantom must be one 2-D image.")
    return ImagePhantom(pixels)


def write_matrix(output: PathLike, model: str, settings: MatrixSettings) -> dict[str, Any]:
    """Store the system matrix of the geometry in `settings`, and return a description of it."""
    path = Path(output)
    write = choose("matrix format", path.suffix.lower(), MATRIX_FORMATS)
    writing = settings.writing
    check_output(path, writing.overwrite, files_named(settings))
    geometry = planned_geometry(settings.layout)
    with showing(writing.quiet), staged(path.parent, path.name) as scratch:
        matrix = system_matrix(geometry, model)
        write(scratch / path.name, matrix)
    return {"shape": list(matrix.shape), "entries": matrix.nnz, "model": model, "geometry": describe_geometry(geometry)}

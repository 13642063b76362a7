"""The attenuations of the materials that --materials counts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.methods.choices.default_method import WEDGE
from tomorecon.methods.request import make_request
from tomorecon.methods.sample import Sample
from tomorecon.methods.solve import solve
from tomorecon.methods.solver import Solver, make_solver
from tomorecon.projection.coverage import field_radius, missing_share
from tomorecon.reporting.decisions import Source, decided
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import FEWER_MATERIALS, OTHER_MATERIALS
from tomorecon.settings.method_options import SolverSettings
from tomorecon.solvers.variation.wells import usual_iterations
from tomorecon.specimen.materials import Envelope, Materials, find_levels, fit_envelope, stray_share
from tomorecon.specimen.outline import fit_circle

_DISTINCT = 0.07  # of the top level. Materials that differ by less are one
_MOST_STRAYS = 0.05  # of the object's even parts, that may lie near no level


def choose_materials(solver: Solver, sample: Sample) -> Solver:
    """Estimate the attenuations, and check their count against an image that does not assume it."""
    if not solver.method.is_discrete:
        return solver
    count = solver.request.given["materials"]
    geometry = sample.geometry
    missing = missing_share(geometry, field_radius(geometry))
    middle = float(np.angle(np.exp(2j * geometry.angles_rad).sum(), deg=True) / 2)
    materials = Materials(middle_angle=middle, missing_share=missing)
    reason = "image"
    if count == 1 and (envelope := _envelope(solver, sample)):
        materials = materials._replace(levels=[envelope.attenuation], hardening=envelope.hardening)
        reason = "hardened rays" if envelope.hardening else "rays"
    if not materials.levels or missing < WEDGE:
        images = _free_images(solver, sample, materials.hardening)
        levels = materials.levels or find_levels(images, count).tolist()
        levels, findings = _checked_levels(levels, count, images if missing < WEDGE else None)
        materials = materials._replace(levels=levels)
        solver = solver.noting(*findings)
    materials = materials._replace(levels=[float(f"{level:.4g}") for level in materials.levels])
    decision = decided("materials", materials.levels, Source.DATA, reason, hardening=materials.hardening)
    expected = solver.options.get("iterations", usual_iterations(missing))
    return replace(solver, materials=materials, expected_iterations=expected).noting(decision)


def _envelope(solver: Solver, sample: Sample) -> Envelope | None:
    """Return one material's attenuation and hardening, if its outline is known and many rays meet no hole."""
    sinogram = sample.values[0]
    circle = fit_circle(sample.geometry, sinogram)
    if circle and circle.is_round:
        return fit_envelope(circle.chords(sample.geometry), sinogram)
    if solver.support is None or solver.support.mask is None:
        return None
    chords = sample.transform.projector(solver.model).project(solver.support.mask_on_grid(None))
    return fit_envelope(chords, sinogram)


def _free_images(solver: Solver, sample: Sample, hardening: Sequence[float]) -> Array:
    """Return the sample's images by total variation, with the user's options but with no levels assumed."""
    options = solver.request.given | {"method": "tv", "nonneg": True, "materials": None, "support": None}
    free = make_solver(make_request(SolverSettings.pick(options)), sample.geometry)
    free = replace(
        free, model=solver.model, support=solver.support, metal=solver.metal, materials=Materials(hardening=hardening)
    )
    return solve(free, sample.transform, sample.values, sample.bad).x


def _checked_levels(levels: Sequence[float], count: int, images: Array | None) -> tuple[Sequence[float], list[Finding]]:
    """Return the `levels` that differ, and what speaks against the user's `count`. `images` must have no wedge."""
    if levels[-1] <= 0:
        raise InputError("--materials finds no matter in the sampled slices. Check --input-kind and --support.")
    gaps = np.diff([0, *levels])
    too_close = gaps < _DISTINCT * levels[-1]
    if too_close.any():
        distinct = np.array(levels)[~too_close | (gaps == gaps.max())].tolist()
        return distinct, [FEWER_MATERIALS.given(count=count, found=len(distinct))]
    if images is not None and (share := stray_share(images, np.array(levels))) > _MOST_STRAYS:
        return levels, [OTHER_MATERIALS.given(count=count, share=share)]
    return levels, []

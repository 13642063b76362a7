"""What a sample of the data shows of the object: its metal, its outline and its materials."""

import math

import numpy as np
from scipy import ndimage

from tomorecon.arrays import Array
from tomorecon.corrections.hardening import spelt
from tomorecon.errors import InputError
from tomorecon.filters.binning import binned
from tomorecon.formats.scan import Guess
from tomorecon.geometry.detector import binned_geometry
from tomorecon.geometry.grids import on_grid
from tomorecon.planning.choices.auto import WEDGE, choose_method
from tomorecon.planning.choices.base import Choice, Chooser, Sample
from tomorecon.planning.solver import Solver, is_auto
from tomorecon.projection.coverage import field_radius, missing_share
from tomorecon.settings.findings import Finding
from tomorecon.settings.options import SolverSettings
from tomorecon.specimen.materials import Envelope, find_levels, fit_envelope, stray_share
from tomorecon.specimen.metal import CONTRAST, find_metal, matter_level, remove_metal, streaks
from tomorecon.specimen.outline import fit_circle

METAL = Finding(
    "metal",
    "The object holds matter {contrast:.0f} times as dense as the rest, such as metal, which casts streaks across the "
    "image. On a sample of the slices, {remedy} weakened them.",
)
NOT_ROUND = Finding(
    "support",
    "The shadows are not those of a circle, so --support circle takes the smallest about their middle that holds "
    "them. Their hull fits more closely: try {remedy}.",
)
MATERIALS = Finding("materials", "The data contradict --materials {count}: {reason}. The image may be wrong.")

_DISTINCT = 0.07  # of the top level. Materials that differ by less are one
_MOST_STRAYS = 0.05
_PLAIN_STREAKS = 0.08  # of the matter's attenuation
_OPAQUE = math.log(2)  # matter that passes more than half of the beam neither hardens nor starves it much
_METAL_RAYS = 512  # to which a sample is binned in the search for metal


def choose_metal(solver: Solver, sample: Sample) -> Choice | None:
    """Measure the matter by which metal is told."""
    if "metal" not in solver.settings:
        return None
    images = solver.fbp(sample.values)
    level, asked = float(f"{matter_level(images):.4g}"), solver.settings["metal"]
    found = "some" if find_metal(images, asked, level).any() else "none"
    rule = f"whatever is far denser than the object's {level:.3g}" if is_auto(asked) else f"whatever exceeds {asked:g}"
    text = f"{rule}. Its rays are replaced, and it is put back. The sampled slices hold {found}"
    return Choice({"known": solver.known._replace(matter=level)._asdict()}, [Guess("metal", text, "--metal")])


def check_metal(solver: Solver, sample: Sample) -> Choice | None:
    """Warn of metal artefacts, if their reduction is seen to weaken them."""
    if "metal" in solver.settings:
        return None
    whole, factor = solver.geometry, math.ceil(max(solver.geometry.n_rays, *solver.geometry.shape) / _METAL_RAYS)
    coarse = binned_geometry(whole, min(factor, whole.n_rays))
    grid = on_grid(coarse, tuple(math.ceil(side / factor) for side in whole.shape), whole.pixel_size * factor)
    views = slice(None, None, math.ceil(whole.n_angles / _METAL_RAYS))
    grid, values = grid.select_views(views), binned(sample.values[:, views], factor)
    direct = solver.direct(grid)
    images = direct.fbp(values)
    level, densest = matter_level(images), int(images.max(axis=(1, 2)).argmax())
    if not (metal := remove_metal(direct.projector, images[densest], values[densest], "auto", level, False)):
        return None
    rest = images[densest][~ndimage.binary_dilation(metal.mask, iterations=3)]
    if not rest.size or np.median(metal.values) < CONTRAST / 2 * np.percentile(rest, 95):
        return None  # it is only the densest of many parts, and replacing its rays would merely blur the others
    if np.percentile((values[densest] - metal.sinograms)[metal.trace], 90) < _OPAQUE:
        return None
    before, after = (streaks(image, metal.mask) for image in (images[densest], direct.fbp(metal.sinograms)))
    helps = before > 1.5 * after and before > _PLAIN_STREAKS * level
    return Choice({}, findings=[METAL.given({"metal": "auto"}, contrast=metal.values.max() / level)] * helps)


def check_support(solver: Solver, sample: Sample) -> Choice | None:
    """Say what the shadows give for a support."""
    if solver.support.rule != "circle":
        text = "the pixels that lie in the object's shadow in every view"
        return Choice({}, [Guess("support", text, "--support")]) if solver.support.rule else None
    if (circle := fit_circle(solver.geometry, sample.values[0])) is None:
        raise InputError(
            "--support circle needs the edges of the object's shadow, with air beside them, but the views show too "
            "few. Give a mask, or leave the option out."
        )
    text = f"a circle fitted to the shadows. In a sampled slice its radius is {circle.radius:.4g}"
    findings = [NOT_ROUND.given({"support": "auto"})] * (not circle.is_round)
    return Choice({}, [Guess("support", f"{text}, about ({circle.x:.3g}, {circle.y:.3g})", "--support")], findings)


def choose_materials(solver: Solver, sample: Sample) -> Choice | None:
    """Estimate the attenuations of the materials, and check their count against an image that does not assume it."""
    if (count := solver.settings.get("materials")) is None:
        return None
    geometry, findings, how = solver.geometry, [], "from an image of the sampled slices"
    missing = missing_share(geometry, field_radius(geometry))
    middle = np.angle(np.exp(2j * geometry.angles_rad).sum(), deg=True) / 2
    known = solver.known._replace(arc=(float(middle), missing))
    if count == 1 and (envelope := _envelope(solver, sample.values[0])):
        known, how = known._replace(levels=[envelope[0]], hardening=envelope[1]), "from the rays that meet no hole"
        how += f". They also show beam hardening, which {spelt(known.hardening)} undoes" * bool(known.hardening)
    if not known.levels or missing < WEDGE:
        free = SolverSettings.pick(solver.options.changed() | {"method": "tv", "materials": None, "nonneg": True})
        trial = Solver(
            free, geometry, solver.threads, solver.completion, {"known": known._replace(levels=())._asdict()}
        )
        trial.support = solver.support
        images = trial.solve(sample.values, sample.bad).x
        known = known._replace(levels=known.levels or find_levels(images, count).tolist())
        if known.levels[-1] <= 0:
            raise InputError("--materials finds no matter in the sampled slices. Check --input-kind and --support.")
        gaps = np.diff([0, *known.levels])
        if (close := gaps < _DISTINCT * known.levels[-1]).any():
            known = known._replace(levels=np.array(known.levels)[~close | (gaps == gaps.max())].tolist())
            findings.append(MATERIALS.given(count=count, reason=f"they show only {len(known.levels)}, which are used"))
        elif missing < WEDGE and (strays := stray_share(images, np.array(known.levels))) > _MOST_STRAYS:
            findings.append(MATERIALS.given(count=count, reason=f"{strays:.0%} of the object has other attenuations"))
    known = known._replace(levels=[float(f"{level:.4g}") for level in known.levels])
    text = f"attenuations of {', '.join(f'{level:g}' for level in known.levels)}, {how}"
    return Choice({"known": known._asdict()}, [Guess("materials", text, "--materials")], findings)


def _envelope(solver: Solver, sinogram: Array) -> Envelope | None:
    """Return one material's attenuation and hardening, if its outline is known and many rays meet no hole."""
    if (circle := fit_circle(solver.geometry, sinogram)) and circle.is_round:
        return fit_envelope(circle.chords(solver.geometry), sinogram)
    support = None if solver.support.rule else solver.support.constraint(lambda: solver.projector, sinogram, None, None)
    return fit_envelope(solver.projector.project(support.mask), sinogram) if support else None


FROM_THE_DATA: tuple[Chooser, ...] = (choose_metal, check_support, choose_method, choose_materials)

import numpy as np
import pytest

import tomorecon as tr


@pytest.mark.parametrize("phantom", ["head", "modified-shepp-logan", "discs"])
@pytest.mark.parametrize(
    ("views", "noise"), [(150, 0.001), (150, 0.03), (150, 0.15), (24, 0.005), (24, 0.08), (60, 0.02)]
)
def test_the_default_and_warm_sirt_are_never_much_worse_than_a_good_fbp(phantom, views, noise):
    problem = tr.simulate(phantom=phantom, size=96, views=views, noise=noise, seed=5)
    options = {
        "center": problem.geometry.center,
        "pixel_size": problem.geometry.pixel_size,
        "input_kind": "line-integrals",
        "no_repair": True,
    }
    errors = [
        np.linalg.norm(tr.reconstruct(problem.sinogram, **options, **more).x - problem.image)
        for more in ({}, {"momentum": True}, *({"method": "fbp", "filter": name} for name in ("hann", "shepp-logan")))
    ]
    assert max(errors[:2]) < 1.03 * min(errors[2:])


def said(record):
    return next(guess["value"] for guess in record["guesses"] if guess["what"] == "method")


@pytest.mark.parametrize(
    ("options", "method", "reason"),
    [
        ({"views": 16, "noise": 0.002}, "tv", "Too few views"),
        ({"views": 100, "noise": 0.1}, "tv", "Noise"),
        ({"views": 160, "noise": 0.1}, "fbp", "main flaw is noise"),
        ({"views": 160, "angles": "0:120"}, "tv", "miss 33% of the lines"),
        ({"views": 300, "noise": 0.001}, "fbp", "many and bright"),
    ],
)
def test_the_choice_has_its_reason_and_the_record_repeats_it(options, method, reason):
    problem = tr.simulate(phantom="discs", size=64, **options)
    first = tr.reconstruct(problem)
    assert first.record["method"] == method and reason in said(first.record)
    assert len(first.history.residual) == first.iterations > 0 and 0 < first.record["residual"] < 0.2
    again = tr.reconstruct(
        problem, **{name: first.record["settings"][name] for name in ("method", "filter", "weight", "huber", "denoise")}
    )
    np.testing.assert_array_equal(again.x, first.x)


def test_a_large_job_gets_fbp_and_is_told_what_tv_would_cost():
    problem = tr.simulate(phantom="discs", size=64, views=100, noise=0.02)
    stack = np.broadcast_to(problem.sinogram, (6000, *problem.sinogram.shape))
    few, many = (tr.reconstruct(each, geometry=problem.geometry, slices=0).record for each in (stack[:2], stack))
    assert (few["method"], many["method"]) == ("tv", "fbp") and "--method tv would lessen in about" in said(many)


@pytest.mark.parametrize(
    ("options", "method"),
    [({"iterations": 50}, "sart"), ({"stop": "ncp"}, "sart"), ({"nonneg": True}, "tv"), ({"filter": "hann"}, "fbp")],
)
def test_options_without_a_method(options, method):
    settings = tr.reconstruct(tr.simulate(size=32, views=30, noise=0.02), **options).record["settings"]
    assert settings["method"] == method and bool(settings["momentum"]) == (method == "sart")


def test_huber_is_for_texture():
    from scipy import ndimage

    side = np.linspace(-1, 1, 64)
    disc = np.hypot(side, side[:, None]) < 0.9
    grain = 4 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=disc.shape), 2)
    flat, textured = (
        tr.reconstruct(tr.simulate(phantom=disc * (2 + image), views=60, noise=0.01), method="auto").record["settings"]
        for image in (0, grain)
    )
    assert textured["huber"] > 3 * flat["huber"]


@pytest.mark.parametrize("weighting", ["landweber", "cimmino", "cav", "drop", "sart"])
@pytest.mark.parametrize("relaxation", ["psi2", "optimal"])
def test_the_automatic_stop_on_the_papers_problem(weighting, relaxation):
    problems = [tr.head_problem(noise, seed) for seed, noise in enumerate((0.01, 0.05, 0.1), 100)]
    projector, stack = tr.Projector(problems[0].geometry, "line"), [problem.sinogram for problem in problems]
    for constraint in (None, tr.NonNegative()):
        options = {"weighting": weighting, "relaxation": relaxation, "constraint": constraint, "grazing": 0.05}
        options |= {"iterations": 60, "reference": problems[0].image}
        errors = tr.sirt(projector, stack, **options).history.error
        stops = np.array(tr.sirt(projector, stack, stop="auto", **options).slice_iterations)
        assert (errors[stops - 1, range(3)] < 1.15 * errors.min(axis=0)).all()


def test_the_defaults_slices_all_get_the_same_iterations(lab, tmp_path):
    scanner = lab.Scanner(rays=64, rows=12, views=40, photons=2000, name="beads")
    path = lab.write(tmp_path / "scan.h5", scanner.record())
    result = tr.reconstruct(path)
    assert result.record["settings"]["method"] == "tv" and len(set(result.record["slice_iterations"])) == 1
    best = tr.reconstruct(path, **result.record["settings"] | {"stop": "none", "iterations": 200}).x
    assert np.linalg.norm(result.x - best) < 0.02 * np.linalg.norm(best)

"""Weights from the noise, denoising from two half scans, and the figures that state an image's quality."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tomorecon as tr
from tomorecon.filters.denoising import HALO, denoised
from tomorecon.methods.ray_weights import NoiseWeights
from tomorecon.methods.request import make_request
from tomorecon.methods.solver import make_solver
from tomorecon.methods.state import restore_solver, shared_choices
from tomorecon.planning import budget
from tomorecon.settings.method_options import SolverSettings

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
DISCS = [(0, 0, 26, 1), (8, 6, 7, 0.6), (-10, -4, 5, -0.7)]  # x, y, radius and density


def discs(n_views, peak):
    """A geometry, the closed-form sinogram of the discs, and their image."""
    geometry = tr.ParallelBeam(angles_deg=np.arange(n_views) * 180 / n_views, n_rays=64)
    angles = np.deg2rad(geometry.angles_deg)[:, None]
    fine = (np.arange(256) - 127.5) / 4
    sinogram = np.zeros((n_views, 256))
    image = np.zeros((256, 256))
    for x, y, radius, density in DISCS:
        distance = fine - x * np.cos(angles) - y * np.sin(angles)
        sinogram += 2 * density * np.sqrt(np.maximum(radius**2 - distance**2, 0))
        image += density * (np.hypot(fine - x, -fine[:, None] - y) < radius)
    scale = peak / sinogram.max()
    return geometry, scale * sinogram.reshape(-1, 64, 4).mean(2), scale * image.reshape(64, 4, 64, 4).mean((1, 3))


def exposed(sinogram, photons, seed=0):
    return -np.log(np.maximum(np.random.default_rng(seed).poisson(photons * np.exp(-sinogram)), 0.5) / photons)


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def test_a_weight_is_one_over_the_variance_of_the_line_integral():
    """Where the sinogram is flat, the variance of -log(N / N0) is (N + σ²) / N²."""
    rule = NoiseWeights(gain=1, read_noise=3, beam=1e6, constant=0)
    for counts in (1e3, 1e5):
        _, weights = rule.apply(np.full((4, 9), -np.log(counts / 1e6)), np.arange(4.0))
        np.testing.assert_allclose(weights, counts**2 / (counts + 9), rtol=2e-3)


def test_weights_from_the_noise_help_a_dense_object(lab, tmp_path):
    geometry, sinogram, truth = discs(90, peak=5)
    generator = np.random.default_rng(0)
    arrays = {
        "data": generator.poisson(500 * np.exp(-sinogram))[:, None],
        "data_white": generator.poisson(500, (40, 1, 64)),
        "theta": geometry.angles_deg,
    }
    path = lab.write(tmp_path / "scan.h5", arrays, "f4")
    options = {"center": 31.5, "nonneg": True}
    named = tr.reconstruct(path, method="tv", **options)
    weighted = tr.reconstruct(path, method="tv", ray_weights="noise", **options)
    assert "noise" not in named.record["shared"]
    assert error(weighted.x, truth) < 0.9 * error(named.x, truth)
    assert tr.reconstruct(path, **options).record["settings"]["ray_weights"] == "noise"
    assert "noise" not in tr.reconstruct(path, ray_weights="none", **options).record["shared"]


def test_an_array_of_weights_reaches_the_solver_slab_by_slab(monkeypatch):
    monkeypatch.setattr(budget, "slab_size", lambda *_: 2)
    geometry, sinogram, _ = discs(30, peak=1)
    stack = np.stack([exposed(sinogram, 1000, seed) for seed in range(3)]).astype(np.float32)
    weights = np.random.default_rng(1).uniform(0.1, 2, stack.shape)
    result = tr.reconstruct(stack, geometry=geometry, method="cgls", iterations=4, ray_weights=weights, no_repair=True)
    expected = tr.cgls(tr.Projector(geometry), stack, iterations=4, ray_weights=weights).x
    assert error(result.x, expected) < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "fbp", "ray_weights": "noise"}, "fbp cannot honour --ray-weights"),
        ({"method": "tv", "ray_weights": "counts"}, "ray weights"),
        ({"method": "tv", "ray_weights": np.ones((6, 63))}, "shape"),
        ({"method": "tv", "ray_weights": -np.ones((6, 64))}, "≥ 0"),
        ({"method": "fbp", "denoise": True}, "at least 8"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, cause):
    geometry, sinogram, _ = discs(6, peak=1)
    with pytest.raises(tr.InputError, match=cause):
        tr.reconstruct(sinogram, geometry=geometry, **options)


def test_denoising_beats_every_filter_and_keeps_the_mass():
    geometry, sinogram, truth = discs(180, peak=1.5)
    noisy = exposed(sinogram, 1000)
    options = {"geometry": geometry, "method": "fbp", "no_repair": True}
    filtered = [tr.reconstruct(noisy, filter=name, **options).x for name in ("ramp", "cosine", "hann")]
    image = tr.reconstruct(noisy, denoise=True, **options).x
    assert error(image, truth) < 0.8 * min(error(each, truth) for each in filtered)
    assert image.sum() == pytest.approx(filtered[0].sum(), rel=0.01)


def test_denoising_leaves_no_seam_between_slabs_and_gains_from_the_third_dimension(monkeypatch):
    geometry, sinogram, truth = discs(90, peak=1.5)
    stack = exposed(np.broadcast_to(sinogram, (20, *sinogram.shape)), 300)
    options = {"geometry": geometry, "method": "fbp", "denoise": True, "no_repair": True}
    whole = tr.reconstruct(stack, **options).x
    monkeypatch.setattr(budget, "slab_size", lambda *_: 3)
    assert error(tr.reconstruct(stack, **options).x, whole) < 1e-3
    assert error(whole[10], truth) < 0.9 * error(tr.reconstruct(stack[10], **options).x, truth)


@settings(max_examples=10)
@given(shape=st.tuples(st.integers(1, 20), st.integers(1, 30), st.integers(1, 30)), threads=st.integers(2, 3))
def test_a_slice_depends_only_on_its_halo_and_not_on_the_threads(shape, threads):
    images, noise = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    whole = denoised(images + 5, noise, 0)
    np.testing.assert_array_equal(denoised(images + 5, noise, 0, threads), whole)
    first = max(len(images) - 1 - HALO, 0)
    np.testing.assert_allclose(denoised(images[first:] + 5, noise[first:], first)[-1], whole[-1], atol=0.02)


def test_the_stated_noise_is_that_of_two_exposures_and_blur_shows_in_the_resolution(tmp_path):
    geometry, sinogram, truth = discs(180, peak=1.5)
    options = {"geometry": geometry, "method": "fbp", "no_repair": True}
    one = tr.reconstruct(exposed(sinogram, 3000), tmp_path / "one.npy", report=True, **options)
    other = tr.reconstruct(exposed(sinogram, 3000, seed=1), **options)
    noise = np.std((one.x - other.x)[truth > truth.max() / 3]) / np.sqrt(2)
    assert one.record["quality"]["noise"] == pytest.approx(noise, rel=0.1)
    blurred = exposed(ndimage.gaussian_filter1d(sinogram, 2, axis=1), 3000)
    soft = tr.reconstruct(blurred, tmp_path / "soft.npy", report=True, **options)
    assert soft.record["quality"]["resolution"] > 1.5 * one.record["quality"]["resolution"]


def test_the_default_denoises_many_dim_views_and_its_record_repeats_that():
    geometry, sinogram, _ = discs(180, peak=1.5)
    stack = exposed(np.broadcast_to(sinogram, (16, *sinogram.shape)), 300)
    told = {"angles": geometry.angles_deg, "center": 31.5, "axes": "slice,angle,ray"}
    result = tr.reconstruct(stack, **told)
    assert result.record["method"] == "fbp" and result.record["settings"]["denoise"]
    np.testing.assert_array_equal(tr.reconstruct(stack, **result.record["settings"]).x, result.x)
    assert error(tr.reconstruct(tr.prepare(stack, slices="7:9", **told)).x, result.x[7:9]) < 1e-3
    assert tr.reconstruct(stack, views="::3", **told).record["method"] == "tv"


def test_a_comparison_gives_the_denoiser_its_neighbouring_slices():
    geometry, sinogram, _ = discs(240, peak=1.5)
    stack = exposed(np.broadcast_to(sinogram, (16, *sinogram.shape)), 300)
    rows = tr.compare(stack, angles=geometry.angles_deg, center=31.5, axes="slice,angle,ray", method=["auto", "fbp"])
    assert not rows[0]["label"].startswith("fbp"), "the default predicts the other views better than any filter"


def test_the_default_iterates_if_denoising_would_exceed_the_budget(monkeypatch):
    geometry, sinogram, _ = discs(180, peak=1.5)
    monkeypatch.setattr(budget, "_DENOISING_COPIES", 1e9)
    assert tr.reconstruct(exposed(sinogram, 300), geometry=geometry).record["method"] == "tv"


def test_a_cone_beam_is_denoised_without_seams(tmp_path, monkeypatch):
    path = tmp_path / "cone.h5"
    cone = {"beam": "cone", "source_distance": 100, "detector_distance": 200}
    problem = tr.simulate(path, **cone, size=32, views=90, photons=200, raw=True)
    options = {"method": "fbp", "size": 32, "no_repair": True}
    whole = tr.reconstruct(path, denoise=True, **options).x
    assert error(whole, problem.image) < error(tr.reconstruct(path, **options).x, problem.image)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 5)
    assert error(tr.reconstruct(path, denoise=True, **options).x, whole) < 1e-3


def test_a_resumed_run_restores_the_defaults_weights_and_denoising():
    geometry, _, _ = discs(30, peak=1)
    request = make_request(SolverSettings.pick({}))
    chosen = replace(make_solver(request, geometry), denoises=True, ray_weights=NoiseWeights(1, 2, 3, 0, 5))
    restored = restore_solver(request, geometry, json.loads(json.dumps(shared_choices(chosen))))
    assert restored.denoises and restored.ray_weights == chosen.ray_weights

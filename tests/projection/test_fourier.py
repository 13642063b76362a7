import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr


def gap(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@given(
    st.lists(st.sampled_from([0, 45, 90, 180, -90]) | st.floats(-400, 400), min_size=1, max_size=6),
    st.tuples(st.integers(1, 90), st.integers(1, 90)),
    st.integers(1, 60),
    st.floats(0.2, 5),
    st.floats(-0.2, 1.2),
    st.sampled_from([1, 5, 9]),
)
def test_the_adjoint_is_exact(angles, shape, n_rays, pixel, center, count):
    geometry = tr.ParallelBeam(
        angles_deg=[*angles, 1000], n_rays=n_rays, shape=shape, pixel_size=pixel, center=center * n_rays
    )
    projector, rng = tr.Projector(geometry, "fourier", dtype=np.float64), np.random.default_rng(0)
    x, y = rng.random((count, *shape)), rng.random((count, *geometry.sinogram_shape))
    assert np.vdot(projector.project(x), y) == pytest.approx(np.vdot(x, projector.backproject(y)), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"center": 40.3, "pixel_size": 0.7, "shape": (101, 90)}, {"ray_spacing": 3.1}]
)
def test_a_gaussian_has_its_closed_form(settings):
    geometry = tr.ParallelBeam(angles_deg=np.random.default_rng(0).uniform(0, 360, 20), n_rays=96, **settings)
    row, column = (np.indices(geometry.shape).T - (np.array(geometry.shape) - 1) / 2).T * geometry.pixel_size
    image, turn = np.exp(-((column - 5) ** 2 + (-row - 3) ** 2) / 72), geometry.angles_rad[:, None]
    offset = (np.arange(96) - geometry.center) * geometry.ray_spacing - 5 * np.cos(turn) - 3 * np.sin(turn)
    assert (
        gap(tr.Projector(geometry, "fourier").project(image), 6 * np.sqrt(2 * np.pi) * np.exp(-(offset**2) / 72))
        < 0.004
    )


@pytest.mark.parametrize("name", ["ramp", "hann"])
@pytest.mark.parametrize(("span", "center"), [(180, None), (360, 30.4)])
def test_its_fbp_is_the_direct_one(name, span, center):
    geometry = tr.ParallelBeam(
        angles_deg=np.arange(240) * span / 240, n_rays=128, center=center, pixel_size=0.3, ray_spacing=0.3
    )
    problem = tr.simulate(geometry=geometry, noise=0.005)
    direct, fast = (tr.fbp(geometry, problem.sinogram, filter=name, model=model) for model in ("linear", "fourier"))
    assert gap(fast[problem.image > 0], direct[problem.image > 0]) < 0.01
    blocks = (fast - direct).reshape(8, 16, 8, 16).mean(axis=(1, 3))  # no cupping, offset or wrap-around
    assert np.abs(blocks).max() < 0.001 * problem.image.max()


def test_threads_and_lanes_change_nothing():
    geometry = tr.ParallelBeam(angles_deg=np.arange(200), n_rays=300)
    x = np.random.default_rng(0).random((9, 300, 300))
    one, many = (tr.Projector(geometry, "fourier", threads=count) for count in (1, 7))
    y = one.project(x)
    np.testing.assert_array_equal(many.project(x), y)
    np.testing.assert_array_equal(many.backproject(y), one.backproject(y))
    assert gap(one.project(x[3]), y[3]) < 1e-5


@pytest.mark.parametrize("method", [None, "landweber", "sart", "cgls", "os-sart", "mlem", "tv", "siht", "iwgp"])
def test_solvers_that_need_only_products(method):
    problem = tr.simulate(size=48, views=60, noise=0.01)
    options = {
        "method": method,
        "iterations": 50,
        "stop": "none",
        "center": 23.5,
        "pixel_size": problem.geometry.pixel_size,
    }
    linear, fast = (
        gap(tr.reconstruct(problem.sinogram, model=model, **options).x, problem.image)
        for model in ("linear", "fourier")
    )
    assert fast < (1.2 if method == "mlem" else 1.1) * linear  # MLEM divides by the ringing in the air


def test_what_it_cannot_give_is_refused():
    problem = tr.simulate(size=16, views=12)
    projector = tr.Projector(problem.geometry, "fourier")
    for use in (
        lambda: tr.system_matrix(problem.geometry, "fourier"),
        lambda: tr.art(projector, problem.sinogram),
        lambda: tr.sirt(projector, problem.sinogram, weighting="cav"),
    ):
        with pytest.raises(tr.InputError, match="products only"):
            use()
    with pytest.raises(tr.InputError, match="parallel beam"):
        tr.Projector(tr.FanBeam(angles_deg=[0, 90], n_rays=8, source_distance=50, detector_distance=60), "fourier")


@pytest.mark.parametrize(
    ("options", "model"),
    [({}, "fourier"), ({"method": "fbp"}, "fourier"), ({"method": "cav"}, "linear"), ({"model": "line"}, "line")],
)
def test_the_workflows_choose_it_for_a_large_scan(monkeypatch, options, model):
    sinogram = tr.simulate(size=32, views=40, noise=0.01).sinogram
    assert tr.reconstruct(sinogram, **options).record["settings"]["model"] != "fourier"
    monkeypatch.setattr("tomorecon.methods.choices.settings._FOURIER_VIEWS", 40)
    monkeypatch.setattr("tomorecon.methods.choices.settings._FOURIER_PIXELS", 32)
    assert tr.reconstruct(sinogram, **options).record["settings"]["model"] == model

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import lsqr

import tomorecon as tr

CASES = [(False, "line"), (False, "linear"), (False, "strip"), (True, "line"), (True, "linear")]


def random_geometry(rng, fan):
    settings = {
        "angles_deg": np.r_[rng.uniform(-400, 400, 5), rng.choice([0, 45, 90, 180, 0.01, 89.9], 2)],
        "n_rays": int(rng.choice([1, 2, 7, 8, 33, 70])),
        "shape": tuple(rng.choice([1, 2, 7, 16, 17, 40], 2)),
        "ray_spacing": rng.choice([1, 1, 0.7, 2.5]),
        "pixel_size": 1,
        "center": rng.choice([None, rng.uniform(-3, 12)]),
    }
    return tr.FanBeam(**settings, source_distance=29, detector_distance=40) if fan else tr.ParallelBeam(**settings)


def assert_close(ours, expected, tolerance):
    np.testing.assert_allclose(ours.reshape(expected.shape), expected, atol=tolerance * max(abs(expected).max(), 1))


@pytest.mark.parametrize(("fan", "model"), CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-9)])
@given(seed=st.integers(0, 9999), slices=st.sampled_from([1, 2, 9, 18]))
def test_it_is_the_matrix_and_has_an_exact_adjoint(fan, model, dtype, tolerance, seed, slices):
    rng = np.random.default_rng(seed)
    geometry = random_geometry(rng, fan)
    matrix, projector = tr.system_matrix(geometry, model), tr.Projector(geometry, model, dtype=dtype)
    x, y = rng.normal(size=(slices, *geometry.shape)), rng.normal(size=(slices, *geometry.sinogram_shape))
    forward, back = projector.project(x), projector.backproject(y)
    assert (forward.shape, back.shape, forward.dtype) == (y.shape, x.shape, dtype)
    assert_close(forward, x.reshape(slices, -1) @ matrix.T, tolerance)
    assert_close(back, y.reshape(slices, -1) @ matrix, tolerance)
    scale = np.linalg.norm(forward) * np.linalg.norm(y)
    assert abs(np.vdot(forward, y) - np.vdot(x, back)) <= 30 * np.finfo(dtype).eps * max(scale, 1)


@pytest.mark.parametrize(("fan", "model"), CASES)
@given(seed=st.integers(0, 9999))
def test_norms_and_counts_are_the_matrixs(fan, model, seed):
    rng = np.random.default_rng(seed)
    geometry = random_geometry(rng, fan)
    matrix, projector = tr.system_matrix(geometry, model), tr.Projector(geometry, model)
    weights, mask = rng.random(geometry.shape), rng.random(geometry.sinogram_shape) < 0.7
    assert_close(projector.squared_row_norms(weights), matrix.power(2) @ weights.ravel(), 1e-5)
    np.testing.assert_array_equal(projector.column_counts(mask).ravel(), (matrix != 0).T @ mask.ravel().astype(int))


@pytest.mark.parametrize("model", ["line", "linear"])
def test_the_fast_paths_give_the_plain_result_at_full_size(model):
    rng = np.random.default_rng(0)
    geometry = tr.ParallelBeam(angles_deg=np.r_[rng.uniform(0, 360, 20), 0, 0.07, 90], n_rays=1031, center=500.3)
    fast, plain = tr.Projector(geometry, model), tr.Projector(geometry, model, dtype=np.float64)
    x, y = rng.random(geometry.shape), rng.random(geometry.sinogram_shape)
    for ours, expected in ((fast.project(x), plain.project(x)), (fast.backproject(y), plain.backproject(y))):
        assert np.linalg.norm(ours - expected) < 2e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("slices", [1, 17])
def test_threads_change_nothing(slices):
    geometry = tr.ParallelBeam(angles_deg=np.arange(0, 180, 0.7), n_rays=250, shape=(230, 240))
    x = np.random.default_rng(0).random((slices, *geometry.shape))

    def run(projector):
        return projector.backproject(projector.project(x))

    expected = run(tr.Projector(geometry, threads=1))
    shared = tr.Projector(geometry, threads=2)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(run, [shared] * 4 + [tr.Projector(geometry, threads=64)]):
            np.testing.assert_array_equal(result, expected)


def test_it_is_a_linear_operator():
    geometry = tr.ParallelBeam(angles_deg=np.arange(0, 180, 9), n_rays=15, shape=(6, 9))
    projector = pickle.loads(pickle.dumps(tr.Projector(geometry, "line", dtype=np.float64)))
    matrix, x = tr.system_matrix(geometry), np.random.default_rng(0).random((54, 3))
    np.testing.assert_allclose(projector.T @ (projector @ x), matrix.T @ (matrix @ x))
    np.testing.assert_allclose(lsqr(projector, matrix @ x[:, 0], atol=0, btol=0, iter_lim=500)[0], x[:, 0], atol=1e-8)


def test_number_types_and_shapes():
    projector = tr.Projector(tr.ParallelBeam(angles_deg=[0, 30, 70], n_rays=5, shape=(3, 4)))
    image = np.arange(12).reshape(3, 4)
    for variant in (
        image.astype(">u2"),
        image.astype(np.float16),
        np.asfortranarray(image),
        np.broadcast_to(image, (3, 4)),
    ):
        np.testing.assert_array_equal(projector.project(variant), projector.project(image))
    with pytest.raises(tr.InputError, match=r"\(5, 3\).*\(3, 5\).*swapped"):
        projector.backproject(np.ones((5, 3)))
    with pytest.raises(tr.InputError, match="real"):
        projector.project(image * 1j)


@pytest.mark.parametrize("model", ["line", "linear"])
@pytest.mark.parametrize("angles", [np.linspace(0, 360, 25), np.arange(-100, 130, 7.5), np.arange(30) * 12 + 0.1])
def test_views_a_quarter_turn_apart_share_their_weights(model, angles):
    geometry = tr.FanBeam(angles_deg=angles, n_rays=41, shape=34, center=17, source_distance=60, detector_distance=90)
    matrix, projector, rng = tr.system_matrix(geometry, model), tr.Projector(geometry, model), np.random.default_rng(0)
    x, y = rng.random(matrix.shape[1]), rng.random(matrix.shape[0])
    assert projector._single is not None
    np.testing.assert_allclose(projector @ x, matrix @ x, atol=1e-4)
    np.testing.assert_allclose(projector.T @ y, matrix.T @ y, atol=1e-4)

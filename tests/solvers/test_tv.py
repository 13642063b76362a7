import h5py
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import tomorecon as tr


def test_a_step_loses_the_contrast_that_theory_says():
    image = np.ones((4, 1)) * (np.arange(8) >= 3)
    result = tr.tv(np.eye(32), image.ravel(), weight=0.3, shape=(4, 8), tolerance=1e-10)
    np.testing.assert_allclose(result.x.reshape(4, 8), np.where(image, 1 - 0.3 / 5, 0.3 / 3), atol=1e-7)


def test_denoising_agrees_with_scikit_image():
    image = np.random.default_rng(0).normal(size=(7, 9))
    expected = denoise_tv_chambolle(image, weight=0.3, eps=0, max_num_iter=3000)
    result = tr.tv(np.eye(63), image.ravel(), weight=0.3, shape=(7, 9), tolerance=1e-8)
    np.testing.assert_allclose(result.x, expected.ravel(), atol=1e-3)


@pytest.mark.parametrize("weight", [0, 0.3, 30])
@pytest.mark.parametrize("constraint", [tr.Box(0.1, 0.8), lambda x: np.clip(x, 0.1, 0.8)])
def test_it_reaches_the_minimum_that_a_primal_dual_method_finds(weight, constraint):
    rng = np.random.default_rng(0)
    A, w = rng.normal(size=(40, 25)), rng.uniform(0, 2, 40)
    b = A @ (np.arange(25) % 5 > 1) + 0.1 * rng.normal(size=40)
    difference = np.diff(np.eye(5), axis=0, append=np.eye(5)[-1:])
    D = np.array([np.kron(difference, np.eye(5)), np.kron(np.eye(5), difference)])

    def objective(x):
        return w @ (b - A @ x) ** 2 / 2 + weight * np.hypot(*(D @ x)).sum()

    x, p, step = np.zeros(25), np.zeros((2, 25)), 1 / np.linalg.norm(A.T * w @ A, 2)
    for _ in range(2000):
        before, x = x, np.clip(x + step * (A.T @ (w * (b - A @ x)) - np.tensordot(p, D)), 0.1, 0.8)
        p += D @ (2 * x - before) / (16 * step)
        p *= weight / np.maximum(np.hypot(*p), max(weight, 1e-30))
    result = tr.tv(A, b, weight=weight, constraint=constraint, ray_weights=w, tolerance=1e-9)
    assert result.stop_reason == "converged" and result.history.optimality[-1] <= 1e-9
    assert objective(result.x) == pytest.approx(objective(x), rel=1e-5)
    assert result.history.objective[-1] == pytest.approx(objective(result.x))


def test_few_views_of_the_tooth_predict_the_others(scans):
    with h5py.File(scans / "tooth" / "tooth.h5") as file:
        counts, flat, dark = (file[f"exchange/data{kind}"][:, 0, :593] for kind in ("", "_white", "_dark"))
        geometry = tr.ParallelBeam(angles_deg=file["exchange/theta"][:], n_rays=593, shape=593, center=296)
    b = -np.log((counts - dark.mean(axis=0)) / (flat.mean(axis=0) - dark.mean(axis=0)))
    x = tr.tv(tr.Projector(geometry.select_views(slice(None, None, 8))), b[::8], constraint=tr.NonNegative()).x
    unseen = np.arange(181) % 8 > 0
    assert np.linalg.norm((tr.Projector(geometry).project(x) - b)[unseen]) <= 0.023 * np.linalg.norm(b[unseen])


@pytest.mark.parametrize("weight", [-1, "best", np.nan, None])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises(tr.InputError, match="weight must be"):
        tr.tv(np.eye(4), np.ones(4), weight=weight)

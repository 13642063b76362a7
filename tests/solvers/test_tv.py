import h5py
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

import tomorecon as tr
from tomorecon.planning import budget
from tomorecon.running import run

EVEN = np.arange(20) * 9.0


def distance(found, true):
    return np.linalg.norm(found.ravel() - true.ravel()) / np.linalg.norm(true)


def balls(slices, rows, columns):
    z, y, x = np.ogrid[:slices, -1 : 1 : rows * 1j, -1 : 1 : columns * 1j]
    return (np.hypot(x, y) < 0.8) + 0.7 * ((x - 0.2) ** 2 + y**2 + (z / slices - 0.5) ** 2 < 0.15)


def noisy(projector, volume, level=0.03):
    exact = projector.project(volume)
    return exact + level * exact.max() * np.random.default_rng(0).normal(size=exact.shape)


def differences(x):
    return np.array([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(3)])


def primal_dual(A, b, w, shape, weight, huber, lower, upper):
    """Chambolle and Pock's method on a volume, with diagonal steps."""
    x, u, p = np.zeros(shape), np.zeros_like(b), np.zeros((3, *shape))
    sigma, tau = 1 / np.maximum(A.sum(axis=1), 1e-9), 1 / (A.sum(axis=0).reshape(shape[1:]) + 6)
    for _ in range(2500):
        divergence = sum(np.diff(p[axis], axis=axis, prepend=0) for axis in range(3))
        before, x = x, np.clip(x - tau * ((u @ A).reshape(shape) - divergence), lower, upper)
        y = 2 * x - before
        u = (u + sigma * (y.reshape(len(b), -1) @ A.T - b)) * w / (w + sigma)
        p = (p + differences(y) / 2) / (1 + huber / weight / 2)
        p /= np.maximum(np.linalg.norm(p, axis=0) / weight, 1)
    return x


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


@pytest.mark.parametrize("options", [{"dimensions": 1}, {"dimensions": "3"}, {"huber": -1}, {"tolerance": -1}])
def test_other_bad_options_are_refused(options):
    with pytest.raises(tr.InputError, match=next(iter(options))):
        tr.tv(np.eye(4), np.ones(4), **options)


@pytest.mark.parametrize(("slices", "huber", "bounded"), [(1, 0, 0), (1, 0.2, 1), (3, 0, 1), (3, 0.2, 0)])
def test_both_methods_find_what_a_plain_one_does(slices, huber, bounded):
    geometry = tr.ParallelBeam(angles_deg=EVEN, n_rays=15, shape=(11, 13))
    P, shape = tr.Projector(geometry, dtype=np.float64), (slices, 11, 13)
    A, b = P.project(np.eye(143).reshape(-1, 11, 13)).reshape(143, -1).T, noisy(P, balls(*shape))
    w, mask = np.random.default_rng(1).choice([0, 0.5, 1, 2], b.shape), np.arange(143).reshape(11, 13) > 20
    bounds = (0.1 * mask, 1.2 * mask) if bounded else (-np.inf, np.inf)
    expected = primal_dual(A, b.reshape(slices, -1), w.reshape(slices, -1), shape, 1.5, huber, *bounds)
    options = {"weight": 1.5, "huber": huber, "dimensions": 3, "ray_weights": w}
    options["constraint"] = [tr.Box(0.1, 1.2), tr.Support(mask)] if bounded else None
    usual, tight = tr.tv(P, b, **options), tr.tv(P, b, tolerance=1e-8, iterations=3000, **options)
    options["constraint"] = lambda x: np.clip(x, *bounds)
    for result, limit in ((usual, 0.02), (tight, 1e-3), (tr.tv(P, b, **options), 2e-3)):
        assert result.slice_stop_reasons == ("converged",) * slices and distance(result.x, expected) < limit
        assert np.array_equal(result.x, np.clip(result.x, *bounds))
        g = np.linalg.norm(differences(result.x), axis=0)
        cost = np.where(g < huber, g**2 / (2 * huber or 1), g - huber / 2).sum()
        misfit = np.sum(w * (b - P.project(result.x)) ** 2) / 2
        assert result.history.objective[-1].sum() == pytest.approx(misfit + 1.5 * cost)


def test_denoising_a_volume_agrees_with_scikit_image():
    # One view along the columns of an image of one row is the identity.
    P = tr.Projector(tr.ParallelBeam(angles_deg=[0], n_rays=9, shape=(1, 9), pixel_size=1), dtype=np.float64)
    volume = np.random.default_rng(0).normal(size=(6, 1, 9))
    expected = denoise_tv_chambolle(volume, weight=0.3, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(tr.tv(P, volume, weight=0.3, dimensions=3, tolerance=1e-8).x, expected, atol=1e-3)


@pytest.mark.parametrize("constraint", [None, tr.NonNegative()])
@pytest.mark.parametrize(
    "changes",
    [
        {"angles_deg": np.arange(30) * 1.5},
        {"angles_deg": [0, 0, 0, 1, 2, 3, 50, 181, 270]},
        {"angles_deg": [30]},
        {"angles_deg": 2 * EVEN, "center": 3.0},
        {"center": 0.0, "n_rays": 5},
        {"shape": (8, 47)},
        {"shape": 23, "pixel_size": 4},
        {"shape": 37, "pixel_size": 0.2},
        {"angles_deg": 2 * EVEN, "source_distance": 24, "detector_distance": 48, "pixel_size": 1, "ray_spacing": 3},
    ],
)
def test_no_geometry_makes_it_diverge(changes, constraint):
    beam = tr.FanBeam if "source_distance" in changes else tr.ParallelBeam
    P = tr.Projector(beam(**{"angles_deg": EVEN, "n_rays": 31, "shape": 31} | changes))
    b = noisy(P, balls(1, *P.geometry.shape)[0])
    usual, long = tr.tv(P, b, constraint=constraint), tr.tv(P, b, constraint=constraint, stop="none", iterations=400)
    other = tr.tv(P, b, constraint=constraint, x0=np.zeros(P.geometry.shape))
    assert usual.stop_reason == "converged" and usual.history.objective[-1] < 1.15 * other.history.objective[-1]
    assert long.history.objective[-1] < 1.005 * other.history.objective[-1]


@pytest.mark.parametrize("constraint", [None, tr.NonNegative()])
def test_the_default_is_near_the_minimiser_in_few_iterations(constraint):
    problem = tr.head_problem(noise=0.02)
    P = tr.Projector(problem.geometry)
    result = tr.tv(P, problem.sinogram, constraint=constraint)
    expected = tr.tv(P, problem.sinogram, constraint=constraint, x0=problem.image, tolerance=1e-6, iterations=2000)
    assert result.iterations <= 40 and distance(result.x, expected.x) < 0.02


@pytest.mark.parametrize("dimensions", [2, 3])
def test_threads_and_scale_change_nothing(dimensions):
    geometry = tr.ParallelBeam(angles_deg=EVEN[::4], n_rays=500, shape=500)
    b = noisy(tr.Projector(geometry), balls(4, 500, 500))
    one, three, small = (
        tr.tv(tr.Projector(geometry, threads=threads), scale * b, dimensions=dimensions, iterations=4).x / scale
        for threads, scale in ((1, 1), (3, 1), (1, 1e-20))
    )
    assert np.array_equal(one, three) and distance(small, one) < 1e-4


def test_joined_slices_are_better_and_end_together():
    P, volume = tr.Projector(tr.ParallelBeam(angles_deg=EVEN, n_rays=48, shape=48)), balls(16, 48, 48)
    b = noisy(P, volume, 0.05)
    joined = tr.tv(P, b, dimensions=3)
    assert distance(joined.x, volume) < 0.8 * distance(tr.tv(P, b).x, volume)
    assert len(set(joined.parameters["weight"])) == 1
    b[3] = 0
    for options in ({}, {"stop": "residual:0.09"}, {"stop": "held-out"}, {"x0": volume}):
        result = tr.tv(P, 1e6 * b, dimensions=3, iterations=30, **options)
        assert len(set(result.slice_iterations)) == 1 and result.stop_reason != "diverged"


@pytest.mark.parametrize("spooled", [False, True])
@pytest.mark.parametrize("slices", [np.s_[:], np.s_[9:12], np.s_[2::7], np.s_[10:11]])
def test_slabs_and_selections_use_the_real_neighbours(monkeypatch, slices, spooled):
    stack = noisy(tr.Projector(tr.ParallelBeam(angles_deg=EVEN, n_rays=32, shape=32)), balls(24, 32, 32)) / 30
    options = {"angles": EVEN, "center": 15.5, "method": "tv3d", "huber": 1e-4, "no_repair": True, "margin": 0}
    options |= {"axes": "slice,angle,ray", "input_kind": "line-integrals", "weight": 0.1, "air_offset": 0}
    whole = tr.reconstruct(stack, **options).x
    monkeypatch.setattr(budget, "slab_size", lambda *_: 5)
    monkeypatch.setattr(run, "needs_spool", lambda *_: spooled)
    assert distance(tr.reconstruct(stack, slices=slices, **options).x, whole[slices]) < 0.005


def test_tv3d_takes_one_row_and_huber_needs_tv():
    problem = tr.head_problem(noise=0.02)
    options = {"angles": problem.geometry.angles_deg, "center": 49, "input_kind": "line-integrals"}
    images = [tr.reconstruct(problem.sinogram, method=method, **options).x for method in ("tv", "tv3d")]
    np.testing.assert_array_equal(*images)
    with pytest.raises(
        tr.InputError, match=r"cannot honour --huber. These can: tv, tv3d, tv-discrete, tv3d-discrete\."
    ):
        tr.reconstruct(problem.sinogram, method="cgls", huber=0.1, **options)

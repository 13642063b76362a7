import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import tomorecon as tr
from tomorecon.solvers.engine.system import System

PROBLEM = tr.simulate(size=10, views=8, n_rays=13)
A, B = PROBLEM.matrix.toarray(), PROBLEM.sinogram.ravel()
P = tr.Projector(PROBLEM.geometry, "line", dtype=np.float64)


@pytest.mark.parametrize("damping", [0, 3.0])
def test_cgls_is_lsqr(damping):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(B))
    root = np.sqrt(weights)
    expected = lsqr(root[:, None] * A, root * B, damp=damping, atol=0, btol=0, conlim=0, iter_lim=6)[0]
    np.testing.assert_allclose(tr.cgls(P, B, damping=damping, ray_weights=weights, iterations=6).x, expected, atol=1e-9)


def test_cgls_stops_once_it_has_converged():
    result = tr.cgls(A, B, damping=5, iterations=5000)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(result.x, np.linalg.solve(A.T @ A + 25 * np.eye(100), A.T @ B), atol=1e-10)


def test_none_runs_every_iteration():
    result = tr.cgls(A.astype(np.float32), B, damping=5, iterations=300, stop="none")
    assert result.iterations == 300
    np.testing.assert_allclose(result.x, tr.cgls(A, B, damping=5, iterations=300).x, atol=1e-5)


@pytest.mark.parametrize("solver", [tr.art, tr.os_sart])
def test_a_step_that_must_diverge_is_refused(solver):
    with pytest.raises(tr.InputError, match="below 2"):
        solver(P, B, relaxation=2)


@pytest.mark.parametrize("order", ["cyclic", "symmetric", "random"])
@pytest.mark.parametrize("operator", [A, P])
def test_art_is_the_written_formula(order, operator):
    x, rng = np.zeros(100), np.random.default_rng(5)
    for sweep in range(3):
        rays = rng.permutation(len(B)) if order == "random" else range(len(B))
        for i in rays[::-1] if order == "symmetric" and sweep == 1 else rays:
            if A[i].any():
                x = np.maximum(x + 0.7 * (B[i] - A[i] @ x) / (A[i] @ A[i]) * A[i], 0)
    result = tr.art(operator, B, order=order, seed=5, relaxation=0.7, constraint=tr.NonNegative(), iterations=3)
    np.testing.assert_allclose(result.x, x, atol=1e-12)


def test_os_sart_is_the_written_formula():
    x = np.zeros(100)
    for first in [0, 1] * 3:
        rows = np.arange(104).reshape(8, 13)[first::2].ravel()
        part, sums = A[rows], A[rows].sum(axis=1)
        x = x + part.T @ np.divide(B[rows] - part @ x, sums, out=0 * sums, where=sums > 0) / part.sum(axis=0)
    for operator in (P, A):
        np.testing.assert_allclose(
            tr.os_sart(operator, PROBLEM.sinogram, subsets=2, iterations=3).x.ravel(), x, atol=1e-10
        )


def test_subsets_are_spread_in_angle_whatever_the_files_order():
    geometry = tr.ParallelBeam(angles_deg=np.random.default_rng(0).permutation(np.arange(0, 180, 2.5)), n_rays=4)
    parts = System(tr.Projector(geometry), np.ones((72, 4))).subsets(9)
    angles = np.array([part.operator._source.geometry.angles_deg for part in parts])
    assert (np.diff(angles) == 22.5).all() and sorted(angles[:, 0]) == list(np.arange(9) * 2.5)
    assert abs(np.diff(angles[:, 0])).min() >= 7.5
    with pytest.raises(tr.InputError, match="only 8 views"):
        tr.os_sart(P, B, subsets=9)


def test_mlem_raises_the_likelihood_at_every_step():
    counts, kept, hit = np.random.default_rng(0).poisson(20 * B), [], A.any(axis=1)
    result = tr.mlem(A, counts, iterations=40, callback=lambda k, x: kept.append(x))
    likelihood = [counts[hit] @ np.log(A[hit] @ x) - (A @ x).sum() for x in kept]
    assert (np.diff(likelihood) > 0).all()
    np.testing.assert_allclose(np.diff(result.history.objective), -np.diff(likelihood), atol=1e-7)
    np.testing.assert_allclose(kept[1], kept[0] * (A[hit].T @ (counts[hit] / (A[hit] @ kept[0]))) / A.sum(axis=0))
    assert tr.mlem(P, counts, subsets=4, iterations=2).history.objective[-1] < result.history.objective[3]


def test_mlem_refuses_what_is_negative():
    with pytest.raises(tr.InputError, match="negative"):
        tr.mlem(A, B - 1)
    with pytest.raises(tr.InputError, match="negative entries"):
        tr.mlem(-A, B)

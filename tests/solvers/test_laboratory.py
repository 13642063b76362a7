"""The solvers' hooks, and the methods of AIR Tools II, each against its written formula."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.optimize import lsq_linear

import tomorecon as tr

quick = settings(max_examples=10, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


def system(seed, rows=24, columns=9):
    rng = np.random.default_rng(seed)
    return rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.7) + 0.01, rng.normal(size=rows)


def distance(x, y):
    return np.linalg.norm(x - y) / np.linalg.norm(y)


@quick
@given(seeds)
def test_a_multiple_of_the_radius(seed):
    A, b = system(seed)
    result = tr.sirt(A, b, weighting="landweber", relaxation="1.5/rho", iterations=2)
    np.testing.assert_allclose(result.history.relaxation, 1.5 / np.linalg.norm(A, 2) ** 2, rtol=1e-3)


def test_a_multiple_beyond_two_diverges():
    with pytest.warns(tr.TomoreconWarning, match="diverged"):
        assert tr.sirt(*system(0), relaxation="2.2/rho").stop_reason == "diverged"


def test_a_stopping_rule_sees_one_slice_and_stops_it_alone():
    problem, seen = tr.simulate(size=16, views=10), []
    A = tr.Projector(problem.geometry)

    def bright(state):
        seen.append((state.x.shape, state.residual.shape, state.x.flags.writeable))
        return state.x.max() > 1 or state.k == 4

    result = tr.sirt(A, [problem.sinogram, 100 * problem.sinogram], stop=["residual:0", bright])
    assert result.slice_iterations == (4, 1) and result.stop_reason == "bright"
    assert seen == [((16, 16), (10, 16), False)] * 5


@pytest.mark.parametrize("solver", [tr.sirt, tr.art, tr.cart, tr.cgls, tr.os_sart, tr.fista, tr.iwgp])
def test_every_solver_shows_a_rule_its_true_residual(solver):
    A, noise = system(1)
    b = A.sum(axis=1) + 0.1 * noise

    def rule(state):
        np.testing.assert_allclose(state.residual, b - A @ state.x, atol=1e-9)
        assert state.relative_residual == pytest.approx(distance(A @ state.x, b))
        return state.k == 2

    assert solver(A, b, stop=rule).iterations == 2


def test_the_discrepancy_factor_multiplies_the_level():
    problem = tr.simulate(size=16, views=12, noise=0.05)
    run = lambda **options: tr.sirt(problem.geometry, problem.sinogram, **options)  # noqa: E731
    first = np.argmax(run().history.residual <= 0.05 * 1.7) + 1
    assert run(stop="discrepancy:0.05:1.7").iterations == first < run(stop="discrepancy:0.05").iterations
    with pytest.raises(tr.InputError, match="too many values"):
        run(stop="residual:0.05:1.7")


@quick
@given(seeds)
def test_column_action_is_gauss_seidel_on_the_normal_equations(seed):
    A, b = system(seed)
    w = np.random.default_rng(seed).random(len(b))
    N = A.T @ (w[:, None] * A)
    expected = np.linalg.solve(np.tril(N, -1) + np.diag(np.diag(N)) / 0.7, A.T @ (w * b))
    np.testing.assert_allclose(tr.cart(A, b, relaxation=0.7, ray_weights=w, iterations=1).x, expected, atol=1e-10)


def test_column_action_reaches_the_bounded_least_squares_solution():
    A, b = system(2)
    x = tr.cart(A, b, relaxation=1, constraint=tr.Box(-0.2, 0.3), iterations=500).x
    np.testing.assert_allclose(x, lsq_linear(A, b, (-0.2, 0.3), tol=1e-12).x, atol=1e-6)


def test_a_falling_step_takes_kaczmarz_to_weighted_least_squares():
    rng = np.random.default_rng(3)
    A = rng.normal(size=(30, 5))
    b = A.sum(axis=1) + rng.normal(size=30)
    norms = np.linalg.norm(A, axis=1)
    expected = np.linalg.lstsq(A / norms[:, None], b / norms)[0]
    falling = tr.art(A, b, relaxation="falling", iterations=400)
    assert distance(falling.x, expected) < 0.01 < 0.1 < distance(tr.art(A, b, iterations=400).x, expected)
    np.testing.assert_allclose(tr.art(A, b, relaxation=lambda s: 1 / (s.k + 1), iterations=400).x, falling.x)


def test_rays_are_drawn_by_their_squared_norm():
    # Each visit of row i shrinks 1 - x_i by the same factor, so x counts the visits.
    norms = np.array([1.0, 2, 3, 0])
    x = tr.art(np.diag(norms), norms, order="norm", relaxation=1e-3, iterations=700).x
    visits = np.log(1 - x) / np.log(1 - 1e-3)
    np.testing.assert_allclose(visits / 2800, norms**2 / 14, atol=0.025)


@pytest.mark.parametrize("weighting", ["landweber", "cimmino", "cav", "drop", "own"])
def test_a_block_method_takes_each_blocks_own_step(weighting):
    A, b = system(4)
    own = np.linspace(0.5, 2, 24), np.linspace(1, 3, 9)
    x = np.zeros(9)
    for rows in (np.arange(0, 24, 2), np.arange(1, 24, 2)):
        block = A[rows]
        counts, squares = (block != 0).sum(axis=0), (block**2).sum(axis=1)
        M, S = {
            "landweber": (1, 1),
            "cimmino": (1 / (12 * squares), 1),
            "cav": (1 / (block**2 @ counts), 1),
            "drop": (1 / squares, 1 / counts),
            "own": (own[0][rows], own[1]),
        }[weighting]
        step = (S * block).T * M
        x = x + 0.8 / abs(np.linalg.eigvals(step @ block)).max() * step @ (b[rows] - block @ x)
    chosen = own if weighting == "own" else weighting
    assert distance(tr.os_sart(A, b, subsets=2, weighting=chosen, relaxation=0.8, iterations=1).x, x) < 1e-3


def test_a_weighting_may_be_a_function_of_the_operator():
    A, b = system(5)
    cimmino = tr.sirt(A, b, weighting=lambda A: (1 / (24 * (A**2).sum(axis=1)), None), iterations=5)
    np.testing.assert_allclose(cimmino.x, tr.sirt(A, b, weighting="cimmino", iterations=5).x)


@quick
@given(seeds, st.booleans())
def test_fista_with_the_prox_of_a_quadratic_gives_tikhonov(seed, momentum):
    A, b = system(seed)
    result = tr.fista(A, b, prox=lambda x, t: x / (1 + 2 * t), momentum=momentum, tolerance=1e-9, iterations=3000)
    assert result.stop_reason == "converged"
    assert distance(result.x, np.linalg.solve(A.T @ A + 2 * np.eye(9), A.T @ b)) < 1e-6


def test_fista_gives_a_denoiser_one_slice_at_a_time():
    problem = tr.simulate(size=16, views=8, noise=0.05)
    options = {"prox": lambda x, step: gaussian_filter(x, 0.5), "constraint": tr.NonNegative(), "iterations": 8}
    stack = tr.fista(problem.geometry, [problem.sinogram, 0 * problem.sinogram], **options).x
    np.testing.assert_allclose(stack[0], tr.fista(problem.geometry, problem.sinogram, **options).x, atol=1e-6)
    assert not stack[1].any() and stack.min() == 0


class Cosines:
    def analyze(self, x):
        return scipy.fft.dctn(x, norm="ortho").ravel()

    def synthesize(self, c):
        return scipy.fft.idctn(c.reshape(16, 16), norm="ortho")


@pytest.mark.parametrize(("solver", "options"), [(tr.siht, {"sparsity": 30}), (tr.iwgp, {"tau": 0.1})])
def test_a_basis_of_ones_own(solver, options):
    problem = tr.simulate(size=16, views=8)
    A = tr.Projector(problem.geometry, dtype=np.float64)
    own, ours = (solver(A, problem.sinogram, basis=basis, iterations=8, **options).x for basis in (Cosines(), "dct"))
    np.testing.assert_allclose(own, ours, atol=1e-8)

    class Stretched(Cosines):
        def analyze(self, x):
            return 2 * super().analyze(x)

    with pytest.raises(tr.InputError, match="Stretched is not orthonormal"):
        solver(A, problem.sinogram, basis=Stretched(), **options)


@pytest.mark.parametrize("share", [1e-2, 1e-3, 1e-4])
def test_iwgp_converges_only_near_its_minimiser(share):
    rng = np.random.default_rng(7)
    geometry = tr.ParallelBeam(angles_deg=np.arange(8) * 22.5 + 3, n_rays=28, shape=20)
    A = tr.system_matrix(geometry, "line")
    b = A @ ((rng.random(400) < 0.15) * rng.uniform(0.5, 1, 400))
    tau, nonneg = share * (A.T @ b).max(), tr.NonNegative()
    result = tr.iwgp(A, b, tau=tau, basis="pixels", shape=(20, 20), constraint=nonneg, iterations=3000)
    minimiser = tr.fista(A, b, prox=lambda x, t: x - tau * t, constraint=nonneg, tolerance=1e-9, iterations=20000)
    assert result.stop_reason == minimiser.stop_reason == "converged" and distance(result.x, minimiser.x) < 0.03


def excess_at_the_stop(problem, **options):
    A, settings = tr.Projector(problem.geometry), {"grazing": 0.05, "reference": problem.image, **options}
    best = tr.sirt(A, problem.sinogram, **settings).history.error.min()
    return tr.sirt(A, problem.sinogram, stop="auto", **settings).history.error[-1] / best - 1


@pytest.mark.parametrize(("weighting", "noise"), [("landweber", 0.01), ("landweber", 0.05), ("cav", 0.1)])
def test_the_automatic_stop_follows_a_line_search_under_bounds(weighting, noise):
    options = {"weighting": weighting, "relaxation": "line", "constraint": tr.NonNegative()}
    assert excess_at_the_stop(tr.head_problem(noise, seed=11), **options) < 0.2


@pytest.mark.parametrize("momentum", [False, True])
def test_the_automatic_stop_waits_while_a_box_helps(momentum):
    problem = tr.simulate(phantom="binary", size=40, views=10, noise=0.01)
    assert excess_at_the_stop(problem, constraint=tr.Box(0, 1), momentum=momentum, iterations=300) < 0.15

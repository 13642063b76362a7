import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import tomorecon as tr
from tomorecon.solvers.rules.relaxation import zeta
from tomorecon.solvers.rules.weighting import WEIGHTINGS

SMALL = tr.simulate(size=12, views=7, n_rays=19, noise=0.02)
A, B = SMALL.matrix.toarray(), SMALL.sinogram.ravel()


def inverse(values):
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def written_weights(name, matrix):
    counts, norms, one = (matrix != 0).sum(axis=0), (matrix**2).sum(axis=1), np.ones(matrix.shape[1])
    return {
        "landweber": (np.ones(len(matrix)), one),
        "cimmino": (inverse(len(matrix) * norms), one),
        "cav": (inverse(matrix**2 @ counts), one),
        "drop": (inverse(norms), inverse(counts)),
        "sart": (inverse(abs(matrix).sum(axis=1)), inverse(abs(matrix).sum(axis=0))),
    }[name]


def test_all_images_of_air_tools(reference):
    stored = np.load(reference / "airtools_sirt.npz")
    matrix = sparse.csr_array((stored["matrix_data"], stored["matrix_indices"], stored["matrix_indptr"]), (1584, 3969))
    names = [name for name in stored if name.endswith(("_free", "_box"))]
    assert len(names) == 60
    for name in names:
        weighting, relaxation, limit = name.split("_")
        result = tr.sirt(
            matrix,
            stored["sinogram"].ravel(),
            weighting=weighting,
            relaxation=relaxation,
            constraint=tr.Box(0, stored["upper"]) if limit == "box" else None,
            iterations=stored["iterations"],
            spectral_radius=stored[f"rho_{weighting}"],
        )
        assert abs(result.x - stored[name].ravel()).max() < 1e-9, name


@pytest.mark.parametrize("name", WEIGHTINGS)
def test_every_kind_of_operator_steps_the_written_formula(name):
    m, s = written_weights(name, A)
    radius = np.linalg.eigvals(s[:, None] * A.T @ (m[:, None] * A)).real.max()
    x = np.zeros(144)
    for _ in range(5):
        x = np.maximum(x + 1.9 / radius * s * (A.T @ (m * (B - A @ x))), 0)
    projector = tr.Projector(SMALL.geometry, "line", dtype=np.float64)
    for operator in (A, sparse.coo_matrix(A), aslinearoperator(A), projector):
        result = tr.sirt(operator, B, weighting=name, constraint=tr.NonNegative(), iterations=5)
        np.testing.assert_allclose(result.x, x, atol=1e-7)
    assert result.history.residual[-1] == pytest.approx(np.linalg.norm(B - A @ x) / np.linalg.norm(B))
    single = tr.sirt(
        tr.Projector(SMALL.geometry, "line"), SMALL.sinogram, weighting=name, constraint=tr.Box(0), iterations=5
    )
    np.testing.assert_allclose(single.x, x.reshape(12, 12), atol=1e-4)


@pytest.mark.parametrize("name", WEIGHTINGS)
def test_a_signed_matrix_converges(name):
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(40, 8)), rng.normal(size=8)
    np.testing.assert_allclose(
        tr.sirt(aslinearoperator(matrix), matrix @ x, weighting=name, iterations=400).x, x, atol=1e-6
    )


def test_own_weights_may_be_full_matrices():
    rng = np.random.default_rng(0)
    root = np.eye(len(B)) + 0.02 * rng.normal(size=(len(B),) * 2)
    m, s, x = root @ root.T, rng.uniform(0.5, 2, 144), np.zeros(144)
    radius = np.linalg.eigvals(s[:, None] * A.T @ m @ A).real.max()
    for _ in range(4):
        r = B - A @ x
        g = A.T @ m @ r
        x = x + min(r @ m @ r / (g @ (s * g)), 2 / radius) * s * g
    for pair in ((m, s), (aslinearoperator(m), sparse.diags_array(s))):
        np.testing.assert_allclose(tr.sirt(A, B, weighting=pair, relaxation="optimal", iterations=4).x, x, atol=1e-7)
    with pytest.raises(tr.InputError, match="symmetric"):
        tr.sirt(A, B, weighting=(np.triu(np.ones_like(m)), None))


@pytest.mark.parametrize(("k", "root"), [(2, 1 / 3), (3, 0.5582575695), (4, 0.6719065379), (30, 0.9578395071)])
def test_zeta(k, root):
    assert zeta(k) == pytest.approx(root, abs=1e-10)


def test_zeta_far_out():
    k, z = 100_000, zeta(100_000)
    assert z < 1 and (2 * k - 1) * z ** (k - 1) == pytest.approx(np.sum(z ** np.arange(k - 1)), rel=1e-9)


def test_a_rule_of_ones_own():
    result = tr.sirt(A, B, relaxation=lambda state: 1 / (state.k + 1) / state.spectral_radius, iterations=3)
    np.testing.assert_allclose(result.history.relaxation, [1, 1 / 2, 1 / 3])


def test_momentum_is_nesterovs_and_restarts():
    rng = np.random.default_rng(0)
    matrix, data = rng.random((30, 6)), rng.random(30)
    m, s = written_weights("sart", matrix)
    x = before = np.zeros(6)
    t, beta, last, restarts = 1, 0, np.inf, 0
    for _ in range(40):
        y = x + beta * (x - before)
        before, x = x, np.maximum(y + s * (matrix.T @ (m * (data - matrix @ y))), 0)
        misfit = m @ (data - matrix @ x) ** 2
        if misfit > last:
            t, restarts = 1, restarts + 1
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        beta, t, last = (t - 1) / following, following, misfit
    assert restarts > 0
    np.testing.assert_allclose(tr.sirt(matrix, data, momentum=True, constraint=tr.NonNegative(), iterations=40).x, x)


@pytest.mark.parametrize("name", WEIGHTINGS)
def test_a_ray_of_no_weight_is_a_row_removed(name):
    kept = np.random.default_rng(0).random(len(B)) < 0.8
    masked = tr.sirt(A, np.where(kept, B, np.nan), weighting=name, ray_weights=kept, iterations=6)
    removed = tr.sirt(A[kept], B[kept], weighting=name, iterations=6)
    np.testing.assert_allclose(masked.x, removed.x, atol=1e-9)
    np.testing.assert_allclose(masked.history.relaxation, removed.history.relaxation)


def test_ray_weights_give_weighted_least_squares():
    rng = np.random.default_rng(0)
    matrix, data, w = rng.normal(size=(30, 4)), rng.normal(size=30), rng.uniform(0.1, 3, 30)
    expected = np.linalg.solve(matrix.T @ (w[:, None] * matrix), matrix.T @ (w * data))
    np.testing.assert_allclose(tr.sirt(matrix, data, weighting="landweber", ray_weights=w, iterations=300).x, expected)


@pytest.mark.parametrize(("relaxation", "iterations"), [(2.2, 5), (2.05, 500), (50, 1000), (1e300, 9)])
def test_divergence_is_never_a_success(relaxation, iterations):
    with pytest.warns(tr.TomoreconWarning, match="diverged"):
        result = tr.sirt(A, B, relaxation=relaxation, iterations=iterations, stop="change")
    assert result.stop_reason == "diverged" and np.isfinite(result.x).all()


@pytest.mark.parametrize("iterations", [2, 5, 40])
@pytest.mark.parametrize(
    "options",
    [
        {"relaxation": 5, "constraint": tr.NonNegative()},
        {"relaxation": 50, "constraint": tr.Box(0, 1), "stop": "auto"},
        {"relaxation": lambda state: 9, "constraint": tr.NonNegative()},
        {"relaxation": 2.5, "momentum": True, "stop": "auto"},
    ],
)
def test_divergence_that_a_constraint_or_a_stop_would_hide(options, iterations):
    with pytest.warns(tr.TomoreconWarning, match="diverged"):
        assert tr.sirt(A, B, iterations=iterations, **options).stop_reason == "diverged"


def test_momentum_halves_the_safe_step():
    with pytest.warns(tr.TomoreconWarning, match="diverged"):
        tr.sirt(A, B, relaxation=1.9, momentum=True, stop="auto")


@pytest.mark.parametrize("stop", ["auto", "ncp", "discrepancy:0.05", "monotone-error:0.05"])
def test_no_rule_is_fooled_by_the_oscillation_of_the_default_step(stop):
    problem = tr.head_problem(noise=0.05)
    errors = [
        tr.sirt(problem.matrix, problem.sinogram, stop=each, reference=problem.image).history.error
        for each in (stop, None)
    ]
    assert errors[0][-1] < 1.1 * errors[1].min()


def test_a_constraint_far_from_the_data_is_no_divergence():
    assert tr.sirt(A, B, constraint=tr.Box(50, 60), iterations=5).stop_reason == "iterations"


def test_the_papers_tables():
    script = runpy.run_path(Path(__file__).parents[2] / "scripts" / "papers" / "sirt_paper.py")
    ours = script["compute"]()
    # From an independent NumPy implementation: clean free, clean >= 0, noisy free, noisy >= 0.
    independent = [
        [0.252, 0.235, 0.265, 0.246],
        [0.229, 0.201, 0.261, 0.217],
        [0.229, 0.201, 0.261, 0.218],
        [0.239, 0.213, 0.271, 0.228],
        [0.203, 0.099, 0.245, 0.169],
        [0.199, 0.093, 0.265, 0.167],
        [0.199, 0.093, 0.265, 0.168],
        [0.212, 0.117, 0.274, 0.182],
    ]
    for (rule, method), expected in zip(itertools.product(ours, script["METHODS"]), independent, strict=True):
        cells = np.array(ours[rule][method])
        np.testing.assert_allclose(cells[[0, 1, 3, 4]], expected, atol=0.01)
        assert (cells - script["PAPER"][rule][method]).max() <= 0.03

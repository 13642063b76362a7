import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import tomorecon as tr


def problem(rows=128, columns=512, count=12, seed=0):
    rng = np.random.default_rng(seed)
    A, x = np.linalg.qr(rng.normal(size=(columns, rows)))[0].T, np.zeros(columns)
    x[rng.choice(columns, count, replace=False)] = rng.choice([-1, 1], count)
    return A, A @ x + 0.01 * rng.normal(size=rows), x


def split_objective(A, b, tau):
    def value_and_gradient(z):
        residual = b - A @ np.subtract(*z.reshape(2, -1))
        pull = A.T @ residual
        return residual @ residual / 2 + tau * z.sum(), np.concatenate([tau - pull, tau + pull])

    return value_and_gradient


def least_objective(A, b, tau, lower=-np.inf, upper=np.inf):
    n, options = A.shape[1], {"ftol": 0, "gtol": 1e-11}
    bounds = [(0, upper)] * n + [(0, -lower)] * n
    return minimize(split_objective(A, b, tau), np.zeros(2 * n), jac=True, bounds=bounds, options=options).fun


@pytest.mark.parametrize(
    "rule",
    [{}, {"threshold_level": 1}, {"threshold": "stomp"}, {"threshold": "stomp", "threshold_level": 100}],
    ids=str,
)
def test_every_rule_reaches_the_lasso_minimum(rule):
    A, b, _ = problem()
    tau = 0.005 * abs(A.T @ b).max()
    result = tr.iwgp(A, b, tau=tau, **rule)
    reached = np.sum((b - A @ result.x) ** 2) / 2 + tau * abs(result.x).sum()
    assert result.stop_reason == "converged"
    assert reached == pytest.approx(least_objective(A, b, tau), rel=1e-6)
    assert result.history.objective[-1] == pytest.approx(reached)


@pytest.mark.parametrize("rule", ["weak", "stomp"])
def test_the_first_step_moves_only_the_entries_above_the_threshold(rule):
    A, b, _ = problem()
    sizes = abs(A.T @ b)
    level = 0.5 * sizes.max() if rule == "weak" else np.linalg.norm(b) / np.sqrt(128)
    seen = tr.iwgp(A, b, tau=0.01, threshold=rule, threshold_level=0.5 if rule == "weak" else 1, iterations=1)
    np.testing.assert_array_equal(seen.x != 0, sizes >= level)


@settings(max_examples=12)
@given(seed=st.integers(0, 999), share=st.floats(0.01, 1.5), scale=st.sampled_from([1e-3, 1, 1e3]))
def test_converged_means_that_the_optimality_conditions_hold(seed, share, scale):
    rng = np.random.default_rng(seed)
    A, b = scale * rng.normal(size=(12, 20)) * rng.uniform(0.3, 3, 20), rng.normal(size=12)
    tau = share * abs(A.T @ b).max()
    result = tr.iwgp(A, b, tau=tau, tolerance=1e-8, iterations=50_000)  # the worst known takes 9,580
    pull, used = A.T @ (b - A @ result.x) / tau, abs(result.x) > 1e-6 * abs(result.x).max()
    assert result.stop_reason == "converged" and abs(pull).max() < 1.001
    np.testing.assert_allclose(pull[used], np.sign(result.x[used]), atol=1e-3)
    assert result.history.objective.max() <= b @ b / 2 * (1 + 1e-12)


@pytest.mark.parametrize("constraint", [tr.Box(-0.2, 0.5), lambda x: np.clip(x, -0.2, 0.5)])
def test_bounds_give_the_bounded_minimum(constraint):
    A, b, _ = problem(40, 60, 6)
    result = tr.iwgp(A, b, tau=0.01, constraint=constraint, tolerance=1e-8)
    assert result.history.objective[-1] == pytest.approx(least_objective(A, b, 0.01, -0.2, 0.5), rel=1e-6)


def test_bounds_on_pixels_with_sparsity_in_a_basis_give_the_minimum():
    A, b, _ = problem(24, 36, 8)
    synthesis = np.array([tr.DCT().synthesize(unit.reshape(6, 6)).ravel() for unit in np.eye(36)]).T
    pixels = np.hstack([synthesis, -synthesis])
    least = minimize(
        split_objective(A @ synthesis, b, 0.02),
        np.zeros(72),
        jac=True,
        bounds=[(0, None)] * 72,
        constraints={"type": "ineq", "fun": lambda z: pixels @ z, "jac": lambda z: pixels},
        options={"ftol": 1e-13, "maxiter": 500},
    ).fun
    result = tr.iwgp(A, b, tau=0.02, basis="dct", constraint=tr.NonNegative(), tolerance=1e-7, iterations=5000)
    assert result.stop_reason == "converged" and result.x.min() >= 0
    assert result.history.objective[-1] == pytest.approx(least, rel=1e-5)


def test_debiasing_is_least_squares_on_the_support():
    A, b, x = problem()
    plain, refitted = (tr.iwgp(A, b, tau=0.02, debias=debias).x for debias in (False, True))
    used = abs(plain) > 1e-6
    np.testing.assert_allclose(refitted[used], np.linalg.lstsq(A[:, used], b)[0], atol=1e-4)
    assert np.linalg.norm(refitted - x) < np.linalg.norm(plain - x) / 2
    with pytest.warns(tr.TomoreconWarning, match="not debiased"):
        tr.iwgp(A, b, tau=0.02, debias=True, iterations=3)


def test_a_plain_vector_gets_the_papers_tau():
    A, b, _ = problem()
    assert tr.iwgp(A, b, iterations=1).parameters["tau"] == pytest.approx(0.005 * abs(A.T @ b).max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": -1}, "tau must be at least 0"),
        ({"threshold": "hard"}, "Unknown threshold rule"),
        ({"threshold_level": 2}, "at most 1"),
        ({"debias": True, "basis": "dct", "constraint": tr.NonNegative()}, "debias"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.iwgp(np.eye(4), np.ones(4), **options)

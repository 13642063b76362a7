import numpy as np
import pytest

import tomorecon as tr


def problem(rows, columns, count, seed=0):
    rng = np.random.default_rng(seed)
    A, x = np.linalg.qr(rng.normal(size=(columns, rows)))[0].T, np.zeros(columns)
    x[rng.choice(columns, count, replace=False)] = rng.choice([-1, 1], count)
    return A, A @ x, x


@pytest.mark.parametrize("g", [0.5, 2, 7])
def test_it_steps_the_written_formula(g):
    A, b, _ = problem(30, 60, 9)
    x = before = np.zeros(60)
    for k in range(1, 9):
        mu, omega = 0, (4 * g + 2) / (4 * g + 1)
        if k > 1:
            below = (k + 2 * g - 1) * (2 * k + 4 * g - 1)
            mu = (k - 1) * (2 * k - 3) * (2 * k + 2 * g - 1) / (below * (2 * k + 2 * g - 3))
            omega = 4 * (2 * k + 2 * g - 1) * (k + g - 1) / below
        before, x = x, x + mu * (x - before) + omega * A.T @ (b - A @ x)
        x[np.argsort(abs(x))[:-9]] = 0
    np.testing.assert_allclose(tr.siht(A, b, sparsity=9, gamma=g, iterations=8).x, x, atol=1e-10)


def test_it_recovers_80_spikes_from_256_measurements():
    solved = []
    for seed in range(10):
        A, b, x = problem(256, 512, 80, seed)
        result = tr.siht(A, b, sparsity=80)
        if np.linalg.norm(result.x - x) < 1e-2:
            assert result.stop_reason == "converged" and result.history.residual[-1] <= 1e-5
            solved.append(result.iterations)
    assert len(solved) >= 9 and np.median(solved) <= 35


def test_it_scales_the_operator_and_needs_no_sparsity():
    A, b, x = problem(64, 128, 8)
    result = tr.siht(300 * A, 300 * b)
    np.testing.assert_allclose(result.x, x, atol=1e-3)
    assert 8 <= result.parameters["sparsity"] < 32


def test_with_noise_it_settles_on_the_least_squares_fit():
    A, b, x = problem(64, 128, 8)
    b = b + 0.01 * np.random.default_rng(1).normal(size=64)
    result = tr.siht(A, b, sparsity=8)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(result.x[x != 0], np.linalg.lstsq(A[:, x != 0], b)[0], atol=1e-4)


def test_too_large_a_sparsity_does_not_make_it_diverge():
    A, b, x = problem(128, 256, 15)
    result = tr.siht(A, b + 0.01 * np.random.default_rng(1).normal(size=128), sparsity=60)
    assert result.stop_reason == "converged" and np.linalg.norm(result.x - x) < 0.5 * np.linalg.norm(x)


def test_a_sparse_image_is_recovered_in_its_basis():
    A, _, c = problem(100, 15 * 13, 10)
    image = tr.Wavelet("db2").synthesize(c.reshape(15, 13)).ravel()
    np.testing.assert_allclose(tr.siht(A, A @ image, sparsity=10, basis="db2", shape=(15, 13)).x, image, atol=1e-3)


def test_no_place_goes_to_a_pixel_that_the_constraint_removes():
    result = tr.siht(np.eye(4), [-9, 3, 1, 2], sparsity=2, constraint=tr.Box(0, 1.5))
    assert result.x.tolist() == [0, 1.5, 0, 1.5]


def test_ties_keep_exactly_the_sparsity():
    assert np.count_nonzero(tr.siht(np.eye(6), np.ones(6), sparsity=4, iterations=1).x) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sparsity": 5}, "only 4 unknowns"), ({"sparsity": 0.5}, "whole number"), ({"gamma": 0}, "gamma")],
)
def test_bad_input(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.siht(np.eye(4), np.ones(4), **options)

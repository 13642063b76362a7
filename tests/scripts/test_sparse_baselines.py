import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tomorecon as tr

base = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "papers" / "sparse_baselines.py")))


def problem(rows, columns, count, seed=0):
    rng = np.random.default_rng(seed)
    A, x = base.orthonormal_rows(rows, columns, rng), base.spikes(columns, count, rng)
    return A, A @ x, x


def test_the_rows_are_orthonormal():
    A, _, _ = problem(20, 50, 1)
    np.testing.assert_allclose(A @ A.T, np.eye(20), atol=1e-12)


@pytest.mark.parametrize("name", ["iht", "grades", "omp", "stomp", "romp"])
def test_sparse_solvers_recover_spikes(name):
    A, b, x = problem(128, 256, 8)
    np.testing.assert_allclose(getattr(base, name)(A, b, 8)[0], x, atol=1e-4)


@pytest.mark.parametrize("name", ["ist", "fista", "sparsa", "gpsr_basic", "gpsr_bb"])
def test_lasso_solvers_meet_the_optimality_conditions(name):
    A, b, _ = problem(64, 128, 8)
    x, _ = getattr(base, name)(A, b, 0.01, tolerance=1e-8)
    pull, used = A.T @ (b - A @ x) / 0.01, abs(x) > 1e-6
    assert abs(pull).max() < 1.0001
    np.testing.assert_allclose(pull[used], np.sign(x[used]), atol=1e-4)


def test_the_papers_methods_need_fewer_iterations_than_their_rivals():
    A, b, _ = problem(256, 512, 60)
    assert 2 * tr.siht(A, b, sparsity=60).iterations <= base.iht(A, b, 60)[1]
    A, b, _ = problem(256, 1024, 25)
    b, tau = b + 0.01 * np.random.default_rng(1).normal(size=256), 0.005 * abs(A.T @ b).max()
    assert 3 * tr.iwgp(A, b, tau=tau).iterations <= base.gpsr_bb(A, b, tau)[1]

"""The methods with which the SIHT and IWGP papers compare, and their test problems.

They are written for dense matrices with ``‖A‖ <= 1``, start from zero unless told otherwise, and return
``(x, iterations)``. Each family shares one stopping test, which is the one that `tomorecon` uses.
"""

import argparse
import time
from collections import deque
from pathlib import Path

import numpy as np
from scipy.linalg import solve_triangular


def orthonormal_rows(rows, columns, rng):
    """Return a Gaussian matrix whose rows have been made orthonormal."""
    matrix = rng.standard_normal((rows, columns))
    return np.ascontiguousarray(solve_triangular(np.linalg.cholesky(matrix @ matrix.T), matrix, lower=True))


def spikes(length, count, rng, gaussian=False):
    """Return a vector with `count` entries of ±1, or Gaussian ones, at random places."""
    x = np.zeros(length)
    x[rng.choice(length, count, replace=False)] = rng.standard_normal(count) if gaussian else rng.choice([-1, 1], count)
    return x


def timed(function, *arguments):
    """Return what the call returns, followed by its seconds."""
    start = time.perf_counter()
    return *function(*arguments), time.perf_counter() - start


def command_line(description, experiments):
    """Run the experiments that the user names. Each is called with ``(quick, folder)``."""
    names = {experiment.__name__: experiment for experiment in experiments}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="smaller problems and fewer trials")
    parser.add_argument("-o", "--output", type=Path, default=Path("out"), metavar="DIR")
    parser.add_argument("--only", choices=names, help="run one experiment")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in [options.only] if options.only else names:
        print(f"\n{names[name].__doc__}")
        names[name](options.quick, options.output)


def plot(path, xlabel, ylabel, xs, curves, log=False):
    """Draw one line for each entry of `curves`, and print the same values as a table."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, values), marker in zip(curves.items(), "osv^Dx", strict=False):
        axes.plot(xs, values, marker=marker, markersize=4, label=name)
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    axes.legend()
    figure.savefig(path, dpi=120)
    print(f"{ylabel}, in {path}\n{xlabel:>14}", *(f"{name:>20}" for name in curves))
    for index in range(0, len(xs), 1 + len(xs) // 25):
        print(f"{xs[index]:14}", *(f"{values[index]:20.3g}" for values in curves.values()), flush=True)


# Hard thresholding: stop at ‖r‖ <= 1e-5 ‖b‖.


def _fits(residual, b):
    return residual @ residual <= 1e-10 * (b @ b)


def iht(A, b, sparsity, *, step=1.0, iterations=500, callback=None):
    """Iterative hard thresholding."""
    x, residual, k = np.zeros(A.shape[1]), b, 0
    while k < iterations and not _fits(residual, b):
        x = x + step * (A.T @ residual)
        x[np.argpartition(-abs(x), sparsity - 1)[sparsity:]] = 0
        residual, k = b - A @ x, k + 1
        if callback:
            callback(k, x)
    return x, k


def grades(A, b, sparsity, **options):
    """Gradient descent with sparsification: IHT with the step 3/4."""
    return iht(A, b, sparsity, step=0.75, **options)


# Greedy pursuits: add columns, fit them by least squares, and stop as above.


def _pursue(A, b, select, most_columns, most_stages):
    most_columns = min(most_columns, len(b))
    # The QR factors of the chosen columns grow with them, so that no fit starts afresh.
    q, r = np.zeros((most_columns, len(b))), np.zeros((most_columns, most_columns))
    support, residual, stages = [], b, 0
    while stages < most_stages and len(support) < most_columns and not _fits(residual, b):
        sizes = abs(A.T @ residual)
        sizes[support] = 0
        chosen = select(sizes, residual)[: most_columns - len(support)]
        if len(chosen) == 0:
            break
        old, new, columns = len(support), len(support) + len(chosen), A[:, chosen]
        r[:old, old:new] = q[:old] @ columns
        fresh, r[old:new, old:new] = np.linalg.qr(columns - q[:old].T @ r[:old, old:new])
        q[old:new], residual = fresh.T, residual - fresh @ (fresh.T @ residual)
        support, stages = [*support, *chosen], stages + 1
    x, count = np.zeros(A.shape[1]), len(support)
    x[support] = solve_triangular(r[:count, :count], q[:count] @ b)
    return x, stages


def omp(A, b, sparsity):
    """Orthogonal matching pursuit: the best column at each of `sparsity` stages."""
    return _pursue(A, b, lambda sizes, _: [sizes.argmax()], sparsity, sparsity)


def stomp(A, b, sparsity=None, *, t=2.5, stages=30):
    """Stagewise OMP: every column, scaled to length 1, whose correlation exceeds ``t ‖r‖ / √m``."""
    norms = np.sqrt(np.einsum("ij,ij->j", A, A))

    def select(sizes, residual):
        return np.flatnonzero(sizes > norms * t * np.linalg.norm(residual) / np.sqrt(len(b)))

    return _pursue(A, b, select, len(b), stages)


def romp(A, b, sparsity):
    """Regularised OMP: among the `sparsity` best columns, the strongest group within a factor of 2."""

    def select(sizes, _):
        best = np.argsort(-sizes)[:sparsity]
        ends = np.searchsorted(-sizes[best], -sizes[best] / 2, side="right")
        energy = np.concatenate([[0], np.cumsum(sizes[best] ** 2)])
        first = np.argmax(energy[ends] - energy[:-1])
        return best[first : ends[first]]

    return _pursue(A, b, select, 2 * sparsity, sparsity)


# Minimisers of ½ ‖b - A x‖² + τ ‖x‖₁: stop when a unit step would move x by at most `tolerance` of its norm.


def objective(A, b, tau, x):
    """Return ``½ ‖b - A x‖² + τ ‖x‖₁``."""
    return np.sum((b - A @ x) ** 2) / 2 + tau * abs(x).sum()


def _soft(x, level):
    return x - np.clip(x, -level, level)


def _lasso(steps):
    """Make a solver from a generator of ``(x, Aᵀ r)``."""

    def solve(A, b, tau, *, x0=None, tolerance=1e-6, iterations=5000, callback=None, **options):
        x = np.zeros(A.shape[1]) if x0 is None else x0
        stream = steps(A, b, tau, x, **options)
        next(stream)  # the start
        for k in range(1, iterations + 1):
            x, pull = next(stream)
            if callback:
                callback(k, x)
            if not np.linalg.norm(_soft(x + pull, tau) - x) > tolerance * np.linalg.norm(x):
                break
        return x, k

    solve.__doc__ = steps.__doc__
    return solve


@_lasso
def ist(A, b, tau, x):
    """Iterative soft thresholding."""
    while True:
        pull = A.T @ (b - A @ x)
        yield x, pull
        x = _soft(x + pull, tau)


@_lasso
def fista(A, b, tau, x):
    """IST with Nesterov's momentum."""
    t, beta, before = 1.0, 0.0, 0.0
    while True:
        pull = A.T @ (b - A @ x)
        yield x, pull
        point = x + pull  # affine in x, so it can be extrapolated in place of x
        x, before = _soft(point + beta * (point - before), tau), point
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        t, beta = following, (t - 1) / following


@_lasso
def sparsa(A, b, tau, x):
    """Soft thresholding with Barzilai-Borwein steps, halved until they beat a recent objective."""
    residual, step, recent = b - A @ x, 1.0, deque([objective(A, b, tau, x)], maxlen=5)
    while True:
        pull = A.T @ residual
        yield x, pull
        while True:
            move = _soft(x + step * pull, step * tau) - x
            change = A @ move
            value = np.sum((residual - change) ** 2) / 2 + tau * abs(x + move).sum()
            if value <= max(recent) - 1e-5 * (move @ move) / step or step <= 1:
                break
            step /= 2
        recent.append(value)
        x, residual, step = x + move, residual - change, _step(move, change)


def _step(move, change):
    return min(move @ move / (change @ change), 1e30) if change.any() else 1.0


def _split(x):
    return np.maximum([x, -x], 0)


@_lasso
def gpsr_basic(A, b, tau, x):
    """Gradient projection on ``x = u - v``, backtracking from the best step along the free gradient."""
    residual = b - A @ x
    while True:
        pull = A.T @ residual
        yield x, pull
        z, gradient = _split(x), np.array([tau - pull, tau + pull])
        free = np.where((z > 0) | (gradient < 0), gradient, 0)
        step = _step(free.ravel(), A @ (free[0] - free[1]))
        while True:
            move = np.maximum(z - step * gradient, 0) - z
            change, slope = A @ (move[0] - move[1]), np.vdot(gradient, move)
            if slope + change @ change / 2 <= 0.1 * slope:
                break
            step /= 2
        x, residual = x + move[0] - move[1], residual - change


@_lasso
def gpsr_bb(A, b, tau, x, monotone=True):
    """Gradient projection with Barzilai-Borwein steps. Unless `monotone`, nothing keeps it from diverging."""
    residual, step = b - A @ x, 1.0
    while True:
        pull = A.T @ residual
        yield x, pull
        z, gradient = _split(x), np.array([tau - pull, tau + pull])
        move = np.maximum(z - step * gradient, 0) - z
        change = A @ (move[0] - move[1])
        share = min(-np.vdot(gradient, move) / (change @ change), 1) if monotone and change.any() else 1
        x, residual = x + share * (move[0] - move[1]), residual - share * change
        step = _step(move.ravel(), change)

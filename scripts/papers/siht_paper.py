"""The experiments of Zhou, Feng and Jing, "Sparse Recovery by Semi-Iterative Hard Thresholding Algorithm"."""

from functools import partial

import numpy as np
import sparse_baselines as base

import tomorecon as tr


def siht(A, b, sparsity, **options):
    result = tr.siht(A, b, sparsity=sparsity, **options)
    return result.x, result.iterations


def continued(method, A, b, sparsity, callback=None):
    """Run an ℓ₁ method as τ falls to 1e-5 ‖Aᵀb‖∞, where its bias no longer counts. The paper gives no τ."""
    x, total = None, 0
    for tau in abs(A.T @ b).max() * np.logspace(-1, -5, 5):
        x, count = method(A, b, tau, x0=x, tolerance=tau / 100, iterations=200, callback=callback)
        total += count
    return x, total


METHODS = {
    "SIHT": siht,
    "IHT": base.iht,
    "GraDeS": base.grades,
    "FISTA": partial(continued, base.fista),
    "SpaRSA": partial(continued, base.sparsa),
}


def problems(rows, columns, sparsity, trials, gaussian=False):
    rng = np.random.default_rng([rows, columns, sparsity])
    for _ in range(trials):
        A, x = base.orthonormal_rows(rows, columns, rng), base.spikes(columns, sparsity, rng, gaussian)
        yield A, A @ x, x


def exact(found, x):
    return np.linalg.norm(found - x) < 1e-2


def gamma(quick, folder):
    """The choice of γ (Figure 1). Every iteration costs the same, so they stand in for the time."""
    gammas, curves = range(2, 21), {}
    for size in [(256, 512, 30), (256, 512, 60)] + ([] if quick else [(512, 1024, 20), (512, 2048, 80)]):
        counts = [
            [siht(A, b, size[2], gamma=value)[1] for value in gammas] for A, b, _ in problems(*size, 2 if quick else 20)
        ]
        curves["/".join(map(str, size))] = np.median(counts, axis=0)
    base.plot(folder / "siht-gamma.png", "γ", "median iterations", gammas, curves)


def recovery(quick, folder):
    """Exact recoveries of ±1 spikes from 256 × 512 (Figure 2)."""
    levels, trials = ([40, 80, 120], 3) if quick else (range(40, 129, 8), 50)
    rates, counts = ({name: [] for name in METHODS} for _ in range(2))
    for sparsity in levels:
        cases = list(problems(256, 512, sparsity, trials))
        for name, method in METHODS.items():
            runs = [(*method(A, b, sparsity), x) for A, b, x in cases]
            solved = [count for found, count, x in runs if exact(found, x)]
            rates[name].append(len(solved) / trials)
            counts[name].append(np.median(solved) if solved else np.nan)
    base.plot(folder / "siht-recovery.png", "sparsity", "share recovered", levels, rates)
    base.plot(folder / "siht-iterations.png", "sparsity", "median iterations to recover", levels, counts, True)


def convergence(quick, folder):
    """The error at each iteration for 512 × 1024 with 20 non-zeros (Figures 4 and 5)."""
    steps = range(1, 61)
    for kind in ("spikes", "gaussian"):
        curves = {name: [] for name in METHODS}
        for A, b, x in problems(512, 1024, 20, 1 if quick else 20, kind == "gaussian"):
            for name, method in METHODS.items():
                iterates = []
                method(A, b, 20, callback=lambda _, found, keep=iterates.append: keep(found))
                errors = np.linalg.norm(np.array(iterates) - x, axis=1)
                curves[name].append([errors[min(k, len(errors)) - 1] for k in steps])
        medians = {name: np.median(values, axis=0) for name, values in curves.items()}
        base.plot(folder / f"siht-convergence-{kind}.png", "iteration", "median error", steps, medians, True)


def table(quick, folder):
    """Seconds (and iterations) to recover ±1 spikes, or ∞ on failure (Table 1)."""
    methods = {"OMP": base.omp, "StOMP": base.stomp, "ROMP": base.romp}
    methods |= {name: METHODS[name] for name in ("IHT", "GraDeS", "SIHT")}
    sizes = [
        (3000, 8000, 500),
        (3000, 10000, 300),
        (3000, 10000, 600),
        (3000, 10000, 1050),
        (4000, 10000, 500),
    ]
    siht(np.eye(2), np.ones(2), 2)  # load the compiled code before timing
    print(" " * 18, *(f"{name:>13}" for name in methods))
    for size in sizes:
        rows, columns, sparsity = (value // 10 if quick else value for value in size)
        ((A, b, x),) = problems(rows, columns, sparsity, 1)
        runs = [base.timed(method, A, b, sparsity) for method in methods.values()]
        cells = [f"{seconds:.3f} ({count})" if exact(found, x) else "∞" for found, count, seconds in runs]
        print(f"{rows:5} {columns:6} {sparsity:5}", *(f"{cell:>13}" for cell in cells), flush=True)


if __name__ == "__main__":
    base.command_line(__doc__, [gamma, recovery, convergence, table])

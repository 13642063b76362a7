"""Experiments of Deng et al., "Iterative Weighted Gradient Projection for Sparse Reconstruction"."""

from functools import partial

import numpy as np
import sparse_baselines as base

import tomorecon as tr


def iwgp(A, b, tau, **options):
    result = tr.iwgp(A, b, tau=tau, iterations=5000, **options)
    return result.x, result.iterations


METHODS = {
    "IWGP": iwgp,
    "GPSR-BB monotone": base.gpsr_bb,
    "GPSR-Basic": base.gpsr_basic,
    "IST": base.ist,
}


def problems(rows, columns, sparsity, trials):
    """Yield ``A, b, τ, x``: ±1 spikes with noise of variance 1e-4. The trials share one matrix."""
    rng = np.random.default_rng([rows, columns, sparsity])
    A = base.orthonormal_rows(rows, columns, rng)
    iwgp(np.eye(2), np.ones(2), 0.1)  # load the compiled code before timing
    for _ in range(trials):
        x = base.spikes(columns, sparsity, rng)
        b = A @ x + 0.01 * rng.standard_normal(rows)
        yield A, b, 0.005 * abs(A.T @ b).max(), x


def table(quick, folder):
    """Medians over the trials (Table 1). The gap is the worst relative excess over the least objective."""
    methods = METHODS | {
        "GPSR-BB non-monotone": partial(base.gpsr_bb, monotone=False, iterations=1500),
        "SpaRSA": base.sparsa,
        "IWGP, stomp rule": partial(iwgp, threshold="stomp"),
    }
    size, rows = (256, 1024, 25, 2) if quick else (1024, 4096, 100, 9), {name: [] for name in methods}
    for A, b, tau, x in problems(*size):
        least = base.objective(A, b, tau, base.sparsa(A, b, tau, tolerance=1e-11)[0])
        for name, method in methods.items():
            found, count, seconds = base.timed(method, A, b, tau)
            gap = base.objective(A, b, tau, found) / least - 1
            rows[name].append([seconds, count, np.mean((found - x) ** 2), gap])
    print("{} × {}, {} spikes, {} trials".format(*size))
    print(f"{'':22}{'seconds':>9}{'÷ IWGP':>8}{'iterations':>12}{'MSE':>10}{'gap':>10}{'unsolved':>10}")
    for name, values in rows.items():
        (seconds, count, error, _), gaps = np.median(values, axis=0), np.array(values)[:, 3]
        ratio, unsolved = seconds / np.median(rows["IWGP"], axis=0)[0], np.count_nonzero(~(gaps < 1e-4))
        print(f"{name:22}{seconds:9.3f}{ratio:8.1f}{count:12.0f}{error:10.2e}{gaps.max():10.1e}{unsolved:10}")


def sweep(path, label, values, sizes, trials):
    seconds, counts = ({name: [] for name in METHODS} for _ in range(2))
    for size in sizes:
        cases = list(problems(*size, trials))
        for name, method in METHODS.items():
            count, time = np.median([base.timed(method, *case[:3])[1:] for case in cases], axis=0)
            counts[name].append(count)
            seconds[name].append(time)
    base.plot(f"{path}.png", label, "median seconds", values, seconds, log=True)
    base.plot(f"{path}-iterations.png", label, "median iterations", values, counts, log=True)


def sparsity(quick, folder):
    """Time against the number of spikes (Figure 3)."""
    shape, values = ((128, 512), [6, 12, 24]) if quick else ((1024, 4096), [50, 100, 150, 200])
    sweep(folder / "iwgp-sparsity", "spikes", values, [(*shape, each) for each in values], 1 if quick else 3)


def measurements(quick, folder):
    """Time against the number of measurements (Figure 4)."""
    rest, values = ((512, 12), [96, 128, 192]) if quick else ((4096, 100), [768, 1024, 1536, 2048])
    sizes = [(each, *rest) for each in values]
    sweep(folder / "iwgp-measurements", "measurements", values, sizes, 1 if quick else 3)


if __name__ == "__main__":
    base.command_line(__doc__, [table, sparsity, measurements])

"""Print both tables of Nikazad and Mirzapour, with our figure beside theirs.

Each cell is the smallest relative error within 40 iterations on the head problem. Noisy cells are means of 10 seeds.
"""

import time

import numpy as np

import tomorecon as tr

METHODS = ("landweber", "cimmino", "cav", "drop")
CONSTRAINTS = {"free": None, "≥ 0": tr.NonNegative(), "[0, 1]": tr.Box(0, 1)}
SEEDS = 10
# For each rule and method, the paper's cells: free, ≥ 0 and [0, 1] on clean data, then the same at 5% noise.
PAPER = {
    "psi2": {
        "landweber": (0.2623, 0.2571, 0.2571, 0.2713, 0.2621, 0.2621),
        "cimmino": (0.2338, 0.2218, 0.2218, 0.2686, 0.2316, 0.2316),
        "cav": (0.2207, 0.2014, 0.2014, 0.2665, 0.2157, 0.2157),
        "drop": (0.2379, 0.2379, 0.2379, 0.2665, 0.2157, 0.2157),
    },
    "optimal": {
        "landweber": (0.2005, 0.1642, 0.1642, 0.2488, 0.2022, 0.2022),
        "cimmino": (0.1902, 0.1424, 0.1424, 0.2757, 0.1975, 0.1975),
        "cav": (0.1903, 0.1425, 0.1425, 0.2756, 0.1974, 0.1974),
        "drop": (0.1902, 0.1424, 0.1424, 0.2757, 0.1975, 0.1975),
    },
}


def compute() -> dict[str, dict[str, list[float]]]:
    """Return our cells, laid out like `PAPER`."""
    clean = tr.head_problem()
    # Slices are separate problems, so one stack holds the clean data and every noisy draw.
    stack = [clean.sinogram, *(tr.head_problem(noise=0.05, seed=seed).sinogram for seed in range(SEEDS))]
    projector = tr.Projector(clean.geometry, "line", dtype=np.float64)

    def row(rule: str, method: str) -> list[float]:
        settings = {"weighting": method, "relaxation": rule, "iterations": 40, "reference": clean.image}
        results = [tr.sirt(projector, stack, constraint=limit, **settings) for limit in CONSTRAINTS.values()]
        best = np.array([np.min(result.history.error, axis=0) for result in results])
        return [*best[:, 0], *best[:, 1:].mean(axis=1)]

    return {rule: {method: row(rule, method) for method in METHODS} for rule in PAPER}


def main() -> None:
    began = time.perf_counter()
    ours = compute()
    headings = [f"{data}, {name}" for data in ("clean", "5% noise") for name in CONSTRAINTS]
    for number, rule in enumerate(PAPER, 1):
        print(f"Table {number}, relaxation `{rule}`: ours / the paper's\n")
        print("| method | " + " | ".join(headings) + " |\n|" + "---|" * 7)
        for method in METHODS:
            cells = (f"{a:.3f} / {b:.3f}" for a, b in zip(ours[rule][method], PAPER[rule][method], strict=True))
            print(f"| {method} | " + " | ".join(cells) + " |")
        print()
    excess = max(np.max(np.subtract(ours[rule][m], PAPER[rule][m])) for rule in PAPER for m in METHODS)
    print(f"Largest excess over the paper: {excess:.3f}. Time: {time.perf_counter() - began:.1f} s.")


if __name__ == "__main__":
    main()

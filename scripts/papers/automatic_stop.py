"""Measure how near the automatic stop comes to the best iterate, for the default method.

Each cell is the median over 20 seeds of (error at the stop) / (smallest error of any iterate) - 1.
"""

import argparse
import itertools

import numpy as np

import tomorecon as tr

NOISES = (0.01, 0.05, 0.1)
SEEDS = 20


def excess(phantom: str, size: int, views: int, noise: float, nonneg: bool, stop: str) -> float:
    problems = [tr.simulate(phantom=phantom, size=size, views=views, noise=noise, seed=s) for s in range(SEEDS)]
    projector, stack = tr.Projector(problems[0].geometry), [problem.sinogram for problem in problems]
    settings = {
        "momentum": True,
        "constraint": tr.NonNegative() if nonneg else None,
        "reference": [problem.image for problem in problems],
        "iterations": 150,
    }
    best = np.min(tr.sirt(projector, stack, **settings).history.error, axis=0)
    stopped = tr.sirt(projector, stack, stop=stop, **settings)
    final = stopped.history.error[np.array(stopped.slice_iterations) - 1, np.arange(SEEDS)]
    return float(np.median(final / best) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phantoms", default="head,modified-shepp-logan")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--stop", default="auto", help="the rule to measure, such as ncp or held-out")
    arguments = parser.parse_args()
    cases = list(itertools.product((False, True), NOISES))
    print("| phantom | views | " + " | ".join(f"{n:.0%}{', ≥ 0' * c}" for c, n in cases) + " |\n|" + "---|" * 8)
    for phantom, views in itertools.product(arguments.phantoms.split(","), (16, 180)):
        cells = [excess(phantom, arguments.size, views, noise, nonneg, arguments.stop) for nonneg, noise in cases]
        print(f"| {phantom} | {views} | " + " | ".join(f"{cell:.0%}" for cell in cells) + " |", flush=True)


if __name__ == "__main__":
    main()

"""Measure the automatic stop where a constraint changes how the iteration advances.

Each line gives (error at the stop) / (smallest error within 300 iterations) - 1: its median and worst over the seeds.
"""

import argparse
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import tomorecon as tr


def excess(problem: tr.Problem, **options: Any) -> float:
    settings = {"iterations": 300, "grazing": 0.05, "reference": problem.image, **options}
    projector = tr.Projector(problem.geometry)
    best = np.min(tr.sirt(projector, problem.sinogram, **settings).history.error)
    return float(tr.sirt(projector, problem.sinogram, stop="auto", **settings).history.error[-1] / best - 1)


def binary_problem(seed: int, views: int, noise: float) -> tr.Problem:
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(56, 56)), 3)
    return tr.simulate(phantom=1.0 * (field > 0), views=views, noise=noise, seed=seed)


def show(name: str, problems: list[tr.Problem], **options: Any) -> None:
    values = [excess(problem, **options) for problem in problems]
    print(f"| {name} | {np.median(values):.0%} | {max(values):.0%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(100, 100 + parser.parse_args().seeds)
    print("| problem and method | median | worst |\n|---|---|---|")
    line = {"relaxation": "line", "constraint": tr.NonNegative()}
    for noise in (0.02, 0.05):
        heads = [tr.head_problem(noise, seed) for seed in seeds]
        show(f"head, {noise:.0%} noise, Landweber, `line`, ≥ 0", heads, weighting="landweber", **line)
    show("head, 5% noise, DROP, `line`, ≥ 0", heads, weighting="drop", **line)
    show("head, 5% noise, CAV, `optimal`, box", heads, weighting="cav", relaxation="optimal", constraint=tr.Box(0, 1))
    discs = [tr.simulate(phantom="discs", size=80, views=40, noise=0.02, seed=seed) for seed in seeds]
    show("discs, 40 views, 2% noise, SART, `line`, ≥ 0", discs, **line)
    for views, noise in ((8, 0.02), (20, 0.05)):
        problems = [binary_problem(seed, views, noise) for seed in seeds]
        name = f"binary, {views} views, {noise:.0%} noise, SART in a box"
        show(name, problems, constraint=tr.Box(0, 1))
        show(f"{name}, momentum", problems, constraint=tr.Box(0, 1), momentum=True)


if __name__ == "__main__":
    main()

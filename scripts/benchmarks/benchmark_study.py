"""Time a study on the paper's problem, against the same solver calls in a plain loop.

The loop is as lean as it can be: its problems and its projector are made before the clock starts. The target for
1,000 runs is a ratio of at most 1.3.
"""

import argparse
import itertools
import tempfile
from functools import partial
from typing import Any

from measuring import once

import tomorecon as tr

WEIGHTINGS = ["landweber", "cimmino", "cav", "drop", "sart"]
RULES = ["psi2", "optimal"]


def plain_loop(problems: list[tr.Problem], projector: tr.Projector) -> None:
    for weighting, rule, problem in itertools.product(WEIGHTINGS, RULES, problems):
        tr.sirt(
            projector,
            problem.sinogram,
            weighting=weighting,
            relaxation=rule,
            constraint=tr.NonNegative(),
            iterations=40,
            reference=problem.image,
        )


def definition(seeds: int) -> dict[str, Any]:
    methods = {"method": WEIGHTINGS, "relaxation": RULES, "nonneg": True, "iterations": 40, "grazing": 0}
    return {"simulate": {"preset": "paper", "noise": 0.05, "seed": range(seeds)}, "reconstruct": [methods]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    seeds = max(parser.parse_args().runs // (len(WEIGHTINGS) * len(RULES)), 1)
    problems = [tr.head_problem(noise=0.05, seed=seed) for seed in range(seeds)]
    projector = tr.Projector(problems[0].geometry, "line")
    plain_loop(problems[:1], projector)  # so that nothing is compiled or imported later
    tr.study(definition(1))
    loop = once(partial(plain_loop, problems, projector))
    print(f"| {seeds * len(WEIGHTINGS) * len(RULES)} runs | seconds | ratio |\n|---|---|---|")
    print(f"| plain loop | {loop:.1f} | 1 |")
    with tempfile.TemporaryDirectory() as folder:
        for name, output in (("study", None), ("study, with its folder", folder)):
            taken = once(partial(tr.study, definition(seeds), output))
            print(f"| {name} | {taken:.1f} | {taken / loop:.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""Judge how well the centre, the tilt and the direction of cone-beam scans are found, and count false alarms."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import OBJECTS, Scanner, write


def trial(seed: int, folder: Path) -> dict:
    """Return how far off each estimate is, in pixels at the detector's edge, and what else was said."""
    rng = np.random.default_rng([seed, 2])
    span, rays = rng.choice([360, 360, 200, 215, 240]), int(rng.choice([64, 96, 160]))
    scanner = Scanner(
        seed=seed,
        name=OBJECTS[seed % len(OBJECTS)],
        rays=rays,
        rows=int(rng.choice([24, 48])),
        views=int(span * rng.choice([0.4, 0.7])),
        span=span,
        radius=rng.choice([0.5, 0.75, 0.85, 1.3], p=[0.3, 0.3, 0.3, 0.1]),
        photons=rng.choice([2e3, 2e4, 2e5]),
        off_center=0.3 * rays if span == 360 and rng.uniform() < 0.15 else rng.uniform(-0.04, 0.04) * rays,
        source=rng.choice([1.5, 3, 8]),
        cone=True,
    )
    tilt, sign = rng.uniform(-2.5, 2.5) * (rng.uniform() < 0.6), rng.choice([1, -1])
    arrays = scanner.record(scanner.line_integrals(tilt) if tilt else None) | {"theta": sign * scanner.angles}
    with warnings.catch_warnings(record=True, action="always") as caught:
        prepared = tr.prepare(write(folder / "scan.h5", arrays), **scanner.options)
    found = prepared.geometry
    repairs = [f"{guess.what}: {guess.value}" for guess in prepared.guesses if guess.option == "--no-repair"]
    return {
        "scan": f"{seed} {scanner.name} {span}° {rays}×{scanner.rows}, at {scanner.source}, radius {scanner.radius}",
        "full": span == 360,
        "symmetric": scanner.name == "rod",
        "centre": abs(found.center - scanner.center),
        "tilt": abs(np.radians(found.tilt_deg - tilt)) * scanner.rows / 2,
        "tilted": bool(tilt),
        "reversed": sign < 0,
        "backwards": found.angles_deg[-1] < 0,
        "said": [str(each.message) for each in caught] + [line for line in repairs if not line.startswith("direction")],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, help="the first seed. The rules were fitted on those below")
    parser.add_argument("--count", type=int, default=120)
    arguments, trials = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.first + arguments.count):
            trials.append(found := trial(seed, Path(folder)))
            if found["centre"] > 0.3 or found["tilt"] > 0.3 or found["backwards"] or found["said"]:
                facts = f"centre {found['centre']:.2f}, tilt {found['tilt']:.2f}" + ", backwards" * bool(
                    found["backwards"]
                )
                print(
                    f"{found['scan']}: {facts}", *(f"    {line[:150]}" for line in found["said"]), sep="\n", flush=True
                )
    print("| scans | centre: median, worst | tilt, at the outer rows | reversals missed | made up | other alarms |")
    print("|---|---|---|---|---|---|")
    for full in (True, False):
        some = [each for each in trials if each["full"] == full]
        centre, tilt = [each["centre"] for each in some], [each["tilt"] for each in some if each["tilted"]]
        turned = [
            [e["backwards"] for e in some if e["reversed"] == way and not e["symmetric"]] for way in (True, False)
        ]
        print(
            f"| {len(some)} {'full turns' if full else 'short scans'} | {np.median(centre):.2f}, {max(centre):.2f} "
            f"| {np.median(tilt):.2f}, {max(tilt):.2f} | {sum(turned[0])} of {len(turned[0])} "
            f"| {sum(turned[1])} of {len(turned[1])} | {sum(bool(each['said']) for each in some)} |"
        )


if __name__ == "__main__":
    main()

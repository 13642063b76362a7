"""Show that a large volume keeps to its memory budget, scales with its slices, and survives being killed."""

import argparse
import random
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measuring import COMMAND, best_time, command

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import write


def scaling(folder: Path, slices: int) -> None:
    print("| 512², 180 views, `--memory 700M` | slices | time | peak resident size |\n|---|---|---|---|")
    methods = {"default method": [], "fbp": ["--method", "fbp"]}
    for count in (slices // 10, slices):
        tr.simulate(folder / f"{count}.h5", size=512, slices=count, photons=1e4, raw=True)
    for name, options in methods.items():
        job = ["-o", folder / "volume.tif", "--memory", "700M", "--overwrite", *options]
        command(["reconstruct", folder / f"{slices}.h5", *job, "--slices", ":16"])  # compiles
        for count in (slices // 10, slices):
            seconds, peak = command(["reconstruct", folder / f"{count}.h5", *job])
            print(f"| {name} | {count} | {seconds:.1f} s | {peak / 2**20:.0f} MiB |", flush=True)


def repairs(folder: Path) -> None:
    """Time the survey and the repairs of a scan that has a fading beam, a dark view and a gap."""
    rng, sinogram = np.random.default_rng(0), tr.simulate(size=2048, views=1500, phantom="shepp-logan").sinogram
    mean = 2e4 * np.linspace(1, 0.7, 1500)[:, None] * np.exp(-2 * sinogram / sinogram.max())
    counts = rng.poisson(mean[:, None], (1500, 8, 2048)).astype("u2")
    counts[700], counts[..., 600:604] = 2, 65535
    flats = rng.poisson(2e4, (10, 64, 2048))
    write(
        folder / "flawed.h5",
        {"data": np.tile(counts, (1, 8, 1)), "data_white": flats, "theta": np.arange(1500) * 0.12},
        "u2",
    )
    scan, settings = folder / "flawed.h5", {"method": "fbp", "overwrite": True}
    with warnings.catch_warnings(action="ignore"):
        runs = [
            partial(tr.reconstruct, scan, folder / "volume.tif", no_repair=off, **settings) for off in (False, True)
        ]
        repaired, plain = (best_time(run, 2) for run in runs)
        survey = best_time(partial(tr.prepare, scan, slices=0), 2)
    print(f"\nFBP of 64 slices of 2048², 1500 views: {repaired:.1f} s, and {plain:.1f} s with --no-repair.")
    print(f"All that is estimated, the centre included, takes {survey:.1f} s.")


def kills(folder: Path, trials: int) -> None:
    tr.simulate(folder / "small.h5", size=192, views=90, slices=400, photons=1e4, raw=True)
    job, rng = ["reconstruct", str(folder / "small.h5"), "--quiet", "-o"], random.Random(0)
    command([*job, folder / "whole.npy"])
    seconds, _ = command([*job, folder / "whole.npy", "--overwrite"])
    whole, same, killed = np.load(folder / "whole.npy"), 0, 0
    for trial in range(trials):
        output = folder / f"trial{trial}.npy"
        while True:
            try:  # on a time-out, the process gets SIGKILL
                subprocess.run(
                    [*COMMAND, *job, str(output), "--resume"],
                    timeout=rng.uniform(0.1, 0.9) * seconds,
                    check=True,
                )
                break
            except subprocess.TimeoutExpired:
                killed += 1
        same += np.load(output).tobytes() == whole.tobytes()
        output.unlink()
    print(f"\nKilled {killed} times in {trials} runs. {same} of their volumes are bit for bit the uninterrupted one.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=1200)
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder), arguments.slices)
        repairs(Path(folder))
        kills(Path(folder), arguments.trials)


if __name__ == "__main__":
    main()

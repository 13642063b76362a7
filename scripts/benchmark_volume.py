"""Show that a large volume keeps to its memory budget, scales with its slices, and survives being killed."""

import argparse
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measuring import COMMAND, command

import tomorecon as tr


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
        kills(Path(folder), arguments.trials)


if __name__ == "__main__":
    main()

"""What a batch adds to a Python loop over the same small scans. It should take at most 1.2 times as long.

Run it as `python scripts/benchmarks/benchmark_batch.py [SCANS [SIZE]]`.
"""

import statistics
import sys
import tempfile
import warnings
from pathlib import Path

from measuring import hardware, once

import tomorecon as tr

_REPEATS = 3


def main(count: int = 20, size: int = 128) -> None:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        scans = [folder / f"scan{number}.h5" for number in range(count)]
        for seed, path in enumerate(scans):
            tr.simulate(path, phantom="discs", size=size, slices=8, raw=True, photons=1e5, seed=seed)

        def loop() -> None:
            for path in scans:
                tr.reconstruct(path, folder / "loop" / f"{path.stem}.tif", method="fbp", overwrite=True)

        def batch() -> None:
            rows = tr.batch(scans, folder / "batch", method="fbp", overwrite=True)
            assert all(row["status"] == "done" for row in rows)

        # They take turns, so that a change in the machine's load falls on both. The first turn compiles.
        turns = [(once(loop), once(batch)) for _ in range(_REPEATS + 1)][1:]
    by_loop, by_batch = map(statistics.median, zip(*turns, strict=True))
    print(hardware()[0])
    print(f"{count} scans of 8 × {size}²: loop {by_loop:.2f} s, batch {by_batch:.2f} s, ratio {by_batch / by_loop:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

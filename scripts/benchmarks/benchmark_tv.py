"""How near total variation ends to its minimiser, how soon, and what joining slices gains.

python scripts/benchmarks/benchmark_tv.py [FOLDER OF SCANS]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import Scanner

TOOTH = "tooth/tooth.h5"
MEASURED: dict[str, tuple[str, dict]] = {
    "tooth": (TOOTH, {"slices": 0}),
    "tooth, binned by 2": (TOOTH, {"slices": 0, "bin": 2}),
    "tooth, every 8th view": (TOOTH, {"slices": 0, "views": "::8"}),
    "neutrons, binned by 2": (
        "neutron360/sinogram_360_neutron_image.tif",
        {"angles": "0:360", "endpoint": True, "bin": 2},
    ),
    "dendrite, binned by 6": ("dendrite/RealDataDend.mat", {"bin": 6}),
    "Savu": ("savu-tiffs", {"slices": 67}),
    "electrons, ±76°": ("haadf/haadf_aligned_cols112-143.mrc", {"slices": 16}),
    "fan beam, 60°, binned by 4": ("htc2022/htc2022_ta_sparse_example.mat", {"bin": 4}),
}


def total_variation(scans: Path | None) -> None:
    """Print the tables. The minimiser is the 400th iterate, and times are on one thread, with the set-up."""
    columns = "distance | pairs | pairs to 2%"
    print(f"| scan | views | grid | free: {columns} | non-negative: {columns} |\n|" + "---|" * 9)
    for name, geometry, sinogram in _problems(scans):
        projector, cells = tr.Projector(geometry, threads=1), []
        for constraint in (None, tr.NonNegative()):
            best = tr.tv(projector, sinogram, constraint=constraint, stop="none", iterations=400).x
            pair = _seconds(partial(projector.project, best), 7) + _seconds(partial(projector.backproject, sinogram), 7)
            solve = partial(_afresh, geometry, sinogram, constraint)
            errors = solve(reference=best).history.error
            near = 2 + np.flatnonzero(errors > 0.02).max(initial=0)  # the iteration from which it stays so near
            times = (_seconds(run, 2) / pair for run in (solve, partial(solve, iterations=int(near))))
            cells += [f"{errors[-1]:.1%}", f"{next(times):.0f}", f"{next(times):.0f}" if errors[-1] <= 0.02 else ""]
        print(f"| {name} | {geometry.n_angles} | {geometry.shape[0]}² | {' | '.join(cells)} |", flush=True)
    print("\n| 24 slices, 45 views, 500 photons | error of `tv` | of `tv3d` | ratio |\n|---|---|---|---|")
    for name in ("rock", "foam", "jar"):
        scanner = Scanner(seed=1, name=name, rows=24, views=45, photons=500)
        dense = Scanner(seed=1, name=name, rows=24, views=360)
        truth = tr.fbp(_geometry(dense), dense.exact.transpose(1, 0, 2))
        projector, sinograms = tr.Projector(_geometry(scanner)), _noisy(scanner)
        apart, joined = (
            _distance(tr.tv(projector, sinograms, dimensions=count, constraint=tr.NonNegative()).x, truth)
            for count in (2, 3)
        )
        print(f"| {name} | {apart:.3f} | {joined:.3f} | {joined / apart:.2f} |")


def _problems(scans: Path | None) -> Iterator[tuple]:
    for name, views in (("rock", 180), ("foam", 45)):
        scanner = Scanner(name=name, rays=256, rows=1, views=views)
        yield f"simulated {name}", _geometry(scanner), _noisy(scanner)[0]
    for name, (path, options) in MEASURED.items():
        if scans and (scans / path).exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", tr.TomoreconWarning)
                prepared = tr.prepare(scans / path, **options)
            yield name, prepared.geometry, prepared.sinograms.reshape(prepared.geometry.sinogram_shape)


def _geometry(scanner: Scanner) -> tr.ParallelBeam:
    return tr.ParallelBeam(angles_deg=scanner.angles, n_rays=scanner.rays, shape=scanner.rays, center=scanner.center)


def _noisy(scanner: Scanner) -> np.ndarray:
    counts = scanner.rng.poisson(scanner.photons * np.exp(-scanner.exact))
    return -np.log(counts / scanner.photons).transpose(1, 0, 2).astype(np.float32)


def _afresh(geometry: tr.ParallelBeam, sinogram: np.ndarray, constraint: tr.NonNegative | None, **options) -> tr.Result:
    return tr.tv(tr.Projector(geometry, threads=1), sinogram, constraint=constraint, **options)


def _distance(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def _seconds(run: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    total_variation(Path(sys.argv[1]) if len(sys.argv) > 1 else None)

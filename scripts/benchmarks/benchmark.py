"""Print tomorecon's speed and memory beside its peers', all measured in this run. Needs the `bench` extra.

An update is one pixel at one angle in one direction. Times are the best of several, warm.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np
import peers
from benchmark_tv import total_variation
from measuring import best_time, command, cores, hardware, once, peak_bytes
from scipy import fft

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import write

STACK = 32
CPU, LIMIT = hardware()


def scan(size: int = 512, views: int = 360, uneven: bool = False, fan: bool = False) -> tuple:
    """Return a geometry and its float32 sinogram. An `uneven` one has random angles and an off-centre axis."""
    turn = 360 if fan else 180
    angles = np.sort(np.random.default_rng(0).uniform(0, turn, views)) if uneven else np.arange(views) * turn / views
    settings = {"angles_deg": angles, "n_rays": size, "center": size / 2 + 13.3 if uneven else None}
    distances = {"source_distance": 2 * size, "detector_distance": 4 * size, "ray_spacing": 2}
    geometry = tr.FanBeam(**settings, **distances) if fan else tr.ParallelBeam(**settings)
    return geometry, tr.simulate(geometry=geometry, noise=0.01).sinogram.astype(np.float32)


def iteration_time(projector: tr.Projector, data: np.ndarray, count: int = 8, **options: object) -> float:
    """Return the time of one whole SIRT iteration per slice: the least gap between two callbacks."""
    stamps: list[float] = []
    tr.sirt(
        projector,
        data,
        iterations=count + 1,
        callback=lambda *_: stamps.append(time.perf_counter()),
        **options,
    )
    return float(np.diff(stamps).min()) / (len(data) if data.ndim == 3 else 1)


def rate(geometry: tr.ParallelBeam, seconds: float) -> float:
    return 2 * geometry.n_angles * geometry.shape[0] * geometry.shape[1] / seconds


def table(*headings: str) -> Callable[..., None]:
    """Start a Markdown table, and return the function that prints a row."""

    def row(*cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    print()
    row(*headings)
    row(*["---"] * len(headings))
    return row


def sirt() -> None:
    row = table(
        "SIRT iteration, 512², 360 views",
        "ASTRA",
        "ours",
        "ratio",
        "on one thread",
        "thread gain",
        "of the limit",
    )
    cases = [("linear", False, False), ("linear", True, False), ("line", False, False), ("line", True, False)]
    for model, uneven, fan in [*cases, ("strip", False, False), ("line", False, True), ("line", True, True)]:
        geometry, sinogram = scan(uneven=uneven, fan=fan)
        astra_iteration = partial(peers.astra_algorithm("SIRT", peers.astra_projector(geometry, model), sinogram), 1)
        for data in (sinogram, np.array([sinogram] * STACK)):
            count, rounds = (2, 4) if data.ndim == 3 else (2, 6) if fan or model == "strip" else (4, 24)
            # Taking turns gives every contender the same share of a busy host's quiet moments.
            projectors = [tr.Projector(geometry, model, threads=threads) for threads in (None, 1)]
            peer, own = [], []
            for turn in range(rounds):
                own.append([iteration_time(each, data, count) for each in projectors])
                if turn % (rounds // 2) == 0:
                    peer.append(once(astra_iteration))
            theirs, (ours, alone) = min(peer), np.min(own, axis=0)
            name = "fan, " * fan + model + ", uneven" * uneven + (f", stack of {STACK}" if data.ndim == 3 else "")
            ratios = f"{theirs / ours:.0f}×", f"{theirs / alone:.0f}×", f"{alone / ours:.2f}"
            row(
                name,
                f"{theirs * 1e3:.0f} ms",
                f"{ours * 1e3:.1f} ms",
                *ratios,
                f"{rate(geometry, ours) / LIMIT:.0%}",
            )


def sizes() -> None:
    row = table("10⁹ updates a second", "one slice", "one slice, uneven", "stack", "stack, uneven")
    for size, views, slices in ((512, 360, STACK), (1024, 720, STACK), (2048, 1500, 16)):
        problems = [scan(size, views, uneven) for uneven in (False, True)]
        times = [
            iteration_time(tr.Projector(geometry), np.array([sinogram] * n), 8192 // size // (1 + (n > 1) * 3))
            for n in (1, slices)
            for geometry, sinogram in problems
        ]
        row(f"{size}², {views} views", *(f"{rate(problems[0][0], each) / 1e9:.1f}" for each in times))


def fbp() -> None:
    row = table("FBP, 512², 360 views", "Algotom", "ASTRA", "scikit-image", "ours", "ratio to the fastest")
    for uneven in (False, True):
        geometry, sinogram = scan(uneven=uneven)
        theirs = [best_time(run) for run in peers.fbp_runs(geometry, sinogram).values()]
        for n in (1, STACK):
            ours = best_time(partial(tr.fbp, geometry, np.array([sinogram] * n)), 5) / n
            name = ("one slice" if n == 1 else f"stack of {n}") + ", uneven" * uneven
            row(name, *(f"{each * 1e3:.1f} ms" for each in (*theirs, ours)), f"{min(theirs) / ours:.1f}×")


def real_size() -> None:
    """The yardstick is a transform that takes 1 / 1.35 of the time of TomoPy's gridrec, which pip cannot install."""
    geometry, sinogram = scan(2048, 1500)
    stack, square = np.array([sinogram] * 16), np.ones((4096, 4096), np.float32)
    linear, fourier = (tr.Projector(geometry, model) for model in ("linear", "fourier"))
    with tempfile.TemporaryDirectory() as folder:
        counts = (2e4 * np.exp(-2 * sinogram / sinogram.max())).astype("u2")
        arrays = {"data": np.repeat(counts[:, None], 96, axis=1), "data_white": np.full((1, 96, 2048), 20_000)}
        path = write(Path(folder) / "scan.h5", arrays | {"theta": geometry.angles_deg}, "u2")
        runs = {
            "yardstick: `rfft2` of 4096²": (partial(fft.rfft2, square, workers=cores()), 1, 3),
            "FBP, fourier": (partial(tr.fbp, geometry, stack, model="fourier"), 16, 3),
            "FBP, fourier, one slice": (partial(tr.fbp, geometry, sinogram, model="fourier"), 1, 3),
            "FBP, linear": (partial(tr.fbp, geometry, stack), 16, 1),
            "a pair of projections, fourier": (lambda: fourier.project(fourier.backproject(stack)), 16, 2),
            "a pair of projections, linear": (lambda: linear.project(linear.backproject(stack)), 16, 1),
            "`reconstruct --method fbp`, 96 slices, file to file": (
                partial(tr.reconstruct, path, Path(folder) / "volume.npy", method="fbp", overwrite=True),
                96,
                2,
            ),
        }
        times = {name: [] for name in runs}
        for turn in range(3):  # taking turns shares out a busy host's quiet moments
            for name, (run, slices, rounds) in runs.items():
                times[name] += [once(run) / slices for _ in range((turn < rounds) * (3 if slices == 1 else 1))]
    row, best = (
        table("2048², 1500 views, stack of 16", "per slice", "yardsticks"),
        [min(each) for each in times.values()],
    )
    for name, seconds in zip(runs, best, strict=True):
        row(name, f"{seconds * 1e3:.0f} ms", f"{seconds / best[0]:.2f}")
    print(f"\nThe Fourier pair is {best[5] / best[4]:.1f} times faster than the linear one.")
    print(f"From file to file takes {best[6] / best[1]:.1f} times the FBP alone.")


def default() -> None:
    """Print the default method's error over that of the better of two FBP filters: the worst of three objects."""
    noises = (0.002, 0.02, 0.1)
    row = table("default / best FBP, 160²", *(f"{noise:.1%} noise" for noise in noises))
    for views in (20, 50, 120, 300):
        worst = np.zeros(len(noises))
        for (index, noise), phantom in product(enumerate(noises), ("head", "modified-shepp-logan", "discs")):
            problem = tr.simulate(phantom=phantom, size=160, views=views, noise=noise, seed=9)
            run = partial(tr.reconstruct, problem.sinogram, center=79.5, pixel_size=problem.geometry.pixel_size)
            images = run().x, *(run(method="fbp", filter=name).x for name in ("shepp-logan", "hann"))
            inside = np.hypot(*(np.indices((160, 160)) - 79.5)) < 76
            ours, *theirs = (np.linalg.norm((image - problem.image)[inside]) for image in images)
            worst[index] = max(worst[index], ours / min(theirs))
        row(f"{views} views", *(f"{each:.2f}" for each in worst))


def matrix() -> None:
    row = table("matrix, 256², 180 views", "ASTRA", "ours", "ratio", "peak memory / matrix")
    for model, uneven in (("line", False), ("line", True), ("linear", False), ("strip", False)):
        geometry = scan(256, 180, uneven)[0]
        build = partial(tr.system_matrix, geometry, model)
        theirs, ours = (
            best_time(partial(peers.astra_matrix, peers.astra_projector(geometry, model)), 1),
            best_time(build, 5),
        )
        built = build()
        share = peak_bytes(build) / (built.data.nbytes + built.indices.nbytes + built.indptr.nbytes)
        row(
            model + ", uneven" * uneven,
            f"{theirs * 1e3:.0f} ms",
            f"{ours * 1e3:.0f} ms",
            f"{theirs / ours:.1f}×",
            f"{share:.2f}",
        )


def setup() -> None:
    weightings = ("landweber", "cimmino", "cav", "drop", "sart")
    row = table("set-up with ρ, in iterations", *weightings)
    for uneven in (False, True):
        geometry, sinogram = scan(uneven=uneven)
        one = iteration_time(tr.Projector(geometry), sinogram, 30)
        runs = [
            lambda w=w, g=geometry, b=sinogram: tr.sirt(tr.Projector(g), b, weighting=w, iterations=1)
            for w in weightings
        ]
        row("uneven" if uneven else "even", *(f"{best_time(run, 10) / one - 1:.1f}" for run in runs))


def memory() -> None:
    methods = {
        "sirt": partial(tr.sirt, iterations=3),
        "with momentum and its stop": partial(tr.sirt, momentum=True, stop="auto", iterations=8),
        "cav": partial(tr.sirt, weighting="cav", iterations=3),
        "cgls": partial(tr.cgls, iterations=3),
        "tv": partial(tr.tv, iterations=3),
    }
    row = table("peak memory, in copies of image + sinogram", *methods)
    geometry, sinogram = scan()
    for n in (1, STACK):
        data = np.array([sinogram] * n)
        copy = data.nbytes + 4 * n * 512**2
        runs = [lambda solve=solve, b=data: solve(tr.Projector(geometry), b) for solve in methods.values()]
        row("one slice" if n == 1 else f"stack of {n}", *(f"{peak_bytes(run) / copy:.1f}" for run in runs))


def process() -> None:
    row = table("whole process", "time")
    sample = Path(__file__).parents[2] / "data" / "head.h5"
    with tempfile.TemporaryDirectory() as folder:
        job = ["reconstruct", sample, "-o", f"{folder}/head.tif", "--overwrite"]
        row("`tomorecon --help`", f"{min(command(['--help'])[0] for _ in range(5)):.2f} s")
        row("the sample, first run", f"{command(job, NUMBA_CACHE_DIR=f'{folder}/cache')[0]:.1f} s")
        row(
            "the sample, warm",
            f"{min(command(job, NUMBA_CACHE_DIR=f'{folder}/cache')[0] for _ in range(3)):.2f} s",
        )


def compiling() -> None:
    """Print what a first run takes beyond a warm one, in imports of the libraries that any run needs."""
    imports = [sys.executable, "-c", "import numba, scipy.fft, scipy.ndimage, matplotlib.pyplot"]
    unit, row = best_time(partial(subprocess.run, imports, check=True)), table("compiling", "time", "imports")
    with tempfile.TemporaryDirectory() as folder:
        cone = ["--beam", "cone", "--source-distance", 200, "--detector-distance", 400]
        command(["simulate", "-o", f"{folder}/cone.npz", "--size", 48, "--views", 40, *cone])
        jobs = {
            "`compare`": ["compare", "-o", f"{folder}/comparison"],
            "TV in a cone beam": ["reconstruct", f"{folder}/cone.npz", "-o", f"{folder}/cone.npy", "--method", "tv"],
        }
        for name, job in jobs.items():
            first, warm = (command([*job, "--overwrite"], NUMBA_CACHE_DIR=f"{folder}/{job[0]}")[0] for _ in range(2))
            row(name, f"{first - warm:.1f} s", f"{(first - warm) / unit:.1f}")


def tooth(path: Path) -> None:
    """Time the way to the held-out error of ASTRA's 200 iterations, on every eighth view of slice 0."""
    scan = tr.prepare(path, center=296, size=593, slices=0)
    geometry, sinogram = scan.geometry, scan.sinograms[0]
    used = np.arange(geometry.n_angles) % 8 == 0
    few, predictor, unseen = (
        geometry.select_views(used),
        tr.Projector(geometry.select_views(~used)),
        sinogram[~used, :593],
    )

    def error(image: np.ndarray) -> float:
        return float(np.linalg.norm(predictor.project(image)[:, :593] - unseen) / np.linalg.norm(unseen))

    def solve(**options: object) -> tr.Result:
        return tr.sirt(tr.Projector(few), sinogram[used], momentum=True, constraint=tr.NonNegative(), **options)

    run, images = (
        peers.astra_algorithm("SIRT", peers.astra_projector(few, "linear"), sinogram[used], MinConstraint=0),
        [],
    )
    theirs = once(lambda: images.append(run(200)))
    goal = error(images[0])
    row = table("tooth, 23 views, ≥ 0", "iterations", "held-out error", "time", "ratio")
    row("ASTRA SIRT", 200, f"{goal:.4f}", f"{theirs:.2f} s", "")
    needed = solve(callback=lambda _, x: error(x) <= goal).iterations
    for name, options in (
        ("ours, to that error", {"iterations": needed}),
        ("ours, automatic stop", {"stop": "auto"}),
    ):
        result, ours = solve(**options), best_time(partial(solve, **options))
        row(name, result.iterations, f"{error(result.x):.4f}", f"{ours:.3f} s", f"{theirs / ours:.0f}×")


def costs(path: Path) -> None:
    """Print what each method takes on one slice of a measured scan, and how well it then predicts unseen views."""
    scan, settings = tr.prepare(path, center=296, slices=0), {"center": 296, "slices": 0}
    unseen = np.arange(scan.geometry.n_angles) % 8 > 0
    predictor, measured = tr.Projector(scan.geometry.select_views(unseen)), scan.sinograms[0][unseen]
    row = table("tooth, 640²", "a slice of 181 views", "iterations", "held-out error from 23 views")
    methods = [{"method": "fbp", "filter": "hann"}, {}, {"method": "cgls"}, {"method": "mlem"}]
    methods += [{"method": name, "nonneg": True} for name in ("os-sart", "siht", "iwgp", "tv")]
    for options in methods:
        few = tr.reconstruct(path, views="::8", **settings, **options).x
        error = np.linalg.norm(predictor.project(few) - measured) / np.linalg.norm(measured)
        result = tr.reconstruct(path, **settings, **options)
        name = options.get("method", "the default") + ", non-negative" * ("nonneg" in options)
        row(name, f"{result.record['seconds']:.1f} s", result.iterations, f"{error:.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (sirt, sizes, fbp, real_size, default, matrix, setup, memory, process)}
    parts["compiling"] = compiling
    parts["tv"] = lambda: total_variation(arguments.scans)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=parts, help="run just these parts")
    parser.add_argument("--tooth", type=Path, help="TomoPy's tooth.h5, for the comparison on measured data")
    parser.add_argument("--scans", type=Path, help="the folder of measured scans, for total variation on them")
    arguments = parser.parse_args()
    packages = ("tomorecon", "numba", "numpy", "astra-toolbox", "algotom", "scikit-image")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    print(f"{CPU}. Its limit is {LIMIT / 1e9:.0f} × 10⁹ updates a second.")
    print(f"Threads: {cores()} for tomorecon and Algotom, 1 for ASTRA and scikit-image.")
    for name in arguments.only:
        parts[name]()
    if arguments.tooth:
        tooth(arguments.tooth)
        costs(arguments.tooth)
    else:
        print("\nGive --tooth PATH for the comparison on measured data.")


if __name__ == "__main__":
    main()

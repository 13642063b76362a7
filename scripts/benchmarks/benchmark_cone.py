"""Time FDK and a pair of projections for a cone beam, beside RTK on the same cores, and compare the results.

Needs the `bench` extra. With --large it instead runs an FDK under a memory budget, and kills it twice on the way.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from measuring import COMMAND, best_time, command, cores, hardware
from rtk_peer import Rtk
from scipy.spatial.transform import Rotation

import tomorecon as tr

VIEWS = 180


def cone(size: int, views: int = VIEWS, **more: Any) -> tr.ConeBeam:
    """Return a full turn with unit voxels, magnified twice. The cone opens by 23°."""
    return tr.ConeBeam(
        angles_deg=np.arange(views) * 360 / views,
        n_rays=size,
        n_rows=size,
        source_distance=2.5 * size,
        detector_distance=5 * size,
        ray_spacing=2,
        **more,
    )


def wobbling(size: int) -> tr.VectorBeam:
    """Return that cone with a pose for each view: the whole scanner is turned by about 3° and moved by 2 voxels."""
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec(rng.normal(0, 3, (VIEWS, 3)), degrees=True).as_matrix()
    poses = cone(size).to_vectors().reshape(-1, 4, 3) @ turns
    poses[:, :2] += rng.normal(0, 2, (VIEWS, 1, 3))
    return tr.VectorBeam(poses.reshape(-1, 12), n_rays=size, n_rows=size, shape=(size,) * 3, pixel_size=1)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds of one call, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def compare(size: int, with_rtk: bool) -> None:
    """Print a row of the table for FDK, and one for the pair."""
    geometries = [cone(size), cone(size, tilt_deg=2), wobbling(size)]
    coarse = tr.simulate(geometry=cone(size // 4, 1), phantom="modified-shepp-logan").image.astype(np.float32)
    volume = np.kron(coarse, np.ones((4, 4, 4), np.float32))
    projectors = [tr.Projector(each) for each in geometries]
    data, rtk = projectors[0].project(volume), with_rtk and Rtk(geometries[0], cores())
    seen = np.s_[size // 4 : -size // 4, size // 6 : -size // 6, size // 6 : -size // 6]  # in every view

    def row(name: str, ours: list[float], peer: float, difference: float) -> None:
        rate = VIEWS * size**3 * (1 + (name == "pair")) / ours[0] / 1e9
        beside = f"{peer:.1f} s | {peer / ours[0]:.0f}× | {difference:.0e}" if peer else " | | "
        costs = " | ".join(f"{each / ours[0]:.2f}" for each in ours[1:])
        print(f"| {name} | {size}³ | {ours[0]:.2f} s | {rate:.1f} | {costs} | {beside} |", flush=True)

    ours, peer, difference = [best_time(partial(tr.fbp, each, data), 2) for each in geometries], 0.0, 0.0
    if rtk:
        peer, theirs = timed(rtk.fdk(data))
        difference = gap(tr.fbp(geometries[0], data)[seen], theirs[seen])
    row("FDK", ours, peer, difference)
    ours = [best_time(lambda each=each: each.backproject(each.project(volume)), 2) for each in projectors]
    if rtk:
        (forward, theirs), (back, _) = timed(rtk.project(volume)), timed(rtk.backproject(data))
        peer, difference = forward + back, gap(data, theirs)
    row("pair", ours, peer, difference)


def helix(size: int = 96) -> None:
    """Print the time and the peak memory of the command, for a helix and for one that is ten times as long."""
    with tempfile.TemporaryDirectory() as scratch:
        for turns in (4, 4, 40):  # the first run compiles
            scan, views = Path(scratch, f"{turns}.npy"), VIEWS * turns
            rod = np.sqrt(np.maximum(1 - np.linspace(-1.3, 1.3, size, dtype=np.float32) ** 2, 0))
            np.save(scan, np.broadcast_to(rod, (views, size // 3, size)))
            flags = {"beam": "cone", "method": "fbp", "angles": f"0:{360 * turns}", "axes": "angle,slice,ray"}
            flags |= {"source-distance": 2.5 * size, "detector-distance": 5 * size, "ray-spacing": 2}
            flags |= {"pitch": size / 4, "input-kind": "line-integrals", "memory": "600M", "output": f"{scan}.tif"}
            options = [f"--{name}={value}" for name, value in flags.items()]
            seconds, peak = command(["reconstruct", scan, "--quiet", "--overwrite", *options])
            print(f"A helix of {turns} turns: {seconds:.1f} s, peak {peak / 2**20:.0f} MiB", flush=True)


def large(size: int, views: int, memory: str, folder: Path | None) -> None:
    """Reconstruct a rod with a ball in it from a file of counts, with two kills, and print the peak memory."""
    geometry, radius, ball = cone(size, views), 0.35 * size, np.array([0.1, -0.15, 0.25]) * size
    u = (np.arange(size, dtype=np.float32) - (size - 1) / 2) / 2.5 / size  # the rays' tangents
    flat, whole = 1 + u**2, 1 + u**2 + u[:, None] ** 2
    rod = 2 * np.sqrt(np.maximum(radius**2 - (2.5 * size * u) ** 2 / flat, 0) * whole / flat)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        scan, output = Path(scratch, "scan.npy"), Path(scratch, "volume.npy")
        counts = np.lib.format.open_memmap(scan, "w+", np.uint16, (views, size, size))
        for view, angle in enumerate(geometry.angles_rad):
            x, y = ball[:2] @ [np.cos(angle), np.sin(angle)], ball[:2] @ [-np.sin(angle), np.cos(angle)] + 2.5 * size
            missed = x**2 + y**2 + ball[2] ** 2 - (x * u + y - ball[2] * u[:, None]) ** 2 / whole
            counts[view] = 40000 * np.exp(-(rod + 2 * np.sqrt(np.maximum((0.1 * size) ** 2 - missed, 0))) / size)
        del counts
        flags = {"beam": "cone", "method": "fbp", "angles": "0:360", "axes": "angle,slice,ray", "memory": memory}
        flags |= {"source-distance": 2.5 * size, "detector-distance": 5 * size, "ray-spacing": 2, "output": output}
        command = [*COMMAND, "reconstruct", scan, "--resume", "--quiet"]
        command += [f"--{name}={value}" for name, value in flags.items()]
        journal, peak, began = Path(f"{output}.partial", "slabs.jsonl"), 0, time.perf_counter()
        for slabs in (1, 3, size + 1):
            process = psutil.Popen(command)
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                if journal.exists() and journal.read_bytes().count(b"\n") >= slabs:
                    process.kill()
                time.sleep(0.05)
        seconds, volume = time.perf_counter() - began, np.load(output, mmap_mode="r")
        record, middle = json.loads(Path(f"{output}.json").read_text()), size // 2
        in_ball = volume[round(middle - ball[2]), round(middle - ball[1]), round(middle + ball[0])]
        along = size * volume[:, middle - 8 : middle + 8, middle // 2 : middle // 2 + 16].mean(axis=(1, 2))
        print(
            f"{size}³ from {views} views under --memory {memory}: peak {peak / 2**20:.0f} MiB, {seconds:.0f} s in all"
        )
        print(f"The last run took over {record['resumed_slices']} slices. Warnings: {record['warnings']}")
        print(
            f"Rod, truly 1: {along.min():.3f} to {along.max():.3f} over all slices. Ball, truly 2: {size * in_ball:.3f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--rtk-up-to", type=int, default=256, metavar="SIZE", help="RTK takes ten minutes at 512")
    parser.add_argument("--large", type=int, metavar="SIZE", help="such as 1024")
    parser.add_argument("--views", type=int, default=1024, help="for --large")
    parser.add_argument("--memory", default="2G", help="for --large")
    parser.add_argument("--folder", type=Path, help="for the files of --large")
    parser.add_argument("--helix", action="store_true", help="time a short and a long helix instead")
    options = parser.parse_args()
    if options.helix:
        return helix()
    if options.large:
        return large(options.large, options.views, options.memory, options.folder)
    print(hardware()[0])
    print("| task | volume | ours | 10⁹ updates a second | cost of a tilt | of poses | RTK | ratio | difference |")
    print("|" + "---|" * 9)
    for size in options.sizes:
        compare(size, size <= options.rtk_up_to)


if __name__ == "__main__":
    main()

"""Draw the pictures that open the manual's pages, from the samples and other simulated data."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import geometry_pictures
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import tomorecon as tr


def row(images: dict[str, np.ndarray], window: tuple[float, float] | None = None) -> Figure:
    """Draw titled images side by side, in one grey window if that is given."""
    figure = Figure((8, 8 / len(images) + 0.3), 100, layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        low, high = window or np.percentile(image, [0.5, 99.5])
        panel.imshow(image, cmap="gray", vmin=low, vmax=high, extent=(0, 1, 0, 1))
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    return figure


def comparison() -> Figure:
    problem = tr.simulate(phantom="modified-shepp-logan", size=160, views=32, noise=0.02)
    images = {
        "the phantom": problem.image,
        "FBP": tr.reconstruct(problem, method="fbp").x,
        "SIRT": tr.reconstruct(problem, momentum=True).x,
        "the default": tr.reconstruct(problem).x,
    }
    return row(images, (0, 0.6))


def first_image(path: Path) -> Figure:
    counts, scan = tr.load(path).read()[0], tr.prepare(path)
    return row({"counts in the file": counts, "line integrals": scan.sinograms[0], "the image": tr.reconstruct(scan).x})


def synchrotron(path: Path) -> Figure:
    usual = {"method": "fbp", "filter": "shepp-logan", "slices": 2}
    images = {
        "no repairs, wrong centre": tr.reconstruct(path, no_repair=True, center=71.5, **usual).x,
        "with the automatic repairs": tr.reconstruct(path, **usual).x,
        "with --remove-stripes": tr.reconstruct(path, remove_stripes=True, **usual).x,
    }
    return row(images, (0, 1.1 * np.percentile(images["with --remove-stripes"], 99.5)))


def wedge() -> Figure:
    problem = tr.simulate(phantom="discs", size=128, views=61, angles="-60:60", endpoint=True, noise=0.03, seed=3)
    images = {
        "the phantom": problem.image,
        "FBP": tr.reconstruct(problem, method="fbp").x,
        "the default": tr.reconstruct(problem).x,
        "with --nonneg": tr.reconstruct(problem, nonneg=True).x,
    }
    return row(images, (0, 1.1 * problem.image.max()))


def known() -> Figure:
    y, x = np.indices((128, 128)) - 63.5
    disc = np.hypot(x, y) < 56
    for across, down, width, height in ((-24, -20, 14, 9), (18, -26, 8, 12), (24, 16, 15, 10), (-16, 24, 10, 14)):
        disc &= np.hypot((x - across) / width, (y - down) / height) > 1
    problem = tr.simulate(phantom=disc * 0.02, size=128, views=60, angles="0:60", noise=0.005)
    images = {
        "the phantom": problem.image,
        "FBP": tr.reconstruct(problem, method="fbp").x,
        "TV, --nonneg": tr.reconstruct(problem, nonneg=True).x,
        "circle, one material": tr.reconstruct(problem, support="circle", materials=1).x,
    }
    return row(images, (0, 1.2 * problem.image.max()))


def semi_convergence() -> Figure:
    problem = tr.head_problem(noise=0.1)
    figure = Figure((8, 2.8), 100, layout="constrained")
    *panels, curves = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))
    for panel, image, title in zip(panels, (problem.image, problem.sinogram), ("phantom", "sinogram"), strict=True):
        panel.imshow(image, cmap="gray", extent=(0, 1, 0, 1))
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    for label, constraint in {"free": None, "≥ 0": tr.NonNegative()}.items():
        result = tr.sirt(
            problem.geometry,
            problem.sinogram,
            relaxation="optimal",
            grazing=0.05,
            constraint=constraint,
            iterations=100,
            reference=problem.image,
        )
        curves.semilogx(np.arange(result.iterations) + 1, result.history.error, label=label)
    curves.set(xlabel="iteration", ylabel="relative error")
    curves.legend(frameon=False)
    return figure


def methods() -> Figure:
    problem = tr.simulate(phantom="discs", size=96, views=24, noise=0.03, seed=3)
    images = {name: tr.reconstruct(problem, method=name).x for name in ("fbp", "cgls", "mlem")}
    images["tv --nonneg"] = tr.reconstruct(problem, method="tv", nonneg=True).x
    return row(images, (0, 1.1 * problem.image.max()))


def weights() -> Figure:
    problem = tr.simulate(phantom="discs", size=96, views=30, noise=0.04, seed=3)
    data = (problem.geometry, problem.sinogram)
    chosen = float(np.mean(tr.tv(*data, constraint=tr.NonNegative()).parameters["weight"]))
    images = {
        f"TV, weight {weight:.2g}": tr.tv(*data, weight=weight, constraint=tr.NonNegative()).x
        for weight in chosen * np.array([0.02, 0.2, 1, 10])
    }
    return row(images, (0, 1.1 * problem.image.max()))


def windows() -> Figure:
    problem = tr.simulate(size=192, views=1)
    ranges = ((0, 0.42), (0.15, 0.27), (0.204, 0.217))
    return row({f"window {a} to {b}": np.clip((problem.image - a) / (b - a), 0, 1) for a, b in ranges}, (0, 1))


def slabs(volume: np.ndarray) -> Figure:
    images = {}
    for count in range(1, 5):
        plane = volume[:, volume.shape[1] // 2].copy()
        plane[count * len(plane) // 4 :] = np.nan
        images[f"{count} of 4 slabs on disk"] = plane
    figure = row(images, (0, volume.max()))
    for panel in figure.axes:
        panel.set_axis_on()
        panel.set(xticks=[], yticks=[], facecolor="#dce8f4")
    return figure


def pictures(samples: Path) -> Iterator[tuple[str, Figure]]:
    cone = tr.reconstruct(samples / "cone.h5", method="fbp")
    yield "comparison", comparison()
    yield "first-image", first_image(samples / "head.h5")
    yield "synchrotron", synchrotron(samples / "flawed.h5")
    yield "laboratory", cone.plot()
    yield "wedge", wedge()
    yield "student", semi_convergence()
    yield "reading", tr.load(samples / "cone.h5").plot()
    yield "choosing", methods()
    yield "known", known()
    yield "python", tr.reconstruct(samples / "head.h5").plot()
    yield "studies", weights()
    yield "saving", windows()
    yield "volumes", slabs(cone.x)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        samples = Path(scratch) / "samples"
        subprocess.run([sys.executable, "-m", "tomorecon", "samples", "-o", samples, "--quiet"], check=True)
        for name, figure in pictures(samples):
            path = folder / f"{name}.png"
            figure.savefig(path)
            colours = 256 if name == "student" else 64  # its curves would tint a short palette of greys
            Image.open(path).convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    geometry_pictures.main(folder / "geometries")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "docs" / "pictures")

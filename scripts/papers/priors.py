"""SIHT, IWGP and TV on images, with non-negativity and nothing tuned."""

import argparse
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

import tomorecon as tr

METHODS = {"siht": tr.siht, "iwgp": tr.iwgp, "tv": tr.tv}


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def draw(path, images, top):
    figure = Figure(figsize=(3 * len(images), 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=top)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=120)


def head(seeds, folder):
    problems = [tr.head_problem(noise=0.05, seed=seed) for seed in range(seeds)]
    stack, true = np.array([each.sinogram for each in problems]), problems[0].image
    for model in ("line", "linear"):
        print(f"Head problem, 5% noise, {model} model: relative error, mean of {seeds} seeds")
        projector, images = tr.Projector(problems[0].geometry, model), {"true": true}
        results = {name: each(projector, stack, constraint=tr.NonNegative()) for name, each in METHODS.items()}
        for name, result in results.items():
            mean = np.mean([error(x, true) for x in result.x])
            print(f"  {name:5}{mean:.3f} in {np.median(result.slice_iterations):.0f} iterations")
            images[f"{name}: {error(result.x[0], true):.3f}"] = result.x[0]
        sweep = {}
        for weight in results["tv"].parameters["weight"].mean() * 2 ** np.linspace(-1, 1, 7):
            found = tr.tv(projector, stack, weight=weight, constraint=tr.NonNegative()).x
            sweep[weight] = np.mean([error(x, true) for x in found])
        print(f"  tv   {min(sweep.values()):.3f} at its best weight, {min(sweep, key=sweep.get):.3f}")
        draw(folder / f"priors-head-{model}.png", images, true.max())


def tooth(path, quick, folder):
    with h5py.File(path) as file:
        counts, flat, dark = (file[f"exchange/data{kind}"][:, 0, :593] for kind in ("", "_white", "_dark"))
        angles = file["exchange/theta"][:]
    sinogram = -np.log((counts - dark.mean(axis=0)) / (flat.mean(axis=0) - dark.mean(axis=0)))
    used = np.arange(len(angles)) % 8 == 0
    seen, unseen = (
        tr.ParallelBeam(angles_deg=angles[views], n_rays=593, shape=(593, 593), center=296) for views in (used, ~used)
    )
    images, options = {"fbp": tr.fbp(seen, sinogram[used])}, {"iterations": 40} if quick else {}
    for name, method in METHODS.items():
        images[name] = method(tr.Projector(seen), sinogram[used], constraint=tr.NonNegative(), **options).x
    print(f"Tooth, {used.sum()} views: relative error in predicting the other {(~used).sum()}")
    for name, image in images.items():
        print(f"  {name:5}{error(tr.Projector(unseen).project(image), sinogram[~used]):.4f}")
    draw(folder / "priors-tooth.png", images, 1.1 * np.quantile(images["tv"], 0.999))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tooth", nargs="?", type=Path, help="the path of TomoPy's tooth.h5")
    parser.add_argument("--quick", action="store_true", help="fewer seeds and iterations")
    parser.add_argument("-o", "--output", type=Path, default=Path("out"), metavar="DIR")
    options = parser.parse_args()
    if options.tooth and not options.tooth.is_file():
        parser.error(f"{options.tooth} is not a file.")
    options.output.mkdir(parents=True, exist_ok=True)
    head(2 if options.quick else 10, options.output)
    if options.tooth:
        tooth(options.tooth, options.quick, options.output)


if __name__ == "__main__":
    main()

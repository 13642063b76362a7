"""How does the error fall with dose? A loop of your own over the solvers."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomorecon as tr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/dose")
doses = [1e3, 3e3, 1e4, 3e4, 1e5]
errors: dict[str, list[float]] = {}
for photons in doses:
    problem = tr.simulate(phantom="head", size=64, views=60, photons=photons)
    projector, data = tr.Projector(problem.geometry), problem.sinogram
    images = {
        "FBP": tr.fbp(problem.geometry, data),
        "SIRT": tr.sirt(projector, data, momentum=True, stop="auto", constraint=tr.NonNegative()).x,
        "TV": tr.tv(projector, data, constraint=tr.NonNegative()).x,
    }
    for name, image in images.items():
        errors.setdefault(name, []).append(np.linalg.norm(image - problem.image) / np.linalg.norm(problem.image))

for name, values in errors.items():
    plt.semilogx(doses, values, "o-", label=name)
plt.gca().set(xlabel="photons per ray", ylabel="relative error", ylim=0, title="Error against dose")
plt.legend()
folder.mkdir(parents=True, exist_ok=True)
plt.savefig(folder / "plot.png")
print(f"Wrote {folder}/plot.png")

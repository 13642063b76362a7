"""What does a missing wedge do? Files in, images out, through `tr.simulate` and `tr.reconstruct`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomorecon as tr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/limited-angle")
spans = [180, 140, 100, 60]
methods = {"FBP": {"method": "fbp"}, "SIRT": {"nonneg": True}, "TV": {"method": "tv", "nonneg": True}}
figure, panels = plt.subplots(len(methods), len(spans), figsize=(9, 7.4), layout="constrained")
for column, span in zip(panels.T, spans, strict=True):
    scan = folder / f"scan{span}.h5"
    truth = tr.simulate(
        scan, phantom="discs", size=96, angles=f"0:{span}", views=span // 2, noise=0.01, overwrite=True
    ).image
    for panel, (name, options) in zip(column, methods.items(), strict=True):
        image = tr.reconstruct(scan, **options).x
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}, {span}°: error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.2f}", size=10)
        panel.set_axis_off()
figure.savefig(folder / "plot.png")
print(f"Wrote {folder}/plot.png")

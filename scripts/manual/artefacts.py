"""Draw the pictures of docs/how-to/artefacts.md: each fault in a simulated scan, before and after its correction."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import DARK, Scanner, write


def scanner(**changes: object) -> Scanner:
    return Scanner(**{"seed": 3, "rays": 192, "views": 240, "rows": 8, "radius": 0.9, "photons": 1e5} | changes)


def faults() -> Iterator[tuple[str, dict, dict, dict]]:
    """Yield a name, a scan, the options that show the fault and those that correct it."""
    plain, off = scanner(), {"no_repair": True}
    scan = plain.record()
    scan["data"][[50, 170]] = DARK + 2
    yield "views", scan, off, {}
    yield "flux", plain.record(flux=np.linspace(1, 0.5, 240)), off, {}
    scan = plain.record()
    scan["data"][..., 130:132] = 65535
    yield "pixels", scan, off, {}
    scan = plain.record()
    scan["data"] = (scan["data"] - DARK) * plain.rng.normal(1, 0.012, plain.beam.shape) + DARK
    yield "rings", scan, {}, {"remove_stripes": True}
    yield "centre", plain.record(), {"center": plain.center + 4}, {}
    tall = scanner(rows=128, views=180)
    yield "tilt", tall.record(tall.line_integrals(3)), {"tilt": 0, "slices": 20}, {"slices": 20}
    tall = scanner(rows=32, views=180)
    yield "shifts", tall.record(tall.line_integrals(shifts=tall.rng.normal(0, 2, (180, 2)))), {}, {"align": True}
    fan = scanner(span=360, views=360, source=3)
    yield "direction", fan.record() | {"theta": -fan.angles}, fan.options | off, fan.options
    p = 1.6 * plain.exact
    yield "hardening", plain.record(-np.log((np.exp(-1.6 * p) + np.exp(-0.4 * p)) / 2)), {}, {"beam_hardening": "auto"}
    soft, pixel = scanner(rows=12, views=180, peak=0.01, photons=1e7), {"ray_spacing": 1e-6}
    phase = {"delta_beta": 500, "energy": 20, "propagation": 0.01}
    yield "phase", soft.record(soft.fresnel(500, 6.2e-5, 1e4)), pixel, pixel | phase


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for name, scan, *both in faults():
            path, usual = write(Path(scratch) / "scan.h5", scan), {"method": "fbp", "filter": "shepp-logan"}
            usual["slices"] = scan["data"].shape[1] // 2
            images = [tr.reconstruct(path, **usual | options).x for options in both]
            figure = Figure((4.2, 2.25), 100)
            figure.subplots_adjust(0, 0, 1, 0.9, 0.02)
            for panel, image, title in zip(figure.subplots(1, 2), images, ("the fault", "corrected"), strict=True):
                top = np.percentile(image if name in ("hardening", "phase") else images[1], 99.5)
                panel.imshow(image, cmap="gray", vmin=-0.25 * top, vmax=1.05 * top)
                panel.set_title(title, fontsize=9, pad=3)
                panel.set_axis_off()
            figure.savefig(folder / f"{name}.png")
            Image.open(folder / f"{name}.png").convert("L").save(folder / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "docs" / "pictures" / "artefacts")

"""What PyTorch adds to our projections, and how soon the napari widget shows a new centre.

Run it as `python scripts/benchmarks/benchmark_extras.py [torch] [napari]`.
The second part needs a screen, or `xvfb-run`.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import hardware, once

import tomorecon as tr


def medians(*runs: Callable[[], object], repeats: int = 15) -> list[float]:
    """Time warm runs in turn, so that a change in the machine's load falls on all alike."""
    times = [[once(run) for run in runs] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0).tolist()


def torch_row(name: str, geometry: tr.ParallelBeam | tr.FanBeam | tr.ConeBeam, batch: int) -> None:
    import torch

    from tomorecon.torch import Projector

    A, own = Projector(geometry), tr.Projector(geometry)
    x = torch.rand(batch, *geometry.shape, requires_grad=True)
    y = torch.rand(batch, *geometry.sinogram_shape, requires_grad=True)
    image, sinogram, features = x.detach().numpy(), y.detach().numpy(), torch.rand(4, 16, 128, 128)
    convolution = torch.nn.Conv2d(16, 16, 3).requires_grad_(False)

    def through_torch() -> None:
        torch.autograd.grad(A(x), x, y)

    def after_a_convolution() -> float:
        convolution(features)  # its threads go on spinning for a while
        return once(through_torch)

    pair, ours, fbp = medians(
        lambda: (own.project(image), own.backproject(sinogram)),
        through_torch,
        lambda: torch.autograd.grad(A.fbp(y), y, x),
    )
    mixed = statistics.median(after_a_convolution() for _ in range(15))
    print(f"| {name} | {batch} | {1e3 * pair:.1f} ms | {ours / pair:.2f} | {mixed / pair:.2f} | {fbp / pair:.1f} |")


def torch_table() -> None:
    half, turn = {"angles_deg": np.arange(180), "n_rays": 256}, np.arange(180) * 2
    source = {"angles_deg": turn, "source_distance": 600, "detector_distance": 1000}
    print("Forward and backward, as a multiple of the library's pair of projections:")
    print("| beam | batch | the pair | A | A after a convolution | A.fbp |\n|---|---|---|---|---|---|")
    for batch in (1, 16):
        torch_row("parallel, 256², 180 views", tr.ParallelBeam(**half), batch)
    torch_row("fan, 256², 180 views", tr.FanBeam(**source, n_rays=256), 16)
    torch_row("cone, 96³, 180 views", tr.ConeBeam(**source, n_rays=96, n_rows=96), 1)


def napari_table() -> None:
    import napari
    from qtpy.QtWidgets import QApplication

    def until(condition: Callable[[], bool]) -> None:
        while not condition():
            QApplication.processEvents()
            time.sleep(0.001)

    def new_center() -> float:
        began, before = time.perf_counter(), viewer.layers["preview"].data
        widget.controls["center"].stepUp()
        until(lambda: viewer.layers["preview"].data is not before or not widget.busy)
        QApplication.processEvents()  # paints it
        if viewer.layers["preview"].data is before:
            raise RuntimeError(widget.message.toPlainText())
        return time.perf_counter() - began

    def two_steps() -> tuple[float, float, float]:
        at_rest = new_center()
        until(lambda: "Checking" in widget.status.text() or not widget.busy)
        during_a_check = new_center()
        return at_rest, during_a_check, during_a_check + once(lambda: until(lambda: not widget.busy))

    viewer = napari.Viewer()
    widget = viewer.window.add_plugin_dock_widget("tomorecon")[1]
    widget.controls["method"].setCurrentText("fbp")
    print("From a step of the centre until the slice is drawn, at 1024 rays and 900 views:")
    print(
        "| flags | the draft | the draft, while the last centre is checked | then the exact slice |\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.h5")
        tr.simulate(path, phantom="discs", size=1024, views=900, slices=32, raw=True, photons=1e5)
        for flags in ("", "--remove-stripes --tilt 0.2"):
            widget.flags.setText(flags)
            widget.open(str(path))
            until(lambda: not widget.busy)
            draft, hindered, exact = np.median([two_steps() for _ in range(5)], axis=0)
            print(f"| {flags or 'none'} | {draft:.2f} s | {hindered:.2f} s | {exact:.1f} s |")
        viewer.close()


if __name__ == "__main__":
    print(hardware()[0])
    for part in sys.argv[1:] or ["torch", "napari"]:
        {"torch": torch_table, "napari": napari_table}[part]()

"""The sample files of the manual. They are simulated, so the package need not carry them."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomorecon.running.files import check_output, staged
from tomorecon.running.progress import showing
from tomorecon.settings.options import OutputOptions
from tomorecon.workflows.simulate import simulate

_RAW = {"raw": True, "photons": 1e5}
# name: (what it is, the options of `simulate`)
SCANS: dict[str, tuple[str, dict[str, Any]]] = {
    "head.h5": ("a raw scan of one slice", {"size": 160, "views": 120, "center": 81.25, **_RAW}),
    "discs.npz": (
        "four slices from few, noisy views",
        {"phantom": "discs", "size": 64, "views": 24, "noise": 0.02, "slices": 4},
    ),
    "fan.tif": (
        "a fan-beam sinogram",
        {"phantom": "modified-shepp-logan", "size": 96, "views": 120, "noise": 0.01}
        | {"source_distance": 5, "detector_distance": 10},
    ),
    "flawed.h5": (
        "a raw scan with a fading beam, dark views, a stuck pixel, stripes and an unknown centre",
        {"phantom": "discs", "size": 128, "n_rays": 144, "views": 180, "slices": 4, "center": 74.3, "seed": 3, **_RAW},
    ),
    "cone.h5": (
        "a raw cone-beam scan",
        {"phantom": "discs", "size": 64, "views": 120, "beam": "cone", "source_distance": 8, "detector_distance": 20}
        | _RAW,
    ),
}
STUDIES = {
    "views.toml": "a study of the error against the views",
    "paper.toml": "the two tables of Nikazad and Mirzapour, as a study",
    "phase.toml": "a phase diagram of SIHT, IWGP and TV",
}
SAMPLES = {name: what for name, (what, _) in SCANS.items()} | STUDIES


def write_samples(folder: Path, options: OutputOptions) -> None:
    """Write `SAMPLES` into `folder`."""
    for name in SAMPLES:
        check_output(folder / name, options.overwrite)
    with showing(options.quiet) as progress, staged(folder) as scratch:
        for done, (name, (_, settings)) in enumerate(SCANS.items()):
            progress.update("Simulating", done, len(SCANS))
            simulate(scratch / name, quiet=True, **settings)
        _spoil(scratch / "flawed.h5")
        for name in STUDIES:
            (scratch / name).write_bytes(_study_file(name).read_bytes())


def _study_file(name: str) -> Path:
    here = Path(__file__)
    beside = here.with_name(name)
    return beside if beside.exists() else here.parents[2] / "data" / name  # where a checkout keeps views.toml


def _spoil(path: Path) -> None:
    """Give a simulated scan the faults of a measured one, and take away its record, which knows the answers."""
    with h5py.File(path, "r+") as file:
        data, dark = file["exchange/data"], file["exchange/data_dark"][0]
        counts, rng = data[()] - dark, np.random.default_rng(0)
        counts *= np.linspace(1, 0.85, len(counts))[:, None, None]
        counts *= 1 + rng.normal(0, 0.015, dark.shape) * (rng.random(dark.shape) < 0.3)
        counts[[40, 41, 117]] *= 0.01
        counts[..., 96] = counts.max()
        data[...] = counts + dark
        file.attrs.clear()

import gc
import importlib.util
import os
import sys
from pathlib import Path

# Before NumPy loads. Idle BLAS threads spin, and take the cores from the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MKL_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# For the workers: glibc then reuses freed arrays, instead of asking the kernel for fresh pages each time.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(256 << 20))

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import tomorecon as tr
from tomorecon.corrections.air import air_offset
from tomorecon.corrections.normalize import air_level, to_line_integrals
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam
from tomorecon.geometry.rays import ray_lines

# Seeded and quick. There is no deadline, because a first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
# Hypothesis also draws on the literals of whatever modules are loaded, so examples would depend on the tests' order.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

# As in the program itself: importing and compiling make many objects, and searching them for garbage is slow.
gc.set_threshold(100_000)


def _test_data(name):
    root = os.environ.get("TOMORECON_TEST_DATA")
    if not root or not (Path(root) / name).is_dir():
        pytest.skip(f"TOMORECON_TEST_DATA does not point at a folder that holds {name}/")
    return Path(root) / name


@pytest.fixture(scope="session")
def scans():
    return _test_data("scans")


@pytest.fixture(scope="session")
def reference():
    return _test_data("reference")


@pytest.fixture(scope="session")
def lab():
    """The simulated scanner of the scripts, which shares no code with the package."""
    spec = importlib.util.spec_from_file_location("scanner", Path(__file__).parents[1] / "scripts" / "scanner.py")
    sys.modules["scanner"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def rebuild(lab, tmp_path):
    """Write the arrays of a raw scan, and reconstruct it."""

    def run(arrays, dtype="f4", **options):
        return tr.reconstruct(
            lab.write(tmp_path / "scan.h5", arrays, dtype), **{"method": "fbp", "filter": "hann"} | options
        )

    return run


# Discs as (x, y, radius, density), in units of the object's radius.
OBJECTS = {
    "disc": [(0, 0, 1, 1)],
    "tube": [(0, 0, 1, 1), (0, 0, 0.75, -1)],
    "thin tube": [(0, 0, 1, 1), (0, 0, 0.96, -1)],
    "pebble": [(0.3, 0.6, 0.3, 1)],
    "rock": [(0.05, 0.1, 0.85, 0.5), (0.3, 0.4, 0.2, 1), (-0.4, 0.1, 0.15, -0.5), (0.1, -0.45, 0.1, 2)],
}


@pytest.fixture(scope="session")
def exact():
    """Closed-form line integrals of a named object, as a stack of one slice with a peak of 1."""

    def project(geometry, name, radius, noise=0.0):
        cos, sin, offset = ray_lines(geometry)
        sinogram = sum(
            density * np.sqrt(np.maximum(size**2 - (offset / radius - x * cos - y * sin) ** 2, 0))
            for x, y, size, density in OBJECTS[name]
        )
        sinogram = sinogram / sinogram.max() + np.random.default_rng(0).normal(0, noise, sinogram.shape)
        return sinogram[None].astype(np.float32)

    return project


@pytest.fixture(scope="session")
def beam():
    def make(n_rays, n_angles=90, span=180, center=None):
        return ParallelBeam(angles_deg=np.arange(n_angles) * span / n_angles, n_rays=n_rays, center=center)

    return make


@pytest.fixture(scope="session")
def raw_scans(scans):
    """Each measured scan as (stack, angles in degrees, flat, dark)."""
    with h5py.File(scans / "tooth/tooth.h5") as file:
        data, theta, white, dark = (file["exchange"][key][:] for key in ("data", "theta", "data_white", "data_dark"))
    dendrite = scipy.io.loadmat(scans / "dendrite/RealDataDend.mat")
    htc = scipy.io.loadmat(next(scans.glob("htc2022/*sparse*.mat")), simplify_cells=True)
    htc = next(value for key, value in htc.items() if not key.startswith("_"))
    neutron = tifffile.imread(next(scans.glob("neutron360/*.tif")))
    savu = np.stack([tifffile.imread(path) for path in sorted(scans.glob("savu-tiffs/tiffs/*"))], axis=1)
    fields = (tifffile.imread(scans / f"savu-tiffs/{name}_00001.tiff") for name in ("flat", "dark"))
    haadf = mrcfile.read(next(scans.glob("haadf/*.mrc"))).transpose(2, 0, 1)
    return {
        "tooth": (data.transpose(1, 0, 2), theta, white.mean(axis=0), dark.mean(axis=0)),
        "neutron": (neutron[None], np.linspace(0, 360, 459), air_level(neutron[None]), None),
        "dendrite": (dendrite["sinoRD"].T[None], np.rad2deg(dendrite["anglesRad"].ravel()), None, None),
        "savu": (savu, np.linspace(-88.2, 91.8, 91), *fields),
        "haadf": (haadf, np.loadtxt(next(scans.glob("haadf/*.rawtlt"))), None, None),
        "htc": (htc["sinogram"][None], htc["parameters"]["angles"], None, None),
    }


@pytest.fixture(scope="session")
def measured(raw_scans):
    """Each measured scan as (line integrals, geometry)."""
    prepared = {}
    for name, (raw, angles, flat, dark) in raw_scans.items():
        sinograms, _ = to_line_integrals(raw, "line-integrals" if flat is None else "counts", flat, dark)
        common = {"angles_deg": angles, "n_rays": raw.shape[2]}
        fan = {"source_distance": 410.66, "detector_distance": 553.74, "ray_spacing": 0.2}
        geometry = FanBeam(**common, **fan) if name == "htc" else ParallelBeam(**common)
        prepared[name] = sinograms - air_offset(sinograms), geometry
    return prepared

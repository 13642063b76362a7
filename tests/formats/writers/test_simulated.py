import json

import h5py
import numpy as np
import pytest
import tifffile

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.writers.simulated import write_scan
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam

FAN = FanBeam(
    angles_deg=[0, 10, 95.5, 200],
    n_rays=4,
    shape=9,
    source_distance=50,
    detector_distance=80,
    ray_spacing=0.3,
    pixel_size=0.2,
    center=1.25,
)
STACK = np.random.default_rng(0).random((4, 4, 4), dtype=np.float32)
SUFFIXES = [".h5", ".npz", ".npy", ".tif"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("n_slices", [1, 3, 4])
def test_a_scan_reads_back_unaided(tmp_path, suffix, n_slices):
    slabs = (STACK[start : min(start + 2, n_slices)] for start in range(0, n_slices, 2))
    files = write_scan(
        tmp_path / f"a{suffix}",
        slabs,
        FAN,
        n_slices=n_slices,
        input_kind="transmission",
        unit="µm",
        image=np.ones((n_slices, 9, 9)),
        settings={"shape": "disc"},
    )
    scan = load(files[0])
    np.testing.assert_array_equal(scan.read(), STACK[:n_slices])
    np.testing.assert_array_equal(scan.angles_deg, FAN.angles_deg)
    for name in ("center", "ray_spacing", "pixel_size", "source_distance", "detector_distance"):
        assert getattr(scan, name) == getattr(FAN, name)
    assert (scan.size, scan.unit, scan.input_kind, scan.guesses) == (9, "µm", "transmission", ())
    assert set(scan.files) == set(files) == set(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("angles", "n_rays"), [([30], 1), ([30], 5), ([0, 1], 1), ([7, 7], 3)])
def test_tiny_scans(tmp_path, suffix, angles, n_rays):
    geometry = ParallelBeam(angles_deg=angles, n_rays=n_rays)
    write_scan(tmp_path / f"a{suffix}", np.ones(geometry.sinogram_shape), geometry)
    scan = load(tmp_path / f"a{suffix}")
    assert (scan.shape, scan.angles_deg.tolist()) == ((1, len(angles), n_rays), angles)


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize("n_slices", [1, 4])
def test_raw_counts(tmp_path, suffix, n_slices):
    counts = (1000 * STACK).astype(np.uint16)
    flats, darks = counts[:, :n_slices] + 1000, counts[0, :n_slices]
    write_scan(tmp_path / f"a{suffix}", counts[:n_slices], FAN, input_kind="counts", flats=flats, darks=darks)
    scan = load(tmp_path / f"a{suffix}")
    assert (scan.dtype, scan.input_kind, scan.guesses) == (np.uint16, "counts", ())
    np.testing.assert_array_equal(scan.read_flat(), flats.mean(axis=0))
    np.testing.assert_array_equal(scan.read_dark(), darks)


def test_the_usual_libraries_read_the_files(tmp_path):
    for suffix in SUFFIXES:
        write_scan(tmp_path / f"a{suffix}", STACK, FAN, settings={"seed": 3})
    with h5py.File(tmp_path / "a.h5") as file, np.load(tmp_path / "a.npz") as archive:
        stacks = [file["exchange/data"][()].transpose(1, 0, 2), archive["sinogram"]]
        assert json.loads(file.attrs["tomorecon"])["settings"] == {"seed": 3}
    for stack in [*stacks, np.load(tmp_path / "a.npy"), tifffile.imread(tmp_path / "a.tif")]:
        np.testing.assert_array_equal(stack, STACK)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "version 99.*Upgrade"),
        ({"format_version": "1"}, "no valid format_version"),
        ({"kind": "reconstruction"}, "not a scan"),
        ({"shape": [2, 2]}, "Remove the record"),
        ({"ray_spacing": -1}, "ray_spacing"),
    ],
)
def test_records_that_cannot_be_used(tmp_path, change, message):
    path, record = write_scan(tmp_path / "a.npy", STACK, FAN)
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load(path)


@pytest.mark.parametrize(
    ("name", "views", "options", "message"),
    [
        ("a.jpg", STACK, {}, "Unknown scan format"),
        ("a.tif", STACK, {"flats": STACK}, "no room"),
        ("a.h5", STACK[:, :3], {}, "do not fit"),
        ("a.h5", [STACK], {"n_slices": 5}, "hold 4 slices"),
    ],
)
def test_bad_requests(tmp_path, name, views, options, message):
    with pytest.raises(InputError, match=message):
        write_scan(tmp_path / name, views, FAN, **options)

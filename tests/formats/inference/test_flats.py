"""Blank scans against stacks of flats, and counts whose TIFF tag says that white is zero."""

import pickle

import numpy as np
import pytest
import scipy.io
import tifffile

import tomorecon as tr
from tomorecon.formats.load import load
from tomorecon.formats.scan import exposures

ANGLES, RAYS = np.radians(np.arange(90) * 2.0)[:, None], np.arange(64) - 31.5
PROFILE = 1 - (RAYS / 70) ** 2
PATTERNS = {
    "fine": np.random.default_rng(1).uniform(0.8, 1.2, (90, 64)),
    "smooth": 1 + 0.2 * np.sin(2 * ANGLES + RAYS / 20),
    "by view": 1 + 0.3 * np.sin(3 * ANGLES) + 0 * RAYS,
    "gaps": np.where((np.arange(90)[:, None] + np.arange(64)) % 23, 1.0, 0.0),
}


def transmission(radius=20):
    return np.exp(-np.sqrt(np.clip(1 - ((RAYS - 6 * np.cos(ANGLES)) / radius) ** 2, 0, 1)))


@pytest.mark.parametrize("radius", [20, 50])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_view_is_divided_by_its_own_flat(pattern, radius):
    random, beam = np.random.default_rng(0), 5000 * PROFILE * PATTERNS[pattern]
    counts, blank = (100 + random.poisson([mean, mean]) for mean in (beam * transmission(radius), beam))
    scan = pickle.loads(pickle.dumps(load(counts.astype("u2"), flat=blank, dark=np.full((2, 64), 100))))
    assert exposures(scan).flats.shape == (2, 1, 64)
    with np.errstate(invalid="ignore"):
        expected = (counts - 100) / (blank - 100)
    ratio = (scan.read(slice(1, 2), slice(3, None, 4)) - 100) / (scan.read_flat()[1] - 100)
    np.testing.assert_allclose(ratio, expected[1:, 3::4], rtol=1e-5)


@pytest.mark.parametrize("radius", [20, 50])
@pytest.mark.parametrize("fault", ["none", "exact", "drift", "flicker", "sample in one"])
def test_as_many_ordinary_flats_as_views_are_averaged(fault, radius):
    for seed in range(10):
        random, beam = np.random.default_rng(seed), np.tile(5000 * PROFILE, (90, 1))
        counts = random.poisson(beam * transmission(radius))
        beam *= {"drift": 1 - ANGLES / 30, "flicker": random.normal(1, 0.05, (90, 1))}.get(fault, 1)
        beam[7] *= transmission(radius)[0] if fault == "sample in one" else 1
        scan = load(counts, flat=beam if fault == "exact" else random.poisson(beam))
        assert exposures(scan).flats.shape == (1, 90, 64)
        np.testing.assert_array_equal(scan.read()[0], counts)


def test_the_measured_pet_scan(scans):
    counts, blank = (scans / "pet" / f"phan_{name}.mat" for name in ("trans", "blank"))
    scan = load(counts, flat=blank)
    expected = scipy.io.loadmat(counts)["test"] / scipy.io.loadmat(blank)["test"]
    np.testing.assert_allclose((scan.read() / scan.read_flat())[0], expected.T, rtol=1e-5)


def test_a_blank_scan_gives_the_line_integrals(tmp_path):
    blank = 5000 * PATTERNS["fine"]
    np.savez(tmp_path / "scan.npz", counts=blank * transmission(), blank=blank, angles=np.degrees(ANGLES[:, 0]))
    prepared = tr.prepare(tmp_path / "scan.npz")
    np.testing.assert_allclose(prepared.sinograms.squeeze(), -np.log(transmission()), atol=1e-4)


@pytest.mark.parametrize("air", [20000, 60000])
@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("tagged", ["views flat dark", "views", "flat"])
def test_the_flats_decide_whether_white_is_zero(tmp_path, tagged, inverted, air):
    frames = {"views": air * transmission()[:, None].repeat(2, 1), "flat": np.full((2, 64), air)}
    frames["dark"] = np.full((2, 64), 100)
    for name, values in frames.items():
        stored = 65535 - values.astype("u2") if inverted and name in tagged else values.astype("u2")
        tifffile.imwrite(tmp_path / f"{name}.tif", stored, photometric="miniswhite" if name in tagged else "minisblack")
    scan = load(tmp_path / "views.tif", flat=tmp_path / "flat.tif", dark=tmp_path / "dark.tif")
    np.testing.assert_array_equal(scan.read(), frames["views"].astype("u2").swapaxes(0, 1))
    assert np.all(scan.read_flat() == air) and np.all(scan.read_dark() == 100)
    assert any("inverted" in guess.value for guess in scan.guesses) == (inverted and "views" in tagged)


@pytest.mark.parametrize("kind", ["counts", "line-integrals"])
def test_without_flats_the_air_decides_whether_white_is_zero(tmp_path, kind):
    values = (20000 * (transmission() if kind == "counts" else -np.log(transmission()))).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", values if kind == "counts" else 65535 - values, photometric="miniswhite")
    scan = load(tmp_path / "a.tif")
    np.testing.assert_array_equal(scan.read()[0], values)
    assert scan.input_kind == kind

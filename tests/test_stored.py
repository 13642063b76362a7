"""What users stored with an earlier release opens, whole. The files in stored/ are never written again."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import tomorecon as tr

OPTIONS = {"method": "cav", "iterations": 5}
pytestmark = pytest.mark.filterwarnings("ignore:After 5 iterations")


@pytest.fixture(autouse=True, params=sorted((Path(__file__).parent / "stored").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    os.utime("scan.h5", ns=(10**18, 10**18))  # as when the runs began; git does not keep it


@pytest.mark.parametrize("suffix", ["h5", "npz", "npy", "tif"])
def test_simulated_scans(suffix):
    scan, expected = tr.prepare(f"scan.{suffix}"), tr.simulate(size=12, views=10, center=5.75)
    assert repr(scan.geometry) == repr(expected.geometry) and tr.load(f"scan.{suffix}").unit == "cm"
    np.testing.assert_allclose(scan.sinograms, [expected.sinogram] * 3, atol=1e-5)


@pytest.mark.parametrize("suffix", ["tif", "h5", "npy"])
def test_results(suffix):
    result = tr.reconstruct("scan.h5", f"result.{suffix}", resume=True, **OPTIONS)
    assert result.record == json.loads(Path(f"result.{suffix}.json").read_text())
    with h5py.File("result.h5") as file:
        np.testing.assert_array_equal(result.x, file["reconstruction"])
    np.testing.assert_allclose(result.x, tr.reconstruct("scan.h5", **OPTIONS).x, atol=1e-5)


def test_an_unfinished_volume():
    assert tr.reconstruct("scan.h5", "unfinished.tif", resume=True, **OPTIONS).record["resumed_slices"] == 2
    np.testing.assert_allclose(tifffile.imread("unfinished.tif"), np.load("result.npy"), atol=1e-5)


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
def test_an_unfinished_volume_keeps_the_choices_that_it_began_with():
    # The scan has a dim view, a fading beam and stripes. Each version dealt with them in its own way.
    os.utime("flawed.h5", ns=(10**18, 10**18))
    result = tr.reconstruct("flawed.h5", "flawed.npy", resume=True, remove_stripes=True)
    assert result.record["resumed_slices"] == 2
    np.testing.assert_allclose(result.x, np.load("flawed-whole.npy"), atol=1e-5)


def test_a_study_file_and_an_unfinished_study():
    finished = json.loads(Path("study/runs.jsonl").read_text().splitlines()[1])["measured"]
    rows = tr.study("study.toml", "study", resume=True)
    assert len(rows) == 2 and rows[0]["seconds"] == finished["seconds"]
    assert tr.study("study.toml")[0]["error"] == pytest.approx(finished["error"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("scan.npy.json", lambda: tr.load("scan.npy")),
        ("result.npy.json", lambda: tr.reconstruct("scan.h5", "result.npy", resume=True, **OPTIONS)),
        (
            "unfinished.tif.partial/run.json",
            lambda: tr.reconstruct("scan.h5", "unfinished.tif", resume=True, **OPTIONS),
        ),
        ("study/runs.jsonl", lambda: tr.study("study.toml", "study", resume=True)),
    ],
)
def test_a_newer_format_is_refused_and_left_alone(name, use):
    newer = Path(name).read_text().replace('"format_version": ', '"format_version": 99')
    Path(name).write_text(newer)
    with pytest.raises(tr.InputError, match="Upgrade tomorecon"):
        use()
    assert Path(name).read_text() == newer


def test_an_unfinished_cone_beam_run():
    if not Path("cone.npz").exists():
        pytest.skip("this version had no cone beam")
    os.utime("cone.npz", ns=(10**18, 10**18))
    result = tr.reconstruct("cone.npz", "cone.mrc", resume=True, method="fbp", tilt=1, dtype="uint16")
    assert result.record["resumed_slices"] == 2 and result.record["center_row"] == 2.25
    np.testing.assert_allclose(result.x, np.load("cone-whole.npy"), atol=1)


CONE = {"beam": "cone", "ray_spacing": 1, "source_distance": 80, "detector_distance": 80, "tilt": 1}


@pytest.mark.parametrize(("name", "options"), [("aligned", {"align": True, "tilt": 1.5}), ("orbit", CONE)])
def test_an_unfinished_run_keeps_its_repairs_shifts_and_slabs(name, options):
    # One is a parallel scan with jitter and four faults. The other is an iterative cone-beam run in three slabs.
    if not Path(f"{name}.h5").exists():
        pytest.skip("this version could not make such a run")
    os.utime(f"{name}.h5", ns=(10**18, 10**18))
    result, whole = tr.reconstruct(f"{name}.h5", f"{name}.npy", resume=True, **options), np.load(f"{name}-whole.npy")
    assert result.record["resumed_slices"] == len(whole) // 3
    np.testing.assert_allclose(result.x, whole, atol=1e-5 * whole.max())


def test_an_unfinished_region_of_a_helix():
    if not Path("helix.h5").exists():
        pytest.skip("this version had no helix")
    os.utime("helix.h5", ns=(10**18, 10**18))
    result, whole = (
        tr.reconstruct("helix.h5", "helix.npy", resume=True, method="fbp", roi="2:,:9"),
        np.load("helix-whole.npy"),
    )
    assert result.record["resumed_slices"] == 4 and result.record["geometry"]["pitch"] == 4
    np.testing.assert_allclose(result.x, whole, atol=1e-5 * whole.max())

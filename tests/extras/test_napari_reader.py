"""What napari gets for a file, and the manifest by which it finds us."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel

import tomorecon as tr
from tomorecon.napari.layers import SCAN_KEY

ROOT = Path(__file__).parents[2]


def opened(path):
    npe2.PluginManager.instance().discover()
    (layer,) = ViewerModel().open(path, plugin="tomorecon")
    return layer


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "scan.h5"
    tr.simulate(path, phantom="discs", size=32, views=40, slices=20, raw=True, photons=1e5, pixel_size=0.25)
    return path


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.npy", "v.mrc", "v.nrrd", "v.ome.zarr", "folder"])
def test_a_volume_opens_lazily_with_its_scale(scan, tmp_path, name):
    result = tr.reconstruct(scan, tmp_path / name, method="fbp", slices="::2")
    layer = opened(tmp_path / name)
    assert not isinstance(layer.data, np.ndarray)
    np.testing.assert_array_equal(layer.data, result.x)
    np.testing.assert_allclose(layer.scale, [0.5, 0.25, 0.25])
    np.testing.assert_allclose(layer.extent.world[:, 1:], [[-3.875] * 2, [3.875] * 2])


def test_the_origin_and_the_unit_place_a_volume(scan, tmp_path):
    record = tr.reconstruct(scan, tmp_path / "v.npy", method="fbp").record
    (tmp_path / "v.npy.json").write_text(json.dumps(record | {"origin": [1, 2, 3], "unit": "mm"}))
    layer = opened(tmp_path / "v.npy")
    np.testing.assert_allclose(layer.data_to_world([9.5, 15.5, 15.5]), [-3, -2, 1])
    assert [str(unit) for unit in layer.units] == ["millimeter"] * 3


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.ome.zarr"])
def test_an_image_of_integers_that_has_lost_the_record_beside_it(scan, tmp_path, name):
    result = tr.reconstruct(scan, tmp_path / name, method="fbp", slices=4, dtype="uint16")
    (tmp_path / f"{name}.json").unlink()
    np.testing.assert_array_equal(opened(tmp_path / name).data, result.x)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_volumes_of_earlier_releases(version):
    folder = ROOT / "tests" / "stored" / version
    np.testing.assert_array_equal(opened(folder / "result.tif").data, tifffile.imread(folder / "result.tif"))


def test_a_scan_shows_its_views_and_reads_only_a_few(scan, monkeypatch):
    stored, read, counts = tr.load(scan).read(), tr.Scan.read, []
    monkeypatch.setattr(tr.Scan, "read", lambda *a, **k: counts.append((v := read(*a, **k)).shape[1]) or v)
    layer = opened(scan)
    assert 0 < sum(counts) < 8
    np.testing.assert_array_equal(layer.data, stored.transpose(1, 0, 2))
    np.testing.assert_allclose(layer.scale[1:], 0.25)


def test_a_scan_of_few_rows_shows_its_sinograms(tmp_path):
    tr.simulate(tmp_path / "s.npz", size=32, views=40, slices=2)
    np.testing.assert_array_equal(opened(tmp_path / "s.npz").data, tr.load(tmp_path / "s.npz").read())


def test_only_its_names_tell_a_folder_of_views_from_other_pictures(scan, tmp_path):
    for name in ("proj", "cell"):
        (tmp_path / name[0]).mkdir()
        for index, view in enumerate(tr.load(scan).read().transpose(1, 0, 2)):
            tifffile.imwrite(tmp_path / name[0] / f"{name}_{index:03}.tif", view)
    assert opened(tmp_path / "p").data.shape == (40, 20, 32)
    assert SCAN_KEY in opened(tmp_path / "p").metadata
    assert SCAN_KEY not in opened(tmp_path / "c").metadata
    assert SCAN_KEY not in opened(tmp_path / "p" / "proj_000.tif").metadata


def test_other_files_go_to_naparis_reader_or_get_our_message(scan, tmp_path):
    cells = np.random.default_rng(0).integers(100, 4000, (20, 32, 32)).astype(np.uint16)
    tr.reconstruct(scan, tmp_path / "edited.npy", method="fbp")
    np.save(tmp_path / "edited.npy", cells)
    tifffile.imwrite(tmp_path / "cells.tif", cells)
    for name in ("edited.npy", "cells.tif"):
        layer = opened(tmp_path / name)
        assert not layer.metadata
        np.testing.assert_array_equal(layer.data, cells)
    (tmp_path / "cut.h5").write_bytes(scan.read_bytes()[:2000])
    with pytest.raises(tr.InputError, match="truncated"):
        opened(tmp_path / "cut.h5")


@pytest.mark.parametrize("name", ["v.tif", "v.ome.zarr", "folder"])
def test_a_layer_never_mixes_two_volumes(scan, tmp_path, name):
    tr.reconstruct(scan, tmp_path / name, method="fbp")
    layer = opened(tmp_path / name)
    tr.reconstruct(scan, tmp_path / name, method="fbp", filter="hann", overwrite=True)
    with pytest.raises(tr.InputError, match="written again"):
        np.asarray(layer.data[3])


def test_a_time_series_has_four_axes(tmp_path):
    tr.simulate(tmp_path / "s.h5", size=32, views=60, angles="0:540", slices=2, pixel_size="2mm")
    result = tr.reconstruct(tmp_path / "s.h5", tmp_path / "v.tif", method="fbp", frames=20)
    layer = opened(tmp_path / "v.tif")
    np.testing.assert_array_equal(layer.data, result.x)
    np.testing.assert_allclose(layer.scale, [1, 2, 2, 2])


def test_the_manifest_of_an_installed_wheel_is_valid(tmp_path):
    def run(*arguments):
        return subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True)

    run("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", "wheels", ROOT)
    # Python looks in the current folder first, so there the wheel hides the checkout.
    run("-m", "pip", "install", "--no-deps", "--no-compile", "--target", "site", *tmp_path.glob("wheels/*.whl"))
    shutil.copytree(tmp_path / "site", tmp_path, dirs_exist_ok=True)
    found = run("-c", "import npe2; print(npe2.PluginManifest.from_distribution('tomorecon')._source_file)").stdout
    assert Path(found.strip()) == tmp_path / "tomorecon" / "napari" / "napari.yaml"
    assert "'tomorecon' valid" in run("-m", "npe2", "validate", "tomorecon", "--imports").stdout

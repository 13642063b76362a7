"""Each format, read back with its usual library, and the guarantees that all of them keep."""

import io
import itertools
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from typer.testing import CliRunner

import tomorecon as tr
from tomorecon.cli.commands import app
from tomorecon.planning import budget
from tomorecon.running import partial_output

NAMES = ["v.tif", "v.h5", "v.npy", "v.mrc", "v/", "v.ome.zarr"]
PIXEL_CM = 18.27 / 16


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.h5"
    tr.simulate(path, size=16, views=16, slices=5, noise=0.01)
    return path


@pytest.fixture
def run(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 2)
    monkeypatch.setattr(os, "fsync", lambda _: None)  # for speed
    return lambda output=None, **options: tr.reconstruct(source, output, method="fbp", no_repair=True, **options)


def names(folder="."):
    return {path.name for path in Path(folder).iterdir()}


def read(name):
    """Return the pixels, the voxel size in cm as (z, x), and the calibration as (offset, slope)."""
    if name.endswith((".tif", "/")):
        paths = sorted(Path(name).iterdir()) if name.endswith("/") else [name]
        with tifffile.TiffFile(paths[-1]) as file:
            stated, width = file.imagej_metadata, 1 / file.pages[0].resolution[0]
        assert stated["unit"] == "cm" and (stated.get("cf"), stated.get("vunit")) in [(None, None), (0, "1/cm")]
        pixels = np.squeeze([tifffile.imread(path) for path in paths])
        return pixels, (stated["spacing"], width), (stated.get("c0"), stated.get("c1"))
    if name.endswith(".mrc"):
        assert mrcfile.validate(name, io.StringIO())
        with mrcfile.open(name) as file:
            words = file.get_labels()[-1].split()
            line = (float(words[2]), float(words[4])) if "=" in words else (None, None)
            return file.data.squeeze(), (file.voxel_size.z / 1e8, file.voxel_size.x / 1e8), line
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            pixels, stated = file["reconstruction"][()], dict(file["reconstruction"].attrs)
        return pixels, stated["voxel_size"][::2], (stated.get("add_offset"), stated.get("scale_factor"))
    if name.endswith(".zarr"):
        group = zarr.open_group(name, mode="r")
        stated = group.attrs["multiscales"][0]
        assert stated["axes"][0]["unit"] == "centimeter"
        scale = stated["datasets"][0]["coordinateTransformations"][0]["scale"]
        return group["0"][:], (scale[0], scale[-1]), (group.attrs.get("add_offset"), group.attrs.get("scale_factor"))
    return np.load(name), None, None


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dtype", "slices"), [("float32", "::2"), ("uint16", "3"), ("uint8", "::2"), ("float32", "3")])
def test_pixels_voxel_size_and_calibration(run, name, dtype, slices):
    expected, line, options = run(slices=slices).x, (None, None), {"slices": slices, "dtype": dtype}
    clipped = None
    if dtype != "float32":
        line, options["window"] = (0.01, 0.2 / np.iinfo(dtype).max), (0.01, 0.21)
        clipped = np.mean((expected < 0.01) | (expected > 0.21))
        expected = np.rint((expected.astype(float).clip(0.01, 0.21) - 0.01) / line[1]).astype(dtype)
    result = run(name, **options)
    pixels, voxel, stated = read(name)
    np.testing.assert_array_equal(pixels, expected)
    assert pixels.dtype == result.x.dtype == ("uint16" if (name, dtype) == ("v.mrc", "uint8") else dtype)
    if name != "v.npy":
        assert voxel == pytest.approx((PIXEL_CM * (2 if slices == "::2" else 1), PIXEL_CM))
        assert stated == pytest.approx(line)
    assert result.record["clipped"] == clipped != 0
    assert json.loads(Path(f"{Path(name)}.json").read_text()) == result.record
    assert names() == {Path(name).name, f"{Path(name)}.json", f"{Path(name).stem}.png"}
    written, again = Path(name).stat().st_mtime_ns, run(name, resume=True, **options)
    assert again.record == result.record and Path(name).stat().st_mtime_ns == written
    for x in (result.x, again.x):
        np.testing.assert_array_equal(np.asarray(x), expected)


def test_the_distance_between_slices(run, source):
    assert run(bin=2).record["voxel_size"] == pytest.approx([PIXEL_CM, 2 * PIXEL_CM, 2 * PIXEL_CM])
    tr.simulate("fan.h5", size=16, views=32, slices=2, source_distance=50, detector_distance=100)
    assert tr.reconstruct("fan.h5", method="fbp").record["voxel_size"] == pytest.approx([PIXEL_CM] * 3)


def test_an_mrc_without_a_unit_says_so(run):
    run("v.mrc", ray_spacing=0.5)
    with mrcfile.open("v.mrc") as file:
        assert file.voxel_size.item() == (0.5, 0.5, 0.5) and "not in angstroms" in file.get_labels()[1]


def test_a_folder_is_indexed_like_an_array(run):
    expected, x = run().x, run(Path("v")).x
    for key in [1, -1, np.s_[::-2], np.s_[1:3, 4], np.s_[..., 2], np.s_[2, 3, 4], np.s_[[0, 4]], np.s_[:0], ...]:
        np.testing.assert_array_equal(x[key], expected[key], strict=True)
    Path("v/slice_00000.tif").unlink()
    np.testing.assert_array_equal(x[1:], expected[1:])


def test_the_chosen_window_is_one_for_the_whole_volume(run, monkeypatch):
    exact, first = run().x, run("v.npy", dtype="uint16")
    low, high = first.record["window"]
    assert (low, high) == pytest.approx((exact.min(), exact.max()), abs=float(np.ptp(exact)) / 100)
    assert first.record["clipped"] == 0
    np.testing.assert_allclose(low + first.x * (high - low) / 65535, exact, atol=0.51 * (high - low) / 65535)
    np.testing.assert_array_equal(run(dtype=np.uint16).x, first.x, strict=True)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 5)
    assert run(dtype="uint16", threads=1).record["window"] == [low, high]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (0, 1)}, "Add --dtype"),
        ({"dtype": "float32", "window": (0, 1)}, "Add --dtype"),
        ({"dtype": "uint8", "window": (1, 0)}, "above the upper"),
        ({"dtype": "uint8", "window": (1, 1)}, "differ"),
        ({"dtype": "uint8", "window": (0, np.inf)}, "finite"),
        ({"dtype": "int16"}, "float32, uint16 or uint8"),
        ({"output": "v.raw"}, "folder of TIFFs"),
        ({"output": "."}, "current folder"),
    ],
)
def test_bad_options(run, options, message):
    with pytest.raises(tr.InputError, match=message):
        run(**options)
    assert not names()


@pytest.mark.parametrize("window", [(100, 200), (-1000, 3000)])
def test_a_window_in_the_wrong_unit_is_noticed(run, window):
    with pytest.warns(tr.TomoreconWarning, match="no shades of grey"):
        run(dtype="uint8", window=window)


def test_the_command_keeps_the_slash_and_reports_the_window(run, source):
    words = f"reconstruct {source.as_posix()} -o v.1/ --method fbp --dtype uint8 --window -0.01 0.2".split()
    printed = CliRunner().invoke(app, words, catch_exceptions=False).stdout
    clipped = json.loads(Path("v.1.json").read_text())["clipped"]
    assert f"-0.01 to 0.2 as uint8; {100 * clipped:.3g}% of the voxels are clipped" in printed
    assert len(names("v.1")) == 5


@pytest.mark.parametrize(
    ("name", "foreign"), [("v/", "notes.txt"), ("v/", "slice_00009.tif"), ("v.ome.zarr", "labels/0/0/0/0")]
)
def test_only_our_own_folder_is_replaced(run, name, foreign):
    Path(name).mkdir()
    run(name)
    with pytest.raises(tr.InputError, match="--overwrite"):
        run(name)
    Path(name, ".DS_Store").touch()
    run(name, overwrite=True, slices=":2")
    assert len(read(name)[0]) == 2
    Path(name, foreign).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(Path(name, foreign), np.zeros((2, 2)))
    for options in ({}, {"resume": True}):
        with pytest.raises(tr.InputError, match=f"{foreign}, which tomorecon did not write"):
            run(name, overwrite=True, **options)
    assert Path(name, foreign).exists()


def test_a_finished_folder_may_gain_files_but_not_lose_them(run):
    run("v.ome.zarr")
    Path("v.ome.zarr/notes.txt").touch()
    run("v.ome.zarr", resume=True)
    Path("v.ome.zarr/0/0/0/0").unlink()
    with pytest.raises(tr.InputError, match="has changed since"):
        run("v.ome.zarr", resume=True)


def test_inputs_and_other_programs_files_are_safe(run, source):
    with pytest.raises(tr.InputError, match="holds an input"):
        run(source.parent, overwrite=True)
    Path("mine.json").write_text("{}")
    with pytest.raises(tr.InputError, match=r"would replace mine\.json"):
        run("mine/", overwrite=True)
    zarr.open_group("v.ome.zarr", mode="w", zarr_format=2).create_array("0", shape=(2, 2), dtype="u1")
    with pytest.raises(tr.InputError, match="did not write"):
        run("v.ome.zarr", overwrite=True)


def test_what_appears_during_the_run_is_not_replaced(run, monkeypatch):
    preview = partial_output.write_preview
    monkeypatch.setattr(
        partial_output, "write_preview", lambda *given: (preview(*given), Path("v.mrc").write_text("mine"))
    )
    with pytest.raises(tr.InputError, match="already exists"):
        run("v.mrc")
    assert Path("v.mrc").read_text() == "mine"


def test_the_disk_must_hold_both_copies(run, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**16 + 5 * 64 * 64 * 5))
    with pytest.raises(tr.InputError, match=r"float32 copy.*disk space"):
        run("v.npy", dtype="uint16", size=64, pixel_size=0.3)
    assert not names()


class Crash(BaseException):
    pass


@pytest.mark.parametrize(
    ("name", "dtype", "overwrite"), [("v/", "uint8", True), ("v.h5", "uint16", False), ("v.mrc", "float32", True)]
)
def test_a_crash_at_each_step_of_finishing_is_resumed(run, monkeypatch, name, dtype, overwrite):
    """The disk is copied before each rename and removal, as a kill would leave it."""
    expected, states, home = run(dtype=dtype).x, [], Path("home").absolute()
    home.mkdir()
    os.chdir(home)
    old = run(name, slices=":2").x[:].copy() if overwrite else None

    def copying(function):
        def step(path, *rest):
            if path.exists() and (home / f"{Path(name)}.partial/slabs.jsonl").exists():
                states.append(shutil.copytree(home, home.with_name(str(len(states)))))
            function(path, *rest)

        return step

    with monkeypatch.context() as patch:
        for place, function in [(partial_output, "move"), (partial_output, "remove"), (partial_output, "sync_tree")]:
            patch.setattr(place, function, copying(getattr(place, function)))
        run(name, dtype=dtype, overwrite=overwrite)
    assert len(states) >= 7
    for state in states:
        os.chdir(state)
        if Path(name).exists():
            assert any(np.array_equal(read(name)[0], whole) for whole in (old, expected))
        run(name, dtype=dtype, resume=True)
        np.testing.assert_array_equal(read(name)[0], expected)
        assert len(names()) == 3


def test_a_changed_type_or_window_is_refused(run, monkeypatch):
    options, calls, rows = {"dtype": "uint8", "window": (0, 0.3)}, itertools.count(), partial_output.PartialOutput.rows

    def crashing(*given):
        if next(calls) == 3:
            raise Crash
        return rows(*given)

    monkeypatch.setattr(partial_output.PartialOutput, "rows", crashing)
    with pytest.raises(Crash):
        run("v.ome.zarr", **options)
    assert names() == {"v.ome.zarr.partial"}
    for _ in ("unfinished", "finished"):
        for changed, flag in [({}, "dtype"), (options | {"dtype": "uint16"}, "dtype"), ({"dtype": "uint8"}, "window")]:
            with pytest.raises(tr.InputError, match=f"--{flag} was"):
                run("v.ome.zarr", resume=True, **changed)
        assert run("v.ome.zarr", resume=True, **options).record["resumed_slices"] == 5
    np.testing.assert_array_equal(read("v.ome.zarr")[0], run(**options).x)
    assert run("v.ome.zarr", resume=True, overwrite=True).x.dtype == "float32"


def test_an_output_in_use_is_kept_and_the_run_resumes(run, monkeypatch):
    """As on Windows, while an earlier result maps the file."""
    run("v.npy", slices=":2")
    unlink = Path.unlink

    def refusing(path, missing_ok=False):
        if path.name == "v.npy":
            raise PermissionError
        unlink(path, missing_ok)

    with monkeypatch.context() as patch, pytest.raises(tr.InputError, match=r"in use.*--resume"):
        patch.setattr(Path, "unlink", refusing)
        run("v.npy", overwrite=True)
    assert len(np.load("v.npy")) == json.loads(Path("v.npy.json").read_text())["shape"][0] == 2
    assert run("v.npy", resume=True).record["resumed_slices"] == 5

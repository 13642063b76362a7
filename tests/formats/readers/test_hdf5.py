import pickle
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomorecon.errors import InputError
from tomorecon.formats.load import load

FRAMES = np.arange(4 * 3 * 6, dtype=np.uint16).reshape(4, 3, 6)
STACK = FRAMES.transpose(1, 0, 2)
ANGLES = [0.0, 30, 60, 100]


def test_data_exchange(write):
    scan = load(
        write(
            {
                "exchange/data": FRAMES,
                "exchange/data@description": "transmission",
                "exchange/data_white": FRAMES[:2] + 100,
                "exchange/data_dark": FRAMES[0],
                "exchange/theta": np.deg2rad(ANGLES),
                "exchange/theta@units": "rad",
                "measurement/instrument/detector/actual_pixel_size_x": [0.65],
                "measurement/instrument/detector/actual_pixel_size_x@units": "microns",
            }
        )
    )
    assert (scan.format, scan.input_kind, scan.ray_spacing, scan.unit) == (
        "Data Exchange",
        "counts",
        0.65,
        "um",
    )
    assert [guess.option for guess in scan.guesses] == ["--ray-spacing"]
    np.testing.assert_array_equal(scan.read(), STACK)
    np.testing.assert_allclose(scan.angles_deg, ANGLES)
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[:2].mean(axis=0) + 100)
    np.testing.assert_array_equal(scan.read_dark(), FRAMES[0])


@pytest.mark.parametrize(("axes", "order"), [("y:theta:x", (0, 1, 2)), ("theta:x:y", (1, 2, 0))])
def test_data_exchange_axes_and_default_angles(write, axes, order):
    scan = load(write({"exchange/data": STACK.transpose(order), "exchange/data@axes": axes}))
    np.testing.assert_array_equal(scan.read(), STACK)
    assert scan.angles_deg.tolist() == [0, 60, 120, 180]


def test_placeholder_flats_are_ignored_and_said(write):
    scan = load(write({"exchange/data": FRAMES, "exchange/data_white": 0 * FRAMES}))
    assert scan.read_flat() is None
    assert any("all zero" in guess.value for guess in scan.guesses)


def nxtomo(entry, frames, **more):
    items = {"definition": "NXtomo", "instrument/detector/data": frames}
    items |= {f"instrument/detector/{name}": value for name, value in more.items()}
    return {f"{entry}/{name}": value for name, value in items.items()}


@given(st.lists(st.sampled_from([-1, 0, 0, 1, 2, 3]), max_size=12), st.integers(1, 3))
def test_nxtomo_frames_follow_their_keys(write, keys, step):
    keys = np.array([0, *keys, 1, 2, 0], float)
    frames = np.random.default_rng(0).integers(1, 999, (len(keys), 3, 6))
    items = nxtomo("a/b", frames, image_key=np.maximum(keys, 0), image_key_control=keys)
    items |= {
        "a/b/sample/rotation_angle": 10.0 * np.arange(len(keys)),
        "a/b/sample/rotation_angle@unit": "deg",
    }
    scan = load(write(items))
    views = slice(None, None, step)
    np.testing.assert_array_equal(scan.read(views=views), frames[keys == 0][views].transpose(1, 0, 2))
    np.testing.assert_allclose(scan.read_flat(), frames[keys == 1].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(scan.read_dark(), frames[keys == 2].mean(axis=0), rtol=1e-6)
    np.testing.assert_array_equal(scan.angles_deg, 10 * np.flatnonzero(keys == 0))


def test_nxtomo_entries_and_missing_angles(write):
    items = nxtomo("one", FRAMES) | nxtomo("two", FRAMES + 1, image_key=[1, 0, 0, 0])
    path = write(items | {"two/sample/rotation_angle": np.zeros(4)})
    with pytest.raises(InputError, match="--dataset: one, two"):
        load(path)
    assert load(path, dataset="/two").angles_deg.tolist() == [0, 60, 120]
    assert load(path, dataset="two/instrument/detector/data", angles=ANGLES).angles_deg.tolist() == ANGLES[1:]


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (6.5e-6, "m", 6.5e-6),
        (2, "micrometer", 2),
        (1.0, "m", None),
        (-1, "mm", None),
        ("id", "mm", None),
        (3, "", None),
    ],
)
def test_nxtomo_pixel_size(write, value, unit, expected):
    items = nxtomo("entry", FRAMES, x_pixel_size=value) | {"entry/instrument/detector/x_pixel_size@units": unit}
    assert load(write(items)).ray_spacing == expected


@pytest.mark.parametrize(
    "marks",
    [
        {"e/d@signal": "counts", "e/d@axes": [".", "stage", "."]},
        {"e/d/counts@signal": 1, "e/d/counts@axes": np.bytes_("y:stage:x")},
    ],
)
def test_nexus_signal_and_axes(write, marks):
    items = {"e/d/counts": STACK, "e/d/stage": ANGLES, "e/d/stage@units": "degree", "e/other": FRAMES}
    scan = load(write(items | marks))
    np.testing.assert_array_equal(scan.read(), STACK)
    assert scan.angles_deg.tolist() == ANGLES
    assert "--axes" not in [guess.option for guess in scan.guesses]


@pytest.mark.parametrize("angles", ["g/theta", "g/positions", "g/frames@angles"])
def test_the_one_candidate(write, angles):
    items = {
        "g/frames": FRAMES,
        "g/flats": FRAMES + 9,
        "link": h5py.SoftLink("/g"),
        "g/up": h5py.SoftLink("/"),
    }
    scan = load(write(items | {angles: ANGLES}))
    np.testing.assert_array_equal(scan.read(), STACK)
    np.testing.assert_array_equal(scan.read_flat(), FRAMES.mean(axis=0) + 9)
    assert scan.angles_deg.tolist() == ANGLES


def test_a_result_is_not_taken_for_a_scan(write):
    with pytest.raises(InputError, match="not a scan"):
        load(write({"volume": STACK, "@tomorecon": '{"format_version": 1, "kind": "reconstruction"}'}))


def test_several_candidates_are_listed(write):
    path = write({"a/data": FRAMES, "a/theta": ANGLES, "b/data": FRAMES + 1, "b/theta": ANGLES[::-1]})
    with pytest.raises(InputError, match=r"--dataset: a/data \(4, 3, 6\), b/data"):
        load(path)
    with pytest.raises(InputError, match=r"'c'.*a/data"):
        load(path, dataset="c")
    scan = load(path, dataset="/b/data")
    np.testing.assert_array_equal(scan.read(), STACK + 1)
    assert scan.angles_deg.tolist() == ANGLES[::-1]


@pytest.mark.parametrize("name", ["exchange/data", "entry/frames"])
def test_external_links(write, tmp_path, name):
    path = write({name: h5py.ExternalLink("frames.h5", "/x")})
    with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
        load(path)
    write({"x": FRAMES}, "frames.h5")
    scan = load(path)
    np.testing.assert_array_equal(scan.read(), STACK)
    assert tmp_path / "frames.h5" in scan.files


def test_a_missing_virtual_source_is_never_read_as_zeros(write, tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for start in (0, 2):
        write({"x": FRAMES[start : start + 2]}, f"part{start}.h5")
        layout[start : start + 2] = h5py.VirtualSource(f"part{start}.h5", "x", (2, 3, 6))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    scan = load(tmp_path / "scan.h5")
    np.testing.assert_array_equal(scan.read(), STACK)
    (tmp_path / "part2.h5").unlink()
    for action in (scan.read, lambda: load(tmp_path / "scan.h5")):
        with pytest.raises(InputError, match=r"part2\.h5 is missing"):
            action()
    write({"y": FRAMES}, "part2.h5")
    with pytest.raises(InputError, match=r"part2\.h5 has no /x"):
        load(tmp_path / "scan.h5")


@pytest.mark.parametrize("compression", [hdf5plugin.Blosc(), hdf5plugin.LZ4(), hdf5plugin.Bitshuffle(), {}])
def test_compressed_projections(tmp_path, compression):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=FRAMES, chunks=(1, 3, 6), **compression)
    scan = load(tmp_path / "scan.h5")
    np.testing.assert_array_equal(scan.read(slice(1, 2)), STACK[1:2])
    assert scan._views.decoded_slices == (3 if compression else 1)


def test_a_fresh_process_reads_a_pickled_scan(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=np.full((4, 3, 600), 2), **hdf5plugin.Bitshuffle())
    monkeypatch.chdir(tmp_path)
    scan = pickle.dumps(load("scan.h5", input_kind="counts"))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).read().sum())"
    run = subprocess.run([sys.executable, "-c", code], input=scan, capture_output=True, cwd="/", check=True)
    assert int(run.stdout) == 2 * 4 * 3 * 600


@pytest.mark.parametrize("chunks", [None, (1, 1, 1000)])
def test_a_shape_that_was_never_written(tmp_path, chunks):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        data = file.create_dataset("exchange/data", (10**5, 10**3, 10**5), "f4", chunks=chunks)
        if chunks:
            data[0, 0] = 1
    with pytest.raises(InputError, match="0% of it was ever written"):
        load(tmp_path / "scan.h5")

"""Every format under the same accidents."""

import pickle
import tracemalloc
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from tomorecon import memory
from tomorecon.errors import InputError, TooLargeError
from tomorecon.formats.load import load

FRAMES = np.random.default_rng(0).integers(1, 60000, (6, 9, 7), dtype=np.uint16)


def save_h5(path, frames):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = frames


WRITERS = {
    "a.h5": save_h5,
    "a.npy": np.save,
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.tif": tifffile.imwrite,
    "packed.tif": lambda path, frames: tifffile.imwrite(path, frames, compression="zlib"),
    "a.mrc": lambda path, frames: mrcfile.write(path, frames, overwrite=True),
    "a.mat": lambda path, frames: savemat(path, {"frames": frames}),
    "a.png": lambda path, frames: path.write_bytes(imagecodecs.png_encode(frames[0])),
}


def write(folder, name, frames=FRAMES):
    WRITERS[name](folder / name, frames)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15)
@given(data=st.data())
def test_a_truncated_file_is_refused_or_whole(tmp_path, capfd, name, data):
    path = write(tmp_path, name)
    whole, content = load(path).read(), path.read_bytes()
    path.write_bytes(content[: data.draw(st.integers(0, len(content) - 1))])
    try:
        np.testing.assert_array_equal(load(path).read(), whole)  # only padding was lost
    except InputError as error:
        assert name in str(error)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", WRITERS)
def test_content_decides_the_format(tmp_path, name):
    path = write(tmp_path, name)
    whole = load(path).read()
    np.testing.assert_array_equal(load(path.rename(tmp_path / "b.csv")).read(), whole)
    for content, message in [
        (b"", "is empty"),
        (b"<html>404</html>", "mislabelled"),
        (bytes(2000), "mislabelled"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(path)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.mat"])
def test_a_scan_pickles_holds_no_file_and_notices_its_loss(tmp_path, name):
    path = write(tmp_path, name)
    scan = load(path)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan)).read(), scan.read())
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
    path.unlink()
    with pytest.raises(InputError, match=f"{name} is missing"):
        scan.read()


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "a.tif", "a.mrc"])
def test_memory_follows_the_slab(tmp_path, name):
    frames = np.ones((32, 512, 512), np.uint16)
    path = write(tmp_path, name, frames)
    tracemalloc.start()
    try:
        slab = load(path, axes="angle,slice,ray", input_kind="counts").read(slice(5, 9))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert slab.shape == (4, 32, 512)
    assert peak < frames.nbytes / 10


def test_a_header_that_claims_more_than_the_file_holds(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (2**20,) * 2})
    with pytest.raises(InputError, match=r"truncated.*4\.0 TiB"):
        load(tmp_path / "a.npy")


def test_a_slice_larger_than_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**30)
    with pytest.raises(TooLargeError, match=r"One slice.*4\.0 TiB"):
        load(np.broadcast_to(1.0, (2**20, 2**20)))


class Marker:
    """Unpickling this creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    path = write(tmp_path, name, np.full((2, 2), Marker(tmp_path / "marker")))
    with pytest.raises(InputError, match="pickled"):
        load(path)
    assert not (tmp_path / "marker").exists()


def test_paths_that_lead_nowhere(tmp_path):
    (tmp_path / "link.h5").symlink_to("gone.h5")
    (tmp_path / "a.jpg").write_bytes(b"\xff\xd8\xff\xe0\0\x10JFIF\0")
    for name, message in [
        ("link.h5", "link to gone.h5"),
        ("absent.h5", "does not exist"),
        ("p*.tif", "No file matches"),
        ("a.jpg", "no format"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)

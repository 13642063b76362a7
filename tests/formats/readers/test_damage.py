"""Every format under the same accidents."""

import itertools
import os
import pickle
import re
import struct
import tracemalloc
import zlib
from contextlib import suppress
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import numpy as np
import psutil
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

import tomorecon as tr
from tomorecon.errors import InputError, TooLargeError
from tomorecon.formats.load import load
from tomorecon.machine import memory

FRAMES = np.random.default_rng(0).integers(1, 60000, (6, 9, 7), dtype=np.uint16)


def save_h5(path, frames):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = frames


def save_nxtomo(path, frames):
    with h5py.File(path, "w") as file:
        file["entry/definition"], file["entry/instrument/detector/data"] = "NXtomo", frames
        file["entry/instrument/detector/image_key"] = [2, 1] + [0] * (len(frames) - 2)
        file["entry/sample/rotation_angle"] = 30.0 * np.arange(len(frames))


def save_edf(path, frames, pack=bytes, extra=""):
    with path.open("wb") as file:
        for frame in frames:
            data = pack(frame.astype("<u2").tobytes())
            text = "{\nByteOrder = LowByteFirst ;\nDataType = UnsignedShort ;\n" + extra
            text += f"Dim_1 = {frame.shape[1]} ;\nDim_2 = {frame.shape[0]} ;\nSize = {len(data)} ;\n"
            file.write(text.ljust(510).encode() + b"}\n" + data)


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
    "a.fits": lambda path, frames: fits.writeto(path, frames, overwrite=True),
    "a.fits.gz": lambda path, frames: fits.writeto(path, frames, overwrite=True),
    "a.bmp": lambda path, frames: Image.fromarray(frames[0].astype("u1")).save(path),
    "a.fz": lambda path, frames: fits.CompImageHDU(frames).writeto(path, overwrite=True),
    "a.edf": lambda path, frames: save_edf(path, [frames.reshape(-1, frames.shape[-1])]),
}
# A cut between two frames or lines leaves these whole, and a raw file has no content to know it by.
OTHER_WRITERS = {
    "frames.edf": save_edf,
    "packed.edf": lambda path, frames: save_edf(path, frames, zlib.compress, "Compression = Z ;\n"),
    "a.raw": lambda path, frames: frames.tofile(path),
    "a.csv": lambda path, frames: np.savetxt(path, frames[0], "%d", ",", header="a,b,c,d,e,f,angle", comments=""),
    "a.nx": save_nxtomo,
    "four.npy": lambda path, frames: np.save(path, [frames, frames]),
    "four.fits": lambda path, frames: fits.writeto(path, np.array([frames, frames]), overwrite=True),
}
OPTIONS = {
    "a.raw": {"raw_shape": FRAMES.shape, "raw_type": "u2"},
    "four.npy": {"dataset": "[1]"},
    "four.fits": {"dataset": "[1]"},
}


def write(folder, name, frames=FRAMES):
    (WRITERS | OTHER_WRITERS)[name](folder / name, frames)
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


def flip(content, draw):
    for _ in range(draw(st.integers(1, 4))):
        content[draw(st.integers(0, len(content) - 1))] ^= draw(st.integers(1, 255))


def cut(content, draw):
    del content[draw(st.integers(0, len(content) - 1)) :]


def inflate_binary(content, draw):
    at = 2 * draw(st.integers(0, min(len(content), 4096) // 2 - 2))
    value = draw(st.sampled_from([0, 2**15, 2**24, 2**31 - 1, 2**32 - 1]))
    content[at : at + 4] = struct.pack(draw(st.sampled_from("<>")) + "I", value)


def inflate_text(content, draw):
    """Write another number over one in a header of text, and over the padding before it if there is any."""
    if spans := [match.span() for match in re.finditer(rb"(?<=[=(,] ) *\d+", content)]:
        start, stop = draw(st.sampled_from(spans))
        value = draw(st.sampled_from([0, -1, 3, 999, 2**31, 10**12, 10**19]))
        content[start:stop] = str(value).rjust(stop - start).encode()


@pytest.mark.parametrize("name", WRITERS | OTHER_WRITERS)
@settings(max_examples=int(os.environ.get("TOMORECON_TEST_EXAMPLES", 8)))
@given(data=st.data())
def test_damage_gives_a_result_or_an_input_error(tmp_path, monkeypatch, name, data):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**27)
    if not (sample := tmp_path / name).exists():
        write(tmp_path, name)
    content = bytearray(sample.read_bytes())
    data.draw(st.sampled_from([flip, cut, inflate_binary, inflate_text]))(content, data.draw)
    (path := tmp_path / f"damaged {name}").write_bytes(content)
    tracemalloc.start()
    try:
        with suppress(InputError):
            scan = load(path, **OPTIONS.get(name, {}))
            scan.read(), scan.read_flat(), scan.read_dark()
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "key", "message"),
    [
        ("a.fits", "NAXIS3", "truncated"),
        ("a.fits", "NAXIS", "damaged header"),
        ("a.fz", "ZNAXIS2", "calls for"),
        ("a.fz", "TFIELDS", "damaged header"),
        ("a.fz", "PCOUNT", "truncated"),
        ("a.edf", "Dim_1", "cannot hold"),
        ("a.edf", "Size", "truncated"),
        ("packed.edf", "Dim_2", "cannot hold"),
    ],
)
def test_an_inflated_number_is_refused_on_opening(tmp_path, name, key, message):
    path = write(tmp_path, name)

    def inflate(match):
        return match[1] + b"999999999999".rjust(len(match[2]))

    path.write_bytes(re.sub(rb"(%b *= )( *\d+)" % key.encode(), inflate, path.read_bytes(), count=1))
    with pytest.raises(InputError, match=message):
        load(path, input_kind="counts", axes="angle,ray" if name == "a.edf" else "angle,slice,ray")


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


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "a.tif", "a.mrc", "a.fits", "frames.edf"])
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


def test_a_header_that_claims_to_be_huge(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\2\0\xff\xff\xff\x7f{")
    with pytest.raises(InputError, match="header is too long"):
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
    (tmp_path / "a.gif").write_bytes(b"GIF89a\1\0\1\0")
    for name, message in [
        ("link.h5", "link to gone.h5"),
        ("absent.h5", "does not exist"),
        ("p*.tif", "No file matches"),
        ("a.gif", "no format"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


@pytest.mark.parametrize("compressed", [False, True])
def test_no_wrong_tag_in_a_matlab_file_crashes_scipy(tmp_path, compressed):
    scipy.io.savemat(path := tmp_path / "a.mat", {"frames": np.ones((2, 3, 4), "u2"), "s": {"unit": "mm"}})
    sound = path.read_bytes()
    split = 136 + struct.unpack_from("<I", sound, 132)[0]
    for at, value in itertools.product(range(128, len(sound), 4), (0, 8, 14, 99)):
        content = sound[:at] + bytes([value]) + sound[at + 1 :]
        parts = [zlib.compress(part) for part in (content[128:split], content[split:])]
        packed = content[:128] + b"".join(struct.pack("<2I", 15, len(part)) + part for part in parts)
        path.write_bytes(packed if compressed else content)
        with suppress(InputError):
            assert load(path, input_kind="counts").read().size <= 24


@pytest.mark.parametrize("name", ["out.mrc", "slices/"])
def test_a_result_is_not_taken_for_a_scan(tmp_path, name):
    tr.reconstruct(
        np.ones((3, 8, 8)), f"{tmp_path}/{name}", method="fbp", input_kind="line-integrals", center=3.5, margin=0
    )
    with pytest.raises(InputError, match="is a result that tomorecon wrote"):
        load(tmp_path / name)

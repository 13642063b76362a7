import io
import struct
import zlib

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io import savemat

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.reporting.guesses import Suspect

BUMP = np.broadcast_to(np.clip(1 - np.linspace(-1.5, 1.5, 24) ** 2, 0, 1), (3, 4, 24))
PLAIN = np.arange(3 * 2 * 5, dtype="f4").reshape(3, 2, 5)


@pytest.fixture
def write(tmp_path):
    def write(values, name="a.mrc", extended=None, layout=(0, 0), **header):
        with mrcfile.new(tmp_path / name, np.ascontiguousarray(values), overwrite=True) as file:
            if extended is not None:
                file.set_extended_header(extended)
            for key, value in header.items():
                file.header[key] = value
        with (tmp_path / name).open("r+b") as file:
            file.seek(128)
            file.write(struct.pack("<2h", *layout))
        return tmp_path / name

    return write


def views(path):
    return load(path, axes="slice,angle,ray", input_kind="counts").read()


@pytest.mark.parametrize("header", [{"dmin": 0, "dmax": 250}, {"dmin": 0, "dmax": -1, "nversion": 0}])
def test_old_bytes_are_unsigned(write, header):
    values = (250 * BUMP).astype("u1")
    np.testing.assert_array_equal(views(write(values.view("i1"), **header)), values)


@pytest.mark.parametrize("values", [(200 * BUMP - 100).astype("i1"), (20000 * BUMP - 8000).astype("i2")])
def test_signed_values_stay_signed(write, values):
    np.testing.assert_array_equal(views(write(values, nversion=0)), values)


@pytest.mark.parametrize(("air", "suspect"), [(20000, False), (50000, True)])
def test_counts_minus_32768_with_their_flat(write, air, suspect):
    counts = (air * np.exp(-BUMP)).round()
    flat = write(np.full((1, 4, 24), air - 32768, "i2"), "flat.mrc")
    scan = load(write((counts - 32768).astype("i2")), flat=flat, axes="angle,slice,ray")
    np.testing.assert_array_equal(scan.read(), counts.transpose(1, 0, 2))
    assert np.all(scan.read_flat() == air) and isinstance(scan.guesses[0], Suspect) == suspect


def test_the_order_of_the_axes(write):
    np.testing.assert_array_equal(views(write(PLAIN.transpose(1, 2, 0), maps=2, mapr=1, mapc=3)), PLAIN)


def test_serialem_tilts_without_exttyp(write):
    sections = np.array([[-5050, 1, 2, 3], [0, 1, 2, 3], [5000, 1, 2, 3]], "i2")
    assert load(write(PLAIN, extended=sections, layout=(8, 1 + 4 + 8))).angles_deg.tolist() == [-50.5, 0, 50]


def test_mdoc_tilts(write, tmp_path):
    text = "[T = SerialEM]\r\n" + "".join(
        f"[ZValue = {z}]\r\nTiltAngle = {t}\r\n" for z, t in ((0, 0), (2, -30), (1, 30.5))
    )
    (tmp_path / "a.mrc.mdoc").write_bytes(text.encode())
    assert load(write(PLAIN)).angles_deg.tolist() == [0, 30.5, -30]
    (tmp_path / "a.mrc.mdoc").write_bytes(text.replace("= 1]", "= 3]").encode())
    with pytest.raises(InputError, match="section 1"):
        load(tmp_path / "a.mrc")


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_string_beside_the_numbers(tmp_path, compressed):
    plain, pointer = io.BytesIO(), io.BytesIO()
    savemat(plain, {"sinogram": PLAIN[0]}, do_compression=compressed)
    savemat(pointer, {"x": np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4").T})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<2I", 17, 0)) + names + pointer.getvalue()[128:])
    if compressed:
        string = struct.pack("<2I", 15, len(packed := zlib.compress(string))) + packed
    (tmp_path / "a.mat").write_bytes(plain.getvalue()[:128] + 2 * string + plain.getvalue()[128:])
    np.testing.assert_array_equal(load(tmp_path / "a.mat").read()[0], PLAIN[0])


def test_a_matlab_73_string_is_no_list_of_angles(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["sinogram"], file["angle_unit"] = np.ones((5, 6)), np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["angle_unit"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3")
    assert load(tmp_path / "a.mat").angles_deg.tolist() == [0, 30, 60, 90, 120, 150]


def test_a_matrix_beside_the_sinogram_is_not_passed_over_in_silence(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"m": np.ones((6, 8)), "A": scipy.sparse.eye(48, 9, format="csc")})
    guesses = load(tmp_path / "a.mat", input_kind="line-integrals").guesses
    assert any("its own matrix A" in guess.value for guess in guesses)

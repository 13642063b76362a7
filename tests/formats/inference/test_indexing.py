"""Files with more axes than a scan has."""

import numpy as np
import pytest
from astropy.io import fits

from tomorecon.errors import InputError
from tomorecon.formats.load import load

DATA = np.arange(2 * 6 * 3 * 5.0).reshape(2, 6, 3, 5)
WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, data: np.save(path, np.asfortranarray(data)),
    "a.npz": np.savez_compressed,
    "a.fits": fits.writeto,
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_index_chooses(tmp_path, name):
    WRITERS[name](tmp_path / name, DATA)
    with pytest.raises(InputError, match=r"4 axes.*axis 0 of length 2, axis 1 of length 6.*--dataset .\[0\]"):
        load(tmp_path / name)
    for index, expected in {"[1]": DATA[1], "[:, -2]": DATA[:, 4], "'[...,3]'": DATA[..., 3]}.items():
        scan = load(tmp_path / name, dataset=index, axes="slice,angle,ray")
        np.testing.assert_array_equal(scan.read(), expected)
        np.testing.assert_array_equal(scan.read(slice(1, None, 2)), expected[1::2])
    np.testing.assert_array_equal(load(tmp_path / name, dataset="[1,:,2]").read()[0], DATA[1, :, 2])


@pytest.mark.parametrize(
    ("data", "index", "message"),
    [
        (DATA, "[2]", "has length 2"),
        (DATA, "[0:1]", "no index"),
        (DATA, "[0,0,0,0,0]", "no index"),
        (DATA, "[0,0,0]", "two or three"),
        (DATA, "[:]", "two or three"),
        (DATA[0], "[0]", "no axis to spare"),
    ],
)
def test_a_bad_index(data, index, message):
    with pytest.raises(InputError, match=message):
        load(data, dataset=index)


def test_axes_of_length_one_need_no_choice():
    assert load(DATA[:1]).shape == load(DATA[0]).shape == (6, 3, 5)
    assert load(DATA[0, :, :1]).shape == (6, 1, 5)


def test_flats_and_angles_follow_the_choice(tmp_path):
    theta = np.array([20.0, 30])[:, None] * np.arange(6)
    np.savez(tmp_path / "a.npz", data=DATA, flats=DATA[:, :2], darks=DATA[:1, :1], theta=theta)
    scan = load(tmp_path / "a.npz", dataset="data[1]")
    np.testing.assert_array_equal(scan.read(), DATA[1].transpose(1, 0, 2))
    np.testing.assert_array_equal(scan.read_flat(), DATA[1, :2].mean(axis=0))
    np.testing.assert_array_equal(scan.read_dark(), DATA[0, 0])
    np.testing.assert_array_equal(scan.angles_deg, theta[1])


def test_brackets_in_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", **{"data[0]": DATA[1], "data": DATA})
    np.testing.assert_array_equal(load(tmp_path / "a.npz", dataset="data[0]").read(), DATA[1])

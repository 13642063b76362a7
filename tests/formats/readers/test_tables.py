"""MATLAB files and text."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import eye_array

from tomorecon.errors import InputError
from tomorecon.formats.load import load

SINOGRAM = np.arange(24.0).reshape(4, 6) / 4
ANGLES = [0.0, 30, 60, 100]


def save_v73(path, variables):
    def put(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
                continue
            is_text = isinstance(value, str)
            group[name] = np.atleast_2d(np.array(list(map(ord, value)), "u2") if is_text else value).T
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        put(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [savemat, save_v73])
class TestMatlab:
    def test_radon_order(self, tmp_path, save):
        save(tmp_path / "a.mat", {"R": SINOGRAM.T, "theta": ANGLES, "xp": np.arange(6.0), "n": 3, "note": "hi"})
        scan = load(tmp_path / "a.mat")
        np.testing.assert_array_equal(scan.read()[0], SINOGRAM)
        assert scan.angles_deg.tolist() == ANGLES

    def test_arrays_keep_matlabs_shape(self, tmp_path, save):
        stack = np.arange(72.0).reshape(3, 4, 6)
        save(tmp_path / "a.mat", {"s": {"one": stack, "two": SINOGRAM}})
        with pytest.raises(InputError, match=r"s/one \(3, 4, 6\), s/two \(4, 6\)"):
            load(tmp_path / "a.mat")
        np.testing.assert_array_equal(load(tmp_path / "a.mat", dataset="s.one").read(slice(1, 3)), stack[1:])

    @pytest.mark.parametrize("size", [{"pixelSizePost": 0.2}, {"effectivePixelSize": 0.1}])
    def test_helsinki_fan_beam(self, tmp_path, save, size):
        parameters = {"distanceSourceOrigin": 40, "distanceSourceDetector": 80, "distanceUnit": "cm"}
        parameters |= {"angles": ANGLES, "pixelSize": 0.05, **size}
        save(tmp_path / "a.mat", {"CtData": {"sinogram": SINOGRAM, "parameters": parameters}})
        scan = load(tmp_path / "a.mat")
        assert (scan.source_distance, scan.detector_distance, scan.ray_spacing, scan.unit) == (
            40,
            80,
            0.2,
            "cm",
        )
        assert scan.angles_deg.tolist() == ANGLES


def test_a_sparse_matrix_and_a_phantom_are_no_candidates(tmp_path):
    variables = {"A": eye_array(9, format="csc"), "m": SINOGRAM, "phantom": np.eye(3)}
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    np.testing.assert_array_equal(load(tmp_path / "a.mat").read()[0], SINOGRAM)


@pytest.mark.parametrize(
    ("header", "labels", "angles"),
    [
        ("My scan", None, [0, 45, 90, 135]),
        (";0;1;2;3;4;5", range(4), [0, 45, 90, 135]),
        ("angle;a;b;c;d;e;f", ANGLES, ANGLES),
    ],
)
def test_text_sinograms(tmp_path, header, labels, angles):
    table = SINOGRAM if labels is None else np.c_[labels, SINOGRAM]
    lines = [header, *(";".join(str(value).replace(".", ",") for value in row) for row in table)]
    (tmp_path / "a.csv").write_text("\r\n".join(lines), encoding="utf-16")
    scan = load(tmp_path / "a.csv")
    np.testing.assert_array_equal(scan.read()[0], SINOGRAM)
    assert scan.angles_deg.tolist() == angles

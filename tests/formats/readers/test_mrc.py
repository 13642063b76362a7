import struct

import mrcfile
import numpy as np
import pytest
from mrcfile.dtypes import get_ext_header_dtype

from tomorecon.errors import InputError
from tomorecon.formats.load import load

TILTS = np.linspace(-60, 60, 21)
PLAIN = np.arange(3 * 2 * 5).reshape(3, 2, 5)


def tilt_series(noise):
    """Return projections [angle, slice, ray] of Gaussian balls, each of which projects to a Gaussian."""
    random = np.random.default_rng(1)
    theta, z, t = np.meshgrid(np.deg2rad(TILTS), np.arange(-20, 20), np.arange(-20, 20), indexing="ij")
    series = random.normal(0, noise, theta.shape)
    for x, y, height in random.uniform(-10, 10, (6, 3)):
        series += np.exp(-((t - x * np.cos(theta) - y * np.sin(theta)) ** 2 + (z - height) ** 2) / 12)
    return series.astype(np.float32)


def patch(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_the_tilt_axis_is_found(tmp_path, order, noise):
    series = tilt_series(noise)
    mrcfile.write(tmp_path / "a_ali.mrc", series.transpose(order).copy(), voxel_size=4.5)
    np.savetxt(tmp_path / "a.tlt", np.c_[TILTS, np.arange(21)])
    np.savetxt(tmp_path / "a.rawtlt", TILTS + 1)
    scan = load(tmp_path / "a_ali.mrc", input_kind="line-integrals")
    np.testing.assert_array_equal(scan.read(), series.transpose(1, 0, 2))
    np.testing.assert_allclose(scan.angles_deg, TILTS)
    assert (scan.ray_spacing, scan.unit) == (4.5, "angstrom")


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", ">f4"])
def test_modes(tmp_path, dtype):
    mrcfile.write(tmp_path / "a.mrc", PLAIN.astype(dtype), voxel_size=1.0)
    scan = load(tmp_path / "a.mrc")
    np.testing.assert_array_equal(scan.read(), PLAIN.transpose(1, 0, 2))
    assert scan.ray_spacing is None


def test_imod_bytes_are_unsigned_unless_flagged(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", np.full((3, 2, 5), -56, np.int8))
    for flags, expected in ((0, 200), (1, -56)):
        patch(tmp_path / "a.mrc", 152, struct.pack("<2i", 1146047817, flags))
        assert load(tmp_path / "a.mrc").read().max() == expected


@pytest.mark.parametrize("maker", ["old FEI", "FEI1", "SERI"])
def test_tilts_in_the_extended_header(tmp_path, maker):
    path, tilts = tmp_path / "a.st", [-50.5, 0, 50]
    with mrcfile.new(path, PLAIN.astype(np.int16)) as file:
        if maker == "FEI1":
            sections = np.zeros(3, get_ext_header_dtype(b"FEI1"))
            sections["Metadata size"], sections["Alpha tilt"] = sections.itemsize, tilts
            sections["Pixel size X"] = sections["Pixel size Y"] = 3.5e-10
        else:
            sections = np.zeros((1024, 32), "f4") if maker == "old FEI" else np.zeros((3, 4), "i2")
            sections[:3, 0] = np.multiply(tilts, 100 if maker == "SERI" else 1)
            if maker == "old FEI":
                sections[:3, 11] = 3.5e-10
        file.set_extended_header(sections)
        file.header.exttyp = b"" if maker == "old FEI" else maker.encode()
    patch(path, 128, struct.pack("<2h", *((8, 1) if maker == "SERI" else (0, 32))))
    if maker == "old FEI":
        patch(path, 208, bytes(8))  # no mark and no machine stamp
    scan = load(path)
    np.testing.assert_array_equal(scan.read(), PLAIN.transpose(1, 0, 2))
    assert scan.angles_deg.tolist() == tilts
    assert (scan.ray_spacing, scan.unit) == ((None, None) if maker == "SERI" else (3.5, "angstrom"))


def test_complex_values_are_refused(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", PLAIN.astype(np.complex64))
    with pytest.raises(InputError, match="mode 4"):
        load(tmp_path / "a.mrc")


MDOC = "PixelSpacing = 2\n" + "".join(f"\n[ZValue = {k}]\nTiltAngle = {k * 40.5 - 40}\n" for k in range(3))


@pytest.mark.parametrize(
    ("stack", "name", "content"),
    [
        ("A.MRC", "a.mrc.MDOC", MDOC.encode()),
        ("a.mrc", "a.mdoc", MDOC.replace("\n", "\r\n").encode("utf-16")),
        ("a.st", "a.mrc.mdoc", MDOC.replace(".", ",").replace("-", "−").encode("utf-8-sig")),
        ("a.mrc", "a.st.mdoc", MDOC.lower().replace("\n", "\r  ").replace(" = ", "\t=").encode()),
    ],
    ids=["letter case", "UTF-16", "renamed stack", "retyped"],
)
def test_a_mdoc_as_people_save_it(tmp_path, stack, name, content):
    mrcfile.write(tmp_path / stack, PLAIN.astype("f4"))
    (tmp_path / name).write_bytes(content)
    assert load(tmp_path / stack).angles_deg.tolist() == [-40, 0.5, 41]

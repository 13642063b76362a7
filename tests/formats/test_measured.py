"""Public scans, read with no options."""

import numpy as np
import pytest

from tomorecon.errors import InputError
from tomorecon.formats.load import load


@pytest.mark.parametrize(
    ("name", "shape", "span", "kind"),
    [
        ("tooth/tooth.h5", (2, 181, 640), 179, "counts"),
        ("neutron360/sinogram_360_neutron_image.tif", (1, 459, 503), 179.6, "counts"),
        ("dendrite/RealDataDend.mat", (1, 360, 1260), 179.5, "line-integrals"),
        ("savu-tiffs", (135, 91, 160), 180, "counts"),
        ("savu-tiffs/tiffs", (135, 91, 160), 180, "counts"),
        ("nxtomo/savu_rows52-83.nx", (32, 91, 160), 180, "counts"),
        ("haadf/haadf_aligned_cols112-143.mrc", (32, 77, 256), 152, "line-integrals"),
        ("htc2022/htc2022_ta_sparse_example.mat", (1, 121, 560), 60, "line-integrals"),
    ],
)
def test_shape_angles_and_kind(scans, name, shape, span, kind):
    scan = load(scans / name)
    assert (scan.shape, scan.input_kind) == (shape, kind)
    assert np.ptp(scan.angles_deg) == pytest.approx(span, abs=0.05)


def test_two_formats_of_one_scan_agree(scans):
    folder, nexus, rows = load(scans / "savu-tiffs"), load(scans / "nxtomo/savu_rows52-83.nx"), slice(52, 84)
    np.testing.assert_array_equal(folder.read(rows), nexus.read())
    np.testing.assert_array_equal(folder.read_flat(rows), nexus.read_flat())
    np.testing.assert_array_equal(folder.read_dark(rows), nexus.read_dark())
    np.testing.assert_allclose(folder.angles_deg, nexus.angles_deg, atol=1e-3)


def test_helsinki_geometry(scans):
    scan = load(scans / "htc2022/htc2022_ta_sparse_example.mat")
    assert (scan.source_distance, scan.detector_distance, scan.ray_spacing) == (410.66, 553.74, 0.2)


def test_a_beamlines_dangling_link(scans):
    with pytest.raises(InputError, match=r"pco1-24888\.hdf"):
        load(scans / "nxtomo/24888.nxs")

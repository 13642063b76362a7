import warnings

import numpy as np
import pytest

import tomorecon as tr

# The tooth has faint ring artefacts, and the pin of the Savu scan casts streaks.
pytestmark = pytest.mark.filterwarnings("ignore:Some detector columns", "ignore:The object holds matter")


def test_the_tooth_sums_to_its_views(scans):
    result = tr.reconstruct(scans / "tooth" / "tooth.h5", center=296, slices="0")
    assert result.x.shape == (640, 640) and result.x.sum() == pytest.approx(289, rel=0.02)


@pytest.mark.parametrize(("method", "limit"), [(None, 0.023), ("tv", 0.023)])
def test_few_views_of_the_tooth_predict_the_others(scans, method, limit):
    scan = tr.load(scans / "tooth" / "tooth.h5")
    image = tr.reconstruct(scan, center=296, slices="0", views="::8", size=593, nonneg=True, method=method).x
    flat, dark, unseen = scan.read_flat()[0], scan.read_dark()[0], np.arange(181) % 8 > 0
    measured = -np.log((scan.read()[0] - dark) / (flat - dark))[unseen, :593]
    predicted = tr.Projector(tr.ParallelBeam(angles_deg=scan.angles_deg[unseen], n_rays=593)).project(image)
    assert np.linalg.norm(predicted - measured) / np.linalg.norm(measured) <= limit


@pytest.mark.parametrize(
    ("name", "options", "center", "tolerance"),
    [
        ("tooth/tooth.h5", {}, 296, 0.5),
        ("neutron360/sinogram_360_neutron_image.tif", {"angles": "0:360", "endpoint": True}, 244.9, 0.5),
        ("dendrite/RealDataDend.mat", {}, 629, 2),
        ("savu-tiffs", {}, 85.9, 0.5),
        ("nxtomo/savu_rows52-83.nx", {}, 85.9, 0.5),
        ("haadf/haadf_aligned_cols112-143.mrc", {}, 128, 0.5),
    ],
)
def test_each_scan_finds_its_centre(scans, name, options, center, tolerance):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The centre of rotation")
        result = tr.reconstruct(scans / name, method="fbp", slices="0", **options)
    assert result.record["center"] == pytest.approx(center, abs=tolerance)


def test_the_fan_scan_uses_its_own_geometry(scans):
    with pytest.warns(tr.TomoreconWarning, match="do not cover the field: 6.%"):  # a third of half a turn
        result = tr.reconstruct(scans / "htc2022" / "htc2022_ta_sparse_example.mat", center=279.5, nonneg=True, bin=4)
    assert (result.record["geometry"]["type"], result.record["unit"]) == ("FanBeam", "mm")
    assert result.record["pixel_size"] == pytest.approx(4 * 0.14832, rel=1e-4)
    # The views from 0° to 60° fix the disc's width along the direction of 30°.
    shadow = tr.Projector(tr.ParallelBeam(angles_deg=30, n_rays=140)).project(result.x)
    assert np.count_nonzero(shadow > 0.1 * shadow.max()) * result.record["pixel_size"] == pytest.approx(70, abs=2)


@pytest.mark.parametrize(
    "name", ["tooth/tooth.h5", "savu-tiffs", "nxtomo/savu_rows52-83.nx", "haadf/haadf_aligned_cols112-143.mrc"]
)
def test_sound_measured_scans_are_left_alone(scans, name):
    np.testing.assert_array_equal(
        tr.prepare(scans / name).sinograms, tr.prepare(scans / name, no_repair=True).sinograms
    )


def test_three_faults_in_the_tooth_are_corrected(scans):
    scan = tr.load(scans / "tooth" / "tooth.h5")
    flats, dark = np.stack([scan.read_flat()] * 5), scan.read_dark()
    counts = (scan.read() - dark[:, None]) * np.linspace(1, 0.6, 181)[:, None] + dark[:, None]
    counts[:, 77], flats[1] = dark + 1, dark
    options = {"method": "fbp", "filter": "hann"}
    clean = tr.reconstruct(scan, **options).x
    corrected = tr.reconstruct(counts, flat=flats, dark=dark, angles=scan.angles_deg, **options).x
    assert np.linalg.norm(corrected - clean) < 0.03 * np.linalg.norm(clean)


def test_the_tooth_stops_once(scans):
    assert len(set(tr.reconstruct(scans / "tooth" / "tooth.h5", bin=4).slice_iterations)) == 1

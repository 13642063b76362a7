import numpy as np
import pytest
from PIL import Image

import tomorecon as tr
from tomorecon.formats.readers.npy import sidecar
from tomorecon.planning import budget, reading
from tomorecon.running.partial_output import PartialOutput

SIDE = np.arange(48) - 23.5
SEEN = np.hypot(SIDE, SIDE[:, None]) < 21
DISTANCES = {"beam": "cone", "source_distance": 40, "detector_distance": 80}


def gap(volume, truth):
    return np.linalg.norm((volume - truth)[:, SEEN]) / np.linalg.norm(truth[:, SEEN])


def said(result, what):
    return [guess["value"] for guess in result.record["guesses"] if guess["what"] == what]


@pytest.fixture(scope="module")
def scanner(lab):
    """A rod that runs out of the top and the bottom of the view."""
    return lab.Scanner(rays=48, rows=32, views=72, span=360, source=2, cone=True)


@pytest.fixture(scope="module")
def truth(scanner):
    return scanner.volume()


@pytest.fixture(scope="module")
def path(lab, scanner, tmp_path_factory):
    return lab.write(tmp_path_factory.mktemp("cone") / "scan.h5", scanner.record())


@pytest.fixture(scope="module")
def known(scanner):
    return scanner.options | {"center": scanner.center, "tilt": 0}


@pytest.mark.parametrize("method", ["fbp", None, "sart", "cgls", "os-sart", "mlem", "tv"])
def test_ends_are_level_and_slabs_leave_no_seam(path, known, truth, monkeypatch, method):
    known = known | {"iterations": 12} if method == "cgls" else known
    whole = tr.reconstruct(path, method=method, **known).x
    assert gap(whole, truth) < 0.1
    np.testing.assert_allclose(whole[:, SEEN].sum(axis=1), truth[:, SEEN].sum(axis=1), rtol=0.04)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 16)
    result = tr.reconstruct(path, method=method, **known)
    assert gap(result.x[15:17], whole[15:17]) < {"fbp": 1e-5, "cgls": 0.03}.get(method, 0.01)
    assert bool(said(result, "slabs")) == (method != "fbp")
    assert len(result.slice_iterations) == 32


@pytest.mark.parametrize(("span", "tilt", "sign"), [(360, 0, 1), (360, 1.7, -1), (220, -2, 1), (220, 0, -1)])
def test_centre_tilt_and_direction_come_from_the_data(lab, tmp_path, span, tilt, sign):
    scanner = lab.Scanner(seed=span, rays=64, rows=36, views=span // 3, span=span, source=2, cone=True, off_center=-2.3)
    arrays = scanner.record(scanner.line_integrals(tilt)) | {"theta": sign * scanner.angles}
    prepared = tr.prepare(lab.write(tmp_path / "scan.h5", arrays), **scanner.options)
    assert prepared.geometry.center == pytest.approx(scanner.center, abs=0.1)
    assert prepared.geometry.tilt_deg == pytest.approx(tilt, abs=0.25 * bool(tilt))
    np.testing.assert_array_equal(prepared.geometry.angles_deg, scanner.angles)
    assert [guess.what for guess in prepared.guesses if guess.option == "--no-repair"] == ["direction"] * (sign < 0)


def test_an_explicit_direction_is_kept_with_a_warning(path, scanner):
    with pytest.warns(tr.TomoreconWarning, match="other direction"):
        assert tr.prepare(path, reverse=True, **scanner.options).geometry.angles_deg[1] < 0


def test_the_data_choose_among_the_readings_of_a_header(lab, tmp_path):
    scanner = lab.Scanner(rays=48, rows=48, views=60, span=360, source=1.5, cone=True, center_row=16)
    scan = tr.load(lab.write(tmp_path / "scan.h5", scanner.record()))
    vars(scan)["_pose"] = vars(scan)["_pose"]._replace(center_rows=(31, 16))
    geometry = tr.prepare(scan, **scanner.options).geometry
    assert geometry.center_row == 16 and geometry.origin[2] == pytest.approx(-7.5, abs=0.6)  # so it holds every row


def test_shifts_that_a_file_states_are_undone(lab, scanner, truth, tmp_path):
    shifts = np.random.default_rng(0).normal(0, 1.5, (72, 2))
    scan = tr.load(lab.write(tmp_path / "scan.h5", scanner.record(scanner.line_integrals(0, shifts))))
    vars(scan)["_pose"] = vars(scan)["_pose"]._replace(shifts=shifts)
    assert gap(tr.reconstruct(scan, method="fbp", **scanner.options).x[4:-4], truth[4:-4]) < 0.1


@pytest.mark.parametrize("options", [{}, {"remove_stripes": True, "skip_views": "20:26", "margin": 3}, {"bin": 2}])
def test_fdk_in_chunks_and_slabs_is_that_of_the_whole(path, known, monkeypatch, options):
    options = known | options | {"method": "fbp", "tilt": 1.5, "views": "1:"}
    whole = tr.reconstruct(path, **options).x
    monkeypatch.setattr(reading, "CHUNK_VALUES", 5000)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 3)
    np.testing.assert_allclose(tr.reconstruct(path, slices="1::2", **options).x, whole[1::2], atol=2e-6)


def test_binning_takes_rows_too_and_prepare_gives_the_same(path, known, truth):
    result, prepared = tr.reconstruct(path, method="fbp", bin=2, **known), tr.prepare(path, bin=2, **known)
    small = truth.reshape(16, 2, 24, 2, 24, 2).mean(axis=(1, 3, 5))
    assert np.linalg.norm(result.x - small) < 0.12 * np.linalg.norm(small)
    np.testing.assert_allclose(tr.fbp(prepared.geometry, prepared.sinograms), result.x, atol=1e-6)
    some = tr.prepare(path, bin=2, slices="2:5", **known)
    np.testing.assert_allclose(tr.fbp(some.geometry, some.sinograms), result.x[2:5], atol=1e-6)


def test_a_run_resumes_reads_only_its_rows_and_previews_three_planes(path, scanner, tmp_path, monkeypatch):
    options, output, add = scanner.options | {"method": "fbp"}, tmp_path / "out.npy", PartialOutput.add
    expected = tr.reconstruct(path, **options).x
    monkeypatch.setattr(budget, "slab_size", lambda *_: 4)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            PartialOutput,
            "add",
            lambda partial, *slab: add(partial, *slab) if len(partial.outcomes) < 2 else _interrupt(),
        )
        tr.reconstruct(path, output, **options)
    heights, read = [], tr.Scan.read
    monkeypatch.setattr(tr.Scan, "read", lambda *given: heights.append(len(values := read(*given))) or values)
    result = tr.reconstruct(path, output, resume=True, **options)
    assert result.record["resumed_slices"] == 8 and max(heights) < 24 and sidecar(output).exists()
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    picture = np.array(Image.open(tmp_path / "out.png"), float)
    planes = picture[:, :48], picture[8:40, 49:97], picture[8:40, 98:]
    for shown, plane in zip(planes, (expected[16], expected[:, 24], expected[:, ::-1, 24]), strict=True):
        assert np.corrcoef(shown.ravel(), plane.ravel())[0, 1] > 0.99


def _interrupt():
    raise KeyboardInterrupt


def test_rows_far_from_the_source_plane_are_not_judged_as_fans(lab, tmp_path):
    scanner = lab.Scanner(name="beads", rays=48, rows=48, views=60, span=360, source=1.5, cone=True)
    path, options = lab.write(tmp_path / "scan.h5", scanner.record()), scanner.options | {"slices": "9:12"}
    prepared = tr.prepare(path, **options)
    assert prepared.geometry.center_row > prepared.geometry.n_rows
    expected = tr.reconstruct(path, method="fbp", **options).x
    np.testing.assert_allclose(tr.reconstruct(prepared, method="fbp").x, expected, atol=1e-5)


def test_a_large_volume_defaults_to_fdk(path, known, monkeypatch):
    monkeypatch.setattr("tomorecon.methods.choices.default_method._HOURS", 1000)
    result = tr.reconstruct(path, views="::4", **known)
    assert result.record["method"] == "fbp" and "--method tv would" in said(result, "method")[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "art"}, "art.*cone beam"),
        ({"method": "fdk"}, "--method fbp"),
        ({"model": "strip"}, "strip needs a parallel beam"),
        ({"method": "cgls", "memory": "283M"}, r"needs 2\d\d\.\d MiB.*--bin.*fbp"),
        ({"beam": "fan", "center_row": 3}, "--center-row does not apply to a fan beam"),
        ({"beam": "helix"}, "cone"),
        ({"source_distance": None, "detector_distance": None}, "cone beam needs --source-distance"),
        ({"center_row": 300}, "miss the volume"),
        ({"bin": 40}, "32 rows"),
    ],
)
def test_refusals_name_their_cause(path, known, options, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.reconstruct(path, **known | options)


def test_a_wide_cone_taken_for_fans_is_doubted(lab, scanner, tmp_path):
    path = lab.write(tmp_path / "scan.h5", lab.Scanner(name="rod", rays=48, rows=32, span=360, source=2).record())
    with pytest.warns(tr.TomoreconWarning, match="--beam cone"):
        assert isinstance(tr.prepare(path, **scanner.options | {"beam": None}).geometry, tr.FanBeam)
    tr.prepare(path, **scanner.options | {"beam": "fan"})


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".npy", ".tif"])
def test_a_simulated_scan_reads_back_unaided(tmp_path, suffix):
    geometry = tr.ConeBeam(
        angles_deg=np.arange(60) * 6, n_rays=36, n_rows=24, shape=(20, 32, 32), source_distance=90,
        detector_distance=180, row_spacing=1.1, center=18.2, center_row=11, tilt_deg=2,
    )  # fmt: skip
    problem = tr.simulate(tmp_path / f"scan{suffix}", geometry=geometry, phantom="discs")
    result = tr.reconstruct(tmp_path / f"scan{suffix}", method="fbp")
    np.testing.assert_allclose(result.x, tr.fbp(geometry, problem.sinogram), atol=1e-4)
    assert np.linalg.norm(result.x - problem.image) < 0.2 * np.linalg.norm(problem.image)


def test_solids_have_their_closed_forms(tmp_path):
    """A ball, a box and an endless rod."""
    table = tmp_path / "solids.csv"
    table.write_text(
        "type,cx,cy,u,v,angle_deg,density,cz,w\nELIP,0,0,3,3,20,1,0,3\nRECT,0,0,1.1,2.1,0,1,0,4\nELIP,0,0,1,1,0,1,,"
    )
    problem = tr.simulate(phantom=table, size=41, slices=51, views=4, pixel_size=0.2, n_rays=41, **DISTANCES)
    assert problem.image.sum() * 0.2**3 == pytest.approx(36 * np.pi + 2.2 * 4.2 * 8 + 10.2 * np.pi, rel=0.005)
    np.testing.assert_allclose(problem.sinogram[25, :, 20], [12.2, 10.2, 12.2, 10.2])
    rise = 10 * 0.4 / 80  # of the ray ten rows up
    ball = 2 * np.sqrt(9 - (40 * rise) ** 2 / (1 + rise**2))
    assert problem.sinogram[15, 0, 20] == pytest.approx(ball + 6.2 * np.hypot(1, rise))
    with pytest.raises(tr.InputError, match="solid phantom"):
        tr.simulate(phantom=np.ones((8, 8)), **DISTANCES)


def test_comparisons_and_studies_serve_a_cone_beam(path, known, tmp_path):
    small = {"size": 16, "views": 12, **DISTANCES}
    rows = tr.compare(
        None, tmp_path, method="sart,fbp", relaxation="optimal", constraint="nonneg", iterations=10, **small
    )
    assert [row["method"] for row in rows] == ["sart", "fbp"]
    assert "16 × 16 × 16" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert tr.compare(path, method="cgls", constraint="none", iterations=8, **known)[0]["held_out_error"] < 0.05
    few, many = tr.study({"simulate": small | {"views": [6, 40]}, "reconstruct": [{"method": "fbp"}]})
    assert many["error"] < 0.7 * few["error"]


def test_the_fuse(scans):
    """Its air is saturated and vignetted, and it has no flat."""
    options = {
        "source_distance": 70,
        "detector_distance": 112,
        "ray_spacing": 0.088,
        "angles": "0:360",
        "endpoint": True,
    }
    with pytest.warns(tr.TomoreconWarning, match="saturated|light is uneven"):
        result = tr.reconstruct(scans / "fuse", beam="cone", method="fbp", slices="180:190", **options)
    assert result.record["input_kind"] == "counts" and result.record["center"] == pytest.approx(124.1, abs=0.2)
    for image in result.x[:, 118:138, 118:138]:  # the wire is a few pixels wide
        assert np.count_nonzero(image > (image.max() + np.median(image)) / 2) < 16

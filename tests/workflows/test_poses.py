"""Slant, yaw, helices, tables of poses and regions, from a file to a volume."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure

import tomorecon as tr
from tomorecon.planning import budget
from tomorecon.planning.scan_plan import ScanPlan

CONE = {"source_distance": 120, "detector_distance": 240, "ray_spacing": 2}
TURN = np.arange(72) * 5.0


def gap(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def balls(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("poses") / "balls.csv"
    table = [
        [*rng.uniform(-7, 7, 2), size, size, 0, 0.03, z, size]
        for z, size in zip(range(-60, 61, 3), rng.uniform(3, 5, 41), strict=True)
    ]
    path.write_text(
        "type,cx,cy,u,v,angle_deg,density,cz,w\n" + "\n".join("ELIP," + ",".join(map(str, row)) for row in table)
    )
    return path


@pytest.fixture(scope="module")
def scan(balls):
    def make(angles=TURN, **pose):
        """Return a geometry, its line integrals, and the options that say all but its pose and its centre."""
        geometry = tr.ConeBeam(angles_deg=angles, n_rays=36, n_rows=20, center=18.3, **CONE, **pose)
        told = {"angles": angles, "beam": "cone", "input_kind": "line-integrals", "axes": "slice,angle,ray", **CONE}
        return geometry, tr.simulate(geometry=geometry, phantom=balls, noise=0.002).sinogram, told

    return make


def error(result, balls, ends=3):
    """Against the phantom, wherever the record puts the volume."""
    grid = tr.ConeBeam(angles_deg=0, n_rays=1, n_rows=1, shape=result.x.shape, origin=result.record["origin"], **CONE)
    return gap(result.x[ends:-ends], tr.simulate(geometry=grid, phantom=balls).image[ends:-ends])


@pytest.mark.parametrize(
    ("pose", "options"),
    [
        ({"slant_deg": -7, "yaw_deg": 10}, {"slant": -7, "yaw": 10}),
        ({"center_row": -2}, {"center_row": -2}),
        ({"pitch": -14, "tilt_deg": 3, "angles": np.arange(0, 900, 5.0)}, {"pitch": -14, "tilt": 3}),
    ],
    ids=["slant and yaw", "source above the detector", "tilted helix"],
)
def test_the_volume_follows_the_pose(scan, balls, pose, options):
    _, data, told = scan(**pose)
    result = tr.reconstruct(data, method="fbp", **told, **options)
    assert result.record["center"] == pytest.approx(18.3, abs=0.25) and error(result, balls, 5) < 0.2


@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_each_slab_of_a_helix_reads_its_own_views(scan, balls, monkeypatch, method):
    _, data, told = scan(np.arange(-900, 900, 10.0), pitch=15)
    told |= {"pitch": 15, "center": 18.3, "method": method}
    whole, counts, read = tr.reconstruct(data, **told), [], ScanPlan.line_integrals
    assert len(whole.x) >= 75 and error(whole, balls, 8) < 0.22
    monkeypatch.setattr(budget, "slab_size", lambda *_: 10)
    monkeypatch.setattr(ScanPlan, "line_integrals", lambda *given: counts.append(len(given[2])) or read(*given))
    assert gap(tr.reconstruct(data, slices="20:50", **told).x, whole.x[20:50]) < (1e-4 if method == "fbp" else 0.04)
    assert 0 < max(counts) < 0.7 * len(told["angles"])


@pytest.mark.parametrize(("pose", "option"), [({"slant_deg": 15}, "slant"), ({"pitch": 14}, "pitch")])
def test_a_wrong_sign_is_named(scan, pose, option):
    (_, data, told), (value,) = scan(**pose), pose.values()
    with pytest.warns(tr.TomoreconWarning, match=f"Try --{option} {value}"):
        tr.prepare(data, **told, **{option: -value}, center=18.3)


def test_the_data_give_a_header_its_sign(scan):
    _, data, told = scan(slant_deg=-15)
    opened = tr.load(data, **{name: told.pop(name) for name in ("angles", "input_kind", "axes")})
    readings = ({"slant_deg": 15}, {"slant_deg": -15})
    vars(opened)["_pose"] = vars(opened)["_pose"]._replace(poses=readings, pose_source="it says so")
    assert tr.prepare(opened, **told).geometry.slant_deg == -15


@pytest.mark.parametrize("sign", [1, -1])
def test_a_helical_nxtomo_scan(balls, tmp_path, sign):
    angles = np.arange(0, 720, 6.0)
    options = {"angles": angles, "pitch": 12 * sign, "size": 36, "slices": 20, "pixel_size": 1}
    views = tr.simulate(phantom=balls, **options).sinogram.swapaxes(0, 1)
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/definition"], file["entry/instrument/detector/data"] = "NXtomo", views.astype("f4")
        for name, values, unit in [
            ("sample/rotation_angle", angles, "degree"),
            ("sample/y_translation", angles / 30, "mm"),
            ("instrument/detector/x_pixel_size", 1.0, "mm"),
        ]:
            file[f"entry/{name}"] = values
            file[f"entry/{name}"].attrs["units"] = unit
    result = tr.reconstruct(tmp_path / "scan.nx", method="fbp")
    assert result.record["geometry"]["pitch"] == pytest.approx(12 * sign) and error(result, balls, 8) < 0.2


def test_a_table_from_a_file(scan, tmp_path):
    geometry, data, told = scan(slant_deg=5, tilt_deg=-4)
    table, options = geometry.to_vectors(), {"method": "fbp", "input_kind": "line-integrals", "axes": "slice,angle,ray"}
    np.save(tmp_path / "poses.npy", table)
    np.savetxt(
        tmp_path / "poses.csv",
        np.column_stack([range(72), table]),
        delimiter=",",
        header="view," + ",".join("abcdefghijkl"),
    )
    for name in ("poses.npy", "poses.csv"):
        result = tr.reconstruct(data, vectors=tmp_path / name, pixel_size=1, margin=0, **options)
        assert gap(result.x[2:-2], tr.fbp(geometry.replace(shape=result.x.shape), data)[2:-2]) < 0.02
    coarse = {"bin": 2, "crop": ":,2:-2", "size": 16, "margin": 0}
    binned = tr.reconstruct(data, vectors=table, pixel_size=1, **coarse, **options).x
    named = tr.reconstruct(data, slant=5, tilt=-4, center=18.3, **coarse, **told | options).x
    assert gap(binned, named) < 0.02
    for more, cause in [
        ({"vectors": table[:70]}, "70 lines.* view 70"),
        ({"vectors": table, "center": 3}, "leave out --center"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.reconstruct(data, **options, **more)


@pytest.mark.parametrize("tabled", [False, True])
def test_a_simulated_scan_keeps_its_pose(scan, tmp_path, tabled):
    geometry = scan(yaw_deg=6, origin=(2, -1, 3))[0]
    if tabled:
        geometry = tr.VectorBeam(geometry.to_vectors(), n_rays=36, n_rows=20, pixel_size=1, origin=(2, -1, 3))
    problem = tr.simulate(tmp_path / "scan.h5", geometry=geometry, phantom="discs")
    for source in (tmp_path / "scan.h5", problem, tr.prepare(tmp_path / "scan.h5")):
        result = tr.reconstruct(source, method="fbp")
        np.testing.assert_allclose(result.x, tr.fbp(geometry, problem.sinogram), atol=1e-4)
        assert result.record["origin"] == [2, -1, 3] and json.dumps(result.record)
    assert isinstance(geometry.plot(), Figure)


def test_laminography_keeps_a_flat_sample_thin(tmp_path):
    (tmp_path / "plate.csv").write_text(
        "type,cx,cy,u,v,angle_deg,density,cz,w\nELIP,4,2,3,3,0,1,1,2\nELIP,-5,-3,3,2,0,1,-1,2"
    )
    problem = tr.simulate(phantom=tmp_path / "plate.csv", size=32, views=48, slant=35, pixel_size=1)
    options = {
        "angles": "0:360",
        "slant": 35,
        "thickness": 10,
        "input_kind": "line-integrals",
        "axes": "slice,angle,ray",
    }
    result = tr.reconstruct(problem.sinogram, method="tv", nonneg=True, **options)
    assert result.x.shape == (10, 32, 32) and gap(result.x, problem.image[11:21]) < 0.25


@pytest.mark.parametrize("tilt", [25, 85, -175])
def test_a_tilt_axis_at_any_angle(lab, tmp_path, tilt):
    scanner = lab.Scanner(name="beads", rays=48, rows=48, views=41, span=123, off_center=0, radius=0.6)
    scanner.angles, volumes = scanner.angles - 60, []
    for turn in (0, tilt):
        mrcfile.write(tmp_path / "series.mrc", scanner.line_integrals(turn).astype("f4"), overwrite=True)
        views = "".join(f"[ZValue = {index}]\nTiltAngle = {angle}\n" for index, angle in enumerate(scanner.angles))
        (tmp_path / "series.mrc.mdoc").write_text(f"[T = Tilt axis angle = {turn}, binning = 1]\n{views}")
        volumes.append(
            tr.reconstruct(tmp_path / "series.mrc", method="fbp", filter="hann", thickness=30, center=23.5).x
        )
    assert volumes[0].shape == (48, 30, 48) and gap(volumes[1][10:-10], volumes[0][10:-10]) < 0.12


@pytest.mark.parametrize("method", ["fbp", "cgls"])
@pytest.mark.parametrize(
    "beam", [{}, {"beam": "fan", **CONE}, {"beam": "cone", **CONE}], ids=["parallel", "fan", "cone"]
)
def test_a_region_is_that_part_of_the_whole(method, beam):
    problem = tr.simulate(phantom="discs", size=24, views=40, **beam)
    whole, part = (tr.reconstruct(problem, method=method, roi=roi) for roi in (None, "2:10,-9:"))
    np.testing.assert_allclose(part.x, whole.x[..., 2:10, 15:], atol=1e-4 * whole.x.max())
    np.testing.assert_allclose(part.record["origin"], np.array([7.5, 6, 0]) * whole.record["pixel_size"], atol=1e-9)
    with pytest.raises(tr.InputError, match="--roi selects nothing"):
        tr.reconstruct(problem, roi="30:,:")


def test_the_writers_store_the_origin(tmp_path):
    problem = tr.simulate(phantom="discs", size=16, views=20, beam="cone", **CONE)
    for name in ("x.h5", "x.mrc", "x.tif", "x.ome.zarr"):
        tr.reconstruct(problem, tmp_path / name, method="fbp", roi="8:,:4", slices="2:6")
    with h5py.File(tmp_path / "x.h5") as file, mrcfile.open(tmp_path / "x.mrc") as mrc:
        assert file["reconstruction"].attrs["origin"].tolist() == [-6, -4, 4]
        assert mrc.header.origin.tolist() == (-7.5, 0.5, -5.5)
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"] == [7.5, -0.5, 5.5]
    levels = json.loads((tmp_path / "x.ome.zarr/.zattrs").read_text())["multiscales"][0]["datasets"]
    assert levels[0]["coordinateTransformations"][1]["translation"] == [-5.5, 0.5, -7.5]


def test_a_simulated_helix_holds_its_phantom_along_the_whole_way():
    problem = tr.simulate(size=16, slices=8, views=120, angles="0:1440", pitch=6, pixel_size=1, beam="cone", **CONE)
    assert problem.image.shape == (32, 16, 16) and problem.geometry.origin[2] == pytest.approx(11.9)
    assert problem.sinogram.any(axis=(0, 2))[10:-10].all()
    assert gap(tr.Projector(problem.geometry).project(problem.image), problem.sinogram) < 0.2

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.geometry.grids import part_of
from tomorecon.geometry.solid import as_solid
from tomorecon.geometry.visibility import rows_through


def gap(values, truth):
    return np.linalg.norm(np.ravel(values) - np.ravel(truth)) / np.linalg.norm(truth)


def geometry_of(scanner, **more):
    distance = scanner.source * scanner.rays
    sizes = {"n_rays": scanner.rays, "n_rows": scanner.rows, "center": scanner.center, "center_row": scanner.center_row}
    return tr.ConeBeam(angles_deg=scanner.angles, source_distance=distance, detector_distance=distance, **sizes | more)


@st.composite
def cones(draw):
    sides = st.integers(1, 21)
    return tr.ConeBeam(
        angles_deg=[0, 45, *draw(st.lists(st.floats(-400, 400), max_size=3))],
        n_rays=draw(sides),
        n_rows=draw(st.integers(1, 40)),
        shape=(draw(st.integers(1, 40)), draw(sides), draw(sides)),
        source_distance=draw(st.sampled_from([16, 40, 900])),
        detector_distance=1000,
        ray_spacing=draw(st.sampled_from([1, 20, 60])),
        row_spacing=draw(st.sampled_from([1, 17, 25, 60])),
        pixel_size=1,
        center=draw(st.none() | st.floats(-5, 25)),
        center_row=draw(st.none() | st.floats(-5, 45)),
        tilt_deg=draw(st.sampled_from([0, 0, 1.3, -30])),
    )


@given(cones(), st.sampled_from(["linear", "line"]))
def test_every_product_is_that_of_the_matrix(geometry, model):
    rng, projector = np.random.default_rng(0), tr.Projector(geometry, model)
    matrix, x, y = tr.system_matrix(geometry, model), rng.random(geometry.shape), rng.random(geometry.sinogram_shape)
    assert matrix.has_canonical_format
    pairs = [(projector.project(x), matrix @ x.ravel()), (projector.backproject(y), matrix.T @ y.ravel())]
    for found, expected in [*pairs, (projector.squared_row_norms(x), matrix.power(2) @ x.ravel())]:
        np.testing.assert_allclose(found.ravel(), expected, rtol=1e-4, atol=1e-4)


def test_counts_and_float64_are_those_of_the_matrix():
    geometry = tr.ConeBeam(angles_deg=[3, 50, 211], n_rays=19, n_rows=20, source_distance=41, detector_distance=77)
    matrix, x = tr.system_matrix(geometry, "linear"), np.random.default_rng(0).random(geometry.shape)
    np.testing.assert_array_equal(tr.Projector(geometry).column_counts().ravel(), (matrix != 0).sum(axis=0))
    np.testing.assert_allclose(tr.Projector(geometry, dtype=float) @ x.ravel(), matrix @ x.ravel(), rtol=1e-12)


@pytest.mark.parametrize("tilt", [0, 12])
def test_the_line_model_gives_the_chords_of_a_box(tilt):
    """The box is a corner of the grid. Some rays run along the voxels' faces."""
    geometry = tr.ConeBeam(
        angles_deg=[0, 45, 100], n_rays=15, n_rows=13, shape=(8, 10, 6), source_distance=20, detector_distance=30,
        pixel_size=1, tilt_deg=tilt,
    )  # fmt: skip
    volume, (low, high) = np.zeros(geometry.shape), np.array([[-1, -2, -3], [3, 5, 4]])
    volume[:7, :7, 2:] = 1
    u, v, turn = np.arange(15) - 7.0, (6.0 - np.arange(13))[:, None, None], np.radians(tilt)
    across, up = u * np.cos(turn) - v * np.sin(turn), u * np.sin(turn) + v * np.cos(turn)
    cos, sin = (f(geometry.angles_rad)[:, None] for f in (np.cos, np.sin))
    way = np.stack(np.broadcast_arrays(across * cos - 30 * sin, across * sin + 30 * cos, up), -1) + 1e-13
    ends = (np.array([low, high])[:, None, None, None] - 20 * np.stack([sin, -cos, 0 * cos], -1)) / way
    chords = np.maximum(ends.max(0).min(-1) - ends.min(0).max(-1), 0) * np.linalg.norm(way, axis=-1)
    np.testing.assert_allclose(tr.system_matrix(geometry) @ volume.ravel(), chords.ravel(), atol=1e-6)


def test_the_source_plane_is_a_fan_beam():
    common = {"angles_deg": [10, 77, 200], "n_rays": 23, "source_distance": 40, "detector_distance": 90, "center": 9.3}
    volume = np.random.default_rng(0).random((5, 23, 23))
    cone, fan = tr.ConeBeam(**common, n_rows=5), tr.FanBeam(**common)
    data = tr.Projector(cone).project(volume)
    np.testing.assert_allclose(data[2], tr.Projector(fan).project(volume[2]), atol=1e-4)
    np.testing.assert_allclose(tr.fbp(cone, data)[2], tr.fbp(fan, data[2]), atol=1e-4)


def test_projection_follows_the_conventions(lab):
    scanner = lab.Scanner(rays=64, rows=40, views=9, span=360, source=2, cone=True, center_row=18.25)
    exact = scanner.line_integrals(tilt_deg=4).swapaxes(0, 1)[10:-10]

    def miss(**more):
        return gap(tr.Projector(geometry_of(scanner, **more)).project(scanner.volume())[10:-10], exact)

    assert miss(tilt_deg=4) < 0.025 < 0.04 < min(miss(tilt_deg=-4), miss(tilt_deg=4, center_row=21))


@pytest.mark.parametrize(
    ("scan", "tilt"),
    [({}, 0), ({}, -3), ({"span": 215}, 0), ({"off_center": 15}, 0), ({"uneven": True}, 0)],
    ids=["full", "tilted", "short", "offset", "uneven"],
)
def test_fdk_gives_a_long_object_to_its_ends(lab, scan, tilt):
    uneven = scan.get("uneven")
    more = {name: value for name, value in scan.items() if name != "uneven"}
    scanner = lab.Scanner(**{"rays": 48, "rows": 24, "views": 120, "span": 360, "source": 2.5, "cone": True} | more)
    if uneven:
        scanner.angles = np.random.default_rng(0).permutation(scanner.angles + 25 * np.sin(np.radians(scanner.angles)))
    data, truth = scanner.line_integrals(tilt).swapaxes(0, 1), scanner.volume()
    side = np.arange(48) - 23.5
    seen = np.hypot(side, side[:, None]) < 21
    volume = tr.fbp(geometry_of(scanner, tilt_deg=tilt), data)
    assert gap(volume[:, seen], truth[:, seen]) < 0.1
    np.testing.assert_allclose(volume[:, seen].sum(axis=1), truth[:, seen].sum(axis=1), rtol=0.03)


def test_threads_slabs_and_copies_change_nothing():
    geometry = tr.ConeBeam(
        angles_deg=np.arange(40) * 9, n_rays=70, n_rows=50, source_distance=150, detector_distance=200, tilt_deg=2
    )
    x, one, many = np.random.default_rng(0).random(geometry.shape), *(tr.Projector(geometry, threads=n) for n in (1, 5))
    data = one.project(x)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(many)).project(x), data)
    np.testing.assert_array_equal(many.backproject(data), one.backproject(data))
    np.testing.assert_array_equal(whole := tr.fbp(geometry, data, threads=5), tr.fbp(geometry, data, threads=1))
    cone = as_solid(geometry)
    rows = rows_through(cone, range(15, 22), 70 * geometry.pixel_size / 2**0.5)
    assert len(rows) < 30
    np.testing.assert_allclose(tr.fbp(part_of(cone, range(15, 22), rows), data[rows]), whole[15:22], atol=1e-4)


def test_bad_input_is_named():
    arguments = {"angles_deg": [0, 90, 200], "n_rays": 8, "n_rows": 4, "source_distance": 20, "detector_distance": 30}
    geometry = tr.ConeBeam(**arguments)
    assert (geometry.shape, geometry.sinogram_shape, geometry.center_row) == ((4, 8, 8), (4, 3, 8), 1.5)
    for change, cause in [
        ({"shape": (1, 2, 3, 4)}, "slices, rows"),
        ({"tilt_deg": 80}, "±45"),
        ({"shape": 80}, "inside"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.ConeBeam(**arguments | change)
    for model in ("strip", "fourier"):
        with pytest.raises(tr.InputError, match=f"{model} needs a parallel beam"):
            tr.Projector(geometry, model)
    for call in (lambda data: tr.fbp(geometry, data), lambda data: tr.sirt(tr.Projector(geometry), data)):
        with pytest.raises(tr.InputError, match="first two axes seem to be swapped"):
            call(np.ones((3, 4, 8)))

"""Sources and detectors in any pose."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

import tomorecon as tr
from tomorecon.projection.fbp_chain import FbpChain

CONE = {"source_distance": 150, "detector_distance": 300, "ray_spacing": 2}
BALLS = [((3, -5, 2), 8), ((-7, 6, -4), 5), ((8, 7, -1), 4)]


def gap(values, truth):
    return np.linalg.norm(np.ravel(values) - np.ravel(truth)) / np.linalg.norm(truth)


def random_table(seed, count, beam, zoom=2.0):
    """Turn one view at random, and skew and move its detector a little."""
    rng = np.random.default_rng(seed)
    view = (
        [[0, -60, 0], [0, 60, 0], [zoom, 0, 0], [0, 0, -zoom]] if beam == "cone" else np.eye(3)[[1, 1, 0, 2]] * zoom / 2
    )
    views = view + rng.normal(size=(count, 4, 3)) * np.array([0.1, 2, 0.05 * zoom, 0.05 * zoom])[:, None]
    return (views @ Rotation.random(count, random_state=seed).as_matrix()).reshape(count, 12)


def ball_chords(geometry, balls=BALLS):
    """The closed form, from the table alone."""
    first, middle, to_ray, to_row = geometry.to_vectors().reshape(-1, 4, 1, 3).swapaxes(0, 1)
    rows, rays = (np.arange(count) - (count - 1) / 2 for count in geometry.sinogram_shape[::2])
    pixels = middle + rows[:, None, None, None] * to_row + rays[:, None] * to_ray
    way = first + 0 * pixels if getattr(geometry, "beam", "cone") == "parallel" else pixels - first
    way /= np.linalg.norm(way, axis=-1, keepdims=True)
    misses = [(np.sum(np.cross(pixels - at, way) ** 2, axis=-1), radius) for at, radius in balls]
    return sum(2 * np.sqrt(np.maximum(radius**2 - miss, 0)) for miss, radius in misses)


def ball_volume(geometry, balls=BALLS):
    z, y, x = np.meshgrid(*(np.arange(side) - (side - 1) / 2 for side in geometry.shape), indexing="ij")
    points = np.stack([x, -y, -z], axis=-1) * geometry.pixel_size + geometry.origin
    return sum(np.clip(radius + 0.5 - np.linalg.norm(points - at, axis=-1), 0, 1) for at, radius in balls)


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.sampled_from(["cone", "parallel"]),
    st.sampled_from(["linear", "line"]),
    st.sampled_from([0.7, 2, 5]),
)
def test_the_adjoint_is_exact_and_both_are_the_matrix(seed, beam, model, zoom):
    rng = np.random.default_rng(seed)
    sizes = {
        "n_rays": int(rng.integers(6, 20)),
        "n_rows": int(rng.integers(6, 20)),
        "shape": tuple(rng.integers(5, 18, 3)),
    }
    geometry = tr.VectorBeam(
        random_table(seed, 5, beam, zoom), beam=beam, pixel_size=1, origin=rng.normal(size=3), **sizes
    )
    projector, matrix = tr.Projector(geometry, model), tr.system_matrix(geometry, model)
    x, y = rng.random(geometry.shape), rng.random(geometry.sinogram_shape)
    assert np.vdot(projector.project(x), y) == pytest.approx(np.vdot(x, projector.backproject(y)), rel=1e-5)
    np.testing.assert_allclose(projector.project(x).ravel(), matrix @ x.ravel(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(projector.backproject(y).ravel(), y.ravel() @ matrix, rtol=1e-4, atol=1e-3)
    assert matrix.has_canonical_format


@pytest.mark.parametrize("model", ["linear", "line"])
@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_projections_are_the_chords_of_balls(beam, model):
    geometry = tr.VectorBeam(
        random_table(1, 9, beam), beam=beam, n_rays=80, n_rows=72, shape=(52, 64, 68), pixel_size=1, origin=(1, -1, 0.5)
    )
    balls = [(2 * np.array(at), 2 * radius) for at, radius in BALLS]
    found = tr.Projector(geometry, model).project(ball_volume(geometry, balls))
    assert gap(found, ball_chords(geometry, balls)) < 0.04


def test_every_geometry_gives_its_vectors():
    common, x = {"angles_deg": [10, 95, 200], "n_rays": 21, "center": 9.6}, np.random.default_rng(0).random((7, 21, 21))
    for geometry, beam in [
        (tr.ParallelBeam(**common), "parallel"),
        (tr.FanBeam(**common, **CONE), "cone"),
        (tr.ConeBeam(**common, **CONE, n_rows=7, center_row=2, origin=(1, 2, -1)), "cone"),
    ]:
        volume, (rows,) = x[: np.prod(geometry.shape[:-2], dtype=int)], geometry.sinogram_shape[:-2] or (1,)
        sizes = {"n_rays": 21, "n_rows": rows, "origin": getattr(geometry, "origin", (0, 0, 0))}
        same, data = tr.VectorBeam(geometry.to_vectors(), beam=beam, **sizes), tr.Projector(geometry).project(volume)
        assert same.center == pytest.approx(9.6, abs=0.01) and same.pixel_size == pytest.approx(1, rel=1e-3)
        np.testing.assert_allclose(tr.Projector(same := same.replace(pixel_size=1)).project(volume), data, atol=1e-3)
        np.testing.assert_allclose(tr.fbp(same, data), tr.fbp(geometry, data), atol=1e-3)


def test_the_signs_of_slant_yaw_and_pitch():
    def first_view(**pose):
        return tr.ConeBeam(angles_deg=90, n_rays=9, n_rows=9, **CONE, **pose).to_vectors().reshape(4, 3)

    np.testing.assert_allclose(first_view(slant_deg=30)[:2], 150 * np.outer([1, -1], [0.75**0.5, 0, -0.5]), atol=1e-9)
    np.testing.assert_allclose(first_view(yaw_deg=30)[2], [-1, 3**0.5, 0], atol=1e-9)
    np.testing.assert_allclose(first_view(pitch=8)[:2, 2], [2, 2])


POSES = {
    "slant": {"slant_deg": 6, "origin": (2, -1, 0)},
    "yaw and tilt": {"yaw_deg": -12, "tilt_deg": 20},
    "helix": {"pitch": 20, "angles_deg": np.arange(-600, 600, 4)},
    "steep helix": {"pitch": -42, "angles_deg": np.arange(-360, 360, 3)},
}


@pytest.mark.parametrize("pose", POSES.values(), ids=POSES)
def test_fbp_is_as_good_as_on_a_circle(pose):
    circle = tr.ConeBeam(angles_deg=np.arange(0, 360, 4), n_rays=40, n_rows=36, shape=(24, 36, 36), **CONE)
    errors = [gap(tr.fbp(each, ball_chords(each)), ball_volume(each)) for each in (circle, circle.replace(**pose))]
    assert errors[1] < 1.35 * errors[0] < 0.16


@pytest.mark.parametrize("pose", POSES.values(), ids=POSES)
def test_fbp_has_its_transpose(pose):
    geometry = tr.ConeBeam(**{"angles_deg": np.arange(0, 360, 4)} | pose, n_rays=12, n_rows=14, **CONE)
    geometry, rng = geometry.select_views(slice(None, None, 5)), np.random.default_rng(0)
    chain, y, x = (
        FbpChain(geometry, "ramp", np.dtype(float), 1),
        rng.random(geometry.sinogram_shape),
        rng.random(geometry.shape),
    )
    assert gap(image := chain.apply(y[None]), tr.fbp(geometry, y)) < 1e-4
    assert np.vdot(image, x) == pytest.approx(np.vdot(y, chain.transpose(x[None])), rel=1e-10)


def test_poses_without_an_orbit_need_an_iterative_method():
    geometry = tr.VectorBeam(random_table(2, 40, "cone", 3), n_rays=26, n_rows=26, shape=(20, 22, 22), pixel_size=1.5)
    data, truth = ball_chords(geometry), ball_volume(geometry)
    with pytest.raises(tr.InputError, match="such as tv or cgls"):
        tr.fbp(geometry, data)
    for solver, iterations in ((tr.cgls, 5), (tr.tv, 25)):
        assert gap(solver(geometry, data, iterations=iterations).x, truth) < 0.25


def test_a_faulty_table_names_the_view():
    good = random_table(0, 4, "cone")

    def spoilt(columns, values):
        table = good.copy()
        table[2, columns] = values
        return table

    for table, cause in [
        (good[:, :11], r"shape \(4, 11\)"),
        (spoilt(4, np.nan), "view 2 .* not finite"),
        (spoilt(slice(6, 9), 0), "view 2 .* zero from ray to ray"),
        (spoilt(slice(9, 12), -3 * good[2, 6:9]), "view 2 .* parallel"),
        (spoilt(slice(0, 3), good[2, 3:6]), "view 2 .* no length"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.VectorBeam(table, n_rays=8, n_rows=8)
    with pytest.raises(tr.InputError, match=r"No ray of any view meets the volume\. In view 0"):
        tr.VectorBeam(good, n_rays=8, n_rows=8, origin=(0, 0, 500))


@pytest.mark.filterwarnings("ignore:builtin type .* has no __module__")
def test_projections_agree_with_rtk_for_general_poses(monkeypatch):
    pytest.importorskip("itk", reason="needs the bench extra")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "benchmarks")
    from rtk_peer import Rtk

    view = np.array([[2, -150, 1], [-5, 120, 3], [1.8, 0, 0], [0, 0, -1.6]])
    table = (view @ Rotation.random(12, random_state=0).as_matrix()).reshape(-1, 12)
    geometry = tr.VectorBeam(table, n_rays=80, n_rows=72, shape=(52, 64, 68), pixel_size=1, origin=(1, -1, 0.5))
    volume = ndimage.gaussian_filter(ball_volume(geometry, [(1.5 * np.array(at), 1.5 * r) for at, r in BALLS]), 1.5)
    assert gap(tr.Projector(geometry).project(volume), Rtk(geometry, 1).project(volume)()) < 0.015

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import tomorecon as tr
from tomorecon.projection.kernels.rays import describe
from tomorecon.projection.matrix import estimate_entries

MODELS = ["line", "linear", "strip"]


def pixel_centres(geometry):
    rows, columns = np.indices(geometry.shape).reshape(2, -1)
    height, width = geometry.shape
    return (columns - (width - 1) / 2) * geometry.pixel_size, ((height - 1) / 2 - rows) * geometry.pixel_size


def rays_by_definition(geometry, shift=0.0):
    """Return a point on each ray and its direction, straight from the conventions."""
    angle = geometry.angles_rad[:, None]
    along, back = np.array([np.cos(angle), np.sin(angle)]), np.array([np.sin(angle), -np.cos(angle)])
    point = along * (np.arange(geometry.n_rays) + shift - geometry.center) * geometry.ray_spacing
    if isinstance(geometry, tr.FanBeam):
        point, direction = (
            back * geometry.source_distance + 0 * point,
            point - back * geometry.detector_distance,
        )
    else:
        direction = back + 0 * point
    return point.reshape(2, -1, 1), (direction / np.hypot(*direction)).reshape(2, -1, 1)


def clipped_lengths(geometry, shift=0.0):
    point, direction = rays_by_definition(geometry, shift)
    centres = np.array(pixel_centres(geometry))[:, None]
    ends = [(centres + side * geometry.pixel_size / 2 - point) / direction for side in (-1, 1)]
    return np.maximum(np.maximum(*ends).min(axis=0) - np.minimum(*ends).max(axis=0), 0)


def random_geometry(seed, fan):
    rng = np.random.default_rng(seed)
    settings = {
        "angles_deg": rng.uniform(-360, 360, 4),
        "n_rays": int(rng.integers(1, 14)),
        "shape": tuple(rng.integers(1, 20, 2)),
        "ray_spacing": rng.uniform(0.3, 2),
        "pixel_size": rng.uniform(0.4, 1),
        "center": rng.uniform(0, 9),
    }
    return tr.FanBeam(**settings, source_distance=15, detector_distance=16) if fan else tr.ParallelBeam(**settings)


def test_the_line_matrix_is_that_of_air_tools(reference):
    stored = np.load(reference / "airtools_sirt.npz")
    geometry = tr.ParallelBeam(
        angles_deg=stored["angles_deg"],
        n_rays=stored["n_rays"],
        shape=stored["size"],
        ray_spacing=stored["ray_spacing"],
    )
    ours = tr.system_matrix(geometry)
    theirs = sparse.csr_array((stored["matrix_data"], stored["matrix_indices"], stored["matrix_indptr"]), ours.shape)
    assert ours.nnz == theirs.nnz
    assert abs(ours - theirs).max() < 1e-10


@given(st.integers(0, 999), st.booleans())
def test_line_entries_are_clipped_lengths(seed, fan):
    geometry = random_geometry(seed, fan)
    matrix = tr.system_matrix(geometry, "line")
    assert isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64 and matrix.has_canonical_format
    np.testing.assert_allclose(matrix.toarray(), clipped_lengths(geometry), atol=1e-9)


@given(st.integers(0, 999), st.booleans())
def test_linear_entries_are_a_triangle_in_the_distance(seed, fan):
    geometry = random_geometry(seed, fan)
    (px, py), (dx, dy) = rays_by_definition(geometry)
    x, y = pixel_centres(geometry)
    major = np.maximum(abs(dx), abs(dy))
    expected = np.maximum(geometry.pixel_size - abs((x - px) * dy - (y - py) * dx) / major, 0) / major
    np.testing.assert_allclose(tr.system_matrix(geometry, "linear").toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_strip_is_the_mean_of_its_lines(seed):
    geometry = random_geometry(seed, fan=False)
    lines = np.mean([clipped_lengths(geometry, shift) for shift in (np.arange(400) + 0.5) / 400 - 0.5], axis=0)
    np.testing.assert_allclose(tr.system_matrix(geometry, "strip").toarray(), lines, atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [1.0, 0.29, 1e-6])
def test_rays_along_pixel_edges_count_once(model, size):
    geometry = tr.ParallelBeam(
        angles_rad=np.arange(4) * np.pi / 2, n_rays=7, shape=8, ray_spacing=size, pixel_size=size
    )
    matrix = tr.system_matrix(geometry, model)
    np.testing.assert_allclose(matrix.sum(axis=1), 8 * size)
    image = np.random.default_rng(0).random((8, 8))
    np.testing.assert_allclose(tr.Projector(geometry, model).project(image).ravel(), matrix @ image.ravel(), rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_which_way_is_up(model):
    image = np.zeros((3, 5))
    image[0, 4] = 1  # top right: x = 2, y = 1
    geometry = tr.ParallelBeam(angles_deg=[0, 90], n_rays=5, shape=(3, 5))
    np.testing.assert_allclose(
        tr.system_matrix(geometry, model) @ image.ravel(), [0, 0, 0, 0, 1, 0, 0, 0, 1, 0], atol=1e-9
    )


@pytest.mark.parametrize("model", ["line", "linear"])
def test_a_distant_source_gives_the_parallel_matrix(model):
    settings = {"angles_deg": [10, 77, 200], "n_rays": 12, "shape": (9, 11), "center": 4.2}
    fan = tr.FanBeam(**settings, source_distance=1e9, detector_distance=1e9)
    assert abs(tr.system_matrix(fan, model) - tr.system_matrix(tr.ParallelBeam(**settings), model)).max() < 1e-6


def test_the_fan_line_model_is_astras():
    astra = pytest.importorskip("astra")
    fan = tr.FanBeam(
        angles_deg=np.arange(3, 360, 7),
        n_rays=60,
        shape=40,
        ray_spacing=2,
        source_distance=80,
        detector_distance=160,
    )
    rays = astra.create_proj_geom("fanflat", 2, 60, fan.angles_rad, 80, 80)
    image = np.random.default_rng(0).random(fan.shape)
    theirs = astra.create_sino(image, astra.create_projector("line_fanflat", rays, astra.create_vol_geom(40)))[1]
    assert abs(tr.Projector(fan, "line").project(image) - theirs).max() < 1e-3 * theirs.max()


@pytest.mark.parametrize("model", MODELS)
def test_the_estimate_is_close(model):
    geometry = tr.ParallelBeam(angles_deg=np.arange(0.5, 180, 3), n_rays=90, shape=(50, 64), ray_spacing=0.8, center=20)
    entries = tr.system_matrix(geometry, model).nnz
    assert estimate_entries(geometry, describe(geometry, model)) == pytest.approx(entries, rel=0.05)


def test_what_cannot_fit_is_refused_with_the_figure(monkeypatch):
    monkeypatch.setattr("tomorecon.machine.memory.available_memory", lambda: 8 << 30)
    with pytest.raises(MemoryError, match=r"2\.\d+e\+09 entries, needs 4\d\.\d GiB") as caught:
        tr.system_matrix(tr.ParallelBeam(angles_deg=np.arange(400) * 0.45, n_rays=2048), "linear")
    assert isinstance(caught.value, tr.InputError)
    with pytest.raises(tr.InputError, match="parallel"):
        tr.system_matrix(random_geometry(0, fan=True), "strip")

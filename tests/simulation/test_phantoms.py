from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import tomorecon as tr
from tomorecon.geometry.rays import Lines
from tomorecon.simulation.phantoms import named_phantom, table_phantom
from tomorecon.simulation.shapes import KINDS, Shape

TABLE = "type,cx,cy,u,v,angle_deg,density\nELIP,0.5,0,2,1.5,30,0.25\nRECT,0,-1,0.5,0.25,0,1\n"


@given(st.sampled_from(list(KINDS)), st.integers(0, 999))
def test_a_chord_is_the_length_of_the_points_inside(kind, seed):
    rng = np.random.default_rng(seed)
    shape = Shape(kind, *rng.uniform(-0.3, 0.3, 2), *rng.uniform(0.2, 1, 2), rng.choice([0, rng.uniform(0, 360)]), 1)
    angle, offset = np.r_[0, rng.uniform(0, 7, 9)], rng.uniform(-1, 1, 10)
    cos, sin, t = np.cos(angle), np.sin(angle), np.arange(-2, 2, 2e-4)[:, None]
    sampled = shape.contains(offset * cos - t * sin, offset * sin + t * cos).sum(axis=0) * 2e-4
    np.testing.assert_allclose(shape.chords(Lines(cos, sin, offset)), sampled, atol=5e-4)


def test_the_head_problem():
    problem = tr.head_problem()
    assert (problem.matrix.shape, problem.matrix.nnz) == ((1584, 3969), 88324)
    assert problem.image.sum() * 0.29**2 == pytest.approx(43.92595, rel=1e-4)
    assert problem.image[31, 20] == pytest.approx(0.210)
    data = problem.sinogram.ravel()
    assert np.linalg.norm(problem.matrix @ problem.image.ravel() - data) / np.linalg.norm(data) == pytest.approx(
        0.021, abs=5e-4
    )


def test_the_head_table_is_hermans(reference):
    in_plane = tuple(replace(shape, cz=0, w=np.inf) for shape in named_phantom("head").shapes)
    assert table_phantom(reference / "herman_head.csv").shapes == in_plane


def test_the_modified_shepp_logan_is_scikit_images():
    from skimage.data import shepp_logan_phantom

    ours = named_phantom("modified-shepp-logan").image(tr.ParallelBeam(angles_deg=0, n_rays=400))
    assert np.mean(abs(ours - shepp_logan_phantom()) > 0.06) < 0.02
    assert tr.simulate(phantom="shepp-logan", size=31, views=1).image[20, 15] == pytest.approx(1.02)


def test_gaussian_noise_is_exact_and_seeded():
    clean, noisy = tr.head_problem().sinogram, tr.head_problem(noise=0.05, seed=3).sinogram
    assert np.linalg.norm(noisy - clean) / np.linalg.norm(clean) == pytest.approx(0.05, rel=1e-12)
    np.testing.assert_array_equal(noisy, tr.simulate(geometry=tr.head_problem().geometry, noise=0.05, seed=3).sinogram)
    assert (noisy != tr.head_problem(noise=0.05, seed=4).sinogram).all()


def test_poisson_noise_has_the_variance_of_its_counts():
    clean, noisy = tr.simulate(size=64).sinogram, tr.simulate(size=64, photons=1e5).sinogram
    assert np.std((noisy - clean) * np.sqrt(1e5 * np.exp(-clean))) == pytest.approx(1, abs=0.03)
    with pytest.warns(tr.TomoreconWarning, match="less than one photon"):
        assert np.isfinite(tr.simulate(size=64, pixel_size=10, photons=100).sinogram).all()


def test_discs_follow_the_seed():
    one, again, other = (tr.simulate(phantom="discs", size=32, views=2, seed=seed).image for seed in (1, 1, 2))
    assert (one == again).all() and (one != other).any() and one.min() >= 0


@pytest.mark.parametrize(
    "spelling",
    [
        TABLE.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        ("My phantom\n\n" + TABLE.replace(",", "\t").replace("\n", "\r\n\r\n")).encode("utf-16"),
        TABLE.swapcase().replace(",", "  ").encode(),
    ],
)
def test_a_table_in_any_spelling(tmp_path, spelling):
    (tmp_path / "plain.csv").write_text(TABLE)
    (tmp_path / "other.csv").write_bytes(spelling)
    plain, other = (
        tr.simulate(phantom=tmp_path / name, size=60, pixel_size=0.1, views=3) for name in ("plain.csv", "other.csv")
    )
    np.testing.assert_array_equal(plain.sinogram, other.sinogram)
    assert plain.image.sum() * 0.01 == pytest.approx(np.pi * 3 * 0.25 + 0.5, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RECT", "BLOB", "line 3: unknown shape"),
        ("2,1.5", "2,-1", "line 2: v must"),
        (",density", ",mass", "density"),
    ],
)
def test_a_bad_table_names_the_place(tmp_path, old, new, message):
    (tmp_path / "bad.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(tr.InputError, match=message):
        tr.simulate(phantom=tmp_path / "bad.csv")


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".npy"])
def test_an_image_is_projected_on_a_finer_grid(tmp_path, suffix):
    pixels = np.zeros((24, 24), np.uint8)
    pixels[4:12, 6:20] = 200
    path = tmp_path / f"picture{suffix}"
    np.save(path, pixels) if suffix == ".npy" else Image.fromarray(pixels).save(path)
    problem = tr.simulate(phantom=path, views=10)
    assert "finer" in problem.note
    np.testing.assert_allclose(problem.image, pixels, atol=1e-9)
    mismatch = np.linalg.norm(problem.matrix @ problem.image.ravel() - problem.sinogram.ravel())
    assert 1e-3 < mismatch / np.linalg.norm(problem.sinogram) < 0.05

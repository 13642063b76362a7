"""The kinds of input that trip up tomography tools, each from the data to the image."""

import h5py
import numpy as np
import pytest

import tomorecon as tr
from tomorecon.geometry.rays import ray_lines
from tomorecon.methods.table import METHODS

EVERY_METHOD = [None, *(name for name in METHODS if name != "sirt" and not METHODS[name].is_discrete)]
FAN = {"source_distance": 100.0, "detector_distance": 200.0}


def disc(angles, n_rays, radius, center=None, x=0.0, y=0.0, density=0.5):
    angles = np.deg2rad(angles)[:, None]
    offset = np.arange(n_rays) - ((n_rays - 1) / 2 if center is None else center)
    return 2 * density * np.sqrt(np.maximum(radius**2 - (offset - x * np.cos(angles) - y * np.sin(angles)) ** 2, 0))


def evenly(count, span=180):
    return np.arange(count) * span / count


def radii(image):
    rows, columns = np.indices(image.shape)
    return np.hypot(rows - (len(image) - 1) / 2, columns - (len(image) - 1) / 2)


def run(sinogram, **options):
    return tr.reconstruct(sinogram, **{"input_kind": "line-integrals"} | options)


def guessed(result):
    return {guess["option"] for guess in result.record["guesses"]}


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize(("n_rays", "center", "tolerance"), [(8, 3.5, 0.02), (9, 4, 0.02), (16, 8.75, 0.1)])
def test_half_pixels(method, n_rays, center, tolerance):
    sinogram = disc(evenly(72, 360), n_rays, 0.33 * n_rays, center)
    image = run(sinogram, angles="0:360", center=center, size=n_rays, method=method).x
    image = np.where(radii(image) < 0.45 * n_rays, image, 0)
    centroid = [np.average(index, weights=image) for index in np.indices(image.shape)]
    np.testing.assert_allclose(centroid, (n_rays - 1) / 2, atol=tolerance)


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize(("n_angles", "n_rays", "size"), [(1, 1, 1), (1, 7, 8), (3, 2, 7), (5, 8, 2)])
def test_odd_sizes(method, n_angles, n_rays, size):
    options = {"center": (n_rays - 1) / 2, "size": size, "axes": "angle,ray", "method": method}
    image = run(disc(evenly(n_angles), n_rays, 0.4 * n_rays), **options).x
    assert image.shape == (size, size) and np.isfinite(image).all() and image.max() > 0


def test_angle_unit_and_count():
    with pytest.raises(tr.InputError, match="look like radians"):
        run(np.ones((4, 9)), angles=[0, 0.79, 1.57, 2.36])
    with pytest.raises(tr.InputError, match="look like degrees"):
        run(np.ones((4, 9)), angles=[0, 45, 90, 135], radians=True)
    with pytest.raises(tr.InputError, match=r"(?=.*\b3\b)(?=.*\b4\b)"):
        run(np.ones((4, 9)), angles=[0, 60, 120])


@pytest.mark.parametrize("method", [None, "fbp"])
@pytest.mark.parametrize(
    "angles",
    [
        np.random.default_rng(0).permutation(evenly(90)),
        evenly(90)[::-1],
        np.r_[evenly(60, 45), 45 + evenly(60, 135)],
        np.linspace(0, 180, 91),
        evenly(180, 360),
    ],
    ids=["unsorted", "descending", "uneven", "repeated end", "full turn"],
)
def test_angle_order(method, angles):
    tidy, other = (run(disc(each, 48, 10, x=6, y=-4), angles=each, method=method).x for each in (evenly(90), angles))
    inside = np.roll(radii(tidy) < 8, (4, 6), (0, 1))
    assert other[inside].mean() == pytest.approx(0.5, rel=0.01)
    assert np.linalg.norm(other - tidy) < 0.08 * np.linalg.norm(tidy)


def test_axis_order():
    sinogram = disc(evenly(30), 24, 5, x=4)
    turned, default = run(sinogram.T, angles=evenly(30)), run(sinogram)
    np.testing.assert_array_equal(turned.x, default.x)
    assert {"--axes", "--angles", "--center"} <= guessed(default)


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize(
    ("pixel", "views", "options"), [(1, 90, {}), (0.01, 180, {"bin": 2}), (1, 90, {"angles": "0:360", **FAN})]
)
def test_scale(method, pixel, views, options):
    sinogram = pixel * disc(evenly(views), 64, 22)
    if "source_distance" in options:
        offset = ray_lines(tr.FanBeam(angles_deg=evenly(views, 360), n_rays=64, ray_spacing=2, **FAN)).offset
        sinogram = np.sqrt(np.maximum(22**2 - offset**2, 0))
    image = run(sinogram, pixel_size=pixel, method=method, **options).x
    assert image.shape == (64 // options.get("bin", 1),) * 2
    assert image[radii(image) < len(image) / 4].mean() == pytest.approx(0.5, rel=0.02)


def test_number_types():
    counts = np.rint(1900 * np.exp(-disc(evenly(20), 24, 8, density=0.1))) + 100
    counts[3, 5] = 90  # below the dark: unsigned subtraction would wrap round
    frozen = counts.copy()
    frozen.flags.writeable = False
    fields = {"flat": np.full(24, 2000, np.uint16), "dark": np.full(24, 100, np.uint16), "center": 11.5}
    expected = tr.reconstruct(counts, **fields)
    assert expected.record["bad_rays"] == 1 and expected.x[10:14, 10:14].mean() == pytest.approx(0.1, rel=0.03)
    for variant in (
        counts.astype(np.uint16),
        counts.astype(">u2"),
        counts.astype(np.float16),
        np.asfortranarray(counts),
        frozen,
    ):
        np.testing.assert_array_equal(tr.reconstruct(variant, **fields).x, expected.x)


@pytest.mark.parametrize("method", [None, "cav", "tv", "fbp"])
def test_bad_pixels(method):
    counts = 900 * np.exp(-disc(evenly(60), 48, 16, density=0.05)) + 100
    flat, dark = np.full(48, 1000.0), np.full(48, 100.0)
    clean = tr.reconstruct(counts, flat=flat, dark=dark, method=method).x
    counts[1, 20], counts[2, 21], counts[3, 22], counts[:, 30], flat[15] = 0, 50, np.nan, np.inf, 100
    result = tr.reconstruct(counts, flat=flat, dark=dark, method=method)
    assert result.record["bad_rays"] == 123
    assert np.linalg.norm(result.x - clean) < 0.06 * np.linalg.norm(clean)


def test_zingers_get_no_weight():
    sinogram = disc(evenly(60), 48, 16, density=0.05) + np.random.default_rng(0).normal(0, 0.005, (60, 48))
    clean = run(sinogram, method="fbp", center=23.5).x
    sinogram[10, 20] -= 3
    spoilt, repaired = (run(sinogram, method="fbp", center=23.5, remove_zingers=on) for on in (False, True))
    assert repaired.record["bad_rays"] == 1 and abs(repaired.x - clean).max() < 0.05 * abs(spoilt.x - clean).max()


@pytest.mark.parametrize("method", [None, "fbp", "tv"])
def test_an_object_wider_than_the_view_has_no_bright_rim(method):
    result = run(disc(evenly(60), 32, 24), center=15.5, method=method)
    distance = radii(result.x)
    assert result.x.shape == (32, 32) and "--margin" in guessed(result)
    assert result.x[(distance > 13) & (distance < 16)].mean() == pytest.approx(result.x[distance < 6].mean(), rel=0.15)
    assert result.x[distance < 16].mean() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("nonneg", [False, True])
def test_smooth_exact_data_are_not_stopped_at_once(nonneg):
    assert run(disc(evenly(90), 32, 24), center=15.5, nonneg=nonneg).record["residual"] < 0.005


@pytest.mark.parametrize("size", [65, 200])
def test_a_square_picture_whose_corners_leave_the_view_needs_no_margin(size):
    picture = np.kron(np.random.default_rng(0).uniform(0.3, 1, (5, 5)), np.ones((size // 5,) * 2))
    result = run(
        tr.Projector(tr.ParallelBeam(angles_deg=evenly(120), n_rays=size)).project(picture), center=(size - 1) / 2
    )
    assert result.record["margin"] == 0 and result.x.mean() == pytest.approx(picture.mean(), rel=0.01)
    assert np.linalg.norm(result.x - picture) < 0.05 * np.linalg.norm(picture)


def test_a_geometry_that_cannot_explain_the_data_is_noticed():
    sinogram = disc(evenly(90, 110), 64, 8, x=12, y=9) + disc(evenly(90, 110), 64, 5, x=-14)
    with pytest.warns(tr.TomoreconWarning, match="residual"):
        assert "the angles" in run(sinogram, center=31.5).record["warnings"][0]


def test_the_centre_is_found_when_few_slices_hold_the_object():
    stack = np.zeros((40, 60, 48))
    stack[1] = disc(evenly(60), 48, 9, center=25.25, x=5)
    assert run(stack, method="fbp").record["center"] == pytest.approx(25.25, abs=0.1)


def test_a_grid_smaller_than_the_object_is_a_crop():
    sinogram = disc(evenly(90), 64, 26)
    result = run(sinogram, size=24)
    assert "--margin" in guessed(result) and abs(result.x - 0.5).max() < 0.03
    with pytest.warns(tr.TomoreconWarning, match="leaves a residual"):
        assert abs(run(sinogram, size=24, margin=0, method="sart").x - 0.5).max() > 0.2


@pytest.mark.parametrize("method", [None, "fbp"])
@pytest.mark.parametrize("center", [10.5, 52.5])
def test_an_axis_near_the_edge(method, center):
    angles = evenly(240, 360)
    result = run(disc(angles, 64, 40, center) + disc(angles, 64, 3, center, x=24, y=9), angles=angles, method=method)
    assert result.record["center"] == pytest.approx(center, abs=0.1) and result.x.shape == (106, 106)
    assert abs(result.x[radii(result.x) < 18] - 0.5).max() < 0.02


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_data_scale(method):
    sinogram = tr.simulate(size=32, views=20, noise=0.03).sinogram
    expected = run(sinogram, method=method, center=15.5)
    for factor in (2.0**-20, 2.0**20):
        result = run(factor * sinogram, method=method, center=15.5)
        assert result.iterations == expected.iterations
        np.testing.assert_allclose(result.x / factor, expected.x, atol=1e-4)
    with pytest.warns(tr.TomoreconWarning, match="empty"):
        assert not run(0 * sinogram, method=method, center=15.5).x.any()


def test_negatives_survive_unless_bounded():
    sinogram = disc(evenly(60), 48, 18) - disc(evenly(60), 48, 6, density=1.5)
    assert run(sinogram).x[24, 24] == pytest.approx(-1, abs=0.1)
    with pytest.warns(tr.TomoreconWarning, match="any bounds"):
        assert run(sinogram, nonneg=True).x.min() == 0
        boxed = run(sinogram, box=(-0.25, 0.375)).x
    assert (boxed.min(), boxed.max()) == pytest.approx((-0.25, 0.375), abs=1e-7) and boxed.max() <= 0.375
    with pytest.raises(tr.InputError, match="above the upper"):
        run(sinogram, box=(1, 0))


def test_prepare_is_the_first_half_of_reconstruct():
    counts = 500 * np.exp(-disc(evenly(40), 48, 15, center=25.25, x=3, density=0.05))
    counts[4, 20] = 0
    scan = tr.prepare(counts, views="::2")
    assert scan.geometry.center == pytest.approx(25.25, abs=0.1) and np.argwhere(~scan.ray_weights).tolist() == [
        [0, 2, 20]
    ]
    ours = tr.cgls(tr.Projector(scan.geometry), scan.sinograms, ray_weights=scan.ray_weights, iterations=5).x[0]
    np.testing.assert_array_equal(ours, tr.reconstruct(counts, views="::2", method="cgls", iterations=5).x)


def test_threads():
    sinogram = tr.simulate(size=300, views=150, noise=0.02).sinogram
    one, *others = (run(sinogram, threads=count).x for count in (1, 2, 64))
    np.testing.assert_array_equal(others, [one, one])


def test_a_full_turn_without_angles_is_taken_for_one():
    sinogram = disc(evenly(120, 360), 64, 6, x=12, y=5)
    found, told = (run(sinogram, center=31.5, method="fbp", angles=angles) for angles in (None, "0:360"))
    np.testing.assert_allclose(found.x, told.x, atol=1e-4)
    assert any("the data show it" in guess["value"] for guess in found.record["guesses"])
    with pytest.warns(tr.TomoreconWarning, match="--angles 0:360"):  # what is stated is not overturned
        run(sinogram, center=31.5, method="fbp", angles="0:180")


def test_an_air_level_may_be_given(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = 5000 * np.exp(-disc(evenly(41), 32, 12, density=0.05))[:, None]
    found, given = tr.reconstruct(tmp_path / "scan.h5"), tr.reconstruct(tmp_path / "scan.h5", flat=5000)
    assert "--flat" in guessed(found) - guessed(given)
    np.testing.assert_allclose(found.x, given.x, atol=1e-4)


@pytest.mark.parametrize("method", ["siht", "iwgp"])
def test_the_sparse_solvers_end_sooner_from_fbp_and_no_worse(method):
    problem = tr.simulate(phantom="discs", size=48, views=45, noise=0.03)
    warm, cold = (tr.reconstruct(problem, method=method, **more) for more in ({}, {"iterations": 1000}))
    assert "--iterations" in guessed(warm) - guessed(cold) and warm.parameters == cold.parameters
    assert warm.stop_reason == "converged" and warm.iterations < cold.iterations
    assert np.linalg.norm(warm.x - problem.image) < 1.02 * np.linalg.norm(cold.x - problem.image)

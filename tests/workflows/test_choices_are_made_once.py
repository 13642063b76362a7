"""Scans on which a choice made for each slab, or an input known by its name, would give a wrong image."""

import contextlib
import json

import numpy as np
import pytest

import tomorecon as tr

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")

PARALLEL = tr.ParallelBeam(angles_deg=np.arange(36) * 5, n_rays=32)
Y, X = np.indices((32, 32)) - 15.5
DISC = np.hypot(X, Y) < 9


def cone(**more):
    source = {"ray_spacing": 2, "source_distance": 90, "detector_distance": 180}
    return tr.ConeBeam(angles_deg=np.arange(40) * 9, n_rays=32, n_rows=24, **source, **more)


def test_the_hull_of_a_light_slice_survives_beside_a_dense_one():
    data = tr.Projector(PARALLEL).project(np.array([0.2 * DISC] * 3 + [0.002 * DISC] * 3))
    volume = tr.reconstruct(data, geometry=PARALLEL, support="auto", method="sart", iterations=40).x
    assert volume[4][DISC].mean() == pytest.approx(0.002, rel=0.1)


@pytest.mark.parametrize("height", [-6, 0, 4])
def test_the_hull_holds_a_thin_plate(height):
    plate = DISC & (abs(np.arange(24) - 11.5 - height) < 1)[:, None, None]
    data = tr.Projector(cone()).project(0.05 * plate)
    assert tr.reconstruct(data, geometry=cone(), method="sart", iterations=5, support="auto").x[plate].all()


@pytest.mark.parametrize("method", ["fbp", "cgls", "tv"])
def test_metal_is_put_back_only_within_the_support(method):
    data = tr.Projector(PARALLEL).project(0.04 * DISC + 0.9 * (np.hypot(X - 12, Y) < 1.5))
    image = tr.reconstruct(data, geometry=PARALLEL, method=method, support=DISC, metal="auto").x
    assert not image[~DISC].any() and image[DISC].mean() > 0.02


def test_cropped_rows_keep_their_height():
    data = tr.Projector(PARALLEL).project(np.array([0.05 * DISC] * 12))
    for options in ({"slices": "1:6"}, {"crop": "1:6,:"}):
        assert tr.reconstruct(data, geometry=PARALLEL, method="fbp", **options).record["origin"][2] == 2.5


@pytest.mark.parametrize("options", [{"method": "siht"}, {"method": "iwgp"}, {"materials": 2}])
def test_a_record_repeats_a_run_that_chose_its_own_prior(options):
    data = tr.Projector(PARALLEL).project(0.04 * DISC + 0.05 * (np.hypot(X - 3, Y) < 3))
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    first = tr.reconstruct(data, angles="0:180", **options)
    again = tr.reconstruct(data, **json.loads(json.dumps(first.record["settings"])))
    np.testing.assert_allclose(again.x, first.x, atol=1e-6)
    assert first.record["method"] == options.get("method", "tv-discrete")


def test_a_weight_with_iterations_runs_total_variation():
    record = tr.reconstruct(tr.simulate(size=16, views=12), weight=0.1, iterations=50).record
    assert record["method"] == "tv" and record["settings"]["weight"] == 0.1 and record["iterations"] <= 50


@pytest.mark.parametrize("option", ["vectors", "support"])
def test_no_input_is_overwritten(tmp_path, option):
    content = cone().to_vectors() if option == "vectors" else np.ones((32, 32))
    path = tmp_path / "mine.npy"
    np.save(path, content)
    angles = {} if option == "vectors" else {"angles": "0:360"}
    data = tr.simulate(geometry=cone(), phantom="discs").sinogram
    with pytest.raises(tr.InputError, match="input"):
        tr.reconstruct(data, path, iterations=2, overwrite=True, **{option: path}, **angles)
    np.testing.assert_array_equal(np.load(path), content)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"pitch": 5e4}, "pitch"), ({"pitch": 1e300}, "pitch"), ({"beam": "cone", "row_spacing": 3000}, "row")],
)
def test_a_length_in_the_wrong_unit_is_refused_before_the_survey(options, cause):
    source = {"source_distance": 80, "detector_distance": 160, "ray_spacing": 2}
    with pytest.raises(tr.InputError, match=cause):
        tr.reconstruct(np.ones((12, 72, 32)), angles="0:720", input_kind="line-integrals", **source, **options)


def test_a_small_region_of_a_wide_scan_fits_a_small_budget():
    chords = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 8000) ** 2, 0)).astype("f4")
    options = {"angles": "0:180", "center": 3999.5, "no_repair": True, "input_kind": "line-integrals"}
    region = tr.reconstruct(np.tile(chords, (60, 1)), method="fbp", roi="3968:4032,3968:4032", memory="400M", **options)
    radius = 4000 / 1.2
    np.testing.assert_allclose(region.x, 1 / (2 * radius), rtol=0.01)


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
@pytest.mark.parametrize("crop", [":,16", ":,15:17", "0,14:17"])
@pytest.mark.parametrize(
    "options",
    [{"support": "circle"}, {"support": "auto"}, {"metal": "auto"}, {"materials": 1}, {"beam_hardening": "auto"}],
    ids=str,
)
def test_a_detector_of_a_few_rays_gives_an_image_or_a_clear_error(crop, options):
    shadow = 0.08 * np.sqrt(np.maximum(100 - (np.arange(32) - 15.5) ** 2, 0))
    with contextlib.suppress(tr.InputError):
        result = tr.reconstruct(np.broadcast_to(shadow, (2, 24, 32)), angles="0:360", crop=crop, **options)
        assert np.isfinite(result.x).all()

"""Outlines, materials and metal. The objects are ellipsoids with exact rays, from the scripts' own scanner."""

import numpy as np
import pytest
import tifffile

import tomorecon as tr

pytestmark = pytest.mark.filterwarnings("ignore:The views do not cover")


def column(density, a, b, x=0.0, y=0.0, turn=0.0):
    return density, (x, y, 0), (a, b, 1e5), turn


HOLES = [column(-1, 5, 3, 8, 4, 0.5), column(-1, 4, 4, -6, -7), column(-1, 3, 5, -4, 9, 2)]
DISC, OVAL = [column(1, 26, 26, 2, -1), *HOLES], [column(1, 27, 19, 1, 0, 0.4), *HOLES]
ALLOY = [column(1, 27, 20), column(1, 6, 5, 10, 3), column(2, 5, 5, -10, -4), column(-1, 4, 4, -2, 10)]


@pytest.fixture
def scan(lab):
    def make(shapes, harden=0.0, **options):
        """Return noisy line integrals [row, view, ray], the options that describe them, and the truth."""
        scanner = lab.Scanner(**{"rays": 64, "rows": 1, "off_center": 0.0} | options)
        scanner.shapes, scanner._scale = shapes, 0.02
        lines = scanner.line_integrals().swapaxes(0, 1)
        if harden:
            lines = -np.log((np.exp(-(1 + harden) * lines) + np.exp(-(1 - harden) * lines)) / 2)
        counts = scanner.rng.poisson(1e5 * np.exp(-lines))
        told = {"angles": scanner.angles, "center": scanner.center, "input_kind": "line-integrals", "tilt": 0}
        told |= {"axes": "slice,angle,ray", **scanner.options}
        return -np.log(np.maximum(counts, 1) / 1e5), told, scanner.volume().squeeze()

    return make


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def levels(record):
    return record["shared"]["known"]["levels"]


def test_a_disc_of_one_material_from_a_short_arc(scan):
    data, told, truth = scan(DISC, harden=0.5, span=50, views=50)
    plain, known = (
        tr.reconstruct(data, method="tv", **told, **more) for more in ({}, {"support": "circle", "materials": 1})
    )
    assert error(known.x, truth) < min(0.13, error(plain.x, truth) / 3)
    assert levels(known.record) == pytest.approx([0.02], rel=0.06)


def test_an_outline_that_is_not_round(scan, tmp_path):
    data, told, truth = scan(OVAL, span=60, views=40)
    tifffile.imwrite(tmp_path / "mask.tif", (scan(OVAL[:1])[2] > 0.005).astype("u1"))
    plain = error(tr.reconstruct(data, method="tv", **told).x, truth)
    assert error(tr.reconstruct(data, support=tmp_path / "mask.tif", materials=1, **told).x, truth) < plain / 2
    data, told, _ = scan(OVAL, views=20)
    with pytest.warns(tr.TomoreconWarning, match="not those of a circle"):
        circle = tr.reconstruct(data, method="tv", support="circle", **told).x
    assert np.count_nonzero((circle == 0) & (truth > 0.01)) == 0


@pytest.mark.parametrize("method", ["sart", "mlem", "tv"])
def test_the_hull_holds_the_object_and_little_else(scan, method):
    data, told, truth = scan(OVAL[:1], views=24, rows=2)
    x = tr.reconstruct(data, method=method, support="auto", **told).x
    assert (x[truth > 0.005] != 0).all() and np.count_nonzero(x) < 1.45 * np.count_nonzero(truth)


@pytest.mark.parametrize("cone", [False, True])
def test_three_materials(scan, cone):
    beam = {"cone": True, "source": 3, "rows": 4} if cone else {}
    data, told, truth = scan(ALLOY, views=30, span=80, **beam)
    plain, known = (
        tr.reconstruct(data, method="tv", support="auto", **told, **more) for more in ({}, {"materials": 3})
    )
    assert levels(known.record) == pytest.approx([0.02, 0.04, 0.06], rel=0.06)
    assert error(known.x, truth) < 0.9 * error(plain.x, truth)


@pytest.mark.parametrize(("shapes", "count", "reason"), [(ALLOY, 1, "other attenuations"), (OVAL, 3, "show only")])
def test_a_wrong_count_of_materials_is_said(scan, shapes, count, reason):
    data, told, _ = scan(shapes, views=60)
    with pytest.warns(tr.TomoreconWarning, match=f"contradict --materials {count}: .*{reason}"):
        tr.reconstruct(data, materials=count, **told)


def test_what_makes_no_sense_is_refused(scan):
    data, told, _ = scan(DISC, views=20)
    for options, cause in [
        ({"support": np.ones((9, 9))}, r"shape \(9, 9\), but must have \(64, 64\)"),
        ({"support": np.zeros((64, 64))}, "zero everywhere"),
        ({"support": "circel"}, "circle"),
        ({"materials": 0}, "materials"),
        ({"materials": 40}, "at most 6"),
        ({"materials": 1, "method": "sart"}, "cannot honour --materials"),
        ({"metal": -1}, "metal"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.reconstruct(data, **told, **options)
    with pytest.raises(tr.InputError, match="edges of the object's shadow"):
        tr.reconstruct(data[..., 16:48], support="circle", **told | {"center": 15.5})


def test_a_round_object_is_not_cupped(scan):
    data, told, _ = scan(DISC[:1], harden=0.7)
    side = np.arange(64) - 31.5
    radii = np.hypot(side - 2, side[:, None] - 1)
    with pytest.warns(tr.TomoreconWarning, match="--beam-hardening auto"):
        plain = tr.reconstruct(data, method="fbp", **told).x
    corrected = tr.reconstruct(data, method="fbp", beam_hardening="auto", **told).x
    rims = [x[(radii > 18) & (radii < 23)].mean() / x[radii < 8].mean() for x in (plain, corrected)]
    assert rims[0] > 1.1 and rims[1] == pytest.approx(1, abs=0.015)


def test_a_dense_coat_is_not_taken_for_hardening(scan):
    data, told, _ = scan([column(1.5, 26, 26), column(-0.5, 20, 20)])
    with pytest.warns(tr.TomoreconWarning, match="cannot settle the beam hardening"):
        assert tr.reconstruct(data, method="fbp", beam_hardening="auto", **told).record["hardening"] == []


PINS = [column(60, 2, 2, 9, -9), column(60, 2, 2, -13, 3)]


@pytest.mark.parametrize(("method", "cone"), [("fbp", False), ("tv", False), ("cgls", False), ("fbp", True)])
def test_metal(scan, method, cone):
    beam = {"cone": True, "source": 3, "rows": 6, "span": 360} if cone else {}
    (data, told, truth), pins = (
        scan(OVAL + PINS, harden=0.5, **beam),
        scan([(d, at, np.add(s, 2.5), t) for d, at, s, t in PINS], **beam)[2] > 0,
    )
    with pytest.warns(tr.TomoreconWarning, match="--metal auto weakened"):
        plain = tr.reconstruct(data, method=method, **told).x
    reduced = tr.reconstruct(data, method=method, metal="auto", **told).x
    gain = 1.5 if method == "tv" else 3  # total variation weakens streaks by itself
    assert error(reduced[~pins], truth[~pins]) < min(0.2, error(plain[~pins], truth[~pins]) / gain)
    assert np.median(reduced[truth > 1]) > 0.4


@pytest.mark.parametrize("shapes", [ALLOY, [column(1, 3, 3, 9, 2), column(1, 2, 2, -8, 5)]])
def test_a_scan_without_metal_is_unchanged(scan, shapes):
    data, told, _ = scan(shapes)
    np.testing.assert_array_equal(
        *(tr.reconstruct(data, method="fbp", metal=each, **told).x for each in (None, "auto"))
    )

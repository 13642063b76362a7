"""No repair takes a part of the sample, and a guess or a piece of advice is tested before it is trusted."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tomorecon as tr

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
FUSE = {"beam": "cone", "source_distance": 70, "detector_distance": 112, "ray_spacing": 0.088}


def remedies(result):
    return {finding["kind"]: finding["remedy"] for finding in result.record["findings"]}


def column(density, radius, x=0.0, z=0.0, height=1e5):
    return density, (x, 0, z), (radius, radius, height), 0.0


def scanner_of(lab, shapes, **options):
    scanner = lab.Scanner(**options)
    scanner.shapes = shapes
    scanner._scale = 1.0
    scanner.exact = scanner.line_integrals()
    return scanner


@settings(max_examples=12)
@given(
    radius=st.sampled_from([0.8, 1.6, 4, 12]),
    depth=st.sampled_from([2.0, 5.0]),
    has_flats=st.booleans(),
    has_holder=st.booleans(),
    span=st.sampled_from([180, 360]),
)
def test_no_repair_takes_mass_from_what_stands_on_the_axis(lab, tmp_path, radius, depth, has_flats, has_holder, span):
    shapes = [column(depth / (2 * radius), radius), column(0.01, 14, x=9)]
    if has_holder:
        shapes.append(column(0.05, 22, z=-11, height=4))
    scanner = scanner_of(lab, shapes, rays=64, rows=24, views=48, span=span)
    scanner.beam[...] = 2e4 * np.pad(np.ones(58), 3, constant_values=0.08)  # a collimator that leaks
    scan = scanner.record()
    if not has_flats:
        del scan["data_white"]
    path = lab.write(tmp_path / "scan.h5", scan)
    repaired, untouched = (tr.prepare(path, no_repair=skip, input_kind="counts", tilt=0) for skip in (False, True))
    inside = scanner.exact.swapaxes(0, 1) > 0.2
    masses = [(each.sinograms * each.ray_weights * inside).sum(axis=(1, 2)) for each in (repaired, untouched)]
    np.testing.assert_allclose(*masses, rtol=0.02)


def test_an_opaque_wire_on_the_axis_is_left_and_named(lab, rebuild):
    scanner = scanner_of(lab, [column(2.2, 1.4), column(0.02, 14, x=9)], off_center=0.5)
    assert "patch-on-axis" in remedies(rebuild(scanner.record()))


def test_a_dead_column_on_the_axis_is_repaired_if_the_flat_shows_it(lab, rebuild):
    scanner = lab.Scanner()
    scanner.beam[:, 49] = 0
    result = rebuild(scanner.record())
    assert result.record["dead_pixels"] == [[0, 6, 49, 50]] and not remedies(result)


def test_the_fuse_keeps_its_lower_cap(scans):
    options = FUSE | {"angles": "0:360", "endpoint": True, "slices": "217:226", "bin": 1}
    prepared = tr.prepare(scans / "fuse", **options)
    assert prepared.ray_weights[..., 105:145].mean(axis=(1, 2)).min() > 0.9


@pytest.mark.parametrize("name", ["pixels", "views", "flux"])
def test_one_repair_can_be_skipped(lab, rebuild, name):
    scanner = lab.Scanner()
    scanner.beam[:, 30] = 0
    scan = scanner.record(flux=np.linspace(1, 0.7, 120))
    scan["data"][70] = scan["data_dark"][0]
    guesses = rebuild(scan, skip_repair=name).record["guesses"]
    made = {guess["what"] for guess in guesses if guess["option"] == "--no-repair"}
    assert name not in made and {"pixels", "views"} - {name} <= made


def test_an_unknown_repair_is_refused():
    with pytest.raises(tr.InputError, match="pixels"):
        tr.reconstruct(np.ones((8, 8)), skip_repair="pixel")


def test_an_empty_scan_is_called_empty(lab, rebuild):
    scanner = lab.Scanner()
    assert list(remedies(rebuild(scanner.record(0 * scanner.exact)))) == ["empty"]


@pytest.mark.parametrize("name", ["rock", "bar", "beads"])
def test_an_axis_along_the_rows(lab, name):
    views = lab.Scanner(name=name, rays=64, rows=64, views=60).exact
    options = {"angles": "0:180", "input_kind": "line-integrals", "method": "fbp", "slices": 30}
    assert "axis-along-rows" in remedies(tr.reconstruct(views, axes="angle,ray,slice", **options))
    assert "axis-along-rows" not in remedies(tr.reconstruct(views, axes="angle,slice,ray", **options))


def test_intensities_without_air_are_not_taken_for_line_integrals_in_silence(lab):
    counts = 900 * np.exp(-0.8 - lab.Scanner(name="foam", rows=1, radius=2.5, peak=0.3).exact[:, 0]) + 0.5
    assert "kind-unconfirmed" in remedies(tr.reconstruct(counts, angles="0:180", method="fbp"))
    assert "kind-unconfirmed" not in remedies(tr.reconstruct(counts, angles="0:180", method="fbp", input_kind="counts"))


def test_pictures_with_a_black_border_are_counts(lab):
    counts = np.pad(220 * np.exp(-lab.Scanner(rows=1, span=360).exact[:, 0, 5:-5]), ((0, 0), (5, 5)))
    assert tr.load(counts.round().astype("u1"), angles="0:360").input_kind == "counts"


@pytest.mark.parametrize("sides", [(1,), (1, -1)])
def test_a_pillar_that_crosses_the_beam(lab, rebuild, sides):
    scanner = lab.Scanner(rows=2, views=180)
    shadow = scanner_of(lab, [column(0.05, 30, x=side * 400) for side in sides], rows=2, views=180).exact
    scan = scanner.record(scanner.exact + shadow)
    remedy = remedies(rebuild(scan))["obstruction"]
    assert rebuild(scan, **remedy).record["skipped_views"] == np.flatnonzero(shadow.any(axis=(1, 2))).tolist()


def assert_advice_helps(rebuild, sound, spoilt, kind, share_left):
    first = rebuild(spoilt)
    clean = rebuild(sound).x
    after = rebuild(spoilt, **remedies(first)[kind]).x
    assert np.linalg.norm(after - clean) < share_left * np.linalg.norm(first.x - clean)


@pytest.mark.parametrize(("width", "blur"), [(3, 0), (6, 0), (4, 0.6)])
def test_dust_that_has_moved(lab, rebuild, width, blur):
    sound = lab.Scanner(rays=128).record()
    dust = ndimage.gaussian_filter(0.2 * (abs(np.arange(128) - 38.1) < width / 2), blur)
    spoilt = sound | {"data": (sound["data"] - lab.DARK) * (1 - dust) + lab.DARK}
    assert_advice_helps(rebuild, sound, spoilt, "ring-artefacts", 0.3)


def test_gamma_spots_of_several_pixels(lab, rebuild):
    sound = lab.Scanner().record()
    rng = np.random.default_rng(1)
    data = sound["data"].copy()
    for view, row, ray in rng.integers(0, [120, 5, 92], (80, 3)):
        data[view, row : row + 2, ray : ray + rng.integers(2, 5)] = rng.uniform(3e4, 6e4)
    assert_advice_helps(rebuild, sound, sound | {"data": data}, "zingers", 0.2)


def test_cupping_is_named_but_a_dense_coat_is_not(lab, rebuild):
    scanner = scanner_of(lab, [column(0.06, 34)], rows=1)
    hardened = (np.sqrt(1 + 4 * 0.4 * scanner.exact) - 1) / (2 * 0.4)
    assert remedies(rebuild(scanner.record(hardened))) == {"cupping": {"beam_hardening": "auto"}}
    coated = scanner_of(lab, [column(0.03, 34), column(-0.012, 27)], rows=1)
    assert not remedies(rebuild(coated.record()))


def test_hollow_bones_and_hot_spots_are_no_metal(lab, rebuild):
    tubes = [column(0.3 * sign, radius, x) for x in (-22, 4, 27) for sign, radius in ((1, 9), (-0.93, 7))]
    scanner = scanner_of(lab, tubes, rows=1)
    assert "metal" not in remedies(rebuild(scanner.record(scanner.exact / (1 + 0.15 * scanner.exact))))
    emission = scanner_of(lab, [column(1, 34), column(60, 4, 20), column(60, 4, -22)], rows=1).exact[:, 0]
    with warnings.catch_warnings(action="ignore"):
        result = tr.reconstruct(np.random.default_rng(0).poisson(emission), angles="0:180", method="fbp")
    assert "metal" not in remedies(result)


@pytest.mark.parametrize(
    ("name", "options", "kinds"),
    [
        ("htc2022/htc2022_tb_full.mat", {}, {"cupping"}),
        ("nxtomo/savu_rows52-83.nx", {}, {"metal"}),
        ("bandung/bones", {"angles": "0:240", "beam": "cone", "source_distance": 500, "detector_distance": 500}, set()),
    ],
)
def test_advice_on_measured_scans(scans, name, options, kinds):
    assert set(remedies(tr.reconstruct(scans / name, method="fbp", slices=0, **options))) == kinds


def test_counts_in_a_narrow_beam_are_never_taken_for_line_integrals_in_silence(beam, exact):
    geometry = beam(96, span=360)
    ray = np.linspace(-1, 1, 96)
    light = 16000 * (1 - 0.75 * ray**2) * (1 + 0.2 * np.linspace(0, 1, 90)[:, None] * ray)
    counts = np.random.default_rng(0).poisson(light * np.exp(-2 * exact(geometry, "pebble", 12)[0]))
    result = tr.reconstruct(counts.astype(np.uint16), angles="0:360", method="fbp")
    assert result.record["input_kind"] == "counts" or "kind-unconfirmed" in remedies(result)

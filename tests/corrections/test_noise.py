"""The camera's noise, and what is judged by it: pixels without signal, flats, and the level of air."""

import re
import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import tomorecon as tr
from tomorecon.corrections.air import air_offset
from tomorecon.corrections.camera import estimate_noise
from tomorecon.corrections.overview import look_at
from tomorecon.planning import budget

ROW, RAY = np.mgrid[:24, :64]
BOX = 1.0 * ((ROW >= 4) & (ROW < 21) & (RAY >= 5) & (RAY < 60))
SHADES = {  # the share of the beam that each pixel gets, and the scatter in the shadow
    "dead column": (1.0 * (RAY != 25), 0),
    "dead row": (1.0 * (ROW != 7), 0),
    "collimator": (BOX, 0),
    "collimator with penumbra and scatter": (gaussian_filter(BOX, 0.7), 0.03),
    "round scintillator": (1.0 * (np.hypot(RAY - 31.5, 2 * ROW - 23) < 31), 0),
}


def gap(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def kinds(result):
    return [finding["kind"] for finding in result.record["findings"]]


def repairs(result):
    return {guess["what"] for guess in result.record["guesses"] if guess["option"] == "--no-repair"}


def shaded(scanner, share=1.0, scatter=0.0, flats=True):
    scanner.beam = np.full((scanner.rows, scanner.rays), scanner.photons) * share
    scan = scanner.record()
    for name, passed in (("data", np.exp(-scanner.exact).mean()), ("data_white", 1)):
        scan[name] += scanner.rng.poisson(scanner.photons * scatter * passed * (1 - share), scan[name].shape)
    return scan if flats else {"data": scan["data"], "theta": scan["theta"]}


@pytest.fixture(scope="module")
def scanner(lab):
    return lab.Scanner(rays=64, rows=24, views=48, radius=0.65, off_center=0.7)


def test_gain_and_read_noise_outlast_flicker_and_bad_frames(lab, rebuild):
    scan = lab.Scanner().record()
    scan["data_white"] = (scan["data_white"] - 100) * np.linspace(0.97, 1.03, 10)[:, None, None] + 100
    scan["data_white"][[2, 5]], scan["data_dark"][1] = (scan["data"][0], scan["data_dark"][0]), scan["data_white"][0]
    record = rebuild({name: values * (1 if name == "theta" else 3) for name, values in scan.items()}).record
    assert (record["gain"], record["read_noise"]) == pytest.approx((3, 6), rel=0.2)


@pytest.mark.parametrize("kind", ["counts", "transmission", "line-integrals"])
def test_neighbouring_views_give_the_noise_despite_blur(lab, kind):
    scanner = lab.Scanner(rays=128, views=240, photons=2e3)
    exact = scanner.exact.swapaxes(0, 1)
    clear = gaussian_filter(scanner.rng.poisson(2e3 * np.exp(-exact)) / 2e3, (0, 0, 0.7))
    share = np.var(gaussian_filter(scanner.rng.normal(size=10**5), 0.7))  # of the variance, that blur leaves
    values = {"counts": 2e3 * clear, "transmission": clear, "line-integrals": -np.log(clear)}[kind]
    noise = estimate_noise(look_at(tr.load(values, input_kind=kind, axes="slice,angle,ray")).sample)
    assert noise.variance(np.array([0, 1])) == pytest.approx(share * np.exp([0, 1]) / 2e3, rel=0.25)


def test_exact_data_have_no_noise(scanner):
    scan = tr.load(scanner.exact, input_kind="line-integrals", axes="angle,slice,ray")
    assert estimate_noise(look_at(scan).sample).variance(0.0) < 1e-6


@pytest.mark.parametrize("flats", [True, False])
@pytest.mark.parametrize("name", SHADES)
def test_rays_without_signal_spoil_nothing(scanner, rebuild, name, flats):
    clean, result = (rebuild(shaded(scanner, *shade, flats), input_kind="counts") for shade in ((1.0, 0), SHADES[name]))
    assert repairs(result) and not repairs(clean) and gap(result.x[9:16], clean.x[9:16]) < 0.05
    assert result.record["center"] == pytest.approx(clean.record["center"], abs=0.1)


def test_unlit_slices_are_blank_in_any_slab(scanner, rebuild, monkeypatch):
    scan = shaded(scanner, BOX)
    whole = rebuild(scan)
    assert np.flatnonzero(whole.x.any(axis=(1, 2))).tolist() == list(range(4, 21)) and "blank" in str(whole.record)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 3)
    for slices in (np.s_[:], np.s_[1::7]):
        np.testing.assert_allclose(rebuild(scan, slices=slices).x, whole.x[slices], atol=1e-6)


def test_unlit_rows_of_a_cone_repeat_the_nearest_lit_one(lab, tmp_path):
    scanner = lab.Scanner(rays=64, rows=24, views=24, span=360, radius=0.65, source=3, cone=True)
    rows = tr.prepare(lab.write(tmp_path / "scan.h5", shaded(scanner, BOX)), **scanner.options).sinograms
    np.testing.assert_array_equal(rows[[0, 3, 23], :, 5:60], rows[[4, 4, 20], :, 5:60])


@pytest.mark.filterwarnings("ignore:The centre of rotation .* may be off")
def test_a_collimator_that_cuts_the_object_is_no_worse_than_truncation(lab, rebuild):
    scanner = lab.Scanner(rows=2, radius=0.85)
    scan, middle = shaded(scanner, np.pad(np.ones(56), 20)), np.s_[:, 30:66, 30:66]
    narrow = {name: values if name == "theta" else values[..., 20:76] for name, values in scan.items()}
    cut, truncated = (gap(rebuild(each, size=96).x[middle], scanner.volume()[middle]) for each in (scan, narrow))
    assert cut < 1.1 * truncated


@pytest.mark.parametrize("share", [0.003, np.exp(-3 * (RAY / 32 - 1) ** 2)], ids=["dim", "vignetted"])
def test_little_light_is_no_fault(scanner, rebuild, share):
    assert not repairs(rebuild(shaded(scanner, share), center=scanner.center))


@pytest.mark.parametrize("held", [[1, 0], [0, 1], [1, 1, 1, 0, 0], [0, 0, 0, 0.2], [0] * 4 + [1] * 4])
def test_flats_that_hold_the_sample_are_left_out(scanner, rebuild, held):
    scan = shaded(scanner)
    flats = scan["data_white"][: len(held)]
    for flat, view, share in zip(flats, scan["data"], held, strict=False):
        flat[: int(24 * share)] = view[: int(24 * share)]
    groups = rebuild(scan | {"data_white": flats}).record["flat_groups"]
    assert [frame for group in groups for frame in group["frames"]] == [
        at for at, share in enumerate(held) if not share
    ]


def test_the_sample_in_every_flat_is_reported(scanner, rebuild):
    scan = shaded(scanner)
    with warnings.catch_warnings(action="ignore"):
        assert "flats-hold-an-object" in kinds(rebuild(scan | {"data_white": scan["data"][:1]}))


@pytest.mark.parametrize(
    ("name", "radius", "known"), [("rock", 1.8, 0), ("rod", 1.5, 0), ("rock", 0.9, 1), ("bar", 1.5, 1)]
)
def test_the_level_is_unknown_without_a_flat_and_without_air(lab, rebuild, name, radius, known):
    scanner = lab.Scanner(name=name, radius=radius, rows=2)
    scan, options = shaded(scanner, flats=False), {"input_kind": "counts", "center": scanner.center}
    with warnings.catch_warnings(action="ignore"):
        found = rebuild(scan, **options).record["findings"]
        assert ("level-unknown" in [finding["kind"] for finding in found]) != known
        assert not any(finding["remedy"] or "has moved" in finding["message"] for finding in found)
        assert "level-unknown" not in kinds(rebuild(scan, flat=20100.0, **options))


def test_a_grainy_container_is_no_air(lab):
    scanner = lab.Scanner(rows=1, views=360)
    angles, rng = np.radians(scanner.angles)[:, None], np.random.default_rng(0)
    places = (x * np.cos(angles) + y * np.sin(angles) for x, y in rng.uniform(-90, 90, (300, 2)))
    grains = sum(0.02 * np.exp(-(((np.arange(96) - 48 - place) / 2) ** 2)) for place in places)
    assert air_offset(scanner.exact.swapaxes(0, 1) + 0.3) == pytest.approx(0.3)
    assert air_offset(scanner.exact.swapaxes(0, 1) + 0.2 + grains) == 0


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((20, 32), {"delta_beta": 60, "energy": 20, "propagation": 15, "ray_spacing": 1e-3}, "--delta-beta.*metres"),
        ((20, 12), {"remove_stripes": True}, "--remove-stripes"),
        ((2, 32), {"remove_zingers": True}, "--remove-zingers"),
        ((20, 32), {"beam_hardening": "1,1e-5"}, "--beam-hardening"),
    ],
)
def test_an_option_that_does_nothing_is_reported(lab, shape, options, words):
    scanner = lab.Scanner(rows=1, views=shape[0], rays=shape[1], off_center=0)
    with warnings.catch_warnings(record=True, action="always") as said:
        tr.prepare(scanner.exact[:, 0], input_kind="line-integrals", center=scanner.center, **options)
    assert any(re.search(words, str(each.message)) for each in said)


def test_the_phase_filter_uses_the_rows_spacing():
    wave = np.broadcast_to(0.1 * np.cos(2 * np.pi * np.arange(60) / 10)[:, None, None], (60, 4, 32))
    cone = {"beam": "cone", "source_distance": 1, "detector_distance": 1, "ray_spacing": 1e-6, "row_spacing": 2e-6}
    given = {"input_kind": "transmission", "axes": "slice,angle,ray", "center": 15.5, "tilt": 0, "no_repair": True}
    with warnings.catch_warnings(action="ignore"):
        found = tr.prepare(0.5 + wave, delta_beta=500, energy=20, propagation=0.01, **cone, **given).sinograms
    gain = 1 + np.pi * (1.2398e-9 / 20) * 0.01 * 500 / 20e-6**2
    np.testing.assert_allclose(np.exp(-found[30, 0]), 0.5 + 0.1 / gain, atol=1e-4)


@pytest.mark.parametrize("leak", [0.04, 0.1])
def test_light_in_the_darks_is_reported(lab, rebuild, leak):
    scanner = lab.Scanner(peak=2)
    scanner.beam *= scanner.rng.normal(1, 0.03, scanner.beam.shape)
    scan = scanner.record()
    lit = scan | {"data_dark": scanner.expose(np.zeros(scan["data_dark"].shape), leak)}
    with warnings.catch_warnings(action="ignore"):
        sound, spoilt = rebuild(scan), rebuild(lit)
    finding = spoilt.record["findings"][kinds(spoilt).index("darks-hold-light")]
    assert finding["figures"]["share"] == pytest.approx(leak, rel=0.3) and not kinds(sound)


def test_a_beam_that_wanders_is_reported(lab, rebuild):
    scanner = lab.Scanner()
    slope = 0.12 * np.sin(np.linspace(0, 3 * np.pi, 120))[:, None, None] * np.linspace(-1, 1, 96)
    with warnings.catch_warnings(action="ignore"):
        assert kinds(rebuild(scanner.record(scanner.exact - slope))) == ["uneven-light"]


def test_whole_numbers_that_come_with_darks_are_counts(lab, tmp_path):
    scan = lab.Scanner(radius=1.6).record()
    del scan["data_white"]
    assert tr.load(lab.write(tmp_path / "scan.h5", scan)).input_kind == "counts"


def test_the_tooth_is_warned_of_its_rings(scans):
    with pytest.warns(tr.TomoreconWarning, match="--remove-stripes"):
        tr.prepare(scans / "tooth" / "tooth.h5", center=296)


@pytest.mark.parametrize(("radius", "repaired"), [(0.8, {"flux"}), (0.97, set())])
def test_only_wide_air_overrules_the_flats(lab, rebuild, radius, repaired):
    scanner = lab.Scanner(name="rod", rows=2, radius=radius, off_center=0)
    assert repairs(rebuild(scanner.record(scanner.exact + 0.3), center=scanner.center)) == repaired


def test_saturation_is_seen_with_a_single_dark(lab, rebuild):
    scan = lab.Scanner(name="beads", rows=1).record()
    scan = {name: values if name == "theta" else values.clip(None, 13_000) for name, values in scan.items()}
    with warnings.catch_warnings(action="ignore"):
        assert "saturation" in kinds(rebuild(scan | {"data_dark": scan["data_dark"][:1]}))

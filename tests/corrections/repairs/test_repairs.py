"""Each fault is put into a sound scan, and the repaired image is held to that of the sound one."""

import json
import warnings
from copy import deepcopy
from functools import cache

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.planning import budget

DARK = 100


def gap(result, clean):
    return np.linalg.norm(result.x - clean.x) / np.linalg.norm(clean.x)


def repairs(result):
    return {guess["what"] for guess in result.record["guesses"] if guess["option"] == "--no-repair"}


def scaled(counts, factor):
    counts[...] = (counts - DARK) * np.reshape(factor, (-1, 1, 1)) + DARK


def put(name, place, value):
    return lambda scan: scan[name].__setitem__(place, value(scan) if callable(value) else value)


RAMP = np.linspace(0, 1, 120)
FAULTS = {
    "dark view": ("views", put("data", 40, DARK + 2)),
    "lost view": ("views", put("data", 0, 0)),
    "dark for a while": ("views", put("data", np.s_[50:58], DARK + 1)),
    "dark on the left": ("views", put("data", np.s_[70, :, :30], DARK + 3)),
    "dark at the top": ("views", put("data", np.s_[70, :2], DARK + 3)),
    "empty": ("views", put("data", np.s_[90:92], lambda scan: scan["data_white"][:2])),
    "misplaced": ("views", put("data", 20, lambda scan: np.roll(scan["data"][20], 12, axis=1))),
    "fade": ("flux", lambda scan: scaled(scan["data"], 1 - 0.4 * RAMP)),
    "dip": ("flux", lambda scan: scaled(scan["data"], 1 - 0.5 * np.exp(-((20 * RAMP - 8) ** 2)))),
    "jump": ("flux", lambda scan: scaled(scan["data"], 1 + 0.3 * (RAMP > 0.6))),
    "short flats": ("flux", lambda scan: scaled(scan["data_white"], 0.5)),
    "long flats": ("flux", lambda scan: scaled(scan["data_white"], 1.6)),
    "closed flats": ("flats", put("data_white", np.s_[:6], DARK)),
    "object in a flat": ("flats", put("data_white", 4, lambda scan: scan["data"][0])),
    "open dark": ("darks", put("data_dark", 1, lambda scan: scan["data_white"][-1])),
    "sentinel": ("sentinels", put("data", np.s_[..., 30:32], 2**32 - 1)),
    "stuck pixel": ("pixels", put("data", np.s_[:, 2, 40], 21000)),
    "stuck column": ("pixels", put("data", np.s_[..., 60], 1500)),
    "hot pixel": ("pixels", put("data", np.s_[:, 3, 35], lambda scan: scan["data"][:, 3, 35] + 9000)),
    "dead row": ("rows", put("data", np.s_[:, 2], 0)),
}


@pytest.fixture(scope="module")
def sound(lab, tmp_path_factory):
    """A scan to spoil, and its result when sound. Each is made once."""

    @cache
    def make(**options):
        scan = lab.Scanner(**options).record()
        path = lab.write(tmp_path_factory.mktemp("sound") / "scan.h5", scan, "u4")
        return scan, tr.reconstruct(path, method="fbp", filter="hann")

    def copied(**options):
        scan, clean = make(**options)
        return deepcopy(scan), clean

    return copied


@pytest.mark.filterwarnings("ignore:The views do not cover")  # once a long run of dark views is dropped
@pytest.mark.parametrize("name", FAULTS)
def test_one_fault(sound, rebuild, name):
    (scan, clean), (what, spoil) = sound(seed=1), FAULTS[name]
    spoil(scan)
    repaired = rebuild(scan, "u4")
    assert repairs(clean) == set() and repairs(repaired) == {what}
    assert gap(repaired, clean) < 0.03
    with warnings.catch_warnings(action="ignore"):
        untouched = rebuild(scan, "u4", no_repair=True)
    assert repairs(untouched) == set() and gap(untouched, clean) > 1.5 * gap(repaired, clean)


@settings(max_examples=12)
@given(
    st.sampled_from(["rock", "foam", "jar", "bar"]),
    st.sampled_from(["fade", "dip", "jump", "short flats"]),
    st.sampled_from(["dark view", "dark on the left", "empty", "closed flats"]),
    st.sampled_from(["sentinel", "stuck column", "stuck pixel"]),
)
def test_three_faults_at_once(sound, rebuild, name, first, second, third):
    scan, clean = sound(name=name, span=360)
    for fault in (first, second, third):
        FAULTS[fault][1](scan)
    assert gap(rebuild(scan, "u4"), clean) < 0.05


@pytest.mark.parametrize("method", [None, "tv", "cgls"])
def test_bad_views_are_as_if_never_taken(lab, rebuild, method):
    scan, options = lab.Scanner(rows=1, rays=48, views=60).record(), {"method": method, "filter": None, "center": 25.2}
    kept = ~np.isin(np.arange(60), [7, 30, 31])
    expected = rebuild(scan | {"data": scan["data"][kept], "theta": scan["theta"][kept]}, **options).x
    np.testing.assert_array_equal(rebuild(scan, skip_views="7,30:32", no_repair=True, **options).x, expected)
    scan["data"][~kept] = DARK + 1
    repaired = rebuild(scan, **options)
    np.testing.assert_array_equal(repaired.x, expected)
    assert repaired.record["skipped_views"] == [7, 30, 31]


@pytest.mark.parametrize(
    ("views", "message"), [("500", "has 120"), (":", "no view"), ("a", "skip_views"), ([True], "numbers")]
)
def test_senseless_lists_of_views(lab, rebuild, views, message):
    with pytest.raises(tr.InputError, match=message):
        rebuild(lab.Scanner(rows=1).record(), skip_views=views)


@pytest.mark.parametrize("name", ["plate", "lamellae"])
@pytest.mark.parametrize("peak", [2, 12])
def test_an_object_seen_along_its_length_is_no_bad_view(lab, rebuild, name, peak):
    with warnings.catch_warnings(action="ignore"):
        assert rebuild(lab.Scanner(name=name, peak=peak, rays=160, rows=2).record()).record["skipped_views"] == []


def test_without_air_a_jump_is_mended_and_a_constant_is_not_guessed(lab, rebuild):
    scanner = lab.Scanner(radius=1.7)
    scan, options = scanner.record(), {"center": scanner.center}
    clean = rebuild(scan, **options)
    longer = scan | {"data_white": (scan["data_white"] - DARK) * 1.2 + DARK}
    assert repairs(clean) == repairs(rebuild(longer, **options)) == set()
    scaled(scan["data"], 1 - 0.3 * (RAMP > 0.4))
    assert gap(rebuild(scan, **options), clean) < 0.03


@pytest.mark.parametrize(("radius", "mode"), [(0.75, None), (1.7, "Both")])
def test_flats_from_before_and_after(lab, tmp_path, radius, mode):
    scanner = lab.Scanner(radius=radius)
    options = {"method": "fbp", "filter": "hann", "center": scanner.center}
    scan, drift = scanner.record(), 0.2 * np.sin(np.arange(96) / 7) - 0.2  # the beam's profile moves and fades
    clean = tr.reconstruct(lab.write(tmp_path / "clean.h5", scan), **options)
    scan["data"] = (scan["data"] - DARK) * (1 + RAMP[:, None, None] * drift) + DARK
    scan["data_white"][5:] = (scan["data_white"][5:] - DARK) * (1 + drift) + DARK
    with h5py.File(lab.write(tmp_path / "scan.h5", scan), "a") as file:
        file["process/acquisition/flat_fields/flat_field_mode"] = [mode or "Start"]
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/definition"] = "NXtomo"
        frames = [scan["data_dark"], scan["data_white"][:5], scan["data"], scan["data_white"][5:]]
        file["entry/instrument/detector/data"] = np.concatenate(frames)
        file["entry/instrument/detector/image_key"] = np.repeat([2, 1, 0, 1], [5, 5, 120, 5])
        file["entry/sample/rotation_angle"] = np.r_[np.zeros(10), scanner.angles, np.zeros(5)]
    for name in ("scan.h5", "scan.nx"):
        repaired = tr.reconstruct(tmp_path / name, **options)
        assert gap(repaired, clean) < 0.03 and [group["place"] for group in repaired.record["flat_groups"]] == [0, 120]


def test_a_sentinel_in_line_integrals(lab):
    sinogram = lab.Scanner(rows=1).exact[:, 0]
    clean = tr.reconstruct(sinogram, method="fbp", filter="hann")
    sinogram[:, 40:42] = -9999
    assert gap(tr.reconstruct(sinogram, method="fbp", filter="hann"), clean) < 0.03


def test_repairs_do_not_depend_on_slabs_or_slices(lab, rebuild, monkeypatch):
    scan, options = lab.Scanner(rows=9).record(), {"method": None, "filter": None, "momentum": True}
    for fault in ("fade", "dark view", "stuck pixel"):
        FAULTS[fault][1](scan)
    scan["data"][:, 4:6] = 0
    whole = rebuild(scan, **options)
    assert len(set(whole.slice_iterations)) == 1 and whole.stop_reason == "auto"
    monkeypatch.setattr(budget, "slab_size", lambda *_: 2)
    for slices in (np.s_[:], np.s_[1::2], np.s_[5:6]):
        np.testing.assert_allclose(rebuild(scan, slices=slices, **options).x, whole.x[slices].squeeze(), atol=1e-6)


@pytest.mark.parametrize(("method", "name"), [("tv", "weight"), ("iwgp", "tau"), ("siht", "sparsity")])
def test_a_prior_has_one_strength_for_the_volume(lab, rebuild, method, name):
    scan, options = lab.Scanner(name="beads", rays=48, views=40, rows=12).record(), {"method": method, "filter": None}
    with warnings.catch_warnings(action="ignore"):
        whole, part = (rebuild(scan, slices=each, iterations=3, **options).parameters[name] for each in (":", "3"))
    assert set(whole) == {part}


def test_the_summary_and_info_name_each_repair(lab, tmp_path, capsys):
    scan = lab.Scanner().record()
    for fault in ("fade", "dark view"):
        FAULTS[fault][1](scan)
    path = str(lab.write(tmp_path / "scan.h5", scan))
    for command in (["info", path], ["reconstruct", path, "-o", str(tmp_path / "out.tif"), "--method", "fbp"]):
        assert main(command) == 0
        said = capsys.readouterr().out
        assert "--no-repair" in said and "left out: 40" in said and "flux: the views had 6" in said
    assert json.loads((tmp_path / "out.tif.json").read_text())["skipped_views"] == [40]


@pytest.mark.parametrize("level", [16383, 18000])
def test_saturation_is_named(lab, rebuild, level):
    scan = lab.Scanner().record()
    with pytest.warns(tr.TomoreconWarning, match=f"saturated.*{level}"):
        rebuild({name: np.minimum(values, level) for name, values in scan.items()})


def test_missing_files_are_named_unless_each_has_its_angle(lab, tmp_path):
    scanner, kept = lab.Scanner(rows=2), np.setdiff1d(np.arange(120), [50, 51, 90])
    for index in kept:
        tifffile.imwrite(tmp_path / f"p_{2 * index}_v1.tif", scanner.exact[index].astype("f4"))
    with pytest.warns(tr.TomoreconWarning, match="jump after p_98_v1.tif, and 3 in all are missing"):
        tr.prepare(tmp_path, angles="0:180")
    tr.prepare(tmp_path, angles=scanner.angles[kept])


@pytest.mark.filterwarnings("ignore:The views do not cover the field. .* They span 1[04]0°")  # which is true
@pytest.mark.parametrize("seed", [*range(20_000, 20_020), 20_044, 20_087, 20_145, 70_127, 70_276])
def test_sound_scans_are_left_alone(lab, tmp_path, seed):
    scanner = lab.varied(seed)
    path, options = lab.write(tmp_path / "scan.h5", scanner.record()), {"center": scanner.center, **scanner.options}
    np.testing.assert_array_equal(*(tr.prepare(path, no_repair=off, **options).sinograms for off in (False, True)))


def test_a_camera_that_repeats_a_frame(sound, rebuild):
    scan, clean = sound(name="rock", span=360)
    scan["data"][41:50] = scan["data"][40]
    repaired = rebuild(scan, "u4")
    assert repaired.record["skipped_views"] == list(range(41, 50)) and gap(repaired, clean) < 0.05


def test_views_that_were_sorted_as_text(lab, rebuild):
    scan = lab.Scanner(name="bar", rows=2, views=170).record()
    scan["data"] = scan["data"][sorted(range(170), key=str)]
    with warnings.catch_warnings(action="ignore"):
        findings = rebuild(scan).record["findings"]
    assert "view-order" in [each["kind"] for each in findings] and not any(each["remedy"] for each in findings)


def test_zingers_are_named_and_their_remedy_works(sound, rebuild):
    scan, clean = sound(seed=1)
    hit = np.random.default_rng(0).random(scan["data"].shape) < 0.002
    scan["data"][hit] = 2 * scan["data"].max()
    with pytest.warns(tr.TomoreconWarning, match="zingers.*Try --remove-zingers"):
        spoilt = rebuild(scan, "u4")
    assert gap(rebuild(scan, "u4", remove_zingers=True), clean) < gap(spoilt, clean) / 2


def test_a_wide_gap_of_dropped_views_is_said_unless_opposite_views_fill_it(sound, rebuild):
    with pytest.warns(tr.TomoreconWarning, match="do not cover the field"):
        rebuild(sound(seed=1)[0], "u4", skip_views="40:55")
    scan, clean = sound(name="bar", span=360)
    assert gap(rebuild(scan, "u4", skip_views="40:53"), clean) < 0.06

"""One test weighs every hypothesis about the geometry. What it names must be true, and its remedy must help."""

import warnings

import numpy as np
import pytest

import tomorecon as tr


@pytest.fixture
def findings(rebuild):
    def run(arrays, **options):
        with warnings.catch_warnings(action="ignore", category=tr.TomoreconWarning):
            record = rebuild(arrays, **options).record
        assert record["warnings"] == [finding["message"] for finding in record["findings"]]
        return {finding["kind"]: finding for finding in record["findings"]}, record

    return run


def test_a_fan_without_its_distances_keeps_its_angles(lab, findings):
    scanner = lab.Scanner(rows=1, span=360, source=1.5)
    found, _ = findings(scan := scanner.record())
    assert list(found) == ["missing-distances"]
    assert found["missing-distances"]["remedy"]["source_distance"] == pytest.approx(144, rel=0.1)
    assert findings(scan, **found["missing-distances"]["remedy"])[0] == {}


def test_a_wrong_detector_distance(lab, findings):
    scanner = lab.Scanner(rows=1, span=360, source=1.5)
    found, _ = findings(scanner.record(), **scanner.options | {"source_distance": 100, "detector_distance": 300})
    assert found["detector-distance"]["remedy"] == {"detector_distance": pytest.approx(144, rel=0.1)}


def test_a_cone_of_one_row_gets_its_direction(lab, findings):
    scanner = lab.Scanner(rows=1, span=360, source=2, cone=True)
    found, record = findings(scanner.record() | {"theta": -scanner.angles}, **scanner.options)
    assert record["turn_reversed"] and not found


def test_the_centre_row_is_found(lab, findings):
    scanner = lab.Scanner(rays=44, rows=32, views=60, span=360, source=1.5, cone=True, center_row=6)
    assert findings(scanner.record(), **scanner.options)[1]["center_row"] == pytest.approx(6, abs=1)


def test_a_drift_is_named_only_with_an_alignment_that_works(lab, findings):
    scanner = lab.Scanner(rows=1, span=360)
    shifts = np.outer(np.linspace(-3, 3, 120), [1, 0])
    found, _ = findings(scan := scanner.record(scanner.line_integrals(0, shifts)))
    assert found["drift"]["remedy"] == {"align": True} and findings(scan, align=True)[0] == {}


def test_only_the_selected_views_are_judged(lab, findings):
    scanner = lab.Scanner(rows=1, span=360, views=160)
    scan = scanner.record(scanner.line_integrals(0, np.outer(np.arange(160) > 120, [4, 0])))
    assert findings(scan)[0] and not findings(scan, views=":80")[0]


def test_coverage_is_said_with_its_figure(lab, findings):
    found, _ = findings(lab.Scanner(rows=1, span=135).record(), center=49.2)
    assert found["coverage"]["figures"]["missing"] == pytest.approx(0.25, abs=0.01)


def test_a_crop_counts_in_the_files_own_columns(lab, findings):
    scanner = lab.Scanner(rows=4, radius=0.6)
    _, record = findings(scanner.record(), crop="1:3,10:-6")
    assert record["center"] == pytest.approx(scanner.center, abs=0.1) and record["shape"] == [2, 80, 80]


def test_the_settings_of_a_record_repeat_its_run(lab, tmp_path):
    path = lab.write(tmp_path / "scan.h5", lab.Scanner(rays=48, rows=3, views=30, radius=1.2, photons=2000).record())
    for options in ({}, {"iterations": 50}):
        first = tr.reconstruct(path, **options)
        assert np.linalg.norm(tr.reconstruct(path, **first.record["settings"]).x - first.x) < 1e-5 * np.linalg.norm(
            first.x
        )


def test_counts_within_a_dark_border_are_counts(lab):
    scanner = lab.Scanner(name="beads", rows=1, flats=1)
    scanner.beam[...] = np.pad(np.full(80, 2e4), 8)
    assert tr.load(scanner.expose(scanner.exact).astype("u2")[:, 0]).input_kind == "counts"


@pytest.mark.parametrize("span", [180, 360])
def test_missing_views_are_a_jump_without_a_remedy(lab, findings, span):
    scanner = lab.Scanner(span=span, views=160)
    scan, kept = scanner.record(), np.r_[:90, 104:160]
    scan |= {"data": scan["data"][kept], "theta": np.arange(len(kept)) * span / len(kept)}
    found, _ = findings(scan)
    assert list(found) == ["jump"] and found["jump"]["figures"]["views"] == "90" and not found["jump"]["remedy"]
    assert "jump" not in findings(scan, views=":80")[0] and not findings(scan | {"theta": scanner.angles[kept]})[0].get(
        "jump"
    )


def test_a_sample_that_slips_once_is_told_to_align(lab, findings):
    scanner = lab.Scanner()
    found, _ = findings(scan := scanner.record(scanner.line_integrals(0, np.outer(np.arange(120) >= 70, [3, 0]))))
    assert [finding["remedy"] for finding in found.values()] == [{"align": True}]
    assert not findings(scan, align=True)[0]


def test_a_wrong_centre_is_found_in_a_tilt_series(lab, findings):
    scanner = lab.Scanner(span=140, views=70)
    found, _ = findings(scanner.record(), center=scanner.center + 3)
    assert found["center"]["remedy"] == {"center": pytest.approx(scanner.center, abs=0.5)}
    assert "center" not in findings(scanner.record(), center=scanner.center)[0]


@pytest.mark.parametrize("source", [0.9, 2.5, 4])
def test_fans_of_any_width_are_found(lab, findings, source):
    found, _ = findings(lab.Scanner(rows=1, span=360, source=source, name="beads").record())
    assert found["missing-distances"]["remedy"]["source_distance"] == pytest.approx(96 * source, rel=0.15)


def test_a_faint_full_turn_that_is_stated_as_a_half(lab, findings):
    scanner = lab.Scanner(name="jar", rows=1, span=360, views=180, photons=2000, peak=0.6, radius=0.5)
    found, _ = findings((scan := scanner.record()) | {"theta": scanner.angles / 2})
    assert found["angle-span"]["figures"]["span"] == 360 and not findings(scan)[0]


def test_an_interior_scan_is_not_told_to_shorten_its_angles(lab, findings):
    scanner = lab.varied(70_411)  # a foam of 2.5 times the view's width, over 200°
    assert "angle-span" not in findings(scanner.record())[0]

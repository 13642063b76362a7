"""Each estimate is near the truth, and its error bar says how near."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tomorecon.calibration.regression import regress
from tomorecon.reporting.estimates import with_error_bar

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")


def assert_near(record, name, truth, widest):
    estimate = record["estimates"][name]
    assert abs(estimate["value"] - truth) <= 3 * estimate["error"] and estimate["error"] <= widest, estimate


def kinds(record):
    return [finding["kind"] for finding in record["findings"]]


@settings(max_examples=4)
@given(seed=st.integers(0, 1000), span=st.floats(348, 372), drift=st.floats(-4, 4), is_drift=st.booleans())
def test_a_full_turn_gives_its_span_and_its_drift(lab, rebuild, seed, span, drift, is_drift):
    span, drift = (360, drift) if is_drift else (span, 0)
    scanner = lab.Scanner(seed=seed, rows=1, views=160, span=span)
    shifts = np.outer(np.linspace(-0.5, 0.5, 160), [drift, 0])
    record = rebuild(scanner.record(scanner.line_integrals(0, shifts)) | {"theta": np.arange(160) * 2.25}).record
    assert_near(record, "span", span, 1.5)
    assert_near(record, "drift", drift, 0.6)
    assert_near(record, "center", scanner.center, 0.3)


@pytest.mark.parametrize("growth", [-0.06, 0.05])
def test_a_sample_that_changes_its_size(lab, rebuild, growth):
    scanner = lab.Scanner(rows=1, views=160, span=360)
    distance = np.arange(96) - scanner.center
    widths = 1 + growth * np.linspace(-0.5, 0.5, 160)
    views = [
        np.interp(distance / width, distance, view[0]) / width
        for width, view in zip(widths, scanner.exact, strict=True)
    ]
    record = rebuild(scanner.record(np.array(views)[:, None])).record
    assert_near(record, "growth", growth, 0.012)
    assert kinds(record) == ["growth"] and not record["findings"][0]["remedy"]


def test_the_distance_the_flux_and_the_hardening(lab, rebuild):
    scanner = lab.Scanner(name="bar", rows=1, views=160, span=360, source=1.5, photons=1e6)
    hardened = (np.sqrt(1 + 4 * 0.2 * scanner.exact) - 1) / (2 * 0.2)  # so that p + 0.2 p² is exact
    record = rebuild(scanner.record(hardened, np.geomspace(1, 0.8, 160)), **scanner.options).record
    assert_near(record, "detector_distance", 144, 15)
    assert_near(record, "flux", -0.2, 0.02)
    assert_near(record, "hardening", 0.2, 0.1)


def test_a_round_object_says_nothing_of_its_angles(lab, rebuild):
    scan = lab.Scanner(name="rod", rows=1, span=360).record()
    record = rebuild(scan).record
    assert "span" in record["unsettled"] and "span" not in record["estimates"]
    del scan["theta"]
    assert not kinds(rebuild(scan).record)


def test_half_a_turn_cannot_settle_a_drift(lab, rebuild):
    half, full = (rebuild(lab.Scanner(rows=1, span=span).record()).record for span in (180, 360))
    assert half["estimates"]["drift"]["error"] > 5 * full["estimates"]["drift"]["error"]
    assert "drift" in half["unsettled"] and "drift" not in full["unsettled"]


@pytest.mark.parametrize("span", [130, 240, 300])
def test_assumed_angles_that_are_wrong_get_a_warning(lab, rebuild, span):
    scan = lab.Scanner(name="bar", rows=1, span=span).record()
    del scan["theta"]
    assert {"angle-span", "angles-unconfirmed"} & set(kinds(rebuild(scan).record))


def test_a_last_view_that_repeats_the_first(lab, rebuild):
    scan = lab.Scanner(name="bar", rows=1, views=121, span=363).record()
    (finding,) = rebuild(scan, angles="0:360").record["findings"]
    assert finding["remedy"] == {"angles": "0:360", "endpoint": True}


def test_the_error_bar_covers_a_residual_that_is_not_white():
    rng = np.random.default_rng(0)
    signature = np.cumsum(rng.normal(size=(1, 96, 20)), axis=1)
    hits = []
    for _ in range(100):
        noise = np.repeat(rng.normal(size=(1, 12, 20)), 8, axis=1)
        found = regress(0.3 * signature + noise, signature, [np.ones_like(signature)], systematic=0.0)
        hits.append(abs(found.size - 0.3) <= 2 * found.error)
    assert 0.88 <= np.mean(hits) < 1


def test_an_estimate_has_the_digits_of_its_error():
    assert with_error_bar("span", 360.0761, 0.13) == "360.08 ± 0.13°"
    assert with_error_bar("growth", -0.05853, 0.0009) == "-5.853 ± 0.090%"

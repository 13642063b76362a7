import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.filters.warp import upright_maps, warp


@pytest.mark.parametrize(
    ("tilt", "settings"),
    [
        (0.3, {"rows": 96}),
        (-1, {"name": "beads"}),
        (3, {"radius": 1.3}),
        (-2, {"name": "jar", "span": 360}),
        (1.5, {"span": 360, "source": 3}),
        (1, {"span": 360, "off_center": 28, "radius": 1.3}),
    ],
)
def test_the_outer_rows_are_within_a_quarter_pixel(lab, rebuild, tilt, settings):
    scanner = lab.Scanner(**{"seed": 7, "rows": 48, "views": 90} | settings)
    record = rebuild(scanner.record(scanner.line_integrals(tilt)), slices=0, **scanner.options).record
    assert abs(record["center"] - scanner.center) + np.radians(abs(record["tilt_deg"] - tilt)) * scanner.rows / 2 < 0.25


def test_the_image_is_that_of_an_upright_scan(lab, rebuild):
    scanner = lab.Scanner(rows=32, photons=1e6)
    clean, scan = rebuild(scanner.record()), scanner.record(scanner.line_integrals(2.5))
    assert clean.record["tilt_deg"] == 0
    for tilt in ("auto", 2.5):
        assert np.linalg.norm((rebuild(scan, tilt=tilt).x - clean.x)[3:-3]) < 0.025 * np.linalg.norm(clean.x)
    with pytest.warns(tr.TomoreconWarning, match="fits only some rows"):
        assert rebuild(scan, center=scanner.center + 0.65).record["tilt_deg"] == 0


def test_bad_pixels_stay_marked_and_zingers_are_still_found(lab):
    scanner = lab.Scanner(rows=21, off_center=0.5)
    views = scanner.line_integrals(3).swapaxes(0, 1) + scanner.rng.normal(0, 0.004, (21, 120, 96))
    views[10, 7, 48], views[:, :, 70], views[10, 30, 58] = np.nan, np.nan, -2
    prepared = tr.prepare(views, tilt=3, center=48, remove_zingers=True)
    bad = ~prepared.ray_weights
    assert bad[10, 7, 48] and bad[10, 30, 58] and bad[:, :, 69:72].any(axis=2).all() and bad.mean() < 0.025
    assert prepared.sinograms.min() > -0.1


@given(st.floats(-10, 10), st.floats(-3, 3), st.floats(-3, 3))
def test_the_resampling_is_exact_for_a_parabola(tilt, right, down):
    def height(u, v):
        return 0.02 * u * u - 0.03 * u * v + v

    row, ray = np.mgrid[:31, :41]
    u, v, (cos, sin) = ray - 19.5 - right, 15 + down - row, (np.cos(np.radians(tilt)), np.sin(np.radians(tilt)))
    view = height(u * cos - v * sin, u * sin + v * cos)[:, None]
    maps = upright_maps((15, 19.5), tilt, 1.0, np.array([[right, down]]))
    upright = warp(view, np.zeros(view.shape, bool), 0, maps, range(10, 21))[0]
    np.testing.assert_allclose(upright[:, 0, 10:30], height(ray - 19.5, 15 - row)[10:21, 10:30], atol=1e-5)

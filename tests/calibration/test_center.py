import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomorecon.calibration.center import find_center
from tomorecon.errors import InputError
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam

SCANS = {  # angles, and the object's radius on 128 bins
    "half turn": (np.arange(180.0), 50),
    "with end view": (np.linspace(-88, 92, 91), 50),
    "16 views": (np.arange(16) * 180 / 16, 50),
    "23 views": (np.arange(23) * 180 / 23, 50),
    "truncated": (np.arange(180.0), 100),
    "full turn": (np.arange(0, 360, 3.0), 100),
    "odd full turn": (np.arange(45) * 8.0, 50),
    "three quarters": (np.arange(0, 270, 3.0), 100),
    "limited": (np.arange(-70, 71, 2.0), 50),
    "golden angle": (np.arange(60) * 111.246 % 180, 50),
    "descending": (16_740 - np.arange(0, 180, 1.5), 50),
}


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("center", [57.2, 69.85])
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.1), (0.02, 0.3)])
def test_parallel_scans(exact, scan, center, noise, tolerance):
    angles, radius = SCANS[scan]
    geometry = ParallelBeam(angles_deg=angles, n_rays=128, center=center)
    found = find_center(exact(geometry, "rock", radius, noise), geometry.replace(center=3))
    assert found.center == pytest.approx(center, abs=tolerance) and not found.is_unsure


@pytest.mark.parametrize("n_rays", [8, 9, 32, 255])
@pytest.mark.parametrize("span", [120, 180, 360])
def test_a_centred_disc_is_exact(exact, beam, n_rays, span):
    geometry = beam(n_rays, span=span)
    found = find_center(exact(geometry, "disc", 0.35 * n_rays), geometry)
    assert found.center == (n_rays - 1) / 2 and not found.is_unsure


@pytest.mark.parametrize("name", ["disc", "tube", "rock"])
@pytest.mark.parametrize("center", [10.5, 52.5, 7.3])
def test_offset_axis(exact, beam, name, center):
    geometry = beam(64, 120, 360, center)
    found = find_center(exact(geometry, name, 45), geometry)
    assert found.center == pytest.approx(center, abs=0.05) and not found.is_unsure


@pytest.mark.parametrize(
    ("span", "center", "radius"), [(360, 69.3, 50), (360, 20.4, 90), (215, 58.8, 48), (150, 66.1, 48)]
)
def test_fan_beam(exact, span, center, radius):
    fan = {"source_distance": 250, "detector_distance": 500, "ray_spacing": 2}
    geometry = FanBeam(angles_deg=np.arange(0, span, 2.0), n_rays=128, center=center, **fan)
    found = find_center(exact(geometry, "rock", radius, 0.005), geometry.replace(center=0))
    assert found.center == pytest.approx(center, abs=0.15) and not found.is_unsure


@given(st.floats(55, 72), st.sampled_from([1e-6, 1, 1e6]), st.permutations(range(90)))
def test_scale_order_and_empty_slices_do_not_matter(exact, beam, center, scale, order):
    geometry = beam(128, center=center)
    sinograms = exact(geometry, "rock", 50, 0.01)
    stack = scale * np.concatenate([0 * sinograms, sinograms, 0 * sinograms + 0.1])[:, order]
    found = find_center(stack, geometry.select_views(order))
    assert found.center == pytest.approx(find_center(sinograms, geometry).center, abs=0.002)


@pytest.mark.parametrize(("span", "n_angles"), [(180, 180), (180, 23), (360, 180)])
def test_stripes_and_zingers_do_not_mislead(exact, beam, span, n_angles):
    geometry = beam(256, n_angles, span, 120.3)
    sinograms = exact(geometry, "rock", 90, 0.01)
    sinograms[..., [8, 140]] += 1.5
    sinograms[:, [0, 1, -1], [60, 200, 100]] -= 3
    assert find_center(sinograms, geometry).center == pytest.approx(120.3, abs=0.3)


def test_hopeless_data_give_the_middle_and_a_doubt(exact, beam):
    noise = np.random.default_rng(0).normal(size=(2, 90, 64)).astype(np.float32)
    limited = beam(64, 90, 60, 25)
    cases = [(0 * noise, beam(64)), (noise, beam(64)), (noise, beam(64, span=360))]
    for sinograms, geometry in [*cases, (exact(limited, "rock", 60), limited)]:
        found = find_center(sinograms, geometry)
        assert found.center == 31.5 and not found.is_fixed


def test_shapes_must_agree(beam):
    with pytest.raises(InputError, match="90 angles"):
        find_center(np.ones((1, 89, 64)), beam(64))


@pytest.mark.parametrize(
    ("name", "slices", "center", "tolerance"),
    [
        ("tooth", range(2), 296.0, 0.5),
        ("neutron", [0], 244.9, 0.5),
        ("dendrite", [0], 629, 2),
        ("savu", range(62, 135, 5), 85.9, 0.5),
        ("haadf", range(0, 32, 3), 128.0, 0.5),
        ("htc", [0], 279.5, 0.5),
    ],
)
def test_measured_centres(measured, name, slices, center, tolerance):
    sinograms, geometry = measured[name]
    for index in slices:
        assert find_center(sinograms[[index]], geometry).center == pytest.approx(center, abs=tolerance)

import numpy as np
import pytest

from tomorecon.calibration.extent import is_truncated, object_radius


@pytest.mark.parametrize("n_rays", [8, 32, 256])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_object_that_fills_the_view_is_whole(exact, beam, n_rays, noise):
    for radius in (0.3 * n_rays, 0.5 * n_rays):
        sinograms = exact(beam(n_rays), "disc", radius, noise)
        assert is_truncated(sinograms) == (False, False)
        assert object_radius(sinograms, (n_rays - 1) / 2) == n_rays / 2


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("n_rays", "center", "radius", "sides", "reach"),
    [
        (32, 15.5, 24, (True, True), 24),
        (32, 15.5, 100, (True, True), 32),
        (64, 10.5, 45, (True, False), 53),
        (64, 52.5, 45, (False, True), 53),
        (64, 10.5, 70, (True, True), 70),
    ],
)
def test_truncated_discs(exact, beam, scale, n_rays, center, radius, sides, reach):
    sinograms = scale * exact(beam(n_rays, center=center), "disc", radius)
    assert is_truncated(sinograms) == sides
    assert object_radius(sinograms, center) == pytest.approx(reach, rel=0.02)


def test_an_object_that_swings_out(exact, beam):
    assert is_truncated(exact(beam(128, 120, 360), "pebble", 80, 0.02)) == (True, True)


def test_noise_is_no_object():
    assert is_truncated(np.random.default_rng(0).normal(size=(5, 90, 64))) == (False, False)


def test_measured_scans_are_whole(measured):
    for name in ("tooth", "neutron", "haadf", "htc"):
        assert is_truncated(measured[name][0]) == (False, False), name

import numpy as np
import pytest

from tomorecon.corrections.stripes import remove_stripes
from tomorecon.corrections.zingers import find_zingers


@pytest.mark.parametrize("name", ["disc", "tube", "thin tube", "rock", "pebble"])
@pytest.mark.parametrize("n_rays", [32, 64, 512])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_clean_objects_are_left_alone(exact, beam, name, n_rays, noise):
    geometry = beam(n_rays)
    sinograms = exact(geometry, name, 0.42 * n_rays, noise)
    assert np.abs(remove_stripes(sinograms, geometry.angles_deg) - sinograms).max() < 0.002 + noise
    assert not find_zingers(sinograms, geometry.angles_deg).any()


@pytest.mark.parametrize("name", ["disc", "tube", "rock"])
@pytest.mark.parametrize("fault", ["full", "wide", "partial", "dead", "gains"])
def test_stripes_go(exact, beam, name, fault):
    geometry = beam(512, 120)
    clean = exact(geometry, name, 220, 0.003)
    striped = clean.copy()
    where, change = {
        "full": (np.s_[..., 200], 0.1),
        "wide": (np.s_[..., 200:203], -0.1),
        "partial": (np.s_[:, 30:70, 200], 0.1),
        "dead": (np.s_[..., 200], -clean[..., 200]),
        "gains": (np.s_[...], np.random.default_rng(2).normal(0, 0.01, 512)),
    }[fault]
    striped[where] += change
    left = remove_stripes(striped, geometry.angles_deg) - clean
    assert np.linalg.norm(left) < (0.5 if fault == "gains" else 0.2) * np.linalg.norm(striped - clean)


def test_zingers_are_found(exact, beam):
    geometry = beam(128)
    sinograms = exact(geometry, "rock", 50, 0.01)
    hits = np.zeros(sinograms.shape, bool)
    hits[0, [0, 10, 25, 40, 55, 89], [60, 0, 64, 127, 5, 70]] = True
    sinograms[hits] += [-0.5, 0.5, -0.5, -0.5, 0.5, 0.5]
    assert np.array_equal(find_zingers(sinograms, geometry.angles_deg), hits)


def test_a_thin_wire_is_no_zinger():
    angles = np.arange(0, 180, 6.0)
    track = np.round(64 + 50 * np.cos(np.deg2rad(angles)))
    sinograms = (np.arange(128) == track[:, None]).astype(np.float32)[None]
    assert not find_zingers(sinograms, angles).any()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_order_and_neighbours_do_not_matter(exact, beam, scale):
    geometry = beam(128)
    angles, order = geometry.angles_deg, np.random.default_rng(3).permutation(90)
    sinograms = exact(geometry, "rock", 50, 0.01)
    sinograms[:, 20:60, 58] += 0.3
    sinograms[:, 70, 80] -= 0.6
    stack = np.concatenate([exact(geometry, "tube", 40, 0.1), scale * sinograms])[:, order]
    stack.flags.writeable = False
    expected = remove_stripes(sinograms, angles)[0, order]
    np.testing.assert_allclose(remove_stripes(stack, angles[order])[1] / scale, expected, atol=1e-5)
    assert np.argwhere(find_zingers(stack, angles[order])[1]).tolist() == [[order.tolist().index(70), 80]]


def test_measured_stripes(measured):
    def roughness(sinogram, reach):
        mean = sinogram.mean(axis=0)
        return np.std(mean[2 * reach :] - 2 * mean[reach:-reach] + mean[: -2 * reach])

    for name, reach in (("neutron", 1), ("dendrite", 6)):
        sinograms, geometry = measured[name]
        cleaned = remove_stripes(sinograms, geometry.angles_deg)
        assert roughness(cleaned[0], reach) < 0.4 * roughness(sinograms[0], reach)
        # Only a few columns change by more than a constant, so nothing is blurred.
        assert np.count_nonzero((cleaned - sinograms)[0].std(axis=0) > 1e-4 * sinograms.max()) <= 5

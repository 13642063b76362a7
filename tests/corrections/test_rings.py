import warnings

import numpy as np
import pytest

import tomorecon
from tomorecon.corrections.steps import Block
from tomorecon.corrections.stripes import Stripes, remove_rings, remove_stripes, ring_strength

NAMES = ["disc", "tube", "thin tube", "rock", "pebble"]


def cleaned(sinogram, geometry):
    copy = sinogram.copy()
    return copy, remove_rings(copy, geometry.angles_deg, geometry.center)


def gains(n_rays, seed=1):
    rng = np.random.default_rng(seed)
    return (rng.normal(0, 0.01, n_rays) + 0.06 * (rng.uniform(size=n_rays) < 0.02)).astype(np.float32)


def warns(sinograms, geometry, bad=False, **known):
    bad = np.broadcast_to(bad, sinograms.shape)
    return ring_strength(sinograms, bad, geometry.angles_deg, geometry.center, **known) > 1


@pytest.mark.parametrize("name", ["rock", "pebble"])
@pytest.mark.parametrize(("span", "radius"), [(180, 110), (360, 110), (180, 170)])
def test_most_of_the_rings_go(exact, beam, name, span, radius):
    geometry = beam(256, 180, span)
    clean = exact(geometry, name, radius, 0.005)[0]
    striped = clean + gains(256)
    left, rings = (tomorecon.fbp(geometry, one - clean) for one in (cleaned(striped, geometry)[0], striped))
    assert np.linalg.norm(left) < 0.3 * np.linalg.norm(rings)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n_rays", [32, 64, 512])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_sound_objects_are_left_alone(exact, beam, name, n_rays, noise):
    geometry = beam(n_rays)
    sinogram = exact(geometry, name, 0.42 * n_rays, noise)[0]
    result, faults = cleaned(sinogram, geometry)
    assert np.abs(result - sinogram).max() < 0.002 + noise
    assert not faults.any()


@pytest.mark.parametrize("name", ["disc", "tube", "thin tube"])
def test_centred_walls_outlast_the_stripes(exact, beam, name):
    geometry = beam(256, center=130.3)
    clean = exact(geometry, name, 100, 0.003)[0]
    result, _ = cleaned(clean + gains(256), geometry)
    found, truth = (tomorecon.fbp(geometry, one) for one in (result, clean))
    wall = truth > 0.5 * truth.max()
    assert found[wall].mean() == pytest.approx(truth[wall].mean(), rel=0.02)


def test_concentric_shells_stay(beam):
    geometry, offsets = beam(96), np.arange(96) - 47.5
    view = sum((-1) ** k * np.sqrt(np.maximum((44 - 5.3 * k) ** 2 - offsets**2, 0)) for k in range(8))
    sinogram = np.tile(view, (90, 1))
    np.testing.assert_allclose(cleaned(sinogram, geometry)[0], sinogram, atol=1e-3 * view.max())
    assert not warns(sinogram[None], geometry)


@pytest.mark.parametrize("fault", ["full", "wide", "partial", "dead"])
def test_single_faults_go(exact, beam, fault):
    geometry = beam(512, 120)
    clean = exact(geometry, "rock", 220, 0.003)[0]
    where, change, interpolated = {
        "full": (np.s_[:, 200], 0.1, []),
        "wide": (np.s_[:, 200:203], -0.1, []),
        "partial": (np.s_[30:70, 200], 0.1, [200]),
        "dead": (np.s_[:, 200], -clean[:, 200], [200]),
    }[fault]
    striped = clean.copy()
    striped[where] += change
    result, faults = cleaned(striped, geometry)
    assert np.linalg.norm(result - clean) < 0.2 * np.linalg.norm(striped - clean)
    assert np.flatnonzero(faults).tolist() == interpolated
    assert warns(striped[None], geometry)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_and_order_do_not_matter(exact, beam, scale):
    geometry, order = beam(512), np.random.default_rng(3).permutation(90)
    sinogram = exact(geometry, "rock", 220, 0.01)[0] + np.convolve(gains(512), np.ones(5, np.float32) / 2, "same")
    shuffled = geometry.replace(angles_deg=geometry.angles_deg[order])
    result = cleaned(scale * sinogram[order], shuffled)[0] / scale
    np.testing.assert_allclose(result, cleaned(sinogram, geometry)[0][order], atol=1e-5)
    assert warns(scale * sinogram[None, order], shuffled)


@pytest.mark.parametrize("shape", [(3, 100), (20, 8), (20, 400)])
def test_blank_and_tiny_sinograms_are_unchanged(beam, shape):
    geometry, sinogram = beam(*shape[::-1]), np.ones(shape, np.float32)
    assert np.array_equal(cleaned(sinogram, geometry)[0], sinogram)
    assert not warns(sinogram[None], geometry)
    assert not warns(sinogram[None], geometry, bad=True)


def test_each_stored_method_is_applied_slice_by_slice(exact, beam):
    geometry = beam(128)
    stack = np.concatenate([exact(geometry, name, 50, 0.01) for name in ("rock", "tube")]) + gains(128)
    stack[0, :, 40] = 0
    scan = tomorecon.load(stack, angles=geometry.angles_deg, input_kind="line-integrals")

    def applied(method):
        block = Block(scan, range(2), np.arange(90), stack.copy(), np.zeros(stack.shape, bool))
        return Stripes(method, geometry.center).apply(block, block.rows)

    assert not Stripes(0, geometry.center).active
    assert np.array_equal(applied(1).values, remove_stripes(stack, geometry.angles_deg))
    assert not applied(1).bad.any()
    assert np.array_equal(applied(2).values, [cleaned(one, geometry)[0] for one in stack])
    assert np.argwhere(applied(2).bad.all(axis=1)).tolist() == [[0, 40]]


def test_sound_scans_get_no_warning(exact, beam):
    rng = np.random.default_rng(4)
    for name in NAMES * 40:
        n_rays, n_flats = rng.choice([16, 80, 128, 300]), rng.choice([1, 5, 20, np.inf])
        geometry = beam(n_rays, rng.choice([8, 30, 180]), rng.choice([60, 180, 360]), n_rays * rng.uniform(0.47, 0.53))
        noise = rng.choice([0, 0.003, 0.1])
        sinograms = exact(geometry, name, n_rays * rng.uniform(0.3, 0.7), noise)
        assert not warns(sinograms + rng.normal(0, noise / np.sqrt(n_flats), n_rays), geometry, n_flats=n_flats)


def test_bad_rays_are_no_stripes(exact, beam):
    geometry = beam(256)
    sinograms, bad = exact(geometry, "rock", 110, 0.01), np.arange(256) == 70
    sinograms[..., bad] = 5
    assert warns(sinograms, geometry)
    assert not warns(sinograms, geometry, bad)


@pytest.mark.parametrize(("strength", "remove", "expected"), [(1, False, 1), (1, True, 0), (0.1, False, 0)])
def test_the_flag_is_suggested_for_plain_rings(exact, beam, strength, remove, expected):
    geometry = beam(256)
    sinograms = exact(geometry, "rock", 110, 0.001) + strength * gains(256)
    with warnings.catch_warnings(record=True, action="always") as said:
        tomorecon.prepare(sinograms, angles=geometry.angles_deg, input_kind="line-integrals", remove_stripes=remove)
    assert sum("--remove-stripes" in str(one.message) for one in said) == expected


def test_measured_rings(measured):
    for name, center, reach in (("neutron", 244.9, 1), ("dendrite", 629, 6)):
        sinograms, geometry = measured[name]
        geometry = geometry.replace(center=center)
        result, faults = cleaned(sinograms[0], geometry)
        before, after = (np.diff(one.mean(axis=0)[::reach], 2).std() for one in (sinograms[0], result))
        assert after < 0.4 * before
        # The other columns change by a constant, so nothing is blurred.
        assert faults.sum() <= 5
        assert (result - sinograms[0])[:, ~faults].std(axis=0).max() < 1e-4 * sinograms.max()
        assert warns(sinograms, geometry)
        assert not warns(result[None], geometry)

import numpy as np
import pytest
from scipy import ndimage

import tomorecon as tr
from tomorecon.simulation.gallery import GALLERY

SMALL = {"size": 32, "views": 6}


@pytest.mark.parametrize("name", [*GALLERY, "discs"])
def test_the_phantom_has_a_seed_apart_from_the_noises(name):
    first, noisier, other = (
        tr.simulate(phantom=name, noise=0.01, seed=seed, phantom_seed=own, **SMALL)
        for seed, own in [(0, 4), (1, 4), (0, 5)]
    )
    np.testing.assert_array_equal(first.image, noisier.image)
    assert not np.array_equal(first.sinogram, noisier.sinogram) and not np.array_equal(first.image, other.image)
    assert first.image.min() >= -1e-12 and 0.4 < first.image.max() <= 1 + 1e-12


@pytest.mark.parametrize("name", GALLERY)
def test_every_view_holds_the_phantoms_mass(name):
    problem = tr.simulate(phantom=name, size=48, views=6, n_rays=200, ray_spacing=0.01, pixel_size=2 / 48)
    np.testing.assert_allclose(problem.sinogram.sum(axis=1) * 0.01, problem.image.sum() * (2 / 48) ** 2, rtol=0.04)


def test_features_are_counted():
    image = lambda name, count: tr.simulate(phantom=name, features=count, size=96, views=1).image  # noqa: E731
    assert np.count_nonzero(image("spikes", 17)) == 17
    assert ndimage.label(image("foam", 12) < 0.5)[1] == 12 + 1
    for name, levels in (("grains", 5 + 1), ("binary", 2), ("three-phases", 3)):
        counts = np.unique(image(name, 5).round(9), return_counts=True)[1]
        assert np.count_nonzero(counts > 150) == levels


def test_the_preset_is_the_head_problem():
    preset, head = tr.simulate(preset="paper", noise=0.05, seed=3), tr.head_problem(0.05, 3)
    np.testing.assert_array_equal(preset.sinogram, head.sinogram)
    np.testing.assert_array_equal(preset.image, head.image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "paper", "views": 8}, "leave out views"),
        ({"preset": "papr"}, "paper"),
        ({"features": 3}, "applies to these phantoms"),
        ({"phantom": "spikes", "size": 4, "features": 99}, "room for"),
        ({"phantom": "grains", "size": 8, "beam": "cone", "source_distance": 9, "detector_distance": 20}, "flat"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.simulate(**options)

"""Air that is hard to see: few photons, or an object that nearly fills the detector."""

import numpy as np
import pytest
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from tomorecon.corrections.air import air_offset
from tomorecon.corrections.normalize import air_level
from tomorecon.formats.inference.kind import guess_input_kind

HEAD = radon(resize(shepp_logan_phantom(), (65, 65), anti_aliasing=True), np.arange(180.0)).T[None]


@pytest.mark.parametrize("photons", [5, 10, 20, 40, 50, 100, 300, 1000])
def test_few_photons(exact, beam, photons):
    for seed, sinograms in enumerate([0.1 * HEAD, 0.1 * HEAD, exact(beam(256, 180), "rock", 120)]):
        counts = np.random.default_rng(seed).poisson(photons * np.exp(-sinograms)).astype("u2")
        assert air_level(counts) == pytest.approx(photons, rel=0.05)
        assert guess_input_kind(counts)[0] == "counts"


@pytest.mark.parametrize("photons", [0.3, 1, 5])
def test_noisy_emission_stays_line_integrals(photons):
    assert guess_input_kind(np.random.default_rng(0).poisson(photons * HEAD))[0] == "line-integrals"


def test_offset_beside_a_wide_object():
    assert air_offset(HEAD + 3) == pytest.approx(3, abs=0.01)
    assert all(air_offset(HEAD[..., cut:-cut]) == 0 for cut in range(1, 21))


@pytest.mark.parametrize("n_rays", [48, 65, 128, 512])
@pytest.mark.parametrize("noise", [0, 0.002, 0.02])
def test_truncation_is_no_offset(exact, beam, n_rays, noise):
    for name in ("disc", "tube", "thin tube", "rock"):
        for ratio in (0.51, 0.55, 0.65, 0.8, 1, 1.5, 3):
            assert air_offset(exact(beam(n_rays, 30), name, ratio * n_rays, noise)) == 0, (name, ratio)

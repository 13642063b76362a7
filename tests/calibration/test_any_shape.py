"""Every step copes with the smallest and emptiest stacks."""

import numpy as np
import pytest

from tomorecon.calibration.center import find_center
from tomorecon.calibration.extent import object_radius
from tomorecon.corrections.air import air_offset
from tomorecon.corrections.normalize import air_level, to_line_integrals
from tomorecon.corrections.stripes import remove_stripes
from tomorecon.corrections.zingers import find_zingers
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.parallel import ParallelBeam


@pytest.mark.parametrize("n_rays", [1, 2, 4, 7, 8, 33])
@pytest.mark.parametrize(
    "angles", [[0], [0, 180], [0, 90], [5, 5, 5, 5], [0, 120, 240], [0, 45, 90, 135], range(0, 361, 40)]
)
@pytest.mark.parametrize("fill", ["zeros", "ones", "random", "negative"])
def test_small_stacks(n_rays, angles, fill):
    angles = np.array(angles, float)
    random = np.random.default_rng(0).random((2, len(angles), n_rays), np.float32)
    stack = {"zeros": 0 * random, "ones": 0 * random + 1, "random": random, "negative": -random}[fill]
    stack.flags.writeable = False

    assert np.isfinite(to_line_integrals(stack, "counts", air_level(stack))[0]).all()
    assert air_offset(stack) == 0
    assert n_rays / 2 <= object_radius(stack, (n_rays - 1) / 2) <= n_rays
    cleaned = remove_stripes(stack, angles)
    assert cleaned.shape == find_zingers(stack, angles).shape == stack.shape
    assert np.isfinite(cleaned).all()
    common = {"angles_deg": angles, "n_rays": n_rays}
    for geometry in (ParallelBeam(**common), FanBeam(**common, source_distance=99, detector_distance=200)):
        assert 0 <= find_center(stack, geometry).center <= n_rays - 1

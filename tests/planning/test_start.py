import numpy as np
import pytest

import tomorecon as tr


@pytest.mark.parametrize("phantom", ["head", "modified-shepp-logan", "discs"])
@pytest.mark.parametrize(
    ("views", "noise"), [(150, 0.001), (150, 0.03), (150, 0.15), (24, 0.005), (24, 0.08), (60, 0.02)]
)
def test_the_default_is_never_much_worse_than_a_good_fbp(phantom, views, noise):
    problem = tr.simulate(phantom=phantom, size=96, views=views, noise=noise, seed=5)
    options = {
        "center": problem.geometry.center,
        "pixel_size": problem.geometry.pixel_size,
        "input_kind": "line-integrals",
    }
    errors = [
        np.linalg.norm(tr.reconstruct(problem.sinogram, **options, **more).x - problem.image)
        for more in ({}, {"method": "fbp", "filter": "hann"}, {"method": "fbp", "filter": "shepp-logan"})
    ]
    assert errors[0] < 1.03 * min(errors[1:])


@pytest.mark.parametrize(("views", "noise", "said"), [(16, 0.01, True), (120, 0.15, True), (120, 0.002, False)])
def test_the_summary_points_to_tv(views, noise, said):
    record = tr.reconstruct(tr.simulate(size=80, views=views, noise=noise).sinogram, center=39.5).record
    assert ("--method tv" in {guess["option"] for guess in record["guesses"]}) == said

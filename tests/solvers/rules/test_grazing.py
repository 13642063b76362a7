import warnings

import numpy as np
import pytest

import tomorecon as tr


def error(result, problem):
    return np.linalg.norm(result.x.ravel() - problem.image.ravel()) / np.linalg.norm(problem.image)


@pytest.mark.parametrize("weighting", ["cimmino", "cav", "drop"])
def test_a_run_that_they_ruin_says_so(weighting):
    options, ruined = (
        {"weighting": weighting, "relaxation": "optimal", "constraint": tr.NonNegative(), "stop": "auto"},
        0,
    )
    for seed in range(8):
        problem = tr.head_problem(noise=0.05, seed=seed)
        projector = tr.Projector(problem.geometry)
        with warnings.catch_warnings(record=True, action="always") as caught:
            textbook = error(tr.sirt(projector, problem.sinogram, **options), problem)
        cured = error(tr.sirt(projector, problem.sinogram, grazing=0.05, **options), problem)
        assert cured < 0.25 and (textbook < 0.4 if not caught else textbook > 1.1 * cured)
        ruined += bool(caught)
    assert ruined


@pytest.mark.parametrize("solve", [tr.sirt, tr.art, tr.os_sart])
def test_it_is_a_mask_on_the_lengths(solve):
    problem = tr.head_problem(noise=0.05)
    lengths = problem.matrix.sum(axis=1).reshape(problem.sinogram.shape)
    for operator in (problem.matrix, tr.Projector(problem.geometry, "line")):
        masked = solve(operator, problem.sinogram, ray_weights=lengths >= 0.2 * lengths.max(), iterations=3).x
        np.testing.assert_allclose(solve(operator, problem.sinogram, grazing=0.2, iterations=3).x, masked, atol=1e-6)
    with pytest.raises(tr.InputError, match="below 1"):
        solve(problem.matrix, problem.sinogram, grazing=1)

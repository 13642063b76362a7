import numpy as np
import pytest

import tomorecon as tr

GEOMETRY = tr.ConeBeam(
    angles_deg=np.arange(24) * 15, n_rays=18, n_rows=14, shape=(10, 16, 16), source_distance=40, detector_distance=60
)


@pytest.fixture(scope="module")
def problem():
    return tr.simulate(geometry=GEOMETRY, phantom="discs", noise=0.01)


@pytest.mark.parametrize(
    ("solve", "options"),
    [(tr.sirt, {"weighting": name, "grazing": 0.05}) for name in ("landweber", "cimmino", "cav", "drop", "sart")]
    + [(tr.sirt, {"relaxation": "psi2", "constraint": tr.NonNegative()}), (tr.cgls, {})]
    + [(tr.siht, {"sparsity": 900, "basis": "pixels"}), (tr.iwgp, {"tau": 0.01, "basis": "pixels"})],
)
def test_a_solver_takes_the_steps_of_the_matrix(problem, solve, options):
    found = solve(tr.Projector(GEOMETRY), problem.sinogram, iterations=5, **options)
    expected = solve(tr.system_matrix(GEOMETRY, "linear"), problem.sinogram.ravel(), iterations=5, **options)
    assert found.x.shape == GEOMETRY.shape and found.history.residual.shape == (5,)
    assert np.linalg.norm(found.x.ravel() - expected.x) < 5e-3 * np.linalg.norm(expected.x)


@pytest.mark.parametrize("solve", [tr.os_sart, tr.mlem])
def test_subsets_are_made_of_whole_views(problem, solve):
    data = np.maximum(problem.sinogram, 0)
    by_view = np.arange(data.size).reshape(data.shape).swapaxes(0, 1).reshape(24, -1)
    expected = solve(
        tr.system_matrix(GEOMETRY, "linear")[by_view.ravel()], data.ravel()[by_view], subsets=4, iterations=2
    )
    np.testing.assert_allclose(
        solve(tr.Projector(GEOMETRY), data, subsets=4, iterations=2).x.ravel(), expected.x, atol=2e-3
    )


@pytest.mark.parametrize("dimensions", [None, 2])
def test_tv_minimises_the_written_objective(problem, dimensions):
    projector = tr.Projector(GEOMETRY)

    def objective(x):
        steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(dimensions == 2, 3)]
        return np.sum((problem.sinogram - projector.project(x)) ** 2) / 2 + 0.1 * np.linalg.norm(steps, axis=0).sum()

    split = tr.tv(projector, problem.sinogram, weight=0.1, dimensions=dimensions)
    slow = tr.tv(projector, problem.sinogram, weight=0.1, dimensions=dimensions, x0=split.x, iterations=200)
    assert split.stop_reason == "converged" and split.history.objective[-1] == pytest.approx(
        objective(split.x), rel=1e-3
    )
    assert objective(slow.x) <= objective(split.x) < 1.03 * objective(slow.x)


def test_a_basis_applies_to_each_slice_and_along_them(problem):
    x = tr.siht(tr.Projector(GEOMETRY), problem.sinogram, sparsity=300, basis="haar", iterations=8).x
    coefficients = np.array([tr.Wavelet("haar").analyze(image) for image in x])
    for count in (10, 4):  # the two levels; an odd slice passes through
        even, odd = coefficients[:count:2], coefficients[1:count:2]
        coefficients[:count] = np.concatenate([even + odd, even - odd]) / np.sqrt(2)
    assert np.count_nonzero(abs(coefficients) > 1e-5) == 300


def test_art_is_refused_and_a_long_object_is_warned_of(problem):
    with pytest.raises(tr.InputError, match=r"art.*cone beam"):
        tr.art(tr.Projector(GEOMETRY), problem.sinogram)
    rod = np.broadcast_to(problem.sinogram[7], GEOMETRY.sinogram_shape)
    with pytest.warns(tr.TomoreconWarning, match="more slices"):
        tr.sirt(tr.Projector(GEOMETRY), rod, iterations=1)
    tr.sirt(tr.Projector(GEOMETRY.replace(shape=(18, 16, 16))), rod, iterations=1)

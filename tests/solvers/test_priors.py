"""What SIHT, IWGP and TV all promise, above all when they choose their own parameter."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import tomorecon as tr
from tomorecon.simulation.phantoms import ShapePhantom
from tomorecon.simulation.shapes import Shape
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.rules.noise import column_norm, noise_level

HEAD = tr.head_problem(noise=0.05)
EXACT = tr.Projector(HEAD.geometry, dtype=np.float64)
every_method = pytest.mark.parametrize("method", [tr.siht, tr.iwgp, tr.tv])


def error(found, true):
    return np.linalg.norm(found.ravel() - true.ravel()) / np.linalg.norm(true)


def briefly(method, operator=EXACT, data=HEAD.sinogram, **options):
    return method(operator, data, constraint=tr.NonNegative(), iterations=12, **options)


@pytest.mark.parametrize(("method", "target"), [(tr.siht, 0.25), (tr.iwgp, 0.25), (tr.tv, 0.14)])
@pytest.mark.parametrize("operator", ["line", "linear", "matrix"])
def test_the_noisy_head_needs_no_tuning(method, target, operator):
    if operator == "matrix":
        basis = {} if method is tr.tv else {"basis": tr.Wavelet("db2")}
        result = method(HEAD.matrix, HEAD.sinogram.ravel(), constraint=tr.NonNegative(), **basis)
    else:
        result = method(tr.Projector(HEAD.geometry, operator), HEAD.sinogram, constraint=tr.NonNegative())
        assert result.x.dtype == np.float32
    assert result.stop_reason == "converged" and result.x.min() >= 0
    assert error(result.x, HEAD.image) <= target
    if operator == "matrix":
        assert result.history.residual[-1] == pytest.approx(error(HEAD.matrix @ result.x, HEAD.sinogram))


@every_method
def test_scales_of_data_pixels_and_weights_change_nothing(method):
    expected, geometry = briefly(method).x, HEAD.geometry
    for scale in (1e-6, 1e6):
        assert error(briefly(method, data=scale * HEAD.sinogram).x / scale, expected) < 1e-6
    small = geometry.replace(pixel_size=geometry.pixel_size / 100, ray_spacing=geometry.ray_spacing / 100)
    assert error(briefly(method, tr.Projector(small, dtype=np.float64)).x / 100, expected) < 1e-6
    assert error(briefly(method, ray_weights=np.full((16, 99), 50)).x, expected) < 1e-6


@every_method
def test_slices_are_separate_problems_and_zeros_give_zeros(method):
    stack = np.array([HEAD.sinogram, 0 * HEAD.sinogram, 1e3 * tr.head_problem(noise=0.01).sinogram])
    weights = np.random.default_rng(0).uniform(0.5, 2, stack.shape)
    together = briefly(method, data=stack, ray_weights=weights)
    assert not together.x[1].any() and together.slice_stop_reasons[1] == "converged"
    for index in (0, 2):
        alone = briefly(method, data=stack[index], ray_weights=weights[index])
        ((name, value),) = alone.parameters.items()
        assert together.parameters[name][index] == pytest.approx(value)
        assert error(together.x[index], alone.x) < 1e-6


@every_method
def test_bad_rays_are_refused_unless_they_have_no_weight(method):
    data = HEAD.sinogram.copy()
    data[:, 40] = np.nan
    with pytest.raises(tr.InputError, match="must be finite"):
        method(EXACT, data)
    weights = np.isfinite(data)
    assert error(briefly(method, data=data, ray_weights=weights).x, briefly(method, ray_weights=weights).x) < 1e-9


@every_method
def test_shared_options(method):
    seen, mask = [], HEAD.image > 0
    options = {"constraint": [tr.Box(0.1, 0.3), tr.Support(mask)], "reference": HEAD.image}
    result = method(EXACT, HEAD.sinogram, stop="residual:0.1", callback=lambda k, x: seen.append(x), **options)
    assert result.stop_reason == "residual" and len(seen) == result.iterations
    np.testing.assert_allclose(result.history.error, [error(x, HEAD.image) for x in seen])
    assert not result.x[~mask].any() and 0.1 <= result.x[mask].min() <= result.x.max() <= 0.3
    assert error(method(EXACT, HEAD.sinogram, x0=HEAD.image, iterations=1).x, HEAD.image) < 0.25


@every_method
def test_an_iteration_takes_one_product_each_way(method):
    calls, counts, A = [], [], HEAD.matrix

    def counted(name, matrix):
        return lambda vector: (calls.append(name), matrix @ vector)[1]

    operator = LinearOperator(A.shape, counted("A", A), counted("Aᵀ", A.T), dtype=float)
    record = lambda k, x: counts.append((calls.count("A"), calls.count("Aᵀ")))  # noqa: E731
    briefly(method, operator, HEAD.sinogram.ravel(), shape=(63, 63), callback=record)
    assert np.diff(counts, axis=0).tolist() == [[1, 1]] * 11


@every_method
@pytest.mark.parametrize("fan", [False, True])
def test_a_disc_keeps_its_density_and_its_place(method, fan):
    grid = {"angles_deg": np.arange(0, 360, 7.2), "n_rays": 33, "shape": 32, "pixel_size": 1}
    beam = {"ray_spacing": 2, "source_distance": 64, "detector_distance": 128}
    geometry = tr.FanBeam(**grid, **beam) if fan else tr.ParallelBeam(**grid)
    sinogram = ShapePhantom((Shape("ELIP", 0, 0, 11, 11, 0, 0.5),), 32, False).sinogram(geometry)
    image, places = method(tr.Projector(geometry), sinogram).x, np.mgrid[:32, :32] - 15.5
    assert image[np.hypot(*places) < 7].mean() == pytest.approx(0.5, rel=0.02)
    assert abs(np.tensordot(places, image) / image.sum()).max() < 0.02


@every_method
@pytest.mark.parametrize(("shape", "rays"), [((1, 1), 1), ((1, 7), 2), ((3, 1), 7), ((3, 5), 8)])
def test_tiny_grids_fit_their_data(method, shape, rays):
    projector = tr.Projector(tr.ParallelBeam(angles_deg=[30], n_rays=rays, shape=shape))
    result = method(projector, projector.project(np.ones(shape)), constraint=tr.NonNegative())
    assert result.x.shape == shape and result.history.residual[-1] < 0.1


def test_the_noise_level_is_that_of_a_ray_of_weight_one():
    rng = np.random.default_rng(0)
    weights = rng.choice([0, 0.25, 1, 4], (16, 99), p=[0.01, 0.33, 0.33, 0.33])
    data = np.linspace(0, 9, 99) ** 2 + 0.3 * rng.normal(size=(16, 99)) / np.sqrt(np.maximum(weights, 1e-9))
    system = System(EXACT, data, ray_weights=weights)
    assert noise_level(system) == pytest.approx(0.3, rel=0.1)
    assert column_norm(system) == pytest.approx(np.sqrt(np.vdot(weights, EXACT.squared_row_norms())) / 63, rel=0.1)

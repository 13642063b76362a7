"""Run every kind of kernel at odd sizes and extreme centres. `make test-routes` starts this with bounds checking on."""

import gc
import itertools

import numba
import numpy as np
import pytest

import tomorecon as tr
from tomorecon.projection.kernels.simd import load, store

gc.disable()  # compiling makes many objects, and searching them for garbage is slow


@numba.njit
def overrun(values):
    store(values, 0, load(values, 1, 4))


with pytest.raises(IndexError):  # or the rest would prove nothing
    overrun(np.zeros(4, np.float32))

rng = np.random.default_rng(0)
angles = [0, 1e-7, 0.2, 44.9, 45, 90, 135, 179.9, 200, 315]
for (n_rays, shape), center in itertools.product([(1, (1, 1)), (2, (17, 1)), (49, (7, 33))], [None, -20.5, 47.9, 1e12]):
    settings = {"angles_deg": angles, "n_rays": n_rays, "shape": shape, "center": center}
    parallel, fan = (
        tr.ParallelBeam(**settings),
        tr.FanBeam(**settings, source_distance=17, detector_distance=17),
    )
    cases = [
        (parallel, "linear", 1),
        (parallel, "strip", 1),
        (parallel.replace(ray_spacing=0.3), "linear", 1),
    ]
    square = fan.replace(angles_deg=np.arange(10) * 45, shape=min(shape))
    for geometry, model, slices in [*cases, (fan, "line", 1), (fan, "linear", 11), (square, "line", 1)]:
        matrix, projector = tr.system_matrix(geometry, model), tr.Projector(geometry, model)
        x, y = rng.random((slices, *geometry.shape)), rng.random((slices, len(angles), n_rays))
        np.testing.assert_allclose(
            projector.project(x).reshape(slices, -1), x.reshape(slices, -1) @ matrix.T, atol=1e-4
        )
        np.testing.assert_allclose(
            projector.backproject(y).reshape(slices, -1), y.reshape(slices, -1) @ matrix, atol=1e-4
        )
    stack = rng.random((9, len(angles), n_rays))
    np.testing.assert_allclose(tr.fbp(parallel, stack)[8], tr.fbp(parallel, stack[8]), atol=1e-4)
    assert np.isfinite(tr.fbp(fan, stack)).all()
    fourier, x = tr.Projector(parallel, "fourier"), rng.random((9, *shape))
    assert np.vdot(fourier.project(x), stack) == pytest.approx(
        np.vdot(x, fourier.backproject(stack)), rel=1e-4, abs=1e-4
    )
    assert np.isfinite(tr.fbp(parallel, stack, model="fourier")).all()
for shape, more in itertools.product(
    [(1, 1, 1), (35, 3, 18)],
    [
        {},
        {"row_spacing": 0.6, "center_row": -9},
        {"row_spacing": 3, "center": 1e9},
        {"tilt_deg": 45, "center_row": 60},
        {"slant_deg": 25, "yaw_deg": -10},
        {"pitch": 30},
    ],
):
    distance = 40 if more.keys() & {"slant_deg", "pitch"} else 9.2
    cone = tr.ConeBeam(
        angles_deg=angles,
        n_rays=5,
        n_rows=33,
        shape=shape,
        source_distance=distance,
        detector_distance=distance,
        **more,
    )
    matrix, x, y = tr.system_matrix(cone, "linear"), rng.random(shape), rng.random(cone.sinogram_shape)
    np.testing.assert_allclose(tr.Projector(cone).project(x).ravel(), matrix @ x.ravel(), atol=1e-4)
    np.testing.assert_allclose(tr.Projector(cone).backproject(y).ravel(), y.ravel() @ matrix, atol=1e-4, rtol=1e-5)
    assert np.isfinite(tr.fbp(cone, y)).all()
print("ok")
